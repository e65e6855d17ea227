"""All that leans on the internals of Faust 0.15.3, and of aiokafka 0.14's group consumer.

Faust keeps the consumer group, its heartbeat thread and sticky assignor, the agents and the tables. Its path for single
messages is bypassed: that costs 180 µs a message, acknowledges what failed, and can lose records in a rebalance.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar, cast

import aiokafka.client
import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError
from aiokafka.protocol.metadata import MetadataRequest
from faust.assignor import PartitionAssignor
from faust.tables.manager import TableManager
from faust.transport.drivers import aiokafka as driver

from streams.kafka.commits import Commit
from streams.kafka.connection import Connection
from streams.kafka.parsed import as_parsed
from streams.messages.types import Record

Result = TypeVar("Result")
_SILENCE_S = 10  # a broker answers even an empty fetch within `_FETCH_WAIT_MS`, so after this long it is away
_FETCH_WAIT_MS = 100  # the longest that a broker holds a fetch, which a partition that was just resumed may wait out
# These three bound the memory of one turn of the worker's loop, and the time until its results are out.
_FETCH_BYTES, _PARTITION_FETCH_BYTES, _FETCH_RECORDS = 8 << 20, 1 << 20, 100_000
_FETCH_GRACE_S = 1  # beyond its own timeout, `getmany` is waiting out a rebalance
_HEARTBEATS_PER_SESSION = 4  # Kafka advises at least three
_LONGEST_HEARTBEAT_MS = 1000  # a worker learns of a rebalance from a heartbeat's answer
_REBALANCE_MS = 60_000  # for every worker to finish its batch and write a checkpoint
_REQUEST_GRACE_MS = 5000  # a request to join is answered only when the rebalance ends, so it must outlast that
_RECOVERY_MS = 1_800_000  # the longest recovery: nothing is fetched during one, which Kafka takes for a stall
_METADATA_MS = 5000  # the group's leader learns of added partitions within this long
_FAUST_LOG = logging.getLogger("faust")  # or its services would chatter under this module's name


class Fetched(NamedTuple):
    records: list[Record]
    position: int
    """The next offset to read, which may lie beyond the last record's: transactions leave lawful gaps."""
    lag: int
    answered: bool
    """Whether the broker has lately answered a fetch of this partition."""


def forbid_topic_creation() -> None:
    """For this process. aiokafka lets a broker make any topic that it asks about, uncompacted and of one partition."""
    aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


class BatchApp(faust.App):
    """A Faust app whose owner fetches, hands whole batches to the agents, restores the tables and commits."""

    logger = _FAUST_LOG

    def __init__(
        self,
        group: str,
        connection: Connection,
        session_timeout_s: float,
        on_revoked: Callable[[], Awaitable[None]],
        on_assigned: Callable[[set[TopicPartition]], None],
    ) -> None:
        self.connection, self.revoked_hook, self.assigned_hook = connection, on_revoked, on_assigned
        super().__init__(
            group,
            loop=asyncio.get_running_loop(),
            store="memory://",
            TableManager=_Tables,
            PartitionAssignor=_Assignor,
            broker_session_timeout=session_timeout_s,
            canonical_url="http://cellgauge",
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
        )
        self.boot_strategy.enable_kafka_producer = False
        self.flow_control.resume()  # once and for all: each resume empties the agents' queues

    def raw_topic(self, name: str) -> Any:
        topic: Any = self.topic(name, key_serializer="raw", value_serializer="raw", acks=False)
        topic.declare = _nothing  # it would start Faust's own producer
        return topic

    async def deliver(self, topic: str, value: object) -> None:
        """Make `value` the next item in the stream of the agent that reads `topic`."""
        (channel,) = cast(Any, self.topics)._topic_name_index[topic]
        await channel.queue.put(value)

    async def call(self, function: Callable[[AIOKafkaConsumer], Coroutine[Any, Any, Result]]) -> Result:
        """Use the group's consumer, which lives in a thread of its own so that heartbeats go on during long work."""
        thread = cast(Any, self.consumer)._thread
        return await asyncio.wrap_future(
            asyncio.run_coroutine_threadsafe(function(thread._consumer), thread.thread_loop)
        )

    async def check_group(self) -> None:
        """Raise what keeps the consumer from joining its group, such as a missing permission."""

        async def check(consumer: AIOKafkaConsumer) -> None:
            consumer._coordinator.check_errors()

        await self.call(check)

    async def resume(self, positions: Mapping[TopicPartition, int]) -> None:
        """Partitions are paused when they are assigned. Seek, and only then let them be fetched."""

        async def resume(consumer: AIOKafkaConsumer) -> None:
            for partition, position in positions.items():
                consumer.seek(partition, position)
                consumer.resume(partition)

        await self.call(resume)

    async def pause(self, partitions: Collection[TopicPartition]) -> None:
        """Until they are resumed. What was fetched of them already is dropped."""

        async def pause(consumer: AIOKafkaConsumer) -> None:
            consumer.pause(*partitions)

        await self.call(pause)

    async def fetch(self, partitions: Collection[TopicPartition], timeout_s: float) -> dict[TopicPartition, Fetched]:
        """What has arrived for each of `partitions`. During a rebalance, nothing."""

        async def fetch(consumer: AIOKafkaConsumer) -> dict[TopicPartition, Fetched]:
            assignment = consumer._subscription.subscription.assignment
            try:
                async with asyncio.timeout(timeout_s + _FETCH_GRACE_S):
                    records = await consumer.getmany(
                        *partitions, timeout_ms=timeout_s * 1000, max_records=_FETCH_RECORDS
                    )
            except TimeoutError:
                return {}
            if not assignment.active:
                return {}
            fetched = {}
            for partition in set(partitions) & assignment.tps:
                state = assignment.state_value(partition)
                answered = time.time() - (state.timestamp or 0) / 1000 < _SILENCE_S
                lag = max((state.lso or 0) - state.position, 0)
                fetched[partition] = Fetched(records.get(partition, []), state.position, lag, answered)
            return fetched

        return await self.call(fetch)

    async def committed_offsets(self, partitions: Collection[TopicPartition]) -> dict[TopicPartition, Commit]:
        """The group's, where it has any."""

        async def look_up(consumer: AIOKafkaConsumer) -> dict[TopicPartition, Commit]:
            found = await consumer._coordinator.fetch_committed_offsets(list(partitions))
            return {partition: Commit.of(*each) for partition, each in found.items() if each.offset >= 0}

        return await self.call(look_up)

    async def commit_offsets(self, positions: Mapping[TopicPartition, Commit]) -> bool:
        """True only if the broker took the commit from a current member, which proves that we own the partitions."""

        async def commit(consumer: AIOKafkaConsumer) -> bool:
            if consumer._coordinator.generation <= 0:  # expelled; an empty group would take the commit all the same
                return False
            try:
                await consumer.commit(
                    {partition: (each.answered, each.metadata) for partition, each in positions.items()}
                )
            except (CommitFailedError, IllegalStateError):
                return False
            return True

        return await self.call(commit)

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""

    def _new_consumer(self) -> Any:
        return _Consumer(
            self.transport,
            callback=self.topics.on_message,
            on_partitions_revoked=_nothing,
            on_partitions_assigned=_nothing,
            beacon=self.beacon,
            loop=self.loop,
        )


class _Assignor(PartitionAssignor):
    """Assigns the partitions that both agents' inputs have. Faust would part topics that differ in their number."""

    def assign(self, cluster: Any, member_metadata: Any) -> Any:
        inputs = {topic for member in member_metadata.values() for topic in member.subscription}
        inputs -= self.app.tables.changelog_topics
        shared = set(range(min(len(cluster.partitions_for_topic(topic) or ()) for topic in inputs)))
        return super().assign(cast(Any, SimpleNamespace(partitions_for_topic=lambda _: shared)), member_metadata)


class _Tables(TableManager):
    logger = _FAUST_LOG

    async def on_start(self) -> None:
        """Register the changelogs, but never start Faust's recovery."""
        await self._update_channels()


class _Consumer(driver.Consumer):
    logger = _FAUST_LOG

    def _new_consumer_thread(self) -> "_ConsumerThread":
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Faust would warn that none of its events are being processed."""


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = _FAUST_LOG

    def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> AIOKafkaConsumer:
        app = cast(BatchApp, self.app)
        session_ms = int(app.conf.broker_session_timeout * 1000)
        options = app.connection.client_options(
            "consumer",
            fetch_max_bytes=_FETCH_BYTES,
            max_partition_fetch_bytes=_PARTITION_FETCH_BYTES,
            request_timeout_ms=0,
        )
        joining_ms = max(session_ms, _REBALANCE_MS) + _REQUEST_GRACE_MS
        options["request_timeout_ms"] = max(options["request_timeout_ms"], joining_ms)
        options["metadata_max_age_ms"] = min(options["metadata_max_age_ms"], _METADATA_MS)
        return AIOKafkaConsumer(
            **options,
            group_id=app.conf.id,
            partition_assignment_strategy=[app.assignor],
            enable_auto_commit=False,
            value_deserializer=as_parsed,
            auto_offset_reset="none",  # so that input lost to retention is an error that can be reported
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // _HEARTBEATS_PER_SESSION, _LONGEST_HEARTBEAT_MS),
            rebalance_timeout_ms=max(session_ms, _REBALANCE_MS),
            max_poll_interval_ms=_RECOVERY_MS,
        )

    async def on_partitions_revoked(self, revoked: Any) -> None:
        app = cast(BatchApp, self.app)
        await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(cast(Any, app.revoked_hook()), app.loop))

    async def on_partitions_assigned(self, assigned: Any, generation_id: int = 0) -> None:
        app, consumer = cast(BatchApp, self.app), self._ensure_consumer()
        partitions = consumer.assignment()
        for partition in partitions:
            consumer.seek(partition, 0)  # or aiokafka would look for a committed offset
            consumer.pause(partition)
        app.loop.call_soon_threadsafe(app.assigned_hook, set(partitions))


async def _nothing(*_: object) -> None:
    pass
