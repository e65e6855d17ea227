"""Turn recordings into sample messages, each with the time at which it is due."""

import heapq
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from estimators.errors import DataError
from estimators.interface import Floats, Recording
from streams.messages.types import MAX_FRAME_SAMPLES, MAX_ID_LENGTH, MAX_MESSAGE_BYTES, Frame, Sample

LONGEST_PAUSE_S = 600.0
"""A longer gap in a log is played as this long, so that one wrong timestamp does not hold the replay up for years."""

Feed = Iterable[Sequence[Recording]]
"""A log, a stretch at a time. Each stretch has a piece of each cell that appears in it, named by the cell's id."""

_REQUIRED = ("time_s", "voltage_v", "current_a")
_OF_A_PACK = ("cell_voltages_v", "min_cell_v", "max_cell_v")
_OPTIONAL = ("temperature_c", *_OF_A_PACK)
_LONGEST_ID_BYTES = 4 * MAX_ID_LENGTH  # in UTF-8; a frame must fit under whichever id it is sent
_QUOTED_LENGTH = 40  # characters of an overlong name in an error: enough to recognise it


class Message(NamedTuple):
    due_s: float
    """Log time from the start of the replay to the message's last sample."""
    key: bytes
    value: bytes
    samples: int


@dataclass(frozen=True)
class Framing:
    """How samples are put into messages. A `frame_size` of 1 sends plain samples.

    A frame that would pass the limit of size, as a large pack's may, is sent in halves.
    """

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
        self._waiting: Recording | None = None
        self._waiting_due_s = np.zeros(0)

    def messages(self, piece: Recording) -> Iterator[Message]:
        parts: list[tuple[Recording, Floats]] = []
        due_s, waiting = self._advance(piece.time_s), self._waiting
        if waiting and _kind(waiting) == _kind(piece):
            piece, due_s = Recording.joined((waiting, piece)), np.concatenate((self._waiting_due_s, due_s))
        elif waiting:  # from a file with other columns, so they cannot share a frame
            parts.append((waiting, self._waiting_due_s))
        whole = len(piece) - len(piece) % self._framing.frame_size
        self._waiting, self._waiting_due_s = piece[np.arange(whole, len(piece))], due_s[whole:].copy()
        parts.append((piece[:whole], due_s[:whole]))
        return chain.from_iterable(self._encode(*part) for part in parts)

    def rest(self) -> Iterator[Message]:
        return self._encode(self._waiting, self._waiting_due_s) if self._waiting else iter(())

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

    def _encode(self, piece: Recording, due_s: Floats) -> Iterator[Message]:
        size = self._framing.frame_size
        columns = {name: column for name in (*_REQUIRED, *_OPTIONAL) if (column := getattr(piece, name)) is not None}
        known = {name: np.isfinite(column).any(axis=tuple(range(1, column.ndim))) for name, column in columns.items()}
        is_sample = np.all([known[name] for name in _REQUIRED], axis=0) & (size == 1)
        series = piece.cells_in_series if piece.cells_in_series > 1 or columns.keys() & _OF_A_PACK else None
        common: dict[str, Any] = {
            "model": self._framing.model,
            "cells_in_series": series,
            "current_holds": piece.current_holds,
        }

        def messages(first: int, end: int) -> Iterator[Message]:
            body: Sample | Frame
            if is_sample[first]:
                readings = {name: column[first].tolist() for name, column in columns.items() if known[name][first]}
                body = Sample("", initial_soc=self._initial_soc, **common, **readings)
            else:
                sent = (name for name in columns if name in _REQUIRED or known[name][first:end].any())
                readings = {name: columns[name][first:end].tolist() for name in sent}
                body = Frame("", initial_soc=self._initial_soc, **common, **readings)
                if series and len(msgspec.json.encode(body)) + _LONGEST_ID_BYTES > MAX_MESSAGE_BYTES:
                    middle = (first + end) // 2
                    yield from chain(messages(first, middle), messages(middle, end))
                    return
            self._initial_soc = None  # it is true of the first sample only
            for body.cell_id, key in self._keys.items():
                yield Message(float(due_s[end - 1]), key, msgspec.json.encode(body), end - first)

        for first in range(0, len(piece), size):
            yield from messages(first, min(first + size, len(piece)))


def _kind(piece: Recording) -> tuple[object, ...]:
    return piece.cells_in_series, piece.current_holds, *(getattr(piece, name) is None for name in _OPTIONAL)


def _key(name: str, what: str) -> bytes:
    if not 0 < len(name) <= MAX_ID_LENGTH:
        raise DataError(
            f"{what} must have 1 to {MAX_ID_LENGTH} characters, and {name[:_QUOTED_LENGTH]!r} has {len(name)}"
        )
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise DataError(f"{what} must be text with no control characters, and {name!r} is not")
    return name.encode()
