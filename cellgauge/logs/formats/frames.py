"""A table in memory: pandas, Polars, Arrow, or a mapping of names to columns. Neither pandas nor Polars is imported."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.lists import entry_name, entry_of, is_list, longest_list
from cellgauge.logs.naming.headers import candidates
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table, batch_rows

_NAMES_BY_KIND = {"M": "timestamp", "m": "elapsed time"}
"""What the reader knows date-times and durations by, under NumPy's letters for them."""
_ISO_DATE_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d")


class Frame(Table):
    """A pandas index counts as the last columns, and a column of lists as one column for each entry.

    Attributes:
        index: The pandas index, or None for other tables.
    """

    description = "a table in memory"

    def __init__(self, frame: Any, options: ReadOptions) -> None:
        super().__init__()
        self.index = frame.index if hasattr(frame, "iloc") and hasattr(frame, "columns") else None
        named = _columns_of(frame) if self.index is None else _pandas_columns(frame, options)
        for name, column in named:
            if hasattr(type(column), "columns"):
                raise LogError(f"{name!r} is a table, where a column is needed; give several tables as a list")
            if isinstance(column, str) or not hasattr(column, "__len__"):
                raise LogError(f"the column {name!r} must have one value for each row")
        if len(lengths := {len(column) for _, column in named}) > 1:
            raise LogError(f"the columns differ in length: {sorted(lengths)}")
        self._length = max(lengths, default=0)
        self.names, self._columns = [], list[pa.Array]()
        for name, column in named:
            values = _as_arrow(column)
            for entry in range(longest_list(values)) or [None]:
                self.names.append(entry_name(name, entry))
                self._columns.append(_plain(entry_of(values, entry)))
        self._name_the_clock(options)

    def _name_the_clock(self, options: ReadOptions) -> None:
        """Where no header says which column is the time, the only one of date-times is."""
        dated = [position for position, column in enumerate(self._columns) if pa.types.is_timestamp(column.type)]
        if len(dated) == 1 and not _tells_time(self.names, options):
            self.names[dated[0]] = _NAMES_BY_KIND["M"]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        size = batch_rows(len(positions))
        for first in range(0, self._length, size):
            end = min(first + size, self._length)
            self.share_read = end / self._length
            columns = {position: self._columns[position][first:end] for position in positions}
            yield Batch(columns, np.arange(first + 1, end + 1))


def _tells_time(names: Sequence[str], options: ReadOptions) -> bool:
    return bool(options.time_column or candidates("time", names, options) or candidates("clock", names, options))


def _columns_of(frame: Any) -> list[tuple[str, Any]]:
    if isinstance(frame, Mapping):
        return [(str(name), column) for name, column in frame.items()]
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # Polars, lazy
        frame = frame.collect()
    if hasattr(frame, "get_columns"):  # Polars, whose own conversion avoids types that Arrow cannot compute on
        frame = frame.to_arrow()
    if hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "dtype"):  # a single column has a dtype
        try:
            table = pa.table(frame)
        except pa.ArrowException as error:
            raise LogError(f"this {type(frame).__name__} is no table ({error})") from error
        return list(zip(table.column_names, table.columns, strict=True))
    kinds = "a file's path, a pandas, Polars or Arrow table, or a dict of columns"
    raise LogError(f"a table is {kinds}, not {type(frame).__name__}")


def _pandas_columns(frame: Any, options: ReadOptions) -> list[tuple[str, Any]]:
    def text(key: Any) -> str:
        return " ".join(map(str, key)).strip() if isinstance(key, tuple) else str(key)

    named = [(text(key), column) for key, column in frame.items()]
    for level, key in enumerate(frame.index.names):
        column, name = frame.index.get_level_values(level), "" if key is None else text(key)
        if column.dtype.kind in _NAMES_BY_KIND and not (name and _tells_time([name], options)):
            name = _NAMES_BY_KIND[column.dtype.kind]
        elif not name and len(column) and _ISO_DATE_TIME.match(str(column[0])):
            name = _NAMES_BY_KIND["M"]  # pandas leaves times as text or objects where their offsets differ
        if name and name not in dict(named):
            named.append((name, column))
    return named


def _as_arrow(column: Any) -> pa.Array:
    if isinstance(column, np.ndarray) and column.ndim == 2:
        column = list(column)
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(column, from_pandas=True)
            # An extension's storage, such as a period's count, would pass for a reading.
            column = _as_text(column) if isinstance(values.type, pa.BaseExtensionType) else values
        except (pa.ArrowException, OverflowError, TypeError):  # as for numbers and text in one column
            column = _as_text(column)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _as_text(column: Any) -> pa.Array:
    texts = (str(value) for value in column)
    return pa.array([None if text in ("None", "nan", "<NA>", "NaT") else text for text in texts], pa.string())


def _plain(column: pa.Array) -> pa.Array:
    """In a type that a file's column may have too."""
    if pa.types.is_dictionary(column.type):
        column = _plain(column.dictionary).take(column.indices)
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    is_odd_number = pa.types.is_decimal(column.type) or pa.types.is_float16(column.type)
    if is_list(column.type) or pa.types.is_null(column.type):  # a list here is empty, or too long to be of cells
        return pa.nulls(len(column), pa.float64())
    return column.cast(pa.float64()) if is_odd_number else column
