"""Count the charge between steps, say how sure the count is, and notice a finished CC-CV charge."""

import math

from estimators.filtering.compiled import inlined
from estimators.interface import Floats
from estimators.signals import slots
from estimators.signals.slots import Limits

SHORTEST_GAP_S = 90.0
LOAD_MEMORY_S = 300.0
HINT_STD, FULL_STD = 0.002, 0.003
"""How well SoC is known from a hint that holds, and at the end of a charge."""
IGNORANT_STD = 0.3
"""The spread of a SoC that could be anything."""
REST_RATE = 1 / 30
"""Below this share of the capacity an hour, a cell counts as resting."""
RESTING_DRIFT_V = 0.02
"""How far a resting voltage moves with temperature and time alone."""


@inlined
def count(state: Floats, limits: Limits, dt_s: float, current_a: float) -> None:
    """Add a good current reading to the pending charge, or its interval to the unseen time if that is a gap."""
    usual_s, jump_a = state[slots.USUAL_STEP], current_a - state[slots.CURRENT]
    charge_ah = current_a * dt_s / 3600
    if dt_s > max(SHORTEST_GAP_S, 5 * usual_s if usual_s else 3600.0):
        # Cyclers log seldom while the current is constant, and that is no gap.
        constant = abs(jump_a) < 0.02 * abs(current_a) and state[slots.JITTER] < (0.05 * current_a) ** 2
        if not (constant and limits.capacity_ah / 100 < abs(current_a) and abs(charge_ah) < limits.capacity_ah / 4):
            state[slots.UNSEEN_SECONDS] += dt_s
            state[slots.USUAL_STEP] = 2 * usual_s if usual_s else 720.0
            return
    if dt_s > 0:
        state[slots.USUAL_STEP] += 0.2 * (dt_s - usual_s) if usual_s else dt_s
        share = dt_s / (dt_s + LOAD_MEMORY_S)
        state[slots.MEAN_CURRENT] += share * (current_a - state[slots.MEAN_CURRENT])
        state[slots.MEAN_SQUARE_CURRENT] += share * (current_a**2 - state[slots.MEAN_SQUARE_CURRENT])
    state[slots.PENDING_CHARGE] += charge_ah
    state[slots.THROUGHPUT] += abs(charge_ah)
    # A load holds still for a second or two, so one reading stands for a longer interval less and less.
    missed = 0.5 * dt_s**2 / (dt_s**2 + 25)
    state[slots.PENDING_VARIANCE] += state[slots.JITTER] * (missed * dt_s / 3600) ** 2
    state[slots.JITTER] += 0.05 * (jump_a**2 - state[slots.JITTER])


@inlined
def note_recovery(state: Floats, limits: Limits, voltage_v: float, current_a: float) -> None:
    """Keep how far the voltage has lately recovered at rest, which bounds how far it still will."""
    recovery_v = state[slots.RECOVERY] * 600 / (600 + state[slots.PENDING_SECONDS]) + voltage_v - state[slots.VOLTAGE]
    seen = state[slots.BEGUN] and state[slots.UNSEEN_SECONDS] <= SHORTEST_GAP_S
    state[slots.RECOVERY] = recovery_v if seen and abs(current_a) < REST_RATE * limits.capacity_ah else 0.0


@inlined
def pending(state: Floats, limits: Limits, voltage_v: float, current_a: float) -> tuple[float, float]:
    """The charge since the last step and its standard deviation, in Ah, with a guess for the unseen time."""
    charge_ah, variance = state[slots.PENDING_CHARGE], state[slots.PENDING_VARIANCE]
    unseen_s = state[slots.UNSEEN_SECONDS]
    if unseen_s > 0:
        larger_a = max(abs(current_a), abs(state[slots.CURRENT]))
        expected_v = state[slots.RECOVERY] / 4
        relaxed = abs(voltage_v - state[slots.VOLTAGE] - expected_v) < abs(expected_v) + RESTING_DRIFT_V
        parked = relaxed and larger_a < REST_RATE * limits.capacity_ah
        if not parked and larger_a >= limits.capacity_ah / 100 and unseen_s < 12 * LOAD_MEMORY_S:
            charge_ah += state[slots.MEAN_CURRENT] * min(unseen_s, 2 * LOAD_MEMORY_S) / 3600
        rate_a = max(math.sqrt(state[slots.MEAN_SQUARE_CURRENT]), abs(current_a), limits.capacity_ah / 20)
        # A cell that rests on both sides of a gap, and has only relaxed, was seldom used, and then not past a plateau.
        most_ah = 0.15 * limits.plateau * limits.capacity_ah if parked else math.inf
        variance += min(rate_a * unseen_s / 3600, most_ah) ** 2
    return charge_ah, min(math.sqrt(variance), IGNORANT_STD * limits.capacity_ah)


@inlined
def is_full(state: Floats, limits: Limits, dt_s: float, voltage_v: float, current_a: float) -> bool:
    """Whether a hold at the top voltage has tapered to C/18, or was ended by the charger below C/8."""
    held = state[slots.HOLD_SECONDS] >= 120 and voltage_v > limits.full_voltage_v - 0.1
    charging = current_a > limits.capacity_ah / 200
    last_a = current_a if charging else state[slots.CURRENT]
    tapered = last_a < min(limits.capacity_ah / (18 if charging else 8), state[slots.CHARGE_PEAK] / 2)
    state[slots.CHARGE_PEAK] = max(state[slots.CHARGE_PEAK], current_a) if charging else 0.0
    # The voltage sags once the charger lets go, though an offset sensor may go on reading a small charge.
    holding = charging and voltage_v > limits.full_voltage_v - 0.01 and voltage_v > state[slots.HOLD_VOLTAGE] - 0.01
    state[slots.HOLD_VOLTAGE] = max(state[slots.HOLD_VOLTAGE], voltage_v) if charging else 0.0
    state[slots.HOLD_SECONDS] = state[slots.HOLD_SECONDS] + dt_s if holding else 0.0
    return held and tapered and current_a > -limits.capacity_ah / 8
