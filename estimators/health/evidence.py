"""What a state of health rests on, and why there may be none. Values and names are part of the public contract."""

from enum import IntEnum, IntFlag
from functools import cache


class Evidence(IntFlag):
    FULL_CYCLE = 1 << 0
    SOC_POINTS = 1 << 1
    DISCHARGE_CURVE = 1 << 2
    CHARGE_CURVE = 1 << 3
    PULSES = 1 << 4
    ENTROPY = 1 << 8


class Reason(IntEnum):
    NONE = 0
    NO_KNOWN_SOC = 1
    ONE_KNOWN_SOC = 2
    NO_CHECKUP = 3
    NO_SEQUENCE = 8


_REASONS: dict[int, str] = {
    Reason.NO_KNOWN_SOC: "no evidence yet: waiting for a full charge, or a rest at a voltage that tells the SoC",
    Reason.ONE_KNOWN_SOC: "no evidence yet: one SoC point is known; waiting for another at least 25 points from it",
    Reason.NO_CHECKUP: "no evidence yet: waiting for a check-up pulse or a full cycle",
    Reason.NO_SEQUENCE: "no evidence yet: waiting for a pulse, or a discharge from full, like those that were fitted",
}


@cache
def evidence_names(bits: int) -> tuple[str, ...]:
    """The names of the evidence in `bits`, as messages and files spell them."""
    return tuple(name.lower() for name, flag in Evidence.__members__.items() if bits & flag)


def reason_text(code: int) -> str | None:
    """Why there is no state of health, or None if there is one."""
    return _REASONS.get(code)
