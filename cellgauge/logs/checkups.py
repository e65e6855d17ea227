"""Read check-ups for `fit`: pulses at set SoCs, with the capacity that was measured beside them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv, parquet

from estimators.errors import DataError
from estimators.health.pulse_fitting import Checkup, Pulse
from estimators.interface import Floats, floats

Key = tuple[str, str]
"""A cell and one of its check-ups."""

_OTHER_NAMES = {"rpt": "checkup", "discharge_ah": "capacity_ah"}
_UCONN_RATES = np.repeat([0.0, 0.2, 1.0, 0.0], [1, 30, 10, 60])
"""That data set leaves the current out: C/5 for 30 s, 1C for 10 s, and a minute of rest."""
_RWTH_HIGHEST_RATE = 1.0
"""Its faster pulses run into the voltage limits as the cells age."""


def read_checkups(paths: Sequence[Path], capacity_ah: float, capacities: Path | None = None) -> list[Checkup]:
    """Read CSV or Parquet files of pulses. `capacities` is a table for those that have no `capacity_ah` column."""
    measured = _capacities(_Table(Path(capacities))) if capacities else {}
    pulses: dict[Key, list[Pulse]] = defaultdict(list)
    for path in paths:
        table = _Table(Path(path))
        if "capacity_ah" in table:
            measured = _capacities(table) | measured
        found = (
            _uconn(table, capacity_ah) if "dv_000" in table else _rwth(table) if "segment" in table else _plain(table)
        )
        for key, pulse in found:
            pulses[key].append(pulse)
    if not pulses:
        raise DataError(f"{', '.join(map(str, paths))}: no pulses found")
    checkups = [Checkup(key[0], measured[key], each) for key, each in pulses.items() if key in measured]
    if not checkups:
        cell, checkup = next(iter(pulses))
        raise DataError(
            f"no capacity is given for cell {cell!r}, check-up {checkup!r}, or for any other; "
            "give a table with the columns cell, checkup and capacity_ah"
        )
    return checkups


class _Table:
    """Columns by lower-case name, and errors that name the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                binary, head = file.read(4) == b"PAR1", file.readline(10_000)
            delimiter = max(",;\t", key=lambda mark: head.count(mark.encode()))
            table = (
                parquet.read_table(path)
                if binary
                else csv.read_csv(path, parse_options=csv.ParseOptions(delimiter=delimiter))
            )
            # RWTH's files have both `t` and `T`.
            names = ["temperature_c" if name == "T" else name.strip().lower() for name in table.column_names]
        except (OSError, pa.ArrowException, UnicodeError) as error:
            raise DataError(f"{path}: cannot be read as CSV or Parquet: {error}") from error
        self._size = table.num_rows
        self._columns = {
            _OTHER_NAMES.get(name, name): column for name, column in zip(names, table.columns, strict=True)
        }

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def numbers(self, name: str, *, complete: bool = True) -> Floats:
        try:
            values = floats(self._column(name).cast(pa.float64()).to_numpy())
        except pa.ArrowException as error:
            raise DataError(f"{self.path}: the column {name} must hold numbers: {error}") from error
        if complete and not np.isfinite(values).all():
            raise DataError(f"{self.path}: {name} is missing in data row {np.argmin(np.isfinite(values)) + 1}")
        return values

    def temperatures_c(self) -> Floats:
        return self.numbers("temperature_c", complete=False) if "temperature_c" in self else np.full(self._size, np.nan)

    def texts(self, name: str) -> NDArray[Any]:
        if name == "cell" and name not in self:
            # A file for each cell, as in sanyo_030.parquet for cell 30.
            number = re.search(r"\d+$", self.path.stem)
            return np.full(self._size, str(int(number[0])) if number else self.path.stem)
        return self._column(name).cast(pa.string()).fill_null("").to_numpy().astype(str)

    def groups(self, *names: str) -> dict[tuple[str, ...], list[int]]:
        rows = defaultdict(list)
        for row, key in enumerate(zip(*(self.texts(name).tolist() for name in names), strict=True)):
            rows[key].append(row)
        return rows

    def _column(self, name: str) -> Any:
        if name not in self:
            raise DataError(f"{self.path}: has no column {name}; docs/health.md describes check-up files")
        return self._columns[name]


def _capacities(table: _Table) -> dict[Key, float]:
    capacity_ah = table.numbers("capacity_ah", complete=False)
    groups = table.groups("cell", "checkup")
    return {(key[0], key[1]): float(capacity_ah[rows[0]]) for key, rows in groups.items() if capacity_ah[rows[0]] > 0}


def _plain(table: _Table) -> Iterator[tuple[Key, Pulse]]:
    time_s, voltage_v, current_a, soc = (table.numbers(name) for name in ("time_s", "voltage_v", "current_a", "soc"))
    temperature_c = table.temperatures_c()
    if ((soc < 0) | (soc > 1)).any():
        raise DataError(f"{table.path}: soc is a fraction from 0 to 1, but runs from {soc.min():g} to {soc.max():g}")
    for (cell, checkup, name), rows in table.groups("cell", "checkup", "pulse").items():
        start = int(np.argmax(np.abs(current_a[rows]) > 0.05 * np.abs(current_a[rows]).max())) - 1
        if start < 0 or len(rows) - start < 10 or (np.diff(time_s[rows]) < 0).any():
            raise DataError(
                f"{table.path}: pulse {name!r} of cell {cell!r}, check-up {checkup!r} (data row {rows[0] + 1}) must "
                "begin with a row at rest, and go on for at least 10 rows in order of time"
            )
        kept = rows[start:]
        yield (
            (cell, checkup),
            Pulse(time_s[kept], voltage_v[kept], current_a[kept], soc[kept[0]], temperature_c[kept[0]]),
        )


def _uconn(table: _Table, capacity_ah: float) -> Iterator[tuple[Key, Pulse]]:
    time_s = np.arange(float(len(_UCONN_RATES)))
    change_v = np.column_stack([table.numbers(f"dv_{second:03d}") for second in range(len(time_s))])
    currents_a = {"chg": capacity_ah * _UCONN_RATES, "dchg": -capacity_ah * _UCONN_RATES}
    soc, directions = table.numbers("soc_pct") / 100, table.texts("pulse_type")
    if not set(directions) <= set(currents_a):
        raise DataError(f"{table.path}: pulse_type must be chg or dchg")
    for (cell, checkup), rows in table.groups("cell", "checkup").items():
        for row in rows:
            yield (cell, checkup), Pulse(time_s, change_v[row], currents_a[directions[row]], soc[row])


def _rwth(table: _Table) -> Iterator[tuple[Key, Pulse]]:
    time_s, voltage_v, current_a, rate, soc_pct = (
        table.numbers(name, complete=False) for name in ("t", "v", "i", "c_rate", "soc_pct")
    )
    temperature_c, segments = table.temperatures_c(), table.groups("cell", "checkup", "segment")
    for (cell, checkup, name), rows in segments.items():
        rest = segments.get((cell, checkup, name.replace("chg_", "chgRest_", 1)))
        if rest and rest is not rows and rate[rows[0]] <= _RWTH_HIGHEST_RATE:
            times_s, both = np.concatenate((time_s[rows], time_s[rows[-1]] + time_s[rest])), rows + rest
            if np.isfinite([times_s, voltage_v[both], current_a[both]]).all():
                pulse = Pulse(times_s, voltage_v[both], current_a[both], soc_pct[rows[0]] / 100, temperature_c[rows[0]])
                yield (cell, checkup), pulse
