"""Whether a cluster is set up as the workers need it, and how to mend it. `cellgauge check` and each worker ask."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from streams.kafka.admin import GroupFacts, TopicFacts
from streams.kafka.topics import Topics
from streams.messages.types import MAX_MESSAGE_BYTES, MAX_RESULT_BYTES

Severity = Literal["fatal", "fault", "warning"]
"""A worker does not start with a fatal problem. It runs with a fault, but something is or will be lost."""

_SAFE_REPLICAS, _SAFE_IN_SYNC = 3, 2  # so that a broker can be lost without a loss of data or a halt
_RECORD_OVERHEAD = 1024  # bytes of key, record header and batch header around a value


class Problem(NamedTuple):
    severity: Severity
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}. To mend it: {self.remedy}"


def needed_rights(topics: Topics) -> dict[str, tuple[str, ...]]:
    """What a worker must be allowed on each topic."""
    both = (topics.soc, topics.soc_state, topics.window_state, topics.directory)
    return (
        dict.fromkeys(topics.configs(), ("Write",))
        | dict.fromkeys(both, ("Read", "Write"))
        | {topics.samples: ("Read",)}
    )


def check_rights(topics: Topics, found: Mapping[str, TopicFacts], group: GroupFacts | None = None) -> Iterator[Problem]:
    subjects = [(f"topic {name}", needed, found[name].rights) for name, needed in needed_rights(topics).items()]
    subjects += [(f"group {topics.group}", ("Read",), group.rights)] if group else []
    for subject, needed, rights in subjects:
        if rights is not None and (lacking := [right for right in needed if right not in rights]):
            operations = " ".join(f"--operation {right}" for right in lacking)
            yield Problem(
                "fatal",
                f"this user lacks {' and '.join(lacking)} on the {subject}",
                f"kafka-acls.sh --add --allow-principal User:NAME {operations} --{subject}",
            )


def check_partitions(topics: Topics, found: Mapping[str, TopicFacts]) -> Iterator[Problem]:
    wanted = found[topics.samples].partitions
    if short := [name for name in topics.aligned if 0 < found[name].partitions < wanted]:
        yield Problem(
            "fatal",
            f"{', '.join(short)} must have {wanted} partitions, as {topics.samples} has, or its last ones go unread",
            f"cellgauge repartition --prefix {topics.prefix} --partitions {wanted}, as a user with Alter on them",
        )


def check_count(topics: Topics, count: int, asked: int, insisted: bool) -> Iterator[Problem]:
    """A single partition is what a broker gives a topic that a producer's first message makes."""
    if count != asked and (insisted or count == 1):
        yield Problem(
            "warning",
            f"{topics.samples} is there with {count} partition{'s' * (count > 1)}, so --partitions {asked} is not used",
            f"cellgauge repartition --prefix {topics.prefix} --partitions {asked}"
            if count < asked
            else f"give --partitions {count}, or leave it out",
        )


def check_settings(topics: Topics, found: Mapping[str, TopicFacts]) -> Iterator[Problem]:
    present = {name: facts for name, facts in found.items() if facts.partitions}
    for name, facts in present.items():
        if facts.config is not None:
            yield from _check_cleanup(topics, name, facts.config)
            yield from _check_size(topics, name, facts.config)
    if unseen := [name for name, facts in present.items() if facts.config is None]:
        yield Problem(
            "warning",
            f"the settings of {', '.join(unseen)} cannot be read, so compaction and size limits are not checked",
            "grant this user DescribeConfigs on them",
        )
    if lax := [
        name
        for name, facts in present.items()
        if facts.replicas >= _SAFE_REPLICAS
        and int((facts.config or {}).get("min.insync.replicas", _SAFE_IN_SYNC)) < _SAFE_IN_SYNC
    ]:
        yield Problem(
            "warning",
            f"{', '.join(lax)} accept a write that only one broker has, which is lost with that broker",
            f"set min.insync.replicas={_SAFE_IN_SYNC} on the brokers or on these topics",
        )


def _check_cleanup(topics: Topics, name: str, config: Mapping[str, str]) -> Iterator[Problem]:
    if (policy := config.get("cleanup.policy")) is None:
        return
    if name in topics.tables or name in topics.state:
        if policy != "compact":
            lost = "cells' state" if name in topics.state else "the last message of a silent battery"
            yield Problem(
                "fatal" if name in topics.state else "fault",
                f"{name} must have cleanup.policy=compact, not {policy}, or retention deletes {lost}",
                _alter(name, "cleanup.policy=compact"),
            )
    elif "compact" in policy:
        yield Problem(
            "fault",
            f"{name} is compacted, which deletes all but each battery's newest message, whether read or not",
            _alter(name, "cleanup.policy=delete"),
        )


def _check_size(topics: Topics, name: str, config: Mapping[str, str]) -> Iterator[Problem]:
    limit = int(config.get("max.message.bytes", MAX_RESULT_BYTES))
    remedy = _alter(name, f"max.message.bytes={MAX_RESULT_BYTES}")
    if name != topics.samples and limit < MAX_RESULT_BYTES:
        yield Problem("fatal", f"{name} takes messages of {limit} bytes, and workers need {MAX_RESULT_BYTES}", remedy)
    elif limit < MAX_MESSAGE_BYTES + _RECORD_OVERHEAD:
        yield Problem("warning", f"{name} takes messages of {limit} bytes, so it refuses long frames", remedy)


def _alter(name: str, setting: str) -> str:
    return f"kafka-configs.sh --alter --topic {name} --add-config {setting}"
