"""Overrides of the reader's decisions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple


@dataclass(frozen=True, repr=False)
class ReadOptions:
    """Each field is the command line's flag of that name. None leaves the decision to the reader.

    A column is given by its header or its number from 1; "none" leaves an optional column out.
    """

    roles: ClassVar[tuple[str, ...]] = ("time", "voltage", "current")
    """The columns by which the header is found."""

    time_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    temperature_column: str | None = None
    soc_column: str | None = None
    cell_column: str | None = None
    state_column: str | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    temperature_unit: str | None = None
    soc_unit: str | None = None
    current_sign: str | None = None
    """One of "charge-positive", "discharge-positive" and "from-state"."""
    date_order: str | None = None
    """One of "dmy", "mdy" and "ymd"."""
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep_defects: bool = False
    """Read a log with a suspect clock, sign or counter as it is, with a note in place of the error."""
    series: int | None = None
    """The number of cells in series, where the voltage is a pack's."""
    cell_voltage_columns: str | None = None
    """Headers, numbers or ranges of either, with commas between: "4-7", or "V1-V8,V10". A list of them will do too."""
    min_cell_column: str | None = None
    max_cell_column: str | None = None
    charge_current_column: str | None = None
    discharge_current_column: str | None = None
    current_holds: bool | None = None
    """Whether a row's current lasts until the next row. Otherwise it flowed since the row before."""
    time_format: str | None = None
    """As for `datetime.strptime`, such as "%m%d%H%M%S"."""
    time_zone: str | None = None
    """Where date-times without an offset were written, such as "Europe/Oslo"."""

    def __post_init__(self) -> None:
        """Spell columns as the command line does, where they were given as numbers or as a list."""
        for name in (field.name for field in fields(self) if field.name.endswith(("_column", "_columns"))):
            if not isinstance(given := getattr(self, name), str | None):
                several = name.endswith("s") and isinstance(given, Iterable)
                object.__setattr__(self, name, ",".join(map(str, given)) if several else str(given))

    def __repr__(self) -> str:
        given = (field.name for field in fields(self) if getattr(self, field.name) is not field.default)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"


@dataclass(frozen=True, repr=False)
class HistoryOptions(ReadOptions):
    """For a table of capacities. Of a log's overrides, those of the cell, the dates and the file's form apply."""

    roles = ("cycles", "capacity")

    cycles_column: str | None = None
    capacity_column: str | None = None
    capacity_unit: str | None = None
    """One of "Ah", "mAh", and "%" or "1" for a share of the rated capacity."""
    date_column: str | None = None

    @property
    def clock_column(self) -> str | None:
        """`date_column`, by the name of its role in a log."""
        return self.date_column


class Sign(NamedTuple):
    """A convention, and the reason for it.

    `strength` says which of two logs of one source to believe. It is infinite where the log leaves no doubt, the
    largest current in A where it only suggests the sign, and 0 where the sign is assumed.
    """

    convention: str
    reason: str
    strength: float = math.inf
