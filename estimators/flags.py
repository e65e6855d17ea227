"""What an estimate's `flags` can say. Bit values and lower-case names are part of the public contract."""

from enum import IntFlag
from functools import cache


class Flag(IntFlag):
    """The bits of `Estimates.flags`; test one with `flags & Flag.GAP`. docs/estimators.md gives the thresholds.

    Attributes:
        CONVERGING: The estimate is still settling after a start or a long gap.
        BAD_VOLTAGE: The voltage is missing, impossible, or leapt upward. The sample is set aside.
        BAD_CURRENT: The current is missing or impossible. The sample is set aside.
        BAD_TEMPERATURE: The temperature is impossible, or leapt and stuck. The last good one is used.
        NO_TEMPERATURE: None was given. The last good one is used, or else the model's usual one.
        BAD_TIME: The time is missing, or far ahead and not yet confirmed. The sample is set aside.
        REPEATED: The same sample as the one before. It is set aside.
        LATE: The time is earlier than the newest. The sample is set aside.
        CLOCK_RESET: The cell's clock began again, and is followed from here.
        GAP: The current was not seen for a while before this sample.
        FROZEN: Voltage and current have stood still under load. The sample is set aside.
        WRONG_SIGN: The current's sign is reversed, and has been corrected.
        WRONG_UNITS: Readings come in mV or mA, and have been corrected.
        TEMPERATURE_OUT_OF_RANGE: Outside the training logs' temperatures. The interval is wider.
        RATE_OUT_OF_RANGE: Above the training logs' currents. The interval is wider.
        FULL: A constant-voltage charge has finished, so SoC is 1.
        VOLTAGE_DIP: The voltage fell further than the current explains. The sample is set aside.
        CURRENT_OFFSET: The current sensor has an offset, which is subtracted.
        RESTARTED: The current's sign or unit was found anew, so the estimator began afresh.
        MODEL_MISMATCH: The readings cannot come from the stated chemistry, capacity or series count. SoC is unknown.
        SOC_JUMP: The voltage refuted the count, as when a battery is swapped, and SoC was found anew.
        HIDDEN_LOAD: The battery discharges while its current reads zero. That load is estimated and counted.
        CURRENT_CLIPPED: The current stands at the end of its sensor's range. Some more is counted.
        UNSIGNED_CURRENT: A discharge was sent as an unsigned 16-bit number, and has been corrected.
        PACK_CHANGED: In the stream, the battery was reset or has another count of cells, so all began afresh.
        EVENT: In the stream, this result answers an event, and has no readings.
        RETIRED: That event was `retire` or `forget`, so the battery's state is dropped.
        FORGOTTEN: It was `forget`.
    """

    CONVERGING = 1 << 0
    BAD_VOLTAGE = 1 << 1
    BAD_CURRENT = 1 << 2
    BAD_TEMPERATURE = 1 << 3
    NO_TEMPERATURE = 1 << 4
    BAD_TIME = 1 << 5
    REPEATED = 1 << 6
    LATE = 1 << 7
    CLOCK_RESET = 1 << 8
    GAP = 1 << 9
    FROZEN = 1 << 10
    WRONG_SIGN = 1 << 11
    WRONG_UNITS = 1 << 12
    TEMPERATURE_OUT_OF_RANGE = 1 << 13
    RATE_OUT_OF_RANGE = 1 << 14
    FULL = 1 << 15
    VOLTAGE_DIP = 1 << 16
    CURRENT_OFFSET = 1 << 17
    RESTARTED = 1 << 18
    MODEL_MISMATCH = 1 << 19
    SOC_JUMP = 1 << 20
    HIDDEN_LOAD = 1 << 21
    CURRENT_CLIPPED = 1 << 22
    UNSIGNED_CURRENT = 1 << 23
    PACK_CHANGED = 1 << 24
    EVENT = 1 << 25
    RETIRED = 1 << 26
    FORGOTTEN = 1 << 27


SENSOR_FAULTS = (
    Flag.BAD_VOLTAGE
    | Flag.BAD_CURRENT
    | Flag.BAD_TEMPERATURE
    | Flag.FROZEN
    | Flag.WRONG_SIGN
    | Flag.WRONG_UNITS
    | Flag.CURRENT_OFFSET
    | Flag.HIDDEN_LOAD
    | Flag.CURRENT_CLIPPED
    | Flag.UNSIGNED_CURRENT
)
"""The flags that point to a sensor or its wiring, and not to the cell or the clock."""


@cache
def flag_names(bits: int) -> tuple[str, ...]:
    """The names of flags, as messages and files spell them.

    Args:
        bits: One entry of `Estimates.flags`. Bits that are no `Flag` are ignored.

    Returns:
        Lower-case names in the order of their bits, such as `("converging", "gap")`.
    """
    return tuple(name.lower() for name, flag in Flag.__members__.items() if bits & flag)
