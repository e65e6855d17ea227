"""Find the voltage sequences that the entropy method reads: a check-up's pulses, and discharges from full."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import compiled, inlined
from estimators.flags import Flag
from estimators.health import pulses
from estimators.health.paper.regression import POINTS
from estimators.health.pulses import Pulses
from estimators.interface import Floats, Steps
from estimators.signals.regimes import REST_RATE

DISCHARGE_SHARE = 0.5
"""Of the rated capacity: a discharge's sequence spans this much, which a cell past its end of life still gives."""
_FULL_SHARE = 0.02  # of the rated capacity: a cell that has given less since its charge is still full
_FEWEST_SAMPLES = 20  # a discharge that is logged more thinly has no shape to read
_GAP = int(Flag.GAP)

# A recorder's slots: how far along its sequence it is, in points; what held before; and the voltages.
_POSITION, _LAST_V, _TEMPERATURE, _ARMED, _SECONDS, _CHARGE, _SQUARE, _VOLTAGES = range(8)
DISCHARGE_SIZE = _VOLTAGES + POINTS
PULSE_SIZE = DISCHARGE_SIZE + pulses.SIZE
"""A pulse's recorder is followed by the slots that recognise it."""


class Found(NamedTuple):
    """A sequence, and the step that completed it."""

    cell: int
    step: int
    voltage_v: Floats
    temperature_c: float


def find_pulses(states: Floats, model: Pulses, rated_ah: float, steps: Steps) -> Iterator[tuple[Found, int]]:
    """Each pulse with its rest, and its kind. Advances `states`, of `PULSE_SIZE` for each cell, in place."""
    cell = step = 0
    while True:
        cell, step = _next_pulse(states, model.currents_a, model.step_s, REST_RATE * rated_ah, steps, cell, step)
        if cell == len(states):
            return
        yield _found(states, cell, step), pulses.identify(states[cell, DISCHARGE_SIZE:], model)[0]
        step += 1


def find_discharges(states: Floats, rated_ah: float, steps: Steps, depth_ah: Floats) -> Iterator[tuple[Found, Floats]]:
    """Each discharge from full, and its mean and RMS current in A. Advances `states`, of `DISCHARGE_SIZE`, in place."""
    cell = step = 0
    while True:
        cell, step = _next_discharge(states, rated_ah, steps, depth_ah, cell, step)
        if cell == len(states):
            return
        mean_a, square_a = states[cell, [_CHARGE, _SQUARE]] / states[cell, _SECONDS]
        yield _found(states, cell, step), np.array([mean_a, np.sqrt(square_a)])
        step += 1


def _found(states: Floats, cell: int, step: int) -> Found:
    return Found(cell, step, states[cell, _VOLTAGES:DISCHARGE_SIZE].copy(), states[cell, _TEMPERATURE])


@compiled
def _next_pulse(
    states: Floats, currents_a: Floats, step_s: float, rest_a: float, steps: Steps, first_cell: int, first_step: int
) -> tuple[int, int]:
    points_per_s = (POINTS - 1) / (step_s * (pulses.POINTS - 1))
    for cell in range(first_cell, len(states)):
        state, watched = states[cell], states[cell, DISCHARGE_SIZE:]
        for step in range(max(first_step, steps.bounds[cell]), steps.bounds[cell + 1]):
            dt_s, voltage_v, temperature_c = steps.dt_s[step], steps.voltage_v[step], steps.temperature_c[step]
            if watched[pulses.CANDIDATES] == 0:
                _begin(state, state[_LAST_V], temperature_c)
            done = pulses.watch(
                watched, currents_a, step_s, rest_a, dt_s, state[_LAST_V], voltage_v, steps.current_a[step],
                temperature_c,
            )  # fmt: skip
            if watched[pulses.CANDIDATES]:
                _record(state, state[_POSITION] + dt_s * points_per_s, voltage_v, done)
            state[_LAST_V] = voltage_v
            if done:
                return cell, step
    return len(states), 0


@compiled
def _next_discharge(
    states: Floats, rated_ah: float, steps: Steps, depth_ah: Floats, first_cell: int, first_step: int
) -> tuple[int, int]:
    """The points are evenly spaced in charge, which at a constant current is evenly in time."""
    points_per_ah = (POINTS - 1) / (DISCHARGE_SHARE * rated_ah)
    for cell in range(first_cell, len(states)):
        state = states[cell]
        for step in range(max(first_step, steps.bounds[cell]), steps.bounds[cell + 1]):
            dt_s, voltage_v, current_a = steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
            moved, done = -steps.charge_ah[step] * points_per_ah, False
            if depth_ah[step] < _FULL_SHARE * rated_ah and current_a > -REST_RATE * rated_ah:
                _begin(state, voltage_v, steps.temperature_c[step])
            elif abs(moved) > POINTS / _FEWEST_SAMPLES or (steps.flags[step] & _GAP and state[_POSITION] > 0):
                state[_ARMED] = 0.0
            elif state[_ARMED]:
                state[_SECONDS] += dt_s
                state[_CHARGE] += current_a * dt_s
                state[_SQUARE] += current_a**2 * dt_s
                done = state[_POSITION] + moved >= POINTS - 1
                _record(state, state[_POSITION] + moved, voltage_v, done)
            state[_LAST_V] = voltage_v
            if done:
                state[_ARMED] = 0.0
                return cell, step
    return len(states), 0


@inlined
def _begin(state: Floats, voltage_v: float, temperature_c: float) -> None:
    state[_POSITION] = state[_SECONDS] = state[_CHARGE] = state[_SQUARE] = 0.0
    state[_VOLTAGES], state[_TEMPERATURE], state[_ARMED] = voltage_v, temperature_c, 1.0


@inlined
def _record(state: Floats, position: float, voltage_v: float, done: bool) -> None:
    """Interpolate the points that this step has passed; on the last step, all that are left."""
    before, last_v = state[_POSITION], state[_LAST_V]
    for point in range(max(int(before), 0) + 1, POINTS if done else min(int(position) + 1, POINTS)):
        state[_VOLTAGES + point] = last_v + min((point - before) / (position - before), 1.0) * (voltage_v - last_v)
    state[_POSITION] = position
