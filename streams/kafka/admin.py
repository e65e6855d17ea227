"""Asking the cluster about topics, groups and rights, and making and growing topics."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.metadata import MetadataRequest

from streams.kafka.commits import Commit
from streams.kafka.connection import BrokerError, Cluster, Connection
from streams.kafka.rights import GroupRightsRequest, TopicRightsRequest, rights_in

_PATIENCE_S = 60.0  # for a lost broker to leave the metadata, or a new cluster to make its topic of offsets
_RETRY_S = 0.2
_CHANGE_TIMEOUT_MS = 30_000
_TOPIC_RESOURCE, _GROUP_COORDINATOR = 2, 0  # Kafka's codes for these kinds
_CONFIGS = ["cleanup.policy", "compression.type", "max.message.bytes", "min.insync.replicas"]


class TopicFacts(NamedTuple):
    partitions: int
    """0 if the topic is missing, or hidden from this user."""
    replicas: int = 0
    rights: frozenset[str] | None = None
    """Empty if the topic is hidden, and None where the cluster does not say."""
    config: Mapping[str, str] | None = None
    """None where it may not be read."""

    @property
    def hidden(self) -> bool:
        return self.rights == frozenset()


class GroupFacts(NamedTuple):
    members: int
    rights: frozenset[str] | None


class Refused(NamedTuple):
    error: type[errors.BrokerResponseError]
    message: str


class Admin:
    """Made by `administering`. Questions never make a broker create a topic, except the embedded one."""

    def __init__(self, client: AIOKafkaClient, cluster: Cluster) -> None:
        self._client, self.cluster = client, cluster

    async def topics(self, names: Collection[str]) -> dict[str, TopicFacts]:
        found = dict.fromkeys(names, TopicFacts(0))
        for topic in (await self._ask(TopicRightsRequest(list(names)))).to_object()["topics"]:
            if topic["error_code"] == errors.TopicAuthorizationFailedError.errno:
                found[topic["topic"]] = TopicFacts(0, rights=frozenset())
            elif partitions := topic["partitions"]:
                rights = None if self.cluster.embedded else rights_in(topic)
                found[topic["topic"]] = TopicFacts(len(partitions), len(partitions[0]["replicas"]), rights)
        present = [(_TOPIC_RESOURCE, name, _CONFIGS) for name, facts in found.items() if facts.partitions]
        if present and not self.cluster.embedded:
            try:
                resources = (await self._ask(DescribeConfigsRequest(present))).resources
            except errors.IncompatibleBrokerVersion:  # some services that speak Kafka's protocol lack this request
                resources = []
            for code, _, _, name, entries in resources:
                if not code:
                    found[name] = found[name]._replace(config={key: text for key, text, *_ in entries if text})
        return found

    async def group(self, name: str) -> GroupFacts:
        if self.cluster.embedded:
            return GroupFacts(0, None)
        try:
            (group,) = (await self._ask_coordinator(name, GroupRightsRequest(name), "groups")).to_object()["groups"]
        except errors.GroupAuthorizationFailedError:
            return GroupFacts(0, frozenset())
        return GroupFacts(len(group["members"]), rights_in(group))

    async def committed(self, group: str, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        """How far the group's saved state reaches, where it has committed."""
        numbers: dict[str, list[int]] = {}
        for topic, number in partitions:
            numbers.setdefault(topic, []).append(number)
        response = await self._ask_coordinator(group, OffsetFetchRequest(group, list(numbers.items())))
        return {
            TopicPartition(topic, number): Commit.of(offset, metadata).saved
            for topic, each in response.topics
            for number, offset, metadata, _ in each
            if offset >= 0
        }

    async def create(
        self, name: str, partitions: int, replicas: int, config: Mapping[str, str], rehearse: bool = False
    ) -> Refused | None:
        """Make a topic, or with `rehearse` only ask whether it could be made. It may be there already."""
        if self.cluster.embedded:
            if not rehearse:
                await self._ask(MetadataRequest([name], allow_auto_topic_creation=True))
            return None
        topic: tuple[object, ...] = (name, partitions, replicas, [], list(config.items()))
        response = await self._ask(CreateTopicsRequest([topic], _CHANGE_TIMEOUT_MS, rehearse), change=True)
        return _refusal(response, errors.TopicAlreadyExistsError)

    async def grow(self, name: str, partitions: int, rehearse: bool = False) -> Refused | None:
        """Give a topic that many partitions, unless it has them."""
        request = CreatePartitionsRequest([(name, (partitions, None))], _CHANGE_TIMEOUT_MS, rehearse)
        return _refusal(await self._ask(request, change=True), errors.InvalidPartitionsError)

    async def _ask(self, request: Any, change: bool = False) -> Any:
        """Ask any broker that answers. A change goes to the controller, which in KRaft mode is any broker too."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            cluster = self._client.cluster
            broker = (cluster.controller if change else None) or random.choice(list(cluster.brokers()))
            try:
                return await self._client.send(broker.nodeId, request)
            except errors.KafkaError as error:
                await self._retry(error, deadline_s)

    async def _ask_coordinator(self, group: str, request: Any, listing: str | None = None) -> Any:
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                found = await self._ask(FindCoordinatorRequest(group, _GROUP_COORDINATOR))
                _raise(found.error_code, group)
                response = await self._client.send(found.coordinator_id, request)
                _raise(getattr(response, listing)[0][0] if listing else getattr(response, "error_code", 0), group)
            except errors.KafkaError as error:
                await self._retry(error, deadline_s)
            else:
                return response

    async def _retry(self, error: errors.KafkaError, deadline_s: float) -> None:
        if not error.retriable or time.monotonic() > deadline_s:
            raise error
        await asyncio.sleep(_RETRY_S)
        await self._client.force_metadata_update()


@asynccontextmanager
async def administering(connection: Connection) -> AsyncIterator[Admin]:
    """An `Admin`. Any error of Kafka's that ends the block becomes a `BrokerError`."""
    cluster, client = await connection.probe(), AIOKafkaClient(**connection.client_options())
    try:
        await client.bootstrap()
        yield Admin(client, cluster)
    except errors.KafkaError as error:
        raise BrokerError(f"Kafka at {connection.broker} failed: {error}") from error
    finally:
        await client.close()


def _raise(code: int, subject: str) -> None:
    if code:
        raise errors.for_code(code)(subject)


def _refusal(response: Any, harmless: type[errors.BrokerResponseError]) -> Refused | None:
    ((_, code, message),) = response.topic_errors
    error = errors.for_code(code)
    return None if error in (errors.NoError, harmless) else Refused(error, message or error.__name__)
