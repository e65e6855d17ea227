"""What the window agent takes of a `Soc` message: decoded from the topic, handed over in memory, or owed in a state."""

import zlib
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from operator import attrgetter

import msgspec
import numpy as np

from streams.messages.decoding import Refusal
from streams.messages.types import Name, Offset, Series
from streams.stages.batch import MEASUREMENTS
from streams.stages.state import Cell

LABELLED = (*MEASUREMENTS, "soc", "soc_std")
SAMPLE_BYTES = len(LABELLED) * np.dtype(np.float64).itemsize
_labelled_of = attrgetter(*LABELLED)
_OWED_BYTES = 500_000  # so that the state of the largest pack, with them, still fits a record


class _Series(msgspec.Struct, gc=False):
    time_s: list[float | None]
    voltage_v: list[float | None]
    current_a: list[float | None]
    temperature_c: list[float | None]
    soc: list[float]
    soc_std: list[float]
    chemistry: list[str | None] | None = None

    def __post_init__(self) -> None:
        if not self.soc or any(
            each is not None and len(each) != len(self.soc) for each in msgspec.structs.astuple(self)
        ):
            raise ValueError("its arrays must be equally long and not empty")


class _Needed(msgspec.Struct, gc=False):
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
    chemistry: str | None = None


class Labelled(msgspec.Struct, gc=False):
    """A `Soc` message as the agent works on it."""

    value: bytes
    """The whole of it, as it is on the topic."""
    cell_id: str
    source_offset: int
    model: str
    flags: tuple[str, ...]
    cells_in_series: int | None
    current_holds: bool
    samples: bytes
    """For each of its samples, the `LABELLED` as float64."""
    is_frame: bool
    chemistry: list[str | None] | None
    """On a model of several families, each sample's likeliest."""


_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(_Needed).decode


def decode_labelled(value: bytes | None) -> Labelled:
    """Raises `Refusal`, and nothing else, whatever the bytes."""
    try:
        found = _decode(value := value or b"")
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refusal("broken_json", f"not a worker's SoC message: {error}") from None
    samples = np.array(_labelled_of(found.series or found), np.float64).T.tobytes()
    chemistry = found.series.chemistry if found.series else [found.chemistry]
    head = (found.cell_id, found.source_offset, found.model, found.flags, found.cells_in_series, found.current_holds)
    return Labelled(value, *head, samples, found.series is not None, chemistry)


class Handover:
    """The SoC agent's results on their way to the window agent of the same process, which then need not parse them.

    The topic stays the authority: what is kept here serves only for a record with the very same bytes.
    """

    def __init__(self) -> None:
        self._waiting: dict[int, deque[Labelled]] = defaultdict(deque)

    def give(self, partition: int, results: Iterable[Labelled]) -> None:
        self._waiting[partition] += results

    def take(self, partition: int, value: bytes | None) -> Labelled:
        """As `decode_labelled`, for the partition's next record."""
        waiting = self._waiting[partition]
        if waiting and waiting[0].value == value:
            return waiting.popleft()
        labelled = decode_labelled(value)
        while waiting and waiting[0].source_offset <= labelled.source_offset:  # not sent as it was made
            waiting.popleft()
        return labelled

    def clear(self) -> None:
        self._waiting.clear()


def source_of(value: bytes | None) -> tuple[str, int] | None:
    """The cell and source offset of a worker's SoC message."""
    try:
        message = _decode(value or b"")
    except (msgspec.DecodeError, UnicodeError, RecursionError):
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
