"""A model's share of the new messages: whose they are, and their samples as the arrays that the estimators take."""

import math
import struct
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from estimators.interface import Floats, Ints, Samples, mean_cell_v
from streams.messages.types import Record
from streams.stages.state import Cell

Message = TypeVar("Message")
MEASUREMENTS = ("time_s", "voltage_v", "current_a", "temperature_c")


class Run(msgspec.Struct, Generic[Message], gc=False):
    """One cell's part in a batch."""

    partition: int
    cell_id: str
    cell: Cell
    model: str
    number: int
    """Its place among the batch's runs."""
    first: Message | None
    """Its first message, until the batch is applied."""
    first_offset: int
    last: Record
    """The record of its last message."""
    afresh: bool = False
    """Whether its first message is of another battery than those before, whose state is gone."""
    resumed: bool = False
    """Whether these are its first messages since its state was restored."""
    is_event: bool = False
    """Whether it is one event, and no samples."""
    retires: bool = False
    """Whether that event ends the battery's state."""


class Batch(Generic[Message]):
    """Messages in the order of their arrival, one partition after another."""

    def __init__(self) -> None:
        self.runs: list[Run[Message]] = []
        self.messages: list[Message] = []
        self.offsets: list[int] = []
        """Each message's, in the samples topic."""
        self.keys: list[bytes] = []
        self.owners: list[int] = []
        """The number of each message's run."""
        self.partitions: dict[int, int] = {}
        """Where each partition's messages begin."""

    def shares(self) -> Iterator[tuple[int, slice]]:
        """Each partition, and which of the messages are its own."""
        starts = list(self.partitions.values())
        return zip(self.partitions, map(slice, starts, [*starts[1:], len(self.offsets)]), strict=True)


class Columns:
    """A batch's samples, with each cell's together. NaN stands for null.

    Args:
        batch: Its messages have a `cell_id`, `cells_in_series` and `current_holds`.
        sources: For each message, what has its samples: as one number for each name, or as lists.
        names: The `MEASUREMENTS`, and then any further quantities.

    Attributes:
        cell_ids: Each message's. So are `counts`, of cells in series, and `holds`.
        table: A row for each name, and a column for each sample.
        first: The column of each message's first sample.
        last: That of its last.
        bounds: Run k has the columns `bounds[k]:bounds[k + 1]`.
    """

    def __init__(self, batch: Batch[Any], sources: Sequence[Any], names: Sequence[str]) -> None:
        sizes, arrived = _joined(sources, names)
        owners = np.array(batch.owners)
        self.cell_ids: list[str] = [message.cell_id for message in batch.messages]
        self.counts: list[int | None] = [message.cells_in_series for message in batch.messages]
        self.holds: list[bool] = [message.current_holds for message in batch.messages]
        self._sizes, self._order = sizes, owners.argsort(kind="stable")
        self._turns = np.concatenate(([0], np.bincount(owners).cumsum()))
        ends = np.concatenate(([0], sizes[self._order].cumsum()))
        self.first, self.bounds = np.empty_like(sizes), ends[self._turns]
        self.first[self._order] = ends[:-1]
        self.last: Ints = self.first + sizes - 1
        shifts = sizes.cumsum() - sizes - self.first
        if shifts.any():
            arrived = arrived.take(self._spread(shifts) + np.arange(ends[-1]), axis=1)
        self.table: Floats = np.require(arrived, requirements=("C", "W"))

    def rows(self, index: int) -> slice:
        """The columns of a message."""
        return slice(int(self.first[index]), int(self.last[index]) + 1)

    def spans(self) -> tuple[list[int], list[int]]:
        """Where each message's columns begin, and where they end."""
        return self.first.tolist(), (self.last + 1).tolist()

    def message_counts(self) -> list[int]:
        """Each run's."""
        return np.diff(self._turns).tolist()

    def messages_of(self, run: int) -> list[int]:
        """The places of a run's messages."""
        return self._order[self._turns[run] : self._turns[run + 1]].tolist()

    def newest(self) -> list[int]:
        """The place of each run's last message."""
        return self._order[self._turns[1:] - 1].tolist()

    def message_at(self, columns: Ints) -> list[int]:
        """The place of the message that has each of these columns."""
        return self._order[np.searchsorted(self.last[self._order], columns)].tolist()

    @cached_property
    def samples(self) -> Samples:
        """Of a pack, its mean cell's."""
        time_s, voltage_v, current_a, temperature_c = self.table[: len(MEASUREMENTS)]
        samples = Samples(time_s, voltage_v, current_a, temperature_c, self.bounds)
        if any(self.counts):
            counts = self._spread([count or 1 for count in self.counts])
            samples = samples._replace(voltage_v=mean_cell_v(voltage_v, counts))
        return samples._replace(current_holds=self._spread(self.holds)) if any(self.holds) else samples

    def _spread(self, values: ArrayLike) -> Any:
        """Each message's value for each of its samples."""
        return np.repeat(np.array(values)[self._order], self._sizes[self._order])


def _joined(sources: Sequence[Any], names: Sequence[str]) -> tuple[Ints, Floats]:
    """Each source's number of samples; and those end to end, with a row for each name."""
    sizes = [len(source.time_s) if type(source.time_s) is list else 0 for source in sources]
    values: list[float | None] = []
    if not any(sizes):
        values += chain.from_iterable(map(attrgetter(*names), sources))
        return np.ones(len(sources), np.int64), as_floats(values).reshape(-1, len(names)).T
    for name in names:
        for each, size in zip(map(attrgetter(name), sources), sizes, strict=True):
            values += each if type(each) is list else [math.nan if each is None else each] * (size or 1)
    return np.maximum(sizes, 1), as_floats(values).reshape(len(names), -1)


def as_floats(values: Sequence[Any]) -> Floats:
    """With NaN for None."""
    try:
        return np.frombuffer(struct.pack(f"{len(values)}d", *values))  # thrice as quick as numpy, but takes no None
    except struct.error:
        return np.array(values, np.float64)
