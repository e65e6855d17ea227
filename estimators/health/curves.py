"""Pieces of constant-current curves: the start of a discharge from full, and voltage windows of a charge.

Features are logarithms of differences along the curve. Resistance shifts a curve and leaves these alone, while a loss
of capacity squeezes it, which adds the same amount to each.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.health.ageing.discharges import Watched, alike, offer
from estimators.health.evidence import Evidence
from estimators.health.regression import FEATURES, Regressions, predict
from estimators.interface import Floats, Steps
from estimators.model import Part

POINTS = 16
FIRST_DEPTH, DEPTH_STEP = 0.02, 0.04
"""A discharge is read at these depths, in parts of the rated capacity."""
SETTLING_S = 120.0  # of steady charge before its curve is read, for the polarisation to have built up
_STEPS_PER_RANGE = 40  # a charge is read at steps of this part of the working voltages,
_LAST_ABOVE_FULL_V = 0.01  # up to just over the full voltage, where constant current ends
_LEAST_DIFFERENCE = 1e-4  # in V or Ah: keeps a logarithm finite

_LAST_X, _LAST_Y, _CHARGE, _DIRECTION, EARLIEST, _NEXT, _VALUES = range(7)
SIZE = _VALUES + POINTS
WINDOW_SIZE = 4
FIRST, LAST, CURRENT, TEMPERATURE = range(WINDOW_SIZE)
_DISCHARGE_CURVE, _CHARGE_CURVE = int(Evidence.DISCHARGE_CURVE), int(Evidence.CHARGE_CURVE)


class Grid(NamedTuple):
    rated_ah: float
    first_v: float
    step_v: float
    """A charge is read at these voltages."""

    @classmethod
    def of(cls, rated_ah: float, full_v: float, empty_v: float) -> Self:
        step_v = (full_v - empty_v) / _STEPS_PER_RANGE
        return cls(rated_ah, full_v + _LAST_ABOVE_FULL_V - (POINTS - 1) * step_v, step_v)


class Curves(NamedTuple):
    grid: Grid
    windows: Floats
    """For each regression: its first and last point, and the current and temperature that it was fitted at."""
    regressions: Regressions

    @classmethod
    def of(cls, part: Part | None, rated_ah: float) -> Self:
        if part is None or "curve_windows" not in part.arrays:
            return cls(Grid(rated_ah, 0.0, 1.0), np.zeros((0, WINDOW_SIZE)), Regressions.of(None, "", 0))
        windows = part.array("curve_windows", None, WINDOW_SIZE)
        grid = Grid.of(rated_ah, part.number("full_voltage_v"), part.number("empty_voltage_v"))
        if windows[:, [FIRST, LAST]].min() < 0 or windows[:, [FIRST, LAST]].max() >= POINTS or grid.step_v <= 0:
            raise ModelError("the model's health curves lie outside their grid; fit it again")
        return cls(grid, windows, Regressions.of(part, "curve", len(windows)))


@inlined
def follow(state: Floats, grid: Grid, steps: Steps, watched: Watched, step: int) -> int:
    """Note the grid points that this step passed. Gives the last of them, or -1."""
    voltage_v, current_a = steps.voltage_v[step], steps.current_a[step]
    depth_ah, steady_s = watched.depth_ah[step], watched.steady_s[step]
    state[_CHARGE] += steps.charge_ah[step]
    if current_a < 0:
        position, value = (depth_ah / grid.rated_ah - FIRST_DEPTH) / DEPTH_STEP, voltage_v
        usable = steady_s > 0 and (state[_DIRECTION] < 0 or position < 1)
    else:
        position, value = (voltage_v - grid.first_v) / grid.step_v, state[_CHARGE]
        usable = steady_s >= SETTLING_S
    passed = -1
    if not (usable and math.isfinite(position)):
        state[_DIRECTION] = 0.0
    elif state[_DIRECTION] == 0:
        state[_DIRECTION] = math.copysign(1.0, current_a)
        # The step before a discharge's first steady one was already under load, so it can be drawn through.
        start = state[_LAST_X] if current_a < 0 and state[_LAST_X] < position else position
        state[EARLIEST] = state[_NEXT] = min(max(math.floor(start) + 1.0, 0.0), POINTS)
    while state[_DIRECTION] != 0 and state[_NEXT] <= min(position, POINTS - 1.0):
        passed = int(state[_NEXT])
        share = (passed - state[_LAST_X]) / (position - state[_LAST_X])
        state[_VALUES + passed] = state[_LAST_Y] + share * (value - state[_LAST_Y])
        state[_NEXT] += 1
    state[_LAST_X], state[_LAST_Y] = position if math.isfinite(position) else POINTS, value
    return passed


@compiled
def curve_features(state: Floats, first: int, last: int) -> Floats:
    features = np.zeros(FEATURES)
    for point in range(first, last):
        features[point - first] = math.log(
            max(abs(state[_VALUES + point + 1] - state[_VALUES + point]), _LEAST_DIFFERENCE)
        )
    return features


@compiled
def read(states: Floats, start: int, model: Curves, steps: Steps, watched: Watched) -> None:
    """Where a window is complete, put its reading into `watched`, unless the step has a better one."""
    windows = model.windows
    for cell in range(len(states)):
        state = states[cell, start : start + SIZE]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            current_a = steps.current_a[step]
            passed = follow(state, model.grid, steps, watched, step)
            for index in range(len(windows) if passed >= 0 else 0):
                first = int(windows[index, FIRST])
                usual = alike(current_a, watched.steady_c[step], windows[index, CURRENT], windows[index, TEMPERATURE])
                if usual and windows[index, LAST] == passed and state[EARLIEST] <= first:
                    capacity_ah, std_ah = predict(model.regressions, index, curve_features(state, first, passed))
                    offer(watched, step, capacity_ah, std_ah, _CHARGE_CURVE if current_a > 0 else _DISCHARGE_CURVE)
