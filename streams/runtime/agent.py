"""A Faust agent that takes whole batches, with its table."""

import asyncio
import time
from collections.abc import AsyncIterable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

from aiokafka import ConsumerRecord, TopicPartition

from streams.runtime.faust_internals import BatchApp, Fetched
from streams.runtime.publishing import Publisher
from streams.stages.observer import Observer
from streams.stages.stage import Outcome, Stage
from streams.stages.state import KeyValue, Shard

Batches = Mapping[int, list[ConsumerRecord]]
_GROUP_BYTES = 500_000  # of input for one step of the estimators; about one partition's full fetch


class _Delivery(NamedTuple):
    batches: Batches
    answered: asyncio.Future[None]


class BatchAgent:
    """Runs a stage on its source topic. Its table maps each partition that the worker owns to a `Shard`."""

    def __init__(self, app: BatchApp, stage: Stage[Any], publisher: Publisher, observer: Observer) -> None:
        self.stage, self._app, self._publisher, self._observer = stage, app, publisher, observer
        table: Any = app.Table(f"{stage.name}-cells", changelog_topic=app.raw_topic(stage.changelog))
        self.shards: MutableMapping[int, Shard] = table.data
        self.lag: dict[int, int] = {}

        @app.agent(app.raw_topic(stage.source), name=stage.name)
        async def agent(stream: AsyncIterable[_Delivery]) -> None:
            async for batches, answered in stream:
                try:
                    await self._answer(batches)
                except Exception as error:  # Faust would restart the agent and go on; the worker must end instead
                    answered.set_exception(error)
                else:
                    answered.set_result(None)

    @property
    def cell_count(self) -> int:
        return sum(len(shard.cells) for shard in self.shards.values())

    def positions(self) -> dict[TopicPartition, int]:
        return {TopicPartition(self.stage.source, number): shard.position for number, shard in self.shards.items()}

    async def take(self, fetched: Mapping[TopicPartition, Fetched]) -> None:
        """Hand the agent its share of a fetch, and return once the broker has all the results."""
        own = {source.partition: batch for source, batch in fetched.items() if source.topic == self.stage.source}
        if batches := {number: batch.records for number, batch in own.items() if batch.records}:
            answered = asyncio.get_running_loop().create_future()
            await self._app.deliver(self.stage.source, _Delivery(batches, answered))
            await answered
        for number, batch in own.items():
            self.shards[number].position, self.lag[number] = batch.position, batch.lag

    async def save(self, number: int) -> int:
        """Write a partition's changed cells to the changelog, and give the number of bytes."""
        return await self._log(number, self.shards[number].take_changes())

    async def tidy(self, number: int, expire_after_s: float | None) -> None:
        """After a commit: expire a partition's idle cells, and delete the records that are no longer needed."""
        shard = self.shards[number]
        shard.committed = shard.position
        # In a backlog, a cell that seems idle may have samples waiting.
        if expire_after_s and self.lag.get(number) == 0 and (idle := shard.expire(time.time() - expire_after_s)):
            self._observer.cells_dropped(self.stage.name, idle)
        # Before their state, so that a pack expires again if this worker ends in between.
        for topic, records in self.stage.take_deletions(shard).items():
            await self._publisher.send(topic, number, records)
        await self._log(number, shard.take_tombstones())

    def drop(self, number: int) -> None:
        self.lag.pop(number, None)
        self._observer.cells_dropped(self.stage.name, self.shards.pop(number).cells.keys())

    async def _answer(self, batches: Batches) -> None:
        sending = []
        for group in _groups(batches):
            began_s, sent_ms = time.monotonic(), min(records[0].timestamp for records in group.values())
            sending.append(asyncio.create_task(self._publish(self.stage.process(self.shards, group), began_s, sent_ms)))
            self._observer.heartbeat()
            await asyncio.sleep(0)  # lets those results go out while the next group is worked on
        await asyncio.gather(*sending)

    async def _publish(self, outcome: Outcome, began_s: float, sent_ms: int) -> None:
        await asyncio.gather(*(self._publisher.send(*place, outcome.records(*place)) for place in outcome.outputs))
        outcome.report.duration_s = time.monotonic() - began_s
        outcome.report.latency_s = max(time.time() - sent_ms / 1000, 0.0) if sent_ms > 0 else 0.0
        self._observer.batch(outcome.report)

    async def _log(self, number: int, records: Iterable[KeyValue]) -> int:
        shard, size = self.shards[number], 0

        def measured() -> Iterator[KeyValue]:
            nonlocal size
            for key, value in records:
                size += len(key or b"") + len(value or b"")
                yield key, value

        count, end = await self._publisher.send(self.stage.changelog, number, measured())
        if count:
            shard.changelog_end = end if shard.changelog_end == end - count else None
        return size


def _groups(batches: Batches) -> Iterator[Batches]:
    """Small batches share a step of the estimators, which has a fixed cost; large ones go alone, to bound memory."""
    group, size = {}, 0
    for number, records in batches.items():
        group[number] = records
        size += sum(record.serialized_value_size for record in records)
        if size >= _GROUP_BYTES:
            yield group
            group, size = {}, 0
    if group:
        yield group
