"""Running a worker as the main job of a process."""

import asyncio
import gc
import logging
import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from aiokafka import ConsumerRecord

from estimators.model import Model
from streams.kafka.connection import Connection
from streams.kafka.topics import Topics, create_topics
from streams.messages.types import Frame
from streams.runtime.worker import Timing, Worker
from streams.stages.observer import Observer
from streams.stages.soc import SocStage
from streams.stages.stage import encode
from streams.stages.state import Shard
from streams.stages.window import WindowStage

_CHECKPOINT_S = 10.0  # a crash repeats this much work; each checkpoint writes the whole state of every active cell
_EMBEDDED_CHECKPOINT_S = 1.0  # a replay into the embedded broker paces itself by the commits

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `cellgauge worker`. The first model is the default, and the first estimator is the chosen one."""

    models: Mapping[str, Model]
    estimators: Sequence[str]
    end_of_life: float
    partitions: int
    replication: int | None
    max_cells: int
    checkpoint_s: float | None
    session_timeout_s: float
    expire_after_s: float | None
    cells_in_series: int | None = None


def run_worker(connection: Connection, topics: Topics, settings: Settings, observer: Observer) -> None:
    """Work until SIGTERM or SIGINT. A second signal ends the process at once, which is safe too."""
    soc = SocStage(topics, settings.models, settings.estimators, settings.max_cells, settings.cells_in_series)
    window = WindowStage(topics, settings.models, settings.end_of_life)
    embedded = asyncio.run(connection.probe()).embedded
    partitions = asyncio.run(create_topics(connection, topics, settings.partitions, settings.replication))
    log.info(
        "Starting %s on %s (%d partitions) at %s%s",
        *(", ".join(settings.estimators), topics.samples, partitions, connection.broker),
        ", the embedded broker, which keeps nothing for long" if embedded else "",
    )
    _warm_up(soc, window, topics, settings.models)
    gc.freeze()  # the collector need not walk numba's objects again and again
    checkpoint_s = settings.checkpoint_s or (_EMBEDDED_CHECKPOINT_S if embedded else _CHECKPOINT_S)
    timing = Timing(checkpoint_s, settings.session_timeout_s, settings.expire_after_s)

    async def work() -> None:
        worker, loop = Worker(connection, topics, (soc, window), timing, observer), asyncio.get_running_loop()

        def stop(*_: object) -> None:
            loop.call_soon_threadsafe(worker.stop)
            _handle_signals(signal.SIG_DFL)

        _handle_signals(stop)
        await worker.run()

    asyncio.run(work())
    log.info("Stopped")


def _handle_signals(handler: "signal._HANDLER") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _warm_up(soc: SocStage, window: WindowStage, topics: Topics, models: Mapping[str, Model]) -> None:
    """Compile before joining the group, so that no partition waits for it."""
    for name, model in models.items():
        voltage_v = (model.envelope.min_voltage_v + model.envelope.max_voltage_v) / 2
        frame = Frame(
            "warm-up", [0.0, 1.0], [2 * voltage_v] * 2, [0.0] * 2, model=name, cell_voltages_v=[[voltage_v] * 2] * 2
        )
        key, value = b"warm-up", encode(frame)
        ((_, _, value),) = soc.process({0: Shard(0)}, {0: [_record(key, value)]}).outputs[topics.soc, 0]
        window.process({0: Shard(0)}, {0: [_record(key, value)]})


def _record(key: bytes, value: bytes) -> ConsumerRecord:
    return ConsumerRecord("", 0, 0, 0, 0, key, value, None, len(key), len(value), ())
