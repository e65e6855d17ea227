"""With Kafka: sends MQTT's samples, and the models that were fitted in the store, to the workers."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AsyncExitStack
from typing import Any

import msgspec
from aiokafka.errors import KafkaError
from sqlalchemy import select

from cellgauge.service.intake import Item
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database
from cellgauge.store.schema import models
from streams.kafka.admin import administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.publishing import Headers, Publisher, partition_of
from streams.kafka.topics import Topics
from streams.messages.events import MODEL_HEADER, Describe
from streams.messages.types import KeyValue
from streams.moves.directory import fitted_record
from streams.stages.naming import fingerprint_in

log = logging.getLogger(__name__)


class Forwarder:
    """It connects when there is first something to send, so a service that only records needs no right to write."""

    def __init__(self, connection: Connection, topics: Topics, database: Database, troubles: Troubles) -> None:
        self._connection, self._topics, self._database, self._troubles = connection, topics, database, troubles
        self._stack, self._lock = AsyncExitStack(), asyncio.Lock()
        self._publisher: Publisher | None = None
        self._published: set[str] = set()
        self._offered: dict[str, tuple[str, str]] = {}

    async def close(self) -> None:
        self._publisher = None
        await self._stack.aclose()

    async def forward(self, items: list[Item]) -> None:
        """Returns once Kafka has them all. Raises `BrokerError`."""
        await self._send([(None, item.message.cell_id.encode(), item.value) for item in items], [])

    async def share_models(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Move each of these batteries that the workers estimate onto its type's fitted model. Raises `BrokerError`."""
        with self._database.reading() as connection:
            query = select(models.c.type, models.c.rated_ah, models.c.fingerprint)
            query = query.where(models.c.origin.is_(None) | (models.c.origin != models.c.fingerprint))
            fitted = {(name, rated_ah): fingerprint for name, rated_ah, fingerprint in connection.execute(query)}
        due = {
            row["cell_id"]: (row, wanted)
            for row in (rows if fitted else ())
            if row["model"] and not row["retired"] and (wanted := fitted.get((row["type"], row["rated_ah"])))
            if wanted != fingerprint_in(row["model"]) and self._offered.get(row["cell_id"]) != (row["model"], wanted)
        }
        for fingerprint in {wanted for _, wanted in due.values()} - self._published:
            await self._publish(fingerprint)
        events = [
            (_partition_in(row), cell_id.encode(), msgspec.json.encode(Describe(cell_id, model=wanted)))
            for cell_id, (row, wanted) in due.items()
        ]
        await self._send(events, [(MODEL_HEADER, b"")])
        self._offered |= {cell_id: (row["model"], wanted) for cell_id, (row, wanted) in due.items()}
        if due:
            log.info("Told the workers to use the store's model for %d batteries", len(due))

    async def _publish(self, fingerprint: str) -> None:
        with self._database.reading() as connection:
            data = connection.scalar(select(models.c.data).where(models.c.fingerprint == fingerprint).limit(1))
        publisher, record = await self._connected(), fitted_record(fingerprint, bytes(data or b""))
        if len(record[1] or b"") > (room := publisher.room(self._topics.directory)):
            raise BrokerError(
                f"the model {fingerprint} is larger than the {room:,} bytes that {self._topics.directory} takes; "
                "fit fewer --estimators, or raise that topic's max.message.bytes"
            )
        await publisher.send(self._topics.directory, 0, [record])
        self._published.add(fingerprint)

    async def _connected(self) -> Publisher:
        async with self._lock:
            if self._publisher is None:
                async with administering(self._connection) as admin:
                    found = await admin.topics([self._topics.samples, self._topics.directory])
                if not found[self._topics.samples].partitions:
                    raise BrokerError(f"there is no topic {self._topics.samples}; start a worker, or check --prefix")
                self._publisher = await self._stack.enter_async_context(Publisher(self._connection, found))
            return self._publisher

    async def _send(self, records: Sequence[tuple[int | None, bytes, bytes]], headers: Headers) -> None:
        if not records:
            return
        try:
            publisher, shares = await self._connected(), defaultdict[int, list[KeyValue]](list)
            count = publisher.found[self._topics.samples].partitions
            for partition, key, value in records:
                shares[partition_of(key, count) if partition is None else partition].append((key, value))
            for partition, own in shares.items():
                await publisher.send(self._topics.samples, partition, own, [headers] * len(own))
        except (BrokerError, KafkaError) as error:
            await self.close()
            raise BrokerError(str(error)) from error


def _partition_in(row: Mapping[str, Any]) -> int | None:
    """Where the battery's newest result came from."""
    return msgspec.json.decode(row["stream"] or "{}").get("partition")
