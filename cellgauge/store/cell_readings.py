"""The voltages of a pack's cells at its stored samples. The store does not keep them, so they come from its files."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import select

from cellgauge import logs
from cellgauge.packs import readings_of
from cellgauge.store.record import Record
from cellgauge.store.samples import TIME_DECIMALS
from cellgauge.store.schema import files
from estimators.battery import Readings
from estimators.interface import Floats, Recording


class Gone(Exception):
    """A file is no longer there, or no longer has the rows that it had."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path = path


def stored_times_s(piece: Recording, shift_s: float) -> Floats:
    """The times that the store gives a log's rows."""
    return (piece.time_s + (np.nan_to_num(piece.origin_s) + shift_s)).round(TIME_DECIMALS)


def readings_in(piece: Recording) -> Readings | None:
    voltages_v = readings_of(piece)
    return None if voltages_v is None else Readings(voltages_v, piece.cell_voltages_v is None)


def _path(row: Any) -> Path:
    return Path(os.fsdecode(bytes(row.path)))


class CellReadings:
    """Reads each of a battery's files once, so the times that it is asked for must rise."""

    def __init__(self, record: Record, from_s: float) -> None:
        with record.database.reading() as connection:
            own = (files.c.battery == record.id, files.c.has_cells, files.c.last_s >= from_s)
            self._files = connection.execute(select(files).where(*own).order_by(files.c.first_s)).all()
        self._cell_id, self._series, self._from_s = record.cell_id, record.series, from_s
        self._open: dict[int, _Cursor] = {}

    def lost(self) -> Path | None:
        """A file that is gone, and whose time no other covers."""
        there = [row for row in self._files if _path(row).is_file()]
        for row in self._files:
            first_s = max(row.first_s, self._from_s)
            if not any(other.first_s <= first_s and other.last_s >= row.last_s for other in there):
                return _path(row)
        return None

    def at(self, time_s: Floats) -> Readings | None:
        """None if no file had voltages of cells then. Raises `Gone`."""
        found, heard, wanted = None, np.zeros(len(time_s), np.bool_), []
        for number, row in enumerate(self._files):
            if row.last_s < time_s[0]:
                self._open.pop(number, None)
            elif row.first_s <= time_s[-1]:
                if number not in self._open:
                    self._open[number] = _Cursor(self._pieces(row))
                wanted.append(row)
                for own_s, readings in self._open[number].until(time_s[-1]):
                    if found is None or (found.extremes and not readings.extremes):
                        width = readings.voltages_v.shape[1]
                        found = Readings(np.full((len(time_s), width), np.nan), readings.extremes)
                    places = np.searchsorted(time_s, own_s) + np.arange(len(own_s)) - np.searchsorted(own_s, own_s)
                    rows = np.flatnonzero(time_s[places.clip(max=len(time_s) - 1)] == own_s)
                    rows = rows[places[rows] < len(time_s)]
                    if readings.voltages_v.shape[1:] == found.voltages_v.shape[1:]:
                        found.voltages_v[places[rows]] = readings.voltages_v[rows]
                    heard[places[rows]] = True
        for row in wanted:
            within = heard[(time_s >= row.first_s) & (time_s <= row.last_s)]
            if 2 * within.sum() < len(within):  # a few may be from a file without cells
                raise Gone(_path(row))
        return found

    def _pieces(self, row: Any) -> Iterator[tuple[Floats, Readings]]:
        options = logs.ReadOptions(**json.loads(row.options) | {"current_sign": row.sign})
        try:
            log = logs.LogFile(_path(row), options, {self._cell_id: self._series}.get)
            for chunk in log.chunks():
                for piece, _ in chunk.batteries(self._cell_id):
                    if piece.name == self._cell_id and piece.cells_in_series == self._series:
                        time_s = stored_times_s(piece, row.shift_s)
                        order = np.argsort(time_s, kind="stable")[: np.isfinite(time_s).sum()]
                        if len(order) and (readings := readings_in(piece[order])):
                            yield time_s[order], readings
        except (logs.LogError, OSError):
            return  # `at` then misses its rows


class _Cursor:
    def __init__(self, pieces: Iterator[tuple[Floats, Readings]]) -> None:
        self._pieces, self._next = pieces, next(pieces, None)

    def until(self, last_s: float) -> Iterator[tuple[Floats, Readings]]:
        """The pieces that reach back to that time. One that goes beyond it is given again by the next call."""
        while self._next and self._next[0][0] <= last_s:
            yield self._next
            if self._next[0][-1] > last_s:
                return
            self._next = next(self._pieces, None)
