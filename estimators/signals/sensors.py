"""Faults of single sensors: dips and spikes, frozen readings, and temperature probes that fail."""

import math

from estimators.filtering.compiled import inlined
from estimators.flags import Flag
from estimators.interface import Floats
from estimators.signals import slots
from estimators.signals.slots import Limits

LONGEST_DIP_S = 30.0
LARGEST_UNEXPLAINED_V = 0.3
LOWEST_TEMPERATURE_C, HIGHEST_TEMPERATURE_C = -40.0, 100.0
LARGEST_JUMP_C = 20.0

_BAD_VOLTAGE, _VOLTAGE_DIP, _BAD_TEMPERATURE, _NO_TEMPERATURE = (
    int(flag) for flag in (Flag.BAD_VOLTAGE, Flag.VOLTAGE_DIP, Flag.BAD_TEMPERATURE, Flag.NO_TEMPERATURE)
)


@inlined
def voltage_fault(state: Floats, limits: Limits, dt_s: float, voltage_v: float, current_a: float) -> int:
    """Flags for a voltage that no cell has, or that leapt further than the current explains, until it has lasted."""
    fault = 0
    jump_v = voltage_v - state[slots.VOLTAGE]
    if not limits.lowest_voltage_v < voltage_v < limits.highest_voltage_v:
        fault = _BAD_VOLTAGE
    elif abs(jump_v) > LARGEST_UNEXPLAINED_V and state[slots.BEGUN]:
        resistance_ohm = max(5 * state[slots.RESISTANCE], 0.5 / limits.capacity_ah)
        unexplained = abs(jump_v) > LARGEST_UNEXPLAINED_V + resistance_ohm * abs(current_a - state[slots.CURRENT])
        near_empty = state[slots.VOLTAGE] < limits.empty_voltage_v + 0.5  # where voltage does fall this fast
        if unexplained and not near_empty and state[slots.PENDING_SECONDS] <= LONGEST_DIP_S and dt_s <= 15:
            fault = _VOLTAGE_DIP if jump_v < 0 else _BAD_VOLTAGE
    return fault


@inlined
def is_frozen(state: Floats, limits: Limits, dt_s: float, unchanged: bool, current_a: float) -> bool:
    """Whether readings under load have stood still for longer than this cell's sensors make credible."""
    count, frozen = state[slots.SAME_COUNT], False
    if unchanged:
        state[slots.SAME_COUNT] += 1
        state[slots.SAME_SECONDS] += dt_s
        moved = abs(current_a) * state[slots.SAME_SECONDS] / 3600 / limits.capacity_ah
        # Coarse sensors repeat themselves on a flat curve, so the run is measured against the usual one.
        unusual = count * state[slots.CHANGE_RATE] > 40 and moved > 0.005
        frozen = abs(current_a) > limits.capacity_ah / 12 and (unusual or (count > 10 and moved > 0.3))
    else:
        state[slots.CHANGE_RATE] += min(0.05 * (count + 1), 1.0) * (1 / (count + 1) - state[slots.CHANGE_RATE])
        state[slots.SAME_COUNT] = state[slots.SAME_SECONDS] = 0.0
    return frozen


@inlined
def temperature(state: Floats, limits: Limits, dt_s: float, reading: float) -> tuple[float, int]:
    """The temperature to use, and flags. An unplugged probe leaps to one value and stays there."""
    flags = 0
    leapt = state[slots.HAS_TEMPERATURE] > 0 and abs(reading - state[slots.TEMPERATURE]) > LARGEST_JUMP_C + dt_s / 20
    if math.isnan(reading):
        flags = _NO_TEMPERATURE
    elif not LOWEST_TEMPERATURE_C < reading < HIGHEST_TEMPERATURE_C:
        flags = _BAD_TEMPERATURE
    elif leapt and (state[slots.HAS_TEMPERATURE] == 1 or not 0 < abs(reading - state[slots.STUCK_TEMPERATURE]) < 2):
        state[slots.HAS_TEMPERATURE], state[slots.STUCK_TEMPERATURE] = 2.0, reading
        flags = _BAD_TEMPERATURE
    else:
        state[slots.HAS_TEMPERATURE], state[slots.TEMPERATURE] = 1.0, reading
    return state[slots.TEMPERATURE] if state[slots.HAS_TEMPERATURE] else limits.usual_temperature_c, flags
