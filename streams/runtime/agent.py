"""A Faust agent that takes whole batches, with its table."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections.abc import AsyncIterable, Callable, Collection, Iterable, Iterator, Mapping, MutableMapping, Sequence
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from streams.kafka.publishing import Publisher
from streams.messages.types import KeyValue, Record
from streams.moves.directory import Bookmark, bookmark_record
from streams.runtime.faust_internals import BatchApp, Fetched
from streams.stages.observer import Observer
from streams.stages.outcome import Outcome
from streams.stages.stage import Stage
from streams.stages.state import Cell, Shard

Batches = Mapping[int, list[Record]]
Work = Sequence[tuple[Callable[[], Outcome], int]]
"""Pieces of it, each with the Kafka timestamp of its oldest message."""
_GROUP_BYTES = 500_000  # of input, from which on no further partition joins a step of the estimators

log = logging.getLogger(__name__)


class _Delivery(NamedTuple):
    work: Work
    answered: asyncio.Future[list[Outcome]]


class BatchAgent:
    """Runs a stage on its source topic. Its table maps each partition that the worker owns to a `Shard`.

    Results go to the partition of their input, but in the topics `by_key`.
    """

    def __init__(
        self, app: BatchApp, stage: Stage[Any], publisher: Publisher, observer: Observer, by_key: Collection[str]
    ) -> None:
        self._by_key = by_key
        self.stage, self._app, self._publisher, self._observer = stage, app, publisher, observer
        table: Any = app.Table(f"{stage.name}-cells", changelog_topic=app.raw_topic(stage.changelog))
        self.shards: MutableMapping[int, Shard] = table.data
        self.lag: dict[int, int] = {}

        @app.agent(app.raw_topic(stage.source), name=stage.name)
        async def agent(stream: AsyncIterable[_Delivery]) -> None:
            async for work, answered in stream:
                try:
                    outcomes = await self._answer(work)
                except Exception as error:  # Faust would restart the agent and go on; the worker must end instead
                    answered.set_exception(error)
                else:
                    answered.set_result(outcomes)

    @property
    def cell_count(self) -> int:
        return sum(len(shard.cells) for shard in self.shards.values())

    def positions(self) -> dict[TopicPartition, int]:
        return {TopicPartition(self.stage.source, number): shard.position for number, shard in self.shards.items()}

    def share(self, fetched: Mapping[TopicPartition, Fetched]) -> dict[int, Fetched]:
        return {source.partition: batch for source, batch in fetched.items() if source.topic == self.stage.source}

    async def take(self, batches: Batches) -> list[Outcome]:
        """Hand the agent some records, and return once the broker has all the results."""
        work = [
            (partial(self.stage.process, self.shards, group, muted), min(each[0].timestamp for each in group.values()))
            for group, muted in self._groups(batches)
        ]
        return await self._deliver(work)

    async def follow(self, outcomes: Iterable[Outcome]) -> None:
        """The same for what another agent has just written to this one's input."""
        now_ms = int(time.time() * 1000)
        await self._deliver([(partial(self.stage.follow, self.shards, outcome), now_ms) for outcome in outcomes])

    def passed(self, fetched: Mapping[int, Fetched]) -> None:
        """All of a fetch is answered or held back."""
        for number, batch in fetched.items():
            self.shards[number].position, self.lag[number] = batch.position, batch.lag

    def backlog(self) -> dict[int, int]:
        """The messages of each partition that are not answered yet."""
        return {number: lag + sum(map(len, self.shards[number].held.values())) for number, lag in self.lag.items()}

    async def save(self, number: int, only: Collection[str] | None = None) -> int:
        """Write a partition's changed cells, or `only` these, to the changelog, and give the number of bytes."""
        return await self._log(number, self.shards[number].take_changes(only))

    async def save_all(self, number: int) -> int:
        """The same at a checkpoint, from which the wait for the next save begins."""
        shard = self.shards[number]
        if shard.changed:
            shard.unsaved_samples, shard.saved_s = 0, time.monotonic()
        return await self.save(number)

    def expire(self, number: int, after_s: float | None) -> dict[str, Cell]:
        """After a commit: forget a partition's retired and idle cells, and give them."""
        shard = self.shards[number]
        if shard.held:  # a crash would read the partition again from before the commit
            return {}
        is_current = self.lag.get(number) == 0  # else a cell that seems idle may have samples waiting
        if idle := shard.expire(time.time() - after_s if after_s and is_current else None):
            self._observer.cells_dropped(self.stage.name, idle.keys())
        return idle

    def bookmark(self, number: int) -> KeyValue:
        shard = self.shards[number]
        return bookmark_record(
            self.stage.name, number, Bookmark(shard.committed.saved, shard.saved_count, shard.changelog.stop)
        )

    async def tidy(self, number: int) -> None:
        """After a commit: delete the records that are no longer needed."""
        await self._log(number, self.shards[number].take_tombstones())

    def check_changelog(self, number: int, before: range, now: range) -> bool:
        """Whether the changelog has lost records since it had the offsets `before`. They are then due to be saved."""
        if lost := self.shards[number].outlives(before, now):
            log.error(
                "Lost state: records were deleted from %s, partition %d. This worker saves its own again",
                *(self.stage.changelog, number),
            )
            self._observer.state_lost(self.stage.name)
        return lost

    def drop(self, number: int) -> None:
        self.lag.pop(number, None)
        self._observer.cells_dropped(self.stage.name, self.shards.pop(number).cells.keys())

    async def _deliver(self, work: Work) -> list[Outcome]:
        if not work:
            return []
        answered = asyncio.get_running_loop().create_future()
        await self._app.deliver(self.stage.source, _Delivery(work, answered))
        return await answered

    async def _answer(self, work: Work) -> list[Outcome]:
        sending = []
        for piece, sent_ms in work:
            began_s = time.monotonic()
            sending.append(asyncio.create_task(self._publish(piece(), began_s, sent_ms)))
            self._observer.heartbeat()
            await asyncio.sleep(0)  # lets those results go out while the next piece is worked on
        return await asyncio.gather(*sending)

    def _groups(self, batches: Batches) -> Iterator[tuple[Batches, bool]]:
        """The records for each step, and whether they were answered before a crash, so that only their state is due."""
        redone, new = {}, {}
        for number, records in batches.items():
            count = bisect_left(records, self.shards[number].committed.answered, key=attrgetter("offset"))
            redone[number], new[number] = records[:count], records[count:]
        yield from zip(_grouped(redone), repeat(True))
        yield from zip(_grouped(new), repeat(False))

    async def _publish(self, outcome: Outcome, began_s: float, sent_ms: int) -> Outcome:
        await asyncio.gather(*(self._send(*place, outcome) for place in list(outcome.outputs)))
        outcome.report.duration_s = time.monotonic() - began_s
        outcome.report.latency_s = max(time.time() - sent_ms / 1000, 0.0) if sent_ms > 0 else 0.0
        self._observer.batch(outcome.report)
        return outcome

    async def _send(self, topic: str, number: int, outcome: Outcome) -> None:
        output = outcome.outputs.pop((topic, number))
        if topic in self._by_key:
            await self._publisher.send_by_key(topic, output.records())
            return
        is_whole = topic == self.stage.feeds and max(map(len, output.values)) <= self._publisher.room(topic)
        count, end = await self._publisher.send(topic, number, output.records())
        if topic == self.stage.feeds:
            outcome.written[number] = range(end - count, end) if is_whole and end >= count else None

    async def _log(self, number: int, records: Iterable[KeyValue]) -> int:
        shard, size = self.shards[number], 0

        def measured() -> Iterator[KeyValue]:
            nonlocal size
            for key, value in records:
                size += len(key or b"") + len(value or b"")
                yield key, value

        count, end = await self._publisher.send(self.stage.changelog, number, measured())
        if end >= count > 0:  # a broker that takes a batch for a repeat may not say where it is
            known = shard.changelog
            if self.check_changelog(number, known, range(known.start, end - count)):
                shard.changelog = range(end)
                return size + await self.save(number)
            shard.sole_writer &= known.stop == end - count
            shard.changelog = range(known.start, end)
        return size


def _grouped(batches: Batches) -> Iterator[Batches]:
    """Small batches share a step of the estimators, which has a fixed cost; large ones go alone, to bound memory."""
    group, size = {}, 0
    for number, records in batches.items():
        if records:
            group[number] = records
        size += sum([len(record.value or b"") for record in records])
        if size >= _GROUP_BYTES:
            yield group
            group, size = {}, 0
    if group:
        yield group
