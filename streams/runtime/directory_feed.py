"""Keeping a `Directory` up to date with its topic, and writing to it."""

import time
from collections.abc import Callable, Iterable

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streams.kafka.connection import SILENCE_TIMEOUT_S, BrokerError, Client, Connection
from streams.kafka.publishing import Publisher
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.messages.types import KeyValue
from streams.moves.directory import Directory

_FETCH_BYTES = 8 << 20
_FETCH_WAIT_MS = 100  # the embedded broker waits this long even if a record comes
_POLL_MS = 500  # progress is reported at least this often, or a worker would count as stalled


class DirectoryFeed(Client):
    """`wiped` is set when the topic is found to have been deleted. `directory` is then a new one."""

    def __init__(self, connection: Connection, topics: Topics, on_progress: Callable[[], None] = lambda: None) -> None:
        self.directory, self.wiped = Directory(), False
        self.partition, self._on_progress = TopicPartition(topics.directory, 0), on_progress
        self._position: int | None = None
        self._consumer = AIOKafkaConsumer(
            **connection.client_options("consumer", max_partition_fetch_bytes=_FETCH_BYTES),
            auto_offset_reset="none",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
        )
        super().__init__(self._consumer)

    async def poll(self, timeout_ms: int = 0) -> bool:
        """Take what has arrived, and say whether that was anything."""
        if self._position is None:
            self._consumer.assign([self.partition])
            self._position = (await self._consumer.beginning_offsets([self.partition]))[self.partition]
            self._consumer.seek(self.partition, self._position)
        try:
            records = (await self._consumer.getmany(timeout_ms=timeout_ms)).get(self.partition, ())
        except OffsetOutOfRangeError:
            self._start_over()
            return True
        self.directory.apply((record.key, record.value) for record in records)
        self._position = await self._consumer.position(self.partition)
        return bool(records)

    async def catch_up(self, reader: Reader) -> None:
        await self._read_to((await reader.ends([self.partition]))[self.partition])

    async def _read_to(self, end: int) -> None:
        heard_s = time.monotonic()
        while self._position is None or self._position < end:
            if await self.poll(0 if self._position is None else _POLL_MS):
                heard_s = time.monotonic()
                if self.wiped:
                    return
            elif time.monotonic() - heard_s > SILENCE_TIMEOUT_S:
                raise BrokerError(f"cannot read {self.partition.topic}: no answer in {SILENCE_TIMEOUT_S} s")
            self._on_progress()

    async def write(self, publisher: Publisher, records: Iterable[KeyValue], read_back: bool = True) -> None:
        """With `read_back`, the directory holds the records on return, and all that others wrote before them."""
        known = self._position or 0
        count, end = await publisher.send(self.partition.topic, self.partition.partition, records)
        if count and 0 <= end - count < known:
            self._start_over()
        elif count and read_back:
            await self._read_to(end)

    def _start_over(self) -> None:
        self.directory, self.wiped, self._position = Directory(), True, None
