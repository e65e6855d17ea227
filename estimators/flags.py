"""What an estimate's `flags` can say. Bit values and lower-case names are part of the public contract."""

from enum import IntFlag
from functools import cache


class Flag(IntFlag):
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


SENSOR_FAULTS = (
    Flag.BAD_VOLTAGE
    | Flag.BAD_CURRENT
    | Flag.BAD_TEMPERATURE
    | Flag.FROZEN
    | Flag.WRONG_SIGN
    | Flag.WRONG_UNITS
    | Flag.CURRENT_OFFSET
)


@cache
def flag_names(bits: int) -> tuple[str, ...]:
    """The names of the flags set in `bits`, as messages and files spell them."""
    return tuple(name.lower() for name, flag in Flag.__members__.items() if bits & flag)
