"""A file's columns before they have a meaning."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from estimators.interface import Ints

BATCH_ROWS, BATCH_VALUES = 65_536, 500_000
HEAD_ROWS, HEAD_VALUES = 200_000, 2_000_000
"""Decisions rest on the head of a table. Both it and a batch are the shorter, the more columns they have."""


class Batch(NamedTuple):
    """Columns by their position in the header, and each row's number in the file."""

    columns: dict[int, pa.Array]
    rows: Ints


class Table(ABC):
    """Named columns that can be read any number of times, a batch at a time."""

    names: list[str]
    description: str
    share_read = 0.0
    separator = ""
    joined_time: str | None = None
    """How time was read, in a table whose rows were joined from single readings."""
    origin_s = np.nan
    """In such a table, the Unix time at which its seconds are 0, if it has dates."""
    current_holds = False
    """Whether the layout implies that a reading lasts until the next."""

    def __init__(self, notes: dict[str, str] | None = None) -> None:
        self.notes = {} if notes is None else notes
        self.units: dict[int, str] = {}
        """For the columns whose values were converted already, the unit that they are now in."""

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The data rows, from the first, of the columns at `positions`. The time's comes first."""

    def head(self, positions: Sequence[int]) -> tuple[Batch, bool]:
        """The first rows, and whether they are all. Raises `LogError` if there are none."""
        positions = list(dict.fromkeys(positions))
        return self._first(positions, min(HEAD_ROWS, HEAD_VALUES // len(positions)))

    def whole(self, positions: Sequence[int], most_rows: int, remedy: str) -> Batch:
        """All the rows. Raises `LogError` if there are none, or more than `most_rows`."""
        batch, is_whole = self._first(positions, most_rows)
        if not is_whole:
            raise LogError(f"has more than the limit of {most_rows:,} rows; {remedy}")
        return batch

    def _first(self, positions: Sequence[int], most_rows: int) -> tuple[Batch, bool]:
        """The batches up to the one that passes `most_rows`, as one, and whether none did."""
        batches, count = [], 0
        for batch in self.batches(positions):
            batches.append(batch)
            if (count := count + len(batch.rows)) > most_rows:
                break
        if not count:
            raise LogError("has a header but no data rows")
        columns = {p: pa.concat_arrays([batch.columns[p] for batch in batches]) for p in positions}
        return Batch(columns, np.concatenate([batch.rows for batch in batches])), count <= most_rows


def batch_rows(columns: int) -> int:
    """The rows in a batch of so many columns."""
    return max(min(BATCH_ROWS, BATCH_VALUES // columns), 1)


def chosen_parts(names: Sequence[str], options: ReadOptions) -> Sequence[str]:
    """The sheets or variables to look into: the one that `--sheet` names, or all."""
    if options.sheet is not None and options.sheet not in names:
        raise LogError(f"has no {options.sheet!r}, only {', '.join(map(repr, names))}")
    return names if options.sheet is None else [options.sheet]


def groups_of(codes: Ints) -> list[tuple[int, Ints]]:
    """Each code that occurs, and its rows in their order."""
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    return list(zip(codes[order[starts]].tolist(), np.split(order, starts[1:]), strict=False))
