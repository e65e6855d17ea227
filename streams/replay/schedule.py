"""Turn recordings into sample messages, each with the time at which it is due."""

import heapq
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np

from estimators.errors import DataError
from estimators.interface import Floats, Recording
from streams.messages.types import MAX_FRAME_SAMPLES, MAX_ID_LENGTH, Frame, Sample

LONGEST_PAUSE_S = 600.0
"""A longer gap in a log is played as this long, so that one wrong timestamp does not hold the replay up for years."""

Feed = Iterable[Sequence[Recording]]
"""A log, a stretch at a time. Each stretch has a piece of each cell that appears in it, named by the cell's id."""

_ROW = ("due_s", "time_s", "voltage_v", "current_a", "temperature_c")
_QUOTED_LENGTH = 40  # characters of an overlong name in an error: enough to recognise it


class Message(NamedTuple):
    due_s: float
    """Log time from the start of the replay to the message's last sample."""
    key: bytes
    value: bytes
    samples: int


@dataclass(frozen=True)
class Framing:
    """How samples are put into messages. A `frame_size` of 1 sends plain samples."""

    frame_size: int = 1
    initial_soc: float | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.frame_size <= MAX_FRAME_SAMPLES:
            raise DataError(f"a frame holds 1 to {MAX_FRAME_SAMPLES} samples, not {self.frame_size}")
        if self.model is not None:
            _key(self.model, "a model's name")


def merged(schedules: Iterable[Iterable[Message]]) -> Iterator[Message]:
    """Several schedules as one, in order of time."""
    return heapq.merge(*schedules, key=attrgetter("due_s"))


def schedule(
    feed: Feed, framing: Framing, copies: Callable[[str], Sequence[str]] = lambda name: (name,)
) -> Iterator[Message]:
    """The feed's messages, in order for each cell. `copies` gives the cell ids under which a recording is sent."""
    cells: dict[str, _Cell] = {}
    now_s = 0.0
    for stretch in feed:
        for piece in stretch:
            if piece.name not in cells:
                cells[piece.name] = _Cell(copies(piece.name), framing, now_s)
        for message in merged([cells[piece.name].messages(piece) for piece in stretch if len(piece)]):
            now_s = max(now_s, message.due_s)
            yield message
    yield from merged(cell.rest() for cell in cells.values())


class _Cell:
    """One recording's clock, and its samples that do not fill a frame yet."""

    def __init__(self, cell_ids: Sequence[str], framing: Framing, start_s: float) -> None:
        self._keys = {cell_id: _key(cell_id, "a cell id") for cell_id in cell_ids}
        self._framing = framing
        self._initial_soc = framing.initial_soc
        self._due_s, self._time_s = start_s, np.nan
        self._waiting = np.empty((0, len(_ROW)))

    def messages(self, piece: Recording) -> Iterator[Message]:
        columns = (self._advance(piece.time_s), piece.time_s, piece.voltage_v, piece.current_a, piece.temperature_c)
        rows = np.concatenate((self._waiting, np.column_stack(columns)))
        whole = len(rows) - len(rows) % self._framing.frame_size
        self._waiting = rows[whole:].copy()
        return self._encode(rows[:whole])

    def rest(self) -> Iterator[Message]:
        return self._encode(self._waiting)

    def _advance(self, time_s: Floats) -> Floats:
        """When each sample is due. One whose time is missing or goes back follows the one before at once."""
        known = np.isfinite(time_s)
        pause_s = np.zeros(len(time_s))
        if known.any():
            with np.errstate(over="ignore"):
                pause_s[known] = np.nan_to_num(np.diff(time_s[known], prepend=self._time_s)).clip(0, LONGEST_PAUSE_S)
            self._time_s = time_s[known][-1]
        due_s = self._due_s + pause_s.cumsum()
        self._due_s = float(due_s[-1])
        return due_s

    def _encode(self, rows: Floats) -> Iterator[Message]:
        size, model = self._framing.frame_size, self._framing.model
        known = dict(zip(_ROW, np.isfinite(rows).T, strict=True))
        complete, has_temperature = known["time_s"] & known["voltage_v"] & known["current_a"], known["temperature_c"]
        for first in range(0, len(rows), size):
            body: Sample | Frame
            if size == 1 and complete[first]:
                due_s, time_s, voltage_v, current_a, celsius = rows[first].tolist()
                celsius = celsius if has_temperature[first] else None
                body, count = Sample("", time_s, voltage_v, current_a, celsius, model, self._initial_soc), 1
            else:
                dues_s, times_s, volts, amperes, degrees = rows[first : first + size].T.tolist()
                degrees = degrees if has_temperature[first : first + size].any() else None
                body = Frame("", times_s, volts, amperes, degrees, model, self._initial_soc)
                due_s, count = dues_s[-1], len(dues_s)
            self._initial_soc = None  # it is true of the first sample only
            for body.cell_id, key in self._keys.items():
                yield Message(due_s, key, msgspec.json.encode(body), count)


def _key(name: str, what: str) -> bytes:
    if not 0 < len(name) <= MAX_ID_LENGTH:
        raise DataError(
            f"{what} must have 1 to {MAX_ID_LENGTH} characters, and {name[:_QUOTED_LENGTH]!r} has {len(name)}"
        )
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise DataError(f"{what} must be text with no control characters, and {name!r} is not")
    return name.encode()
