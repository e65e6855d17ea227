"""Count the charge from a full battery to the cut-off of a steady, gentle discharge. It needs no circuit."""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import OCV, SOC_GRID, Circuit
from estimators.filtering.compiled import Record, inlined, internal
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Floats, Steps
from estimators.model import Model
from estimators.signals import regimes
from estimators.signals.regimes import at_rest, ends_test_charge, parked_by_current

TEST_CURRENT, TEST_TEMPERATURE = range(2)  # the columns of a model's table of capacity tests
ALIKE_SHARE, ALIKE_C = 0.15, 8  # a run within these of a test's current and temperature delivers what the test does

# Standard deviations are shares of the capacity.
TAPERED_STD, RESTED_FULL_STD = 0.006, 0.012  # full by a charge's taper, and by a resting voltage alone
STILL_FULL = 0.02  # a cell stays full while its count, with two standard deviations, is within this
COUNTED_STD = 0.01  # the depth of discharge is known while the count since full is this good
DRIFT_PER_HOUR = 0.002  # what an unknown offset adds to a count
BEST_STD, WORST_STD = 0.0015, 0.06  # no count is better; a rougher one tells little

STEADY_SHARE, STEADY_SMOOTHING_S = 0.1, 300  # a current is steady within this share of its mean over this long
SHORTEST_STEADY_S = 120  # before a cut-off, for the polarisation to have settled
LEAST_STEADY_SHARE = 0.25  # of the discharge, unless it is like a test: a harder load before it leaves charge behind
FALL_SMOOTHING_S = 5  # short, as the curve steepens quickly
CUT_OFF_TOLERANCE_V = 0.003  # a tester may stop this far short of it
MOST_LEFT, MOST_SHORT_V, STEEPENING = 0.04, 0.6, 0.7
"""A discharge that stops within those two of the cut-off is extended to it, by that share of a straight line."""
HELD_BACK_SHARE, USUAL_HELD_BACK, MOST_HELD_BACK = 0.45, 0.012, 0.04
"""The voltage recovers by the load's drop, so the charge across that drop is still in the cell. The first figure is its
share of a straight line's. Any test leaves the second behind. With more than the third, the cell is not empty."""
MOST_POLARISATION = 1.4  # beyond that of 1.4C at room temperature, a cut-off is not empty
EMPTY_STD, EMPTY_STD_PER_RATE = 0.005, 0.012  # at no load, and for each C of polarisation
MOST_KNEE_SOC = 0.1  # a curve that holds more than this below the knee's voltage has no knee there

LONGEST_STEP_S = 35  # between two samples that give a resistance: cyclers log every 30 s
STEP_MEMORY, STEP_FORGETTING_S = 0.98, 200  # what is kept at each load step, less its interval over this time

_SINCE_FULL = ("full_std", "count_ah", "count_variance", "hours")  # the first is 0 unless the count is from full
_LOAD = ("voltage_v", "current_a", "rest_s", "steady_a", "steady_s", "steady_c", "fall_v")  # the last for each Ah
DISCHARGE = np.dtype([(name, "f8") for name in (*_SINCE_FULL, *_LOAD, "step_product", "step_square")])
_FULL, _GAP, _RESTARTED = int(Flag.FULL), int(Flag.GAP), int(Flag.RESTARTED)


class Ends(NamedTuple):
    """What full and empty are for a cell type."""

    rated_ah: float
    full_v: float
    empty_v: float
    tests: Floats
    """The discharges that define its capacity, if the model knows any."""

    @classmethod
    def of(cls, model: Model) -> Self:
        # Of several families the circuit is only the first, and would misread the others.
        circuit, health = None if model.families else model.parts.get("circuit"), model.parts.get("health")
        envelope, tests = model.envelope, np.zeros((0, 2))
        if health and "tests" in health.arrays:
            tests = health.array("tests", None, 2)
            full_v, empty_v = health.number("full_voltage_v"), health.number("empty_voltage_v")
        else:
            full_v = envelope.max_voltage_v - regimes.FULL_BELOW_TOP_V
            full_v = circuit.number("full_voltage_v") - regimes.FULL_BELOW_OCV_V if circuit else full_v
            empty_v = max(envelope.min_voltage_v, regimes.KNEE_SHARE * (full_v + regimes.TOP_ABOVE_FULL_V))
            if "circuit" in model.parts and not model.any_chemistry:
                curve_v = Circuit.of(model).curve(OCV, envelope.usual_temperature_c)
                if np.interp(MOST_KNEE_SOC, SOC_GRID, curve_v) < empty_v:  # it slopes on, as sodium-ion's does
                    empty_v = envelope.min_voltage_v
        # Logs that never went deep say nothing of the cut-off.
        return cls(model.capacity_ah, full_v, min(empty_v, regimes.HIGHEST_CUT_OFF_SHARE * full_v), tests)


class Watched(NamedTuple):
    """What the samples show at each step, before anything is learned from them."""

    depth_ah: Floats
    """The charge drawn since the cell was full, or NaN."""
    steady_s: Floats
    """How long the current has kept to its present value."""
    steady_c: Floats
    """The temperature when it took that value."""
    rated_cycles: Floats
    step_ohm: Floats
    unlogged: Floats
    """The share of the recent gaps that hid a trip."""
    reading_ah: Floats
    """The capacity by a discharge, curve or pulse that ends here, where `evidence` says which."""
    reading_std_ah: Floats
    reading_hours: Floats
    evidence: Floats


@inlined
def offer(watched: Watched, step: int, capacity_ah: float, std_ah: float, evidence: int) -> None:
    """Keep the best reading that a step ends."""
    if std_ah < (watched.reading_std_ah[step] or math.inf):
        watched.reading_ah[step], watched.reading_std_ah[step], watched.evidence[step] = capacity_ah, std_ah, evidence


@inlined
def alike(current_a: float, temperature_c: float, usual_a: float, usual_c: float) -> bool:
    """Whether a steady run is close enough to those of the ageing logs to be read as one of them."""
    return abs(current_a - usual_a) < ALIKE_SHARE * abs(usual_a) and abs(temperature_c - usual_c) < ALIKE_C


@inlined
def depth_ah(state: Record, rated_ah: float) -> float:
    """The charge drawn since the cell was full, or NaN if that is not known."""
    return -state.count_ah if state.full_std and state.count_variance < (COUNTED_STD * rated_ah) ** 2 else math.nan


@inlined
def step_ohm(state: Record) -> float:
    """Voltage step over current step, by least squares through the last fifty or so; NaN before the first."""
    return state.step_product / state.step_square if state.step_product > 0 else math.nan


@inlined
def follow(state: Record, ends: Ends, steps: Steps, step: int) -> tuple[float, float, float]:
    """Advance by a step. If it ends a full discharge, gives its Ah, their standard deviation, and the hours over which
    a sensor's offset was counted; else zeros."""
    dt_s = steps.dt_s[step]
    voltage_v = steps.voltage_v[step]
    current_a = steps.current_a[step]
    flags = steps.flags[step]
    charge_ah, rated_ah, gap = steps.charge_ah[step], ends.rated_ah, flags & _GAP != 0
    resting, parked = at_rest(current_a, rated_ah), gap and parked_by_current(state.current_a, current_a, rated_ah)
    steady = abs(current_a - state.steady_a) < STEADY_SHARE * abs(current_a) and not (gap or resting)
    counted, state.full_std = (0.0, 0.0, 0.0), 0.0 if flags & _RESTARTED else state.full_std
    if state.full_std and state.steady_s >= SHORTEST_STEADY_S and state.current_a < 0:
        counted = _cut_off(state, ends, voltage_v, charge_ah, steady)

    # A logger that sleeps while the cell rests has lost nothing, if the voltage bears that out.
    if not (parked and _is_full(state, rated_ah) and voltage_v > ends.full_v - regimes.PARKED_SAG_V):
        state.count_ah += charge_ah
        state.count_variance += steps.charge_std_ah[step] ** 2
    state.hours += 0.0 if gap else dt_s / SECONDS_PER_HOUR
    state.rest_s = state.rest_s + dt_s if resting and (parked or not gap) else 0.0
    tested = len(ends.tests) > 0
    tapered = flags & _FULL or (
        tested and ends_test_charge(voltage_v, ends.full_v, state.current_a, current_a, rated_ah)
    )
    opening = not state.voltage_v and resting and voltage_v >= ends.full_v - regimes.OPENING_SAG_V
    settled = state.rest_s >= regimes.FULL_REST_S and voltage_v >= ends.full_v
    if tapered or ((settled or opening) and (tested or not _is_full(state, rated_ah))):
        state.full_std = TAPERED_STD if tapered else RESTED_FULL_STD
        state.count_ah = state.count_variance = state.hours = 0.0

    jump_v, jump_a = voltage_v - state.voltage_v, current_a - state.current_a
    if (
        state.voltage_v
        and 0 < dt_s <= LONGEST_STEP_S
        and abs(jump_a) > rated_ah / regimes.LOAD_STEP_H
        and jump_v * jump_a > 0
    ):
        # A cycler's few steps a cycle are worth more each than a drive's many, so long intervals forget faster.
        kept = STEP_MEMORY - dt_s / STEP_FORGETTING_S
        state.step_product = kept * state.step_product + jump_v * jump_a
        state.step_square = kept * state.step_square + jump_a**2
    if steady:
        state.steady_s += dt_s
        state.steady_a += dt_s / (dt_s + STEADY_SMOOTHING_S) * (current_a - state.steady_a)
        state.fall_v += dt_s / (dt_s + FALL_SMOOTHING_S) * (jump_v / charge_ah - state.fall_v) if charge_ah < 0 else 0.0
    else:
        state.steady_s, state.steady_a, state.steady_c, state.fall_v = 0.0, current_a, steps.temperature_c[step], 0.0
    state.voltage_v, state.current_a = voltage_v, current_a
    return counted


@inlined
def _is_full(state: Record, rated_ah: float) -> bool:
    return state.full_std > 0 and state.count_ah**2 + 4 * state.count_variance < (STILL_FULL * rated_ah) ** 2


@internal
def _cut_off(state: Record, ends: Ends, voltage_v: float, charge_ah: float, steady: bool) -> tuple[float, float, float]:
    """As `follow`, where a steady discharge crosses the cut-off or stops just short of it, before the step counts."""
    above_v, rated_ah, fall_v = state.voltage_v - ends.empty_v, ends.rated_ah, state.fall_v
    if steady and voltage_v <= ends.empty_v + CUT_OFF_TOLERANCE_V < state.voltage_v:
        drawn_ah = -state.count_ah - charge_ah * min(above_v / (state.voltage_v - voltage_v), 1.0)
        guessed_ah, fall_v = 0.0, max(fall_v, (voltage_v - state.voltage_v) / charge_ah)
    elif not steady and CUT_OFF_TOLERANCE_V < above_v < min(MOST_LEFT * rated_ah * fall_v, MOST_SHORT_V):
        drawn_ah, guessed_ah = -state.count_ah, STEEPENING * above_v / fall_v
    else:
        return 0.0, 0.0, 0.0
    as_tested, std, hours = False, 0.0, 0.0
    for test in range(len(ends.tests)):
        as_tested |= alike(
            state.steady_a, state.steady_c, ends.tests[test, TEST_CURRENT], ends.tests[test, TEST_TEMPERATURE]
        )
    if not as_tested:
        polarisation = regimes.polarisation_of(-state.steady_a / rated_ah, state.steady_c)
        held_back = -HELD_BACK_SHARE * state.steady_a * step_ohm(state) / fall_v / rated_ah
        gentle = polarisation < MOST_POLARISATION and state.steady_c >= regimes.COLDEST_TEST_C
        steady_ah = -state.steady_a * state.steady_s / SECONDS_PER_HOUR
        if not gentle or held_back > MOST_HELD_BACK or steady_ah < LEAST_STEADY_SHARE * drawn_ah:
            return 0.0, 0.0, 0.0
        guessed_ah += rated_ah * (held_back - USUAL_HELD_BACK) if held_back > USUAL_HELD_BACK else 0.0
        std, hours = math.hypot(state.full_std, EMPTY_STD + EMPTY_STD_PER_RATE * polarisation), state.hours
        std = math.hypot(std, DRIFT_PER_HOUR * hours)
    std, state.full_std = math.sqrt(std**2 + (state.count_variance + guessed_ah**2 / 4) / rated_ah**2), 0.0
    if std > WORST_STD or drawn_ah < 2 * MOST_LEFT * rated_ah:
        return 0.0, 0.0, 0.0
    return drawn_ah + guessed_ah, max(std, BEST_STD) * rated_ah, hours
