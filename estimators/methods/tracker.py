"""One SoC method behind the screen: what it counts with, how it begins, and the last touches to its estimates."""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit import Circuit
from estimators.errors import ModelError
from estimators.filtering.compiled import inlined, internal
from estimators.flags import Flag
from estimators.health.ageing.reading import Learned, LearningMethod
from estimators.health.common import STATE_VERSION, Seen
from estimators.interface import CARRIED, Estimates, Floats, Ints, Steps
from estimators.model import Envelope, Model, Part
from estimators.registry import DEFAULT, REGISTRY, method_class
from estimators.signals import Rows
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

# A state is these slots, which mean the same to every estimator, and then the method's.
_SOC, _SOC_STD, _OVERLOAD, _CARRIED, SLOTS = range(5)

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


class ChargeTracker:
    """Raises `ModelError` if the name is unknown, or the model was not fitted for it or is damaged."""

    def __init__(self, model: Model, name: str) -> None:
        self._model, self.name, self._method = model, name, method_class(name)(model)
        self.families = self._method.families if isinstance(self._method, LearningMethod) else ()
        if model.any_chemistry and DEFAULT not in (name, *REGISTRY[name].needs):
            raise ModelError(
                f"{name!r} needs one voltage curve: name the chemistry in place of 'auto', or use {DEFAULT!r}"
            )
        self._new_ah = Circuit.of(model).fitted_ah if "circuit" in model.parts else model.capacity_ah
        circuit = model.parts.get("circuit", Part())  # a fit that found the capacity itself says how well
        self._label_std = circuit.number("label_std") if "label_std" in circuit.settings else 0.0
        taught = "fleet" in model.parts and name in model.parts and name not in ("ekf", DEFAULT)
        self._place_std = model.part("fleet").number("place_std") if taught else 0.0  # its labels all erred alike
        self.state_size = SLOTS + self._method.state_size
        self.kind = f"{name}/{STATE_VERSION}.{self._method.state_version}"
        self.layout = f"{self.kind}/{self.state_size}/{model.fingerprint}"

    def start(self, hints: Floats) -> Floats:
        """The states of new cells, with a SoC or NaN for each. The screen gives those to the method."""
        states, given = np.zeros((len(hints), self.state_size)), ~np.isnan(hints)
        states[:, _SOC] = np.where(given, hints, IGNORANT_SOC)
        states[:, _SOC_STD] = np.where(given, HINT_STD, IGNORANT_STD)
        return states

    def adopt(self, state: Floats) -> Floats:
        """From the state of any estimator of any release. The method begins at that SoC on the next step."""
        adopted = np.zeros(self.state_size)
        adopted[:_CARRIED], adopted[_CARRIED] = state[:_CARRIED], 1.0
        return adopted

    def advance(self, states: Floats, seen: Seen) -> Stepped:
        """Advance `states` in place."""
        (known, places), method = seen.followed.aged, self._method
        rated_ah, learns, steps = self._model.capacity_ah, isinstance(method, LearningMethod), seen.steps
        counted_ah = np.where(known["counted_std"], rated_ah * known["counted"], self._new_ah)
        steps = steps._replace(capacity_ah=counted_ah[places])
        if not learns or states[:, _CARRIED].any():
            steps = _with_beginnings(states, steps, not learns)
        own = np.ascontiguousarray(states[:, SLOTS:])
        if isinstance(method, LearningMethod):
            found, learned = method.learn(own, steps, seen.followed.aged)
        else:
            found, std_ah = method.advance(own, steps), rated_ah * known["capacity_std"][places]
            learned = Learned(steps.capacity_ah, std_ah, np.zeros(len(places), np.int64))
        states[:, SLOTS:], size = own, len(seen.rows.flags)
        estimates, slots = Estimates(np.empty(size), np.empty(size), seen.rows.flags.copy()), states[:, :SLOTS].copy()
        share = LEARNING_SHARE if learns else 1.0
        _finish(slots, self._model.envelope, rated_ah, share, seen.bounds, steps, seen.rows, found, estimates)
        states[:, :SLOTS] = slots
        if self._label_std or self._place_std:
            shared = self._label_std * (1 - estimates.soc) + self._place_std
            estimates.soc_std[:] = np.hypot(estimates.soc_std, shared).clip(max=MOST_STD)
        return Stepped(states, estimates, steps, *learned)


def _with_beginnings(states: Floats, steps: Steps, at_full: bool) -> Steps:
    """The method also begins on the first step of a cell that was carried over, and maybe at each full charge."""
    steps = steps._replace(
        **{name: getattr(steps, name).copy() for name in ("begins", "hint_soc", "hint_std", "flags")}
    )
    cells = np.flatnonzero((states[:, _CARRIED] > 0) & (np.diff(steps.bounds) > 0))
    states[cells, _CARRIED], first = 0.0, steps.bounds[cells]
    cells, first = cells[~steps.begins[first]], first[~steps.begins[first]]
    std = np.hypot(states[cells, _SOC_STD], steps.charge_std_ah[first] / steps.capacity_ah[first])
    soc = (states[cells, _SOC] + steps.charge_ah[first] / steps.capacity_ah[first]).clip(0, 1)
    steps.begins[first], steps.flags[first] = True, steps.flags[first] | CARRIED
    steps.hint_soc[first], steps.hint_std[first] = np.where(std < IGNORANT_STD, soc, np.nan), std
    if at_full and len(full := (steps.flags & _FULL).nonzero()[0]):
        steps.begins[full], steps.hint_soc[full], steps.hint_std[full] = True, 1.0, FULL_STD
    return steps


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
