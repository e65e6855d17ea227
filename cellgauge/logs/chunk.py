"""Rows of a log as the reader hands them on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cellgauge.logs.table import groups_of
from estimators.interface import Floats, Ints, Recording

CellIds = NDArray[np.object_]


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a log, with the fields and units of a `Recording`. NaN means not measured."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    cell_ids: CellIds | None
    """A str for each row of a fleet's file."""
    rows: Ints
    """Each row's number in the file."""
    cells_in_series: int = 1
    current_holds: bool = False
    cell_voltages_v: Floats | None = None
    min_cell_v: Floats | None = None
    max_cell_v: Floats | None = None
    origin_s: float = np.nan
    """The Unix time at which `time_s` is 0, if the log has dates."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """The counts of cells of a fleet's batteries, where they are not `cells_in_series`."""

    def __len__(self) -> int:
        return len(self.time_s)

    def by_cell(self) -> Sequence[tuple[str | None, Ints]]:
        """Each battery's id and rows, in order of first appearance. The id is None outside a fleet's file."""
        return rows_by_id(self.cell_ids, len(self))

    def batteries(self, name: str) -> list[tuple[Recording, Ints]]:
        """Each battery's recording with its own count of cells, and its rows. `name` is for a log without ids."""
        whole = self.recording(name)
        if self.cell_ids is None:
            return [(whole, np.arange(len(self)))]
        found = []
        for cell, rows in self.by_cell():
            own, count = whole[rows], self.counts.get(cell or "", self.cells_in_series)
            cells_v = own.cell_voltages_v
            if cells_v is not None and count != self.cells_in_series:
                is_whole = count < self.cells_in_series and np.isnan(cells_v[:, count:]).all()
                cells_v = np.ascontiguousarray(cells_v[:, :count]) if is_whole else None
            found.append((replace(own, name=cell or name, cells_in_series=count, cell_voltages_v=cells_v), rows))
        return found

    def series(self) -> Ints:
        """Each row's count of cells."""
        counts = np.full(len(self), self.cells_in_series)
        for cell, rows in self.by_cell() if self.counts else ():
            counts[rows] = self.counts.get(cell or "", self.cells_in_series)
        return counts

    def recording(self, name: str) -> Recording:
        """All the rows under one name, without a copy."""
        return Recording(
            name,
            self.time_s,
            self.voltage_v,
            self.current_a,
            self.temperature_c,
            self.soc,
            cells_in_series=self.cells_in_series,
            current_holds=self.current_holds,
            cell_voltages_v=self.cell_voltages_v,
            min_cell_v=self.min_cell_v,
            max_cell_v=self.max_cell_v,
            origin_s=self.origin_s,
        )


def rows_by_id(ids: CellIds | None, count: int) -> Sequence[tuple[str | None, Ints]]:
    """Each id and its rows, in order of first appearance; or None and all `count` rows."""
    if ids is None:
        return [(None, np.arange(count))]
    encoded = pa.array(ids, pa.string()).dictionary_encode()
    names = encoded.dictionary.to_pylist()
    return [(names[code], rows) for code, rows in groups_of(np.asarray(encoded.indices))]
