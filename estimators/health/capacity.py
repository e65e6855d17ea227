"""Capacity from the charge counted between two well-known SoC points. It needs no ageing data.

A point, or *anchor*, is a full charge, a rested voltage, or the cut-off at the end of a steady, gentle discharge.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import CHANNELS, Circuit, relax
from estimators.filtering.compiled import compiled, inlined
from estimators.flags import Flag
from estimators.health import capacity_filter
from estimators.health.capacity_filter import BIAS, CAPACITY, COVARIANCE, CYCLES, FIRST_STD, MEASURED_CYCLES
from estimators.health.evidence import Evidence
from estimators.health.rests import NO_CIRCUIT, rested_soc
from estimators.interface import Floats, Steps
from estimators.model import Model
from estimators.signals.counting import REST_RATE
from estimators.signals.cycles import KNEE_SHARE

(
    _ANCHOR,
    _ANCHOR_SOC,
    _ANCHOR_STD,
    _COUNT,
    _COUNT_VARIANCE,
    _HOURS,
    _REST_SECONDS,
    _VOLTAGE,
    _CURRENT,
    _FALL,
    _STEADY_CURRENT,
    _STEADY_SECONDS,
    _STEADY_TEMPERATURE,
    _DRIVE,
) = range(capacity_filter.SIZE, capacity_filter.SIZE + 14)
_NONE, _RESTED, _FULL, _EMPTY, _TEST_END = map(float, range(5))  # numba would compile anew for each integer

LEAST_SPAN = 0.25
SHORTEST_REST_S, LONG_REST_S = 300.0, 1800.0
_WORST_STD = 0.06
_FULL_FLAG, _GAP_FLAG, _RESTARTED_FLAG = int(Flag.FULL), int(Flag.GAP), int(Flag.RESTARTED)
_FULL_CYCLE, _SOC_POINTS = int(Evidence.FULL_CYCLE), int(Evidence.SOC_POINTS)


class Track(NamedTuple):
    """One row for each step."""

    capacity_ah: Floats
    std_ah: Floats
    evidence: Floats
    """The `Evidence` that this step brought, or 0."""
    fade_ah: Floats
    cycles: Floats
    depth_ah: Floats
    """Charge drawn since the cell was full: infinite if the last anchor is of another kind, NaN if there is none."""
    steady_s: Floats
    """How long the current has kept to its present value."""
    steady_c: Floats
    """The temperature when it took that value."""


class _Cell(NamedTuple):
    rated_ah: float
    new_ah: float
    full_v: float
    empty_v: float


class CapacityTracker:
    """Until there is evidence it gives the fitted cell's capacity, give or take a tenth of the rated one."""

    state_size = _DRIVE + CHANNELS

    def __init__(self, model: Model) -> None:
        circuit, health = model.parts.get("circuit"), model.parts.get("health")
        self._circuit = Circuit.of(model) if circuit else NO_CIRCUIT
        self._tests = np.zeros((0, 2))
        if health and "tests" in health.arrays:
            self._tests = health.array("tests", None, 2)
            full_v, empty_v = health.number("full_voltage_v"), health.number("empty_voltage_v")
        else:
            full_v = circuit.number("full_voltage_v") - 0.02 if circuit else model.envelope.max_voltage_v - 0.05
            empty_v = max(model.envelope.min_voltage_v, KNEE_SHARE * (full_v + 0.04))
        new_ah = self._circuit.fitted_ah if circuit else model.capacity_ah
        # Logs that never went deep say nothing of the cut-off.
        self._cell = _Cell(model.capacity_ah, new_ah, full_v, min(empty_v, 0.8 * full_v))

    def advance(self, states: Floats, steps: Steps) -> tuple[Floats, Floats]:
        """Advance `states` (zeros at first) in place. Gives each step's capacity and its standard deviation, in Ah."""
        return self.track(states, steps)[:2]

    def track(self, states: Floats, steps: Steps) -> Track:
        own, columns = np.ascontiguousarray(states), np.empty((len(Track._fields), len(steps.dt_s)))
        _track(own, self._cell, self._circuit, self._tests, steps, columns)
        states[:] = own
        return Track(*columns)


@inlined
def alike(current_a: float, temperature_c: float, usual_a: float, usual_c: float) -> bool:
    """Whether a steady run is close enough to those of the ageing logs to be read as one of them."""
    return abs(current_a - usual_a) < 0.15 * abs(usual_a) and abs(temperature_c - usual_c) < 8


@compiled
def _track(states: Floats, cell: _Cell, circuit: Circuit, tests: Floats, steps: Steps, columns: Floats) -> None:
    kept, rated_ah, has_circuit = np.zeros(CHANNELS), cell.rated_ah, len(circuit.table) > 0
    rest_a = REST_RATE * rated_ah
    for number in range(len(steps.bounds) - 1):
        state, drive = states[number], states[number, _DRIVE:]
        for step in range(steps.bounds[number], steps.bounds[number + 1]):
            dt_s, voltage_v, current_a = steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
            temperature_c, charge_ah, flags = steps.temperature_c[step], steps.charge_ah[step], steps.flags[step]
            rested_s, last_a, last_v = state[_REST_SECONDS], state[_CURRENT], state[_VOLTAGE]
            gap, resting = flags & _GAP_FLAG > 0, abs(current_a) < rest_a
            parked = gap and resting and abs(last_a) < 2 * rest_a
            steady = abs(current_a - state[_STEADY_CURRENT]) < 0.1 * abs(current_a) and not (gap or resting)
            if flags & _RESTARTED_FLAG:
                state[_ANCHOR] = _NONE  # the current has been read with the wrong sign or unit

            # What ended before this step: a rest, or a discharge.
            evidence, soc = 0, 0.5
            rest_ended = rested_s >= SHORTEST_REST_S and not resting
            if has_circuit and (parked or rest_ended):
                soc, std = rested_soc(circuit, drive, last_v, temperature_c)
                evidence |= _anchor(state, rated_ah, _RESTED, soc, std) if rest_ended else 0
            if state[_STEADY_SECONDS] >= 120 and last_a < 0 and last_v < cell.empty_v + 0.6:
                evidence |= _cut_off(state, cell, tests, voltage_v, charge_ah, steady)

            if has_circuit:
                relax(circuit, drive, kept, dt_s, current_a, charge_ah)
            # A logger that sleeps while the cell rests has missed nothing, if the voltage bears that out.
            unseen_ah = steps.charge_std_ah[step]
            if parked and _is_full(state, rated_ah) and voltage_v > cell.full_v - 0.09:
                charge_ah = unseen_ah = 0.0
            elif parked and has_circuit:
                later_soc, later_std = rested_soc(circuit, drive, voltage_v, temperature_c)
                unseen_ah = min(unseen_ah, max(abs(later_soc - soc), 0.5 * later_std) * rated_ah)
            state[_COUNT] += charge_ah
            state[_COUNT_VARIANCE] += unseen_ah**2
            state[_HOURS] += 0.0 if gap else dt_s / 3600
            state[CYCLES] += 0.0 if resting else abs(charge_ah) / (2 * (state[CAPACITY] or rated_ah))

            # What this step shows: a full cell, or one that has rested for long.
            state[_REST_SECONDS] = rested_s + dt_s if resting and (parked or not gap) else 0.0
            # A tester that ends each charge alike, even short of the screen's taper, has its own kind of full.
            as_tested = len(tests) > 0 and voltage_v > cell.full_v + 0.02 and rest_a <= current_a <= last_a < 2 * rest_a
            tapered = flags & _FULL_FLAG > 0 or as_tested
            settled = state[_REST_SECONDS] >= 60 and voltage_v >= cell.full_v
            if tapered or settled or (last_v == 0 and resting and voltage_v >= cell.full_v - 0.02):
                if not _is_full(state, rated_ah):
                    evidence |= _anchor(state, rated_ah, _FULL, 1.0, 0.006 if tapered else 0.012)
                elif tapered or len(tests) > 0:
                    state[_COUNT] = state[_COUNT_VARIANCE] = state[_HOURS] = 0.0
            elif has_circuit and state[_REST_SECONDS] >= LONG_REST_S > rested_s:
                soc, std = rested_soc(circuit, drive, voltage_v, temperature_c)
                evidence |= _anchor(state, rated_ah, _RESTED, soc, std)

            _note_load(state, steady, dt_s, voltage_v, current_a, temperature_c, charge_ah)
            _write(state, cell, evidence, columns, step)


@inlined
def _is_full(state: Floats, rated_ah: float) -> bool:
    """Whether the last anchor is a full charge, and next to nothing has flowed since."""
    return state[_ANCHOR] == _FULL and state[_COUNT] ** 2 + 4 * state[_COUNT_VARIANCE] < (0.02 * rated_ah) ** 2


@inlined
def _note_load(
    state: Floats, steady: bool, dt_s: float, voltage_v: float, current_a: float, temperature_c: float, charge_ah: float
) -> None:
    if steady:
        state[_STEADY_SECONDS] += dt_s
        state[_STEADY_CURRENT] += dt_s / (dt_s + 300) * (current_a - state[_STEADY_CURRENT])
        if charge_ah < 0:
            state[_FALL] += dt_s / (dt_s + 5) * ((voltage_v - state[_VOLTAGE]) / charge_ah - state[_FALL])
    else:
        state[_STEADY_SECONDS], state[_STEADY_CURRENT], state[_FALL] = 0.0, current_a, 0.0
        state[_STEADY_TEMPERATURE] = temperature_c
    smoothing = dt_s / (dt_s + 20) if state[_REST_SECONDS] > 100 else 1.0
    state[_VOLTAGE] += smoothing * (voltage_v - state[_VOLTAGE])
    state[_CURRENT] = current_a


@inlined
def _write(state: Floats, cell: _Cell, evidence: int, columns: Floats, step: int) -> None:
    """Fill in one row of a `Track`."""
    rated_ah = cell.rated_ah
    capacity_ah, variance, fade_ah = cell.new_ah, (FIRST_STD * rated_ah) ** 2, capacity_filter.sure_fade_ah(state)
    if state[CAPACITY]:
        cycles = state[CYCLES] - state[MEASURED_CYCLES]
        capacity_ah = capacity_filter.faded(state[CAPACITY], cycles, fade_ah)
        variance = state[COVARIANCE] + state[BIAS] ** 2 + capacity_filter.drift_variance(cycles, fade_ah, rated_ah)
    counted = state[_ANCHOR] == _FULL and state[_COUNT_VARIANCE] < (0.01 * rated_ah) ** 2
    columns[0, step], columns[1, step], columns[2, step] = capacity_ah, math.sqrt(variance), evidence
    columns[3, step], columns[4, step] = fade_ah, state[CYCLES]
    columns[5, step] = -state[_COUNT] if counted else math.inf if state[_ANCHOR] else math.nan
    columns[6, step], columns[7, step] = state[_STEADY_SECONDS], state[_STEADY_TEMPERATURE]


@compiled
def _cut_off(state: Floats, cell: _Cell, tests: Floats, voltage_v: float, charge_ah: float, steady: bool) -> int:
    """Anchor where a steady discharge crosses the cut-off, or stops just short of it. Runs before the step counts."""
    above_v = state[_VOLTAGE] - cell.empty_v
    if steady and voltage_v <= cell.empty_v + 0.003 < state[_VOLTAGE]:
        left_ah, doubt_ah = -charge_ah * min(above_v / (state[_VOLTAGE] - voltage_v), 1.0), 0.0
    elif not steady and 0.003 < above_v < 0.04 * cell.rated_ah * state[_FALL]:
        left_ah = 0.7 * above_v / state[_FALL]  # the curve goes on steepening
        doubt_ah = 0.5 * left_ah
    else:
        return 0
    current_a, temperature_c, kind = state[_STEADY_CURRENT], state[_STEADY_TEMPERATURE], _EMPTY
    for test in range(len(tests)):
        if alike(current_a, temperature_c, tests[test, 0], tests[test, 1]):
            kind = _TEST_END
    # Polarisation trips the cut-off early. It grows with the rate, and doubles with each 12 K of cold.
    strain = -current_a / cell.rated_ah * 2 ** ((25 - temperature_c) / 12)
    if kind == _EMPTY and (strain > 1.4 or temperature_c < 12):
        return 0
    std = math.hypot(0.0 if kind == _TEST_END else 0.005 + 0.012 * strain, doubt_ah / cell.rated_ah)
    state[_COUNT] -= left_ah
    evidence = _anchor(state, cell.rated_ah, kind, 0.0, std)
    state[_COUNT] += left_ah
    return evidence


@compiled
def _anchor(state: Floats, rated_ah: float, kind: float, soc: float, std: float) -> int:
    """Measure the span from the last anchor to this point, and keep whichever of the two will serve the next."""
    before, span, capacity_ah = state[_ANCHOR], soc - state[_ANCHOR_SOC], state[CAPACITY] or rated_ah
    # What a test leaves in the cell is not part of the capacity that it defines.
    if std > _WORST_STD or (kind == _RESTED and before == _TEST_END and state[_COUNT] < 0.1 * rated_ah):
        return 0
    if kind == _RESTED and before == _EMPTY and abs(state[_COUNT]) < 0.03 * rated_ah:
        # Two readings of one point. Where they differ, the cut-off came early or the curve is wrong: trust neither.
        state[_ANCHOR_STD] = max(state[_ANCHOR_STD], abs(span - state[_COUNT] / capacity_ah))
        return 0
    exact = before == _FULL and kind == _TEST_END
    drift = math.hypot(math.sqrt(state[_COUNT_VARIANCE]) / rated_ah, 0.002 * state[_HOURS])
    older_std = math.hypot(0.0 if exact else state[_ANCHOR_STD], drift)
    span_std, evidence = math.hypot(older_std, std), 0
    anchored = before != _NONE and before != _TEST_END
    # Beside a recent test, a rougher span would add only its own bias.
    needless = not exact and 0 < state[BIAS] < 0.004 * rated_ah and state[CYCLES] - state[MEASURED_CYCLES] < 2
    if anchored and not needless and abs(span) >= LEAST_SPAN and span_std < _WORST_STD * abs(span):
        plausible = 0.08 < state[_COUNT] / span / rated_ah < 1.5
        std_ah = max(span_std, 0.002) * max(capacity_ah, 0.5 * rated_ah)
        if plausible and capacity_filter.measure(state, rated_ah, state[_COUNT], span, state[_HOURS], std_ah, exact):
            evidence = _FULL_CYCLE if before != _RESTED and kind != _RESTED else _SOC_POINTS
    elif kind == _RESTED and anchored and (older_std < std or (abs(span) > 0.03 and older_std < 1.5 * std + 0.01)):
        return 0  # the older anchor is the better one, or short trips are adding up to a span that is long enough
    state[_ANCHOR], state[_ANCHOR_SOC], state[_ANCHOR_STD] = kind, soc, std
    state[_COUNT] = state[_COUNT_VARIANCE] = state[_HOURS] = 0.0
    return evidence
