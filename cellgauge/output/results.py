"""What `estimate` makes of a log: its CSV file and a summary."""

from collections import Counter
from collections.abc import Callable
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from cellgauge.estimation import rows_of
from cellgauge.logs import Chunk
from cellgauge.output.dates import iso_dates
from cellgauge.output.files import spreadsheet_safe
from cellgauge.output.summary import last_row_lines
from estimators.flags import flag_names
from estimators.health import HealthEstimates, evidence_names
from estimators.health.estimates import ADDED_COLUMNS
from estimators.interface import Estimates, Floats, Ints
from estimators.packs import PackEstimates

_SOC_DECIMALS, _HEALTH_DECIMALS = 9, 6  # far below any error, and half the length of a float's every digit
_LISTED_BATTERIES = 5  # in the summary of a fleet's file
_HEALTH_COLUMNS = (
    "soh",
    "soh_std",
    "rul_cycles",
    "rul_cycles_low",
    "rul_cycles_high",
    "capacity_ah",
    "resistance_ohm",
    "equivalent_cycles",
)


class ResultFile:
    """One row for each input row. Unknown numbers are empty fields."""

    def __init__(self, file: BinaryIO, has_cell_ids: bool, is_dated: bool = False) -> None:
        self._file, self._is_dated, self._date_unit = file, is_dated, ""
        self.rows = 0
        self.flagged: Counter[str] = Counter()
        self._last: dict[str | None, tuple[Estimates, HealthEstimates, PackEstimates]] = {}
        self._batteries: set[str | None] = set()
        header = [*["cell_id"] * has_cell_ids, "time_s", "soc", "soc_std", "flags", *_HEALTH_COLUMNS, "evidence"]
        file.write(
            ",".join(
                [*header, *ADDED_COLUMNS, *PackEstimates._fields, *PackEstimates.added, *["date"] * is_dated]
            ).encode()
            + b"\n"
        )

    def add(self, chunk: Chunk, estimates: Estimates, health: HealthEstimates, pack: PackEstimates) -> None:
        weakest_cell, *reserve = pack.rounded().columns().values()
        columns = [
            _numbers(chunk.time_s),
            _numbers(estimates.soc.round(_SOC_DECIMALS)),
            _numbers(estimates.soc_std.round(_SOC_DECIMALS)),
            _names(estimates.flags, flag_names),
            *(_numbers(getattr(health, name).round(_HEALTH_DECIMALS)) for name in _HEALTH_COLUMNS),
            _names(health.evidence, evidence_names),
            *(_numbers(getattr(health, name).round(_HEALTH_DECIMALS)) for name in ADDED_COLUMNS),
            pa.array(weakest_cell, mask=weakest_cell == 0),
            *map(_numbers, reserve),
        ]
        if self._is_dated:
            self._date_unit = self._date_unit or (
                "ms" if (np.nan_to_num(chunk.time_s, posinf=0, neginf=0) % 1).any() else "s"
            )
            columns.append(pa.array(iso_dates(chunk.time_s + chunk.origin_s, self._date_unit)))
        if chunk.cell_ids is not None:
            ids = pa.array(chunk.cell_ids, pa.string()).dictionary_encode()
            columns.insert(
                0, pa.array([spreadsheet_safe(cell) for cell in ids.dictionary.to_pylist()]).take(ids.indices)
            )
        options = csv.WriteOptions(include_header=False, quoting_style="none" if chunk.cell_ids is None else "needed")
        csv.write_csv(pa.table(columns, names=[str(index) for index in range(len(columns))]), self._file, options)
        self.rows += len(chunk)
        for bits, count in zip(*np.unique(estimates.flags, return_counts=True), strict=True):
            self.flagged.update(dict.fromkeys(flag_names(int(bits)), int(count)))
        for name, rows in chunk.by_cell():
            self._batteries.add(name)
            if name in self._last or len(self._last) < _LISTED_BATTERIES:
                self._last[name] = rows_of(estimates, rows[-1:]), rows_of(health, rows[-1:]), rows_of(pack, rows[-1:])

    def summary(self) -> list[str]:
        """Each battery's last figures, and how many rows carry each flag."""
        lines = []
        for name, last in self._last.items():
            own = last_row_lines(*last)
            lines += own if name is None else [f"{name!r}:", *(f"  {line}" for line in own)]
        if more := len(self._batteries) - len(self._last):
            lines.append(f"and {more:,} more batteries; `cellgauge ingest` and `cellgauge status` rank a whole fleet")
        if self.flagged:
            lines.append(
                "flagged rows: " + ", ".join(f"{name} {count:,}" for name, count in self.flagged.most_common())
            )
        return lines


def _numbers(values: Floats) -> pa.Array:
    return pa.array(values, mask=~np.isfinite(values))


def _names(bits: Ints, names_of: Callable[[int], tuple[str, ...]]) -> pa.Array:
    kinds, index = np.unique(bits, return_inverse=True)
    return pa.array([" ".join(names_of(int(kind))) or None for kind in kinds], pa.string()).take(index)
