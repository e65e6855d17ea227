"""What the window agent takes of `Soc` messages: decoded from the topic, passed on in memory, or owed in a state."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from estimators.interface import Floats
from streams.messages.decoding import Refusal
from streams.messages.types import Name, Offset, Series, Soh
from streams.stages.batch import MEASUREMENTS, Batch, Columns
from streams.stages.state import Cell

_OWED_BYTES = 500_000  # so that the state of the largest pack, with them, still fits a record


class _Series(msgspec.Struct, gc=False):
    time_s: list[float | None]
    voltage_v: list[float | None]
    current_a: list[float | None]
    temperature_c: list[float | None]
    soc: list[float]
    soc_std: list[float]

    def __post_init__(self) -> None:
        if not self.soc or any(len(each) != len(self.soc) for each in msgspec.structs.astuple(self)):
            raise ValueError("its arrays must be equally long and not empty")


class Needed(msgspec.Struct, gc=False):
    """The fields of `Soc` that the agent needs. Skipping the rest is much quicker than decoding it."""

    cell_id: Name
    source_offset: Offset
    model: Name
    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    temperature_c: float | None
    soc: float
    soc_std: float
    flags: tuple[str, ...] = ()
    series: _Series | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    health: list[Soh] | None = None


class Labelled(NamedTuple):
    """A batch of `Soc` messages as the agent works on it. The arrays have an entry for each of the `columns`."""

    columns: Columns
    soc: Floats
    soc_std: Floats
    health: Mapping[int, list[Soh]]
    """The updates of each message that brought any, by its place."""
    frames: Mapping[int, Any]
    """The times of each message that is a frame's, by its place: as a list, or already as JSON."""


_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Needed).decode


def decode_needed(value: bytes | None) -> Needed:
    """Raises `Refusal`, and nothing else, whatever the bytes."""
    try:
        return _decode(value or b"")
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refusal("broken_json", f"not a worker's SoC message: {error}") from None


def labelled_of(batch: Batch[Needed]) -> Labelled:
    messages = batch.messages
    columns = Columns(batch, [each.series or each for each in messages], (*MEASUREMENTS, "soc", "soc_std"))
    soc, soc_std = columns.table[len(MEASUREMENTS) :]
    health = {index: each.health for index, each in enumerate(messages) if each.health}
    frames = {index: each.series.time_s for index, each in enumerate(messages) if each.series}
    return Labelled(columns, soc, soc_std, health, frames)


def source_of(value: bytes | None) -> tuple[str, int] | None:
    """The cell and source offset of a worker's SoC message."""
    try:
        message = decode_needed(value)
    except Refusal:
        return None
    return message.cell_id, message.source_offset


def owe(cell: Cell, values: Sequence[bytes]) -> None:
    """Put SoC messages into a cell's state, to be applied unanswered before its next. Offsets then no longer matter."""
    lines = [*owed_to(cell), *(_encode(_decode(value)) for value in values)]
    while len(packed := zlib.compress(b"\n".join(lines))) > _OWED_BYTES and len(lines) > 1:
        del lines[: len(lines) // 2]  # the estimators take what is left out as a gap
    cell.owed = packed


def owed_to(cell: Cell) -> list[bytes]:
    return zlib.decompress(cell.owed).split(b"\n") if cell.owed else []
