"""A log, opened for reading in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.outputs import log_name
from estimators.interface import Floats, Recording, floats


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a log. NaN means not measured; `cell_ids` holds a str for each row of a fleet's file."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    cell_ids: NDArray[np.object_] | None

    def __len__(self) -> int:
        return len(self.time_s)


class LogFile:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        from pyarrow import csv, parquet

        self.path, self.name = path, log_name(path)
        self._table = parquet.ParquetFile(path).read() if path.suffix == ".parquet" else csv.read_csv(path)
        self.decisions: list[str] = []
        self.notes: list[str] = []
        self.has_cell_ids = False
        self.has_reference = "State of Charge / 1" in self._table.column_names
        self.share_read = 0.0

    def _column(self, *names: str) -> Floats:
        for name in names:
            if name in self._table.column_names:
                return floats(self._table[name].to_numpy())
        return np.full(len(self._table), np.nan)

    def chunks(self) -> Iterator[Chunk]:
        self.share_read = 1.0
        yield Chunk(
            self._column("Test Time / s", "test_time_second"),
            self._column("Voltage / V", "voltage_volt"),
            self._column("Current / A", "current_ampere"),
            self._column("Surface Temperature / degC", "surface_temperature_celsius", "Ambient Temperature / degC"),
            self._column("State of Charge / 1"),
            None,
        )

    def recordings(self) -> list[Recording]:
        return [Recording(self.name, c.time_s, c.voltage_v, c.current_a, c.temperature_c, c.soc) for c in self.chunks()]


def open_log(path: str | Path, options: ReadOptions | None = None) -> LogFile:
    return LogFile(Path(path), options or ReadOptions())


def read_cells(path: str | Path, options: ReadOptions | None = None) -> list[Recording]:
    return open_log(path, options).recordings()


def read_log(path: str | Path, options: ReadOptions | None = None) -> Recording:
    cells = read_cells(path, options)
    if len(cells) > 1:
        raise LogError("holds several cells")
    return cells[0]
