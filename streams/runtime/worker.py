"""The worker's loop, which keeps the commit order: results, then state, then offsets, then deletions."""

import asyncio
import logging
import math
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from operator import attrgetter

from aiokafka import ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from estimators.errors import StateError
from streams.kafka.admin import TopicFacts
from streams.kafka.commits import Commit
from streams.kafka.connection import BrokerError, Connection, stop_soon
from streams.kafka.provisioning import Provision
from streams.kafka.publishing import Publisher
from streams.kafka.reading import Reader
from streams.kafka.registry import Registry
from streams.kafka.topics import Topics
from streams.messages.events import MODEL_HEADER
from streams.moves.mover import Batches
from streams.runtime.agent import BatchAgent
from streams.runtime.checkpoints import Checkpoints
from streams.runtime.directory_feed import DirectoryFeed
from streams.runtime.faust_internals import BatchApp, Fetched
from streams.runtime.recovery import replaced_input
from streams.runtime.relay import Relay
from streams.runtime.takeover import Takeover, check_no_import
from streams.runtime.upkeep import Upkeep
from streams.stages.observer import Observer
from streams.stages.soc import SocStage
from streams.stages.window import WindowStage

_POLL_S = 0.5  # the longest wait for input, and so for an idle worker to notice a stop
_BUSY_POLL_S = 0.05  # the same while batteries move, and between looks for an assignment; it adds to every step of both
_REPORT_S = 1.0  # between reports of lag and cell counts, well within a scrape interval
_GOODBYE_S = 10.0  # to leave the group, which by default has dropped a silent worker by then
_COURTESY_S = 5.0  # for what is better done before a hand-over, but is not worth holding it up
_HEADERS = attrgetter("headers")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Policy:
    """How a worker runs. With `until_idle`, it stops once it has answered all that its partitions hold."""

    checkpoint_s: float
    save_s: float
    session_timeout_s: float
    expire_after_s: float | None
    provision: Provision
    allow_lost_state: bool
    until_idle: bool
    embedded: bool


class Worker:
    """Both agents in one Faust app. `stages` are the SoC stage and the window stage, and `found` the topics."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        found: Mapping[str, TopicFacts],
        stages: tuple[SocStage, WindowStage],
        policy: Policy,
        observer: Observer,
        registry: Registry | None = None,
    ) -> None:
        self._connection, self._policy, self._observer = connection, policy, observer
        app = self._app = BatchApp(
            topics.group, connection, policy.session_timeout_s, self._on_revoked, self._on_assigned
        )
        publisher = self._publisher = Publisher(connection, found)
        soc, window = (BatchAgent(app, stage, publisher, observer, topics.tables) for stage in stages)
        agents = self._agents = soc, window
        self._soc_stage, stages[0].window_shards = stages[0], window.shards
        self._registry, stages[0].readers = registry, registry.readers if registry else None
        self._awaited: dict[int, set[int]] = {}  # by partition, the schemas of its next messages
        self._offsets = Reader(connection)  # it never fetches, so its questions do not queue behind a fetch
        feed = self._feed = DirectoryFeed(connection, topics, observer.heartbeat)
        self._checkpoints = Checkpoints(
            app, topics, agents, publisher, feed, observer, policy.save_s, policy.expire_after_s
        )
        self._relay = Relay(app, window)
        self._takeover = Takeover(app, topics, agents, publisher, feed, observer, policy.allow_lost_state)
        self._upkeep = Upkeep(connection, topics, policy.provision, publisher, agents, observer)
        self._working = asyncio.Lock()  # held from taking a batch until its results are out, and for a checkpoint
        self._assignment: set[TopicPartition] | None = None  # a new object for each rebalance, and None during one
        self._active = False
        self._stopping = self.answered_all = False
        self._failure: BaseException | None = None
        self._paused_s = self._checkpoint_s = self._reported_s = time.monotonic()

    def stop(self) -> None:
        """Make `run` finish its batch, write a checkpoint, leave the group and return."""
        self._stopping = True

    async def run(self) -> None:
        self._observer.recovery_started()
        async with AsyncExitStack() as running:
            try:
                await running.enter_async_context(self._publisher)
                await running.enter_async_context(self._offsets)
                await running.enter_async_context(self._feed)
                running.push_async_callback(stop_soon, self._app, _GOODBYE_S)
                await self._app.start()
                if not self._policy.embedded:
                    upkeep = asyncio.create_task(self._upkeep.run(self._offsets))
                    upkeep.add_done_callback(lambda task: None if task.cancelled() else self._fail(task.exception()))
                    running.push_async_callback(asyncio.wait, [upkeep])
                    running.callback(upkeep.cancel)
                while not self._stopping:
                    await self._turn()
                await self._drain()
                await self._on_revoked()
                if self._failure:
                    raise self._failure
            except KafkaError as error:
                raise BrokerError(f"Kafka at {self._connection.broker} failed: {error}") from error
            finally:
                self._active = False

    def _fail(self, error: BaseException | None) -> None:
        self._failure, self._stopping = error, True

    async def _turn(self) -> None:
        self._observer.heartbeat()
        assignment = self._assignment
        if assignment is None:
            await self._app.check_group()
            await asyncio.sleep(_BUSY_POLL_S)
        elif not self._active or self._feed.wiped:
            await self._recover(assignment)
        else:
            soc, window = self._agents
            # The SoC agent waits for the window agent, so that a backlog stays in the samples topic.
            ready = [
                source
                for source in soc.positions()
                if not (self._relay.is_behind(source.partition) or self._checkpoints.mover.is_full(source.partition))
                and not (self._registry and self._registry.is_fetching(self._awaited.get(source.partition, ())))
            ]
            if not await self._process(assignment, [*window.positions(), *ready]) and self._policy.until_idle:
                self.answered_all = self._active and await self._has_answered_all()
                self._stopping |= self.answered_all

    async def _process(self, assignment: set[TopicPartition], wanted: list[TopicPartition]) -> bool:
        """Fetch and answer some of these partitions, and say whether they had anything."""
        (soc, window), checkpoints = self._agents, self._checkpoints
        try:
            fetched = await self._app.fetch(wanted, _BUSY_POLL_S if checkpoints.mover.is_busy() else _POLL_S)
        except OffsetOutOfRangeError as error:
            await self._skip_lost(assignment, error.args[0])
            return True
        has_records = any(batch.records for batch in fetched.values())
        async with self._working:
            if self._assignment is not assignment:
                return True  # the batch is fetched again by whoever gets its partition
            try:
                imports = self._feed.directory.imports
                samples, results = soc.share(fetched), self._relay.share(fetched)
                if self._registry:
                    await self._put_back_unreadable(samples, self._registry)
                await self._feed.poll()
                records = [record for batch in samples.values() for record in batch.records]
                # Another worker may have just listed a battery, or `serve` have just passed a model on.
                if self._feed.directory.lacks([record.key for record in records]) or _names_a_model(records):
                    await self._feed.catch_up(self._offsets)
                if self._feed.wiped:
                    return True  # a recovery follows, and fetches the batch again
                check_no_import(self._feed.directory, imports)
                if has_records and not await checkpoints.is_owner(self._policy.session_timeout_s):
                    self._active, self._assignment = False, None  # a refused commit makes the consumer join again
                    self._observer.recovery_started()
                    return True
                answers, _ = await asyncio.gather(
                    soc.take(checkpoints.mover.admit(_records(samples))),
                    window.take(checkpoints.mover.admit_results(_records(results))),
                )
                soc.passed(samples)
                window.passed(results)
                await self._relay.pass_on(answers)
                await self._relay.pass_on(await checkpoints.move(self._offsets))
                await checkpoints.write(self._due())
            except BaseException:
                self._active = False  # the cells are ahead of their results, and must never be saved
                raise
        self._observer.broker_reachable(not wanted or any(batch.answered for batch in fetched.values()))
        if time.monotonic() - self._reported_s >= _REPORT_S:
            self._reported_s = time.monotonic()
            for agent in self._agents:
                self._observer.lag(agent.stage.name, agent.backlog())
                self._observer.cells_tracked(agent.stage.name, agent.cell_count)
        return has_records

    async def _put_back_unreadable(self, samples: dict[int, Fetched], registry: Registry) -> None:
        """A partition whose messages need a schema that has not come yet is fetched again when it has."""
        soc = self._agents[0]
        for number, batch in list(samples.items()):
            if missing := registry.ask_for(batch.records):
                self._awaited[number], soc.lag[number] = missing, batch.lag + len(samples.pop(number).records)
                await self._app.resume({TopicPartition(soc.stage.source, number): soc.shards[number].position})

    async def _has_answered_all(self) -> bool:
        shards = {
            TopicPartition(agent.stage.source, number): shard
            for agent in self._agents
            for number, shard in agent.shards.items()
        }
        return all(shards[source].safe_position >= end for source, end in (await self._offsets.ends(shards)).items())

    async def _drain(self) -> None:
        """Before a stop, let the window agent answer the SoC agent's last results."""
        assignment, window, ends = self._assignment, self._agents[1], {}
        with suppress(TimeoutError, KafkaError):
            ends = await asyncio.wait_for(self._offsets.ends(window.positions() if self._active else ()), _COURTESY_S)
        deadline_s = time.monotonic() + _COURTESY_S
        while assignment and assignment is self._assignment and time.monotonic() < deadline_s and not self._feed.wiped:
            if not (behind := [source for source, at in window.positions().items() if at < ends.get(source, 0)]):
                break
            await self._process(assignment, behind)

    def _due(self) -> list[int]:
        """The partitions take turns over the interval, so that no checkpoint holds up the results for long."""
        before, self._checkpoint_s = self._checkpoint_s / self._policy.checkpoint_s, time.monotonic()
        now, numbers = self._checkpoint_s / self._policy.checkpoint_s, sorted(self._agents[0].shards)
        return [n for k, n in enumerate(numbers) if int(now + k / len(numbers)) > int(before + k / len(numbers))]

    async def _on_revoked(self) -> None:
        async with self._working:
            was_active, self._active, self._assignment = self._active, False, None
            if was_active:
                self._paused_s = time.monotonic()
                self._observer.recovery_started()
                try:
                    with suppress(TimeoutError, KafkaError):
                        if not self._policy.embedded:
                            await asyncio.wait_for(self._upkeep.check_changelogs(self._offsets), _COURTESY_S)
                    await self._checkpoints.write(list(self._agents[0].shards), leaving=True)
                except Exception as error:  # aiokafka would log it and rejoin
                    self._fail(error)

    def _on_assigned(self, partitions: set[TopicPartition]) -> None:
        self._assignment = partitions

    async def _recover(self, assignment: set[TopicPartition]) -> None:
        def is_current() -> bool:
            return self._assignment is assignment and not (self._stopping or self._feed.wiped)

        async with self._working:
            self._active = self._feed.wiped = False
        async with Reader(self._connection, self._observer.heartbeat) as reader:
            await self._takeover.restore(assignment, reader, is_current)
        async with self._working:
            if not is_current():
                return
            await self._checkpoints.restart(self._offsets)
            for shard in self._agents[0].shards.values():
                self._observer.packs_restored(self._soc_stage.packs_in(shard))
            self._relay = Relay(self._app, self._agents[1])
            for agent in self._agents:
                agent.lag.clear()
                await self._app.resume(agent.positions())
            self._active, self._checkpoint_s = True, time.monotonic()
        soc, duration_s = self._agents[0], time.monotonic() - self._paused_s
        self._observer.recovery_finished(duration_s)
        log.info("Ready after %.1f s with %d cells in partitions %s", duration_s, soc.cell_count, sorted(soc.shards))

    async def _skip_lost(self, assignment: set[TopicPartition], positions: Mapping[TopicPartition, int]) -> None:
        ((source, position),) = positions.items()
        span = (await self._offsets.spans([source]))[source]
        (agent,) = (agent for agent in self._agents if agent.stage.source == source.topic)
        if (first := span.start) <= position and agent is self._agents[0]:
            raise StateError(str(replaced_input(source, span.stop)))
        async with self._working:
            if self._assignment is not assignment:
                return
            if first > position:
                log.error(
                    "Lost input: offsets %d to %d of %s, partition %d, were deleted before they were read",
                    *(position, first - 1, source.topic, source.partition),
                )
                self._observer.input_lost(agent.stage.name, first - position)
            else:
                log.warning("%s was made again, so partition %d is read from its start", source.topic, source.partition)
            shard = agent.shards[source.partition]
            if first <= position:
                shard.committed, shard.saved_s = Commit(first, first), -math.inf
            shard.position = first
            await self._app.resume({source: first})


def _names_a_model(records: list[ConsumerRecord]) -> bool:
    return any(name == MODEL_HEADER for headers in filter(None, map(_HEADERS, records)) for name, _ in headers)


def _records(fetched: Mapping[int, Fetched]) -> Batches:
    return {number: batch.records for number, batch in fetched.items() if batch.records}
