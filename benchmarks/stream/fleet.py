"""What the stream benchmarks share: Apache Kafka, a simulated fleet, and workers that can be measured."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import confluent_kafka
import msgspec
import psutil
from aiokafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from estimators import simulator, training
from estimators.methods.slm.window import RETRAIN_EVERY
from estimators.models.store import save_model
from estimators.registry import DEFAULT
from rig.kafka import KafkaCluster, free_port
from streams.kafka.admin import administering
from streams.kafka.connection import Connection
from streams.kafka.provisioning import create_topics
from streams.kafka.topics import DEFAULT_PARTITIONS, Topics

_ROOT = Path(__file__).parents[2]
_DRIVE_ROWS = 6000
_RETENTION: dict[str, object] = {"log.retention.bytes": 256 << 20, "log.segment.bytes": 64 << 20}  # of each partition
_COLUMNS = ("voltage_v", "current_a", "temperature_c")


def wait_for(condition: Callable[[], object], pause_s: float = 0.2) -> None:
    deadline = time.monotonic() + 1800
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the benchmark made no progress")
        time.sleep(pause_s)


class Process:
    """`python -m ARGUMENTS`, with its output in a file. It imports from `first` before anywhere else."""

    def __init__(self, folder: Path, *arguments: object, first: Path | None = None) -> None:
        path = {"PYTHONPATH": os.pathsep.join(map(str, (first, _ROOT))), "PYTHONSAFEPATH": "1"} if first else {}
        self._log = folder / f"{uuid.uuid4().hex}.log"
        with self._log.open("wb") as log:
            self.child = psutil.Popen(
                [sys.executable, "-m", *map(str, arguments)],
                stdout=log,
                stderr=subprocess.STDOUT,
                env=os.environ | path,
            )

    @property
    def log(self) -> str:
        if self.child.poll() is not None:
            raise RuntimeError(f"a process ended:\n{self._log.read_text()}")
        return self._log.read_text()

    @property
    def cpu_s(self) -> float:
        """Of all its threads, in the kernel too."""
        return sum(self.child.cpu_times()[:2])

    @property
    def memory_mb(self) -> float:
        return self.child.memory_info().rss / 1e6

    def finish(self) -> None:
        """Wait until it has ended, which must be without an error."""
        if self.child.wait():
            raise RuntimeError(f"a process failed:\n{self._log.read_text()}")

    def kill(self) -> None:
        if self.child.poll() is None:
            self.child.kill()
            self.child.wait()


class Worker(Process):
    """With the defaults, and the model in `folder`; or the release that is unpacked in `release`, with its own."""

    def __init__(self, folder: Path, broker: str, topics: Topics, release: Path | None = None) -> None:
        self._port, self._scraped_s = free_port(), time.monotonic()
        options = ("--broker", broker, "--prefix", topics.prefix, "--metrics-port", self._port)
        super().__init__(
            folder, "cellgauge", "worker", "--model", (release or folder) / "model", *options, first=release
        )

    def wait_until_ready(self) -> "Worker":
        wait_for(lambda: "Ready" in self.log)
        return self

    def counter(self, name: str, **labels: str) -> float:
        if "Metrics at" not in self.log:
            return 0.0
        # A whole scrape comes every 15 s, as from a Prometheus.
        query = f"?name[]=cellgauge_{name}_total"
        if time.monotonic() - self._scraped_s >= 15:
            query, self._scraped_s = "", time.monotonic()
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{self._port}/metrics{query}") as page:
            families = text_string_to_metric_families(page.read().decode())
        wanted = (f"cellgauge_{name}_total", labels)
        return sum(each.value for family in families for each in family.samples if (each.name, each.labels) == wanted)


class Fleet:
    """Simulated cells on topics of their own, each at its own place in one long drive."""

    def __init__(self, folder: Path, broker: str, stack: ExitStack, cells: int, step_s: int = 1) -> None:
        self.folder, self.broker, self.cells, self._stack = folder, broker, cells, stack
        self.topics, self.row = Topics(f"bench-{uuid.uuid4().hex[:8]}"), 0
        asyncio.run(create_topics(Connection(broker), self.topics))
        drive = simulator.simulate(_DRIVE_ROWS * step_s, seed=1, initial_soc=0.95, step_s=step_s).recording
        self._columns = {name: getattr(drive, name).round(4).tolist() for name in _COLUMNS}
        self._times_s = list(range(0, _DRIVE_ROWS * step_s, step_s))
        self.producer = confluent_kafka.Producer(
            {"bootstrap.servers": broker, "enable.idempotence": True, "log_level": 0}
        )
        self.consumer = confluent_kafka.Consumer(
            {"bootstrap.servers": broker, "group.id": self.topics.group, "enable.auto.commit": False, "log_level": 0}
        )
        stack.callback(self.consumer.close)

    def start_worker(self, release: Path | None = None) -> Worker:
        worker = Worker(self.folder, self.broker, self.topics, release)
        self._stack.callback(worker.kill)
        return worker

    def send_one(self, cell: int, size: int) -> None:
        """The cell's samples from `row` on: a frame, or a plain sample if `size` is 1."""
        row, key = cell * 37 % (_DRIVE_ROWS // 2) + self.row, f"cell-{cell}"
        fields = {
            name: values[row] if size == 1 else values[row : row + size] for name, values in self._columns.items()
        }
        times = self._times_s[self.row] if size == 1 else self._times_s[self.row : self.row + size]
        value = msgspec.json.encode({"cell_id": key, "time_s": times, **fields})
        partition = zlib.crc32(key.encode()) % DEFAULT_PARTITIONS
        while len(self.producer) > 50_000:
            self.producer.poll(0.01)
        self.producer.produce(self.topics.samples, value, key, partition)

    def send(self, rounds: int, size: int) -> int:
        """Send each cell `rounds` messages, and give the number of samples."""
        for _ in range(rounds):
            for cell in range(self.cells):
                self.send_one(cell, size)
            self.row += size
        self.producer.flush()
        return rounds * size * self.cells

    def checkpointed(self) -> bool:
        """Whether both agents have answered and committed all that was sent."""
        return all(
            sum(max(each.offset, 0) for each in self.consumer.committed(_all_of(topic), 60)) >= self.count(topic)
            for topic in (self.topics.samples, self.topics.soc)
        )

    def saved_count(self) -> int:
        """The number of input messages that the saved state covers."""

        async def ask() -> int:
            inputs = [TopicPartition(self.topics.samples, number) for number in range(DEFAULT_PARTITIONS)]
            async with administering(Connection(self.broker)) as admin:
                return sum((await admin.committed(self.topics.group, inputs)).values())

        return asyncio.run(ask())

    def count(self, topic: str) -> int:
        """The number of messages that were ever written to a topic."""
        return sum(self.consumer.get_watermark_offsets(each, 60)[1] for each in _all_of(topic))

    def fill_windows(self, release: Path | None = None) -> Worker:
        """Start a worker, and bring every cell to where it retrains as it will for good."""
        self.send(2, RETRAIN_EVERY)
        worker = self.start_worker(release)
        wait_for(lambda: worker.log and self.checkpointed())
        return worker

    def drain(self, workers: list[Worker], rounds: int, size: int) -> tuple[float, float]:
        """CPU and wall seconds for each sample of a backlog. The CPU time includes the checkpoint that follows."""

        def answered() -> float:
            return sum(worker.counter("samples_out", agent="window") for worker in workers)

        before, cpu_s, began_s = answered(), sum(worker.cpu_s for worker in workers), time.monotonic()
        samples = self.send(rounds, size)
        wait_for(lambda: answered() >= before + samples, 0.5)
        wall_s = time.monotonic() - began_s
        wait_for(self.checkpointed)
        return (sum(worker.cpu_s for worker in workers) - cpu_s) / samples, wall_s / samples

    def replace(self, worker: Worker) -> tuple[Worker, float, float]:
        """Kill a worker and start another. Gives it, and the seconds until it is ready and has answered each cell."""
        worker.kill()
        began_s, successor = time.monotonic(), self.start_worker()
        samples = self.send(1, 1)
        successor.wait_until_ready()
        ready_s = time.monotonic() - began_s

        def answered() -> bool:
            return successor.counter("samples_out", agent="window") >= samples

        wait_for(answered)
        return successor, ready_s, time.monotonic() - began_s


def _all_of(topic: str) -> list[confluent_kafka.TopicPartition]:
    return [confluent_kafka.TopicPartition(topic, number) for number in range(DEFAULT_PARTITIONS)]


@contextmanager
def fleets() -> Iterator[Callable[..., Fleet]]:
    """Start a broker, and give a function that makes a fleet of so many cells. All ends with the block."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellgauge-bench-")))
        save_model(training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [DEFAULT]), folder / "model")
        cluster = stack.enter_context(KafkaCluster(folder, settings=_RETENTION))
        yield partial(Fleet, folder, cluster.address, stack)
