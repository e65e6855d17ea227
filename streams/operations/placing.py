"""What an import does with each battery of a backup, and at which offsets it goes on. There is no I/O here."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from aiokafka import ConsumerRecord

from streams.kafka.publishing import partition_of
from streams.stages.state import Cell, mark_of


class Summary(NamedTuple):
    """Enough of a battery's state to compare it with another."""

    seniority: tuple[int, float]
    messages: int
    mark: int
    checksum: int

    @classmethod
    def of(cls, cell: Cell) -> "Summary":
        return cls(cell.seniority, cell.messages, cell.mark, zlib.crc32(b"".join(cell.rows)))


def compare(backup: Summary, present: Summary) -> Literal["write", "newer", "unrelated"]:
    """Whether state that is already in the target can be overwritten without any loss."""
    if present.seniority[0] != backup.seniority[0]:
        return "unrelated"
    if present.messages == backup.messages:  # release 0.1.0 stored neither a birth nor a count
        return "write" if present.checksum == backup.checksum else "unrelated"
    return "newer" if present.messages > backup.messages else "write"


@dataclass(slots=True)
class Placement:
    partition: int
    offset: int = -1
    """That of its last applied message, in this partition."""
    passed: dict[int, int] = field(default_factory=dict)
    """For other partitions, the offset of its last applied message there."""
    pending: dict[int, int] = field(default_factory=dict)
    """For each partition, the offset of its first message that is still to be applied."""


class Finder:
    """Looks through the target's samples, in order of time, for each battery's last applied message, by its mark.

    Where that is found, the topic is the backup's own or a mirror of it. Where it is not, all messages are new.
    """

    def __init__(self, marks: Mapping[str, int], partitions: int) -> None:
        # With no message to go by, where Java's client would send it. Its state follows if its producer differs.
        self.places = {cell_id: Placement(partition_of(cell_id.encode(), partitions)) for cell_id in marks}
        self._by_key = {cell_id.encode(): (mark, self.places[cell_id]) for cell_id, mark in marks.items()}
        self._last: dict[bytes, dict[int, int]] = {}

    def take(self, records: Iterable[ConsumerRecord]) -> None:
        for record in records:
            if record.key not in self._by_key:
                continue
            mark, place = self._by_key[record.key]
            if place.offset < 0:
                if record.key not in self._last:
                    place.partition, self._last[record.key] = record.partition, {}
                self._last[record.key][record.partition] = record.offset
                if mark_of(record.value or b"") == mark:
                    place.partition, place.passed, place.pending = record.partition, self._last.pop(record.key), {}
                    place.offset = place.passed.pop(record.partition)
                    continue
            place.pending.setdefault(record.partition, record.offset)
