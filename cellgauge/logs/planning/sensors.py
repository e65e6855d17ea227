"""Reads measured columns in the project's units, and chooses among those that could play one role."""

import re
from collections.abc import Sequence

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import Column
from cellgauge.logs.naming.vocabulary import QUANTITIES, UNITS
from cellgauge.logs.naming.words import BY_WORDS, kinship
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table
from estimators.interface import PLACEHOLDERS, Floats

_TEMPERATURE_PLACEHOLDERS = (*PLACEHOLDERS, -40, 215, 255, -127, -273, -273.15)
"""A byte with an offset of 40 at either end, or without it; a 1-Wire probe that is unplugged; absolute zero."""
_WHOLE_PLACEHOLDERS = tuple(value for value in PLACEHOLDERS if value.is_integer())
"""In the smaller units no register is scaled, and 655.35 mA is a current like any other."""
_PLACEHOLDERS_IN = {"C": _TEMPERATURE_PLACEHOLDERS, "V": PLACEHOLDERS, "A": PLACEHOLDERS, None: PLACEHOLDERS}
_UNIT_ROWS = 5000
_UNKNOWN_UNIT = re.compile(r"[(\[/]\s*(?!\d+\W*$|[a-z]{3})[^()\[\]/]{1,6}[)\]]?$", re.IGNORECASE)
"""As `(0.1V)`, and not as a device's number or a remark such as `(mean)`."""


def _without(placeholders: tuple[float, ...], numbers: Floats) -> Floats:
    """They are compared in single precision, as some files hold no more."""
    largest = float(np.fmax.reduce(np.abs(numbers), initial=0.0))
    if largest + 1 < min(map(abs, placeholders)):
        return numbers
    with np.errstate(over="ignore"):
        return np.where(np.isin(numbers.astype(np.float32), np.array(placeholders, np.float32)), np.nan, numbers)


class Sensors:
    """The measured columns of a table, seen through its head. `is_whole` says that the head is all of it."""

    def __init__(self, table: Table, head: Batch, is_whole: bool, decimal: str, options: ReadOptions) -> None:
        self.head, self.is_whole, self.decimal = head, is_whole, decimal
        self.notes, self._options, self._units = table.notes, options, table.units
        self.written_units: dict[int, str] = {}
        """The unit that a column is read in, where its values have units after them."""
        self._plain: dict[int, Floats | None] = {}
        self._numbers: dict[tuple[int, tuple[float, ...]], Floats] = {}

    def replace_head(self, head: Batch, is_whole: bool) -> None:
        self.head, self.is_whole, self._plain, self._numbers = head, is_whole, {}, {}

    def release_head(self) -> None:
        """Free its memory, once all is decided."""
        self.replace_head(Batch({}, np.zeros(0, np.int64)), self.is_whole)

    def _plain_head(self, position: int) -> Floats | None:
        """Deciding reads each column of the head many times, so its text is parsed once."""
        if position not in self._plain:
            self._plain[position] = values.plain_numbers(self.head.columns[position], self.decimal)
        return self._plain[position]

    def with_unit(self, quantity: str, column: Column) -> Column:
        """The column with the unit that its values or its header give, if any do."""
        if self._units.get(column.position) in UNITS[quantity]:
            return column._replace(unit=self._units[column.position])
        if self._plain_head(column.position) is not None:
            return column
        written = values.written_units(self.head.columns[column.position][:_UNIT_ROWS])
        if unit := next((unit for unit in written if unit in UNITS[quantity]), None):
            self.written_units[column.position] = column.unit or values.project_unit(unit)
            return column._replace(unit=self.written_units[column.position])
        return column

    def numbers(self, column: Column, batch: Batch | None = None, *, lenient: bool = False) -> Floats:
        """In the column's own unit, from the head unless a batch is given. Placeholders are NaN."""
        batch, placeholders = batch or self.head, _PLACEHOLDERS_IN.get(column.unit, _WHOLE_PLACEHOLDERS)
        if batch is self.head and (plain := self._plain_head(column.position)) is not None:
            if (key := (column.position, placeholders)) not in self._numbers:
                self._numbers[key] = _without(placeholders, plain)
            return self._numbers[key].copy()
        text = batch.columns[column.position]
        numbers = values.numbers(text, batch.rows, column.name, self.decimal, column.unit, lenient=lenient)
        return _without(placeholders, numbers)

    def read(self, column: Column | None, batch: Batch | None = None) -> Floats:
        """In the project's unit; all NaN for no column."""
        if column is None:
            return np.full(len((batch or self.head).rows), np.nan)
        numbers = self.numbers(column, batch)
        return values.converted(numbers, column.unit) if column.unit else numbers

    def typical(self, column: Column, unsigned: bool = False) -> float:
        """The median of the readings that are not zero, in the column's unit; NaN for none, or for text."""
        numbers = self.numbers(column, lenient=True)
        return values.typical((np.abs(numbers) if unsigned else numbers)[numbers != 0])

    def usable(self, columns: Sequence[Column]) -> list[Column]:
        """Without those that are known by their words alone and hold no numbers, unless that leaves none."""
        kept = [c for c in columns if c.rank < BY_WORDS or np.isfinite(self.numbers(c, lenient=True)).any()]
        return kept or list(columns)

    def only(self, role: str, columns: Sequence[Column], kin: Column | None = None) -> Column:
        """The one best column, with the unit that the user or the file gives. `kin` is a sensor of the same device.

        Raises `LogError` if two are equally good and differ, if the unit is unknown, or if the column is empty.
        """
        quantity, flag = QUANTITIES.get(role, role), f"--{role.replace('_', '-')}-column"

        def order(column: Column) -> tuple[bool, int, int]:
            by_words = column.rank >= BY_WORDS
            return by_words, -kinship(column.name, kin.name) if by_words and kin else 0, column.rank

        best, *others = (self.with_unit(quantity, column) for column in sorted(self.usable(columns), key=order))
        for other in others:
            if order(other) == order(best) and not self._agree(best, other):
                both = " and ".join(f"{column.position + 1} ({column.name!r})" for column in (best, other))
                raise LogError(f"columns {both} could each be the {role.replace('_', ' ')}; choose one with {flag}")
        converted = best.position in self._units or best.position in self.written_units
        unit = best.unit if converted else getattr(self._options, f"{quantity}_unit") or best.unit
        if unit is None and _UNKNOWN_UNIT.search(best.name):
            raise LogError(f"the unit of column {best.name!r} is not known; give --{quantity}-unit")
        if np.isnan(self.numbers(best)).all() and self.is_whole and len(self.head.rows) > 1 and role == quantity:
            raise LogError(f"column {best.name!r} is empty; name another with {flag}", int(self.head.rows[0]))
        return best._replace(unit=unit)

    def _agree(self, first: Column, second: Column) -> bool:
        return bool(np.allclose(self.read(first), self.read(second), rtol=1e-3, atol=1e-6, equal_nan=True))
