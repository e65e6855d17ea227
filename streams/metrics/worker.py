"""A worker's Prometheus metrics, and its liveness and readiness."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, get_args
from urllib.parse import parse_qs

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from estimators.errors import CellgaugeError
from estimators.flags import flag_names
from streams.messages.types import Pack, Reason
from streams.metrics.fleet import FleetCollector
from streams.metrics.packs import GRAVEST_FIRST, PackCollector
from streams.stages.observer import AGENTS, Agent, BatchReport, Observer

UNREADY_AFTER_S = 10.0
"""The loop turns twice a second when idle, so after this long without a turn new samples are not being answered."""
DEAD_AFTER_S = 60.0
"""No batch takes this long, so the loop is stuck."""
START_S = 600.0
"""How long a worker may take to reach its main loop, which includes compiling its estimators."""

# The histograms' upper bounds, from a small batch to the recovery of a large fleet.
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120, 600)
_CLOSE_POLL_S = 0.2  # the longest that the server holds up the worker's exit
_REQUEST_TIMEOUT_S = 30  # a client that stalls keeps its thread no longer


class Metrics(Observer, Collector):
    """`max_cells` is how many cells have series of their own; the worst are kept."""

    def __init__(self, max_cells: int = 200, clock: Callable[[], float] = time.monotonic) -> None:
        disable_created_metrics()
        self._clock, self._fleet = clock, FleetCollector(max_cells, clock)
        self._packs = PackCollector(max_cells)
        self._began_s = clock()
        self._beat_s: float | None = None
        self._recovering = self._reachable = True
        self._lag: dict[Agent, Mapping[int, int]] = {agent: {} for agent in AGENTS}
        self._tracked = dict.fromkeys(AGENTS, 0)
        self._server: ThreadingHTTPServer | None = None

        self.registry = CollectorRegistry()
        for collector in (self, self._fleet, self._packs):
            self.registry.register(collector)
        ProcessCollector(registry=self.registry)
        self._messages = self._by_agent(Counter, "messages_in", "Messages read.")
        self._samples_in = self._by_agent(Counter, "samples_in", "Samples read, repeats included.")
        self._samples_out = self._by_agent(Counter, "samples_out", "Samples applied and answered.")
        self._repeats = self._by_agent(Counter, "repeated_messages", "Messages skipped as already applied.")
        self._lost = self._by_agent(Counter, "lost_messages", "Messages that retention deleted before they were read.")
        self._state_losses = self._by_agent(Counter, "state_losses", "Times that saved state was found deleted.")
        self._moved = self._metric(Counter, "moved_cells", "Batteries whose state followed them to another partition.")
        self._split = self._metric(Counter, "split_cells", "Times that a battery had samples in two partitions.")
        self._problems = self._metric(Gauge, "setup_problems", "Faults in the topics' settings or rights.")
        self._batch = self._by_agent(Histogram, "batch_seconds", "From taking a batch to its results' acknowledgement.")
        self._latency = self._by_agent(Histogram, "latency_seconds", "From a batch's first message to its results.")
        self._rejects = self._labelled(Counter, "rejected_messages", "Messages refused.", "reason", get_args(Reason))
        self._flags = self._labelled(Counter, "flagged_samples", "Samples with a flag.", "flag", flag_names(-1))
        self._findings = self._labelled(Counter, "findings", "Findings made in packs.", "finding", GRAVEST_FIRST)
        self._retrains = self._metric(Counter, "retrains", "Retrainings of the sliding-window learner.")
        self._retrain_s = self._metric(Counter, "retrain_seconds", "Time in the sliding-window learner.")
        self._recovery = self._metric(Histogram, "recovery_seconds", "Pauses to join, rebalance and read state.")
        self._checkpoint = self._metric(Histogram, "checkpoint_seconds", "Time to write a checkpoint.")
        self._checkpoint_bytes = self._metric(Counter, "checkpoint_bytes", "State written to the changelogs.")

    def serve(self, host: str, port: int) -> int:
        """Answer /metrics, /livez and /readyz, and give the port, which is a free one if `port` is 0.

        The server has its own threads, so that it can still tell of a worker whose loop is stuck.
        """
        try:
            self._server = _Server(host, port, self)
        except OSError as error:
            raise CellgaugeError(f"cannot serve metrics on {host}:{port}: {error.strerror or error}") from error
        threading.Thread(target=self._server.serve_forever, args=(_CLOSE_POLL_S,), name="metrics", daemon=True).start()
        return self._server.server_address[1]

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()

    def why_dead(self) -> str | None:
        """Why only a restart would help, if so. A long recovery or a lost broker is no such reason."""
        if self._beat_s is None:
            return "stalled while starting" if self._clock() - self._began_s > START_S else None
        return self._stalled(DEAD_AFTER_S)

    def why_unready(self) -> str | None:
        """Why a sample sent now would not be answered, if so."""
        if self._beat_s is None:
            return "starting"
        if stalled := self._stalled(UNREADY_AFTER_S):
            return stalled
        if self._recovering:
            return "recovering"
        return None if self._reachable else "the broker does not answer"

    def heartbeat(self) -> None:
        self._beat_s = self._clock()

    def recovery_started(self) -> None:
        self._recovering = True
        self._lag = {agent: {} for agent in AGENTS}  # these partitions may be another worker's by now

    def recovery_finished(self, duration_s: float) -> None:
        self._recovering, self._reachable, self._fleet.recovered_s = False, True, self._clock()
        self._recovery.observe(duration_s)

    def broker_reachable(self, reachable: bool) -> None:
        self._reachable = reachable

    def batch(self, report: BatchReport) -> None:
        agent = report.agent
        self._messages[agent].inc(report.messages_in)
        self._samples_in[agent].inc(report.samples_in)
        self._samples_out[agent].inc(report.samples_out)
        self._batch[agent].observe(report.duration_s)
        self._latency[agent].observe(report.latency_s)
        if report.repeats:
            self._repeats[agent].inc(report.repeats)
        if report.retrain_s:
            self._retrains.inc(report.retrains)
            self._retrain_s.inc(report.retrain_s)
        for reason, count in report.rejects.items():
            self._rejects[reason].inc(count)
        for flag, count in report.flags.items():
            self._flags[flag].inc(count)
        for made in report.findings:
            self._findings[made.finding].inc()
        self._fleet.update(report.soc, report.soh)
        self._packs.update(report.packs.values())

    def packs_restored(self, packs: Sequence[Pack]) -> None:
        self._packs.update(packs)

    def lag(self, agent: Agent, messages: Mapping[int, int]) -> None:
        self._lag[agent] = dict(messages)

    def cells_tracked(self, agent: Agent, count: int) -> None:
        self._tracked[agent] = count
        self._fleet.tracked = self._tracked["soc"]

    def cells_dropped(self, agent: Agent, cell_ids: Collection[str]) -> None:
        self._fleet.drop(agent, cell_ids)
        if agent == "soc":
            self._packs.drop(cell_ids)
        self.cells_tracked(agent, max(self._tracked[agent] - len(cell_ids), 0))

    def input_lost(self, agent: Agent, messages: int) -> None:
        self._lost[agent].inc(messages)

    def state_lost(self, agent: Agent) -> None:
        self._state_losses[agent].inc()

    def cells_moved(self, moved: int, split: int) -> None:
        self._moved.inc(moved)
        self._split.inc(split)

    def setup_problems(self, count: int) -> None:
        self._problems.set(count)

    def checkpoint(self, size_bytes: int, duration_s: float) -> None:
        self._checkpoint.observe(duration_s)
        self._checkpoint_bytes.inc(size_bytes)

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("cellgauge_ready", "1 while the worker is processing.", not self.why_unready())
        tracked = GaugeMetricFamily("cellgauge_cells_tracked", "Cells whose state is held.", labels=["agent"])
        lag = GaugeMetricFamily("cellgauge_lag_messages", "Messages not yet processed.", labels=["agent", "partition"])
        for agent in AGENTS:
            tracked.add_metric([agent], self._tracked[agent])
            for partition, count in self._lag[agent].items():
                lag.add_metric([agent, str(partition)], count)
        yield from (tracked, lag)

    def _stalled(self, limit_s: float) -> str | None:
        quiet_s = self._clock() - (self._beat_s or 0.0)
        return f"stalled for {quiet_s:.0f} s" if quiet_s > limit_s else None

    def _metric(self, kind: type[Counter | Gauge | Histogram], name: str, text: str, *labels: str) -> Any:
        options: dict[str, Any] = {"buckets": _BUCKETS_S} if kind is Histogram else {}
        return kind(f"cellgauge_{name}", text, labels, registry=self.registry, **options)

    def _labelled(
        self, kind: type[Counter | Histogram], name: str, text: str, label: str, values: Collection[str]
    ) -> dict[str, Any]:
        """Every series starts at zero, or Prometheus would not see its first increase."""
        metric = self._metric(kind, name, text, label)
        return {value: metric.labels(value) for value in values}

    def _by_agent(self, kind: type[Counter | Histogram], name: str, text: str) -> dict[str, Any]:
        return self._labelled(kind, name, text, "agent", AGENTS)


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.metrics = metrics
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        logging.getLogger(__name__).debug("A request from %s failed", client_address, exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _REQUEST_TIMEOUT_S

    def do_GET(self) -> None:
        metrics, (path, _, query) = self.server.metrics, self.path.partition("?")
        if path == "/metrics":
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            names = parse_qs(query).get("name[]")
            registry: Any = metrics.registry.restricted_registry(names) if names else metrics.registry
            self._answer(HTTPStatus.OK, encode(registry), content_type)
        elif path in ("/livez", "/readyz"):
            trouble = metrics.why_dead() if path == "/livez" else metrics.why_unready()
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK, f"{trouble or 'ok'}\n".encode())
        else:
            self._answer(HTTPStatus.NOT_FOUND, b"There are /metrics, /livez and /readyz.\n")

    def _answer(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain; charset=utf-8") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each scrape would drown the worker's log."""
