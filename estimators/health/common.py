"""What all the estimators of a battery share: its screen, and the estimate of what ages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError, StateError
from estimators.health.ageing.capacity import LEAST_CAPACITY
from estimators.health.ageing.tracker import AgeingTracker, Followed, Memories
from estimators.interface import Floats, Ints, Samples, Steps, floats
from estimators.model import Model
from estimators.signals import Rows, Screen, slots
from estimators.signals.counting import HINT_STD

STATE_VERSION = 3
MOST_INITIAL_SOH = 1.5  # no working cell holds more; a larger figure is a percentage

# A state holds its version, its size, the screen's state and the tracker's. The version is negated, because no
# earlier release's row begins with a negative number.
_VERSION, _SIZE = range(2)
SCREEN = slice(_SIZE + 1, _SIZE + 1 + Screen.state_size)
AGEING = slice(SCREEN.stop, None)


class Seen(NamedTuple):
    """A batch of samples, as every later part takes it."""

    bounds: Ints
    """Those of the samples."""
    steps: Steps
    rows: Rows
    followed: Followed


class Common:
    """A battery has a state and a *memory* here. A public estimator's row is those two, and then its own part."""

    memory_size = AgeingTracker.memory_size
    memory_layout = f"memory/{STATE_VERSION}/{memory_size}"

    def __init__(self, model: Model) -> None:
        self._screen, self.ageing = Screen(model), AgeingTracker(model)
        self.state_size = SCREEN.stop + self.ageing.state_size
        self.layout = f"common/{STATE_VERSION}/{self.state_size}/{model.fingerprint}"

    def start(self, count: int, initial_soc: ArrayLike | None = None, initial_soh: ArrayLike | None = None) -> Floats:
        """Raises `DataError` if a SoC or an SoH is no possible fraction. NaN or None gives none."""
        soc = checked_fractions("initial_soc", initial_soc, count, 0, 1)
        states, hinted = np.zeros((count, self.state_size)), ~np.isnan(soc)
        states[:, _VERSION], states[:, _SIZE] = -STATE_VERSION, self.state_size
        states[hinted, SCREEN.start + slots.HINT_SOC] = soc[hinted]
        states[hinted, SCREEN.start + slots.HINT_STD] = HINT_STD
        states[:, AGEING] = self.ageing.start(count, checked_initial_soh(initial_soh, count))
        return states

    def adopt(self, state: Floats, memory: Floats) -> tuple[Floats, Floats]:
        """The state and the memory from those on any model. Raises `StateError` if they are none."""
        if len(state) < SCREEN.stop + AgeingTracker.record_size or len(memory) != self.memory_size:
            raise StateError(f"no battery has a state of {len(state)} numbers and a memory of {len(memory)}")
        adopted, memory = self.start(1)[0], memory.copy()
        adopted[SCREEN], adopted[AGEING] = state[SCREEN], self.ageing.adopt(state[AGEING].copy(), memory)
        return adopted, memory

    def advance(self, states: Floats, memories: Memories, samples: Samples) -> Seen:
        """Advance `states` and `memories` in place."""
        steps, rows = self._screen.sort(states[:, SCREEN], samples)
        return Seen(samples.bounds, steps, rows, self.ageing.follow(states[:, AGEING], memories, steps))


def checked_fractions(name: str, given: ArrayLike | None, count: int, least: float, most: float) -> Floats:
    """One for each battery, NaN where none is given."""
    values = np.broadcast_to(floats(np.nan if given is None else given), count)
    if (wrong := values[(values < least) | (values > most)]).size:
        raise DataError(f"{name} is a fraction from {least:g} to {most:g}, not {wrong[0]:g}")
    return values


def checked_initial_soh(given: ArrayLike | None, count: int) -> Floats:
    return checked_fractions("initial_soh", given, count, LEAST_CAPACITY, MOST_INITIAL_SOH)


def checked_test(capacity_ah: float, rated_ah: float) -> None:
    """Raises `DataError` unless a working battery of that rating can have that capacity."""
    if not LEAST_CAPACITY <= capacity_ah / rated_ah <= MOST_INITIAL_SOH:
        raise DataError(f"a battery that is rated {rated_ah:g} Ah cannot have held {capacity_ah:g} Ah in a test")


def is_present(row: Floats) -> bool:
    """Whether a public estimator's row is of this release. Raises `StateError` if it is no row at all."""
    if row.ndim != 1 or len(row) <= _SIZE or not np.isfinite(row).all():
        raise StateError(f"a state is one row of at least {SCREEN.stop} finite numbers, not {row.shape}")
    if row[_VERSION] < -STATE_VERSION:
        raise StateError("this state was saved by a later release; upgrade cellgauge")
    return bool(row[_VERSION] == -STATE_VERSION)


def split(rows: Floats, size: int | None = None) -> list[Floats]:
    """Views of a public estimator's row or rows: the state, of that size or its own, the memory, and its own part."""
    size = max(int(rows[_SIZE]), 0) if size is None else size
    return [rows[..., :size], rows[..., size : size + Common.memory_size], rows[..., size + Common.memory_size :]]
