"""Tells a file's format by its content, and reads Parquet files and workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.layout import HEADER_ROWS, Layout, Row
from cellgauge.logs.formats.lists import entry_name, entry_of, is_list, longest_list
from cellgauge.logs.formats.matlab import MATLAB_MARKS, Matlab
from cellgauge.logs.formats.packing import ZIP_MARK, Content, check_whole_size
from cellgauge.logs.formats.text import open_text
from cellgauge.logs.naming.headers import no_header
from cellgauge.logs.naming.vocabulary import SUMMARY_SHEETS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table, batch_rows, chosen_parts

_UNREAD = {
    b"NEWARE": "a Neware .nda file; export it as CSV or xlsx",
    b"BIO-LOGIC MODULAR": "a BioLogic .mpr file; export it as text (.mpt)",
    b"\0\1\0\0Standard": "an Arbin .res database; export it as CSV or xlsx",
    b"\x1f\x8b": "packed twice; unpack it first",
    b"BZh9": "packed with bzip2; unpack it first",
    b"\xfd7zXZ": "packed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}
_COLUMN_BUFFER_BYTES = 128 << 10


def open_table(path: Path, options: ReadOptions) -> Table:
    """The table in a file of any format that is read, whatever the file's name."""
    if path.exists() and not path.is_file():
        raise LogError("is not a regular file")
    content = Content(path, options.sheet)
    if content.member and content.member.filename == options.sheet:
        options = replace(options, sheet=None)
    for mark, kind in _UNREAD.items():
        if content.head.startswith(mark):
            raise LogError(f"this is {kind}")
    if content.head.startswith(b"PAR1"):
        return Parquet(content)
    if content.head.startswith((ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        return Workbook(content.whole(), options)
    if content.head.startswith(MATLAB_MARKS):
        return Matlab(content.whole(), options)
    return open_text(content, options)


class Parquet(Table):
    """A column of lists, such as the cells' voltages, counts as one column for each entry."""

    description = "Parquet"

    def __init__(self, content: Content) -> None:
        super().__init__()
        self._source = pa.py_buffer(content.whole()) if content.packed else content.path
        self._entries: list[tuple[str, int | None]] = []
        with self._open() as file:
            for field in file.schema_arrow:
                count = self._longest_list(file, field)
                self._entries += [(field.name, entry) for entry in (range(count) if count else [None])]
        self.names = [entry_name(name, entry) for name, entry in self._entries]

    @staticmethod
    def _longest_list(file: Any, field: pa.Field) -> int:
        if not is_list(field.type):
            return 0
        try:
            first = next(file.iter_batches(HEADER_ROWS, columns=[field.name]), None)
        except (pa.ArrowException, OSError) as error:
            raise LogError(f"the Parquet file is damaged ({error})") from error
        return longest_list(first[0]) if first else 0

    def _column(self, batch: pa.RecordBatch, position: int) -> pa.Array:
        name, entry = self._entries[position]
        return entry_of(batch[name], entry)

    def _open(self) -> Any:
        from pyarrow.parquet import ParquetFile

        try:
            return ParquetFile(self._source, pre_buffer=False, buffer_size=_COLUMN_BUFFER_BYTES)
        except (pa.ArrowException, OSError) as error:
            raise LogError(f"the Parquet file is damaged or cut short ({error})") from error

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        done, fields = 0, list(dict.fromkeys(self._entries[position][0] for position in positions))
        with self._open() as file:
            try:
                for batch in file.iter_batches(batch_rows(len(positions)), columns=fields):
                    rows = np.arange(done + 1, done + len(batch) + 1)
                    done += len(batch)
                    self.share_read = done / file.metadata.num_rows
                    yield Batch({position: self._column(batch, position) for position in positions}, rows)
            except (pa.ArrowException, OSError, KeyError) as error:
                raise LogError(f"the Parquet file is damaged ({error})", done + 1) from error


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.year == 1900:  # a duration past 24 h in a time cell
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


class Workbook(Table):
    def __init__(self, data: bytes, options: ReadOptions) -> None:
        from python_calamine import CalamineError, CalamineWorkbook

        super().__init__()
        self._sheets: dict[str, tuple[Any, Layout]] = {}
        guesses = []
        try:
            if data.startswith(ZIP_MARK):
                check_whole_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            for name in chosen_parts(book.sheet_names, options):
                sheet = book.get_sheet_by_name(name)
                head = list(islice(self._rows(sheet), HEADER_ROWS))
                guesses += [cells for _, cells in head[:50]]
                if layout := Layout.find(head, options):
                    self._sheets[name] = sheet, layout
        except (CalamineError, zipfile.BadZipFile) as error:
            raise LogError(f"is a damaged workbook, or an archive that must be unpacked first ({error})") from error
        if not self._sheets:
            raise no_header(guesses, options)
        summaries = {name: found for name, found in self._sheets.items() if re.search(SUMMARY_SHEETS, name.lower())}
        records = {name: found for name, found in self._sheets.items() if name not in summaries}
        self._sheets = (records if "time" in options.roles else summaries) or self._sheets
        self._sheets = {name: found for name, found in self._sheets.items() if found[1].exact} or self._sheets
        first, *others = self._sheets
        self.names = self._sheets[first][1].names
        # A test too long for one sheet goes on in "Channel_1-008_2" or "record_1".
        stem = re.sub(r"(?<=\d)_1$", "", first)
        for name in others:
            if not re.fullmatch(re.escape(stem) + r"_\d+", name) or self._sheets[name][1].names != self.names:
                raise LogError(f"the sheets {first!r} and {name!r} both hold a log; choose one with --sheet")
        self.description = f"workbook, sheet {', '.join(map(repr, self._sheets))}"

    def _rows(self, sheet: Any) -> Iterator[Row]:
        for number, values in enumerate(sheet.iter_rows() if sheet.height else (), 1):
            self.share_read = min(number / sheet.height, 1.0)
            yield number, [_cell_text(value) for value in values]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        for sheet, layout in self._sheets.values():
            yield from layout.batches(self._rows(sheet), positions, self.notes)
