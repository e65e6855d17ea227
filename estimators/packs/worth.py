"""Which cell ends a discharge, and the energy that balancing the cells, or replacing that one, would give back."""

import math

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.packs import curve
from estimators.packs.algebra import variance
from estimators.packs.prior import Prior
from estimators.packs.reserve import along, empty_soc
from estimators.packs.state import CHARGE, HYSTERESIS, LOWEST, RESISTANCE, SENSOR_FAULT, SWING

WEAKEST_RATE = 0.5  # the discharge, in C, under which cells are compared for which would end it
KNOWN_CHARGE_STD = 0.015  # until half of the cells' charges at full are known to this, a gain would be a guess
NOBODY = -1


@inlined
def is_believed(cell: Record) -> bool:
    """A cell whose sensor is at fault is passed over, unless the error of its reading is known."""
    return cell.misreads or not cell.findings & 1 << SENSOR_FAULT


@internal
def appraise(prior: Prior, pack: Record, cells: Records) -> None:
    """Find the weakest cell and both gains."""
    room_c = prior.first_temperature_c + prior.temperature_step_c * (len(prior.warmth) - 1)
    # The model's drop, scaled to the one that the pack shows; the cut-off moves about in proportion to it.
    rate = WEAKEST_RATE * curve.drop_v(pack) / (prior.warmth[-1] * prior.terms_v[0, :HYSTERESIS].sum())
    empty = empty_soc(prior, pack.family, room_c, rate, rate)
    per_resistance = empty_soc(prior, pack.family, room_c, 2 * rate, 2 * rate) - empty
    pack.weakest, least, known = LOWEST, math.inf, 0
    for number in range(0 if pack.extremes else len(cells)):
        cell = cells[number]
        left = (1 + cell.mean[CHARGE] / pack.capacity - empty - per_resistance * cell.mean[RESISTANCE]) / (
            1 + cell.mean[SWING]
        )
        if left < least and is_believed(cell):
            pack.weakest, least = number, left
        known += variance(cell.root, CHARGE) < KNOWN_CHARGE_STD**2
    pack.balancing_gain_v = pack.replacement_gain_v = math.nan
    if 2 * known >= len(cells):
        present_v = _energy_v(prior, pack, cells, empty, per_resistance, False, NOBODY)
        pack.balancing_gain_v = max(_energy_v(prior, pack, cells, empty, per_resistance, True, NOBODY) - present_v, 0.0)
        pack.replacement_gain_v = max(
            _energy_v(prior, pack, cells, empty, per_resistance, False, pack.weakest) - present_v, 0.0
        )


@inlined
def _differences(pack: Record, cell: Record, balanced: bool, median: bool) -> tuple[float, float, float]:
    """A cell's SoC where the median cell is full, its capacity over that cell's, and its difference in resistance."""
    if median or not is_believed(cell):
        return 1.0, 1.0, 0.0
    return (
        1 + (not balanced) * cell.mean[CHARGE] / pack.capacity,
        1 / (1 + cell.mean[SWING]),
        1.0 * cell.mean[RESISTANCE],
    )


@internal
def _energy_v(
    prior: Prior, pack: Record, cells: Records, empty: float, per_resistance: float, balanced: bool, replaced: int
) -> float:
    """From where the first cell is full until the first is empty, in V times rated capacities.

    `balanced` cells are full together. The `replaced` cell is like the median one.
    """
    first, last = -math.inf, math.inf  # the charge that was drawn since the median cell was full, over its capacity
    for number in range(len(cells)):
        soc, size, resistance = _differences(pack, cells[number], balanced, number == replaced)
        first, last = max(first, (soc - 1) * size), min(last, (soc - empty - per_resistance * resistance) * size)
    total_v = 0.0
    for number in range(len(cells) if last > first else 0):
        soc, size, _ = _differences(pack, cells[number], balanced, number == replaced)
        total_v += size * (
            along(prior.areas_v, pack.family, soc - first / size) - along(prior.areas_v, pack.family, soc - last / size)
        )
    return total_v * pack.capacity
