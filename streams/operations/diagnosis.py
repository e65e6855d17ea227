"""`cellgauge check`: all that a worker checks as it starts, without changing anything."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from aiokafka import TopicPartition

from streams.kafka.admin import Admin, TopicFacts, administering
from streams.kafka.checks import Problem, check_count, check_partitions, check_rights, check_settings
from streams.kafka.connection import Connection
from streams.kafka.provisioning import Provision, create_missing
from streams.kafka.topics import Topics
from streams.operations.deployment import Deployment, opened
from streams.runtime.recovery import replaced_input, rewound, saved_position, topics_of
from streams.stages.observer import AGENTS

_RESTLESS_MOVES = 10  # more than a pipeline is ever grown


class Section(NamedTuple):
    subject: str
    summary: str
    """What was found, if there are no `problems`."""
    problems: list[Problem]


async def diagnose(connection: Connection, topics: Topics, provision: Provision) -> AsyncIterator[Section]:
    """One section after another. Raises `BrokerError`, with the cause, if the cluster cannot be reached."""
    async with administering(connection) as admin:
        cluster = admin.cluster
        kind = "the embedded broker" if cluster.embedded else f"{cluster.brokers} broker{'s' * (cluster.brokers > 1)}"
        yield Section("connection", f"{kind} at {connection.broker}", [])
        found, group = await admin.topics(topics.configs()), await admin.group(topics.group)
        denied = list(check_rights(topics, found, group))
        told = group.rights is not None
        yield Section("rights", "all that a worker needs" if told else "not checked: the cluster does not say", denied)
        yield Section("topics", f"all {len(found)} exist", await _check_missing(admin, topics, provision, found))
        if count := found[topics.samples].partitions:
            workers = f", for {group.members} running worker{'s' * (group.members > 1)}" * bool(group.members)
            problems = [
                *check_partitions(topics, found),
                *check_count(topics, count, provision.partitions, provision.insist),
            ]
            yield Section("partitions", f"{count}{workers}", problems)
        if any(facts.partitions for facts in found.values()) and not cluster.embedded:
            yield Section("settings", "compaction and size limits are right", list(check_settings(topics, found)))
        if count and not denied:
            async with opened(connection, admin, topics) as deployment:
                directory = deployment.feed.directory
                listed = len(directory.homes) + len(directory.unsettled)
                summary = f"{listed:,} batteries are listed, and none is lost" if listed else "none is lost"
                yield Section("state", summary, [*await _check_state(deployment), *_check_directory(deployment)])


async def _check_missing(
    admin: Admin, topics: Topics, provision: Provision, found: dict[str, TopicFacts]
) -> list[Problem]:
    if hidden := [name for name, facts in found.items() if facts.hidden]:
        return [Problem("fatal", f"this user may not see {', '.join(hidden)}", "grant the rights above")]
    if not (missing := [name for name, facts in found.items() if not facts.partitions]):
        return []
    cause = (
        f"there is no topic {topics.prefix}.* yet" if len(missing) == len(found) else f"missing: {', '.join(missing)}"
    )
    refusals = await create_missing(admin, topics, provision, found, rehearse=True)
    return refusals or [Problem("warning", cause, "start a worker, which may create them; or correct --prefix")]


async def _check_state(deployment: Deployment) -> list[Problem]:
    problems = []
    for agent in AGENTS:
        for number in deployment.numbers:
            source, bookmark = (
                TopicPartition(topics_of(deployment.topics, agent)[0], number),
                deployment.bookmark(agent, number),
            )
            committed, span = deployment.committed.get(source), await deployment.span(*source)
            problems += [await deployment.lost_state(agent, number), rewound(source, committed, bookmark)]
            position = saved_position(committed, bookmark)
            if position is not None and position > span.stop and agent == "soc":
                problems.append(replaced_input(source, span.stop))
            elif position is not None and position < span.start:
                cause = (
                    f"offsets {position} to {span.start - 1} of {source.topic}, partition {number}, were deleted unread"
                )
                problems.append(Problem("fault", cause, "keep that topic for longer than your longest outage"))
    return [problem for problem in problems if problem]


def _check_directory(deployment: Deployment) -> list[Problem]:
    directory, problems = deployment.feed.directory, []
    if directory.importing:
        cause = f"the import of {directory.importing} is running or was interrupted"
        problems.append(Problem("fatal", cause, "let it end, or run `cellgauge state import` again"))
    split = {key for key, moves in directory.moves.items() if moves >= _RESTLESS_MOVES}
    split |= {
        key
        for key, entries in directory.unsettled.items()
        if sum(entry.moves is not None and not entry.offer for entry in entries.values()) > 1
    }
    if split:
        cause = f"{len(split):,} batteries, such as {min(split).decode()!r}, have had samples in several partitions"
        problems.append(Problem("warning", cause, "give all producers the same partitioner"))
    return problems
