"""The file of `state export`: JSON Lines in gzip, whose checksum shows damage and a cut.

The first line is a `Header`. Each other is a `Battery`, with both agents' state records in base64.
"""

import gzip
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import msgspec

from estimators.errors import StateError
from streams.messages.types import Name
from streams.stages.state import Cell, decode_cell, encode_cell

FORMAT, BACKUP_VERSION = "cellgauge-state", 1
_LONGEST_LINE = 4 << 20  # bytes; each of two records fits a topic's 1 MB
_GZIP_LEVEL = 1  # floats hardly compress, and the zeros between them do so at any level


class _Version(msgspec.Struct):
    format: str
    version: int


class Header(_Version):
    created: str
    prefix: str
    partitions: int


class _Battery(msgspec.Struct):
    cell_id: Name
    soc: bytes
    window: bytes | None


class BackupWriter:
    """Close it before the file."""

    def __init__(self, file: BinaryIO, prefix: str, partitions: int) -> None:
        self._lines = gzip.GzipFile("", "wb", _GZIP_LEVEL, file)
        self._write(Header(FORMAT, BACKUP_VERSION, datetime.now(UTC).isoformat(timespec="seconds"), prefix, partitions))

    def add(self, cell_id: str, soc: Cell, window: Cell | None) -> None:
        self._write(_Battery(cell_id, encode_cell(soc), encode_cell(window) if window else None))

    def close(self) -> None:
        self._lines.close()

    def _write(self, line: msgspec.Struct) -> None:
        self._lines.write(msgspec.json.encode(line) + b"\n")


def read_header(path: Path) -> Header:
    """Raises `StateError` unless the file begins as a backup that this release reads."""
    line = next(_lines(path), b"")
    try:
        found = msgspec.json.decode(line, type=_Version)
        if found.format == FORMAT and found.version > BACKUP_VERSION:
            raise StateError(
                f"{path} has format version {found.version}, and this release reads up to {BACKUP_VERSION}; "
                "upgrade cellgauge"
            )
        if found.format == FORMAT and (header := msgspec.json.decode(line, type=Header)).partitions > 0:
            return header
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        pass
    raise StateError(f"{path} is not a file of `cellgauge state export`")


def read_batteries(path: Path) -> Iterator[tuple[str, Cell, Cell | None]]:
    """Each id with its two agents' state; one that was moving may come twice. Raises `StateError` at any damage."""
    for number, line in enumerate(_lines(path), 1):
        if number == 1:
            continue
        try:
            battery = msgspec.json.decode(line, type=_Battery)
            soc, window = decode_cell(battery.soc), decode_cell(battery.window) if battery.window else None
        except (StateError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise StateError(f"line {number} of {path} cannot be used: {error}") from None
        yield battery.cell_id, soc, window


def _lines(path: Path) -> Iterator[bytes]:
    try:
        with gzip.open(path) as file:
            while line := file.readline(_LONGEST_LINE):
                yield line
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise StateError(f"{path} is cut short, damaged, or not a file of `cellgauge state export`: {error}") from None
