"""Recognise mV, mA and a reversed current from how the voltage answers the current, and undo them."""

from estimators.filtering.compiled import inlined
from estimators.interface import MILLI_PER_UNIT, SECONDS_PER_HOUR, Floats
from estimators.signals import slots
from estimators.signals.regimes import LOAD_STEP_H, SLOW_LOAD_H
from estimators.signals.slots import Limits

LEAST_OHM_AH = 0.002
"""Resistance times capacity is 0.01 to 1 Ω·Ah for any lithium-ion cell, and a thousandth of that if mA pass for A."""
UNIT_PER_MILLI = 1 / MILLI_PER_UNIT
MILLIVOLT_READINGS = 2.0  # in a row that fit only as mV; one may be a spike
LONGEST_JUMP_S = 60.0  # over a longer interval, a change of voltage is not the current's doing alone

UNIT_VOTES = 4.0  # that switch to mA: more than one absurd reading can cast
MOST_UNIT_VOTES = 3 * UNIT_VOTES  # so that a mended unit is soon believed
UNIT_VOTE_DECAY = 0.98  # for each sample, so that rare spikes never add up

SIGN_VOTES = 8.0  # that reverse the current; a load step casts one
MOST_SIGN_VOTES = 2 * SIGN_VOTES
AGREEING_VOTES = 4.0
"""A step that bears the present sign out counts so many times: a voltage some seconds out of step with the current
votes either way, and only a reversed one nearly always against."""
ANSWER_SHARE = 0.6  # of the usual resistance; a smaller jump of the voltage does not answer this step of the current
LEAST_JUMP_V = 0.003  # clear of a voltage sensor's noise
LIGHT_STEP_H, LIGHT_JUMP_V = 30, 0.0015
"""A house battery's steps, of C/30 and a millivolt or two, vote too where they are most of the current."""
LONGEST_LIGHT_STEP_S = 330.0  # such a battery may report only every five minutes
UNSIGNED_SPANS_A = (65.536, 655.36, 6553.6)  # of a 16-bit register that counts 1, 10 or 100 mA
UNSIGNED_OHM_AH = 0.015  # a true leap would raise the voltage by more than this resistance times capacity
UNSIGNED_RATE = 2.0  # C; no discharge is unwrapped from a reading below this, nor to one above it
RESISTANCE_SMOOTHING = 0.1  # the resistance is a mean over about ten load steps
STEADY_SHARE = 0.05  # a current within this share of its value is steady, so the voltage's drift is the SoC's
DRIFT_SOC = 0.03  # the charge over which a drift is judged, as a share of the capacity
LEAST_DRIFT_V = 0.005  # a smaller drift may be noise or temperature
DRIFT_VOTES = 2.0  # drifts are rarer than load steps, so each counts for more


@inlined
def volts(state: Floats, limits: Limits, reading: float) -> float:
    """The reading in volts. One reading that would fit as mV proves nothing; the second in a row does."""
    if limits.lowest_voltage_v < reading / MILLI_PER_UNIT < limits.highest_voltage_v:
        state[slots.MILLIVOLT_COUNT] = min(state[slots.MILLIVOLT_COUNT] + 1, MILLIVOLT_READINGS)
    elif limits.lowest_voltage_v < reading < limits.highest_voltage_v:
        state[slots.MILLIVOLT_COUNT] = 0.0
    return reading / MILLI_PER_UNIT if state[slots.MILLIVOLT_COUNT] == MILLIVOLT_READINGS else reading


@inlined
def current_scale(state: Floats) -> float:
    """What a current reading is multiplied by."""
    return (UNIT_PER_MILLI if state[slots.IN_MILLIAMPS] else 1.0) * (-1.0 if state[slots.REVERSED] else 1.0)


@inlined
def unwrapped(state: Floats, limits: Limits, reading: float, jump_v: float) -> float:
    """The reading, or the discharge that it stands for if it is a negative number sent as an unsigned one.

    That is so if it lies just under such a register's span, and has leapt from the last current with no answer in
    the voltage. `jump_v` is NaN where there is no last sample, and then the reading's size alone decides.
    """
    limit_a = UNSIGNED_RATE * limits.capacity_ah
    if reading > limit_a and not state[slots.IN_MILLIAMPS]:
        for span_a in UNSIGNED_SPANS_A:
            if max(span_a - limit_a, 3 * span_a / 4) < reading < span_a:
                leap_a = reading - abs(state[slots.CURRENT])
                if leap_a > span_a / 2 and not jump_v * limits.capacity_ah > UNSIGNED_OHM_AH * leap_a:
                    return reading - span_a
    return reading


@inlined
def weigh_units(state: Floats, limits: Limits, reading: float, jump: float, jump_v: float) -> None:
    """Vote on mA from a raw current reading, and from its jump beside the voltage's (NaN if there is none)."""
    votes = state[slots.MILLIAMP_VOTES]
    large = limits.highest_current_a < abs(reading) < MILLI_PER_UNIT * limits.highest_current_a
    # One absurd reading makes two jumps that the voltage ignores, so these alone never reach the votes needed.
    if large and state[slots.MILLIVOLT_COUNT] == MILLIVOLT_READINGS:
        votes = UNIT_VOTES
    elif large:
        votes += 1
    elif abs(jump) > limits.capacity_ah and abs(jump_v) * limits.capacity_ah > LEAST_OHM_AH * abs(jump):
        votes -= 1
    elif not state[slots.IN_MILLIAMPS]:
        votes *= UNIT_VOTE_DECAY
    votes = state[slots.MILLIAMP_VOTES] = min(max(votes, 0.0), MOST_UNIT_VOTES)
    if votes >= UNIT_VOTES or votes == 0:
        state[slots.IN_MILLIAMPS] = votes > 0


@inlined
def weigh_sign(state: Floats, limits: Limits, dt_s: float, voltage_v: float, current_a: float) -> None:
    """Vote on the sign: voltage jumps with the current, and climbs while a steady current charges."""
    jump_a, jump_v = current_a - state[slots.CURRENT], voltage_v - state[slots.VOLTAGE]
    vote = 0.0
    if dt_s <= LONGEST_JUMP_S and abs(jump_a) > limits.capacity_ah / LOAD_STEP_H and abs(jump_v) > LEAST_JUMP_V:
        answered = abs(jump_v / jump_a) > ANSWER_SHARE * state[slots.RESISTANCE]
        state[slots.RESISTANCE] += RESISTANCE_SMOOTHING * (abs(jump_v / jump_a) - state[slots.RESISTANCE])
        vote = AGREEING_VOTES if jump_a * jump_v > 0 else -1.0 if answered else 0.0
    elif dt_s <= LONGEST_LIGHT_STEP_S and abs(jump_v) > LIGHT_JUMP_V:
        least_a = max(limits.capacity_ah / LIGHT_STEP_H, min(abs(current_a), abs(state[slots.CURRENT])) / 2)
        if abs(jump_a) > least_a:
            vote = AGREEING_VOTES if jump_a * jump_v > 0 else -1.0
    state[slots.ANCHOR_CHARGE] += current_a * dt_s / SECONDS_PER_HOUR
    steady = abs(current_a - state[slots.ANCHOR_CURRENT]) < STEADY_SHARE * abs(current_a)
    passed = abs(state[slots.ANCHOR_CHARGE]) > DRIFT_SOC * limits.capacity_ah
    drift_v = voltage_v - state[slots.ANCHOR_VOLTAGE]
    # A cold cell's voltage climbs as a discharge warms it, so the drift never outvotes the jumps. At a
    # small current it tells of the sensor's offset, not of its sign.
    telling = abs(drift_v) > LEAST_DRIFT_V and abs(current_a) > limits.capacity_ah / SLOW_LOAD_H
    if steady and passed and telling and state[slots.SIGN_VOTES] <= 0:
        vote = DRIFT_VOTES if drift_v * current_a > 0 else -DRIFT_VOTES
    if passed or not steady:
        state[slots.ANCHOR_VOLTAGE], state[slots.ANCHOR_CURRENT], state[slots.ANCHOR_CHARGE] = voltage_v, current_a, 0.0
    if vote != 0:
        votes = state[slots.SIGN_VOTES] + (-vote if state[slots.REVERSED] else vote)
        votes = state[slots.SIGN_VOTES] = min(max(votes, -MOST_SIGN_VOTES), MOST_SIGN_VOTES)
        if votes <= -SIGN_VOTES or votes >= 0:
            state[slots.REVERSED] = votes < 0
