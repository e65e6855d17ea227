"""A file's columns before they have a meaning, and how rows of text cells become such columns."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.headers import could_be_header, lacking, with_units
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.vocabulary import SUMMARY_ROWS
from estimators.interface import Ints

BATCH_ROWS = 65_536
HEADER_ROWS = 2_000
_SUMMARY = re.compile(rf"\s*({SUMMARY_ROWS}):?\s*", re.IGNORECASE)
Row = tuple[int, list[str]]


class Batch(NamedTuple):
    """Columns by their position in the header, and each row's number in the file."""

    columns: dict[int, pa.Array]
    rows: Ints


class Table(ABC):
    names: list[str]
    description: str
    share_read = 0.0
    separator = ""

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The data rows, from the first, of the columns at `positions`."""


def filled_width(cells: Sequence[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


class Layout:
    """Where the header is among rows of text, and which of the rows below it are data."""

    def __init__(self, rows: Sequence[Row], index: int) -> None:
        self.header_row, header = rows[index]
        self._header = [cell.strip() for cell in header]
        self._words = set(self._header) - {""}
        below = [row for row in rows[index + 1 : index + 200] if filled_width(row[1])]
        joined = with_units(self._header, below[0][1]) if below else None
        self._units = [cell.strip() for cell in below[0][1]] if joined else None
        self.names = joined or self._header
        self.last_header_row = below[0][0] if joined else self.header_row
        # Neware nests records under steps under cycles, each table indented by one more empty field.
        indent = next((position for position, name in enumerate(self._header) if name), 0)
        above = [cells[indent - 1] for _, cells in rows[:index] if len(cells) > indent > 1]
        nested = any(re.match(r"(?i)\s*(step|工步)", name) for name in above)
        self.indent = indent if nested else 0
        widths = [filled_width(cells) for _, cells in below if not any(cells[: self.indent])]
        self._most = filled_width(header)
        self._least = min(median_low(widths or [0]), self._most)

    @classmethod
    def find(cls, rows: Sequence[Row], options: ReadOptions) -> "Layout | None":
        found = None
        for index, (_, cells) in enumerate(rows):
            if found is not None and index > found + 2:
                break
            if len(cells) >= len(options.roles) and could_be_header("".join(cells), options):
                names = [cell.strip() for cell in cells]
                numbered = (options.voltage_column or "").isdigit()
                if numbered and any(re.fullmatch(r"[-+]?[\d.,]+", name) for name in names):
                    continue
                if not lacking(names, options) and (found is None or not names[0]):
                    found = index
        return None if found is None else cls(rows, found)

    def _is_data(self, number: int, cells: list[str], positions: Sequence[int], notes: dict[str, str]) -> bool:
        if number <= self.last_header_row or any(cell.strip() for cell in cells[: self.indent]):
            return False
        width = filled_width(cells)
        if not width:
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
        if width > max(self._most, len(self._header)) or len(cells) < self._least:
            raise LogError(f"has {len(cells)} fields where the header has {self._most}", number)
        return True

    def batches(self, rows: Iterable[Row], positions: Sequence[int], notes: dict[str, str]) -> Iterator[Batch]:
        return batches_of((row for row in rows if self._is_data(*row, positions, notes)), positions)


def batches_of(rows: Iterable[Row], positions: Sequence[int]) -> Iterator[Batch]:
    picked = ((number, [cells[p] if p < len(cells) else "" for p in positions]) for number, cells in rows)
    while block := list(islice(picked, BATCH_ROWS)):
        columns = zip(*(cells for _, cells in block), strict=True)
        arrays = {position: pa.array(column, pa.string()) for position, column in zip(positions, columns, strict=True)}
        yield Batch(arrays, np.array([number for number, _ in block], np.int64))
