"""Reading a partition's state back, and judging it against the group's offsets and the bookmarks."""

from aiokafka import TopicPartition

from estimators.errors import StateError
from streams.kafka.checks import Problem
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.moves.directory import Bookmark
from streams.stages.observer import Agent
from streams.stages.state import Shard


def topics_of(topics: Topics, agent: Agent) -> tuple[str, str]:
    """An agent's input and changelog."""
    return (topics.samples, topics.soc_state) if agent == "soc" else (topics.soc, topics.window_state)


async def read_shard(reader: Reader, changelog: TopicPartition, span: range, is_live: bool = False) -> Shard:
    """The state in that span. Only each key's last value is decoded, however much is not yet compacted.

    A changelog that `is_live` is read on to its new end, since compaction may remove what is overwritten meanwhile.
    """
    records: dict[bytes, bytes] = {}
    await reader.newest(changelog, span, records)
    if is_live and span:
        end = (await reader.ends([changelog]))[changelog]
        await reader.newest(changelog, range(span.stop, end), records)
        span = range(span.start, end)
    shard = Shard(0)
    shard.changelog = span
    shard.restore(records)
    return shard


def saved_position(committed: int | None, bookmark: Bookmark | None) -> int | None:
    """Where the saved state is known to reach. A tool that resets the group can put `committed` beyond that.

    Starting too early costs only time, since each battery skips the messages that it has applied.
    """
    if bookmark is None:
        return committed
    return bookmark.position if bookmark.imported or committed is None else min(committed, bookmark.position)


def resume_at(shard: Shard, committed: int | None, bookmark: Bookmark | None, first: int, agent: Agent) -> int:
    """Where to read on. If that is before `first`, the input's first offset, then what lies between was lost."""
    if (position := saved_position(committed, bookmark)) is not None:
        return position
    # The group's offsets have expired, and release 0.1.0 left no bookmark. What the cells hold was read, at least.
    known = [cell.offset for cell in shard.cells.values()] if agent == "soc" else []
    return min(first, max(known) + 1) if known else first


def may_have_lost_state(span: range, bookmark: Bookmark | None, answered: bool) -> bool:
    """Judged by a changelog's offsets alone. `answered` says that both agents have committed a message."""
    if bookmark is None:
        return answered and not span
    return bookmark.cells > 0 and (span.start > 0 or span.stop < bookmark.changelog_end)


def lost_state(changelog: TopicPartition, shard: Shard, bookmark: Bookmark | None, answered: bool) -> Problem | None:
    missing = bookmark.cells - shard.saved_count - shard.unreadable if bookmark else 1
    if missing <= 0 or not may_have_lost_state(shard.changelog, bookmark, answered):
        return None
    return Problem(
        "fatal",
        f"the saved state of {f'{missing} of {bookmark.cells}' if bookmark else 'all'} batteries is missing from "
        f"{changelog.topic}, partition {changelog.partition}: that topic was deleted, or retention ran on it",
        "restore a backup with `cellgauge state import`, or let them start afresh with --allow-lost-state",
    )


def rewound(source: TopicPartition, committed: int | None, bookmark: Bookmark | None) -> Problem | None:
    """`bookmark` must have been read before `committed`, since it is written after it."""
    if committed is None or bookmark is None or bookmark.imported or committed >= bookmark.position:
        return None
    return Problem(
        "warning",
        f"the group was rewound from offset {bookmark.position} to {committed} of {source.topic}, partition "
        f"{source.partition}, but a message that was applied is skipped, so nothing is reprocessed",
        "`cellgauge reprocess` runs history again, into another prefix",
    )


def replaced_input(source: TopicPartition, end: int) -> Problem:
    return Problem(
        "fatal",
        f"{source.topic} was deleted or truncated: partition {source.partition} ends at offset {end}, "
        "before what was already read",
        "stop the workers, and run `cellgauge state export` and `state import`, which keep the batteries",
    )


def check_belongs(shard: Shard, samples: TopicPartition, end: int) -> None:
    """State from beyond the end of its input would make the offset check skip new samples without a word."""
    if max((cell.offset for cell in (shard.cells | shard.left).values()), default=-1) >= end:
        raise StateError(str(replaced_input(samples, end)))
