"""Count the charge between steps, and say how sure the count is."""

import math

from estimators.filtering.compiled import inlined
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.signals import slots
from estimators.signals.regimes import NO_LOAD_H, at_rest, parked_by_recovery
from estimators.signals.slots import Limits

HINT_STD, FULL_STD = 0.002, 0.003
"""How well SoC is known from a hint that holds, and at the end of a charge."""
IGNORANT_SOC, IGNORANT_STD = 0.5, 0.3
"""The mean and standard deviation of a SoC that could be anything from 0 to 1."""
LEAST_STD, MOST_STD = 1e-6, 0.5
"""The limits of a reported standard deviation: never zero, and no more than any fraction can have."""

SHORTEST_GAP_S = 90.0  # cyclers log a rest once a minute, and that is no gap
GAP_STEPS = 5  # usual steps that a gap must exceed too
FIRST_GAP_S = 3600.0  # the shortest gap while the usual step is not yet known
STEP_SMOOTHING = 0.2  # the usual step is a mean over about five samples
CONSTANT_JUMP_SHARE, CONSTANT_JITTER_SHARE = 0.02, 0.05
"""A current is a cycler's constant one if its last jump, and the RMS of recent ones, are below these shares of it."""
CONSTANT_PARTS = 4  # it is trusted between two samples for up to one part in this many of the capacity

LOAD_MEMORY_S = 300.0  # the recent load is a mean over this long, which spans a drive's stops and starts
JITTER_SMOOTHING = 0.05  # the jitter is a mean over about twenty samples
LOAD_HOLD_S = 5.0  # a load holds still for about this long, so one reading stands for a longer interval less and less
MOST_UNSEEN_SHARE = 0.5  # of the RMS jump: the error of taking one reading for the mean of a long interval
HELD_SHARE = 0.1  # a current that holds would have been reported had it moved by more than this share of itself
MOST_HELD_SOC = 1.1  # no current lasts for more than the whole capacity, so the logger was off
RECOVERY_MEMORY_S = 600.0  # the recovery at rest is that of about the last ten minutes

BRIDGED_S = 2 * LOAD_MEMORY_S  # the recent load is taken to go on for this long into a gap
LONGEST_BRIDGED_GAP_S = 12 * LOAD_MEMORY_S  # and to say nothing of a gap of an hour or more
LEAST_UNSEEN_H = 20  # C/20 may have flowed in a gap, however idle the cell was around it
PARKED_UNRESOLVED_SHARE = 0.15
"""A cell that seems parked was seldom used, and then not so far that its voltage shows it: the standard deviation of
its SoC is this share of `Limits.unresolved_soc`."""


@inlined
def count(state: Floats, limits: Limits, dt_s: float, current_a: float) -> None:
    """Add a good current reading to the pending charge, or its interval to the unseen time if that is a gap."""
    usual_s, jump_a = state[slots.USUAL_STEP], current_a - state[slots.CURRENT]
    charge_ah = current_a * dt_s / SECONDS_PER_HOUR
    if dt_s > max(SHORTEST_GAP_S, GAP_STEPS * usual_s if usual_s else FIRST_GAP_S):
        # Cyclers log seldom while the current is constant, and that is no gap.
        constant = (
            abs(jump_a) < CONSTANT_JUMP_SHARE * abs(current_a)
            and state[slots.JITTER] < (CONSTANT_JITTER_SHARE * current_a) ** 2
        )
        if not (
            constant
            and limits.capacity_ah / NO_LOAD_H < abs(current_a)
            and abs(charge_ah) < limits.capacity_ah / CONSTANT_PARTS
        ):
            state[slots.UNSEEN_SECONDS] += dt_s
            state[slots.USUAL_STEP] = 2 * usual_s if usual_s else FIRST_GAP_S / GAP_STEPS
            return
    _add(state, dt_s, current_a, jump_a, math.inf)


@inlined
def count_held(state: Floats, limits: Limits, dt_s: float, held_a: float, current_a: float) -> None:
    """Add a current that held from the sample before until this one. A logger that is quiet leaves no gap."""
    if abs(held_a) * dt_s / SECONDS_PER_HOUR > MOST_HELD_SOC * limits.capacity_ah:
        state[slots.UNSEEN_SECONDS] += dt_s
    else:
        _add(state, dt_s, held_a, current_a - held_a, (HELD_SHARE * held_a * dt_s / SECONDS_PER_HOUR) ** 2)


@inlined
def _add(state: Floats, dt_s: float, current_a: float, jump_a: float, most_variance: float) -> None:
    """Count `current_a` over `dt_s`, and learn from it the usual step and the recent load."""
    usual_s, charge_ah = state[slots.USUAL_STEP], current_a * dt_s / SECONDS_PER_HOUR
    if dt_s > 0:
        state[slots.USUAL_STEP] += STEP_SMOOTHING * (dt_s - usual_s) if usual_s else dt_s
        share = dt_s / (dt_s + LOAD_MEMORY_S)
        state[slots.MEAN_CURRENT] += share * (current_a - state[slots.MEAN_CURRENT])
        state[slots.MEAN_SQUARE_CURRENT] += share * (current_a**2 - state[slots.MEAN_SQUARE_CURRENT])
    state[slots.PENDING_CHARGE] += charge_ah
    state[slots.THROUGHPUT] += abs(charge_ah)
    unseen_share = MOST_UNSEEN_SHARE * dt_s**2 / (dt_s**2 + LOAD_HOLD_S**2)
    state[slots.PENDING_VARIANCE] += min(
        state[slots.JITTER] * (unseen_share * dt_s / SECONDS_PER_HOUR) ** 2, most_variance
    )
    state[slots.JITTER] += JITTER_SMOOTHING * (jump_a**2 - state[slots.JITTER])


@inlined
def note_recovery(state: Floats, limits: Limits, voltage_v: float, current_a: float) -> None:
    """Keep how far the voltage has lately recovered at rest, which bounds how far it still will."""
    remembered_v = state[slots.RECOVERY] * RECOVERY_MEMORY_S / (RECOVERY_MEMORY_S + state[slots.PENDING_SECONDS])
    recovery_v = remembered_v + voltage_v - state[slots.VOLTAGE]
    seen = state[slots.BEGUN] and state[slots.UNSEEN_SECONDS] <= SHORTEST_GAP_S
    state[slots.RECOVERY] = recovery_v if seen and at_rest(current_a, limits.capacity_ah) else 0.0


@inlined
def pending(state: Floats, limits: Limits, voltage_v: float, current_a: float, blind: bool) -> tuple[float, float]:
    """The charge since the last step and its standard deviation, in Ah, with a guess for the unseen time.

    That is `blind` if samples came in it, but frozen: the battery was awake.
    """
    charge_ah, variance = state[slots.PENDING_CHARGE], state[slots.PENDING_VARIANCE]
    unseen_s = state[slots.UNSEEN_SECONDS]
    if unseen_s > 0:
        larger_a = max(abs(current_a), abs(state[slots.CURRENT]))
        change_v = voltage_v - state[slots.VOLTAGE]
        parked = not blind and parked_by_recovery(larger_a, change_v, state[slots.RECOVERY], limits.capacity_ah)
        if not parked and larger_a >= limits.capacity_ah / NO_LOAD_H and unseen_s < LONGEST_BRIDGED_GAP_S:
            charge_ah += state[slots.MEAN_CURRENT] * min(unseen_s, BRIDGED_S) / SECONDS_PER_HOUR
        rate_a = max(math.sqrt(state[slots.MEAN_SQUARE_CURRENT]), abs(current_a), limits.capacity_ah / LEAST_UNSEEN_H)
        most_ah = PARKED_UNRESOLVED_SHARE * limits.unresolved_soc * limits.capacity_ah if parked else math.inf
        variance += min(rate_a * unseen_s / SECONDS_PER_HOUR, most_ah) ** 2
    return charge_ah, min(math.sqrt(variance), IGNORANT_STD * limits.capacity_ah)
