"""The rules for repeated, late, buffered and far-future times, for Unix times in the wrong unit, and for restarts."""

import math

from estimators.filtering.compiled import inlined
from estimators.flags import Flag
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S, SECONDS_PER_HOUR, Floats
from estimators.signals import slots
from estimators.signals.conventions import STEADY_SHARE, current_scale
from estimators.signals.counting import GAP_STEPS
from estimators.signals.slots import NO_READING

LATE_S = 7200.0
"""Samples this little behind the newest are taken as resent, unless they lie where the cell's clock began."""
BUFFER_S = 2 * 86400.0
"""Samples this little behind may be from a device's buffer. A clock that is wrongly taken for one loses no more."""
REPLAY_S = 600.0
"""A log of more than this length that is sent again from its first sample is estimated again."""
LEAP_S = 180 * 86400.0
"""A vehicle may stand for a season. A longer leap forward counts only once the next sample confirms it."""
UNIX_TICKS_PER_S = (1e3, 1e6, 1e9)
LONGEST_UNSET_S = 3600.0  # a device that starts in 1970 learns the date within this long
RESTART_COUNT = 3  # samples in order that show a clock to have begun again; one or two may be strays
START_PARTS = 20  # a time lies where the clock began if it is within one part in this many of the way back
BOOT_S = 300.0  # a device whose clock counts from its start reports within this long
JITTER_STEPS = 0.25  # of a usual step, by which a sample may come late and still be the next one
NEAR_STEPS = 3  # usual steps within which two times count as one moment
ZONE_S = 900.0  # time zones differ by quarters of an hour
CONTINUOUS_SHARE = 0.01  # of the voltage: more than it moves from one sample to the next under a steady current
LONGEST_TIME_S = 1e15  # beyond this a float no longer resolves a tenth of a second

_BAD_TIME, _REPEATED, _LATE, _CLOCK_RESET, _WRONG_UNITS = (
    int(flag) for flag in (Flag.BAD_TIME, Flag.REPEATED, Flag.LATE, Flag.CLOCK_RESET, Flag.WRONG_UNITS)
)


@inlined
def seconds(reading: float) -> tuple[float, int]:
    """The time in seconds, though it be Unix milliseconds, microseconds or nanoseconds, and the flag if it is."""
    time_s, flags = reading, 0
    if reading > LATEST_UNIX_S:
        for ticks_per_s in UNIX_TICKS_PER_S:
            if EARLIEST_UNIX_S < reading / ticks_per_s < LATEST_UNIX_S:
                time_s, flags = reading / ticks_per_s, _WRONG_UNITS
    return time_s, flags


@inlined
def elapsed(state: Floats, time_s: float, voltage_v: float, current_a: float) -> tuple[float, int]:
    """The seconds since the sample before, or NaN if this one is to be set aside, and the flags."""
    dt_s, flags = time_s - state[slots.LAST_TIME], 0
    follows_stray = state[slots.STRAY_COUNT] > 0 and time_s > state[slots.STRAY_TIME]
    if not abs(time_s) < LONGEST_TIME_S:
        dt_s, flags = math.nan, _BAD_TIME
    elif state[slots.TIMED] == 0:
        state[slots.TIMED], state[slots.LAST_TIME], dt_s = 1.0, time_s, 0.0
        state[slots.FIRST_TIME], state[slots.FIRST_READINGS] = time_s, voltage_v + math.pi * current_a
    elif dt_s == 0 and voltage_v == state[slots.RAW_VOLTAGE] and current_a == state[slots.RAW_CURRENT]:
        # A resent run ends on the newest sample, which shows that nothing in it was new.
        state[slots.STRAY_COUNT] = state[slots.STRAY_CHARGE] = 0.0
        dt_s, flags = math.nan, _REPEATED
    elif dt_s > LEAP_S:
        if abs(dt_s - state[slots.CLOCK_BEHIND]) < LEAP_S:  # a clock that lost its date has it again
            dt_s, flags = max(dt_s - state[slots.CLOCK_BEHIND], 0.0), _CLOCK_RESET
            state[slots.CLOCK_BEHIND] = 0.0
        elif not (follows_stray and state[slots.STRAY_TIME] > state[slots.LAST_TIME]):
            state[slots.STRAY_TIME], state[slots.STRAY_COUNT], state[slots.STRAY_RESTARTS] = time_s, 1.0, 0.0
            dt_s, flags = math.nan, _BAD_TIME
        elif 0 <= state[slots.LAST_TIME] < LONGEST_UNSET_S and time_s > EARLIEST_UNIX_S:  # or has it for the first time
            dt_s, flags = time_s - state[slots.STRAY_TIME], _CLOCK_RESET
            state[slots.UNSEEN_SECONDS] += dt_s
    elif dt_s < 0:
        stride_s = time_s - state[slots.STRAY_TIME] if follows_stray else 0.0
        state[slots.STRAY_COUNT] = state[slots.STRAY_COUNT] + 1 if follows_stray else 1.0
        state[slots.STRAY_TIME] = time_s
        if not follows_stray:
            state[slots.STRAY_RESTARTS] = _restarts(state, time_s, voltage_v, current_a)
        if state[slots.STRAY_COUNT] >= RESTART_COUNT and state[slots.STRAY_RESTARTS]:
            if -dt_s > LEAP_S or state[slots.CLOCK_BEHIND]:
                state[slots.CLOCK_BEHIND] += RESTART_COUNT * stride_s - dt_s
            state[slots.LAST_TIME] = time_s - stride_s
            state[slots.FIRST_TIME] = min(state[slots.FIRST_TIME], time_s)
            state[slots.UNSEEN_SECONDS] += (RESTART_COUNT - 1) * min(stride_s, REPLAY_S)
            dt_s, flags = stride_s, _CLOCK_RESET
        else:
            if abs(current_a) < NO_READING and stride_s < REPLAY_S:
                state[slots.STRAY_CHARGE] += current_a * stride_s / SECONDS_PER_HOUR
            if dt_s < -REPLAY_S and not state[slots.STRAY_RESTARTS]:  # an upload may come in parts
                state[slots.GAP_TIME] = time_s + state[slots.USUAL_STEP]
            dt_s, flags = math.nan, _LATE
    if dt_s >= 0:
        usual_s = state[slots.USUAL_STEP]
        if state[slots.LAST_TIME] - state[slots.STRAY_TIME] > NEAR_STEPS * usual_s:
            state[slots.STRAY_CHARGE] = 0.0  # a clock that was set back would have run up to the newest time
        if dt_s > max(REPLAY_S, GAP_STEPS * usual_s):
            state[slots.GAP_TIME] = state[slots.LAST_TIME] + usual_s
        state[slots.PREVIOUS_TIME], state[slots.LAST_TIME] = state[slots.LAST_TIME], time_s
        state[slots.STRAY_COUNT] = 0.0
    return dt_s, flags


@inlined
def _restarts(state: Floats, time_s: float, voltage_v: float, current_a: float) -> bool:
    """Whether a run that begins with this sample, behind the newest, is a new clock and not old samples."""
    behind_s, usual_s, gap_s = state[slots.LAST_TIME] - time_s, state[slots.USUAL_STEP], state[slots.GAP_TIME]
    jumps, recent, dated = _jumps(state, voltage_v, current_a), behind_s < BUFFER_S, time_s > EARLIEST_UNIX_S
    fills_gap = gap_s != 0 and -REPLAY_S <= time_s - gap_s <= JITTER_STEPS * usual_s and (jumps or recent)
    if time_s > state[slots.PREVIOUS_TIME]:
        # The newest time was a stray one, unless a device has sent its present reading ahead of its buffer.
        return not (fills_gap and (jumps or dated))
    at_start = time_s - state[slots.FIRST_TIME] <= behind_s / START_PARTS
    if at_start and voltage_v + math.pi * current_a == state[slots.FIRST_READINGS]:
        return behind_s >= REPLAY_S
    if at_start and time_s < BOOT_S:
        return True
    if fills_gap or not (at_start or behind_s > LATE_S):
        return False
    if not recent or (at_start and not dated):
        return True
    # A clock that knows the date goes back only to another zone, or from a false leap, which looked like a gap.
    to_zone = (behind_s + NEAR_STEPS * usual_s) % ZONE_S <= NEAR_STEPS * usual_s
    return not jumps and (to_zone or 0 < gap_s < time_s or not dated)


@inlined
def _jumps(state: Floats, voltage_v: float, current_a: float) -> bool:
    """Whether these raw readings are known not to be the next after the newest, since the voltage is too far off."""
    last_v, step_a = state[slots.RAW_VOLTAGE], (current_a - state[slots.RAW_CURRENT]) * current_scale(state)
    if not (voltage_v < NO_READING and 0 < last_v < NO_READING and state[slots.BEGUN]):
        return False
    if not state[slots.RESISTANCE] and abs(step_a) > STEADY_SHARE * abs(state[slots.CURRENT]):
        return False  # nothing says yet how far a load step moves the voltage
    ohmic_v = state[slots.RESISTANCE] * step_a
    residual_v = (voltage_v / last_v - 1) * state[slots.VOLTAGE] - ohmic_v
    return abs(residual_v) > CONTINUOUS_SHARE * state[slots.VOLTAGE] + abs(ohmic_v)
