"""Reads a table of capacities over cycles, from a file or from columns in memory."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.forecasting.faults import Measurements, mended, to_soh
from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.containers import open_table
from cellgauge.logs.formats.frames import Frame
from cellgauge.logs.naming.files import log_name
from cellgauge.logs.naming.headers import Column, candidates, lacking, no_header
from cellgauge.logs.naming.vocabulary import UNITS
from cellgauge.logs.naming.words import squash
from cellgauge.logs.options import HistoryOptions
from cellgauge.logs.table import Table
from estimators.life import History

MOST_ROWS = 5_000_000
_SHARES = ("soh", "stateofhealth", "retention")  # words in the header of a capacity that is relative


def read_histories(
    source: Any, capacity_ah: float, options: HistoryOptions, warn: Callable[[str], None]
) -> dict[str, History]:
    """Each cell's history, in order of first appearance. A cell with no usable row has an empty one.

    Args:
        source: A file's path, a pandas, Polars or Arrow table, or a mapping of names to columns.
        capacity_ah: The rated capacity.
        options: Overrides of the reader's decisions.
        warn: Takes a line for each kind of fault that was mended.

    Raises:
        LogError: The table cannot be read, or has a fault that cannot be mended.
    """
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    try:
        table = open_table(path, options) if path else Frame(source, options)
        cells, unit = _measurements(table, options, log_name(path) if path else "cell")
        notes = list(table.notes.values())
        histories = mended(to_soh(cells, unit, capacity_ah, notes), notes)
    except LogError as error:
        error.path = path
        raise
    for note in notes:
        warn(f"{path}: {note}" if path else note)
    return histories


def _measurements(table: Table, options: HistoryOptions, lone_name: str) -> tuple[dict[str, Measurements], str | None]:
    """Each cell's rows as they stand, and the capacity's unit: "share" for a fraction or percentage, None if unsaid."""
    if lacking(table.names, options):
        raise no_header([table.names], options)
    cycles, capacity, cell = (_column(role, table, options) for role in ("cycles", "capacity", "cell"))
    assert cycles is not None
    assert capacity is not None
    if options.capacity_unit not in (None, *UNITS["capacity"]):
        raise LogError(
            f"the capacity unit must be one of {', '.join(UNITS['capacity'])}, not {options.capacity_unit!r}"
        )
    positions = [column.position for column in (cycles, capacity, cell) if column]
    if len(set(positions)) < len(positions):
        raise LogError("the cell, the cycles and the capacity each need a column of their own")
    columns, rows = table.whole(positions, MOST_ROWS, "split it by cell")
    numeric = [columns[cycles.position], columns[capacity.position]]
    decimal = options.decimal or values.decimal_mark(numeric, table.separator, rows)
    relative = any(word in squash(capacity.name) for word in _SHARES)
    unit = options.capacity_unit or capacity.unit or ("share" if relative else None)
    found = Measurements(
        rows,
        values.numbers(numeric[0], rows, cycles.name, decimal),
        values.numbers(numeric[1], rows, capacity.name, decimal, "%" if unit == "share" else unit),
    )
    if cell is None:
        return {lone_name: found}, unit
    try:
        names = pc.utf8_trim_whitespace(columns[cell.position].cast(pa.string())).fill_null("")
    except pa.ArrowException as error:
        raise LogError(f"the column {cell.name!r} holds neither names nor numbers") from error
    if (blank := np.asarray(pc.equal(names, ""))).any():
        raise LogError(f"the column {cell.name!r} is empty; each row needs its cell's name", int(rows[blank][0]))
    encoded = names.dictionary_encode()
    codes = np.asarray(encoded.indices)
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return {name: found.only(own) for name, own in zip(encoded.dictionary.to_pylist(), groups, strict=True)}, unit


def _column(role: str, table: Table, options: HistoryOptions) -> Column | None:
    found, wanted = candidates(role, table.names, options), getattr(options, f"{role}_column")
    if not found and wanted and wanted.lower() != "none":
        raise LogError(f"has no column {wanted!r} for --{role}-column")
    if len(found) > 1 and found[0].rank == found[1].rank:
        raise LogError(f"both {found[0].name!r} and {found[1].name!r} could be the {role}; choose with --{role}-column")
    return found[0] if found else None
