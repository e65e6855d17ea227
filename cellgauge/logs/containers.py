"""Tells a file's format by its content, and reads the binary ones: Parquet, workbooks and MATLAB."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.headers import lacking, no_header
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.packing import BLOCK_BYTES, Content, check_whole_size
from cellgauge.logs.table import BATCH_ROWS, HEADER_ROWS, Batch, Layout, Row, Table
from cellgauge.logs.text import open_text
from cellgauge.logs.vocabulary import SUMMARY_SHEETS

_UNREAD = {
    b"NEWARE": "a Neware .nda file; export it as CSV or xlsx",
    b"BIO-LOGIC MODULAR": "a BioLogic .mpr file; export it as text (.mpt)",
    b"\0\1\0\0Standard": "an Arbin .res database; export it as CSV or xlsx",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with -v7",
    b"\x89HDF": "HDF5; export it as CSV or Parquet",
    b"BZh9": "packed with bzip2; unpack it first",
    b"\xfd7zXZ": "packed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}


def open_table(path: Path, options: ReadOptions) -> Table:
    if path.exists() and not path.is_file():
        raise LogError("is not a regular file")
    content = Content(path)
    for mark, kind in _UNREAD.items():
        if content.head.startswith(mark):
            raise LogError(f"this is {kind}")
    if content.head.startswith(b"PAR1"):
        return Parquet(content)
    if content.head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return Workbook(content.whole(), options)
    if content.head.startswith(b"MATLAB 5"):
        return Matlab(content.whole(), options)
    return open_text(content, options)


class Parquet(Table):
    description = "Parquet"

    def __init__(self, content: Content) -> None:
        super().__init__()
        self._source = pa.py_buffer(content.whole()) if content.gzipped else content.path
        with self._open() as file:
            self.names = file.schema_arrow.names

    def _open(self) -> Any:
        from pyarrow.parquet import ParquetFile

        try:
            return ParquetFile(self._source, pre_buffer=False, buffer_size=BLOCK_BYTES)
        except (pa.ArrowException, OSError) as error:
            raise LogError(f"the Parquet file is damaged or cut short ({error})") from error

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        done = 0
        with self._open() as file:
            try:
                for batch in file.iter_batches(BATCH_ROWS, columns=[self.names[p] for p in positions]):
                    rows = np.arange(done + 1, done + len(batch) + 1)
                    done += len(batch)
                    self.share_read = done / file.metadata.num_rows
                    yield Batch({position: batch[self.names[position]] for position in positions}, rows)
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
            if data.startswith(b"PK"):
                check_whole_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            for name in _chosen(book.sheet_names, options):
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


def _chosen(names: Sequence[str], options: ReadOptions) -> Sequence[str]:
    if options.sheet is not None and options.sheet not in names:
        raise LogError(f"has no {options.sheet!r}, only {', '.join(map(repr, names))}")
    return names if options.sheet is None else [options.sheet]


def _structs(name: str, value: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each struct's vectors, however deep it is nested."""
    if isinstance(value, dict):
        vectors = {key: np.atleast_1d(field) for key, field in value.items() if isinstance(field, np.ndarray)}
        yield name or "workspace", {key: field for key, field in vectors.items() if field.ndim == 1 and len(field)}
        for key, field in value.items():
            yield from _structs(f"{name}.{key}".lstrip("."), field)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _structs(f"{name}({number})", item)


class Matlab(Table):
    def __init__(self, data: bytes, options: ReadOptions) -> None:
        from scipy.io import loadmat
        from scipy.io.matlab import MatReadError

        super().__init__()
        try:
            _check_matlab_size(data)
            structs = dict(_structs("", loadmat(io.BytesIO(data), simplify_cells=True)))
        except (MatReadError, OSError, ValueError, TypeError, IndexError, zlib.error) as error:
            raise LogError(f"the MATLAB file is damaged or cut short ({error})") from error
        logs = [name for name in _chosen(list(structs), options) if not lacking(list(structs[name]), options)]
        if not logs:
            raise no_header([list(fields) for fields in structs.values()], options)
        if len(logs) > 1:
            raise LogError(f"holds {len(logs)} logs, such as {logs[0]!r} and {logs[1]!r}; choose one with --sheet")
        self.names, self._fields = list(structs[logs[0]]), list(structs[logs[0]].values())
        self.description = f"MATLAB, variable {logs[0]!r}"

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        lengths = {self.names[position]: len(self._fields[position]) for position in positions}
        count = max(lengths.values())
        if min(lengths.values()) != count:
            raise LogError(f"the fields differ in length: {lengths}")
        for start in range(0, count, BATCH_ROWS):
            end = min(start + BATCH_ROWS, count)
            self.share_read = end / count
            parts = {position: self._fields[position][start:end] for position in positions}
            columns = {p: pa.array(x.astype(float if x.dtype.kind in "fiub" else str)) for p, x in parts.items()}
            yield Batch(columns, np.arange(start + 1, end + 1))


def _check_matlab_size(data: bytes) -> None:
    """Each compressed variable (type 15) states its unpacked size in its first eight bytes."""
    order, position, total = "<" if data[126:128] == b"IM" else ">", 128, 0
    while position + 8 <= len(data):
        kind, size = np.frombuffer(data, order + "u4", 2, position).tolist()
        if kind == 15:
            tag = zlib.decompressobj().decompress(data[position + 8 : position + 4096], 8)
            total += int(np.frombuffer(tag, order + "u4", 2)[1])
        position += 8 + size
    check_whole_size(total)
