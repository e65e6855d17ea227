"""What an operator does to a pipeline: cellgauge's own commands, and Kafka's tools through librdkafka."""

import asyncio

from click.testing import CliRunner
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from cellgauge.cli import cli
from streams.kafka.admin import administering
from streams.kafka.connection import Connection
from streams.operations.deployment import opened
from tests.brokers import wait_for


class Operator:
    def __init__(self, broker, topics):
        self.broker, self.topics, self._admin = broker, topics, None

    def run(self, *arguments, status=0):
        """A command's output. With a `status` of None, it may fail or not."""
        given = [*map(str, arguments), "--broker", self.broker, "--prefix", self.topics.prefix]
        result = CliRunner().invoke(cli, given, catch_exceptions=False)
        assert status in (None, result.exit_code), result.output
        return result.output

    def admin(self):
        """A new client each time, which has not heard of brokers that are gone."""
        self._admin = AdminClient({"bootstrap.servers": self.broker, "log_level": 0})
        return self._admin

    def partitions(self):
        found = self.admin().list_topics(timeout=60).topics
        return {name: len(found[name].partitions) for name in self.topics.configs() if name in found}

    def create_topics(self, partitions, *names, **config):
        config = {name.replace("_", "."): str(value) for name, value in config.items()}
        _done(self.admin().create_topics([NewTopic(name, partitions, config=config) for name in names]))
        wait_for(lambda: self.partitions().keys() >= set(names), "the topics")

    def delete_topics(self, *names):
        _done(self.admin().delete_topics(list(names), operation_timeout=60))

    def add_partitions(self, name, count):
        _done(self.admin().create_partitions([NewPartitions(name, count)]))

    def configure(self, name, settings):
        entries = [ConfigEntry(*pair, incremental_operation=AlterConfigOpType.SET) for pair in settings.items()]
        _done(self.admin().incremental_alter_configs([ConfigResource("topic", name, incremental_configs=entries)]))

    def delete_records(self, partitions):
        _done(self.admin().delete_records(partitions))

    def delete_group(self):
        """As when its offsets expire."""
        _done(self.admin().delete_consumer_groups([self.topics.group]))

    def rewind(self, partitions):
        first = _done(self.admin().list_offsets(dict.fromkeys(partitions, OffsetSpec.earliest())))
        offsets = [TopicPartition(each.topic, each.partition, found.offset) for each, found in first.items()]
        _done(self.admin().alter_consumer_group_offsets([ConsumerGroupTopicPartitions(self.topics.group, offsets)]))

    def is_redone(self):
        """Whether the workers have committed in every partition since an import."""

        async def ask(connection):
            async with administering(connection) as admin, opened(connection, admin, self.topics) as deployment:
                return not any(each.imported for each in deployment.feed.directory.bookmarks.values())

        return asyncio.run(ask(Connection(self.broker)))


def _done(futures):
    return {key: future.result(120) for key, future in futures.items()}
