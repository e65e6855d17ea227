"""JSON Lines."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.layout import HEADER_ROWS, batches_of
from cellgauge.logs.formats.lines import line_blocks, note_cut
from cellgauge.logs.formats.packing import Content
from cellgauge.logs.table import Batch, Table
from estimators.interface import MAX_CELLS_IN_SERIES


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
        for first, text in line_blocks(self._content, self._encoding):
            self.share_read = self._content.share_read
            for number, line in enumerate(text.split("\n"), first):
                if line.strip():
                    try:
                        record = decode(line)
                        if isinstance(record, dict) and ("[" in line or line.count("{") > 1):
                            record = dict(_flattened(record))
                    except (ValueError, RecursionError) as error:
                        if number > 1 and "\n" not in text:
                            note_cut(self.notes, number)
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
