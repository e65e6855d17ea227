"""Where the screen keeps what it knows of a cell, and the limits that it takes from the model.

Saved states hold these slots in this order: add new ones in the spare room at the end.
"""

from typing import NamedTuple

(
    # the clock
    TIMED,
    LAST_TIME,
    PREVIOUS_TIME,
    USUAL_STEP,
    STRAY_TIME,
    STRAY_COUNT,
    STRAY_CHARGE,
    STRAY_RESTARTS,
    FIRST_TIME,
    FIRST_READINGS,
    # the last readings as they came
    RAW_VOLTAGE,
    RAW_CURRENT,
    CHANGE_RATE,
    SAME_COUNT,
    SAME_SECONDS,
    # the last step
    BEGUN,
    VOLTAGE,
    CURRENT,
    RESISTANCE,
    HAS_TEMPERATURE,
    TEMPERATURE,
    STUCK_TEMPERATURE,
    # sign and units
    MILLIVOLT_COUNT,
    MILLIAMP_VOTES,
    IN_MILLIAMPS,
    SIGN_VOTES,
    REVERSED,
    ANCHOR_VOLTAGE,
    ANCHOR_CURRENT,
    ANCHOR_CHARGE,
    # what has passed since the last step
    PENDING_SECONDS,
    PENDING_CHARGE,
    PENDING_VARIANCE,
    UNSEEN_SECONDS,
    # the recent load
    MEAN_CURRENT,
    MEAN_SQUARE_CURRENT,
    JITTER,
    CHARGE_PEAK,
    HOLD_VOLTAGE,
    HOLD_SECONDS,
    THROUGHPUT,
    HINT_SOC,
    HINT_STD,
    RECOVERY,
) = range(44)
SIZE = 48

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
    plateau: float
    """The widest span of SoC that resting voltages cannot tell apart; infinite until there is a circuit."""
