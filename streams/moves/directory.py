"""The directory: a compacted topic that every worker reads whole, and that says where each battery is.

A key is `KIND:PARTITION:NAME`, and its value is MessagePack. Records of a kind that is not known here are ignored.
"""

import logging
from collections.abc import Iterable, Iterator
from itertools import filterfalse
from typing import Any

import msgspec

from streams.messages.types import KeyValue
from streams.stages.observer import Agent

_LOGGED_KEY_BYTES = 200  # a stranger's key can be of any size

log = logging.getLogger(__name__)

Place = tuple[int, bytes]
"""A partition, and a battery's id as its messages' key."""


class Want(msgspec.Struct, array_like=True, frozen=True):
    """The battery's message at this offset, with this Kafka timestamp, waits for its state."""

    offset: int
    sent_ms: int


class Offer(msgspec.Struct, array_like=True, frozen=True):
    """Both agents' state records, in answer to the want at `offset` of partition `to`."""

    to: int
    offset: int
    soc: bytes
    window: bytes | None


class Entry(msgspec.Struct, array_like=True, frozen=True, omit_defaults=True):
    """What one partition says of one battery."""

    moves: int | None = None
    """None unless the partition has its state; else `Cell.moves` of that."""
    want: Want | None = None
    offer: Offer | None = None


class Bookmark(msgspec.Struct, array_like=True, frozen=True):
    """An agent's last checkpoint in a partition. It outlasts the group's offsets, and the changelog."""

    position: int
    cells: int
    """How many ids the changelog had records of."""
    changelog_end: int
    imported: bool = False
    """Whether `state import` wrote it, so that `position` overrides the group's offset."""


NOTHING = Entry()
_TYPES: dict[bytes, Any] = {b"battery": Entry, b"bookmark": Bookmark, b"growth": int, b"model": str, b"import": str}
_TYPES[b"fitted"] = bytes
_DECODERS = {kind: msgspec.msgpack.Decoder(each).decode for kind, each in _TYPES.items()}
_encode = msgspec.msgpack.Encoder().encode


def entry_record(partition: int, key: bytes, entry: Entry) -> KeyValue:
    return _record(b"battery", partition, key, None if entry == NOTHING else entry)


def bookmark_record(agent: Agent, partition: int, bookmark: Bookmark) -> KeyValue:
    return _record(b"bookmark", partition, agent.encode(), bookmark)


def growth_record(partition: int, end: int | None) -> KeyValue:
    return _record(b"growth", partition, b"", end)


def model_record(name: str, fingerprint: str) -> KeyValue:
    return _record(b"model", 0, name.encode(), fingerprint)


def fitted_record(fingerprint: str, data: bytes) -> KeyValue:
    return _record(b"fitted", 0, fingerprint.encode(), data)


def import_record(file_name: str | None) -> KeyValue:
    return _record(b"import", 0, b"", file_name)


def _record(kind: bytes, partition: int, name: bytes, value: object) -> KeyValue:
    return b"%b:%d:%b" % (kind, partition, name), None if value is None else _encode(value)


class Directory:
    """The topic as far as it has been read."""

    def __init__(self) -> None:
        self.homes: dict[bytes, int] = {}
        """The partition of each battery that one partition has and no other wants: nearly all."""
        self.unsettled: dict[bytes, dict[int, Entry]] = {}
        """The entries of the others, by partition."""
        self.bookmarks: dict[tuple[str, int], Bookmark] = {}
        self.growth: dict[int, int] = {}
        """Where each partition ended when partitions were added, until it has been read that far."""
        self.models: dict[str, str] = {}
        """The fingerprint of the model that was last served under each name."""
        self.fitted: dict[str, bytes] = {}
        """The models that `serve` has passed on, by their fingerprints."""
        self.importing: str | None = None
        """The file of an import that has begun and not ended."""
        self.imports = 0
        """How many were seen to begin."""
        self.listed: set[int] = set()
        """The partitions whose batteries are here. Release 0.1.0 had no directory."""
        self.news: set[Place] = set()
        """The entries that changed since the reader last emptied this."""
        self.moves: dict[bytes, int] = {}
        """`Entry.moves` of those in `homes`, unless it is 0."""

    def entries(self, key: bytes) -> dict[int, Entry]:
        """A copy of what each partition says of a battery."""
        if key in self.homes:
            return {self.homes[key]: Entry(self.moves.get(key, 0))}
        return dict(self.unsettled.get(key, ()))

    def lacks(self, keys: Iterable[bytes | None]) -> bool:
        """Whether any of these batteries is listed nowhere."""
        return any(key not in self.unsettled for key in filterfalse(self.homes.__contains__, keys))

    def places(self) -> Iterator[Place]:
        yield from ((partition, key) for key, partition in self.homes.items())
        yield from ((partition, key) for key, entries in self.unsettled.items() for partition in entries)

    def apply(self, records: Iterable[KeyValue]) -> None:
        for key, value in records:
            try:
                kind, number, name = (key or b"").split(b":", 2)
                if kind in _DECODERS:
                    self._apply(kind, int(number), name, name.decode(), _DECODERS[kind](value) if value else None)
            except (ValueError, msgspec.DecodeError, RecursionError) as error:
                log.error("Ignoring %r in the directory: %s", (key or b"")[:_LOGGED_KEY_BYTES], error)

    def _apply(self, kind: bytes, partition: int, key: bytes, name: str, value: Any) -> None:
        if kind == b"battery":
            self._enter(partition, key, value or NOTHING)
        elif kind == b"bookmark":
            _put(self.bookmarks, (name, partition), value)
        elif kind == b"growth":
            _put(self.growth, partition, value)
        elif kind == b"model":
            _put(self.models, name, value)
        elif kind == b"fitted":
            _put(self.fitted, name, value)
        else:
            self.importing, self.imports = value, self.imports + (value is not None)
        if kind in (b"battery", b"bookmark"):
            self.listed.add(partition)

    def _enter(self, partition: int, key: bytes, entry: Entry) -> None:
        entries = self.entries(key)
        _put(entries, partition, None if entry == NOTHING else entry)
        for table in (self.homes, self.unsettled, self.moves):
            table.pop(key, None)
        if len(entries) > 1 or any(each.want or each.offer for each in entries.values()):
            self.unsettled[key] = entries
        elif entries:
            ((self.homes[key], only),) = entries.items()
            _put(self.moves, key, only.moves or None)
        self.news.add((partition, key))


def _put(table: dict[Any, Any], key: object, value: object) -> None:
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value
