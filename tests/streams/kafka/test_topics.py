"""The creation of topics, which only Apache Kafka can show."""

import asyncio

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from streams.kafka.connection import BrokerError, Connection
from streams.kafka.topics import create_topics

pytestmark = pytest.mark.kafka


def make_topic(broker, *arguments, **options):
    admin, topic = AdminClient({"bootstrap.servers": broker}), NewTopic(*arguments, **options)
    admin.create_topics([topic])[topic.topic].result()


def test_topics_follow_the_partitions_of_the_samples(kafka, topics):
    make_topic(kafka, topics.samples, 3)
    make_topic(kafka, topics.soc, 1)
    assert asyncio.run(create_topics(Connection(kafka), topics, partitions=5)) == 3
    found = AdminClient({"bootstrap.servers": kafka})
    assert {len(found.list_topics(name, 60).topics[name].partitions) for name in topics.configs()} == {3}


def test_a_changelog_that_would_lose_state_is_refused(kafka, topics):
    make_topic(kafka, topics.soc_state, 1, config={"cleanup.policy": "delete"})
    with pytest.raises(BrokerError, match=r"must have cleanup\.policy=compact"):
        asyncio.run(create_topics(Connection(kafka), topics, partitions=1))


def test_more_replicas_than_brokers_is_a_clear_error(kafka, topics):
    with pytest.raises(BrokerError, match=r"cannot create .* replicat"):
        asyncio.run(create_topics(Connection(kafka), topics, replication=3))
