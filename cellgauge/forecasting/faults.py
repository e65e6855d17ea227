"""The faults of capacity tables: each is mended with a note, or refused by name."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge.logs.errors import LogError
from estimators.interface import Floats, Ints
from estimators.life.history import MOST_CYCLES, running_median

PLAUSIBLE_SOH = (0.3, 1.5)
"""For a cell's higher capacities. Outside this, the unit or the rated capacity is wrong."""
_HIGHER = 75  # percentile
_STRAY, _STRAY_AT_AN_END = 0.04, 0.06  # SoH from the neighbours, beyond what the usual steps explain
_STRAY_STEPS = 5  # usual steps
_FEWEST_FOR_STRAYS = 5  # points
_RESTART_CYCLES = 3  # so many cycles that come again later, with other capacities, are no slip of the hand

_MISSING = "no {axis} or no capacity, so left out"
_IMPOSSIBLE = f"a capacity of zero or less, or above {PLAUSIBLE_SOH[1]:g} times the rated one, so left out"
_UNORDERED = "{axis}s out of order, so sorted"
_REPEATED = "a {axis} given more than once, so its highest capacity was kept"
_STRAYS = "a capacity far from its neighbours, as from an interrupted cycle, so left out"


class Measurements(NamedTuple):
    """One cell's rows, in the table's order."""

    rows: Ints
    cycles: Floats
    """Or, in a table of tests, seconds."""
    capacity: Floats
    dates_s: Floats

    def only(self, chosen: NDArray[np.bool_] | Ints) -> "Measurements":
        return Measurements(*(column[chosen] for column in self))  # type: ignore[arg-type]


def to_soh(
    cells: dict[str, Measurements], unit: str | None, rated_ah: float, notes: list[str]
) -> dict[str, Measurements]:
    """The cells with capacity as a fraction of the rated one. A unit that the numbers refute gives way to theirs."""
    absolute, relative = {"Ah": 1 / rated_ah, "mAh": 1e-3 / rated_ah}, {"1": 1.0, "%": 0.01}
    factors = relative if unit in ("share", *relative) else absolute
    stated = unit if unit in factors else next(iter(factors))
    converted, changes, unsuited = {}, defaultdict(list), {}
    for name, cell in cells.items():
        factor, known = factors[stated], cell.capacity[np.isfinite(cell.capacity) & (cell.capacity != 0)]
        if len(known):
            higher = float(np.percentile(np.abs(known), _HIGHER, method="higher"))
            fitting = [each for each in factors if PLAUSIBLE_SOH[0] <= higher * factors[each] <= PLAUSIBLE_SOH[1]]
            if not fitting:
                unsuited[name] = higher
            elif fitting != [stated]:
                factor = factors[fitting[0]]
                if unit != "share":
                    changes[f"capacities read as {fitting[0]}, to suit the rated {rated_ah:g} Ah"].append(name)
            if (known < 0).all():
                factor = -factor
                changes["capacities are negative, so their sign was dropped"].append(name)
        converted[name] = cell._replace(capacity=cell.capacity * factor)
    if len(unsuited) > len(cells) / 2:
        name, higher = next(iter(unsuited.items()))
        raise LogError(
            f"cell {name!r} has capacities near {higher:g}, which in neither {' nor '.join(factors)} suit a rated "
            f"{rated_ah:g} Ah; check --capacity, which is in Ah, and --capacity-column"
        )
    for name in unsuited:
        converted[name] = converted[name].only(np.zeros(0, np.int64))
        changes[f"capacities that do not suit the rated {rated_ah:g} Ah, so left out"].append(name)
    notes += [f"{named(names)}: {change}" for change, names in changes.items()]
    return converted


def named(cells: list[str]) -> str:
    """The first of these cells, and how many more there are."""
    return f"cell {cells[0]!r}" + (f" and {len(cells) - 1:,} more" if len(cells) > 1 else "")


def mended(cells: dict[str, Measurements], notes: list[str], axis: str) -> dict[str, Measurements]:
    """Cells whose capacity is an SoH, in order and without faults. A note for each kind calls their cycles `axis`."""
    faults: dict[str, list[tuple[int, str]]] = defaultdict(list)
    histories = {}
    for name, cell in cells.items():
        histories[name], found = _mended(name, cell, axis)
        for fault, rows in found.items():
            faults[fault] += [(row, name) for row in rows.tolist()]
    for fault, places in faults.items():
        if places:
            row, name = min(places)
            more = f" and {len(places) - 1:,} more" * (len(places) > 1)
            notes.append(f"row {row} (cell {name!r}){more}: {fault.format(axis=axis)}")
    return histories


def _mended(name: str, cell: Measurements, axis: str) -> tuple[Measurements, dict[str, Ints]]:
    faults = {}

    def without(bad: NDArray[np.bool_], fault: str) -> Measurements:
        faults[fault] = cell.rows[bad]
        return cell.only(~bad)

    cell = without(np.isnan(cell.cycles) | np.isnan(cell.capacity), _MISSING)
    if (bad := (cell.cycles < 0) | (cell.cycles > MOST_CYCLES)).any():
        cause = f"cell {name!r} has the cycle {cell.cycles[bad][0]:g}, where 0 to {MOST_CYCLES:,.0f} is possible"
        raise LogError(cause, int(cell.rows[bad][0]))
    cell = without((cell.capacity <= 0) | (cell.capacity > PLAUSIBLE_SOH[1]), _IMPOSSIBLE)
    if axis == "cycle":
        _refuse_restart(name, cell)
    if (np.diff(cell.cycles) > 0).any():  # newest first is an order too
        faults[_UNORDERED] = cell.rows[1:][np.diff(cell.cycles) < 0]
    cell = cell.only(np.lexsort((-cell.capacity, cell.cycles)))
    cell = without(np.diff(cell.cycles, prepend=-1) == 0, _REPEATED)
    cell = without(_strays(cell.cycles, cell.capacity), _STRAYS)
    return cell, faults


def _refuse_restart(name: str, cell: Measurements) -> None:
    """Merging two runs of a counter would halve the cell's age."""
    order = np.argsort(cell.cycles, kind="stable")
    again = (np.diff(cell.cycles[order]) == 0) & (np.diff(order) > 1) & (np.diff(cell.capacity[order]) != 0)
    if again.sum() >= _RESTART_CYCLES:
        first = order[1:][again].min()
        raise LogError(
            f"cell {name!r} has cycle {cell.cycles[first]:g} and {again.sum() - 1:,} more again, with other "
            "capacities. If the counter restarted, number the cycles on; for several cells, give --cell-column",
            int(cell.rows[first]),
        )


def _strays(cycles: Floats, soh: Floats) -> NDArray[np.bool_]:
    """Up to two points in a row that leave the curve, or one at either end. A drop that lasts is no stray."""
    if len(soh) < _FEWEST_FOR_STRAYS:
        return np.zeros(len(soh), np.bool_)
    gaps = np.diff(cycles)
    rates = np.abs(np.diff(soh)) / gaps
    strays = np.abs(soh - running_median(soh, 2)) > _STRAY + np.median(rates * gaps)
    inner = np.flatnonzero(~strays)
    for end, neighbour, nearby in ((0, inner[1], rates[1:6]), (-1, inner[-2], rates[-6:-1])):
        usual_step = np.median(nearby) * abs(cycles[end] - cycles[neighbour])
        strays[end] = abs(soh[end] - soh[neighbour]) > _STRAY_AT_AN_END + _STRAY_STEPS * usual_step
    return strays
