"""Capacity from the charge counted between two well-known SoC points. It needs no ageing data.

A point, or *anchor*, is a full charge, a rested voltage, or the cut-off at the end of a steady, gentle discharge.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import CHANNELS, OCV, SOC_GRID, Circuit, relax
from estimators.filtering.compiled import inlined, internal
from estimators.flags import Flag
from estimators.health import capacity_filter
from estimators.health.capacity_filter import (
    BIAS,
    CAPACITY,
    COVARIANCE,
    CYCLES,
    FADE,
    FADE_VARIANCE,
    FIRST_STD,
    MEASURED_CYCLES,
)
from estimators.health.evidence import Evidence
from estimators.health.rests import NO_CIRCUIT, rested_soc
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Floats, Steps
from estimators.model import Model
from estimators.signals.counting import IGNORANT_SOC
from estimators.signals.regimes import (
    FULL_BELOW_OCV_V,
    FULL_BELOW_TOP_V,
    FULL_REST_S,
    HIGHEST_CUT_OFF_SHARE,
    KNEE_SHARE,
    LONG_REST_S,
    OPENING_SAG_V,
    PARKED_SAG_V,
    SHORTEST_REST_S,
    TOP_ABOVE_FULL_V,
    at_rest,
    ends_test_charge,
    equivalent_cycles,
    parked_by_current,
)

(
    _ANCHOR,
    _ANCHOR_SOC,
    _ANCHOR_STD,
    _COUNT,  # Ah since the anchor
    _COUNT_VARIANCE,
    _HOURS,
    _REST_SECONDS,
    _VOLTAGE,
    _CURRENT,
    _FALL,  # V for each Ah drawn
    _STEADY_CURRENT,
    _STEADY_SECONDS,
    _STEADY_TEMPERATURE,
    _REGRESSORS,
) = range(capacity_filter.SIZE, capacity_filter.SIZE + 14)
_NONE, _RESTED, _FULL, _EMPTY, _TEST_END = map(float, range(5))  # as a state holds them

TEST_CURRENT, TEST_TEMPERATURE = range(2)  # the columns of a model's table of capacity tests

# Anchors. Standard deviations are of SoC.
_WORST_STD = 0.06  # of an anchor, and of a span as a share of its length: a rougher one tells little beyond the prior
_TAPERED_STD, _RESTED_FULL_STD = 0.006, 0.012  # full by a charge's taper, and by a resting voltage alone
_STILL_FULL_SOC, _STILL_FULL_VARIANCES = 0.02, 4
"""A cell stays full while its count, with two standard deviations, is within this."""
_PARKED_STD_SHARE = 0.5
"""Of a rested SoC's standard deviation: charge that a parked gap may hide, as both ends err alike."""
_SMOOTHED_REST_S, _REST_SMOOTHING_S = 100, 20  # once its quick relaxation is over, a resting voltage is averaged
_COUNTED_STD = 0.01  # the depth of discharge is known while the count since full is this good

# The cut-off.
_STEADY_SHARE, _STEADY_SMOOTHING_S = 0.1, 300  # a current is steady within this share of its mean over this long
_SHORTEST_STEADY_S = 120  # before a cut-off, for the polarisation to have settled
_FALL_SMOOTHING_S = 5  # short, as the curve steepens quickly
_NEAR_CUT_OFF_V = 0.6  # further above it, no step can be the last
_CUT_OFF_TOLERANCE_V = 0.003  # a tester may stop this far short of it
_MOST_LEFT_SOC = 0.04  # a discharge that stops earlier is extended to it, by up to this much
_STEEPENING, _LEFT_STD_SHARE = 0.7, 0.5
"""The curve goes on steepening, so this share of a straight line's charge is left, give or take half."""
_DOUBLING_C = 12  # polarisation trips the cut-off early; it grows with the rate, and doubles with this much cold
_MOST_POLARISATION, _COLDEST_C = 1.4, 12  # beyond that of 1.4C at room temperature, or colder, a cut-off is not empty
_EMPTY_STD, _EMPTY_STD_PER_RATE = 0.005, 0.012  # at no load, and for each C of polarisation
_ALIKE_SHARE, _ALIKE_C = 0.15, 8  # a run within these of a test's current and temperature delivers what the test does

# Spans.
LEAST_SPAN = 0.25  # of SoC; over less, the anchors' errors swamp the capacity
_LEAST_SPAN_STD = 0.002  # no count is better
_DRIFT_PER_HOUR = 0.002  # the standard deviation that an unknown offset adds to a count
_LEAST_SOH = 0.08  # a span that implies less has a wrong anchor
_MOST_KNEE_SOC = 0.1  # a curve that holds more than this below the knee's voltage has no knee there
_LEAST_CAPACITY_SHARE = 0.5  # of the rated capacity: a span's error in Ah does not shrink with a capacity below this
_AFTER_TEST_SOC = 0.1  # to be charged after a test's end before a rest counts again
_SAME_POINT_SOC = 0.03  # anchors with less between them are one point
_TESTED_BIAS, _TESTED_CYCLES = 0.004, 2  # a capacity with this little bias, measured this lately, came from a test
_OLDER_STD_FACTOR, _OLDER_STD_MARGIN = 1.5, 0.01  # how much worse an older anchor may be, and be kept for a longer span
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

    state_size = _REGRESSORS + CHANNELS

    def __init__(self, model: Model) -> None:
        # Of several families the circuit is only the first, and would misread the others.
        circuit, health = None if model.families else model.parts.get("circuit"), model.parts.get("health")
        self._circuit = Circuit.of(model) if circuit else NO_CIRCUIT
        self._tests = np.zeros((0, 2))
        if health and "tests" in health.arrays:
            self._tests = health.array("tests", None, 2)
            full_v, empty_v = health.number("full_voltage_v"), health.number("empty_voltage_v")
        else:
            full_v = (
                circuit.number("full_voltage_v") - FULL_BELOW_OCV_V
                if circuit
                else model.envelope.max_voltage_v - FULL_BELOW_TOP_V
            )
            empty_v = _cut_off_v(model, KNEE_SHARE * (full_v + TOP_ABOVE_FULL_V))
        new_ah = self._circuit.fitted_ah if circuit else model.capacity_ah
        # Logs that never went deep say nothing of the cut-off.
        self._cell = _Cell(model.capacity_ah, new_ah, full_v, min(empty_v, HIGHEST_CUT_OFF_SHARE * full_v))

    def advance(self, states: Floats, steps: Steps) -> tuple[Floats, Floats]:
        """Advance `states` (zeros at first) in place. Gives each step's capacity and its standard deviation, in Ah."""
        track = self.track(states, steps)
        return track.capacity_ah, track.std_ah

    def track(self, states: Floats, steps: Steps) -> Track:
        """As `advance`, with all that health needs."""
        own, track = np.ascontiguousarray(states), Track(*np.empty((len(Track._fields), len(steps.dt_s))))
        decay, work = np.zeros(CHANNELS), np.empty(capacity_filter.WORK_SHAPE)
        _track(own, decay, work, self._cell, self._circuit, self._tests, steps, track)
        states[:] = own
        return track


def _cut_off_v(model: Model, knee_v: float) -> float:
    """Lithium-ion cells are empty at `knee_v`. A curve that slopes on, as sodium-ion's does, is so at its lowest."""
    envelope = model.envelope
    if "circuit" in model.parts and not model.any_chemistry:
        curve_v = Circuit.of(model).curve(OCV, envelope.usual_temperature_c)
        if np.interp(_MOST_KNEE_SOC, SOC_GRID, curve_v) < knee_v:
            return envelope.min_voltage_v
    return max(envelope.min_voltage_v, knee_v)


@inlined
def alike(current_a: float, temperature_c: float, usual_a: float, usual_c: float) -> bool:
    """Whether a steady run is close enough to those of the ageing logs to be read as one of them."""
    return abs(current_a - usual_a) < _ALIKE_SHARE * abs(usual_a) and abs(temperature_c - usual_c) < _ALIKE_C


@internal
def _track(
    states: Floats,
    decay: Floats,
    work: Floats,
    cell: _Cell,
    circuit: Circuit,
    tests: Floats,
    steps: Steps,
    track: Track,
) -> None:
    rated_ah, has_circuit = cell.rated_ah, len(circuit.table) > 0
    for number in range(len(steps.bounds) - 1):
        state, regressors = states[number], states[number, _REGRESSORS:]
        for step in range(steps.bounds[number], steps.bounds[number + 1]):
            dt_s, voltage_v, current_a = steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
            temperature_c, charge_ah, flags = steps.temperature_c[step], steps.charge_ah[step], steps.flags[step]
            rested_s, last_a, last_v = state[_REST_SECONDS], state[_CURRENT], state[_VOLTAGE]
            gap, resting = flags & _GAP_FLAG > 0, at_rest(current_a, rated_ah)
            parked = gap and parked_by_current(last_a, current_a, rated_ah)
            steady = abs(current_a - state[_STEADY_CURRENT]) < _STEADY_SHARE * abs(current_a) and not (gap or resting)
            if flags & _RESTARTED_FLAG:
                state[_ANCHOR] = _NONE  # the current has been read with the wrong sign or unit

            # What ended before this step: a rest, or a discharge.
            evidence, soc = 0, IGNORANT_SOC
            rest_ended = rested_s >= SHORTEST_REST_S and not resting
            if has_circuit and (parked or rest_ended):
                soc, std = rested_soc(circuit, regressors, last_v, temperature_c)
                evidence |= _anchor(state, work, rated_ah, _RESTED, soc, std) if rest_ended else 0
            if state[_STEADY_SECONDS] >= _SHORTEST_STEADY_S and last_a < 0 and last_v < cell.empty_v + _NEAR_CUT_OFF_V:
                evidence |= _cut_off(state, work, cell, tests, voltage_v, charge_ah, steady)

            if has_circuit:
                relax(circuit, regressors, decay, dt_s, current_a, charge_ah)
            # A logger that sleeps while the cell rests has lost nothing, if the voltage bears that out.
            unseen_ah = steps.charge_std_ah[step]
            if parked and _is_full(state, rated_ah) and voltage_v > cell.full_v - PARKED_SAG_V:
                charge_ah = unseen_ah = 0.0
            elif parked and has_circuit:
                later_soc, later_std = rested_soc(circuit, regressors, voltage_v, temperature_c)
                unseen_ah = min(unseen_ah, max(abs(later_soc - soc), _PARKED_STD_SHARE * later_std) * rated_ah)
            state[_COUNT] += charge_ah
            state[_COUNT_VARIANCE] += unseen_ah**2
            state[_HOURS] += 0.0 if gap else dt_s / SECONDS_PER_HOUR
            state[CYCLES] += 0.0 if resting else equivalent_cycles(charge_ah, state[CAPACITY] or rated_ah)

            # What this step shows: a full cell, or one that has rested for long.
            state[_REST_SECONDS] = rested_s + dt_s if resting and (parked or not gap) else 0.0
            as_tested = len(tests) > 0 and ends_test_charge(voltage_v, cell.full_v, last_a, current_a, rated_ah)
            tapered = flags & _FULL_FLAG > 0 or as_tested
            settled = state[_REST_SECONDS] >= FULL_REST_S and voltage_v >= cell.full_v
            if tapered or settled or (last_v == 0 and resting and voltage_v >= cell.full_v - OPENING_SAG_V):
                if not _is_full(state, rated_ah):
                    evidence |= _anchor(
                        state, work, rated_ah, _FULL, 1.0, _TAPERED_STD if tapered else _RESTED_FULL_STD
                    )
                elif tapered or len(tests) > 0:
                    state[_COUNT] = state[_COUNT_VARIANCE] = state[_HOURS] = 0.0
            elif has_circuit and state[_REST_SECONDS] >= LONG_REST_S > rested_s:
                soc, std = rested_soc(circuit, regressors, voltage_v, temperature_c)
                evidence |= _anchor(state, work, rated_ah, _RESTED, soc, std)

            _note_load(state, steady, dt_s, voltage_v, current_a, temperature_c, charge_ah)
            fade_ah = capacity_filter.sure_fade_ah(state[FADE], state[FADE_VARIANCE])
            variance, age = state[COVARIANCE] + state[BIAS] ** 2, state[CYCLES] - state[MEASURED_CYCLES]
            capacity_ah, std_ah = _present_capacity(cell, state[CAPACITY], variance, age, fade_ah)
            depth_ah = _depth_ah(state, rated_ah)
            track.capacity_ah[step], track.std_ah[step], track.evidence[step] = capacity_ah, std_ah, evidence
            track.fade_ah[step], track.cycles[step], track.depth_ah[step] = fade_ah, state[CYCLES], depth_ah
            track.steady_s[step], track.steady_c[step] = state[_STEADY_SECONDS], state[_STEADY_TEMPERATURE]


@inlined
def _is_full(state: Floats, rated_ah: float) -> bool:
    """Whether the last anchor is a full charge, and next to nothing has flowed since."""
    square = state[_COUNT] ** 2 + _STILL_FULL_VARIANCES * state[_COUNT_VARIANCE]
    return state[_ANCHOR] == _FULL and square < (_STILL_FULL_SOC * rated_ah) ** 2


@inlined
def _note_load(
    state: Floats, steady: bool, dt_s: float, voltage_v: float, current_a: float, temperature_c: float, charge_ah: float
) -> None:
    if steady:
        state[_STEADY_SECONDS] += dt_s
        state[_STEADY_CURRENT] += dt_s / (dt_s + _STEADY_SMOOTHING_S) * (current_a - state[_STEADY_CURRENT])
        if charge_ah < 0:
            state[_FALL] += (
                dt_s / (dt_s + _FALL_SMOOTHING_S) * ((voltage_v - state[_VOLTAGE]) / charge_ah - state[_FALL])
            )
    else:
        state[_STEADY_SECONDS], state[_STEADY_CURRENT], state[_FALL] = 0.0, current_a, 0.0
        state[_STEADY_TEMPERATURE] = temperature_c
    smoothing = dt_s / (dt_s + _REST_SMOOTHING_S) if state[_REST_SECONDS] > _SMOOTHED_REST_S else 1.0
    state[_VOLTAGE] += smoothing * (voltage_v - state[_VOLTAGE])
    state[_CURRENT] = current_a


@inlined
def _present_capacity(
    cell: _Cell, measured_ah: float, variance: float, age: float, fade_ah: float
) -> tuple[float, float]:
    """The capacity and its standard deviation, `age` cycles after it was measured; a `measured_ah` of 0 never was."""
    capacity_ah, present_variance = cell.new_ah, (FIRST_STD * cell.rated_ah) ** 2
    if measured_ah:
        capacity_ah = capacity_filter.faded(measured_ah, age, fade_ah)
        present_variance = variance + capacity_filter.drift_variance(age, fade_ah, cell.rated_ah)
    return capacity_ah, math.sqrt(present_variance)


@internal
def _depth_ah(state: Floats, rated_ah: float) -> float:
    counted = state[_ANCHOR] == _FULL and state[_COUNT_VARIANCE] < (_COUNTED_STD * rated_ah) ** 2
    return -state[_COUNT] if counted else math.inf if state[_ANCHOR] else math.nan


@internal
def _cut_off(
    state: Floats, work: Floats, cell: _Cell, tests: Floats, voltage_v: float, charge_ah: float, steady: bool
) -> int:
    """Anchor where a steady discharge crosses the cut-off, or stops just short of it. Runs before the step counts."""
    above_v = state[_VOLTAGE] - cell.empty_v
    if steady and voltage_v <= cell.empty_v + _CUT_OFF_TOLERANCE_V < state[_VOLTAGE]:
        left_ah, left_std_ah = -charge_ah * min(above_v / (state[_VOLTAGE] - voltage_v), 1.0), 0.0
    elif not steady and _CUT_OFF_TOLERANCE_V < above_v < _MOST_LEFT_SOC * cell.rated_ah * state[_FALL]:
        left_ah = _STEEPENING * above_v / state[_FALL]
        left_std_ah = _LEFT_STD_SHARE * left_ah
    else:
        return 0
    current_a, temperature_c, kind = state[_STEADY_CURRENT], state[_STEADY_TEMPERATURE], _EMPTY
    for test in range(len(tests)):
        if alike(current_a, temperature_c, tests[test, TEST_CURRENT], tests[test, TEST_TEMPERATURE]):
            kind = _TEST_END
    polarisation = -current_a / cell.rated_ah * 2 ** ((ROOM_TEMPERATURE_C - temperature_c) / _DOUBLING_C)
    if kind == _EMPTY and (polarisation > _MOST_POLARISATION or temperature_c < _COLDEST_C):
        return 0
    std = math.hypot(
        0.0 if kind == _TEST_END else _EMPTY_STD + _EMPTY_STD_PER_RATE * polarisation, left_std_ah / cell.rated_ah
    )
    state[_COUNT] -= left_ah
    evidence = _anchor(state, work, cell.rated_ah, kind, 0.0, std)
    state[_COUNT] += left_ah
    return evidence


@internal
def _anchor(state: Floats, work: Floats, rated_ah: float, kind: float, soc: float, std: float) -> int:
    """Measure the span from the last anchor to this point, and keep whichever of the two will serve the next."""
    before, span, capacity_ah = state[_ANCHOR], soc - state[_ANCHOR_SOC], state[CAPACITY] or rated_ah
    # What a test leaves in the cell is not part of the capacity that it defines.
    if std > _WORST_STD or (kind == _RESTED and before == _TEST_END and state[_COUNT] < _AFTER_TEST_SOC * rated_ah):
        return 0
    if kind == _RESTED and before == _EMPTY and abs(state[_COUNT]) < _SAME_POINT_SOC * rated_ah:
        # Two readings of one point. Where they differ, the cut-off came early or the curve is wrong: trust neither.
        state[_ANCHOR_STD] = max(state[_ANCHOR_STD], abs(span - state[_COUNT] / capacity_ah))
        return 0
    exact = before == _FULL and kind == _TEST_END
    drift = math.hypot(math.sqrt(state[_COUNT_VARIANCE]) / rated_ah, _DRIFT_PER_HOUR * state[_HOURS])
    older_std = math.hypot(0.0 if exact else state[_ANCHOR_STD], drift)
    span_std, evidence = math.hypot(older_std, std), 0
    anchored = before != _NONE and before != _TEST_END
    # Beside a recent test, a rougher span would add only its own bias.
    tested = 0 < state[BIAS] < _TESTED_BIAS * rated_ah and state[CYCLES] - state[MEASURED_CYCLES] < _TESTED_CYCLES
    needless = tested and not exact
    growing = abs(span) > _SAME_POINT_SOC and older_std < _OLDER_STD_FACTOR * std + _OLDER_STD_MARGIN
    if anchored and not needless and abs(span) >= LEAST_SPAN and span_std < _WORST_STD * abs(span):
        plausible = _LEAST_SOH < state[_COUNT] / span / rated_ah < capacity_filter.MOST_SOH
        std_ah = max(span_std, _LEAST_SPAN_STD) * max(capacity_ah, _LEAST_CAPACITY_SHARE * rated_ah)
        counted_ah, hours = state[_COUNT], state[_HOURS]
        if plausible and capacity_filter.measure(state, work, rated_ah, counted_ah, span, hours, std_ah, exact):
            evidence = _FULL_CYCLE if before != _RESTED and kind != _RESTED else _SOC_POINTS
    elif kind == _RESTED and anchored and (older_std < std or growing):
        return 0  # the older anchor is the better one, or short trips are adding up to a span that is long enough
    state[_ANCHOR], state[_ANCHOR_SOC], state[_ANCHOR_STD] = kind, soc, std
    state[_COUNT] = state[_COUNT_VARIANCE] = state[_HOURS] = 0.0
    return evidence
