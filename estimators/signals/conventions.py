"""Recognise mV, mA and a reversed current from how the voltage answers the current, and undo them."""

from estimators.filtering.compiled import inlined
from estimators.interface import Floats
from estimators.signals import slots
from estimators.signals.slots import Limits

LEAST_OHM_AH = 0.002
"""Resistance times capacity is 0.01 to 1 Ω·Ah for any lithium-ion cell, and a thousandth of that if mA pass for A."""
UNIT_VOTES = 4.0
SIGN_VOTES = 8.0


@inlined
def volts(state: Floats, limits: Limits, reading: float) -> float:
    """The reading in volts. One reading that would fit as mV proves nothing; the second in a row does."""
    if limits.lowest_voltage_v < reading / 1000 < limits.highest_voltage_v:
        state[slots.MILLIVOLT_COUNT] = min(state[slots.MILLIVOLT_COUNT] + 1, 2.0)
    elif limits.lowest_voltage_v < reading < limits.highest_voltage_v:
        state[slots.MILLIVOLT_COUNT] = 0.0
    return reading / 1000 if state[slots.MILLIVOLT_COUNT] == 2 else reading


@inlined
def current_scale(state: Floats) -> float:
    """What a current reading is multiplied by."""
    return (0.001 if state[slots.IN_MILLIAMPS] else 1.0) * (-1.0 if state[slots.REVERSED] else 1.0)


@inlined
def weigh_units(state: Floats, limits: Limits, reading: float, jump: float, jump_v: float) -> None:
    """Vote on mA from a raw current reading, and from its jump beside the voltage's (NaN if there is none)."""
    votes = state[slots.MILLIAMP_VOTES]
    large = limits.highest_current_a < abs(reading) < 1000 * limits.highest_current_a
    # One absurd reading makes two jumps that the voltage ignores, so these alone never reach the votes needed.
    if large and state[slots.MILLIVOLT_COUNT] == 2:
        votes = UNIT_VOTES
    elif large:
        votes += 1
    elif abs(jump) > limits.capacity_ah and abs(jump_v) * limits.capacity_ah > LEAST_OHM_AH * abs(jump):
        votes -= 1
    elif not state[slots.IN_MILLIAMPS]:
        votes *= 0.98
    votes = state[slots.MILLIAMP_VOTES] = min(max(votes, 0.0), 3 * UNIT_VOTES)
    if votes >= UNIT_VOTES or votes == 0:
        state[slots.IN_MILLIAMPS] = votes > 0


@inlined
def weigh_sign(state: Floats, limits: Limits, dt_s: float, voltage_v: float, current_a: float) -> None:
    """Vote on the sign: voltage jumps with the current, and climbs while a steady current charges."""
    jump_a, jump_v = current_a - state[slots.CURRENT], voltage_v - state[slots.VOLTAGE]
    vote = 0.0
    if dt_s <= 60 and abs(jump_a) > limits.capacity_ah / 5 and abs(jump_v) > 0.003:
        vote = 1.0 if jump_a * jump_v > 0 else -1.0
        state[slots.RESISTANCE] += 0.1 * (abs(jump_v / jump_a) - state[slots.RESISTANCE])
    state[slots.ANCHOR_CHARGE] += current_a * dt_s / 3600
    steady = abs(current_a - state[slots.ANCHOR_CURRENT]) < 0.05 * abs(current_a)
    passed = abs(state[slots.ANCHOR_CHARGE]) > 0.03 * limits.capacity_ah
    drift_v = voltage_v - state[slots.ANCHOR_VOLTAGE]
    # A cold cell's voltage climbs as a discharge warms it, so the drift never outvotes the jumps. At a
    # small current it tells of the sensor's offset, not of its sign.
    telling = abs(drift_v) > 0.005 and abs(current_a) > limits.capacity_ah / 8
    if steady and passed and telling and state[slots.SIGN_VOTES] <= 0:
        vote = 2.0 if drift_v * current_a > 0 else -2.0
    if passed or not steady:
        state[slots.ANCHOR_VOLTAGE], state[slots.ANCHOR_CURRENT], state[slots.ANCHOR_CHARGE] = voltage_v, current_a, 0.0
    if vote != 0:
        votes = state[slots.SIGN_VOTES] + (-vote if state[slots.REVERSED] else vote)
        votes = state[slots.SIGN_VOTES] = min(max(votes, -2 * SIGN_VOTES), 2 * SIGN_VOTES)
        if votes <= -SIGN_VOTES or votes >= 0:
            state[slots.REVERSED] = votes < 0
