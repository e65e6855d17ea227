"""What rest, a slow load, a load step, full, empty, parked and a cycle are, for all of `estimators`.

A name that ends in `_RATE` is a C-rate. One that ends in `_H` is the n of C/n, in hours: the capacity divided by it is
the current. Where one word has several thresholds, each says why it differs.
"""

from typing import Any

from estimators.filtering.compiled import inlined, jitable
from estimators.interface import ROOM_TEMPERATURE_C, Floats
from estimators.signals import slots
from estimators.signals.slots import Limits

# Rest

REST_RATE = 1 / 30  # a cell rests below this, which leaves a C/20 test a load
OFFSET_REST_H = 12  # up to C/12 a cell may be resting behind a sensor's offset; only above it is a load certain
OFFSET_REST_RATE = 1 / OFFSET_REST_H
NEAR_REST_RATES = 2  # times the rest current: the last reading before a rest may be the tail of a taper
NO_LOAD_H = 100  # below C/100 a reading may be the sensor's noise, so it is never carried over unseen time
RESTING_DRIFT_V = 0.02  # how far a resting voltage moves with temperature and time alone

PULSE_REST_S = 5.0  # before a check-up pulse, which needs a voltage to start from and no equilibrium
FULL_REST_S = 60.0  # before a high voltage counts as full: the curve is steep there, so little settling is needed
SHORTEST_REST_S = 300.0  # before a voltage tells SoC, with the circuit to allow for the polarisation that is left
SETTLED_REST_S = 600.0  # the same for labelling, which has no circuit yet


@jitable
def at_rest(current_a: Any, capacity_ah: float) -> Any:
    """Whether a current, or each of an array, is below the rest rate."""
    return abs(current_a) < REST_RATE * capacity_ah


# Loads

SLOW_LOAD_H = 8  # below C/8 the voltage stays near the open-circuit curve: C/10 and C/20 tests, and a charge's taper
LOAD_STEP_H = 5  # a jump of C/5 moves the voltage clear of its noise, so that it alone shows sign and resistance
SMALL_STEP_H = 10  # jumps of C/10 will do where a whole log's are pooled
LEAST_CHARGE_H = 200  # a charger is on above C/200; this lies below rest, since a taper runs on under the rest rate


def is_slow(current_a: Floats, capacity_ah: float) -> Any:
    """Whether each current is a slow load, or none."""
    return abs(current_a) < capacity_ah / SLOW_LOAD_H


def is_slow_test(current_a: Floats, capacity_ah: float) -> bool:
    """Whether a log never leaves a slow load, as a C/20 test does not."""
    return bool(is_slow(current_a, capacity_ah).all())


# Full, by the end of a CC-CV charge

TAPERED_H = 18  # chargers commonly end at C/20; C/18 is reached a little before that
SHORTEST_HOLD_S = 120.0  # regenerative braking touches the top voltage too, but not for this long
HOLD_TOLERANCE_V = 0.01  # how closely a charger holds its voltage
RELEASE_SAG_V = 0.1  # how far the voltage may have fallen by the first sample after the charger lets go

# Full, by a resting voltage. The *top* is the charge voltage, and the *full voltage* that above which a rest is full.

FULL_BELOW_TOP_V = 0.05  # a full cell relaxes this far from the top; used where no circuit gives the full voltage
JUST_CHARGED_BELOW_TOP_V = 0.025
"""Stricter for labels in mid-log, where a charge that stopped short rests nearly as high."""
FULL_BELOW_OCV_V = 0.02  # the full voltage lies this far under a circuit's OCV at SoC 1, for the curve's own error
TOP_ABOVE_FULL_V = 0.04  # and the top about this far above it
TEST_TOP_ABOVE_FULL_V = 0.02  # a tester's charge is at its top from here on
OPENING_SAG_V = 0.02  # a log that opens at rest may have stood for days, and is full this far under the full voltage
PARKED_SAG_V = 0.09  # a cell that was parked full is still so after sinking this far, having been seen to fill
LFP_FULL_V = 3.42  # iron phosphate leaves its plateau only in the last percent, and sinks back by 0.15 V once it rests
LFP_HIGHEST_TOP_V = 3.7  # it is charged to 3.65 V at most, and the layered oxides to 4.1 V or more


@inlined
def is_full(state: Floats, limits: Limits, dt_s: float, voltage_v: float, current_a: float) -> bool:
    """Whether a hold at the top voltage has tapered off, or was ended by the charger at a slow load.

    Advances the screen's slots for the hold.
    """
    held = state[slots.HOLD_SECONDS] >= SHORTEST_HOLD_S and voltage_v > limits.full_voltage_v - RELEASE_SAG_V
    charging = current_a > limits.capacity_ah / LEAST_CHARGE_H
    last_a = current_a if charging else state[slots.CURRENT]
    tapered = last_a < min(limits.capacity_ah / (TAPERED_H if charging else SLOW_LOAD_H), state[slots.CHARGE_PEAK] / 2)
    state[slots.CHARGE_PEAK] = max(state[slots.CHARGE_PEAK], current_a) if charging else 0.0
    # The voltage sags once the charger lets go, though an offset sensor may go on reading a small charge.
    holding = (
        charging
        and voltage_v > limits.full_voltage_v - HOLD_TOLERANCE_V
        and voltage_v > state[slots.HOLD_VOLTAGE] - HOLD_TOLERANCE_V
    )
    state[slots.HOLD_VOLTAGE] = max(state[slots.HOLD_VOLTAGE], voltage_v) if charging else 0.0
    state[slots.HOLD_SECONDS] = state[slots.HOLD_SECONDS] + dt_s if holding else 0.0
    return held and tapered and current_a > -limits.capacity_ah / SLOW_LOAD_H


@jitable
def ends_test_charge(voltage_v: float, full_v: float, before_a: float, current_a: float, rated_ah: float) -> bool:
    """Whether a taper has nearly come to rest at the top: a tester's own kind of full, as it ends all alike."""
    rest_a = REST_RATE * rated_ah
    return voltage_v > full_v + TEST_TOP_ABOVE_FULL_V and rest_a <= current_a <= before_a < NEAR_REST_RATES * rest_a


# Parked: a gap in the log through which the cell rested. The three tests differ in what else their callers know.

RECOVERY_LEFT_PARTS = 4  # a voltage goes on to recover by about one part in this many of what it lately did
PARKED_DRIFT_V = 0.05  # with no record of the recovery, the allowance for drift must cover that too


@jitable
def parked_by_recovery(larger_a: float, change_v: float, recovery_v: float, capacity_ah: float) -> bool:
    """For the screen: the larger of the two currents is rest, and the voltage has only gone on relaxing."""
    expected_v = recovery_v / RECOVERY_LEFT_PARTS
    return abs(change_v - expected_v) < abs(expected_v) + RESTING_DRIFT_V and at_rest(larger_a, capacity_ah)


def parked_by_voltage(before_a: Floats, current_a: Floats, change_v: Floats, capacity_ah: float) -> Any:
    """For training logs: at rest on both sides, at about the same voltage."""
    return at_rest(before_a, capacity_ah) & at_rest(current_a, capacity_ah) & (abs(change_v) < PARKED_DRIFT_V)


@jitable
def parked_by_current(before_a: float, current_a: float, capacity_ah: float) -> bool:
    """For the count of a full discharge, which goes on to judge the voltage itself."""
    return at_rest(current_a, capacity_ah) and abs(before_a) < NEAR_REST_RATES * (REST_RATE * capacity_ah)


# Empty, and cycles. A *full discharge* runs from full to the cut-off, with its charge counted all the way.

KNEE_SHARE = 2.7 / 4.2
"""Below this share of the top voltage the curve is all but vertical. Counting stops there, so that cells which are
taken down to different cut-offs can be compared."""
HIGHEST_CUT_OFF_SHARE = 0.8  # of the top voltage: a discharge that ends higher was only partial
COLDEST_TEST_C = 12.0  # a colder cell delivers less than it holds, and takes hours to settle
DOUBLING_C = 12  # polarisation trips the cut-off early; it grows with the rate, and doubles with this much cold


@jitable
def polarisation_of(rate: float, temperature_c: float) -> float:
    """The rate, in C, that would polarise a cell as much at room temperature."""
    return float(rate * 2 ** ((ROOM_TEMPERATURE_C - temperature_c) / DOUBLING_C))


SHORTEST_DISCHARGE_S = 300.0  # under load; anything shorter is a pulse that tripped the cut-off
LEAST_LIFE_CYCLES = 8  # full discharges that make a log one of ageing, in which each cycle has its own capacity


@jitable
def equivalent_cycles(charge_ah: float, capacity_ah: float) -> float:
    """The cycles that a charge in either direction counts for. One is the capacity, once out and once in."""
    return abs(charge_ah) / (2 * capacity_ah)


def cycles_throughput_ah(cycles: float, capacity_ah: float) -> float:
    """The charge, without sign, that passes in so many equivalent cycles."""
    return 2 * cycles * capacity_ah
