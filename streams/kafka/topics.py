"""The topics' names, and their creation."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiokafka import AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streams.kafka.connection import BrokerError, Connection

DEFAULT_PARTITIONS = 12  # shares out evenly among 1, 2, 3, 4 or 6 workers
_REPLICAS = 3  # with `min.insync.replicas=2`, a broker can be lost without a loss of data or a halt
# Other workers may be creating the same topics, and new metadata takes a moment to reach every broker.
_CREATE_ATTEMPTS, _CREATE_PAUSE_S = 100, 0.2
# The answer to the longest frame, with every estimator beside the chosen one, is several times its size.
_OUTPUT_CONFIG = {"max.message.bytes": str(16 << 20)}
# Kafka compacts closed segments only, and recovery reads all that is not compacted yet.
_STATE_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(16 << 20), "segment.ms": "3600000"}


@dataclass(frozen=True)
class Topics:
    """All names that one pipeline uses. Pipelines with different prefixes share nothing."""

    prefix: str = "cells"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,199}", self.prefix, re.ASCII):
            raise BrokerError(f"a topic prefix is up to 200 letters, digits, '.', '_' and '-', not {self.prefix!r}")

    @property
    def samples(self) -> str:
        return f"{self.prefix}.samples"

    @property
    def soc(self) -> str:
        return f"{self.prefix}.soc"

    @property
    def window(self) -> str:
        return f"{self.prefix}.soc.window"

    @property
    def soh(self) -> str:
        return f"{self.prefix}.soh"

    @property
    def findings(self) -> str:
        return f"{self.prefix}.findings"

    @property
    def packs(self) -> str:
        return f"{self.prefix}.packs"

    @property
    def rejected(self) -> str:
        return f"{self.prefix}.rejected"

    @property
    def soc_state(self) -> str:
        return f"{self.prefix}.state.soc"

    @property
    def window_state(self) -> str:
        return f"{self.prefix}.state.window"

    @property
    def group(self) -> str:
        """The workers' consumer group. It commits `samples` and `soc` at each checkpoint."""
        return f"{self.prefix}.workers"

    @property
    def watchers_group(self) -> str:
        """On the embedded broker only: the group under which `watch` tells `replay` how far it has read."""
        return f"{self.prefix}.watchers"

    def configs(self) -> dict[str, dict[str, str]]:
        """Each topic with the settings that it is created with."""
        return {
            self.samples: {},
            **dict.fromkeys((self.soc, self.window, self.soh, self.findings, self.rejected), _OUTPUT_CONFIG),
            self.packs: _STATE_CONFIG,
            **dict.fromkeys((self.soc_state, self.window_state), _STATE_CONFIG),
        }


async def create_topics(
    connection: Connection, topics: Topics, partitions: int = DEFAULT_PARTITIONS, replication: int | None = None
) -> int:
    """Make what is missing, and give the number of partitions: that of `topics.samples`, if it is already there.

    Results go to the partition that their input came from, so a topic with fewer is extended.
    `replication` is 3 by default, or the number of brokers if that is less.
    """
    cluster = await connection.probe()
    if cluster.embedded:
        async with AIOKafkaProducer(**connection.client_options()) as producer:  # it makes topics on first use
            return min([len(await producer.partitions_for(name)) for name in topics.configs()])
    async with _admin(connection) as admin:
        for _ in range(_CREATE_ATTEMPTS):
            found = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
            partitions = found.get(topics.samples) or partitions
            missing = [
                NewTopic(name, partitions, replication or min(_REPLICAS, cluster.brokers), topic_configs=config)
                for name, config in topics.configs().items()
                if name not in found
            ]
            short = [name for name in topics.configs() if found.get(name, partitions) < partitions]
            if missing:
                for name, code, message in (await admin.create_topics(missing)).topic_errors:
                    if errors.for_code(code) not in (errors.NoError, errors.TopicAlreadyExistsError):
                        raise BrokerError(f"cannot create {name}: {message or errors.for_code(code).__name__}")
            elif short:
                try:
                    await admin.create_partitions({name: NewPartitions(partitions) for name in short})
                except errors.InvalidPartitionsError:
                    pass  # another worker was first
                except errors.KafkaError as error:
                    raise BrokerError(f"{', '.join(short)} must have {partitions} partitions: {error}") from error
            else:
                await _check_compacted(admin, topics)
                return partitions
            await asyncio.sleep(_CREATE_PAUSE_S)
    raise BrokerError(f"the topics {topics.prefix}.* did not appear; may this user describe them?")


@asynccontextmanager
async def _admin(connection: Connection) -> AsyncIterator[AIOKafkaAdminClient]:
    admin = AIOKafkaAdminClient(**connection.client_options())
    try:
        await admin.start()
        yield admin
    except errors.KafkaError as error:
        raise BrokerError(f"cannot set up the topics at {connection.broker}: {error}") from error
    finally:
        await admin.close()


async def _check_compacted(admin: AIOKafkaAdminClient, topics: Topics) -> None:
    wanted = [
        ConfigResource(ConfigResourceType.TOPIC, name, {"cleanup.policy": None})
        for name in (topics.soc_state, topics.window_state)
    ]
    for response in await admin.describe_configs(wanted):
        for _, _, _, name, entries in response.resources:  # no entries for a user who may not see them
            if any(entry[:2] != ("cleanup.policy", "compact") for entry in entries):
                raise BrokerError(f"{name} must have cleanup.policy=compact, or retention would delete cells' state")
