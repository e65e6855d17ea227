"""Reads a table of capacities, from a file or from columns in memory: histories to forecast, or tests for a fit."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.forecasting.faults import PLAUSIBLE_SOH, Measurements, mended, to_soh
from cellgauge.logs import values
from cellgauge.logs.clocks.choice import dates_of
from cellgauge.logs.clocks.timeline import FACTORS, form_of
from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.containers import open_table
from cellgauge.logs.formats.frames import Frame
from cellgauge.logs.naming.files import log_name
from cellgauge.logs.naming.headers import Column, candidates, lacking, no_header
from cellgauge.logs.naming.vocabulary import UNITS
from cellgauge.logs.naming.words import squash
from cellgauge.logs.options import HistoryOptions, ReadOptions
from cellgauge.logs.table import Batch, Table
from estimators.fleet.inputs import CapacityTest
from estimators.interface import Floats
from estimators.life import History
from estimators.life.history import SECONDS_PER_CYCLE

MOST_ROWS, MOST_TESTS = 5_000_000, 2_000
_SHARES = ("soh", "stateofhealth", "retention")  # words in the header of a capacity that is relative

Warn = Callable[[str], None]


class Histories(NamedTuple):
    """By cell, in order of first appearance. A cell with no usable row has an empty history."""

    cells: dict[str, History]
    dates_s: dict[str, Floats]
    """The Unix time of each point of a history, NaN where the table gives none."""
    by_date: bool
    """Whether the table has no cycles. A history then counts `SECONDS_PER_CYCLE` from its first date as one."""


@dataclass(frozen=True, repr=False)
class _TestOptions(HistoryOptions):
    roles = ("time", "capacity")


def read_histories(source: Any, capacity_ah: float, options: HistoryOptions, warn: Warn) -> Histories:
    """Read capacities over cycles, over dates, or over both.

    Args:
        source: A file's path, a pandas, Polars or Arrow table, or a mapping of names to columns.
        capacity_ah: The rated capacity.
        options: Overrides of the reader's decisions.
        warn: Takes a line for each kind of fault that was mended.

    Raises:
        LogError: The table cannot be read, or has a fault that cannot be mended.
    """
    with _opened(source, options, warn) as (table, lone_name, notes):
        cells, unit = _measurements(table, options, "cycles", lone_name, notes)
        if by_date := _column("cycles", table, options) is None:
            first_s = {name: np.fmin.reduce(cell.dates_s) for name, cell in cells.items()}
            cells = {
                name: c._replace(cycles=(c.dates_s - first_s[name]) / SECONDS_PER_CYCLE) for name, c in cells.items()
            }
        cells = mended(to_soh(cells, unit, capacity_ah, notes), notes, "date" if by_date else "cycle")
    histories = {name: History(cell.cycles, cell.capacity) for name, cell in cells.items()}
    return Histories(histories, {name: cell.dates_s for name, cell in cells.items()}, by_date)


def read_tests(
    source: Any, capacity_ah: float, logs: ReadOptions | None, lone_name: str | None, warn: Warn
) -> list[CapacityTest]:
    """The rows of a table with `cell`, `time_s` or `date`, and `capacity_ah`.

    Its dates are read as the `logs`' are. It needs no `cell` if there is only one battery, which is `lone_name`.

    Raises:
        LogError: The table cannot be read, has more than `MOST_TESTS` rows, or has a capacity that no cell can have.
    """
    logs, tests = logs or ReadOptions(), []
    options = _TestOptions(date_order=logs.date_order, time_zone=logs.time_zone)
    with _opened(source, options, warn) as (table, _, notes):
        if lone_name is None and not lacking(table.names, options) and not _column("cell", table, options):
            raise LogError("needs a column 'cell', with each test's battery: its id, or the name of its log")
        cells, unit = _measurements(table, options, "time", lone_name or "", notes)
        if sum(len(cell.rows) for cell in cells.values()) > MOST_TESTS:
            raise LogError(f"has more than the limit of {MOST_TESTS:,} tests; a few for each battery are enough")
        for name, cell in to_soh(cells, unit, capacity_ah, notes).items():
            for row, time_s, soh, unix_s in zip(*(column.tolist() for column in cell), strict=True):
                if np.isnan(soh) or (np.isnan(time_s) and np.isnan(unix_s)):
                    notes.append(f"row {row} (cell {name!r}): no time or no capacity, so left out")
                elif not PLAUSIBLE_SOH[0] / 2 < soh <= PLAUSIBLE_SOH[1]:
                    cause = f"cell {name!r} cannot hold {soh * capacity_ah:g} Ah if it is rated {capacity_ah:g} Ah"
                    raise LogError(cause, row)
                else:
                    tests.append(CapacityTest(name, time_s, soh * capacity_ah, unix_s))
        if not tests:
            raise LogError("has no row with both a time and a capacity")
    return tests


@contextmanager
def _opened(source: Any, options: HistoryOptions, warn: Warn) -> Iterator[tuple[Table, str, list[str]]]:
    """The table, the name of its cell if it has only one, and a list for notes. Errors and notes name its file."""
    path, notes = Path(source) if isinstance(source, str | os.PathLike) else None, list[str]()
    try:
        table = open_table(path, options) if path else Frame(source, options)
        yield table, log_name(path) if path else "cell", notes
    except LogError as error:
        error.path = path
        raise
    for note in (*table.notes.values(), *notes):
        warn(f"{path}: {note}" if path else note)


def _measurements(
    table: Table, options: HistoryOptions, role: str, lone_name: str, notes: list[str]
) -> tuple[dict[str, Measurements], str | None]:
    """Each cell's rows as they stand, and the capacity's unit: "share" for a fraction or percentage, None if unsaid.

    `role` is that of the column that counts: "cycles", or "time" in seconds.
    """
    if lacking(table.names, options):
        raise no_header([table.names], options)
    count, capacity, cell = (_column(each, table, options) for each in (role, "capacity", "cell"))
    date = _date_column(table, options)
    assert capacity is not None
    if options.capacity_unit not in (None, *UNITS["capacity"]):
        raise LogError(
            f"the capacity unit must be one of {', '.join(UNITS['capacity'])}, not {options.capacity_unit!r}"
        )
    positions = [column.position for column in (count, capacity, cell) if column]
    if len(set(positions)) < len(positions):
        raise LogError("the cell, the cycles and the capacity each need a column of their own")
    batch = table.whole(
        list(dict.fromkeys([*positions, *([date.position] if date else [])])), MOST_ROWS, "split it by cell"
    )
    columns, rows = batch
    if count and role == "time" and form_of(columns[count.position]) not in ("number", "empty"):
        count, date = None, count
    numeric = [columns[column.position] for column in (count, capacity) if column]
    decimal = options.decimal or values.decimal_mark(numeric, table.separator, rows)
    relative = any(word in squash(capacity.name) for word in _SHARES)
    unit = options.capacity_unit or capacity.unit or ("share" if relative else None)
    counts, dates_s = np.full((2, len(rows)), np.nan)
    if count:
        counts = values.numbers(numeric[0], rows, count.name, decimal) * FACTORS.get(count.unit or "s", 1.0)
    try:
        dates_s = dates_of(date, batch, options, decimal) if date else dates_s
    except LogError as error:
        if not count or options.date_column:
            raise
        notes.append(f"the dates are not used: {error}")
    held = values.numbers(numeric[-1], rows, capacity.name, decimal, "%" if unit == "share" else unit)
    found = Measurements(rows, counts, held, dates_s)
    return _by_cell(found, cell, batch) if cell else {lone_name: found}, unit


def _by_cell(found: Measurements, cell: Column, batch: Batch) -> dict[str, Measurements]:
    try:
        names = pc.utf8_trim_whitespace(batch.columns[cell.position].cast(pa.string())).fill_null("")
    except pa.ArrowException as error:
        raise LogError(f"the column {cell.name!r} holds neither names nor numbers") from error
    if (blank := np.asarray(pc.equal(names, ""))).any():
        raise LogError(f"the column {cell.name!r} is empty; each row needs its cell's name", int(batch.rows[blank][0]))
    encoded = names.dictionary_encode()
    codes = np.asarray(encoded.indices)
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return {name: found.only(own) for name, own in zip(encoded.dictionary.to_pylist(), groups, strict=True)}


def _date_column(table: Table, options: HistoryOptions) -> Column | None:
    found, wanted = candidates("clock", table.names, options), options.date_column
    if not found and wanted and wanted.lower() != "none":
        raise LogError(f"has no column {wanted!r} for --date-column")
    return found[0] if found else None


def _column(role: str, table: Table, options: HistoryOptions) -> Column | None:
    found, wanted = candidates(role, table.names, options), getattr(options, f"{role}_column")
    if not found and wanted and wanted.lower() != "none":
        raise LogError(f"has no column {wanted!r} for --{role}-column")
    if len(found) > 1 and found[0].rank == found[1].rank:
        raise LogError(f"both {found[0].name!r} and {found[1].name!r} could be the {role}; choose with --{role}-column")
    return found[0] if found else None
