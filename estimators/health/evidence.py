"""What a state of health rests on, and why there may be none. Values and names are part of the public contract."""

from enum import IntEnum, IntFlag
from functools import cache


class Evidence(IntFlag):
    FULL_CYCLE = 1 << 0
    SOC_POINTS = 1 << 1
    DISCHARGE_CURVE = 1 << 2
    CHARGE_CURVE = 1 << 3
    PULSES = 1 << 4
    INITIAL_SOH = 1 << 5
    ENTROPY = 1 << 8


class Reason(IntEnum):
    NONE = 0
    NO_KNOWN_SOC = 1
    ONE_KNOWN_SOC = 2  # no longer given, like NO_CHEMISTRY
    NO_CHECKUP = 3
    FLAT_CURVE = 4
    UNLOGGED_USE = 5
    UNEXPLAINED = 6
    NO_CHEMISTRY = 7
    NO_SEQUENCE = 8


_REASONS: dict[int, str] = {
    Reason.NO_KNOWN_SOC: (
        "no evidence yet: it takes a charge, or trips with no charge between them, across a third to half the "
        "capacity, at 12 °C or more"
    ),
    Reason.FLAT_CURVE: (
        "no evidence yet: this chemistry's voltage tells the SoC only near its ends, so it takes a full charge "
        "and a discharge to below about 15 % at 12 °C or more, in either order"
    ),
    Reason.UNLOGGED_USE: (
        "no evidence yet: the battery is used while its log is off; it takes one charge or trip across half the "
        "capacity or more, logged without a gap"
    ),
    Reason.UNEXPLAINED: (
        "no evidence yet: the voltage does not follow the counted charge as this model's would; check the chemistry, "
        "the capacity and the count of cells in series"
    ),
    Reason.NO_CHECKUP: "no evidence yet: waiting for a check-up pulse or a full cycle",
    Reason.NO_SEQUENCE: "no evidence yet: waiting for a pulse, or a discharge from full, like those that were fitted",
}


@cache
def evidence_names(bits: int) -> tuple[str, ...]:
    """The names of the evidence in `bits`, as messages and files spell them."""
    return tuple(name.lower() for name, flag in Evidence.__members__.items() if bits & flag)


def reason_text(code: int) -> str | None:
    """Why there is no state of health, or None if there is one."""
    return _REASONS.get(Reason.NO_KNOWN_SOC if code in (Reason.ONE_KNOWN_SOC, Reason.NO_CHEMISTRY) else code)
