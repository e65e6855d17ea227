"""Decides which column tells the time, and in which unit."""

import re

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.clocks.dates import DAY_S
from cellgauge.logs.clocks.timeline import CALENDAR_FORMS, FACTORS, Timeline, form_of
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import Column
from cellgauge.logs.naming.words import BY_WORDS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S, Floats

_SERIAL_DAYS = (36_000, 60_000)
"""A spreadsheet's numbers for the dates of 1998 to 2064."""
_LONGEST_SERIAL_STEP_DAYS = 0.05
_WHOLE_SECOND_TOLERANCE_S = 0.1  # a spreadsheet keeps a day to six decimals or more
_PACE_TOLERANCE = 4 / 3
"""A unit keeps pace with the wall clock if it is right within this factor."""
_LEAST_WITNESS_ROWS = 20
_FULL_DIGITS = ("%Y%m%d%H%M%S", 1.97e13, 2.1e13)
"""Numbers in this range can only be a whole date and time, written without separators."""
_LEAST_PACKED_DIGITS = 1e7
_LEAST_PACKED_MOMENTS = 30


def unix_unit(usual: float) -> str | None:
    """The unit in which a number is a moment of our time, counted from 1970."""
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if EARLIEST_UNIX_S < usual * FACTORS[unit] < LATEST_UNIX_S), None)


def _calendar_unit(column: Column, numbers: Floats) -> str | None:
    """The unit in which these numbers are a date of our time: since 1970, or a spreadsheet's days."""
    if not len(known := numbers[np.isfinite(numbers)]):
        return None
    usual, steps = float(np.median(known)), np.abs(np.diff(known, prepend=known[0]))
    could_be_serial = _SERIAL_DAYS[0] < usual < _SERIAL_DAYS[1] and np.median(steps) < _LONGEST_SERIAL_STEP_DAYS
    if could_be_serial and (re.search("(?i)dat|stamp|real|dpt", column.name) or _are_whole_seconds(steps[steps > 0])):
        return "d"
    return unix_unit(usual)


def _are_whole_seconds(steps_days: Floats) -> bool:
    """Whether steps are whole seconds as fractions of a day, and not a fast logger's round fractions of a second."""
    is_whole = np.abs(steps_days * DAY_S - (steps_days * DAY_S).round()) < _WHOLE_SECOND_TOLERANCE_S
    is_decimal = np.isclose(steps_days, steps_days.round(4), rtol=0, atol=1e-9)
    return bool(len(steps_days) and is_whole.all() and not is_decimal.all())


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


def _are_packed_digits(numbers: Floats) -> bool:
    """Whether whole numbers end in minutes and seconds, as 507002908 does: a count would pass through 60 to 99."""
    known = numbers[np.isfinite(numbers)]
    if not len(known) or (known % 1).any() or known.min() < _LEAST_PACKED_DIGITS:
        return False
    minutes, seconds = known // 100 % 100, known % 100
    rolls_over = np.ptp(known // 10_000) > 0 or (np.ptp(minutes) > 1 and np.ptp(seconds) >= 30)
    varied = len(np.unique(known % 10_000)) >= _LEAST_PACKED_MOMENTS
    return bool(varied and rolls_over and minutes.max() < 60 and seconds.max() < 60)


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
    paced = (unit for unit, factor in FACTORS.items() if 1 / _PACE_TOLERANCE < ratio / factor < _PACE_TOLERANCE)
    return next(paced, None)


def dates_of(column: Column, batch: Batch, options: ReadOptions, decimal: str) -> Floats:
    """A column of dates or date-times as Unix times, NaN where it is empty. Raises `LogError` if it holds others."""
    line = Timeline(column, batch, options, decimal, None)
    if line.form == "empty":
        return np.full(len(batch.rows), np.nan)
    if line.form == "number":
        usual = values.typical(values.numbers(batch.columns[column.position], batch.rows, column.name, decimal))
        line.unit = unix_unit(usual)
        line.form = "serial date" if _SERIAL_DAYS[0] < usual < _SERIAL_DAYS[1] else line.form
    if not (line.form in (*CALENDAR_FORMS, "date") or (line.form == "number" and line.unit)):
        raise LogError(f"column {column.name!r} holds no dates; write them as 2025-03-31", int(batch.rows[0]))
    return line.unix_s(batch)


def choose_timeline(
    found: dict[str, list[Column]],
    head: Batch,
    options: ReadOptions,
    decimal: str,
    usual_unit: str | None,
    notes: dict[str, str],
) -> Timeline:
    """The best of the columns `found` for "time" and "clock". Raises `LogError` if none serves, or its unit is unsure.

    `usual_unit` is for a column that states none, where no clock tells; None makes that an error.
    """
    date = next((column for column in found["clock"] if _is_date(column, head, decimal)), None)
    times, clocks = (
        [line for c in found[role] if (line := Timeline(c, head, options, decimal, date)).form not in ("empty", "date")]
        for role in ("time", "clock")
    )
    clocks = [line for line in clocks if line.column != date]
    if not times + clocks:
        name = (found["time"] + found["clock"])[0].name
        raise LogError(f"column {name!r} holds no times; name another with --time-column", int(head.rows[0]))
    if options.time_format:
        line = next((line for line in times + clocks if line.column.rank > 1 or line in clocks), (times + clocks)[0])
        if line.form != "timestamp":
            line.form, line.format = "formatted", options.time_format
            line.date = line.date if "%d" in options.time_format else None
        return line
    for line in times + clocks:
        if line.form == "number" and line.unit is None and (line in clocks or line.column.rank > 1):
            try:
                line.unit = _calendar_unit(line.column, line.written(head))
            except LogError:
                continue  # it raises again if this is the column to read
            line.form = "serial date" if line.unit == "d" else line.form
    clock = next((line for line in clocks + times if line.form in CALENDAR_FORMS), None)
    clock = clock or next((line for line in clocks if line.unit), None)
    line = (times + clocks)[0]
    if line is clock and not options.time_column and not _is_readable(line, head):
        line = clock = next((each for each in clocks if each.form == "number" and each.unit), line)
    if clock and not options.time_column and line.column.rank > 1 and line is not clock:
        # A bare "Time" that keeps starting again is the step's.
        is_unsure = line.form == "m:s" or line.column.rank >= BY_WORDS
        if is_unsure or ((np.diff(line.written(head)) < 0).any() and not (np.diff(clock.written(head)) < 0).any()):
            line = clock
    if line.form == "number":
        _settle_unit(line, None if clock is line else clock, head, options, usual_unit, notes)
    # A Unix time is the best witness: it has no zone to guess, and no order of day and month.
    witness = next((each for each in clocks if each.form == "number" and each.unit), clock)
    if witness and witness is not line and not (line.form == "number" and line in clocks):
        line.witnessed_origin_s = _origin_s(line, witness, head)
    return line


def _is_readable(line: Timeline, head: Batch) -> bool:
    """It is not if the order of its day and month cannot be told. A Unix time beside it then serves."""
    try:
        line.written(head)
    except LogError:
        return False
    return True


def _origin_s(line: Timeline, clock: Timeline, head: Batch) -> float:
    """The Unix time at which `line` read 0 by the wall clock, or NaN."""
    try:
        origin_s = values.typical(clock.unix_s(head) - line.written(head)) if clock.has_sure_dates(head) else np.nan
    except LogError:
        return np.nan  # the clock is only a witness, and need not be readable
    return round(origin_s, 3) if EARLIEST_UNIX_S < origin_s < LATEST_UNIX_S else np.nan


def _settle_unit(
    line: Timeline,
    clock: Timeline | None,
    head: Batch,
    options: ReadOptions,
    usual_unit: str | None,
    notes: dict[str, str],
) -> None:
    if options.time_unit:
        line.unit = options.time_unit
        return
    name, stated, paced = line.column.name, line.unit, None
    numbers = values.numbers(head.columns[line.column.position], head.rows, name, line.decimal, stated)
    if line.column.unit is None and _FULL_DIGITS[1] < values.typical(numbers) < _FULL_DIGITS[2]:
        line.form, line.format = "formatted", _FULL_DIGITS[0]
        return
    if line.column.unit is None and _are_packed_digits(numbers):
        cause = f"column {name!r} looks like dates and times written as digits, such as {np.nanmax(numbers):.0f}"
        remedy = "give --time-format, such as %m%d%H%M%S, or --time-unit if they are a count"
        raise LogError(f"{cause}; {remedy}", int(head.rows[0]))
    if clock:
        try:
            paced = _unit_by_clock(numbers, clock.written(head))
        except LogError:
            paced = None  # the clock is only a witness, and need not be readable
        if stated and paced and stated != paced and len(numbers) > _LEAST_WITNESS_ROWS and np.ptp(numbers) > 0:
            cause = f"column {name!r} claims {stated}, but by {clock.column.name!r} it counts {paced}"
            raise LogError(f"{cause}; give --time-unit", int(head.rows[1]))
    shown = stated or paced or unix_unit(values.typical(numbers))
    line.unit = shown or usual_unit
    if line.unit is None:
        raise LogError(f"column {name!r} has no unit and nothing shows it; give --time-unit")
    if not shown:
        notes["time unit"] = f"{name!r} states no unit; if it is not {line.unit}, give --time-unit"
