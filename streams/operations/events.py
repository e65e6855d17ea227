"""`battery --broker`: sends events to the battery's own partition, so that they keep their place among its samples."""

from collections.abc import Sequence

import msgspec

from streams.kafka.admin import administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.publishing import Publisher, partition_of
from streams.kafka.topics import Topics
from streams.messages.events import Event
from streams.operations.deployment import opened


async def send_events(connection: Connection, topics: Topics, events: Sequence[Event]) -> None:
    """In their order. Raises `BrokerError`."""
    async with administering(connection) as admin, opened(connection, admin, topics) as deployment:
        if not (partitions := deployment.found[topics.samples].partitions):
            raise BrokerError(
                f"there is no topic {topics.samples} at {connection.broker}; start a worker first, or check --prefix"
            )
        async with Publisher(connection, deployment.found) as publisher:
            for event in events:
                key = event.cell_id.encode()
                home = deployment.feed.directory.homes.get(key, partition_of(key, partitions))
                await publisher.send(topics.samples, home, [(key, msgspec.json.encode(event))])
