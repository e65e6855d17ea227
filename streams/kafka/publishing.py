"""Sending whole batches, and knowing that the broker has them."""

import asyncio
import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import lru_cache
from itertools import repeat

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import DefaultRecordBatch

from streams.kafka.admin import TopicFacts
from streams.kafka.connection import SILENCE_TIMEOUT_S, BrokerError, Client, Connection
from streams.messages.shedding import ever_smaller
from streams.messages.types import MAX_RESULT_BYTES, KeyValue

Headers = list[tuple[str, bytes]]

_BATCH_BYTES = 500_000  # under the 1 MB that a topic takes by default
_OVERHEAD_BYTES = 4096  # around a value: its key, the headers of record, batch and request, and gzip's own
_GZIP_LEVEL = 9  # aiokafka's
_METADATA_PAUSE_S = 0.1
_SIGN_MASK = 0x7FFFFFFF  # Java's client clears the hash's sign bit
_CACHED_KEYS = 1 << 18  # as many as a worker holds by default; the hash is in pure Python

log = logging.getLogger(__name__)
_hash = lru_cache(_CACHED_KEYS)(murmur2)


def partition_of(key: bytes, partitions: int) -> int:
    """Where Java's client and aiokafka put a key."""
    return (_hash(key) & _SIGN_MASK) % partitions


def _closed(batch: BatchBuilder, count: int) -> BatchBuilder:
    """A batch whose builder was given so many records behind its back."""
    batch._relative_offset = count
    batch.close()
    return batch


class Publisher(Client):
    """`found` says how large a message each topic takes; its owner may replace it. One that is not there takes 1 MB."""

    def __init__(self, connection: Connection, found: Mapping[str, TopicFacts]) -> None:
        options, self.found = connection.client_options("producer"), found
        self._producer = AIOKafkaProducer(**options, enable_idempotence=True, max_batch_size=_BATCH_BYTES)
        self._may_compress = options.get("compression_type", "gzip") is not None
        self._request_bytes: int | None = options.get("max_request_size")
        # aiokafka puts all waiting batches into one request, whatever `max_request_size` says.
        self._turns: AbstractAsyncContextManager[object] = asyncio.Lock() if self._request_bytes else nullcontext()
        super().__init__(self._producer)

    async def send(
        self, topic: str, partition: int, records: Iterable[KeyValue], headers: Iterable[Headers] | None = None
    ) -> tuple[int, int]:
        """Append in order. Gives the number of records, and the offset after the last of them."""
        batch, count, filled = self._producer.create_batch(), 0, 0
        now_ms, room = int(time.time() * 1000), self.room(topic)
        append = batch._builder.append  # the batch's own `append` would take as long again
        for (key, value), own in zip(records, repeat([]) if headers is None else headers, strict=False):
            oversize = value is not None and len(value) > room
            if oversize or append(filled, now_ms, key, value, own) is None:
                if filled:  # one batch at a time: if one fails, no later one may be in the topic
                    await self._send_batch(_closed(batch, filled), topic, partition)
                batch, count, filled = self._producer.create_batch(), count + filled, 0
                if value is not None and oversize:
                    value, batch = self._squeeze(topic, key, value, room)
                append = batch._builder.append
                append(filled, now_ms, key, value, own)
            filled += 1
        if not filled:
            return 0, 0
        return count + filled, await self._send_batch(_closed(batch, filled), topic, partition) + filled

    async def send_by_key(self, topic: str, records: Iterable[KeyValue]) -> None:
        """For a compacted topic of results, where a battery keeps its partition though its samples change theirs."""
        shares: dict[int, list[KeyValue]] = defaultdict(list)
        partitions = self.found[topic].partitions
        for key, value in records:
            shares[partition_of(key or b"", partitions)].append((key, value))
        await asyncio.gather(*(self.send(topic, *share) for share in shares.items()))

    def room(self, topic: str) -> int:
        """The size of the largest value that is sent as it is."""
        limit = int(self._config(topic).get("max.message.bytes", MAX_RESULT_BYTES))
        return min(limit, self._request_bytes or limit) - _OVERHEAD_BYTES

    def _config(self, topic: str) -> Mapping[str, str]:
        return (self.found[topic].config if topic in self.found else None) or {}

    def _squeeze(self, topic: str, key: bytes | None, value: bytes, room: int) -> tuple[bytes, BatchBuilder]:
        """The fullest form of a result that its topic takes, compressed if that helps, and a batch for it alone."""
        # A broker checks the size again after it has changed a batch to the topic's own codec.
        compress = self._may_compress and self._config(topic).get("compression.type", "gzip") in ("producer", "gzip")
        for smaller in ever_smaller(value):
            if len(zlib.compress(smaller, _GZIP_LEVEL) if compress else smaller) <= room:
                break
        if smaller is not value:
            log.warning("A result of %r is too large for %s, so parts of its series are left out", key, topic)
        return smaller, BatchBuilder(1, DefaultRecordBatch.CODEC_GZIP if compress else DefaultRecordBatch.CODEC_NONE)

    async def _send_batch(self, batch: BatchBuilder, topic: str, partition: int) -> int:
        try:
            async with self._turns, asyncio.timeout(SILENCE_TIMEOUT_S):
                while partition not in await self._producer.partitions_for(topic):  # it was added a moment ago
                    await self._producer.client.force_metadata_update()
                    await asyncio.sleep(_METADATA_PAUSE_S)
                acknowledged = await self._producer.send_batch(batch, topic, partition=partition)
                return (await acknowledged).offset
        except (KafkaError, TimeoutError) as error:
            cause = str(error) or f"no answer in {SILENCE_TIMEOUT_S} s"
            raise BrokerError(
                f"cannot write to {topic}: {cause}. Nothing is lost: the next run resumes from what was saved"
            ) from error
