"""Reads a cell's voltage curve from a table, as one is taken off a data sheet."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.containers import open_table
from cellgauge.logs.naming.headers import candidates, named_column
from cellgauge.logs.naming.words import squash
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Table
from estimators.interface import HIGHEST_CELL_V, Floats

MOST_ROWS = 100_000
_MILLI = 1000


@dataclass(frozen=True)
class _CurveOptions(ReadOptions):
    roles = ()


def read_curve(path: str | os.PathLike[str]) -> tuple[Floats, Floats]:
    """A curve from a table of voltage against SoC, depth of discharge or charge drawn.

    Args:
        path: A table with a header. The voltage is in V or mV, and SoC a fraction or in percent.

    Returns:
        SoC as a fraction, and the voltage in V. Depth and charge drawn are taken to run from full to empty.

    Raises:
        LogError: The file is no such table.
    """
    try:
        table = open_table(Path(path), _CurveOptions())
        axis, voltage = _positions(table)
        along, voltage_v = _numbers(table, axis, voltage)
    except LogError as error:
        error.path = Path(path)
        raise
    voltage_v = voltage_v / _MILLI if voltage_v.max() > _MILLI * HIGHEST_CELL_V / 10 else voltage_v
    name = squash(table.names[axis])
    if "soc" in name or "stateofcharge" in name:
        return along / 100 if along.max() > 2 else along, voltage_v
    share = (along - along.min()) / (np.ptp(along) or 1.0)
    return 1 - share if voltage_v[along.argmin()] > voltage_v[along.argmax()] else share, voltage_v


def _positions(table: Table) -> tuple[int, int]:
    names, words = table.names, [squash(name) for name in table.names]
    voltages = [position for position, word in enumerate(words) if word.startswith(("ocv", "opencircuit"))]
    voltages = voltages or [column.position for column in candidates("voltage", names, ReadOptions())]
    axes = [position for position, word in enumerate(words) if word.startswith(("soc", "stateofcharge"))]
    axes = axes or [position for position, word in enumerate(words) if word.startswith(("dod", "depth"))]
    axes = axes or [position for position, word in enumerate(words) if "capacity" in word or word.endswith("ah")]
    if len(voltages) != 1 or not axes:
        raise LogError(
            "a curve needs one column for the voltage (`ocv`, `voltage_v`) and one for `soc`, `dod` or `capacity_ah`; "
            f"this table has {', '.join(map(repr, names[:10]))}"
        )
    return axes[0], voltages[0]


def _numbers(table: Table, *positions: int) -> list[Floats]:
    columns, rows = table.whole(positions, MOST_ROWS, "a curve needs only some dozens")
    texts = [columns[position] for position in positions]
    decimal = values.decimal_mark(texts, table.separator, rows)
    units = ("%", named_column("voltage", positions[1], table.names).unit)
    found = [
        values.numbers(text, rows, table.names[position], decimal, unit)
        for text, position, unit in zip(texts, positions, units, strict=True)
    ]
    if not (complete := np.isfinite(found).all(axis=0)).any():
        raise LogError("no row has both of the curve's numbers")
    return [column[complete] for column in found]
