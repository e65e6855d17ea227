"""The meeting with data frames: their times and row labels on the way in, and results on the way out.

pandas is imported only when a data frame is asked for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.errors import DataError

if TYPE_CHECKING:
    import pandas

_SECOND, _UNIX_EPOCH = np.timedelta64(1, "s"), np.datetime64(0, "s")


def seconds(times: ArrayLike) -> NDArray[np.float64]:
    """Times as seconds: numbers as they are, durations by their length, and date-times as Unix time.

    A date-time without a zone counts as UTC. A missing time gives NaN.

    Raises:
        DataError: They are something else, such as text or times of day.
    """
    try:
        is_dated = getattr(getattr(times, "dtype", None), "kind", "") == "M"  # pandas's zoned ones too
        given = np.asarray(times, "datetime64[us]" if is_dated else None)
        if given.dtype.kind == "O":
            return np.array([_seconds_of(time) for time in given.flat], np.float64).reshape(given.shape)
        if given.dtype.kind == "M":
            given = given.astype("datetime64[us]") - _UNIX_EPOCH
        return np.asarray(given / _SECOND if given.dtype.kind == "m" else given, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"times must be seconds, durations or date-times; read_log reads text too ({error})") from error


def _seconds_of(time: Any) -> float:
    if time is None or time != time:  # NaN and NaT differ from themselves
        return np.nan
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if isinstance(time, timedelta):
        return time.total_seconds()
    return float(seconds(time) if isinstance(time, np.datetime64 | np.timedelta64) else time)


@dataclass(frozen=True, eq=False)
class RowLabels:
    """What rows were called in the table that they came from.

    Attributes:
        index: A label for each row, oldest first: a pandas index or an array.
        name: An array's name.
        newest_first: Whether the table had them the other way round.
    """

    index: Any
    name: str | None = None
    newest_first: bool = False

    def only(self, rows: Any) -> "RowLabels":
        """Those of some rows, chosen by a slice, indices or a mask."""
        return replace(self, index=self.index[rows])


def names_of(bits: NDArray[np.int64], names: Callable[[int], tuple[str, ...]]) -> NDArray[np.object_]:
    """For each row, the names of its bits with spaces between, as in result files."""
    kinds, places = np.unique(bits, return_inverse=True)
    return np.array([" ".join(names(int(kind))) for kind in kinds], object)[places]


def data_frame(columns: Mapping[str, Any], labels: RowLabels | None = None) -> "pandas.DataFrame":
    """The columns as a pandas table, with the labels and the order of the table that their rows came from.

    Raises:
        ImportError: pandas is not installed.
    """
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas, which cellgauge leaves to you: pip install pandas") from error
    frame = pandas.DataFrame(dict(columns))
    if labels is None:
        return frame
    frame.index = (
        labels.index if isinstance(labels.index, pandas.Index) else pandas.Index(labels.index, name=labels.name)
    )
    return frame.iloc[::-1] if labels.newest_first else frame


def counted(count: int, noun: str) -> str:
    """The likes of "1 row" and "3,000 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def beside() -> "cached_property[NDArray[np.float64]]":
    """A column of a `Widened` tuple that stands beside it. It is NaN where nobody gave it."""
    return cached_property(lambda columns: np.full(len(columns[0]), np.nan))


class Widened:
    """For a named tuple of columns that programs unpack. Later columns stand beside it, as in `os.stat_result`."""

    added: ClassVar[tuple[str, ...]] = ()
    """The names of those, in the order that result files have them."""
    _fields: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls.added += tuple(name for name, value in vars(cls).items() if isinstance(value, cached_property))

    @classmethod
    def of(cls, columns: Mapping[str, NDArray[Any]]) -> Self:
        """From columns by name. Other names are passed over."""
        made = cls(*(columns[name] for name in cls._fields))
        vars(made).update({name: columns[name] for name in cls.added if name in columns})
        return made

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every column by name, as for a data frame."""
        return {name: getattr(self, name) for name in (*self._fields, *self.added)}

    def _replace(self, **columns: NDArray[Any]) -> Self:
        if unknown := columns.keys() - {*self._fields, *self.added}:
            raise ValueError(f"there are no columns named {sorted(unknown)}")
        return self.of(self.columns() | columns)
