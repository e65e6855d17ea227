"""Spreadsheets: xlsx, xls and their kin."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.layout import HEADER_ROWS, Layout, Row
from cellgauge.logs.formats.packing import ZIP_MARK, check_whole_size
from cellgauge.logs.naming.headers import no_header
from cellgauge.logs.naming.vocabulary import SUMMARY_SHEETS
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table, chosen_parts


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
