"""Each battery's own count of cells, in a fleet's file that holds several kinds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.chunk import Chunk
from cellgauge.logs.errors import LogError
from cellgauge.logs.planning.voltages import Voltages
from estimators.interface import MAX_CELLS_IN_SERIES, Ints

Counts = Callable[[str], int | None]
"""Gives a battery's count of cells by its id, where that is known."""

_OWN_SHARE = 0.03  # the extremes show a count to a percent or two, so a battery nearer than this has its fleet's
_RATIO_ROWS = 200


class Sizes:
    """One table's. A battery keeps the count that is known of it, or else the one that its first readings show."""

    def __init__(self, voltages: Voltages, known: Counts | None, told: int | None) -> None:
        self._voltages, self._known, self._told = voltages, known, told
        self.counts: dict[str, int] = {}

    def of(self, chunk: Chunk) -> Chunk:
        """The chunk, with its `counts` if any battery's is not the table's."""
        usual, voltage_v, counts = chunk.cells_in_series, chunk.voltage_v, {}
        for cell, rows in chunk.by_cell():
            name = cell or ""
            if count := self.counts.get(name) or self._checked(name, chunk, rows) or self._shown(chunk, rows):
                self.counts[name] = count
            if count and count != usual:
                counts[name] = count
                if not self._voltages.pack:  # the voltage stands in for that of the table's count
                    voltage_v = voltage_v.copy() if voltage_v is chunk.voltage_v else voltage_v
                    voltage_v[rows] = (voltage_v[rows] * count / usual).round(9)
        return replace(chunk, voltage_v=voltage_v, counts=counts) if counts else chunk

    def _checked(self, name: str, chunk: Chunk, rows: Ints) -> int | None:
        """The count that is known. Raises `LogError` if the voltages show another."""
        count, ratio = self._known(name) if self._known else None, self._ratio(chunk, rows)
        if count and self._voltages.pack and abs(ratio / count - 1) > _OWN_SHARE:
            raise LogError(
                f"the voltage of {name!r} is that of {ratio:.0f} of its cells, but it is known to have {count}"
            )
        return count

    def _shown(self, chunk: Chunk, rows: Ints) -> int | None:
        usual = chunk.cells_in_series
        if self._voltages.is_mixed and chunk.cell_voltages_v is not None:
            heard = np.flatnonzero(np.isfinite(chunk.cell_voltages_v[rows]).any(axis=0))
            return int(heard[-1]) + 1 if len(heard) else None
        if self._told or chunk.min_cell_v is None or chunk.max_cell_v is None:
            return usual
        if not 1 <= (ratio := self._ratio(chunk, rows)) <= MAX_CELLS_IN_SERIES:
            return None
        return round(ratio) if abs(ratio / usual - 1) > _OWN_SHARE else usual

    @staticmethod
    def _ratio(chunk: Chunk, rows: Ints) -> float:
        """A battery's voltage over that of a typical one of its cells; NaN if none is logged."""
        if chunk.cell_voltages_v is not None:
            some = rows[:_RATIO_ROWS]
            cells_v = np.ma.masked_invalid(chunk.cell_voltages_v[some])
            return values.typical(np.ma.filled(chunk.voltage_v[some] / cells_v.mean(axis=1), np.nan))
        if chunk.min_cell_v is None or chunk.max_cell_v is None:
            return np.nan
        return values.typical(2 * chunk.voltage_v[rows] / (chunk.min_cell_v[rows] + chunk.max_cell_v[rows]))
