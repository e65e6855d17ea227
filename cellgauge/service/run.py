"""The service's parts, running side by side. All that touches the store runs on one thread, apart from the page's."""

import asyncio
import gc
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from cellgauge.report.usage import TemperatureRange
from cellgauge.service.config import Config, ConfigError, Server
from cellgauge.service.delivery import Target
from cellgauge.service.intake import Intake, Item, save_interval_s
from cellgauge.service.mqtt.client import Broker
from cellgauge.service.mqtt.home_assistant import Announcer
from cellgauge.service.mqtt.joining import Known
from cellgauge.service.mqtt.layouts import Source
from cellgauge.service.notices import Noticer
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database, Overtaken
from cellgauge.store.descriptions import Description
from cellgauge.store.statuses import Statuses
from cellgauge.watching.stored import StoredView
from cellgauge.watching.web import Access, serving
from estimators.errors import CellgaugeError
from streams.messages.events import Describe

if TYPE_CHECKING:
    from cellgauge.ingestion.storing import Settings
    from cellgauge.service.forwarding import Forwarder
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics

LOOK_S = 0.5  # between two looks at the store, which other programs may write too
ROUND_S = 10.0  # between two looks at every battery, for what time alone changes
GRACE_S = 300.0  # after a start, before a battery is called silent: its samples may be waiting at the broker
_TIDY_S, _RETRY_S, _IDLE_SHARE = 60.0, 5.0, 10  # a repeated task rests at least so many times as long as it works
_YOUNG_OBJECTS = 100_000  # more than one fetch makes, so that its records are gone before the collector looks

Result = TypeVar("Result")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What to serve. `watched` is a folder, the settings for its files, and the table of batteries."""

    config: Config
    sources: Sequence[Source]
    newcomer: Description
    series: int | None
    access: Access
    watched: "tuple[Path, Settings, Path | None] | None" = None
    kafka: "tuple[Connection, Topics] | None" = None
    listing: Mapping[str, Describe] = field(default_factory=dict)
    limits: TemperatureRange | None = None


class Service:
    """Raises `ConfigError` if a part of the plan cannot be used."""

    def __init__(self, database: Database, plan: Plan) -> None:
        self._database, self._plan, self._troubles = database, plan, Troubles()
        self._statuses, config = Statuses(database), plan.config
        self._targets = [
            Target(url, number, self._troubles) for number, url in enumerate(dict.fromkeys(config.notify), 1)
        ]
        self._noticer = Noticer(database, [target.key for target in self._targets]) if self._targets else None
        if not config.mqtt and not all(source.broker for source in plan.sources):
            raise ConfigError("a source needs a broker; give --mqtt")
        servers = dict.fromkeys(each for each in (config.mqtt, *(source.broker for source in plan.sources)) if each)
        self._brokers = {server: self._broker(server, number) for number, server in enumerate(servers)}
        prefix = config.discovery_prefix if config.home_assistant else None
        self._announcer = Announcer(self._brokers[config.mqtt], database.identity, prefix) if config.mqtt else None
        self._forwarder: Forwarder | None = None
        self._thread = ThreadPoolExecutor(1, "store")
        self._began_s, self._round_s = time.monotonic(), 0.0

    async def run(self, say: Callable[[str], None]) -> None:
        """Until it is cancelled. `say` gets the page's address, once all has started."""
        plan = self._plan
        async with AsyncExitStack() as stack:
            stack.callback(self._thread.shutdown)
            await self._in_thread(self._statuses.refresh)
            view = StoredView(self._database, self._statuses, self._troubles.summary, limits=plan.limits)
            address = await stack.enter_async_context(serving(view, plan.access))
            work: list[Awaitable[None]] = [self._repeat("Reading the store", self._look, lambda: LOOK_S)]
            work += [self._repeat("Tidying the store", partial(self._in_thread, self._tidy), lambda: _TIDY_S)]
            work += [
                self._repeat(
                    f"{each.name}'s queue", partial(asyncio.to_thread, each.deliver, self._database), lambda: 1.0
                )
                for each in self._targets
            ]
            work += self._watch_folder(*plan.watched) if plan.watched else []
            work += self._follow_kafka(stack, *plan.kafka) if plan.kafka else []
            work += await self._listen(stack)
            say(address)
            tasks = [asyncio.ensure_future(each) for each in work]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    def _broker(self, server: Server, number: int) -> Broker:
        variable = "CELLGAUGE_MQTT_PASSWORD" if server == self._plan.config.mqtt else None
        return Broker(server, f"cellgauge-{self._database.identity}-{number}", self._troubles, variable)

    async def _in_thread(self, work: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    async def _repeat(self, part: str, work: Callable[[], Awaitable[object]], pause_s: Callable[[], float]) -> None:
        """A task that fails is named on the page, and is tried again."""
        while True:
            began_s = time.monotonic()
            try:
                await work()
                self._troubles.end(part)
            except Overtaken:
                pass
            except (CellgaugeError, OSError) as error:
                self._troubles.begin(part, f"{part} has failed: {error}")
                await asyncio.sleep(_RETRY_S)
            await asyncio.sleep(max(pause_s(), min(_IDLE_SHARE * (time.monotonic() - began_s), _RETRY_S)))

    async def _look(self) -> None:
        now_s, statuses, config = time.monotonic(), self._statuses, self._plan.config
        if is_round := now_s - self._round_s > min(ROUND_S, config.silent_after_s / 4):
            self._round_s = now_s
        changed, gone = await self._in_thread(statuses.refresh, is_round)
        if self._announcer:
            due = statuses.ranked if self._announcer.wants_all else [statuses.by_id[each] for each in changed]
            self._announcer.publish(due, gone)
        rows = list(statuses.rows.values()) if is_round else [statuses.rows[each] for each in changed]
        if self._noticer and rows:
            listens = is_round and now_s - self._began_s > min(GRACE_S, config.silent_after_s)
            await self._in_thread(self._noticer.look, rows, time.time(), listens)

    def _tidy(self) -> None:
        from cellgauge.store.tidying import tidy

        for line in tidy(self._database):
            log.info("%s", line)

    def _watch_folder(self, path: Path, settings: "Settings", table: Path | None) -> list[Awaitable[None]]:
        from cellgauge.service.folder import Folder

        def pause_s() -> float:
            return save_interval_s(time.monotonic() - self._began_s, self._plan.config.save_every_s)

        folder = Folder(path, self._database, settings, self._troubles, table)
        return [self._repeat(f"Watching {path}", partial(asyncio.to_thread, folder.look), pause_s)]

    def _follow_kafka(self, stack: AsyncExitStack, connection: "Connection", topics: "Topics") -> list[Awaitable[None]]:
        from cellgauge.service.forwarding import Forwarder

        forwarder = self._forwarder = Forwarder(connection, topics, self._database, self._troubles)
        stack.push_async_callback(forwarder.close)
        gc.set_threshold(_YOUNG_OBJECTS)
        return [
            self._repeat("Recording", partial(self._record, connection, topics), lambda: 1.0),
            self._repeat("Sharing models", lambda: forwarder.share_models(self._statuses.rows.values()), lambda: 2.0),
        ]

    async def _record(self, connection: "Connection", topics: "Topics") -> None:
        from cellgauge.service.recording import Recorder
        from streams.kafka.results import following

        silent_after_s = self._plan.config.silent_after_s
        recorder = await self._in_thread(Recorder, self._database, topics, silent_after_s, self._troubles)
        async with following(connection, topics, recorder.sources, True, recorder.positions, is_bare=True) as results:
            while True:
                for place, records in (fetched := await results.poll_by_partition()).items():
                    recorder.take_of(place, records)
                while results.lost:
                    self._troubles.reject(topics.soc, "lost_results", results.lost.pop())
                if recorder.is_due(not fetched):
                    await self._in_thread(recorder.save)
                if results.trouble:
                    self._troubles.begin("Recording", results.trouble)
                else:
                    self._troubles.end("Recording")

    async def _listen(self, stack: AsyncExitStack) -> list[Awaitable[None]]:
        if not self._brokers:
            return []
        plan, announcer = self._plan, self._announcer
        sink = self._forwarder.forward if self._forwarder else await self._in_thread(self._estimating_sink)
        intake = Intake(sink, self._troubles, plan.config.save_every_s)
        for server, broker in self._brokers.items():
            sources = [source for source in plan.sources if (source.broker or plan.config.mqtt) == server]
            intake.listen(broker, sources, self._known, announcer.is_own if announcer else lambda *_: False)
            broker.start()
            stack.push_async_callback(broker.stop)
        stack.push_async_callback(intake.finish)
        return [intake.run()]

    def _estimating_sink(self) -> Callable[[list[Item]], Awaitable[None]]:
        from cellgauge.service.estimating import Estimating

        plan = self._plan
        estimating = Estimating(
            self._database, plan.newcomer, plan.listing, plan.series, plan.config.silent_after_s, self._troubles
        )
        return partial(self._in_thread, estimating.save)

    def _known(self, cell_id: str) -> Known:
        row = self._statuses.rows.get(cell_id)
        series = getattr(self._plan.listing.get(cell_id), "cells_in_series", None) or self._plan.series
        return Known(row["series"] or series, row["last_s"]) if row else Known(series)
