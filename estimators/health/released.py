"""Read the rows of releases 0.1.0 and 0.2.0, whose estimators each kept a screen and a capacity of their own."""

import math

import numpy as np

from estimators.errors import StateError
from estimators.health.ageing import resistance
from estimators.health.ageing.tracker import record_of
from estimators.health.common import AGEING, SCREEN, Common
from estimators.health.evidence import Evidence
from estimators.health.figures import HEALTH, RECORD_SIZE
from estimators.interface import Floats
from estimators.signals import Screen

# A SoC estimator's row was its SoC, standard deviation and overload, a spare slot, the screen and the capacity tracker.
_SOC_SCREEN, _SOC_SIZE = 4, 90
_CAPACITY, _BIAS, _CYCLES, _VARIANCE, _ANCHOR, _ANCHOR_STD, _FULL = 0, 3, 5, 7, 16, 18, 2.0
_DISCHARGE = {"count_ah": 19, "count_variance": 20, "hours": 21, "rest_s": 22, "voltage_v": 23, "current_a": 24}
_DISCHARGE |= {"fall_v": 25, "steady_a": 26, "steady_s": 27, "steady_c": 28}

# A row of health, as 0.2.0 had it. In 0.1.0 the history's sums were in double precision, and it ended with the tracker.
_STEP_PRODUCT, _STEP_SQUARE, _MERGED = 3, 4, slice(8, 12)
_OUTLOOK, _HISTORY, _HEALTH_SCREEN, _USE, _HAS_FIELD = slice(12, 16), slice(28, 71), 71, slice(157, 159), 159
_FIRST_SIZES, _FIRST_SCREEN = (199, 221, 363), 113
_RESISTANCE, _GROWTH, _GROWTH_VARIANCE, _FIGURES = slice(260, 285), 1, 8, 44  # the last three in single precision
_DRIFT_STD = 0.006  # of its figure, for each root cycle since the last evidence


def common_of_soc(common: Common, row: Floats) -> Floats:
    """The common state in a SoC estimator's row. Raises `StateError` if that is too short."""
    if len(row) < _SOC_SIZE:
        raise StateError(f"a state has at least {_SOC_SIZE} numbers in one row, not {len(row)}")
    state, tracker = _common_of(common, row[_SOC_SCREEN:]), row[_SOC_SCREEN + Screen.state_size :]
    std_ah = math.sqrt(abs(tracker[_VARIANCE]) + tracker[_BIAS] ** 2)
    _carry(common, state, tracker[_CAPACITY], std_ah, Evidence.SOC_POINTS if tracker[_CAPACITY] else 0)
    return state


def read_health(common: Common, row: Floats, state: Floats | None = None) -> tuple[Floats, Floats]:
    """A row of health as a common state, or put into that `state`, and as a `HealthTracker`'s for its `adopt`.

    Raises:
        StateError: The row is too short.
    """
    if len(row) in _FIRST_SIZES:
        sums = row[_HISTORY.start + 1 : _FIRST_SCREEN].astype(np.float32).view(np.float64)
        row = np.concatenate((row[: _HISTORY.start + 1], sums, row[_FIRST_SCREEN : _FIRST_SIZES[0]], np.zeros(3)))
    if len(row) <= _HAS_FIELD:
        raise StateError(f"a health state is one row of at least {_HAS_FIELD + 1} finite numbers, not {len(row)}")
    state = _common_of(common, row[_HEALTH_SCREEN:]) if state is None else state
    ageing, health = record_of(state[AGEING]), np.zeros((), HEALTH)
    capacity_ah, variance, evidence, merged_cycles = row[_MERGED]
    if evidence:
        drift_ah = _DRIFT_STD * ageing["rated_ah"] * math.sqrt(max(ageing["cycles"] - merged_cycles, 0.0))
        _carry(common, state, capacity_ah, math.sqrt(abs(variance) + drift_ah**2), int(evidence))
    ageing["discharge"]["step_product"], ageing["discharge"]["step_square"] = row[_STEP_PRODUCT], row[_STEP_SQUARE]
    health["step_ohm"] = row[_STEP_PRODUCT] / row[_STEP_SQUARE] if row[_STEP_SQUARE] > 0 else 0.0
    health["cycles"], health["use"] = ageing["cycles"], row[_USE]
    health["outlook"], health["history"] = row[_OUTLOOK], row[_HISTORY]
    if row[_HAS_FIELD] and len(row) >= _RESISTANCE.stop:
        before, now = row[_RESISTANCE].copy().view(np.float32), health["resistance"]
        now["mean"][resistance.GROWTH] = before[_GROWTH]
        now["covariance"][resistance.GROWTH * (resistance.ORDER + 1)] = before[_GROWTH_VARIANCE]
        for name, value in zip(resistance.FIGURES, before[_FIGURES:], strict=False):
            now[name] = value
    return state, np.concatenate((np.frombuffer(health.tobytes(), count=RECORD_SIZE), row))  # entropy's record ends it


def screen_of_health(row: Floats) -> Floats:
    """The screen in a row of 0.2.0's, which the window learner shared."""
    return row[_HEALTH_SCREEN : _HEALTH_SCREEN + Screen.state_size]


def _common_of(common: Common, slots: Floats) -> Floats:
    """From the screen and the capacity tracker, which follow each other in both kinds of row."""
    state, tracker = common.start(1)[0], slots[Screen.state_size :]
    state[SCREEN], ageing = slots[: Screen.state_size], record_of(state[AGEING])
    ageing["cycles"] = ageing["rated_cycles"] = tracker[_CYCLES]
    ageing["discharge"]["full_std"] = tracker[_ANCHOR_STD] if tracker[_ANCHOR] == _FULL else 0.0
    for name, place in _DISCHARGE.items():
        ageing["discharge"][name] = tracker[place]
    return state


def _carry(common: Common, state: Floats, capacity_ah: float, std_ah: float, evidence: int) -> None:
    rated_ah = record_of(state[AGEING])["rated_ah"]
    if evidence and capacity_ah > 0 and std_ah > 0:
        common.ageing.carry(state[AGEING], capacity_ah / rated_ah, std_ah / rated_ah, evidence)
