"""Setting the topics up, and keeping them so while operators add partitions, delete topics and change settings."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streams.kafka.admin import Admin, TopicFacts, administering
from streams.kafka.checks import Problem, check_count, check_partitions, check_rights, check_settings
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.provisioning import APPEAR_ATTEMPTS, APPEAR_PAUSE_S, Provision, create_missing, provide
from streams.kafka.publishing import Publisher
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.moves.directory import growth_record
from streams.runtime.agent import BatchAgent
from streams.stages.observer import Observer

_LOOK_S = 5.0  # between looks at the topics; each is four small requests
_PATIENCE_S = 30.0  # for one look

log = logging.getLogger(__name__)

Found = dict[str, TopicFacts]


async def set_up(connection: Connection, topics: Topics, provision: Provision) -> tuple[Found, list[Problem]]:
    """Make and grow what needs it. Gives the topics, and the problems that a worker can run with; raises any other."""
    async with administering(connection) as admin:
        found = await admin.topics(topics.configs())
        refuse(list(check_rights(topics, found, await admin.group(topics.group))))
        is_new, found = not found[topics.soc].partitions, await provide(admin, topics, provision)
        refuse(list(check_rights(topics, found)))
        if admin.cluster.embedded:
            return found, []
        had = found[topics.samples].partitions
        wanted = max(had, provision.partitions if is_new and provision.insist else 0)
        found, problems = await grow(connection, admin, topics, found, wanted)
        problems += [*check_partitions(topics, found), *check_settings(topics, found)]
        refuse(problems)
        return found, [*problems, *check_count(topics, wanted, provision.partitions, provision.insist)]


def refuse(problems: Sequence[Problem]) -> None:
    if fatal := [str(problem) for problem in problems if problem.severity == "fatal"]:
        raise BrokerError("\n".join(fatal))


async def grow(
    connection: Connection, admin: Admin, topics: Topics, found: Found, partitions: int
) -> tuple[Found, list[Problem]]:
    """Give the samples and all that is aligned with them that many partitions, or say why that is not allowed."""
    short = [name for name in (*topics.aligned, topics.samples) if 0 < found[name].partitions < partitions]
    for name in short:  # all or none
        if refused := await admin.grow(name, partitions, rehearse=True):
            remedy = f"kafka-topics.sh --alter --topic NAME --partitions {partitions}, for {', '.join(short)}"
            return found, [Problem("fatal", f"cannot add partitions to {name}: {refused.message.rstrip('.')}", remedy)]
    if not short:
        return found, []
    if (old := min(found[topics.samples].partitions, found[topics.soc].partitions)) < partitions:
        async with Reader(connection) as reader, Publisher(connection, found) as publisher:
            spans = await reader.spans(TopicPartition(topics.samples, number) for number in range(old))
            records = [growth_record(source.partition, span.stop) for source, span in spans.items() if span]
            await publisher.send(topics.directory, 0, records)
    for name in short:
        if refused := await admin.grow(name, partitions):
            raise BrokerError(f"cannot add partitions to {name}: {refused.message}")
    log.info("Gave %s %d partitions", ", ".join(short), partitions)
    for _ in range(APPEAR_ATTEMPTS):
        found = await admin.topics(topics.configs())
        if all(found[name].partitions >= partitions for name in short):
            return found, []
        await asyncio.sleep(APPEAR_PAUSE_S)
    raise BrokerError(f"the new partitions of {', '.join(short)} did not appear")


class Upkeep:
    """A running worker's watch on its topics. It says each problem once, when it appears."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        provision: Provision,
        publisher: Publisher,
        agents: Sequence[BatchAgent],
        observer: Observer,
    ) -> None:
        self._connection, self._topics, self._provision = connection, topics, provision
        self._publisher, self._agents, self._observer = publisher, agents, observer
        self._told = set(check_settings(topics, publisher.found))  # as the worker started

    async def run(self, reader: Reader) -> None:
        """Until it is cancelled. A broker that is away is the main loop's business."""
        while True:
            with suppress(BrokerError, KafkaError, TimeoutError):
                async with administering(self._connection) as admin:
                    while True:
                        async with asyncio.timeout(_PATIENCE_S):
                            await self._look(admin)
                            await self.check_changelogs(reader)
                        await asyncio.sleep(_LOOK_S)
            await asyncio.sleep(_LOOK_S)

    async def check_changelogs(self, reader: Reader) -> None:
        """Have all state saved again whose records were deleted, while this worker still has it."""
        known = [
            (agent, TopicPartition(agent.stage.changelog, number), shard, shard.changelog)
            for agent in self._agents
            for number, shard in agent.shards.items()
            if shard.changelog
        ]
        spans = await reader.spans(changelog for _, changelog, _, _ in known)
        for agent, changelog, shard, before in known:
            if agent.shards.get(changelog.partition) is shard and shard.changelog is before:
                agent.check_changelog(changelog.partition, before, spans[changelog])

    async def _look(self, admin: Admin) -> None:
        topics, problems = self._topics, []
        found = await admin.topics(topics.configs())
        if missing := [name for name, facts in found.items() if not (facts.partitions or facts.hidden)]:
            cause = f"deleted, and to be made again if that is allowed: {', '.join(missing)}"
            self._tell([Problem("fault", cause, "stop the workers before you delete a pipeline")])
            if not (problems := await create_missing(admin, topics, self._provision, found)):
                found = await provide(admin, topics, self._provision)
        if not problems:
            found, problems = await grow(self._connection, admin, topics, found, found[topics.samples].partitions)
        self._publisher.found = _keeping(self._publisher.found, found)
        self._tell([*problems, *check_rights(topics, found), *check_settings(topics, found)])

    def _tell(self, problems: list[Problem]) -> None:
        for problem in problems:
            if problem not in self._told:
                tell(problem)
        self._told = set(problems)
        self._observer.setup_problems(sum(problem.severity != "warning" for problem in problems))


def tell(problem: Problem) -> None:
    log.log(logging.WARNING if problem.severity == "warning" else logging.ERROR, "%s", problem)


def _keeping(known: Mapping[str, TopicFacts], found: Found) -> Found:
    return {name: facts if facts.partitions else known[name] for name, facts in found.items()}
