"""The types that every estimator shares. Units are s, V, A, °C and Ah; positive current charges."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.errors import DataError
from estimators.model import Model, Part

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Report = Callable[[str], None]
"""Takes one line of progress or findings for the person who waits for a fit."""

SECONDS_PER_HOUR = 3600
PERCENT = 100  # a point of SoC is one percent of the capacity
ROOM_TEMPERATURE_C = 25.0  # at which capacities are rated, and which stands in where nothing was logged


def floats(values: ArrayLike) -> Floats:
    """`values` as contiguous, writeable float64, copied only if need be.

    It is the one array type that the compiled loops take; any other would be compiled anew.
    """
    return np.require(values, np.float64, ("C", "W", "A", "E"))


class Samples(NamedTuple):
    """Raw runs of many cells, end to end. NaN means not measured. Build them with `Samples.of`, which checks them.

    Attributes:
        time_s: Each sample's time on its cell's own clock, in s.
        voltage_v: The terminal voltage, in V.
        current_a: The current since the sample before, in A; positive charges.
        temperature_c: The cell's temperature, in °C.
        bounds: Cell k owns rows `bounds[k]:bounds[k + 1]`.
    """

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    bounds: Ints

    @classmethod
    def of(
        cls,
        time_s: ArrayLike,
        voltage_v: ArrayLike,
        current_a: ArrayLike,
        temperature_c: ArrayLike | None = None,
        lengths: Sequence[int] | Ints | None = None,
    ) -> Self:
        """Checked samples of one cell or of many. A single number stands for one sample.

        Args:
            time_s: Times, in s.
            voltage_v: Voltages, in V.
            current_a: Currents, in A; positive charges.
            temperature_c: Temperatures, in °C, or None if there are none.
            lengths: How many of the samples belong to each cell in turn. None gives them all to one.

        Returns:
            The samples. Faulty readings stay in them, for the estimators to flag.

        Raises:
            DataError: The columns are not flat and equally long, or `lengths` does not add up to them.
        """
        time = floats(np.atleast_1d(time_s))
        temperature = np.full(time.shape, np.nan) if temperature_c is None else temperature_c
        others = [floats(np.atleast_1d(column)) for column in (voltage_v, current_a, temperature)]
        if time.ndim != 1 or any(column.shape != time.shape for column in others):
            shapes = ", ".join(str(column.shape) for column in (time, *others))
            raise DataError(f"time, voltage, current and temperature must be flat and equally long, not {shapes}")
        counts = np.asarray([len(time)] if lengths is None else lengths, dtype=np.int64)
        if counts.sum() != len(time) or (counts < 0).any():
            raise DataError(f"lengths must be counts that add up to the {len(time)} samples given")
        return cls(time, others[0], others[1], others[2], np.concatenate((np.zeros(1, np.int64), counts.cumsum())))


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


@dataclass(frozen=True)
class Recording:
    """One cell's measurements over time. `len` counts its rows, and a slice, indices or a mask give some of them.

    Attributes:
        name: What reports and errors call it.
        time_s: Times, in s.
        voltage_v: Voltages, in V.
        current_a: Currents, in A; positive charges.
        temperature_c: Temperatures, in °C; NaN where unknown.
        soc: The reference SoC, as a fraction; NaN where unknown. Fits and scores read it, and estimators never do.
    """

    name: str
    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Ints | NDArray[np.bool_]) -> "Recording":
        columns = (self.time_s, self.voltage_v, self.current_a, self.temperature_c, self.soc)
        return Recording(self.name, *(floats(column[rows]) for column in columns))

    @property
    def samples(self) -> Samples:
        """The measurements without the reference."""
        return Samples.of(self.time_s, self.voltage_v, self.current_a, self.temperature_c)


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
