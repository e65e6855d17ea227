"""Rows of a log as the reader hands them on."""

from collections.abc import Sequence
from dataclasses import dataclass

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

    def __len__(self) -> int:
        return len(self.time_s)

    def by_cell(self) -> Sequence[tuple[str | None, Ints]]:
        """Each battery's id and rows, in order of first appearance. The id is None outside a fleet's file."""
        return rows_by_id(self.cell_ids, len(self))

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
        )


def rows_by_id(ids: CellIds | None, count: int) -> Sequence[tuple[str | None, Ints]]:
    """Each id and its rows, in order of first appearance; or None and all `count` rows."""
    if ids is None:
        return [(None, np.arange(count))]
    encoded = pa.array(ids, pa.string()).dictionary_encode()
    names = encoded.dictionary.to_pylist()
    return [(names[code], rows) for code, rows in groups_of(np.asarray(encoded.indices))]
