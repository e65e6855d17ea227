"""Delimited text and JSON Lines, in any encoding."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.layout import HEADER_ROWS, Layout, Row, batches_of
from cellgauge.logs.formats.packing import Content
from cellgauge.logs.naming.headers import no_header
from cellgauge.logs.naming.vocabulary import SUMMARY_ROWS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table
from estimators.interface import MAX_CELLS_IN_SERIES

MAX_LINE_CHARACTERS = 131_072
_USUAL_PREAMBLE_ROWS, _ROWS_BELOW_HEADER = 150, 50
_WITNESS_LINES = 100
"""The last line is held against this many before it, to see whether it is whole."""
_LEAST_WITNESS_VALUES = 10
"""So many different values, all of one shape, show that the logger writes a fixed number of decimals."""
_SEPARATORS = {",": "comma", "\t": "tab", ";": "semicolon", "|": "bar", " ": "space"}
_SUMMARY_LINE = re.compile(rf'\n"?(?i:{SUMMARY_ROWS})\b')
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def _encodings(head: bytes, options: ReadOptions) -> Iterator[str]:
    """Encodings to try, until one of them reveals a header."""
    start = head[:4096]
    if options.encoding:
        try:
            b"text".decode(options.encoding, "replace")
        except LookupError as error:
            raise LogError(f"--encoding {options.encoding} is not a known text encoding") from error
        yield options.encoding
    elif marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        yield marked[0]
    elif start.count(0) > len(start) / 3:
        yield "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
        strays = 0 if text.isascii() else len(re.findall("[\udc80-\udcff]", text))
        mostly_utf8 = not strays or len(re.findall("[^\0-\x7f]", text)) > 2 * strays
        yield "utf-8" if mostly_utf8 else "cp1252"
        if strays:
            from charset_normalizer import from_bytes

            yield "gb18030"
            if guess := from_bytes(head[:65_536]).best():
                yield guess.encoding


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    """Bytes that the encoding lacks stay distinct, so that two cell ids never merge."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("cellgauge-latin", _as_latin)


def _blocks(content: Content, encoding: str) -> Iterator[tuple[int, str]]:
    """Whole lines, many at a time, with the number of the first. Only the file's last may lack its line end."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("cellgauge-latin"), translate=True)
    number, rest = 1, ""
    for block in content.blocks():
        text, position = rest + decoder.decode(block).replace("\ufeff", ""), 0
        while len(text) - position > MAX_LINE_CHARACTERS:
            end = text.rfind("\n", position, position + MAX_LINE_CHARACTERS + 1)
            if end < 0:
                row = number + text.count("\n", 0, position)
                raise LogError(f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters", row)
            position = end + 1
        end = text.rfind("\n") + 1
        if text.count('"', 0, end) % 2:  # keep a quoted field's lines together
            opening = text.rfind("\n", 0, text.rfind('"', 0, end)) + 1
            end = opening if end - opening < MAX_LINE_CHARACTERS else end
        text, rest = text[:end], text[end:]
        if text:
            yield number, text
            number += text.count("\n")
    if rest := (rest + decoder.decode(b"", final=True)).rstrip("\x1a\0"):
        yield number, rest


def open_text(content: Content, options: ReadOptions) -> Table:
    """Try encodings and separators until one pair reveals a header."""
    wanted = {name: mark for mark, name in _SEPARATORS.items()}.get(options.separator or "", options.separator)
    wanted = "\t" if wanted == "\\t" else wanted
    if wanted is not None and (len(wanted) != 1 or not wanted.isascii() or wanted in '"\r\n'):
        raise LogError("--separator takes one character, 'tab' or 'space'")
    guesses: list[list[str]] = []
    for encoding in _encodings(content.head, options):
        lines: list[str] = []
        for _, text in islice(_blocks(content, encoding), 2):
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


def _note_cut(notes: dict[str, str], number: int) -> None:
    notes["cut short"] = f"row {number}: the last line is cut short, and was left out"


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
        for number, text in _blocks(self._content, self._encoding):
            self.share_read = self._content.share_read
            if (skip := self._layout.last_header_row - number + 1) > 0:
                *preamble, text = text.split("\n", skip)
                number += len(preamble)
            if text.strip() and not text.endswith("\n"):
                witnesses = before.rsplit("\n", _WITNESS_LINES + 1)[-_WITNESS_LINES:]
                if "\n" not in text and _is_cut_short(text.replace("\0", ""), witnesses, self.separator):
                    _note_cut(self.notes, number)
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


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and len(value) <= MAX_CELLS_IN_SERIES:
            yield from ((f"{prefix}{key} {number}", entry) for number, entry in enumerate(value, 1))
        else:
            yield prefix + key, value


class JsonLines(Table):
    """Each field of a nested object, and each entry of an array, counts as a column."""

    description = "JSON Lines"

    def __init__(self, content: Content, encoding: str) -> None:
        super().__init__()
        self._content, self._encoding = content, encoding
        self.names = list(dict.fromkeys(key for _, record in islice(self._records(), HEADER_ROWS) for key in record))

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
        for first, text in _blocks(self._content, self._encoding):
            self.share_read = self._content.share_read
            for number, line in enumerate(text.split("\n"), first):
                if line.strip():
                    try:
                        record = decode(line)
                        if isinstance(record, dict) and ("[" in line or line.count("{") > 1):
                            record = dict(_flattened(record))
                    except (ValueError, RecursionError) as error:
                        if number > 1 and "\n" not in text:
                            _note_cut(self.notes, number)
                            return
                        raise LogError("is not valid JSON; JSON Lines has one object on each line", number) from error
                    if not isinstance(record, dict):
                        raise LogError("is not a JSON object", number)
                    yield number, record

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        rows = (
            (number, ["" if (value := record.get(name)) is None else str(value) for name in self.names])
            for number, record in self._records()
        )
        return batches_of(rows, positions)
