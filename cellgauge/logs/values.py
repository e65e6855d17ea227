"""Turns a column's text into numbers in a known unit, or names the row that is none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.vocabulary import MISSING, UNAVAILABLE, UNITS, ZERO_CELSIUS
from cellgauge.logs.naming.words import squash, unit_of
from estimators.interface import Floats, Ints, floats

_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_UNIT = r" ?(?P<unit>[^\d .,][^\d]*)$"


def is_numeric(column: pa.Array) -> bool:
    """Whether the column holds numbers already, and not text."""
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
    """Where the pattern is found. It is not in a missing value."""
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def require(good: NDArray[np.bool_], text: pa.Array, rows: Ints, cause: str) -> None:
    """Raise `LogError` with the first value that is there and not `good`."""
    bad = np.flatnonzero(~good & np.asarray(text.is_valid()))
    if len(bad):
        raise LogError(f"{text[bad[0]].as_py()[:60]!r} {cause}", int(rows[bad[0]]))


def as_floats(column: pa.Array) -> Floats:
    """NaN where the column is null."""
    return floats(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def decimal_mark(columns: list[pa.Array], separator: str, rows: Ints) -> str:
    """The mark that the values prove; 1,234 and 1.234 prove nothing."""
    texts = [column for column in columns if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)]
    if not any(pc.any(pc.match_substring(text, ",")).as_py() for text in texts):
        return "."
    text = tidy(pa.concat_arrays([text.cast(pa.string()) for text in texts]))
    text = pc.replace_substring_regex(text, r" ?[^\d.,]+$", "")
    unsure = matches(text, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
    commas, points = (matches(text, rf"^[^:/]*[{mark}]\d*(e[-+]?\d+)?$") for mark in ",.")
    grouped = matches(text, r",.*,|\.[^,]*\.[^,]*$")
    for_comma, for_point = (commas & ~unsure & ~grouped).sum(), (points & ~unsure & ~grouped).sum()
    if for_comma or for_point or not commas.any():
        return "," if for_comma > for_point else "."
    if separator == ";" and not points.any():
        return ","
    require(~commas, text, np.tile(rows, len(texts)), "may have a decimal comma or a thousands mark; give --decimal")
    return "."


def scaled(numbers: Floats, factor: float) -> Floats:
    """Dividing by 1000 gives the nearest float to the decimal value; multiplying by 0.001 does not."""
    return numbers / round(1 / factor) if factor <= 0.1 else numbers * factor


def _units_with(unit: str, other: str | None = None) -> dict[str, tuple[str, float]]:
    """The units of the quantity that has both; empty if none has."""
    return next((units for units in UNITS.values() if unit in units and (other is None or other in units)), {})


def converted(numbers: Floats, unit: str, wanted: str | None = None) -> Floats:
    """From `unit` to `wanted`, or else to the project's unit of that quantity."""
    units = _units_with(unit, wanted)
    if unit == wanted:
        return numbers
    own = scaled(numbers - ZERO_CELSIUS.get(unit, 0.0), units[unit][1])
    return own / units[wanted][1] + ZERO_CELSIUS.get(wanted, 0.0) if wanted else own


def written_units(column: pa.Array) -> dict[str, NDArray[np.bool_]]:
    """The known units that stand after values, as in `250 mA`, and on which rows."""
    if is_numeric(column):
        return {}
    spellings = pc.struct_field(pc.extract_regex(tidy(column), r"\d[.,]?" + _UNIT), "unit")
    encoded = spellings.fill_null("").dictionary_encode()
    found: dict[str, NDArray[np.bool_]] = {}
    for code, spelling in enumerate(map(squash, encoded.dictionary.to_pylist())):
        if unit := next(filter(None, (unit_of(quantity, spelling) for quantity in UNITS)), None):
            found[unit] = found.get(unit, False) | (np.asarray(encoded.indices) == code)
    return found


def project_unit(unit: str) -> str:
    """The project's unit of the same quantity: "A" for "mA"."""
    return next(iter(_units_with(unit)))


def says_unavailable(column: pa.Array) -> NDArray[np.bool_]:
    """Where a sensor says that it has no reading."""
    if is_numeric(column):
        return np.zeros(len(column), np.bool_)
    return matches(column.cast(pa.string()), f"(?i){'|'.join(UNAVAILABLE)}")


def plain_numbers(column: pa.Array, decimal: str) -> Floats | None:
    """The quick way to `numbers`. It gives None if there are words, padding, units or marks other than a point."""
    if is_numeric(column):
        return as_floats(column)
    if decimal != ".":
        return None
    try:
        has_gaps = not pc.min(pc.binary_length(column)).as_py()
        return as_floats(pc.if_else(pc.equal(column, ""), pa.scalar(None, column.type), column) if has_gaps else column)
    except pa.ArrowException:
        return None


def numbers(
    column: pa.Array, rows: Ints, name: str, decimal: str, unit: str | None = None, *, lenient: bool = False
) -> Floats:
    """The column's values, NaN where they are missing.

    A value with a unit after it is converted to `unit`, or else to the project's. Text that is no number raises
    `LogError` with its entry of `rows`, or is NaN too if `lenient`.
    """
    if (found := plain_numbers(column, decimal)) is not None:
        return found
    written = text = tidy(column)
    units = {own: marked for own, marked in written_units(text).items() if _units_with(own, unit)}
    if units:
        text = pc.if_else(np.any(list(units.values()), axis=0), pc.replace_substring_regex(text, _UNIT, ""), text)
    group = "[, ']" if decimal == "." else "[. ']"
    grouped = matches(text, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?$")
    if grouped.any():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    good = matches(text, _NUMBER)
    if not lenient:
        require(good, written, rows, f"in column {name!r} is not a number with decimal mark {decimal!r}")
    found = as_floats(pc.if_else(good, text, pa.scalar(None, pa.string())))
    for own, marked in units.items():
        found[marked] = converted(found[marked], own, unit)
    return found


def typical(numbers: Floats) -> float:
    """The median of those that are finite, or NaN."""
    known = numbers[np.isfinite(numbers)]
    return float(np.median(known)) if len(known) else np.nan


def row_medians(table: Floats) -> Floats:
    """The same for each row."""
    ordered, counts = np.sort(np.where(np.isfinite(table), table, np.nan), axis=1), np.isfinite(table).sum(axis=1)
    rows = np.arange(len(table))
    return (ordered[rows, np.maximum(counts - 1, 0) // 2] + ordered[rows, counts // 2]) / 2
