"""Finds the header among rows of text cells, and tells the data below it from remarks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, islice
from statistics import median_low

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import candidates, could_be_header, lacking, long_columns, tag_text, with_units
from cellgauge.logs.naming.vocabulary import SUMMARY_ROWS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, batch_rows

HEADER_ROWS = 2_000
_SAMPLE_ROWS = 200
"""So many rows below the header show how wide a row of data is."""
_SUMMARY = re.compile(rf"\s*({SUMMARY_ROWS}):?\s*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_DATE_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ,]+\d\d?:\d\d")
_DECIMAL, _TIMELY = re.compile(r"\s*[-+]?\d+\.\d+\s*"), re.compile("(?i)dat|time|zeit")
_INFLUX_ANNOTATIONS = ("#group", "#datatype", "#default")
Row = tuple[int, list[str]]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def _stacked(above: Sequence[str], names: Sequence[str]) -> list[str] | None:
    """The headers with their devices, if the row above names those. A merged cell is empty but for its first column."""
    above = [cell.strip() for cell in above]
    if len(above) != len(names) or sum(map(bool, above)) < 2 or any(map(_NUMBER.fullmatch, above)):
        return None
    devices: Iterator[str] = accumulate(above, lambda left, own: own or left)
    return [f"{device} {name}".strip() for device, name in zip(devices, names, strict=True)]


def _dated(names: Sequence[str], below: Sequence[Row]) -> list[str]:
    """The headers, with the first column of date-times called a timestamp, whatever stands above it."""
    stamped = (p for _, cells in below for p, cell in enumerate(cells[: len(names)]) if _DATE_TIME.match(cell.strip()))
    position = next(stamped, None)
    return [f"{name} timestamp".strip() if p == position else name for p, name in enumerate(names)]


def _is_header(names: Sequence[str], options: ReadOptions, exact: bool) -> bool:
    return not lacking(names, options, exact) or long_columns(names, options) is not None


def _names_at(rows: Sequence[Row], index: int, options: ReadOptions, exact: bool) -> list[str] | None:
    """The columns' names, if the header ends on this row."""
    plain = [cell.strip() for cell in rows[index][1]]
    if len(plain) < len(options.roles) or not could_be_header(plain, options):
        return None
    if not options.roles:  # any two names will do
        return plain if sum(any(map(str.isalpha, name)) for name in plain) > 1 else None
    if (options.voltage_column or "").isdigit() and any(map(_NUMBER.fullmatch, plain)):
        return None
    is_header = _is_header(plain, options, exact)
    if exact and not is_header:
        return None
    voltages = [column.name for column in candidates("voltage", plain, options)]
    if is_header and len(set(voltages)) == len(voltages):
        return plain
    stacked, below = _stacked(rows[index - 1][1], plain) if index else None, rows[index + 1 : index + 4]
    readings = (each for names in (stacked, plain) if names for each in (names, _dated(names, below)))
    return next((names for names in readings if _is_header(names, options, exact=False)), None)


class Layout:
    """Where the header is among rows of text, and which of the rows below it are data.

    `exact` says that the headers are known as they stand, and not only by their words.
    """

    def __init__(self, rows: Sequence[Row], index: int, names: list[str], exact: bool, keep_defects: bool) -> None:
        self.exact = exact
        self.header_row, header = rows[index]
        self._header = [cell.strip() for cell in header]
        self._words = set(self._header) - {""}
        below = [row for row in rows[index + 1 : index + _SAMPLE_ROWS] if filled_width(row[1])]
        joined = with_units(names, below[0][1]) if below else None
        self._units = [cell.strip() for cell in below[0][1]] if joined else None
        self.names = joined or names
        self.last_header_row = below[0][0] if joined else self.header_row
        # Neware nests records under steps under cycles, each table indented by one more empty field.
        indent = next((position for position, name in enumerate(self._header) if name), 0)
        above = [cells[indent - 1] for _, cells in rows[:index] if len(cells) > indent > 1]
        nested = any(re.match(r"(?i)\s*(step|工步)", name) for name in above)
        self.indent = indent if nested else 0
        widths = [filled_width(cells) for _, cells in below if not any(cells[: self.indent])]
        self._most = filled_width(header)
        self._least = min(median_low(widths or [0]), self._most)
        # Further fields could also come from decimal commas, or from a first column that has no header.
        self._always_longer = min(widths or [0]) > max(self._most, len(self._header))
        is_aligned = all(
            _DATE_TIME.match(cells[0].strip()) and any(map(_DECIMAL.fullmatch, cells)) for _, cells in below
        )
        self._keeps_longer = self._always_longer and (keep_defects or (is_aligned and bool(_TIMELY.search(names[0]))))

    @classmethod
    def find(cls, rows: Sequence[Row], options: ReadOptions) -> "Layout | None":
        """The first header among a file's first rows. One that is known as it stands goes before all others."""
        for exact in (True, False):
            for index in range(len(rows)):
                if names := _names_at(rows, index, options, exact):
                    for inner in range(index + 1, min(index + 3, len(rows))):  # the records' header in a nested table
                        if (inner_names := _names_at(rows, inner, options, exact=True)) and not inner_names[0]:
                            index, names = inner, inner_names
                    return cls(rows, index, names, exact, options.keep_defects)
        return None

    def realigned(self, rows: Iterable[Row], header: list[str]) -> Iterator[Row]:
        """The rows in the first header's columns, though each table of InfluxDB's annotated CSV may have its own.

        `header` holds the one in force from block to block, and is empty while that is the first.
        """
        if "_field" not in self._words:
            yield from rows
            return
        for number, cells in rows:
            if "_field" in cells and "_value" in cells:
                header[:] = [] if cells == self._header else cells
            elif not header or not filled_width(cells) or cells[0] in _INFLUX_ANNOTATIONS:
                yield number, cells
            elif len(cells) != len(header):
                raise LogError(f"has {len(cells)} fields where the header has {len(header)}", number)
            else:
                named = dict(zip(header, cells, strict=True))
                new_tags = [tag_text(name, cell) for name, cell in named.items() if name not in self._header]
                named["_field"] = " ".join([*new_tags, named["_field"]])
                yield number, [named.get(name, "") for name in self._header]

    def _is_data(self, number: int, cells: list[str], positions: Sequence[int], notes: dict[str, str]) -> bool:
        if number <= self.last_header_row or any(cell.strip() for cell in cells[: self.indent]):
            return False
        width = filled_width(cells)
        if not width or cells[0] in _INFLUX_ANNOTATIONS:
            return False
        stripped = [cell.strip() for cell in cells]
        wanted = [stripped[position] for position in positions if position < width and stripped[position].strip("-")]
        remark = not re.search(r"\d", "".join(wanted)) and len(wanted) < 3
        lone = sum(bool(cell.strip()) for cell in cells) == 1 and re.match(r"\s*([#~\[]|[^\W\d]{2})", cells[0])
        lone = lone or _SUMMARY.fullmatch(cells[0])
        repeated = stripped[:width] == self._header[: self._most] or stripped == self._units
        if not repeated and len(self._words.intersection(stripped)) > 2:
            raise LogError("a second header with other columns begins here; split the file", number)
        if repeated or lone or remark:
            notes.setdefault("text rows", f"rows without measurements were passed over, the first being row {number}")
            return False
        is_longer = width > max(self._most, len(self._header))
        if is_longer and self._keeps_longer:
            notes.setdefault("long rows", "every row has more fields than the header; the last ones were left out")
        elif is_longer or len(cells) < self._least:
            remedy = "; if every row only has more at its end, give --keep-defects" * self._always_longer
            raise LogError(f"has {len(cells)} fields where the header has {self._most}{remedy}", number)
        return True

    def batches(self, rows: Iterable[Row], positions: Sequence[int], notes: dict[str, str]) -> Iterator[Batch]:
        """The data among `rows`. Raises `LogError` at a row that is neither data nor harmless."""
        return batches_of((row for row in rows if self._is_data(*row, positions, notes)), positions)


def batches_of(rows: Iterable[Row], positions: Sequence[int]) -> Iterator[Batch]:
    """The cells at `positions` as columns of text."""
    picked = ((number, [cells[p] if p < len(cells) else "" for p in positions]) for number, cells in rows)
    while block := list(islice(picked, batch_rows(len(positions)))):
        columns = zip(*(cells for _, cells in block), strict=True)
        arrays = {position: pa.array(column, pa.string()) for position, column in zip(positions, columns, strict=True)}
        yield Batch(arrays, np.array([number for number, _ in block], np.int64))
