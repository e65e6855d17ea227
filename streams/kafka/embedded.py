"""A broker for the demo and the tests: librdkafka's mock cluster, which speaks Kafka's protocol on a loopback port."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

PARTITION_BYTES = 5 << 20
"""The embedded broker silently drops a partition's oldest messages beyond this size."""


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Run the broker in threads of this process, and give its HOST:PORT. All that it holds ends with it."""
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 3})
    try:
        (broker,) = owner.list_topics(timeout=30).brokers.values()
        yield f"{broker.host}:{broker.port}"
    finally:
        del owner  # the cluster lives as long as the client that made it
