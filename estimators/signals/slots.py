"""Where the screen keeps what it knows of a cell, and the limits that it takes from the model.

Saved states hold these slots in this order: add new ones in the spare room at the end.
"""

from typing import NamedTuple

(
    # the clock
    TIMED,  # 1 once a time has been accepted
    LAST_TIME,
    PREVIOUS_TIME,
    USUAL_STEP,  # s between samples
    STRAY_TIME,  # the newest of a run of samples whose times were not accepted
    STRAY_COUNT,
    STRAY_CHARGE,
    STRAY_RESTARTS,  # 1 if that run looks like a clock that began again
    FIRST_TIME,
    FIRST_READINGS,  # a checksum of the first sample, by which a resent log is known
    # the last readings as they came
    RAW_VOLTAGE,
    RAW_CURRENT,
    CHANGE_RATE,  # the share of samples that differ from the one before
    SAME_COUNT,
    SAME_SECONDS,
    # the last step
    BEGUN,
    VOLTAGE,
    CURRENT,
    RESISTANCE,  # Ω, from recent load steps
    HAS_TEMPERATURE,  # 0, PROBE_SOUND or PROBE_LEAPT
    TEMPERATURE,
    STUCK_TEMPERATURE,
    # sign and units
    MILLIVOLT_COUNT,
    MILLIAMP_VOTES,
    IN_MILLIAMPS,
    SIGN_VOTES,
    REVERSED,
    ANCHOR_VOLTAGE,  # where the present stretch of steady current began
    ANCHOR_CURRENT,
    ANCHOR_CHARGE,
    # what has passed since the last step
    PENDING_SECONDS,
    PENDING_CHARGE,
    PENDING_VARIANCE,
    UNSEEN_SECONDS,  # with no good current reading
    # the recent load
    MEAN_CURRENT,
    MEAN_SQUARE_CURRENT,
    JITTER,  # A², the mean square of the current's jumps between samples
    CHARGE_PEAK,
    HOLD_VOLTAGE,
    HOLD_SECONDS,
    THROUGHPUT,  # Ah without sign, since the hint was given
    HINT_SOC,
    HINT_STD,
    RECOVERY,  # V that the voltage has lately relaxed at rest
    CLOCK_BEHIND,  # s by which the clock fell back when it lost its date, or 0
    TEMPERATURE_SUPPORT,  # readings that bear the temperature out, less those since that do not
    PEAK_READING,  # the largest magnitude of current, in A; negative once the sensor is known to clip there
    GAP_TIME,  # the first time in the last long gap that no buffered sample has filled, or 0
) = range(48)
SIZE = 48
PROBE_SOUND, PROBE_LEAPT = 1.0, 2.0

NO_READING = 1e30
"""Stands for a voltage or current that is not finite, so that a state always is."""


class Limits(NamedTuple):
    capacity_ah: float
    lowest_voltage_v: float
    """Below this no cell of the type is alive; `empty_voltage_v` is the lowest that it works at."""
    highest_voltage_v: float
    empty_voltage_v: float
    full_voltage_v: float
    highest_current_a: float
    usual_temperature_c: float
    unresolved_soc: float
    """The widest span of SoC that resting voltages cannot tell apart; infinite until there is a circuit."""
