"""The one call that files and streams both make: `(model, states, samples) -> (states, estimates)`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError, ModelError, StateError
from estimators.filtering.compiled import inlined, internal
from estimators.filtering.learning import Learned, LearningMethod, Tested
from estimators.flags import Flag
from estimators.health.capacity import CapacityTracker, Track
from estimators.health.capacity_filter import FIRST_STD
from estimators.interface import Estimates, Floats, Ints, Samples, Steps, floats
from estimators.model import Envelope, Model
from estimators.registry import DEFAULT, REGISTRY, method_class
from estimators.signals import Rows, Screen, slots
from estimators.signals.counting import FULL_STD, HINT_STD, IGNORANT_SOC, IGNORANT_STD, LEAST_STD, MOST_STD

UNCHECKED_COUNT_STD = 0.05  # a share of the charge counted with no voltage to check it, for a sensor's gain error

# Outside the conditions of the training logs, the standard deviation of SoC grows.
TEMPERATURE_MARGIN_C = 5  # the circuit's end layers still serve this far out
STD_PER_DEGREE = 0.002  # for each degree further
LEARNING_SHARE, MOST_SPARED_STD = 0.5, 0.025
"""A method that learns the resistances as it runs gets that share of these additions, but is spared no more."""
LEAST_FITTED_H = 2  # any model serves up to C/2, however gentle its logs
RATE_MARGIN = 1.25  # times the largest fitted current, up to which the overpotential still scales
STD_PER_OVERLOAD, MOST_OVERLOAD = 0.05, 3.0  # for each further multiple of that current, up to so many
OVERLOAD_S = 120  # an overload polarises the cell for minutes, so its error builds up and fades over this time

# A state is these slots, the screen's, the capacity tracker's and the method's.
# All but the method's mean the same to every estimator.
_SOC, _SOC_STD, _OVERLOAD = range(3)
_SCREEN = slice(4, 4 + Screen.state_size)
_TRACKER = slice(_SCREEN.stop, _SCREEN.stop + CapacityTracker.state_size)
_COMMON_SIZE = _TRACKER.stop

_FULL, _CONVERGING, _MISMATCH = int(Flag.FULL), int(Flag.CONVERGING), int(Flag.MODEL_MISMATCH)
_TEMPERATURE_OUT_OF_RANGE, _RATE_OUT_OF_RANGE = int(Flag.TEMPERATURE_OUT_OF_RANGE), int(Flag.RATE_OUT_OF_RANGE)


class Stepped(NamedTuple):
    """All that one step found: the states and estimates, the screened samples, and what is known at each of those."""

    states: Floats
    estimates: Estimates
    steps: Steps
    capacity_ah: Floats
    """The capacity in use, of which SoC is a fraction."""
    capacity_std_ah: Floats
    family: Ints
    """Which of the model's curves is the battery's, where it has several."""

    def sample_families(self) -> Ints:
        """`family` for each sample, and -1 for one that was set aside."""
        families = np.full(len(self.estimates.soc), -1)
        families[self.steps.rows] = self.family
        return families


class Estimator:
    """One SoC method on one model, for any number of cells. Results do not depend on how samples are batched.

    It keeps nothing of any cell: the caller holds the states, one row of numbers for each.

    Args:
        model: A fitted or starter model.
        name: An estimator of `estimators.registry.REGISTRY`.

    Attributes:
        families: The families of cell types that the model weighs, such as "lfp"; none for a fitted model.
        state_size: The length of a cell's state.
        layout: Equal layouts mean that a saved state can be used whole; any other goes through `adopt`.

    Raises:
        ModelError: The name is unknown, or the model was not fitted for it or is damaged.
    """

    def __init__(self, model: Model, name: str = DEFAULT) -> None:
        self.model, self.name = model, name
        self._screen, self._tracker = Screen(model), CapacityTracker(model)
        self._method = method_class(name)(model)
        self._learner = self._method if isinstance(self._method, LearningMethod) else None
        self.families = self._learner.families if self._learner else ()
        if model.any_chemistry and DEFAULT not in (name, *REGISTRY[name].needs):
            raise ModelError(
                f"{name!r} needs one voltage curve: name the chemistry in place of 'auto', or use {DEFAULT!r}"
            )
        self.state_size = _COMMON_SIZE + self._method.state_size
        self.layout = f"{name}/{self._method.state_version}/{self.state_size}/{model.fingerprint}"

    def __repr__(self) -> str:
        return f"<Estimator {self.name!r} on {self.model!r}>"

    def start(self, count: int = 1, initial_soc: ArrayLike | None = None) -> Floats:
        """The states of new cells.

        Args:
            count: How many cells.
            initial_soc: A strong hint from 0 to 1, for all or for each. NaN or None gives none.

        Returns:
            An array of `count` by `state_size`.

        Raises:
            DataError: A hint lies outside 0 to 1.
        """
        hints = np.broadcast_to(floats(np.nan if initial_soc is None else initial_soc), count)
        if ((hints < 0) | (hints > 1)).any():
            raise DataError(f"initial_soc is a fraction from 0 to 1, not {hints[(hints < 0) | (hints > 1)][0]:g}")
        given = ~np.isnan(hints)
        states = np.zeros((count, self.state_size))
        states[:, _SOC] = np.where(given, hints, IGNORANT_SOC)
        states[:, _SOC_STD] = np.where(given, HINT_STD, IGNORANT_STD)
        states[given, _SCREEN.start + slots.HINT_SOC] = hints[given]
        states[given, _SCREEN.start + slots.HINT_STD] = HINT_STD
        return states

    def adopt(self, state: Floats) -> Floats:
        """Carry a cell over from any other estimator or model.

        Args:
            state: Its one row there.

        Returns:
            Its row here, which keeps its capacity and takes its SoC as a hint.

        Raises:
            StateError: `state` is not one row, or too short to be an estimator's.
        """
        if state.ndim != 1 or len(state) < _COMMON_SIZE:
            raise StateError(f"a state has at least {_COMMON_SIZE} numbers in one row, not shape {state.shape}")
        adopted = np.zeros(self.state_size)
        adopted[:_COMMON_SIZE] = state[:_COMMON_SIZE]
        screen = adopted[_SCREEN]
        if screen[slots.BEGUN]:
            screen[slots.HINT_SOC], screen[slots.HINT_STD] = state[_SOC], state[_SOC_STD]
            screen[slots.BEGUN] = screen[slots.THROUGHPUT] = 0.0
        return adopted

    def step(self, states: Floats, samples: Samples) -> tuple[Floats, Estimates]:
        """Advance each cell by its run of samples. Faulty samples are flagged, and raise nothing.

        Args:
            states: A row for each cell of `samples`, from `start`, `adopt` or an earlier step. It is left unchanged.
            samples: The cells' next samples, in s, V, A and °C.

        Returns:
            The new states, and a finite estimate for every sample.

        Raises:
            StateError: `states` is not cells by `state_size`.
        """
        return self.advance(states, samples)[:2]

    def advance(self, states: Floats, samples: Samples) -> Stepped:
        """As `step`, with the screened samples and the capacity in use, on which packs build."""
        if states.shape != (len(samples.bounds) - 1, self.state_size):
            raise StateError(
                f"{self.name} needs states of shape {(len(samples.bounds) - 1, self.state_size)} "
                f"for these samples, not {states.shape}"
            )
        states = np.array(states, np.float64, order="C")
        steps, rows = self._screen.sort(states[:, _SCREEN], samples)
        track = self._tracker.track(states[:, _TRACKER], steps)
        steps.capacity_ah[:] = track.capacity_ah
        own = np.ascontiguousarray(states[:, _COMMON_SIZE:])
        if self._learner:
            found, learned = self._learner.learn(own, steps, _tested(track, steps, self.model.capacity_ah))
        else:
            _begin_at_full(steps)
            found = self._method.advance(own, steps)
            learned = Learned.blank(len(steps.dt_s))._replace(
                capacity_ah=track.capacity_ah, capacity_std_ah=track.std_ah
            )
        states[:, _COMMON_SIZE:] = own
        estimates = Estimates(np.empty(len(rows.flags)), np.empty(len(rows.flags)), rows.flags)
        envelope, share = self.model.envelope, LEARNING_SHARE if self._learner else 1.0
        _finish(states, envelope, self.model.capacity_ah, share, samples.bounds, steps, rows, found, estimates)
        return Stepped(states, estimates, steps, **learned._asdict())


def _tested(track: Track, steps: Steps, rated_ah: float) -> Tested:
    """The tracker's capacity when it is new, and at a start, when it holds all that is left of a cell's past."""
    new = (track.evidence > 0) | (steps.begins & (track.std_ah < FIRST_STD * rated_ah / 2))
    return Tested(track.capacity_ah * new, track.std_ah)


def _begin_at_full(steps: Steps) -> None:
    full = (steps.flags & _FULL).nonzero()[0]
    if len(full):
        steps.begins[full], steps.hint_soc[full], steps.hint_std[full] = True, 1.0, FULL_STD


@internal
def _finish(
    states: Floats,
    envelope: Envelope,
    capacity_ah: float,
    extra_share: float,
    bounds: Ints,
    steps: Steps,
    rows: Rows,
    found: Estimates,
    estimates: Estimates,
) -> None:
    """Clip and widen the method's estimates, and carry the last one over the samples that were set aside."""
    for cell in range(len(bounds) - 1):
        state, step = states[cell], steps.bounds[cell]
        for row in range(bounds[cell], bounds[cell + 1]):
            if step < steps.bounds[cell + 1] and steps.rows[step] == row:
                soc, std, flags = found.soc[step], found.soc_std[step], found.flags[step]
                if steps.flags[step] & _FULL and not flags & _MISMATCH:
                    soc, std, flags = 1.0, FULL_STD, flags & ~_CONVERGING
                elif not (math.isfinite(soc) and std >= 0):
                    soc, std = state[_SOC], IGNORANT_STD
                extra_std, reasons = _extrapolation(
                    state, envelope, capacity_ah, steps.dt_s[step], steps.current_a[step], steps.temperature_c[step]
                )
                soc = state[_SOC] = min(max(soc, 0.0), 1.0)
                extra_std = max(extra_share * extra_std, extra_std - MOST_SPARED_STD)
                std = state[_SOC_STD] = max(math.sqrt(std**2 + extra_std**2), LEAST_STD)
                estimates.flags[row] |= flags | reasons
                step += 1
            else:
                soc = state[_SOC] + rows.charge_ah[row] / capacity_ah
                unchecked_ah = math.hypot(rows.charge_std_ah[row], UNCHECKED_COUNT_STD * rows.charge_ah[row])
                std = math.hypot(state[_SOC_STD], unchecked_ah / capacity_ah)
            estimates.soc[row], estimates.soc_std[row] = min(max(soc, 0.0), 1.0), min(std, MOST_STD)


@inlined
def _extrapolation(
    state: Floats, envelope: Envelope, capacity_ah: float, dt_s: float, current_a: float, temperature_c: float
) -> tuple[float, int]:
    """The standard deviation to add for conditions that the model was not fitted on, and the flags that say which."""
    beyond_c = (
        max(envelope.min_temperature_c - temperature_c, temperature_c - envelope.max_temperature_c)
        - TEMPERATURE_MARGIN_C
    )
    fitted_a = max(envelope.max_charge_a if current_a > 0 else envelope.max_discharge_a, capacity_ah / LEAST_FITTED_H)
    beyond_rate = abs(current_a) / fitted_a - RATE_MARGIN
    state[_OVERLOAD] += dt_s / (dt_s + OVERLOAD_S) * (min(max(beyond_rate, 0.0), MOST_OVERLOAD) - state[_OVERLOAD])
    flags = (_TEMPERATURE_OUT_OF_RANGE if beyond_c > 0 else 0) | (_RATE_OUT_OF_RANGE if beyond_rate > 0 else 0)
    return STD_PER_DEGREE * max(beyond_c, 0.0) + STD_PER_OVERLOAD * state[_OVERLOAD], flags
