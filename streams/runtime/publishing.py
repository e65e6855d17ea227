"""Sending whole batches, and knowing that the broker has them."""

import asyncio
import time
from collections.abc import Iterable

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from streams.kafka.connection import BrokerError, Connection
from streams.stages.state import KeyValue

SEND_TIMEOUT_S = 120
"""Long enough to ride out a broker's restart. Kafka's Java producer gives up after the same time."""
_BATCH_BYTES = 500_000  # under the 1 MB that a topic takes by default


class Publisher:
    def __init__(self, connection: Connection) -> None:
        self._producer = AIOKafkaProducer(
            **connection.client_options(), enable_idempotence=True, max_batch_size=_BATCH_BYTES
        )

    async def start(self) -> None:
        await self._producer.start()

    async def stop(self) -> None:
        await self._producer.stop()

    async def send(self, topic: str, partition: int, records: Iterable[KeyValue]) -> tuple[int, int]:
        """Append in order. Gives the number of records, and the offset after the last of them."""
        batch, count, end = self._producer.create_batch(), 0, 0
        now_ms = int(time.time() * 1000)
        for key, value in records:
            if batch.append(timestamp=now_ms, key=key, value=value) is None:
                # One batch at a time: if one fails, no later one may be in the topic.
                await self._send_batch(batch, topic, partition)
                batch = self._producer.create_batch()
                batch.append(timestamp=now_ms, key=key, value=value)
            count += 1
        if count:
            end = await self._send_batch(batch, topic, partition) + batch.record_count()
        return count, end

    async def _send_batch(self, batch: object, topic: str, partition: int) -> int:
        try:
            async with asyncio.timeout(SEND_TIMEOUT_S):
                acknowledged = await self._producer.send_batch(batch, topic, partition=partition)
                return (await acknowledged).offset
        except (KafkaError, TimeoutError) as error:
            cause = str(error) or f"no answer in {SEND_TIMEOUT_S} s"
            raise BrokerError(
                f"cannot write to {topic}: {cause}. Nothing is lost: the next worker resumes from the last checkpoint"
            ) from error
