"""Parquet files."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.layout import HEADER_ROWS
from cellgauge.logs.formats.lists import entry_name, entry_of, is_list, longest_list
from cellgauge.logs.formats.packing import Content
from cellgauge.logs.table import Batch, Table, batch_rows

_COLUMN_BUFFER_BYTES = 128 << 10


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
