"""Faults of single sensors: dips and spikes, frozen readings, and temperature probes that fail."""

import math

from estimators.filtering.compiled import inlined
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.signals import slots
from estimators.signals.regimes import NO_LOAD_H, OFFSET_REST_H
from estimators.signals.slots import Limits

LONGEST_DIP_S = 30.0  # a voltage that stays where it leapt to for longer is believed
LONGEST_DIP_STEP_S = 15.0  # between samples further apart, a true change looks like a leap
LARGEST_UNEXPLAINED_V = 0.3  # beyond the ohmic drop, no cell's voltage moves this far in seconds
RESISTANCE_MARGIN = 5  # times the measured resistance, which rises that much in the cold and near empty
LEAST_ALLOWED_OHM_AH = 0.5  # resistance times capacity that is allowed for in any case, as before the first load step
NEAR_EMPTY_V = 0.5  # within this of the lowest working voltage, a cell does fall that fast

FROZEN_RUNS = 40  # readings are frozen once they have stood still for this many times their usual run,
FROZEN_SOC = 0.005  # while this much of the capacity flowed;
LIGHTLY_FROZEN_SOC = 0.03  # this much under a light load, which may be the offset of a sensor at rest;
SURELY_FROZEN_COUNT, SURELY_FROZEN_SOC = 10, 0.3  # or for so many samples and so much SoC that no plateau explains it
CHANGE_SMOOTHING = 0.05  # the rate of change is a mean over about twenty samples

LEAST_RAIL_RATE = 0.2  # C; no sensor's range ends below this
RESTLESS_SHARE = 0.05  # a load whose jumps are smaller than this share of its peak may really stand still there
RAIL_RECOVERY_SHARE = 0.1  # of the peak's ohmic drop: a voltage that recovers more shows a current that fell unseen
LEAST_RECOVERY_V = 0.015  # and clear of its noise
CLIPPED_FACTOR, CLIPPED_STD_SHARE = 1.2, 0.3  # the mean current beyond the range, and its deviation, against the range
CLIPPED_S = 10.0  # a peak lasts about so long, and its samples all err alike

LOWEST_TEMPERATURE_C, HIGHEST_TEMPERATURE_C = -40.0, 100.0  # no cell works outside; probes report faults there
LARGEST_JUMP_C = 20.0  # a cell's heat capacity allows no such change between samples,
SECONDS_PER_DEGREE = 20  # beyond one degree in each so many seconds
LIVE_PROBE_C = 2  # after a leap, a reading that moves, but by less than this, shows a probe that works
DEAD_PROBE_C = (0.0, 85.0)  # an empty register, and a 1-Wire probe's value at power-up: repeating them proves nothing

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
        resistance_ohm = max(RESISTANCE_MARGIN * state[slots.RESISTANCE], LEAST_ALLOWED_OHM_AH / limits.capacity_ah)
        unexplained = abs(jump_v) > LARGEST_UNEXPLAINED_V + resistance_ohm * abs(current_a - state[slots.CURRENT])
        near_empty = state[slots.VOLTAGE] < limits.empty_voltage_v + NEAR_EMPTY_V
        if (
            unexplained
            and not near_empty
            and state[slots.PENDING_SECONDS] <= LONGEST_DIP_S
            and dt_s <= LONGEST_DIP_STEP_S
        ):
            fault = _VOLTAGE_DIP if jump_v < 0 else _BAD_VOLTAGE
    return fault


@inlined
def is_frozen(state: Floats, limits: Limits, dt_s: float, unchanged: bool, current_a: float, holds: bool) -> bool:
    """Whether readings under load have stood still for longer than this cell's sensors make credible.

    Where the current `holds`, small changes go unreported, so only an impossibly long run counts.
    """
    count, frozen = state[slots.SAME_COUNT], False
    if unchanged:
        state[slots.SAME_COUNT] += 1
        state[slots.SAME_SECONDS] += dt_s
        # Just after a load the voltage must relax, whatever small current the readings stopped at.
        load_a = max(abs(current_a), math.sqrt(state[slots.MEAN_SQUARE_CURRENT]))
        moved = load_a * state[slots.SAME_SECONDS] / SECONDS_PER_HOUR / limits.capacity_ah
        # Coarse sensors repeat themselves on a flat curve, so the run is measured against the usual one.
        unusual = not holds and count * state[slots.CHANGE_RATE] > FROZEN_RUNS and moved > FROZEN_SOC
        impossible = count > SURELY_FROZEN_COUNT and moved > SURELY_FROZEN_SOC
        loaded = load_a > limits.capacity_ah / OFFSET_REST_H
        frozen = (unusual or impossible) if loaded else unusual and moved > LIGHTLY_FROZEN_SOC
        frozen &= abs(current_a) > limits.capacity_ah / NO_LOAD_H
    else:
        smoothing = min(CHANGE_SMOOTHING * (count + 1), 1.0)
        state[slots.CHANGE_RATE] += smoothing * (1 / (count + 1) - state[slots.CHANGE_RATE])
        state[slots.SAME_COUNT] = state[slots.SAME_SECONDS] = 0.0
    return frozen


@inlined
def is_clipped(state: Floats, limits: Limits, voltage_v: float, current_a: float) -> bool:
    """Whether a restless current stands at the end of its sensor's range.

    The largest reading is known for that end once it has repeated exactly while the voltage recovered.
    """
    peak_a, size_a = abs(state[slots.PEAK_READING]), abs(current_a)
    if size_a > peak_a:
        state[slots.PEAK_READING] = size_a
    if size_a != peak_a or size_a < LEAST_RAIL_RATE * limits.capacity_ah:
        return False
    if state[slots.JITTER] < (RESTLESS_SHARE * size_a) ** 2:
        state[slots.PEAK_READING] = size_a
        return False
    recovery_v = (state[slots.VOLTAGE] - voltage_v) * math.copysign(1.0, current_a)
    least_v = max(RAIL_RECOVERY_SHARE * state[slots.RESISTANCE] * size_a, LEAST_RECOVERY_V)
    if current_a == state[slots.CURRENT] and recovery_v > least_v:
        state[slots.PEAK_READING] = -size_a
    return state[slots.PEAK_READING] < 0


@inlined
def temperature(state: Floats, limits: Limits, dt_s: float, reading: float) -> tuple[float, int]:
    """The temperature to use, and flags. An unplugged probe leaps to one value and stays there.

    The reading before the leap may be the bad one, so it stands only until the others outnumber it.
    """
    flags = 0
    leapt = (
        state[slots.HAS_TEMPERATURE] > 0
        and abs(reading - state[slots.TEMPERATURE]) > LARGEST_JUMP_C + dt_s / SECONDS_PER_DEGREE
    )
    outnumbered = state[slots.TEMPERATURE_SUPPORT] < 1 and reading not in DEAD_PROBE_C
    if math.isnan(reading):
        flags = _NO_TEMPERATURE
    elif not LOWEST_TEMPERATURE_C < reading < HIGHEST_TEMPERATURE_C:
        flags = _BAD_TEMPERATURE
    elif leapt and (
        state[slots.HAS_TEMPERATURE] == slots.PROBE_SOUND
        or not (outnumbered or 0 < abs(reading - state[slots.STUCK_TEMPERATURE]) < LIVE_PROBE_C)
    ):
        state[slots.HAS_TEMPERATURE], state[slots.STUCK_TEMPERATURE] = slots.PROBE_LEAPT, reading
        flags = _BAD_TEMPERATURE
    else:
        follows = abs(reading - state[slots.TEMPERATURE]) <= LARGEST_JUMP_C and reading not in DEAD_PROBE_C
        state[slots.TEMPERATURE_SUPPORT] = state[slots.TEMPERATURE_SUPPORT] + 1 if follows else 1.0
        state[slots.HAS_TEMPERATURE], state[slots.TEMPERATURE] = slots.PROBE_SOUND, reading
    if flags:
        state[slots.TEMPERATURE_SUPPORT] = max(state[slots.TEMPERATURE_SUPPORT] - 1, 0.0)
    return state[slots.TEMPERATURE] if state[slots.HAS_TEMPERATURE] else limits.usual_temperature_c, flags
