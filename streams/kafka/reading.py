"""Reading given stretches of topics, outside any group."""

import heapq
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Mapping

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from streams.kafka.connection import SILENCE_TIMEOUT_S, BrokerError, Client, Connection

_FETCH_BYTES = 8 << 20  # the state of a thousand cells or more in each round trip
_FETCH_WAIT_MS = 20  # all that is to be read is already there, so waiting for more only delays the reader
_POLL_MS = 500  # progress is reported at least this often, or a worker would count as stalled


class Reader(Client):
    """Sees committed messages only. It reads one thing at a time, and calls `on_progress` as it goes."""

    def __init__(self, connection: Connection, on_progress: Callable[[], None] = lambda: None) -> None:
        self._connection, self._on_progress = connection, on_progress
        self._consumer = AIOKafkaConsumer(
            **connection.client_options("consumer", max_partition_fetch_bytes=_FETCH_BYTES),
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            consumer_timeout_ms=_FETCH_WAIT_MS,  # how long one partition's unread fetch holds up the others'
        )
        super().__init__(self._consumer)

    async def partition_count(self, topic: str) -> int:
        await self._consumer._client.set_topics([topic])
        await self._consumer._client.force_metadata_update()
        return len(self._consumer.partitions_for_topic(topic) or ())

    async def ends(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        return await self._consumer.end_offsets(list(partitions))

    async def spans(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, range]:
        """The offsets that each partition holds now."""
        starts = await self._consumer.beginning_offsets(list(partitions))
        return {partition: range(starts[partition], end) for partition, end in (await self.ends(starts)).items()}

    async def since(self, spans: Mapping[TopicPartition, range], time_ms: int) -> dict[TopicPartition, range]:
        """Each span from its first message whose Kafka timestamp is no earlier than this."""
        if (await self._connection.probe()).embedded:  # it has no index of times
            return {partition: await self._since(partition, span, time_ms) for partition, span in spans.items()}
        found = await self._consumer.offsets_for_times(dict.fromkeys(spans, time_ms))
        return {
            partition: range(min(first.offset, span.stop) if (first := found[partition]) else span.stop, span.stop)
            for partition, span in spans.items()
        }

    async def read(self, spans: Mapping[TopicPartition, range]) -> AsyncIterator[list[ConsumerRecord]]:
        """The records of these spans. Each partition's keep their order, and are merged with the others' by time."""
        unread = {partition: span.stop for partition, span in spans.items() if span}
        waiting: dict[TopicPartition, deque[ConsumerRecord]] = {partition: deque() for partition in unread}
        if not unread:
            return
        self._consumer.assign(list(unread))
        for partition in unread:
            self._consumer.seek(partition, spans[partition].start)
        heard_s = time.monotonic()
        while unread:
            empty = [partition for partition in unread if not waiting[partition]]
            fetched = await self._consumer.getmany(*empty, timeout_ms=_POLL_MS)
            for partition in empty:
                end = unread[partition]
                waiting[partition] += (record for record in fetched.get(partition, ()) if record.offset < end)
                if await self._consumer.position(partition) >= end:
                    del unread[partition]
                    self._consumer.pause(partition)
            self._on_progress()
            if merged := _merge(waiting, unread):
                yield merged
            if fetched or merged:
                heard_s = time.monotonic()
            elif time.monotonic() - heard_s > SILENCE_TIMEOUT_S:
                raise BrokerError(f"cannot read {empty[0].topic}: no answer in {SILENCE_TIMEOUT_S} s")
        self._consumer.unsubscribe()

    async def _since(self, partition: TopicPartition, span: range, time_ms: int) -> range:
        later = [
            each.offset async for some in self.read({partition: span}) for each in some if each.timestamp >= time_ms
        ]
        return range(min(later, default=span.stop), span.stop)

    async def newest(self, partition: TopicPartition, span: range, known: dict[bytes, bytes]) -> None:
        """Bring `known` up to each key's last value in that span of a compacted topic."""
        async for records in self.read({partition: span}):
            for record in records:
                if record.value is None:
                    known.pop(record.key or b"", None)
                else:
                    known[record.key or b""] = record.value


def _merge(
    waiting: Mapping[TopicPartition, deque[ConsumerRecord]], unread: Mapping[TopicPartition, int]
) -> list[ConsumerRecord]:
    """Take the oldest records, until a partition runs dry that may have older ones still to come."""
    if not all(waiting[partition] for partition in unread):
        return []
    heads = [(records[0].timestamp, partition) for partition, records in waiting.items() if records]
    heapq.heapify(heads)
    merged = []
    while heads:
        _, partition = heapq.heappop(heads)
        records = waiting[partition]
        merged.append(records.popleft())
        if records:
            heapq.heappush(heads, (records[0].timestamp, partition))
        elif partition in unread:
            break
    return merged
