"""Keeps on disk what must be read in another order than it was written, so that memory does not grow with it."""

import tempfile
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge.logs.errors import LogError
from estimators.interface import Floats

READING = np.dtype([("time_s", "f8"), ("value", "f8"), ("row", "i8"), ("column", "i4"), ("battery", "i4")])
Readings = NDArray[np.void]
"""Single readings. `column` is the position in the joined table, and `row` the number in the file."""

IN_MEMORY_BYTES = 4 << 20
WINDOW_READINGS = 262_144
_PAGE_READINGS = 512
"""Memory holds one time for each so many readings on disk."""


class Spill:
    """Bytes in a temporary file, which has no name and goes with this object."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as the log)
        weakref.finalize(self, self._file.close)

    def add(self, data: bytes) -> int:
        """Keep the bytes, and give their offset."""
        try:
            offset = self._file.seek(0, 2)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            cause = f"putting its rows in order needs room in {tempfile.gettempdir()} ({error.strerror})"
            raise LogError(f"{cause}; TMPDIR names another folder") from error
        return offset

    def read(self, offset: int, size: int) -> bytes:
        """Bytes that were added."""
        self._file.seek(offset)
        return self._file.read(size)


class _Run(NamedTuple):
    offset: int
    length: int
    page_times_s: Floats
    last_s: float


class SortedReadings:
    """An external merge sort by time. Readings of one time keep the order in which they were added."""

    def __init__(self) -> None:
        self._spill = Spill()
        self._runs: list[_Run] = []

    def add(self, readings: Readings) -> None:
        """Take readings with finite times, in any order."""
        if len(readings):
            readings = readings[np.argsort(readings["time_s"], kind="stable")]
            time_s, offset = readings["time_s"], self._spill.add(readings.tobytes())
            self._runs.append(_Run(offset, len(readings), time_s[::_PAGE_READINGS].copy(), time_s[-1]))

    def windows(self) -> Iterator[tuple[Readings, float]]:
        """All readings in order of time, about `WINDOW_READINGS` at once, with the share given so far."""
        pages_s = np.sort(np.concatenate([np.zeros(0), *(run.page_times_s for run in self._runs)]))
        starts_s = np.unique(pages_s[:: max(WINDOW_READINGS // _PAGE_READINGS, 1)])
        for number, (start_s, end_s) in enumerate(zip(starts_s, [*starts_s[1:], np.inf], strict=False), 1):
            runs = [run for run in self._runs if run.page_times_s[0] < end_s and run.last_s >= start_s]
            readings = np.concatenate([self._between(run, start_s, end_s) for run in runs])
            yield readings[np.argsort(readings["time_s"], kind="stable")], number / len(starts_s)

    def _between(self, run: _Run, start_s: float, end_s: float) -> Readings:
        first_page, end_page = np.searchsorted(run.page_times_s, (start_s, end_s)).tolist()
        first, end = max(first_page - 1, 0) * _PAGE_READINGS, min(end_page * _PAGE_READINGS, run.length)
        data = self._spill.read(run.offset + first * READING.itemsize, (end - first) * READING.itemsize)
        readings = np.frombuffer(data, READING)
        return readings[(readings["time_s"] >= start_s) & (readings["time_s"] < end_s)]
