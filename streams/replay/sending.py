"""Send scheduled messages to the samples topic, at their pace or flat out."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from streams.kafka.connection import BrokerError, Connection, stop_soon
from streams.kafka.provisioning import create_topics
from streams.kafka.publishing import partition_of
from streams.kafka.topics import Topics
from streams.replay.schedule import Message
from streams.replay.throttle import Throttle

BROKER_TIMEOUT_S = 60.0
"""Long enough for a partition to get a new leader. A person may be waiting, so it is half of a worker's patience."""
_BATCH_BYTES = 256 * 1024  # well under the 1 MB that a topic takes by default
_LINGER_S = 0.1  # the longest that a message waits for its batch to fill, so that a watcher sees steady progress
_PATIENCE_S = 10.0  # a wait for the readers is told of after this long; shorter ones are their checkpoints
_REFRESH_S = 0.05  # between asking how far the readers are; the demo's worker commits this often


@dataclass
class Sent:
    """What the broker has acknowledged so far."""

    messages: int = 0
    samples: int = 0
    partitions: dict[bytes, int] = field(default_factory=dict)
    """Each cell's partition."""


async def replay(
    connection: Connection,
    topics: Topics,
    messages: Iterable[Message],
    speed: float = 0.0,
    sent: Sent | None = None,
    report: Callable[[str], None] = lambda line: None,
    until_answered: bool = False,
) -> Sent:
    """Send `messages` at `speed` times real time, or flat out at 0. `sent` is kept up to date for others to watch.

    With `until_answered`, on the embedded broker, it returns only when both agents have published all their results.
    """
    sent = sent or Sent()
    embedded = (await connection.probe()).embedded
    options, sending = connection.client_options(), connection.client_options("producer")
    try:
        async with AsyncExitStack() as stack:
            consumer = await _started(stack, AIOKafkaConsumer(**options))
            if embedded or topics.samples not in await consumer.topics():
                await create_topics(connection, topics)
            producer = AIOKafkaProducer(**sending, enable_idempotence=True, max_batch_size=_BATCH_BYTES)
            await _started(stack, producer)
            partitions = len(await producer.partitions_for(topics.samples))
            throttle = None
            if embedded:
                admin = AIOKafkaAdminClient(**options)
                stack.push_async_callback(admin.close)
                await admin.start()
                throttle = Throttle(admin, consumer, topics, partitions)
            sender = _Sender(
                producer, topics.samples, partitions, sent, throttle, report, "max_request_size" in sending
            )
            await sender.send(messages, speed)
            while throttle and until_answered:
                await _in_time(throttle.refresh())
                if throttle.all_read:
                    break
                await asyncio.sleep(_REFRESH_S)
    except (KafkaError, TimeoutError) as error:
        cause = str(error) or f"no answer for {BROKER_TIMEOUT_S:g} s"
        raise BrokerError(
            f"cannot write to {topics.samples} at {connection.broker}, after {sent.samples:,} samples: {cause}"
        ) from error
    return sent


async def _started(stack: AsyncExitStack, client: Any) -> Any:
    stack.push_async_callback(stop_soon, client)
    await _in_time(client.start())
    return client


async def _in_time(request: Awaitable[Any]) -> Any:
    async with asyncio.timeout(BROKER_TIMEOUT_S):
        return await request


class _Sender:
    """Fills a batch for each partition, which costs a tenth of sending messages one by one.

    With `singly`, each batch has a request of its own: aiokafka would put all into one, however large.
    """

    def __init__(
        self,
        producer: AIOKafkaProducer,
        topic: str,
        partitions: int,
        sent: Sent,
        throttle: Throttle | None,
        report: Callable[[str], None],
        singly: bool,
    ) -> None:
        self._singly = singly
        self._producer, self._topic, self._partitions = producer, topic, partitions
        self._sent, self._throttle, self._report = sent, throttle, report
        self._batches: dict[int, Any] = {}
        self._messages = self._samples = 0
        self._flushed_s = time.monotonic()

    async def send(self, messages: Iterable[Message], speed: float) -> None:
        start_s = None
        for message in messages:
            now_s = time.monotonic()
            start_s = start_s or now_s
            due_s = start_s + message.due_s / speed if speed else now_s
            if due_s > now_s or now_s - self._flushed_s > _LINGER_S:
                await self._flush()
                await asyncio.sleep(due_s - time.monotonic())
            partition = self._partition(message.key)
            if self._throttle and not self._throttle.take(partition, message):
                start_s += await self._wait_for_readers(self._throttle, partition, message)
            if not self._append(partition, message):
                await self._flush()
                self._append(partition, message)  # an empty batch takes a message of any size
        await self._flush()

    def _partition(self, key: bytes) -> int:
        """Where Java's client would put it, so that a cell can go on from another producer."""
        if key not in self._sent.partitions:
            self._sent.partitions[key] = partition_of(key, self._partitions)
        return self._sent.partitions[key]

    def _append(self, partition: int, message: Message) -> bool:
        if partition not in self._batches:
            self._batches[partition] = self._producer.create_batch()
        if self._batches[partition].append(key=message.key, value=message.value, timestamp=None) is None:
            return False
        self._messages += 1
        self._samples += message.samples
        return True

    async def _flush(self) -> None:
        batches, self._batches = self._batches, {}
        deliveries = []
        for partition, batch in batches.items():
            deliveries.append(await self._producer.send_batch(batch, self._topic, partition=partition))
            if self._singly:
                await _in_time(deliveries.pop())
        await _in_time(asyncio.gather(*deliveries))
        self._sent.messages, self._sent.samples = self._messages, self._samples
        self._flushed_s = time.monotonic()

    async def _wait_for_readers(self, throttle: Throttle, partition: int, message: Message) -> float:
        await self._flush()
        began_s, told = time.monotonic(), False
        await _in_time(throttle.refresh())
        while not throttle.take(partition, message):
            if not told and time.monotonic() - began_s > _PATIENCE_S:
                self._report("Waiting for a worker to catch up: the embedded broker would drop what is not read yet.")
                told = True
            await asyncio.sleep(_REFRESH_S)
            await _in_time(throttle.refresh())
        return time.monotonic() - began_s
