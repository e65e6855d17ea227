"""Simulated packs as a fleet's logger would leave them: a CSV file for each day."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from estimators.interface import Recording
from estimators.packs.simulator import DAY_S

_QUANTITIES = {"voltage_v": ("pack_voltage_v", 2), "current_a": ("current_a", 2), "temperature_c": ("temperature_c", 1)}
_CELL_DECIMALS = 3


def pack_table(log: Recording, origin_s: float) -> pa.Table:
    """With dates in UTC, and the digits that a BMS gives."""
    moments = (log.time_s + origin_s).astype("datetime64[s]")
    columns = {"timestamp": np.datetime_as_string(moments, timezone="UTC")}
    columns |= {header: getattr(log, name).round(decimals) for name, (header, decimals) in _QUANTITIES.items()}
    cells_v = () if log.cell_voltages_v is None else log.cell_voltages_v.T.round(_CELL_DECIMALS)
    return pa.table(columns | {f"cell_{number}_v": each for number, each in enumerate(cells_v, 1)})


def write_table(path: Path, table: pa.Table) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
    return path


def write_days(folder: Path, days: Iterable[Recording], origin_s: float) -> list[Path]:
    """Each into a file that is named after its date. `origin_s` is the Unix time of their 0 s."""
    return [
        write_table(
            folder / f"{np.datetime64(int(origin_s + day.time_s[0]) // DAY_S, 'D')}.csv", pack_table(day, origin_s)
        )
        for day in days
    ]
