"""Cells' state in memory, and its records in a compacted changelog.

A record's key is `WRITER:CELL_ID`, with a new writer for each takeover of a partition. So a worker that wakes after
it was replaced can overwrite only its own records. Of a cell's records, the one with the highest offset counts.
"""

import logging
import secrets
import struct
import zlib
from collections.abc import Iterator

import msgspec
import numpy as np

from estimators.errors import StateError

STATE_VERSION = 1
STORED_FLOAT = np.dtype("<f8")
"""The numbers of a stored row: little-endian float64, whatever the machine."""

_MAGIC = b"cg"
_HEADER = struct.Struct(">2sBI")  # the magic bytes, the version, and a CRC-32 of the body
_WRITER_BYTES = 4  # random, so two owners of a partition share a token once in four billion takeovers
_LOGGED_KEY_BYTES = 200  # a stranger's key can be of any size

log = logging.getLogger(__name__)

KeyValue = tuple[bytes | None, bytes | None]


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
    """The count that the battery's messages last stated or showed, or 0. Release 0.1.0 stored no field from here on."""
    pack_layout: str = ""
    pack: bytes = b""
    """The state of a pack's cells, as a row."""

    def holds(self, offset: int) -> bool:
        """The check that keeps a message from being applied twice."""
        return offset <= self.offset


_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Cell).decode


def encode_cell(cell: Cell) -> bytes:
    """Two magic bytes, the version, a CRC-32 of the rest, and the cell as MessagePack."""
    body = _encode(cell)
    return _HEADER.pack(_MAGIC, STATE_VERSION, zlib.crc32(body)) + body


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
    if zlib.crc32(body) != checksum:
        raise StateError("its checksum is wrong")
    try:
        cell = _decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise StateError(f"it cannot be decoded: {error}") from None
    if (
        not cell.rows
        or len(cell.rows) != len(cell.layouts)
        or any(len(row) % STORED_FLOAT.itemsize for row in (*cell.rows, cell.pack))
    ):
        raise StateError("its rows do not match its layouts")
    return cell


class Shard:
    """One agent's cells in one partition. They hold every message before `position`."""

    def __init__(self, position: int, changelog_end: int = 0) -> None:
        self.cells: dict[str, Cell] = {}
        self.changed: set[str] = set()
        self.unheard: set[str] = set()
        """The cells that came from the changelog and have had no message since."""
        self.expired_packs: list[str] = []
        """The packs that expired and whose tables are not yet deleted."""
        self.position = self.committed = position
        self.changelog_end: int | None = changelog_end
        """Where the changelog ends, as far as these cells account for all of it; None once another has written."""
        self._writer = secrets.token_hex(_WRITER_BYTES).encode()
        self._inherited: dict[str, tuple[bytes, ...]] = {}
        self._superseded: list[bytes] = []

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
                continue
            self._inherited[cell_id] = (*self._inherited.get(cell_id, ()), key)
            if known := self.cells.get(cell_id):
                # One of its writers may yet delete the other's record, so it needs a record of our own.
                self.changed.add(cell_id)
                cell = max(cell, known, key=lambda each: each.offset)
            self.cells[cell_id] = cell
            self.unheard.add(cell_id)

    def take_changes(self) -> Iterator[KeyValue]:
        """A record for each cell that changed since the last call."""
        while self.changed:
            cell_id = self.changed.pop()
            self._superseded += self._inherited.pop(cell_id, ())
            yield self._key(cell_id), encode_cell(self.cells[cell_id])

    def expire(self, before_s: float) -> list[str]:
        """Forget the cells that were last seen before that time, and give their ids."""
        idle = [cell_id for cell_id, cell in self.cells.items() if cell.seen_s < before_s]
        for cell_id in idle:
            if self.cells.pop(cell_id).pack:
                self.expired_packs.append(cell_id)
            self.changed.discard(cell_id)
            self.unheard.discard(cell_id)
            self._superseded += (self._key(cell_id), *self._inherited.pop(cell_id, ()))
        return idle

    def take_tombstones(self) -> list[KeyValue]:
        """Deletions of superseded and expired records. Send them only after a commit has proved us the owner."""
        keys, self._superseded = self._superseded, []
        return [(key, None) for key in keys]

    def _key(self, cell_id: str) -> bytes:
        return b"%b:%b" % (self._writer, cell_id.encode())
