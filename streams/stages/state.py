"""Cells' state in memory, and its records in a compacted changelog.

A record's key is `WRITER:CELL_ID`, with a new writer for each takeover of a partition. So a worker that wakes after
it was replaced can overwrite only its own records. Of a cell's records, the one with the highest offset counts.
"""

import logging
import math
import secrets
import struct
import zlib
from collections.abc import Collection, Iterator

import msgspec
import numpy as np

from estimators.errors import StateError
from streams.kafka.commits import Commit
from streams.messages.types import KeyValue, Record

STATE_VERSION = 3
"""Version 1 ends after `Cell.retrains`, and version 2 after `Cell.owed`. Both have health with the window agent. Their
releases would misread these records, so they must refuse them."""
STORED_FLOAT = np.dtype("<f8")
"""The numbers of a stored row: little-endian float64, whatever the machine."""

_MAGIC = b"cg"
_LAST_UNCHECKED_VERSION = 2
_HEADER = struct.Struct(">2sBI")  # the magic bytes, the version, and a CRC-32 of the body
_WRITER_BYTES = 4  # random, so two owners of a partition share a token once in four billion takeovers
_LOGGED_KEY_BYTES = 200  # a stranger's key can be of any size

log = logging.getLogger(__name__)


class NewerStateError(StateError):
    """The state was written by a later release."""


class Cell(msgspec.Struct, array_like=True, gc=False):
    """What one agent knows of one cell. The order of the fields is the stored format."""

    offset: int = -1
    """Offset, in the samples topic, of the last message that was applied."""
    seen_s: float = 0.0
    """Unix time at which that was, by the worker's clock."""
    model: str | None = None
    """The model that the cell's messages last named."""
    layouts: tuple[str, ...] = ()
    rows: tuple[bytes, ...] = ()
    """For each layout, a row of `STORED_FLOAT`."""
    retrains: int = 0
    cells_in_series: int = 0
    """The count that the battery's messages last stated or showed, or 0."""
    pack_layout: str = ""
    pack: bytes = b""
    """The state of a pack's cells, as a row."""
    born_ms: int = 0
    """The Kafka timestamp of its first message, which tells this state from another of the same id."""
    messages: int = 0
    """How many were applied."""
    mark: int = 0
    """`mark_of` the last of them, by which it is found again in a topic whose offsets differ."""
    moves: int = 0
    """Rises each time that the battery comes from another partition."""
    left: bool = False
    """Whether it has gone to another partition, so that only its offset is kept here."""
    newest: bytes = b""
    """The agent's figures for the latest topic, as JSON."""
    owed: bytes = b""
    """From an import: the SoC messages that the window agent has yet to apply. See `streams.stages.labelled.owe`."""
    released_health: bytes = b""
    """The row of health from a window agent's state of version 1 or 2, until the SoC agent has taken it over."""
    only_told: bool = False
    """Whether the battery has had events, but no sample yet."""
    retired: bool = False
    """Whether an event has ended its state, so that it is to be forgotten at the next checkpoint."""

    @property
    def seniority(self) -> tuple[int, float]:
        """Of two copies of a battery, the least is kept: the one that began first, and then the one last heard."""
        return self.born_ms, -self.seen_s

    def holds(self, offset: int) -> bool:
        """The check that keeps a message from being applied twice."""
        return offset <= self.offset

    def start_afresh(self) -> None:
        """The id has passed to another battery."""
        self.layouts, self.rows, self.retrains, self.pack_layout = (), (), 0, ""
        self.pack = self.newest = self.owed = self.released_health = b""

    def retire(self) -> None:
        """From now on it is as if it were unknown, so that no result depends on when it is forgotten."""
        self.start_afresh()
        self.model, self.cells_in_series, self.only_told, self.retired = None, 0, False, True


_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Cell).decode


def mark_of(value: bytes) -> int:
    """A checksum of a message, of 63 bits."""
    return zlib.crc32(value) << 31 ^ zlib.adler32(value)


def new_writer() -> bytes:
    return secrets.token_hex(_WRITER_BYTES).encode()


def record_key(writer: bytes, cell_id: str) -> bytes:
    return b"%b:%b" % (writer, cell_id.encode())


def _checksum(version: int, body: bytes | memoryview) -> int:
    """From version 3 it covers the version too, which one flipped bit would turn into an earlier one."""
    return zlib.crc32(body, version if version > _LAST_UNCHECKED_VERSION else 0)


def encode_cell(cell: Cell) -> bytes:
    """Two magic bytes, the version, a CRC-32 of the rest, and the cell as MessagePack."""
    body = _encode(cell)
    return _HEADER.pack(_MAGIC, STATE_VERSION, _checksum(STATE_VERSION, body)) + body


def decode_cell(value: bytes) -> Cell:
    """Raises `StateError`, and nothing else, whatever the bytes."""
    magic, version, checksum = _HEADER.unpack_from(value) if len(value) > _HEADER.size else (b"", 0, 0)
    if magic != _MAGIC or not version:
        raise StateError("it is not cellgauge state")
    if version > STATE_VERSION:
        raise NewerStateError(
            f"the saved state has format version {version}, and this release reads up to {STATE_VERSION}; "
            "upgrade cellgauge"
        )
    body = memoryview(value)[_HEADER.size :]
    if _checksum(version, body) != checksum:
        raise StateError("its checksum is wrong")
    try:
        cell = _decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise StateError(f"it cannot be decoded: {error}") from None
    if (
        not (cell.rows or cell.left or cell.owed or cell.retired)
        or len(cell.rows) != len(cell.layouts)
        or any(len(row) % STORED_FLOAT.itemsize for row in (*cell.rows, cell.pack))
    ):
        raise StateError("its rows do not match its layouts")
    return cell


class Shard:
    """One agent's cells in one partition. They hold every message before `position`, but those that are `held`."""

    def __init__(self, position: int, changelog_end: int = 0) -> None:
        self.cells: dict[str, Cell] = {}
        self.left: dict[str, Cell] = {}
        """The batteries that went to another partition. Their old messages here must not be applied again."""
        self.held: dict[bytes, list[Record]] = {}
        """By key, the messages that wait for state from another partition."""
        self.changed: set[str] = set()
        """The ids whose records in the changelog are out of date."""
        self.unpublished: set[str] = set()
        """Those whose messages on the latest topic are."""
        self.unsaved_samples = 0
        self.saved_s = -math.inf
        """When changed state was last saved, by the monotonic clock; long ago if that must not wait."""
        self.unheard: set[str] = set()
        """The cells that came from the changelog and have had no message since."""
        self.retiring: set[str] = set()
        """Those that may be `retired`."""
        self.unreadable = 0
        """How many records `restore` had to ignore."""
        self.position = position
        self.committed = Commit(position, position)
        self.changelog = range(changelog_end)
        """The offsets that the changelog is known to have had."""
        self.sole_writer = True
        """Whether these cells account for all of the changelog, because no other has written to it."""
        self._writer = new_writer()
        self._inherited: dict[str, tuple[bytes, ...]] = {}
        self._superseded: list[bytes] = []

    @property
    def safe_position(self) -> int:
        """Where to read from after a crash."""
        return min((records[0].offset for records in self.held.values()), default=self.position)

    @property
    def saved_count(self) -> int:
        """The number of ids that the changelog has after a checkpoint."""
        return len(self.cells) + len(self.left)

    def holds(self, cell_id: str, offset: int) -> bool:
        """Whether that message was applied already."""
        cell = self.cells.get(cell_id) or self.left.get(cell_id)
        return cell is not None and cell.holds(offset)

    def restore(self, records: dict[bytes, bytes]) -> None:
        """Take over the newest value of each key in the changelog. `records` is emptied on the way."""
        while records:
            key, value = records.popitem()
            try:
                cell, cell_id = decode_cell(value), key.partition(b":")[2].decode()
            except NewerStateError:
                raise
            except (StateError, UnicodeError) as error:
                log.error("Ignoring the saved state %r, so that cell starts afresh: %s", key[:_LOGGED_KEY_BYTES], error)
                self._superseded.append(key)
                self.unreadable += 1
                continue
            self._inherited[cell_id] = (*self._inherited.get(cell_id, ()), key)
            if known := self.cells.pop(cell_id, None) or self.left.pop(cell_id, None):
                # One of its writers may yet delete the other's record, so it needs a record of our own.
                self.changed.add(cell_id)
                cell = max(cell, known, key=lambda each: (each.offset, each.moves, each.left))
            (self.left if cell.left else self.cells)[cell_id] = cell
        self.unheard = set(self.cells)
        self.retiring = {cell_id for cell_id, cell in self.cells.items() if cell.retired}

    def begin(self, cell_id: str, sent_ms: int) -> Cell:
        """Take on a battery that has no state yet, whose first message has that Kafka timestamp."""
        moves = self.left.pop(cell_id).moves if cell_id in self.left else 0
        cell = self.cells[cell_id] = Cell(born_ms=max(sent_ms, 1), moves=moves)
        return cell

    def adopt(self, cell_id: str, cell: Cell) -> None:
        """Take state that comes from elsewhere, in place of any that is here."""
        self.left.pop(cell_id, None)
        self.cells[cell_id] = cell
        self.changed.add(cell_id)
        self.unpublished.add(cell_id)
        self.unheard.add(cell_id)
        if cell.retired:
            self.retiring.add(cell_id)

    def leave(self, cell_id: str, last: Cell) -> None:
        """Keep of a battery only how far it had come in this partition, which `last` says."""
        self.cells.pop(cell_id, None)
        self.left[cell_id] = Cell(last.offset, last.seen_s, moves=last.moves, left=True)
        self.changed.add(cell_id)
        self.unheard.discard(cell_id)

    def forget(self, cell_id: str) -> None:
        for table in (self.cells, self.left):
            table.pop(cell_id, None)
        self.changed.discard(cell_id)
        self.unheard.discard(cell_id)
        self._superseded += (record_key(self._writer, cell_id), *self._inherited.pop(cell_id, ()))

    def expire(self, before_s: float | None) -> dict[str, Cell]:
        """Forget the retired batteries, and those last seen before that time. Gives those that had not left."""
        idle = {cell_id: cell for cell_id in self.retiring if (cell := self.cells.get(cell_id)) and cell.retired}
        self.retiring = set()
        if before_s is not None:
            idle |= {cell_id: cell for cell_id, cell in (self.cells | self.left).items() if cell.seen_s < before_s}
        for cell_id in idle:
            self.forget(cell_id)
        return {cell_id: cell for cell_id, cell in idle.items() if not cell.left}

    def outlives(self, before: range, now: range) -> bool:
        """Whether a changelog of the offsets `before` has lost records by `now`. If so, all is to be written again."""
        if now.stop >= before.stop and now.start <= before.start:
            return False
        self.changed |= self.cells.keys() | self.left.keys()
        self.changelog, self.saved_s = now, -math.inf
        return True

    def take_changes(self, only: Collection[str] | None = None) -> Iterator[KeyValue]:
        """A record for each cell that changed since the last call, or for each of `only` that is here."""
        for cell_id in list(self.changed if only is None else only):
            self.changed.discard(cell_id)
            if cell := self.cells.get(cell_id) or self.left.get(cell_id):
                self._superseded += self._inherited.pop(cell_id, ())
                yield record_key(self._writer, cell_id), encode_cell(cell)

    def take_tombstones(self) -> list[KeyValue]:
        """Deletions of superseded and expired records. Send them only after a commit has proved us the owner."""
        keys, self._superseded = self._superseded, []
        return [(key, None) for key in keys]
