"""What a fit is given: logs that can be streamed, and capacity tests. Nothing here compiles."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from estimators.interface import Recording


class Piece(NamedTuple):
    """The next rows of one battery in a log, as its mean cell."""

    recording: Recording
    origin_s: float = math.nan
    """The Unix time at which its clock reads 0, if the log has dates."""
    share_read: float = 1.0


class Source(NamedTuple):
    """A log that can be read more than once. Reading may raise `DataError` or `OSError`."""

    name: str
    pieces: Callable[[], Iterator[Piece]]

    @classmethod
    def of(cls, recording: Recording) -> Self:
        return cls(recording.name, lambda: iter([Piece(recording)]))


class CapacityTest(NamedTuple):
    """A measured capacity.

    Attributes:
        cell: The battery's id, or the name of its log if that has no ids.
        time_s: When it was measured, in s on the log's clock; or NaN if `unix_s` says when.
        capacity_ah: What the battery held, in Ah.
        unix_s: Its date as a Unix time, for a log that has dates.
    """

    cell: str
    time_s: float
    capacity_ah: float
    unix_s: float = math.nan
