"""Turns a column's text into durations and date-times, or names the row that is none."""

import re
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.vocabulary import ZONE_HOURS
from cellgauge.logs.values import as_floats, is_numeric, matches, require, tidy
from estimators.interface import Floats, Ints

DURATION = (
    r"^(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*|[ .:-]))?(?P<hours>\d+):(?P<minutes>[0-5]?\d):"
    r"(?P<seconds>(?:[0-5]?\d|60)(?:[.,]\d*)?)\s*(?P<half>[ap]m)?$"
)
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.年 ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/.月, ]+(?P<c>\d{1,4})日?"
)
DATE_ONLY = _DATE + "$"
DATE_TIME = _DATE + (
    r"(?:[t_, ]+(?P<hours>[01]?\d|2[0-4]):(?P<minutes>[0-5]?\d)(?::(?P<seconds>(?:[0-5]?\d|60)(?:[.,:]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone_name>z|[a-z]{1,3}[tzck])?"
    r"(?:(?P<zone>[-+]\d\d?):?(?P<zone_minutes>\d\d)?(?: [a-z]{3,5}| ?\(.*\)|\[.*\])?)?)?$"
)
ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_RESPELLINGS = {
    r"^(?:[a-z]{3} )?([a-z]{3}) +(\d\d?) (\d[\d:.]+(?: [a-z]{1,5}| [-+]\d{4})?) (\d{4})$": r"\1 \2 \4 \3",
    r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)": r"\1-\2-\3 \4:\5:\6",
}
"""C's and Java's `Tue Mar 03 21:21:53 CST 2026`, and ISO 8601 without separators, in the form of the others."""
_FIELD_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2, "j": 3}
HOUR_S, DAY_S = 3600, 86_400
YEAR_S = 365 * DAY_S
EPOCH = datetime(1970, 1, 1)
_LEAP_YEAR, _LEAP_DAY = 1972, 59
"""Dates without a year are read in this one, so that 29 February, its day 59 from 0, is among them."""
_MONTH_JUMP_S = 20 * DAY_S


def _field(parts: pa.StructArray, name: str) -> Floats:
    """A captured number: 0 where it is left out, NaN where the whole value is."""
    text = pc.replace_substring_regex(pc.struct_field(parts, name), "[,:]", ".")
    return as_floats(pc.if_else(pc.equal(text, ""), "0", text))


def _time_of_day(parts: pa.StructArray) -> Floats:
    hours, half = _field(parts, "hours"), pc.struct_field(parts, "half")
    hours = np.where(matches(half, "m"), hours % 12 + 12 * matches(half, "p"), hours)
    return hours * HOUR_S + _field(parts, "minutes") * 60 + _field(parts, "seconds")


def durations(column: pa.Array, rows: Ints, name: str) -> Floats:
    """Seconds from the likes of 26:03:04.5 and 1d 02:03:04.5."""
    text = tidy(column)
    # Three digits after a third colon are milliseconds; two are the seconds of d:h:m:s.
    parts = pc.extract_regex(pc.replace_substring_regex(text, r"^(\d+:\d+:\d+):(\d{3})$", r"\1.\2"), DURATION)
    require(np.asarray(parts.is_valid()), text, rows, f"in column {name!r} is not a time of the form h:mm:ss")
    return _field(parts, "days") * DAY_S + _time_of_day(parts)


def respelt(column: pa.Array) -> pa.Array:
    """The column's tidy text, with date-times spelt as `DATE_TIME` expects."""
    text = tidy(column)
    for pattern, replacement in _RESPELLINGS.items():
        if matches(text, pattern).any():
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text


class Calendar:
    """Reads date-times as seconds since the first. It keeps each order of day and month until the dates rule it out."""

    def __init__(self, name: str, order: str | None) -> None:
        self._name = name
        self.orders = [order] if order else ["mdy", "dmy"]
        self._origins: dict[str, float] = {}
        self._last = 0.0
        self._zone_names: set[str] = set()
        self.is_local = True
        """Whether no date-time so far has said its zone."""

    @property
    def origin_s(self) -> float:
        """The first date-time, in seconds since 1970."""
        return self._origins.get(self.orders[0], 0.0)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the first date is another with day and month turned round. Dates with dots have the day first."""
        return self.orders[0] == "mdy" and len({self._origins.get(order) for order in self.orders}) > 1

    def _zone_offsets_s(self, parts: pa.StructArray, rows: Ints) -> Floats:
        has_offset, names = matches(pc.struct_field(parts, "zone"), "."), pc.struct_field(parts, "zone_name")
        encoded = pc.if_else(has_offset, "", names).fill_null("").dictionary_encode()
        self._zone_names.update(name for name in encoded.dictionary.to_pylist() if name)
        if len(self._zone_names) > 1 and (unknown := self._zone_names - ZONE_HOURS.keys()):
            cause = f"column {self._name!r} changes zone, and {min(unknown).upper()!r} is not one that is known"
            raise LogError(f"{cause}; export the times in UTC or with an offset", int(rows[0]))
        self.is_local &= not (self._zone_names or has_offset.any())
        named_hours = np.array([ZONE_HOURS.get(name, 0) for name in encoded.dictionary.to_pylist()])
        sign = np.where(matches(pc.struct_field(parts, "zone"), "-"), -1, 1)
        hours = named_hours[np.asarray(encoded.indices)] + _field(parts, "zone")
        return hours * HOUR_S + sign * _field(parts, "zone_minutes") * 60

    def _iso_parts(self, column: pa.Array, rows: Ints) -> tuple[dict[str, Floats], Floats] | None:
        """The quick way to `_parts`, for times that are all in ISO 8601, and either in UTC or local."""
        if not (pa.types.is_string(column.type) and len(column)) or column.null_count:
            return None
        zone = "UTC" if column[0].as_py().endswith("Z") else None
        if not matches(column, ISO + ("Z$" if zone else "$")).all():
            return None
        try:
            days, microseconds = np.divmod(
                np.asarray(column.cast(pa.timestamp("us", zone)).view(pa.int64())), DAY_S * 10**6
            )
        except pa.ArrowInvalid:
            return None
        self._zone_offsets_s(pc.extract_regex(respelt(column[:1]), DATE_TIME), rows)  # which notes the zone
        return dict.fromkeys(self.orders, days.astype(float)), microseconds / 1e6

    def _parts(self, text: pa.Array, rows: Ints) -> tuple[dict[str, Floats], Floats]:
        """The days since 1970 in each order that may still hold, and the seconds since those days began in UTC."""
        parts = pc.extract_regex(text, DATE_TIME)
        require(np.asarray(parts.is_valid()), text, rows, f"in column {self._name!r} is not a date and time")
        within_day = _time_of_day(parts) - self._zone_offsets_s(parts, rows)
        if len(self.orders) > 1 and matches(pc.struct_field(parts, "mark"), r"\.").any():
            self.orders = ["dmy", "mdy"]
        return {order: _days(parts, order) for order in self.orders}, within_day

    def seconds(self, column: pa.Array, rows: Ints) -> Floats:
        """The next rows' times. Raises `LogError` at one that is no date-time, or whose date may be read two ways."""
        quick = self._iso_parts(column, rows)
        text = column if quick else respelt(column)
        days, within_day = quick or self._parts(text, rows)
        fewest = min(days.values(), key=lambda values: np.isnan(values).sum())
        require(np.isfinite(fewest), text, rows, f"in column {self._name!r} is not a date; check --date-order")
        known = np.flatnonzero(np.isfinite(fewest))
        if not len(known):
            return fewest
        readings = {}
        for order, day in days.items():
            if np.isfinite(day[known]).all():
                origin = self._origins.setdefault(order, day[known[0]] * DAY_S + within_day[known[0]])
                readings[order] = np.round(day * DAY_S - origin + within_day, 6)
        first, *others = readings.values()
        if others and not np.array_equal(first, others[0], equal_nan=True):
            # Read the wrong way round, a midnight becomes a jump of a month.
            jumps = {order: np.abs(np.diff(r[known], prepend=self._last)).max() for order, r in readings.items()}
            best = min(jumps, key=lambda order: jumps[order])
            if jumps[best] > DAY_S or max(jumps.values()) < _MONTH_JUMP_S:
                require(first == others[0], text, rows, "may be day or month first; give --date-order")
            readings = {best: readings[best]}
        self.orders = list(readings)
        self._last = readings[self.orders[0]][known[-1]]
        return readings[self.orders[0]]


def _days(parts: pa.StructArray, order: str) -> Floats:
    """Days since 1970, or NaN where the fields make no date in this order. Names and long years fix their own place."""
    dates = pc.binary_join_element_wise(*(pc.struct_field(parts, name) for name in "abc"), " ").dictionary_encode()
    days = []
    for date in dates.dictionary.to_pylist():
        words = date.split()
        own = "ymd" if len(words[0]) == 4 and words[0].isdigit() else order
        own = "mdy" if words[0].isalpha() else "dmy" if words[1].isalpha() and own != "ymd" else own
        year, month, day = (words[own.index(letter)] for letter in "ymd")
        month = _MONTHS.index(month[:3]) + 1 if month[:3] in _MONTHS else month
        try:
            days.append(np.datetime64(f"{'20' * (len(year) == 2)}{year}-{month:0>2}-{day:0>2}", "D").astype(float))
        except ValueError:
            days.append(np.nan)
    return as_floats(pa.array(days, pa.float64()).take(dates.indices))


class FormattedCalendar:
    """Reads date-times in a format of `datetime.strptime` as seconds since the first."""

    def __init__(self, name: str, time_format: str) -> None:
        self._name, self._format = name, time_format
        fields = set(re.findall("%(.)", time_format))
        self.has_date = bool(fields & set("djcx"))
        self._lacks_year = self.has_date and not fields & set("Yycx")
        self.period_s = YEAR_S if self._lacks_year else None if self.has_date else DAY_S
        """After how long such times begin again, if they do."""
        self.is_local = self.period_s is None and "z" not in fields
        self.origin_s = np.nan
        self._has_leap_day = False
        # Digits that are stored as a number lose their leading zeros, and 107 could be 1-07 or 10-7.
        all_digits = re.fullmatch(f"(%[{''.join(_FIELD_DIGITS)}])+", time_format)
        self._digits = sum(_FIELD_DIGITS[field] for field in fields) if all_digits else 0

    def _parsed(self, text: str) -> float:
        text, time_format = text.removesuffix(".0").zfill(self._digits) if self._digits else text, self._format
        if self._lacks_year:
            text, time_format = f"{_LEAP_YEAR} {text}", f"%Y {time_format}"
        try:
            moment = datetime.strptime(text, time_format)
        except (ValueError, re.error):
            return np.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def seconds(self, column: pa.Array, rows: Ints) -> Floats:
        """The next rows' times. Raises `LogError` at one that does not fit the format."""
        if self._digits and is_numeric(column):
            column = pa.array(as_floats(column), from_pandas=True).cast(pa.int64(), safe=False)
        text = pc.if_else(tidy(column).is_valid(), pc.utf8_trim_whitespace(column.cast(pa.string())), None)
        encoded = text.dictionary_encode()
        parsed = pa.array([self._parsed(each) for each in encoded.dictionary.to_pylist()], pa.float64())
        seconds = as_floats(parsed.take(encoded.indices))
        require(np.isfinite(seconds), text, rows, f"in column {self._name!r} does not fit --time-format {self._format}")
        if self._lacks_year:
            day = np.floor((seconds - (datetime(_LEAP_YEAR, 1, 1) - EPOCH).total_seconds()) / DAY_S)
            self._has_leap_day |= bool((day == _LEAP_DAY).any())
            seconds -= DAY_S * ((day > _LEAP_DAY) & (not self._has_leap_day))
        if np.isnan(self.origin_s):
            self.origin_s = next(iter(seconds[np.isfinite(seconds)]), np.nan)
        return np.round(seconds - self.origin_s, 6)
