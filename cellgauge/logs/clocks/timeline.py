"""One way to read time from a table's columns, and a pass over the table in that way."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.logs import values
from cellgauge.logs.clocks import dates
from cellgauge.logs.clocks.dates import DAY_S, YEAR_S
from cellgauge.logs.clocks.daylight_saving import DaylightSaving, zone_named
from cellgauge.logs.clocks.mending import Rebooting, Spreading, Turning
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import Column
from cellgauge.logs.naming.vocabulary import UNITS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S, Floats, Ints

FACTORS = {unit: factor for unit, (_, factor) in UNITS["time"].items() if unit != "h:m:s"}
CALENDAR_FORMS = ("date-time", "timestamp", "serial date", "formatted")
Groups = Sequence[tuple[Hashable, Ints]]
"""The rows of each battery or series in a batch. Each has a clock of its own."""

_FORMS = {
    "date": dates.DATE_ONLY,
    "date-time": dates.DATE_TIME,
    "h:m:s": dates.DURATION,
    "m:s": r"^\d+:\d+[.,]?\d*$",
}
_FORM_ROWS = 2000
_SERIAL_DAYS_TO_1970 = 25_569
_UNSET_S = 5 * YEAR_S
"""A date this far behind the log's usual one comes from a clock that has not been set."""
_COARSE_SHARE = 0.3
"""Stamps are coarser than the rows if this share of rows repeat one. A cycler does so only where a step changes."""
_STAMP_RESOLUTIONS_S = (1.0, 60.0)


def form_of(column: pa.Array) -> str:
    """How a column tells time: "number", "duration", "timestamp", "empty", or a key of `_FORMS`."""
    if not len(present := column.drop_null()[:_FORM_ROWS]):
        return "empty"
    if pa.types.is_timestamp(column.type):
        return "timestamp"
    if pa.types.is_duration(column.type) or values.is_numeric(column):
        return "duration" if pa.types.is_duration(column.type) else "number"
    if pa.types.is_string(column.type) and values.matches(present, dates.ISO + "Z?$").all():
        return "date-time"
    if not len(text := dates.respelt(present).drop_null()):
        return "empty"
    return next((form for form, pattern in _FORMS.items() if values.matches(text, pattern).mean() > 0.5), "number")


class Timeline:
    """A column of times, with the column of dates if it needs one, and their form and unit."""

    def __init__(self, column: Column, head: Batch, options: ReadOptions, decimal: str, date: Column | None) -> None:
        self.column, self.decimal, self.order = column, decimal, options.date_order
        self.zone = zone_named(options.time_zone) if options.time_zone else None
        self.form = form_of(head.columns[column.position])
        self.unit = column.unit if column.unit in FACTORS else None
        self.date = None
        self.format: str | None = None
        written_date = date is not None and form_of(head.columns[date.position]) == "date"
        time_of_day = self.form == "h:m:s" or (self.form == "m:s" and written_date)
        if date and time_of_day and (column.rank > 1 or options.time_column):
            self.date, self.form = date, "date-time"
        self.is_dated = self.is_newest_first = False
        self.period_s: float | None = None
        self.unset_s, self.usual_step_s = -np.inf, 0.0
        self.coarse: tuple[float, float] | None = None
        """The resolution of date-times that several rows share, and how many usually do."""
        self.witnessed_origin_s = np.nan
        """The Unix time at which the column read 0, by another one that has dates."""
        self.is_ambiguous = False
        """Whether the head's dates would be others with day and month the other way round."""

    def __str__(self) -> str:
        name = " and ".join(repr(column.name) for column in (self.date, self.column) if column)
        if self.form in CALENDAR_FORMS:
            return f"{name}, as seconds since the first date-time"
        return f"{name} in {self.unit if self.form == 'number' else self.form}"

    @property
    def positions(self) -> list[int]:
        """The columns that it reads."""
        return [column.position for column in (self.column, self.date) if column]

    def written(self, head: Batch) -> Floats:
        """The head's times in seconds, unmended."""
        return _Written(self).seconds(head)

    def unix_s(self, head: Batch) -> Floats:
        """The head's times as Unix times, unmended."""
        written = _Written(self)
        return written.seconds(head) + written.unix_origin_s

    def has_sure_dates(self, head: Batch) -> bool:
        """Whether the order of day and month is known, or does not matter."""
        written = _Written(self)
        written.seconds(head)
        return not written.is_ambiguous

    def study(self, head: Batch, groups: Groups) -> None:
        """Learn from the head which way time runs, and what there will be to mend."""
        written = _Written(self)
        time_s = written.seconds(head)
        steps_s = np.concatenate([np.diff(time_s[rows][np.isfinite(time_s[rows])]) for _, rows in groups])
        rising, falling = int((steps_s > 0).sum()), int((steps_s < 0).sum())
        self.is_newest_first = falling > max(2 * rising, 1)
        self.usual_step_s = float(np.median(steps_s[steps_s > 0])) if rising else 0.0
        usual_s = values.typical(time_s)
        self.is_dated = bool(EARLIEST_UNIX_S < usual_s + written.origin_s < LATEST_UNIX_S)
        self.is_ambiguous = written.is_ambiguous
        if isinstance(written.calendar, dates.Calendar) and len(written.calendar.orders) == 1:
            self.order = written.calendar.orders[0]
        if self.is_dated:
            self.unset_s = usual_s - _UNSET_S
        if isinstance(written.calendar, dates.FormattedCalendar):
            self.period_s = written.calendar.period_s
        elif (self.form == "h:m:s" or "today" in self.column.name.lower()) and not (time_s > DAY_S).any():
            self.period_s = DAY_S
        is_shared = rising > 0 and np.mean(steps_s == 0) > _COARSE_SHARE
        if self.form in CALENDAR_FORMS and is_shared and self.usual_step_s in _STAMP_RESOLUTIONS_S:
            resolution_s = self.usual_step_s if (steps_s % self.usual_step_s == 0).all() else 0.0
            self.coarse = (resolution_s, len(steps_s) / rising) if resolution_s else None


class _Written:
    """One pass over times as they are written. Date-times count from the first, whose Unix time is `origin_s`."""

    def __init__(self, line: Timeline) -> None:
        self._line, name = line, line.column.name
        self.calendar = dates.FormattedCalendar(name, line.format) if line.format else dates.Calendar(name, line.order)
        self._first = np.nan
        self.origin_s, self.is_local = 0.0, False

    @property
    def unix_origin_s(self) -> float:
        """`origin_s` in UTC. A local time with no zone counts as that."""
        if not (self.is_local and self._line.zone and EARLIEST_UNIX_S < self.origin_s < LATEST_UNIX_S):
            return self.origin_s
        return (dates.EPOCH + timedelta(seconds=self.origin_s)).replace(tzinfo=self._line.zone).timestamp()

    @property
    def is_ambiguous(self) -> bool:
        return isinstance(self.calendar, dates.Calendar) and self.calendar.is_ambiguous

    def _since_first(self, numbers: Floats, factor: float, zero_s: float, is_local: bool) -> Floats:
        """Ticks of `factor` seconds from the Unix time `zero_s`, as seconds since the first."""
        if np.isnan(self._first):
            self._first = next(iter(numbers[np.isfinite(numbers)]), np.nan)
        self.origin_s, self.is_local = round(self._first * factor + zero_s, 3 if zero_s else 6), is_local
        return values.scaled(numbers - self._first, factor)

    def seconds(self, batch: Batch) -> Floats:
        line, serial_zero_s = self._line, -_SERIAL_DAYS_TO_1970 * DAY_S
        column, name = batch.columns[line.column.position], line.column.name
        if line.date and form_of(batch.columns[line.date.position]) == "number":
            days = values.numbers(batch.columns[line.date.position], batch.rows, line.date.name, line.decimal)
            moments_s = np.floor(days) * DAY_S + dates.durations(column, batch.rows, name)
            return self._since_first(moments_s, 1.0, serial_zero_s, is_local=True)
        if line.date:
            column = pc.binary_join_element_wise(
                values.tidy(batch.columns[line.date.position]), values.tidy(column), " "
            )
        if line.form == "timestamp":
            ticks = values.numbers(column.cast(pa.int64()), batch.rows, name, ".")
            return np.round(self._since_first(ticks, FACTORS[column.type.unit], 0.0, column.type.tz is None), 6)
        if line.form == "serial date":
            days = values.numbers(column, batch.rows, name, line.decimal)
            return np.round(self._since_first(days, DAY_S, serial_zero_s, is_local=True), 3)
        if pa.types.is_duration(column.type):
            return values.numbers(column.cast(pa.int64()), batch.rows, name, ".") * FACTORS[column.type.unit]
        if line.form in ("date-time", "date", "formatted"):
            time_s = self.calendar.seconds(column, batch.rows)
            self.origin_s, self.is_local = self.calendar.origin_s, self.calendar.is_local
            return time_s
        if line.form == "h:m:s":
            return dates.durations(column, batch.rows, name)
        if line.form == "m:s":
            cause = "may be hours and minutes, or minutes and seconds with the hours lost"
            remedy = "save the times as h:mm:ss, or give --time-format"
            raise LogError(f"{column[0].as_py()!r} in column {name!r} {cause}; {remedy}", int(batch.rows[0]))
        numbers = values.numbers(column, batch.rows, name, line.decimal, line.unit)
        return values.scaled(numbers, FACTORS[line.unit or "s"])


class Clock:
    """One pass over a table's times, in seconds that run on through midnight, daylight saving and reboots.

    With `spread`, rows that share a coarse stamp get times of their own. What was mended is told in `notes`.
    """

    def __init__(self, line: Timeline, notes: dict[str, str], zone: ZoneInfo | None, spread: bool) -> None:
        self._line, self._notes, self._written = line, notes, _Written(line)
        self._coarse = line.coarse if spread else None
        self.daylight_saving = DaylightSaving(zone)
        self._menders: dict[str, dict[Hashable, Callable[[Floats], Floats]]] = defaultdict(dict)
        self._zero_s = np.nan if line.form in CALENDAR_FORMS else 0.0

    @property
    def origin_s(self) -> float:
        """The Unix time at which these seconds are 0, once there have been some; NaN if the table has no dates."""
        line = self._line
        if not line.is_dated or line.is_ambiguous or np.isfinite(line.witnessed_origin_s):
            return line.witnessed_origin_s
        return self._written.unix_origin_s + self._zero_s

    def seconds(self, batch: Batch, groups: Groups) -> Floats:
        """The next batch's times, NaN where they are missing."""
        line, time_s = self._line, self._written.seconds(batch)
        origin_s, period_s, coarse = self._written.origin_s, line.period_s, self._coarse
        if period_s:
            turn = "midnight" if period_s == DAY_S else "the new year"
            time_s = self._mended(batch, groups, time_s, lambda: Turning(period_s), f"time runs on through {turn}")
        if line.is_dated:
            note = "rows from a clock that was not set yet were placed by the rows around them"
            time_s = self._mended(
                batch, groups, time_s, lambda: Rebooting(line.unset_s, origin_s, line.usual_step_s), note
            )
        if self._written.is_local:
            time_s = self._without_daylight_saving(batch, groups, time_s)
        if coarse:
            note = f"rows that share a stamp were spread over its {coarse[0]:g} s"
            time_s = self._mended(batch, groups, time_s, lambda: Spreading(*coarse), note)
        if np.isnan(self._zero_s):
            self._zero_s = next(iter(time_s[np.isfinite(time_s)]), np.nan)
        return np.round(time_s - self._zero_s, 6) if self._zero_s else time_s

    def _mended(
        self, batch: Batch, groups: Groups, time_s: Floats, make: Callable[[], Callable[[Floats], Floats]], note: str
    ) -> Floats:
        menders, mended_s, known = self._menders[note], time_s.copy(), np.isfinite(time_s)
        for key, rows in groups:
            if len(timed := rows[known[rows]]):
                if key not in menders:
                    menders[key] = make()
                mended_s[timed] = menders[key](time_s[timed])
        self._tell(note, batch, known & (mended_s != time_s))
        return mended_s

    def _without_daylight_saving(self, batch: Batch, groups: Groups, time_s: Floats) -> Floats:
        timed = {key: own for key, rows in groups if len(own := rows[np.isfinite(time_s[rows])])}
        local_s = {key: time_s[rows] + self._written.origin_s for key, rows in timed.items()}
        shifts_s = np.zeros(len(time_s))
        for key, own_s in self.daylight_saving.shifts_s(local_s).items():
            shifts_s[timed[key]] = own_s
        note = f"a change of daylight saving was undone, as in {self.daylight_saving.zone}"
        self._tell(note + ("" if self._line.zone else "; --time-zone names another zone, or UTC"), batch, shifts_s != 0)
        return time_s + shifts_s

    def _tell(self, note: str, batch: Batch, changed: np.ndarray) -> None:
        if changed.any():
            self._notes.setdefault(note, f"from row {batch.rows[changed][0]}: {note}")
