"""Finds what kind of text a file is, and reads delimited text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.json_lines import JsonLines
from cellgauge.logs.formats.layout import HEADER_ROWS, Layout, Row
from cellgauge.logs.formats.lines import encodings, line_blocks, note_cut
from cellgauge.logs.formats.packing import Content
from cellgauge.logs.naming.headers import no_header
from cellgauge.logs.naming.vocabulary import SUMMARY_ROWS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table

_USUAL_PREAMBLE_ROWS, _ROWS_BELOW_HEADER = 150, 50
_WITNESS_LINES = 100
"""The last line is held against this many before it, to see whether it is whole."""
_LEAST_WITNESS_VALUES = 10
"""So many different values, all of one shape, show that the logger writes a fixed number of decimals."""
_SEPARATORS = {",": "comma", "\t": "tab", ";": "semicolon", "|": "bar", " ": "space"}
_SUMMARY_LINE = re.compile(rf'\n"?(?i:{SUMMARY_ROWS})\b')


def open_text(content: Content, options: ReadOptions) -> Table:
    """Try encodings and separators until one pair reveals a header."""
    wanted = {name: mark for mark, name in _SEPARATORS.items()}.get(options.separator or "", options.separator)
    wanted = "\t" if wanted == "\\t" else wanted
    if wanted is not None and (len(wanted) != 1 or not wanted.isascii() or wanted in '"\r\n'):
        raise LogError("--separator takes one character, 'tab' or 'space'")
    guesses: list[list[str]] = []
    for encoding in encodings(content.head, options):
        lines: list[str] = []
        for _, text in islice(line_blocks(content, encoding), 2):
            lines += (text.removesuffix("\n") + "\n").replace("\0", "").split("\n", HEADER_ROWS)[:-1]
            if len(lines) >= HEADER_ROWS:
                break
        first = next((line.strip() for line in lines if line.strip()), "")
        if not first:
            raise LogError("the file is empty")
        if re.match(r'\{\s*"', first):
            return JsonLines(content, encoding)
        if re.match(r"\s*\[\s*\{", "".join(lines[:3])):
            raise LogError("this is a JSON array; save it as JSON Lines, with one object on each line")
        for count in (_USUAL_PREAMBLE_ROWS, HEADER_ROWS):
            for separator in [wanted] if wanted else _SEPARATORS:
                rows = [(n, _cells(line, separator)) for n, line in enumerate(lines[: count + _ROWS_BELOW_HEADER], 1)]
                if layout := Layout.find(rows, options):
                    return Delimited(content, encoding, separator, layout)
                guesses += [cells for _, cells in rows[:_USUAL_PREAMBLE_ROWS] if len(cells) > 1]
    raise no_header(guesses, options)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return _unwrapped(cells, separator)


def _unwrapped(cells: list[str], separator: str) -> list[str]:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    if cells and cells[0].count(separator) > 1 and not any(cells[1:]) and "\n" not in cells[0]:
        return next(csv.reader([cells[0]], delimiter=separator, skipinitialspace=True))
    return cells


def _is_cut_short(line: str, before: Sequence[str], separator: str) -> bool:
    """Whether a last line with no line end has fewer fields than those before it, or ends within a value."""
    cells, others = _cells(line, separator), [_cells(other, separator) for other in before if other.strip()]
    if line.count('"') % 2 or len(cells) < min(map(len, others), default=0):
        return True
    endings = {other[-1] for other in others}
    if cells[-1] not in endings and re.fullmatch(r"[-+]|[-+]?[\d.]+[eE][-+]?", cells[-1]):
        return True
    shape, *shapes = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d+", "0", ending)) for ending in (cells[-1], *endings))
    is_uniform = len(set(shapes)) == 1 and len(endings) >= _LEAST_WITNESS_VALUES
    return is_uniform and shape != shapes[0] and shapes[0].startswith(shape)


class Delimited(Table):
    def __init__(self, content: Content, encoding: str, separator: str, layout: Layout) -> None:
        super().__init__()
        self._content, self._encoding, self._layout = content, encoding, layout
        self.separator, self.names = separator, layout.names
        kind = _SEPARATORS.get(separator, repr(separator))
        self.description = f"{kind}-separated text, {encoding}, header on row {layout.header_row}"

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        header: list[str] = []
        for number, text in self._data_blocks():
            if not header and (batch := self._regular(number, text, positions)):
                yield batch
            else:
                rows = self._layout.realigned(self._rows(number, text), header)
                yield from self._layout.batches(rows, positions, self.notes)

    def _data_blocks(self) -> Iterator[tuple[int, str]]:
        """The whole lines below the header."""
        before = ""
        for number, text in line_blocks(self._content, self._encoding):
            self.share_read = self._content.share_read
            if (skip := self._layout.last_header_row - number + 1) > 0:
                *preamble, text = text.split("\n", skip)
                number += len(preamble)
            if text.strip() and not text.endswith("\n"):
                witnesses = before.rsplit("\n", _WITNESS_LINES + 1)[-_WITNESS_LINES:]
                if "\n" not in text and _is_cut_short(text.replace("\0", ""), witnesses, self.separator):
                    note_cut(self.notes, number)
                    return
                text += "\n"
            before = text
            yield number, text

    def _regular(self, number: int, text: str, positions: Sequence[int]) -> Batch | None:
        """The quick way, for a block in which every line is a full row of data."""
        if self._layout.indent or self.separator == " " or "\0" in text or _SUMMARY_LINE.search("\n" + text):
            return None
        names = [str(position) for position in range(len(self.names))]
        wanted = [names[position] for position in positions]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self.separator),
                arrow_csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = {position: table[str(position)].combine_chunks() for position in positions}
        if len(table) != text.count("\n") or (self.separator + ' "') in text:
            return None
        if not pc.all(pc.match_substring_regex(columns[positions[0]], r"^\s*[-+]?\.?\d|\d:\d\d")).as_py():
            return None
        return Batch(columns, np.arange(number, number + len(table)))

    def _rows(self, number: int, text: str) -> Iterator[Row]:
        if self.separator == " ":
            text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
        reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=self.separator, skipinitialspace=True)
        row = number
        try:
            for cells in reader:
                spanning = [cell for cell in cells if "\n" in cell] if number + reader.line_num > row + 1 else []
                if any(cell.count(self.separator) >= len(self.names) - 1 for cell in spanning):
                    raise LogError("a quote is opened and not closed", row)
                yield row, _unwrapped(cells, self.separator)
                row = number + reader.line_num
        except csv.Error as error:
            raise LogError(f"a quote is opened and not closed ({error})", row) from error
