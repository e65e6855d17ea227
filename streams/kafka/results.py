"""Follow the output topics, as any consumer could. It joins no group, so any number may watch at once."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError
from aiokafka.structs import OffsetAndMetadata

from streams.kafka.connection import BrokerError, Connection, stop_soon
from streams.kafka.parsed import as_parsed
from streams.kafka.topics import Topics

RECENT_MESSAGES = 1000
"""How far back a watcher starts in each partition: enough to fill a table at once, without reading a day's results."""
_POLL_S = 0.25  # the longest wait for records, so that a view can be redrawn several times a second
_POLL_RECORDS = 5000  # bounds the work between two redraws in a backlog
_COMMIT_S = 0.25  # a replay into the embedded broker can go on only after a commit
_CHECK_S = 5.0  # between looks at the cluster, and for the answer to one request
_EMBEDDED_FETCH_WAIT_MS = 50  # the embedded broker waits this long even if a message comes


class Results:
    """Made by `following`. `trouble` says why nothing can arrive at present, if so.

    `lost` gets a line whenever messages were deleted before they were read.
    """

    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        connection: Connection,
        recent: dict[str, int | None],
        embedded: bool,
        resumed: Mapping[TopicPartition, int],
        optional: Collection[str],
    ) -> None:
        self._consumer, self._connection, self._recent, self._embedded = consumer, connection, recent, embedded
        self._positions: dict[TopicPartition, int] = {}
        self._checked_s = self._committed_s = 0.0
        self._resumed, self._optional = dict(resumed), optional
        self.trouble: str | None = None
        self.lost: list[str] = []

    async def poll(self) -> list[ConsumerRecord]:
        """The next records, in order within each partition, or none after a moment's wait."""
        return [record for records in (await self.poll_by_partition()).values() for record in records]

    async def poll_by_partition(self) -> dict[TopicPartition, list[ConsumerRecord]]:
        now_s = time.monotonic()
        if now_s - self._checked_s > (_CHECK_S if self._positions else _POLL_S):
            await self._check()
        if not self._positions:
            await asyncio.sleep(_POLL_S)
            return {}
        if self._embedded and now_s - self._committed_s > _COMMIT_S and not self.trouble:
            await self._commit()
        fetched = await self._consumer.getmany(timeout_ms=int(_POLL_S * 1000), max_records=_POLL_RECORDS)
        for partition, records in fetched.items():
            self._note_loss(partition, self._positions[partition], records[0].offset)
            self._positions[partition] = records[-1].offset + 1
        await asyncio.sleep(0)  # with a backlog, getmany never lets another task run
        return fetched

    async def at_end(self) -> bool:
        """Whether all that the topics hold now has been read."""
        return await self._consumer.end_offsets(list(self._positions)) == self._positions

    def _note_loss(self, partition: TopicPartition, wanted: int, found: int) -> None:
        if found > wanted and partition.topic.endswith(".soc") and len(self.lost) < RECENT_MESSAGES:
            self.lost.append(f"offsets {wanted} to {found - 1} of partition {partition.partition} were deleted unread")

    async def _check(self) -> None:
        """Notice a broker that went away, and topics or partitions that are new."""
        try:
            async with asyncio.timeout(2 * _CHECK_S):
                await self._assign()
        except TopicAuthorizationFailedError:
            raise
        except (KafkaError, TimeoutError):
            self.trouble = f"The broker at {self._connection.broker} does not answer"
        self._checked_s = time.monotonic()

    async def _assign(self) -> None:
        # Asking for all topics, unlike asking for one by name, never makes a broker create it.
        cluster = await self._consumer._client.fetch_all_metadata()
        found = {name: cluster.partitions_for_topic(name) or () for name in self._recent}
        missing = [name for name, numbers in found.items() if not numbers and name not in self._optional]
        new = {TopicPartition(name, number) for name, numbers in found.items() for number in numbers}
        if new := new - self._positions.keys():
            first, ends = await self._consumer.beginning_offsets(list(new)), await self._consumer.end_offsets(list(new))
            for partition in new:
                # What appears while we watch is all news.
                count = None if self._checked_s else self._recent[partition.topic]
                wanted = self._resumed.get(partition, 0 if count is None else ends[partition] - count)
                self._positions[partition] = max(first[partition], wanted if wanted <= ends[partition] else 0)
                if partition in self._resumed:
                    self._note_loss(partition, wanted, first[partition])
            self._consumer.assign(list(self._positions))
            for partition, position in self._positions.items():
                self._consumer.seek(partition, position)
        self.trouble = f"Waiting for a worker to create {missing[0]}; is --prefix right?" if missing else None

    async def _commit(self) -> None:
        """Tell `replay` how far we are, so that it does not outrun us."""
        stamp = str(int(time.time()))
        with suppress(KafkaError, TimeoutError):  # `_check` tells of a lost broker
            offsets = {partition: OffsetAndMetadata(at, stamp) for partition, at in self._positions.items()}
            await asyncio.wait_for(self._consumer.commit(offsets), _CHECK_S)
        self._committed_s = time.monotonic()


@asynccontextmanager
async def following(
    connection: Connection,
    topics: Topics,
    names: Sequence[str],
    from_start: bool = False,
    resumed: Mapping[TopicPartition, int] | None = None,
    is_bare: bool = False,
) -> AsyncIterator[Results]:
    """Follow the topics in `names`: from each partition's last `RECENT_MESSAGES`, or from its start.

    A partition that is `resumed` goes on from that offset. If it `is_bare`, records come `as_parsed`, which is quicker.

    Health, findings, packs and the latest figures are read from the start: a battery's newest may be days old.
    """
    embedded = (await connection.probe()).embedded
    consumer = AIOKafkaConsumer(
        **connection.client_options("consumer"),
        group_id=topics.watchers_group if embedded else None,
        enable_auto_commit=False,
        value_deserializer=as_parsed if is_bare else None,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=_EMBEDDED_FETCH_WAIT_MS if embedded else int(_POLL_S * 1000),
    )
    seldom = (topics.soh, topics.findings, topics.packs, topics.latest)
    recent = {name: None if from_start or name in seldom else RECENT_MESSAGES for name in names}
    try:
        await consumer.start()
        yield Results(consumer, connection, recent, embedded, resumed or {}, [topics.latest])
    except KafkaError as error:
        raise BrokerError(f"cannot read {', '.join(names)} at {connection.broker}: {error}") from error
    finally:
        await stop_soon(consumer)
