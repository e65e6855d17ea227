"""Decides which column tells the time and how, and reads it."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.headers import Column
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch
from cellgauge.logs.vocabulary import UNITS
from estimators.interface import Floats

_FACTORS = {unit: factor for unit, (_, factor) in UNITS["time"].items() if unit != "h:m:s"}
_CLOCK_FORMS = ("date-time", "timestamp", "serial date")
_FORMS = {
    "date": values.DATE_ONLY,
    "date-time": values.DATE_TIME,
    "h:m:s": values.DURATION,
    "m:s": r"^\d+:\d+[.,]?\d*$",
}


def form_of(column: pa.Array) -> str:
    if not len(present := column.drop_null()[:2000]):
        return "empty"
    if pa.types.is_timestamp(column.type):
        return "timestamp"
    if pa.types.is_duration(column.type) or values.is_numeric(column):
        return "duration" if pa.types.is_duration(column.type) else "number"
    if not len(text := values.tidy(present).drop_null()):
        return "empty"
    return next((form for form, pattern in _FORMS.items() if values.matches(text, pattern).mean() > 0.5), "number")


class Timeline:
    """One way to read time from a file's columns."""

    def __init__(self, column: Column, head: Batch, options: ReadOptions, decimal: str, date: Column | None) -> None:
        self.column, self._decimal, self._order = column, decimal, options.date_order
        self.form = form_of(head.columns[column.position])
        self.unit = column.unit if column.unit in _FACTORS else None
        self.date = None
        written_date = date is not None and form_of(head.columns[date.position]) == "date"
        time_of_day = self.form == "h:m:s" or (self.form == "m:s" and written_date)
        if date and time_of_day and (column.rank > 1 or options.time_column):
            self.date, self.form = date, "date-time"

    def __str__(self) -> str:
        name = " and ".join(repr(column.name) for column in (self.date, self.column) if column)
        if self.form in _CLOCK_FORMS:
            return f"{name}, as seconds since the first date-time"
        return f"{name} in {self.unit if self.form == 'number' else self.form}"

    def reader(self) -> Callable[[Batch], Floats]:
        """A function for one pass over the file's batches."""
        return partial(self._seconds, values.Calendar(self.column.name, self._order), [])

    def _seconds(self, calendar: values.Calendar, origin: list[float], batch: Batch) -> Floats:
        column, name = batch.columns[self.column.position], self.column.name
        if self.date and form_of(batch.columns[self.date.position]) == "number":
            days = values.numbers(batch.columns[self.date.position], batch.rows, self.date.name, self._decimal)
            return _since_first(np.floor(days) * values.DAY_S + values.durations(column, batch.rows, name), origin)
        if self.date:
            column = pc.binary_join_element_wise(
                values.tidy(batch.columns[self.date.position]), values.tidy(column), " "
            )
        if self.form == "timestamp":
            ticks = values.numbers(column.cast(pa.int64()), batch.rows, name, ".")
            return np.round(scaled(_since_first(ticks, origin), _FACTORS[column.type.unit]), 6)
        if self.form == "serial date":
            days = _since_first(values.numbers(column, batch.rows, name, self._decimal), origin)
            return np.round(days * values.DAY_S, 3)
        if pa.types.is_duration(column.type):
            return values.numbers(column.cast(pa.int64()), batch.rows, name, ".") * _FACTORS[column.type.unit]
        if self.form in ("date-time", "date"):
            return calendar.seconds(column, batch.rows)
        if self.form == "h:m:s":
            return values.durations(column, batch.rows, name)
        if self.form == "m:s":
            cause = "may be hours and minutes, or minutes and seconds with the hours lost; save the times as h:mm:ss"
            raise LogError(f"{column[0].as_py()!r} in column {name!r} {cause}", int(batch.rows[0]))
        return scaled(values.numbers(column, batch.rows, name, self._decimal, self.unit), _FACTORS[self.unit or "s"])


def _since_first(numbers: Floats, origin: list[float]) -> Floats:
    """`origin` remembers the first value from batch to batch."""
    origin[:] = origin or numbers[np.isfinite(numbers)][:1]
    return numbers - origin[0] if origin else numbers


def _is_date(column: Column, head: Batch, decimal: str) -> bool:
    """Whether a column holds dates without a time of day, written out or as a spreadsheet's serial numbers."""
    form = form_of(head.columns[column.position])
    if form != "number" or column.rank < 2:
        return form == "date"
    try:
        days = values.numbers(head.columns[column.position], head.rows, column.name, decimal)
    except LogError:
        return False
    return _calendar_unit(column, days) == "d" and bool((days == np.floor(days)).all())


def scaled(numbers: Floats, factor: float) -> Floats:
    """Dividing by 1000 gives the nearest float to the decimal value; multiplying by 0.001 does not."""
    return numbers / round(1 / factor) if factor <= 0.01 else numbers * factor


def _calendar_unit(column: Column, numbers: Floats) -> str | None:
    """The unit in which these numbers are a date of our time: since 1970, or a spreadsheet's days."""
    if not len(known := numbers[np.isfinite(numbers)]):
        return None
    typical = np.median(known)
    named = re.search("(?i)dat|stamp|real|dpt", column.name)
    if named and 36_000 < typical < 60_000 and np.median(np.diff(known, prepend=known[0])) < 0.05:
        return "d"
    return next((unit for unit in ("s", "ms", "us", "ns") if 6e8 < typical * _FACTORS[unit] < 4e9), None)


def _unit_by_clock(numbers: Floats, clock_s: Floats) -> str | None:
    """The unit in which `numbers` keep pace with the wall clock. A median of spans is blind to pauses."""
    ticks = np.flatnonzero(clock_s[1:] != clock_s[:-1]) + 1  # the clock may be coarser than the rows
    numbers, clock_s = numbers[ticks], clock_s[ticks]
    lag = max(len(numbers) // 20, min(len(numbers) - 1, 5), 1)
    with np.errstate(invalid="ignore"):
        spans, spans_s = numbers[lag:] - numbers[:-lag], clock_s[lag:] - clock_s[:-lag]
    good = (spans > 0) & (spans_s > 0) & np.isfinite(spans + spans_s)
    if not good.any():
        return None
    ratio = np.median(spans_s[good] / spans[good])
    return next((unit for unit, factor in _FACTORS.items() if 0.75 < ratio / factor < 1.33), None)


def choose_timeline(
    found: dict[str, list[Column]],
    head: Batch,
    options: ReadOptions,
    decimal: str,
    usual_unit: str | None,
    notes: dict[str, str],
) -> Timeline:
    """`usual_unit` is for a column that states none, where no clock tells; None makes that an error."""
    date = next((column for column in found["clock"] if _is_date(column, head, decimal)), None)
    times, clocks = (
        [line for c in found[role] if (line := Timeline(c, head, options, decimal, date)).form not in ("empty", "date")]
        for role in ("time", "clock")
    )
    for line in times + clocks:
        if line.form == "number" and line.unit is None and (line in clocks or line.column.rank > 1):
            try:
                line.unit = _calendar_unit(line.column, line.reader()(head))
            except LogError:
                continue  # it raises again if this is the column to read
            line.form = "serial date" if line.unit == "d" else line.form
    clocks = [line for line in clocks if line.column != date]
    clock = next((line for line in clocks + times if line.form in _CLOCK_FORMS), None)
    clock = clock or next((line for line in clocks if line.unit), None)
    if not times + clocks:
        name = (found["time"] + found["clock"])[0].name
        raise LogError(f"column {name!r} holds no times; name another with --time-column", int(head.rows[0]))
    line = (times + clocks)[0]
    if clock and not options.time_column and line.column.rank > 1 and line is not clock:
        # A bare "Time" that keeps starting again is the step's.
        restarts = line.form == "m:s" or (np.diff(line.reader()(head)) < 0).any()
        if restarts and not (np.diff(clock.reader()(head)) < 0).any():
            line = clock
    if line.form != "number":
        return line
    if options.time_unit:
        line.unit = options.time_unit
        return line
    stated, paced = line.unit, None
    if clock and clock is not line:
        line.unit = "s"
        numbers = line.reader()(head)
        try:
            paced = _unit_by_clock(numbers, clock.reader()(head))
        except LogError:
            paced = None  # the clock is only a witness, and need not be readable
        if stated and paced and stated != paced and len(numbers) > 20 and np.ptp(numbers) * _FACTORS[stated] > 0:
            cause = f"column {line.column.name!r} claims {stated}, but by {clock.column.name!r} it counts {paced}"
            raise LogError(f"{cause}; give --time-unit", int(head.rows[1]))
    line.unit = stated or paced or usual_unit
    if line.unit is None:
        raise LogError(f"column {line.column.name!r} has no unit and nothing shows it; give --time-unit")
    if not stated and not paced:
        notes["time unit"] = f"{line.column.name!r} states no unit; if it is not {line.unit}, give --time-unit"
    return line
