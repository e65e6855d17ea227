"""A broker for the demo and the tests: librdkafka's mock cluster, which speaks Kafka's protocol on a loopback port."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

PARTITION_BYTES = 5 << 20
"""The embedded broker silently drops a partition's oldest messages beyond this size."""
_LOG_ERRORS_ONLY = 3  # syslog's level
_START_TIMEOUT_S = 30  # it starts in milliseconds; this allows for a very busy machine


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Run the broker in threads of this process, and give its HOST:PORT. All that it holds ends with it."""
    owner = Producer({"test.mock.num.brokers": 1, "log_level": _LOG_ERRORS_ONLY})
    try:
        (broker,) = owner.list_topics(timeout=_START_TIMEOUT_S).brokers.values()
        yield f"{broker.host}:{broker.port}"
    finally:
        del owner  # the cluster lives as long as the client that made it
