"""The breaks in a battery's story, and how likely its SoC is to have jumped at each: a start, a gap, a lost track."""

import math

import numpy as np

from estimators.circuit.equations import FULL_SHARE, HYSTERESIS, SIGN, Circuit, set_current
from estimators.filtering.compiled import Record, internal
from estimators.health.ageing.window import WIDEST_DEAD_BAND
from estimators.methods.fused.blocks import MIDDLE, QUICK, QUICKEST, SLOW, empty_block
from estimators.methods.fused.diagnosis import forget
from estimators.methods.fused.equations import IMPOSSIBLE_STDS, start
from estimators.methods.fused.faults import STILL_RATE, ZERO_SHARE
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import GAP, LEAP, LOST, START, SWAP, Jump, guess_slow_rate
from estimators.methods.fused.state import HELD, OFFSET, POLARISATION, SCALE, SOC, store
from estimators.methods.fused.tuning import Tuning
from estimators.signals.regimes import OFFSET_REST_RATE

HINT_ERROR_PROBABILITY = 0.07  # that a hint is wrong, as after restoring a stale one
CARRIED_ERROR_PROBABILITY = 1e-4  # or the SoC that another estimator hands over, with its own interval
QUICKEST_SHARE, QUICK_SHARE = 0.9, 0.6  # of the first reading, that those two branches already carry
FIRST_HYSTERESIS_STD = 0.6  # of a state that is anywhere from −1 to 1

FIRST_JUMP_PROBABILITY = 0.1  # that SoC jumps in a gap that a battery enters at rest, before its habits are known
JUMP_MEMORY, LEAST_JUMP_PROBABILITY = 6.0, 0.01  # they are learned over so many gaps, and down to this
BUSY_JUMP_PROBABILITY, BUSY_GAP_H = 0.7, 1.0  # the same in a gap shorter than that, which it enters under load
BRIEF_JUMP_PROBABILITY = 0.02  # and in a gap too short for much charge: only a swap moves SoC then
GAP_RATE = 0.5  # C; the standard deviation of the mean current in a gap in which the battery was used
PARKED_STD = 0.004  # of the charge, in capacities, that a battery moves unseen as it falls asleep and wakes
UNSEEN_USE_STD = 0.08  # and of uses too small to show as jumps, in one that always jumps
SELF_DISCHARGE_STD = 2e-5  # and of what it loses in each hour of sleep: 1.5 % a month

LEAP_V = 0.15  # an innovation that changes by this much, beyond its scatter and the overpotential, has leapt
RESTING_LEAP_ODDS, LOADED_LEAP_ODDS = 0.02, 1e-4  # that a leap with no pause before it is real, and no false voltage
ASTRAY_ODDS = 1e-3  # that the count is far off, before a voltage that slowly became impossible is weighed
RELOCATED_SCALE_STD, RELOCATED_OFFSET_STD = 0.1, 0.01
"""What a relocation adds to those two (the second in C): the count led astray, or this is another battery."""

NO_JUMP = Jump(0.0, 0.0, 0.0, 0.0)


@internal
def at_start(
    track: Record, battery: Record, circuit: Circuit, prior: Prior, tuning: Tuning, current_a: float,
    temperature_c: float, hint: float, hint_std: float, carried: bool,
) -> Jump:  # fmt: skip
    """Forget the battery, and guess its recent past from one reading. `hint` is a SoC, or NaN."""
    start(track, tuning)
    slow_rate, slow_std = guess_slow_rate(current_a / circuit.capacity_ah, prior, tuning)
    track.covariance[POLARISATION, POLARISATION] = slow_std**2
    hinted = not math.isnan(hint)
    if hinted:
        track.mean[SOC], track.covariance[SOC, SOC] = hint, hint_std**2
    store(track, battery.hypotheses[HELD])

    battery.regressors[SIGN], battery.regressors[HYSTERESIS] = -1.0, prior.usual_hysteresis
    set_current(battery.regressors, current_a, circuit.capacity_ah)
    battery.regressors[QUICKEST], battery.regressors[QUICK] = QUICKEST_SHARE * current_a, QUICK_SHARE * current_a
    battery.regressors[MIDDLE] = battery.regressors[SLOW] = slow_rate * circuit.capacity_ah
    for family in range(len(prior.family_shares)):
        battery.family_shares[family] = prior.family_shares[family]
    empty_block(battery)
    forget(battery)
    battery.anchored, battery.hysteresis_std, battery.temperature_c = hinted, FIRST_HYSTERESIS_STD, temperature_c
    battery.last_rate, battery.least_rate = current_a / circuit.fitted_ah, WIDEST_DEAD_BAND
    battery.offset_probability, battery.jump_probability = tuning.offset_probability, FIRST_JUMP_PROBABILITY
    battery.scale = battery.evidence_scale = battery.resistance = 1.0
    battery.offset = battery.idle_blocks = battery.reads_zero = battery.clipped = 0.0
    battery.zero_share, battery.searching, battery.fits, battery.gain = ZERO_SHARE, 0.0, 0.0, 0.0
    error_probability = CARRIED_ERROR_PROBABILITY if carried else HINT_ERROR_PROBABILITY
    return Jump(START, error_probability if hinted else 1.0, 1.0, FULL_SHARE)


@internal
def at_gap(battery: Record, hours: float, unseen: float, blind: bool) -> tuple[Jump, float]:
    """Also gives the standard deviation of the count if SoC did not jump; `unseen` is the screen's for either case.

    In a `blind` gap samples came, but frozen, so the battery was not asleep.
    """
    habit = np.float64(battery.jump_probability)
    held_std = math.sqrt(PARKED_STD**2 + (SELF_DISCHARGE_STD * hours) ** 2 + (UNSEEN_USE_STD * habit) ** 2)
    if hours < BUSY_GAP_H and unseen < 2 * held_std:
        return Jump(GAP, min(habit, BRIEF_JUMP_PROBABILITY), 1.0, FULL_SHARE), unseen
    busy = blind or (abs(battery.last_rate) > OFFSET_REST_RATE and hours < BUSY_GAP_H)
    probability = BUSY_JUMP_PROBABILITY if busy else habit
    return Jump(GAP, probability, max(unseen, GAP_RATE * hours), FULL_SHARE * min(hours, 1.0)), held_std


@internal
def has_leapt(battery: Record, innovation_v: float, load_v: float) -> bool:
    """Whether the innovation changed at once by more than any error of the model does."""
    allowed_v = LEAP_V + IMPOSSIBLE_STDS * math.sqrt(battery.scatter_v2) + abs(load_v)
    return abs(innovation_v - battery.innovation_v) > allowed_v


@internal
def at_leap(battery: Record, credible: bool) -> Jump:
    """A leap is `credible` after a pause, in which the battery may have been swapped, or onto the knee."""
    odds = 1.0 if credible else RESTING_LEAP_ODDS if abs(battery.last_rate) < STILL_RATE else LOADED_LEAP_ODDS
    return Jump(SWAP if credible else LEAP, odds / (1 + odds), 1.0, FULL_SHARE)


@internal
def when_astray(bias: float) -> Jump:
    """The odds are raised by the evidence that the bias, in standard deviations, has already taken up."""
    odds = ASTRAY_ODDS * math.exp(min(abs(bias), IMPOSSIBLE_STDS) ** 2 / 2)
    return Jump(LOST, odds / (1 + odds), 1.0, FULL_SHARE)


@internal
def learn_from_break(track: Record, battery: Record, jumped: float) -> None:
    """A search has ended, and SoC jumped with that probability."""
    battery.anchored = battery.anchored and 2 * jumped < 1
    if battery.search_cause == GAP:
        habit = battery.jump_probability + (jumped - battery.jump_probability) / JUMP_MEMORY
        battery.jump_probability = max(habit, LEAST_JUMP_PROBABILITY)
    elif battery.search_cause >= SWAP:
        battery.relocations += jumped if battery.search_cause != SWAP else 0.0
        track.covariance[SCALE, SCALE] += jumped * RELOCATED_SCALE_STD**2
        track.covariance[OFFSET, OFFSET] += jumped * RELOCATED_OFFSET_STD**2
