"""The worker's loop, which keeps the commit order: results, then state, then offsets, then deletions."""

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from estimators.errors import StateError
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.topics import Topics
from streams.runtime.agent import BatchAgent
from streams.runtime.faust_internals import BatchApp
from streams.runtime.publishing import Publisher
from streams.runtime.recovery import ChangelogReader, check_belongs
from streams.stages.observer import Observer
from streams.stages.stage import Stage

_POLL_S = 0.5  # the longest wait for input, and so for an idle worker to notice a stop
_JOIN_POLL_S = 0.05  # between looks for an assignment; it adds to every rebalance
_REPORT_S = 1.0  # between reports of lag and cell counts, well within a scrape interval
_GOODBYE_S = 10.0  # for each client to leave; by default the group has dropped a silent worker by then

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """The worker's `--checkpoint-interval`, `--session-timeout` and `--expire-after`."""

    checkpoint_s: float
    session_timeout_s: float
    expire_after_s: float | None = None


class Worker:
    """Both agents in one Faust app. `stages` are the SoC stage and the window stage."""

    def __init__(
        self, connection: Connection, topics: Topics, stages: Sequence[Stage[Any]], timing: Timing, observer: Observer
    ) -> None:
        self._connection, self._topics, self._timing, self._observer = connection, topics, timing, observer
        self._app = BatchApp(topics.group, connection, timing.session_timeout_s, self._on_revoked, self._on_assigned)
        self._publisher = Publisher(connection)
        self._agents = [BatchAgent(self._app, stage, self._publisher, observer) for stage in stages]
        self._working = asyncio.Lock()  # held from taking a batch until its results are out, and for a checkpoint
        self._assignment: set[TopicPartition] | None = None  # a new object for each rebalance, and None during one
        self._active = False
        self._stopping = False
        self._failure: Exception | None = None
        self._paused_s = self._checkpoint_s = self._reported_s = time.monotonic()

    def stop(self) -> None:
        """Make `run` finish its batch, write a checkpoint, leave the group and return."""
        self._stopping = True

    async def run(self) -> None:
        self._observer.recovery_started()
        async with AsyncExitStack() as running:
            try:
                for service in (self._publisher, self._app):
                    running.push_async_callback(_stop_soon, service)
                    await service.start()
                while not self._stopping:
                    await self._turn()
                await self._on_revoked()
                if self._failure:
                    raise self._failure
            except KafkaError as error:
                raise BrokerError(f"Kafka at {self._connection.broker} failed: {error}") from error
            finally:
                self._active = False

    async def _turn(self) -> None:
        self._observer.heartbeat()
        assignment = self._assignment
        if assignment is None:
            await self._app.check_group()
            await asyncio.sleep(_JOIN_POLL_S)
        elif not self._active:
            await self._recover(assignment)
        else:
            await self._process(assignment)

    async def _process(self, assignment: set[TopicPartition]) -> None:
        soc, window = self._agents
        # The window agent has more to read and do, so the SoC agent waits for it rather than leave it behind.
        wanted = [*window.positions(), *(source for source in soc.positions() if not window.lag.get(source.partition))]
        try:
            fetched = await self._app.fetch(wanted, _POLL_S)
        except OffsetOutOfRangeError as error:
            await self._skip_lost(assignment, error.args[0])
            return
        async with self._working:
            if self._assignment is not assignment:
                return  # the batch is fetched again by whoever gets its partition
            try:
                await asyncio.gather(*(agent.take(fetched) for agent in self._agents))
                await self._checkpoint(self._due())
            except BaseException:
                self._active = False  # the cells are ahead of their results, and must never be saved
                raise
        self._observer.broker_reachable(not wanted or any(batch.answered for batch in fetched.values()))
        if time.monotonic() - self._reported_s >= _REPORT_S:
            self._reported_s = time.monotonic()
            for agent in self._agents:
                self._observer.lag(agent.stage.name, dict(agent.lag))
                self._observer.cells_tracked(agent.stage.name, agent.cell_count)

    def _partitions(self) -> list[int]:
        return sorted({number for agent in self._agents for number in agent.shards})

    def _due(self) -> list[int]:
        """The partitions take turns over the interval, so that no checkpoint holds up the results for long."""
        before, self._checkpoint_s = self._checkpoint_s / self._timing.checkpoint_s, time.monotonic()
        now, numbers = self._checkpoint_s / self._timing.checkpoint_s, self._partitions()
        return [n for k, n in enumerate(numbers) if int(now + k / len(numbers)) > int(before + k / len(numbers))]

    async def _checkpoint(self, numbers: list[int]) -> None:
        began_s, expire_after_s = time.monotonic(), self._timing.expire_after_s
        chosen = [
            (agent, number, shard)
            for agent in self._agents
            for number, shard in agent.shards.items()
            if number in numbers and (shard.changed or shard.position != shard.committed or expire_after_s)
        ]
        if not chosen:
            return
        size = sum(await asyncio.gather(*(agent.save(number) for agent, number, _ in chosen)))
        positions = {TopicPartition(agent.stage.source, number): shard.position for agent, number, shard in chosen}
        if await self._app.commit_offsets(positions):
            await asyncio.gather(*(agent.tidy(number, expire_after_s) for agent, number, _ in chosen))
        self._observer.checkpoint(size, time.monotonic() - began_s)

    async def _on_revoked(self) -> None:
        async with self._working:
            was_active, self._active, self._assignment = self._active, False, None
            if was_active:
                self._paused_s = time.monotonic()
                self._observer.recovery_started()
                try:
                    await self._checkpoint(self._partitions())
                except Exception as error:  # aiokafka would log it and rejoin
                    self._failure, self._stopping = error, True

    def _on_assigned(self, partitions: set[TopicPartition]) -> None:
        self._assignment = partitions

    async def _recover(self, assignment: set[TopicPartition]) -> None:
        async with ChangelogReader(self._connection, self._observer.heartbeat) as reader:
            for agent in self._agents:
                await self._restore(agent, assignment, reader)
        async with self._working:
            if self._assignment is not assignment or self._stopping:
                return
            for agent in self._agents:
                agent.lag.clear()
                await self._app.resume(agent.positions())
            self._active, self._checkpoint_s = True, time.monotonic()
        soc, duration_s = self._agents[0], time.monotonic() - self._paused_s
        self._observer.recovery_finished(duration_s)
        log.info("Ready after %.1f s with %d cells in partitions %s", duration_s, soc.cell_count, sorted(soc.shards))

    async def _restore(self, agent: BatchAgent, assignment: set[TopicPartition], reader: ChangelogReader) -> None:
        sources = sorted(source for source in assignment if source.topic == agent.stage.source)
        for number in set(agent.shards) - {source.partition for source in sources}:
            agent.drop(number)

        async def starts(consumer: AIOKafkaConsumer) -> list[int]:
            first = await consumer.beginning_offsets(sources)
            committed = [await consumer.committed(source) for source in sources]
            return [first[source] if at is None else at for source, at in zip(sources, committed, strict=True)]

        # Offsets first: state is written before its offset is committed, so what is read later covers them.
        positions = await self._app.call(starts)
        changelogs = [TopicPartition(agent.stage.changelog, source.partition) for source in sources]
        ends = await reader.ends(changelogs)
        for changelog, position in zip(changelogs, positions, strict=True):
            number = changelog.partition
            if self._assignment is not assignment or self._stopping:
                return
            if number in agent.shards and agent.shards[number].changelog_end == ends[changelog]:
                continue  # nobody else has written since we did
            shard = await reader.read(changelog, ends[changelog], position)
            if shard.cells:
                samples = TopicPartition(self._topics.samples, number)
                check_belongs(shard, samples, (await reader.ends([samples]))[samples])
            if number in agent.shards:
                agent.drop(number)
            agent.shards[number] = shard

    async def _skip_lost(self, assignment: set[TopicPartition], positions: Mapping[TopicPartition, int]) -> None:
        ((source, position),) = positions.items()
        first = (await self._app.call(lambda consumer: consumer.beginning_offsets([source])))[source]
        if first <= position:
            raise StateError(
                f"partition {source.partition} of {source.topic} ends before offset {position}, which was already "
                "read, so it was deleted or truncated; delete the pipeline's other topics too, or use another --prefix"
            )
        async with self._working:
            if self._assignment is assignment:
                (agent,) = (agent for agent in self._agents if agent.stage.source == source.topic)
                log.error(
                    "Lost input: offsets %d to %d of %s, partition %d, were deleted before they were read",
                    *(position, first - 1, source.topic, source.partition),
                )
                self._observer.input_lost(agent.stage.name, first - position)
                agent.shards[source.partition].position = first
                await self._app.resume({source: first})


async def _stop_soon(service: Publisher | BatchApp) -> None:
    """Without a broker, a client would try for ever to say goodbye."""
    await asyncio.wait([asyncio.ensure_future(service.stop())], timeout=_GOODBYE_S)
