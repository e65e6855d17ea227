"""Turns a column's text into numbers, durations and dates, or names the row that is none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cellgauge.logs.errors import LogError
from cellgauge.logs.vocabulary import MISSING
from estimators.interface import Floats, Ints, floats

_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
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
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt)?(?:(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?$"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DAY_S = 86_400


def is_numeric(column: pa.Array) -> bool:
    return bool(pa.types.is_floating(column.type) or pa.types.is_integer(column.type))


def tidy(column: pa.Array) -> pa.Array:
    """Trimmed text in lower case, null where the value is missing."""
    try:
        text = pc.utf8_lower(pc.utf8_trim(column.cast(pa.string()), " \t\xa0\u202f'"))
    except pa.ArrowException as error:
        raise LogError(f"a column holds {column.type}, not numbers or text") from error
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.replace_substring_regex(text, "[\xa0\u202f\u2009]", " "), "−", "-")
    return pc.if_else(pc.is_in(text, pa.array(MISSING)), pa.scalar(None, pa.string()), text)


def matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def _require(good: NDArray[np.bool_], text: pa.Array, rows: Ints, cause: str) -> None:
    bad = np.flatnonzero(~good & np.asarray(text.is_valid()))
    if len(bad):
        raise LogError(f"{text[bad[0]].as_py()[:60]!r} {cause}", int(rows[bad[0]]))


def _floats(column: pa.Array) -> Floats:
    return floats(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def decimal_mark(columns: list[pa.Array], separator: str, rows: Ints) -> str:
    """The mark that the values prove; 1,234 and 1.234 prove nothing."""
    texts = [column for column in columns if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)]
    if not any(pc.any(pc.match_substring(text, ",")).as_py() for text in texts):
        return "."
    text = tidy(pa.concat_arrays([text.cast(pa.string()) for text in texts]))
    text = pc.replace_substring_regex(text, " ?[%°a-z]+$", "")
    unsure = matches(text, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
    commas, points = (matches(text, rf"^[^:/]*[{mark}]\d*(e[-+]?\d+)?$") for mark in ",.")
    grouped = matches(text, r",.*,|\.[^,]*\.[^,]*$")
    for_comma, for_point = (commas & ~unsure & ~grouped).sum(), (points & ~unsure & ~grouped).sum()
    if for_comma or for_point or not commas.any():
        return "," if for_comma > for_point else "."
    if separator == ";" and not points.any():
        return ","
    _require(~commas, text, np.tile(rows, len(texts)), "may have a decimal comma or a thousands mark; give --decimal")
    return "."


def numbers(column: pa.Array, rows: Ints, name: str, decimal: str, unit: str | None = None) -> Floats:
    """`unit` may stand beside each number, as a spreadsheet's number format leaves it."""
    if is_numeric(column):
        return _floats(column)
    if decimal == ".":
        try:
            return _floats(column)
        except pa.ArrowException:
            pass  # blanks, padding or thousands marks: the slower way below
    written = text = tidy(column)
    if unit and unit != "1":
        text = pc.replace_substring_regex(text, rf"(\d) ?°?{unit.lower()}$", r"\1")
    group = "[, ']" if decimal == "." else "[. ']"
    grouped = matches(text, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?$")
    if grouped.any():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    _require(matches(text, _NUMBER), written, rows, f"in column {name!r} is not a number with decimal mark {decimal!r}")
    return _floats(text)


def _field(parts: pa.StructArray, name: str) -> Floats:
    """A captured number: 0 where it is left out, NaN where the whole value is."""
    text = pc.replace_substring_regex(pc.struct_field(parts, name), "[,:]", ".")
    return _floats(pc.if_else(pc.equal(text, ""), "0", text))


def _time_of_day(parts: pa.StructArray) -> Floats:
    hours, half = _field(parts, "hours"), pc.struct_field(parts, "half")
    hours = np.where(matches(half, "m"), hours % 12 + 12 * matches(half, "p"), hours)
    return hours * 3600 + _field(parts, "minutes") * 60 + _field(parts, "seconds")


def durations(column: pa.Array, rows: Ints, name: str) -> Floats:
    """Seconds from the likes of 26:03:04.5 and 1d 02:03:04.5."""
    text = tidy(column)
    # Three digits after a third colon are milliseconds; two are the seconds of d:h:m:s.
    parts = pc.extract_regex(pc.replace_substring_regex(text, r"^(\d+:\d+:\d+):(\d{3})$", r"\1.\2"), DURATION)
    _require(np.asarray(parts.is_valid()), text, rows, f"in column {name!r} is not a time of the form h:mm:ss")
    return _field(parts, "days") * DAY_S + _time_of_day(parts)


class Calendar:
    """Reads date-times as seconds since the first. It keeps each order of day and month until the dates rule it out."""

    def __init__(self, name: str, order: str | None) -> None:
        self._name = name
        self.orders = [order] if order else ["mdy", "dmy"]
        self._origins: dict[str, float] = {}
        self._last = 0.0

    def seconds(self, column: pa.Array, rows: Ints) -> Floats:
        text = tidy(column)
        parts = pc.extract_regex(text, DATE_TIME)
        _require(np.asarray(parts.is_valid()), text, rows, f"in column {self._name!r} is not a date and time")
        zone_sign = np.where(matches(pc.struct_field(parts, "zone"), "-"), -1, 1)
        within_day = _time_of_day(parts) - _field(parts, "zone") * 3600 - zone_sign * _field(parts, "zone_minutes") * 60
        if len(self.orders) > 1 and matches(pc.struct_field(parts, "mark"), r"\.").any():
            self.orders = ["dmy", "mdy"]
        days = {order: _days(parts, order) for order in self.orders}
        fewest = min(days.values(), key=lambda values: np.isnan(values).sum())
        _require(np.isfinite(fewest), text, rows, f"in column {self._name!r} is not a date; check --date-order")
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
            if jumps[best] > DAY_S or max(jumps.values()) < 20 * DAY_S:
                _require(first == others[0], text, rows, "may be day or month first; give --date-order")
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
    return _floats(pa.array(days, pa.float64()).take(dates.indices))
