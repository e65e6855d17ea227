"""The types that every estimator shares. Units are s, V, A, °C and Ah; positive current charges."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.errors import DataError
from estimators.flags import flag_names
from estimators.frames import RowLabels, counted, data_frame, names_of, seconds
from estimators.model import Model, Part

if TYPE_CHECKING:
    import pandas

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Report = Callable[[str], None]
"""Takes one line of progress or findings for the person who waits for a fit."""

CARRIED = 1 << 40
"""In `Steps.flags` where a method begins: the hint is another estimator's SoC, with its own standard deviation."""
SECONDS_PER_HOUR = 3600
PERCENT = 100  # a point of SoC is one percent of the capacity
MILLI_PER_UNIT = 1000  # mV in a V, or mA in an A
Z_95 = 1.96  # half the width of a normal distribution's central 95 % interval, in standard deviations
ROOM_TEMPERATURE_C = 25.0  # at which capacities are rated, and which stands in where nothing was logged
MAX_CELLS_IN_SERIES = 1024  # a 1,500 V string of the lowest-voltage cells has about 650
HIGHEST_CELL_V = 5.5  # high-voltage spinel, the highest of the chemistries, is charged to 5 V
EARLIEST_UNIX_S, LATEST_UNIX_S = 6e8, 4e9
"""1989 and 2096. The span is less than a factor of 1,000, so the size of a Unix time shows its unit."""
PLACEHOLDERS = (65535.0, 65534.0, 32767.0, -32768.0, 4294967295.0, 6553.5, 6553.4, 655.35, 65.535, 65.534)
"""What a BMS writes for no reading: the ends of a register of 16 or 32 bits, also after scaling to V or A."""


def floats(values: ArrayLike) -> Floats:
    """`values` as contiguous, writeable float64, copied only if need be.

    It is the one array type that the compiled loops take; any other would be compiled anew.
    """
    return np.require(values, np.float64, ("C", "W", "A", "E"))


def mean_cell_v(voltage_v: Floats, cells_in_series: int | Ints) -> Floats:
    """The mean cell's voltage in V, from a pack's. A placeholder gives NaN, as its share could pass for a reading."""
    return np.where(np.isin(voltage_v, PLACEHOLDERS), np.nan, voltage_v) / cells_in_series


class SampleColumns(NamedTuple):
    """The five arrays of `Samples`, which is all that a compiled loop can take of it."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    bounds: Ints


class Samples(SampleColumns):
    """Raw runs of many cells, end to end. NaN means not measured. Build them with `Samples.of`, which checks them.

    Attributes:
        time_s: Each sample's time on its cell's own clock, in s.
        voltage_v: The terminal voltage, in V; of a pack, its mean cell's.
        current_a: The current since the sample before, in A; positive charges.
        temperature_c: The cell's temperature, in °C.
        bounds: Cell k owns rows `bounds[k]:bounds[k + 1]`.
        current_holds: True, for all samples or for each, where the current lasts until the next sample instead. It
            stands beside the tuple, which unpacks into the five above.
    """

    current_holds: bool | NDArray[np.bool_] = False

    def _replace(self, **changes: Any) -> Self:
        """As for any named tuple, keeping `current_holds` unless that is among the changes."""
        current_holds = changes.pop("current_holds", self.current_holds)
        changed = super()._replace(**changes)
        changed.current_holds = current_holds
        return changed

    @classmethod
    def of(
        cls,
        time_s: ArrayLike,
        voltage_v: ArrayLike,
        current_a: ArrayLike,
        temperature_c: ArrayLike | None = None,
        lengths: Sequence[int] | Ints | None = None,
        current_holds: ArrayLike = False,
    ) -> Self:
        """Checked samples of one cell or of many. A single number stands for one sample.

        Args:
            time_s: Times, in s; or durations; or date-times, which become Unix time and without a zone count as UTC.
            voltage_v: Voltages, in V.
            current_a: Currents, in A; positive charges.
            temperature_c: Temperatures, in °C, or None if there are none.
            lengths: How many of the samples belong to each cell in turn. None gives them all to one.
            current_holds: Whether a current lasts until the next sample, as from a logger that reports on change;
                one value for all samples, or one for each.

        Returns:
            The samples. Faulty readings stay in them, for the estimators to flag.

        Raises:
            DataError: The times are of no such kind, the columns are not flat and equally long, or `lengths` does
                not add up to them.
        """
        time = floats(np.atleast_1d(seconds(time_s)))
        temperature = np.full(time.shape, np.nan) if temperature_c is None else temperature_c
        others = [floats(np.atleast_1d(column)) for column in (voltage_v, current_a, temperature)]
        if time.ndim != 1 or any(column.shape != time.shape for column in others):
            shapes = ", ".join(str(column.shape) for column in (time, *others))
            raise DataError(f"time, voltage, current and temperature must be flat and equally long, not {shapes}")
        counts = np.asarray([len(time)] if lengths is None else lengths, dtype=np.int64)
        if counts.sum() != len(time) or (counts < 0).any():
            raise DataError(f"lengths must be counts that add up to the {len(time)} samples given")
        holds = np.array(current_holds, np.bool_)
        if holds.shape not in ((), time.shape):
            raise DataError(
                f"current_holds must be one value or one for each of {len(time)} samples, not {holds.shape}"
            )
        samples = cls(time, others[0], others[1], others[2], np.concatenate((np.zeros(1, np.int64), counts.cumsum())))
        samples.current_holds = holds if holds.ndim else bool(holds)
        return samples


class Steps(NamedTuple):
    """Samples after screening, as methods see them: finite, plausible, and in order of time.

    A sample that was set aside has no row here; its time and charge are in the next row's `dt_s` and `charge_ah`.
    """

    dt_s: Floats
    """Time since the cell's previous step. It is 0 on the first, and can be 0 where a cycler logs a step change."""
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    """The last good reading where the sensor fails, and the model's usual temperature where there never was one."""
    charge_ah: Floats
    """Charge that entered since the previous step. Count this, not current times `dt_s`: they differ over a gap."""
    charge_std_ah: Floats
    """How far `charge_ah` may be off because the current between the samples was not seen."""
    capacity_ah: Floats
    """The cell's present capacity, of which SoC is a fraction."""
    begins: NDArray[np.bool_]
    """True where a method must begin afresh, as on a cell's first step."""
    hint_soc: Floats
    """Where `begins`: what the SoC is said to be, or NaN if nothing is known."""
    hint_std: Floats
    """The hint's standard deviation."""
    flags: Ints
    """What the screen found, as bits of `estimators.flags.Flag`."""
    rows: Ints
    """Each step's row in the samples."""
    bounds: Ints
    """Cell k owns steps `bounds[k]:bounds[k + 1]`."""


class Estimates(NamedTuple):
    """One row for each sample; from a `Method`, one for each step.

    Attributes:
        soc: The state of charge, as a fraction of the cell's present capacity.
        soc_std: Its standard deviation. The 95 % interval is `soc ± 1.96 soc_std`.
        flags: Bits of `estimators.flags.Flag`.
    """

    soc: Floats
    soc_std: Floats
    flags: Ints

    @classmethod
    def blank(cls, count: int) -> Self:
        """`count` rows of zeros, for a method to fill in."""
        return cls(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))

    def to_pandas(self) -> "pandas.DataFrame":
        """The three columns, with flags as names. From `estimate`, they are on the index of its log."""
        columns = self._asdict() | {"flags": names_of(self.flags, flag_names)}
        return data_frame(columns, getattr(self, "labels", None))

    def __repr__(self) -> str:
        if np.ndim(self.soc) != 1 or not len(self.soc):
            return f"Estimates(soc={self.soc}, soc_std={self.soc_std}, flags={self.flags})"
        flags = " ".join(flag_names(int(np.bitwise_or.reduce(self.flags)))) or "none"
        last = f"last soc {self.soc[-1]:.3f}, soc_std {self.soc_std[-1]:.3f}"
        return f"<Estimates: {counted(len(self.soc), 'row')}; {last}; flags met: {flags}>"


_MEASUREMENTS = ("voltage_v", "current_a", "temperature_c", "soc", "cell_voltages_v", "min_cell_v", "max_cell_v")


@dataclass(frozen=True, repr=False)
class Recording:
    """A cell's or a pack's measurements over time. `len` counts its rows; a slice, indices or a mask give some of them.

    Attributes:
        name: What reports and errors call it.
        time_s: Times, in s. Durations and date-times are converted, as by `Samples.of`.
        voltage_v: Voltages as measured, in V: of a pack, the whole pack's.
        current_a: Currents, in A; positive charges.
        temperature_c: Temperatures, in °C; NaN where unknown.
        soc: The reference SoC, as a fraction; NaN where unknown. Fits and scores read it, and estimators never do.
        cells_in_series: From 1 to 1,024. It may be left out where `cell_voltages_v` shows it.
        current_holds: Whether a row's current lasts until the next row. Otherwise it flowed since the row before.
        cell_voltages_v: Each cell's voltage, in V, as rows by cells; NaN where unknown. None if they were not logged.
        min_cell_v: The lowest cell's voltage, in V, where only that and the highest were logged; else None.
        max_cell_v: The highest cell's.
        labels: The rows' labels in the table that they came from, for the results' `to_pandas`. If None, that gives
            `time_s` as the index.
        origin_s: The Unix time at which `time_s` is 0, if the log has dates; else NaN.

    Raises:
        DataError: The times are of no known kind, the count of cells is impossible, or the cells' voltages do not fit
            it or the rows.
    """

    name: str
    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    _: KW_ONLY
    cells_in_series: int = 1
    current_holds: bool = False
    cell_voltages_v: Floats | None = None
    min_cell_v: Floats | None = None
    max_cell_v: Floats | None = None
    labels: RowLabels | None = field(default=None, compare=False)
    origin_s: float = math.nan

    def __post_init__(self) -> None:
        self._take_arrays()
        if self.cell_voltages_v is not None and self.cells_in_series == 1 and np.ndim(self.cell_voltages_v) == 2:
            object.__setattr__(self, "cells_in_series", np.shape(self.cell_voltages_v)[1])
        if self.cells_in_series not in range(1, MAX_CELLS_IN_SERIES + 1):
            raise DataError(
                f"{self.name}: a pack has 1 to {MAX_CELLS_IN_SERIES:,} cells in series, not {self.cells_in_series}"
            )
        shapes = {
            "cell_voltages_v": (len(self), self.cells_in_series),
            "min_cell_v": (len(self),),
            "max_cell_v": (len(self),),
        }
        for name, shape in shapes.items():
            if (column := getattr(self, name)) is not None and np.shape(column) != shape:
                raise DataError(f"{self.name}: {name} must have the shape {shape}, not {np.shape(column)}")

    def _take_arrays(self) -> None:
        """Make plain arrays of lists and of a data frame's columns, which would be indexed by label."""
        labels, times = self.labels, self.time_s
        if labels is None and hasattr(times, "to_series"):  # a pandas index
            labels = RowLabels(times)
        elif labels is None and hasattr(getattr(times, "index", None), "to_series"):  # a pandas column
            labels = RowLabels(getattr(times, "index"))  # noqa: B009
        object.__setattr__(self, "time_s", seconds(times))
        object.__setattr__(self, "labels", labels if labels and len(labels.index) == self.time_s.size else None)
        for name in _MEASUREMENTS:
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(column, np.float64))
            elif name in ("temperature_c", "soc"):
                object.__setattr__(self, name, np.full(self.time_s.shape, np.nan))

    def __repr__(self) -> str:
        facts, timed_s = [counted(self.time_s.size, "row")], self.time_s[np.isfinite(self.time_s)]
        if len(timed_s):
            facts[0] += f" over {np.ptp(timed_s) / SECONDS_PER_HOUR:,.1f} h"
        facts += [f"{self.cells_in_series} cells in series"] * (self.cells_in_series > 1)
        for column, unit in ((self.voltage_v, "V"), (self.current_a, "A"), (self.temperature_c, "°C")):
            if len(known := column[np.isfinite(column)]):
                facts.append(f"{known.min():.4g} to {known.max():.4g} {unit}")
        facts += ["with a reference SoC"] * bool(np.isfinite(self.soc).any())
        return f"<Recording {self.name!r}: {', '.join(facts)}>"

    def _columns(self) -> dict[str, Any]:
        """The arrays that have a row for each sample."""
        named = {name: getattr(self, name) for name in ("time_s", *_MEASUREMENTS)}
        return {name: column for name, column in named.items() if np.ndim(column)}

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Ints | NDArray[np.bool_]) -> "Recording":
        chosen: dict[str, Any] = {name: floats(column[rows]) for name, column in self._columns().items()}
        return replace(self, labels=self.labels and self.labels.only(rows), **chosen)

    @staticmethod
    def joined(parts: Sequence["Recording"]) -> "Recording":
        """The rows of one battery's recordings, one after another, under the first's name."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._columns()
        }
        return replace(parts[0], labels=None, **columns)

    def mean_cell(self) -> "Recording":
        """The same rows as those of one cell, whose voltage is the pack's divided by `cells_in_series`."""
        if self.cells_in_series == 1:
            return self
        voltage_v = mean_cell_v(self.voltage_v, self.cells_in_series)
        return replace(
            self, voltage_v=voltage_v, cells_in_series=1, cell_voltages_v=None, min_cell_v=None, max_cell_v=None
        )

    @property
    def samples(self) -> Samples:
        """The mean cell's measurements, without the reference."""
        voltage_v = self.mean_cell().voltage_v
        return Samples.of(self.time_s, voltage_v, self.current_a, self.temperature_c, current_holds=self.current_holds)


class Method(ABC):
    """The mathematics of one SoC estimator. `estimators.estimator.Estimator` screens its input and clips its output.

    A method keeps nothing between calls: all that it knows of a cell is in that cell's row of `states`.
    """

    state_size: int
    """How many numbers the method keeps for each cell."""
    state_version = 1
    """Raise it when the state's meaning changes; saved states then carry over by their SoC instead of whole."""

    @abstractmethod
    def __init__(self, model: Model) -> None:
        """Take the fitted parameters.

        Args:
            model: Holds what `fit` gave, as the part named after the estimator.

        Raises:
            ModelError: The parameters are missing, or do not fit together.
        """

    @abstractmethod
    def advance(self, states: Floats, steps: Steps) -> Estimates:
        """Advance each cell by its steps.

        Args:
            states: Cells by `state_size`, zeros at first. They are changed in place.
            steps: The screened samples. A cell may have none.

        Returns:
            A row for each step, from that step and earlier ones only. SoC may lie outside 0 to 1.
        """

    @classmethod
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part | None:
        """Learn what the method needs beyond `model`. A method's own options follow as keyword arguments.

        Args:
            model: Holds the circuit, and the parts of the estimators that this one `needs` in the registry.
            recordings: Training logs whose every row is finite and labelled.
            report: Takes lines of findings.

        Returns:
            The part to keep under the estimator's name, or None if there is nothing to learn.

        Raises:
            DataError: The recordings or an option cannot serve.
        """
        return None
