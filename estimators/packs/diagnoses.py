"""A finding in words: today's evidence, how severe that is, and what to do about it."""

import math
from typing import Literal, NamedTuple

import numpy as np

from estimators.filtering.compiled import Record
from estimators.interface import MILLI_PER_UNIT, PERCENT, Floats
from estimators.packs import state as slots
from estimators.packs.findings import finding_names
from estimators.packs.state import CHARGE, LEAK, LOWEST, OFFSET, RESISTANCE, SWING, cells_of, pack_of
from estimators.packs.table import median_ohm

Severity = Literal["watch", "service", "urgent"]
SEVERITIES: tuple[Severity, ...] = ("watch", "service", "urgent")
GRAVITY = {
    "abrupt_change": 7,
    "self_discharge": 6,
    "high_resistance": 5,
    "pack_fault": 5,
    "low_capacity": 4,
    "sensor_fault": 3,
    "outlier": 3,
    "low_charge": 2,
    "high_charge": 1,
}
"""The findings: first those that can mean a short or a hot joint, and last those that balancing mends."""
ENDED = "it no longer holds"

# By finding, its steps of severity: the size from which each applies, and its action.
_STEPS: dict[str, list[tuple[float, Severity, str]]] = {
    "abrupt_change": [(0, "urgent", "Take the battery out of service, and inspect this cell and its joints.")],
    "self_discharge": [  # of the capacity, in a day
        (0, "service", "Test the cell for self-discharge, and replace it if the leak is confirmed."),
        (0.01, "urgent", "Take the battery out of service, and replace the cell. It may have an internal short."),
    ],
    "high_resistance": [
        (0, "watch", "Check the cell's joints at the next service."),
        (0.4, "service", "Check the cell's joints. If they are sound, test the cell."),
        (1.5, "urgent", "Stop heavy loads, and check the cell's joints. A loose joint can overheat."),
    ],
    "pack_fault": [(0, "service", "Check the fuses and breakers of parallel strings, and the current sensor.")],
    "low_capacity": [
        (0, "watch", "Test the cell's capacity at the next service."),
        (0.1, "service", "Replace the cell. If it is a group in parallel, check its fuses first."),
    ],
    "sensor_fault": [(0, "service", "Check the cell's sense wires, and compare its reading with a meter.")],
    "outlier": [
        (0, "watch", "Compare the cell's reading with a meter. A full charge and a discharge will show the cause.")
    ],
    "low_charge": [(0, "watch", "Balance the pack at the next service."), (0.05, "service", "Balance the pack.")],
    "high_charge": [(0, "watch", "Balance the pack at the next service."), (0.05, "service", "Balance the pack.")],
}
_HOURS_PER_DAY = 24


class Diagnosis(NamedTuple):
    """A finding, from its beginning to its end.

    Attributes:
        cell: The cell's number, from 1. None for a `pack_fault`, and where only the extreme voltages are logged.
        finding: A `Finding`'s name, in lower case.
        since: When it was made, in s on the battery's clock. None if release 0.2.0 made it, or if 128 others
            held then.
        until: When it ended; None while it holds.
        severity: "watch", "service" or "urgent".
        action: What to do, in words.
        detail: The evidence, in words: today's, while it holds.
    """

    cell: int | None
    finding: str
    since: float | None
    until: float | None
    severity: Severity
    action: str
    detail: str


def gravest_first(diagnoses: list[Diagnosis]) -> list[Diagnosis]:
    """Those that hold come first, by severity and then by the finding's gravity."""
    return sorted(
        diagnoses, key=lambda each: (each.until is not None, -SEVERITIES.index(each.severity), -GRAVITY[each.finding])
    )


def _diagnosis(cell: int | None, name: str, since: float, until: float | None, size: float, detail: str) -> Diagnosis:
    _, severity, action = next(step for step in reversed(_STEPS[name]) if max(size, 0) >= step[0])
    return Diagnosis(cell, name, None if math.isnan(since) else float(since), until, severity, action, detail)


def of_battery(row: Record) -> Diagnosis:
    """The `pack_fault` that holds at this row, or ended at it."""
    detail = (
        f"the capacity fell suddenly from {row['usual_ah']:.3g} Ah and is now {row['capacity_ah']:.3g} Ah, "
        "as when a parallel string drops out"
    )
    until = None if row["faulty"] else float(row["time_s"])
    return _diagnosis(None, "pack_fault", row["faulty_since_s"], until, 0.0, detail if row["faulty"] else ENDED)


def of_cell(state: Floats, rated_ah: float, number: int, finding: int) -> Diagnosis:
    """A finding of the cell at this place from 0, which holds or has just ended."""
    pack, cell = pack_of(state)[0], cells_of(state)[number]
    name = f"the {'lowest' if number == LOWEST else 'highest'} cell" if pack["extremes"] else f"cell {number + 1}"
    holds = cell["findings"] & 1 << finding
    size, detail = _evidence(pack, cell, finding, name, rated_ah) if holds else (0.0, ENDED)
    since = next(iter(pack["since_s"][pack["since_keys"] == _key(number, finding)]), math.nan)
    until = None if holds else float(pack["time_s"])
    return _diagnosis(
        None if pack["extremes"] else number + 1, finding_names(1 << finding)[0], since, until, size, detail
    )


def of_change(state: Floats, rated_ah: float, number: int, finding: int) -> Diagnosis:
    """As `of_cell`, for a finding that the newest row made or ended. Keeps its time in the state, or forgets it."""
    pack, key = pack_of(state)[0], _key(number, finding)
    if cells_of(state)["findings"][number] & 1 << finding:
        free = np.flatnonzero(pack["since_keys"] == 0)[:1]
        pack["since_keys"][free], pack["since_s"][free] = key, pack["time_s"]
        return of_cell(state, rated_ah, number, finding)._replace(since=float(pack["time_s"]))
    ended = of_cell(state, rated_ah, number, finding)
    pack["since_keys"][pack["since_keys"] == key] = 0
    return ended


def _key(number: int, finding: int) -> int:
    return 1 + number * slots.FINDINGS + finding


def _evidence(pack: Record, cell: Record, finding: int, name: str, rated_ah: float) -> tuple[float, str]:
    """The size that its severity goes by, and the words."""
    mean, change_mv = cell["mean"].astype(float), MILLI_PER_UNIT * float(cell["change_v"])
    charge = mean[CHARGE] / pack["capacity"] + mean[SWING] * (pack["top_soc"] - 1)
    match finding:
        case slots.SELF_DISCHARGE:
            leak, leak_ma = mean[LEAK] / pack["capacity"], MILLI_PER_UNIT * mean[LEAK] * rated_ah / _HOURS_PER_DAY
            rate = f"{PERCENT * leak:.1f} % a day" if leak > 1 / PERCENT else f"{PERCENT * 30 * leak:.1f} % a month"
            behind = f", and is {PERCENT * -charge:.1f} points of SoC behind" * int(charge < 0)
            return leak, f"{name} loses about {_rough(leak_ma)} mA against the pack, or {rate}{behind}"
        case slots.LOW_CAPACITY:
            ratio = 1 / (1 + mean[SWING])
            less_ah = (1 - ratio) * pack["capacity"] * rated_ah
            return (
                1 - ratio,
                f"{name} has {PERCENT * ratio:.0f} % of the median cell's capacity, about {_rough(less_ah)} Ah less",
            )
        case slots.HIGH_RESISTANCE:
            more_mohm = MILLI_PER_UNIT * mean[RESISTANCE] * median_ohm(pack, rated_ah)[0]
            return mean[RESISTANCE], (
                f"{name}, with its joints, has {PERCENT * mean[RESISTANCE]:.0f} % more resistance than the median "
                f"cell, about {_rough(more_mohm)} milliohm more"
            )
        case slots.LOW_CHARGE | slots.HIGH_CHARGE:
            side, top = "below" if charge < 0 else "above", PERCENT * pack["top_soc"]
            where = f"{side} the pack where the pack was fullest, at {top:.0f} %"
            return abs(charge), f"{name} is {PERCENT * abs(charge):.1f} points of SoC {where}"
        case slots.ABRUPT_CHANGE:
            moved = f"{'fell' if change_mv < 0 else 'rose'} by {abs(change_mv):.0f} mV against the pack"
            return 0.0, f"{name} {moved}, which the load does not explain, and now reads {cell['last_v']:.3f} V"
        case slots.OUTLIER:
            apart = _off(MILLI_PER_UNIT * float(cell["baseline_v"] - pack["baseline_v"]))
            return 0.0, f"{name} reads {apart} against the pack, and it is not yet clear why"
    return 0.0, {
        slots.MISREADS: f"{name} reads {_off(MILLI_PER_UNIT * mean[OFFSET])} at any SoC, so its reading is wrong",
        slots.OPEN_WIRE: f"{name} reads {_off(change_mv)} and its neighbour as far the other way, as with an open "
        "sense wire between them",
        slots.NO_READING: f"{name} has given no possible reading in {cell['unheard_s'] / 60:.0f} minutes of logging"
        if cell["unheard_s"]
        else f"{name} gave no possible reading for a while",
        slots.STUCK: f"{name} kept one reading while others moved {change_mv:.0f} mV in all",
        slots.ERRATIC: f"the reading of {name} keeps leaping away and back, as with a loose contact",
    }[cell["cause"]]


def _off(millivolts: float) -> str:
    return f"{abs(millivolts):.0f} mV {'low' if millivolts < 0 else 'high'}"


def _rough(value: float) -> str:
    return np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")


def doubt(state: Floats | None, row: Record) -> str | None:
    """Why the lack of a finding does not show that the cells are sound, or None if it does."""
    if row["misfit"] or row["often_misfit"]:
        return "the model does not fit this battery; check its chemistry, capacity and count of cells"
    if state is None or not pack_of(state)["blocks"][0]:
        return "there are no voltages of cells"
    if not pack_of(state)["extremes"][0] and np.isnan(pack_of(state)["balancing_gain_v"][0]):
        return "the use so far does not show the cells' charge; a full charge would"
    return None
