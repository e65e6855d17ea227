"""Running a worker as the main job of a process."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from aiokafka import ConsumerRecord

from estimators.model import Model
from streams.kafka.connection import Connection
from streams.kafka.provisioning import Provision
from streams.kafka.registry import Registry
from streams.kafka.topics import Topics
from streams.messages.types import Frame
from streams.runtime.faust_internals import forbid_topic_creation
from streams.runtime.upkeep import set_up, tell
from streams.runtime.worker import Policy, Worker
from streams.stages.observer import Observer
from streams.stages.soc import SocStage
from streams.stages.stage import encode
from streams.stages.state import Shard
from streams.stages.window import WindowStage

_CHECKPOINT_S = 10.0  # a crash repeats this much of the results
_SAVE_S = 300.0  # at 1 Hz state is saved long before; this is for batteries that report seldom
_YOUNG_OBJECTS = 100_000  # between garbage collections, so that a batch's objects are gone before one looks at them
_EMBEDDED_CHECKPOINT_S = 1.0  # a replay into the embedded broker paces itself by the commits
_KEPT_BYTES = 30 << 20
"""Once a block this large has been freed, glibc keeps smaller ones for reuse. It would else hand each batch's arrays
back to the system, and fault them in again (mallopt(3), on the dynamic threshold)."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Estimation:
    """What is estimated, and how. The first model is the default, and the first estimator is the chosen one."""

    models: Mapping[str, Model]
    estimators: Sequence[str]
    end_of_life: float
    cells_in_series: int | None
    registry: Registry | None = None


@dataclass(frozen=True)
class Settings:
    """The options of `cellgauge worker`. With `until_idle`, it stops once it has answered all its input."""

    estimation: Estimation
    provision: Provision
    max_cells: int = sys.maxsize
    checkpoint_s: float | None = None
    save_s: float | None = None
    session_timeout_s: float = 10.0
    expire_after_s: float | None = None
    allow_lost_state: bool = False
    until_idle: bool = False


def make_stages(topics: Topics, settings: Settings) -> tuple[SocStage, WindowStage]:
    """Raises `ModelError` if a model was not fitted for an estimator."""
    chosen = settings.estimation
    soc = SocStage(
        topics, chosen.models, chosen.estimators, settings.max_cells, chosen.cells_in_series, chosen.end_of_life
    )
    return soc, WindowStage(topics, chosen.models)


def run_worker(connection: Connection, topics: Topics, settings: Settings, observer: Observer) -> bool:
    """Work until SIGTERM or SIGINT. A second signal ends the process at once, which is safe too.

    Returns:
        Whether it stopped because of `until_idle`.
    """
    soc, window = make_stages(topics, settings)
    embedded = asyncio.run(connection.probe()).embedded
    found, problems = asyncio.run(set_up(connection, topics, settings.provision))
    for problem in problems:
        tell(problem)
    log.info(
        "Starting %s on %s (%d partitions) at %s%s",
        *(
            ", ".join(settings.estimation.estimators),
            topics.samples,
            found[topics.samples].partitions,
            connection.broker,
        ),
        ", the embedded broker, which keeps nothing for long" if embedded else "",
    )
    _warm_up(soc, window, settings.estimation.models)
    gc.freeze()  # the collector need not walk numba's objects again and again
    gc.set_threshold(_YOUNG_OBJECTS)
    np.empty(_KEPT_BYTES, np.uint8)
    checkpoint_s = settings.checkpoint_s or (_EMBEDDED_CHECKPOINT_S if embedded else _CHECKPOINT_S)
    policy = Policy(
        checkpoint_s=checkpoint_s,
        save_s=settings.save_s or (0.0 if settings.checkpoint_s or embedded else _SAVE_S),
        session_timeout_s=settings.session_timeout_s,
        expire_after_s=settings.expire_after_s,
        provision=settings.provision,
        allow_lost_state=settings.allow_lost_state or embedded,  # which drops state as a matter of course
        until_idle=settings.until_idle,
        embedded=embedded,
    )
    forbid_topic_creation()

    async def work() -> bool:
        worker = Worker(connection, topics, found, (soc, window), policy, observer, settings.estimation.registry)
        loop = asyncio.get_running_loop()

        def stop(*_: object) -> None:
            loop.call_soon_threadsafe(worker.stop)
            _handle_signals(signal.SIG_DFL)

        _handle_signals(stop)
        await worker.run()
        return worker.answered_all

    answered_all = asyncio.run(work())
    log.info("Stopped")
    return answered_all


def _handle_signals(handler: "signal._HANDLER") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _warm_up(soc: SocStage, window: WindowStage, models: Mapping[str, Model]) -> None:
    """Compile before joining the group, so that no partition waits for it."""
    for name, model in models.items():
        voltage_v = (model.envelope.min_voltage_v + model.envelope.max_voltage_v) / 2
        frame = Frame(
            "warm-up", [0.0, 1.0], [2 * voltage_v] * 2, [0.0] * 2, model=name, cell_voltages_v=[[voltage_v] * 2] * 2
        )
        key, value = b"warm-up", encode(frame)
        window.follow({0: Shard(0)}, soc.process({0: Shard(0)}, {0: [_record(key, value)]}))


def _record(key: bytes, value: bytes) -> ConsumerRecord:
    return ConsumerRecord("", 0, 0, 0, 0, key, value, None, len(key), len(value), ())
