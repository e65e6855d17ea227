"""The voltage of a row, and its derivatives by what a fit finds. See docs/health.md."""

import math

from estimators.circuit.equations import LOWEST_SOC, SOC_POINTS, SOC_STEP, place_soc
from estimators.filtering.compiled import Record, inlined, internal
from estimators.health.ageing.prior import (
    BEND_SHARE,
    CAPACITY,
    CHARGING,
    COLD,
    CURVE,
    DRAINING,
    GAIN,
    HIDDEN_LOAD,
    HYSTERESIS_V,
    IDLE_SHARE,
    LAGGING,
    LAGGING_V,
    LEAD,
    OFFSET,
    OHMIC,
    OHMIC_V,
    OPEN_V,
    ORDER,
    PARKED_LOSS,
    SIDE_V,
    SLOW_SHARE,
    Prior,
)
from estimators.interface import Floats, Ints

KNOT_TERMS = 4
TERMS = KNOT_TERMS + ORDER - OHMIC
"""A row depends on two knots of the curve, two of the drop, and all from `OHMIC` on. Its Jacobian has only those."""
SHIFT = KNOT_TERMS - OHMIC  # from one of the latter to its place in a Jacobian


@inlined
def _look_up(tables: Floats, family: int, row: Record, point: int, up: float, channel: int) -> tuple[float, float]:
    """A channel's value, and its slope along SoC."""
    layer, warm = row.layer, row.warm
    low = tables[family, layer, point, channel] * (1 - warm) + tables[family, layer + 1, point, channel] * warm
    high = tables[family, layer, point + 1, channel] * (1 - warm) + tables[family, layer + 1, point + 1, channel] * warm
    return low + up * (high - low), (high - low) * (1 / SOC_STEP)


@inlined
def place_knot(knots: Floats, point: int, up: float) -> tuple[int, float, float]:
    """The knot below a place on `SOC_GRID`, the share of the one above, and that share's slope along SoC."""
    knot, rise = min(int(knots[point]), int(knots[-1]) - 1), knots[point + 1] - knots[point]
    return knot, knots[point] + up * rise - knot, rise * (1 / SOC_STEP)


@inlined
def moved_soc(row: Record, found: Floats) -> float:
    """From the stretch's fullest row to this one."""
    error = found[GAIN] * row.charged + found[OFFSET] * row.hours + found[PARKED_LOSS] * row.gaps
    error += found[IDLE_SHARE] * row.idled + found[HIDDEN_LOAD] * row.quiet_h
    return (row.count - error) / found[CAPACITY]


@inlined
def drop_factors(row: Record, found: Floats) -> tuple[float, float]:
    """On the model's ohmic and lagging drops."""
    return math.exp(found[OHMIC] + found[COLD] * row.cold), math.exp(found[LAGGING] + found[COLD] * row.cold)


@internal
def evaluate(
    prior: Prior, family: int, row: Record, found: Floats, ohmic: float, lagging: float, places: Ints, jacobian: Floats
) -> None:
    """At the row's `soc` and with those factors on the drops, set its other fitted fields and its Jacobian."""
    lead = row.slow * row.diffusion / found[CAPACITY]
    position = (row.soc + found[LEAD] * lead - LOWEST_SOC) * (1 / SOC_STEP)
    point = min(max(int(position), 0), SOC_POINTS - 2)  # beyond the tables, the curve runs on in a straight line
    open_v, open_slope_v = _look_up(prior.tables, family, row, point, position - point, OPEN_V)
    knot, up, per_soc = place_knot(prior.knots, point, position - point)
    rise_v = found[CURVE + knot + 1] - found[CURVE + knot]
    open_v, open_slope_v = open_v + found[CURVE + knot] + up * rise_v, open_slope_v + per_soc * rise_v
    places[0], places[1], jacobian[0], jacobian[1] = CURVE + knot, CURVE + knot + 1, 1 - up, up

    point, up = place_soc(row.soc)
    open_v += (_look_up(prior.tables, family, row, point, up, SIDE_V)[0] + found[HYSTERESIS_V]) * row.hysteresis
    ohmic_v, ohmic_slope_v = _look_up(prior.tables, family, row, point, up, OHMIC_V)
    lagging_v, lagging_slope_v = _look_up(prior.tables, family, row, point, up, LAGGING_V)
    knot, up, per_soc = place_knot(prior.load_knots, point, up)
    knot += CHARGING if row.rate > 0 else DRAINING
    rise, bend = found[knot + 1] - found[knot], 2 * row.bend - row.rate
    rate = row.quick + found[SLOW_SHARE] * (row.slow - row.quick) + found[BEND_SHARE] * bend
    rate += (found[knot] + up * rise) * row.rate
    ohmic_v, drop_v = ohmic * ohmic_v * row.rate, lagging * lagging_v
    row.load_v = ohmic_v + drop_v * rate
    row.residual_v = row.voltage_v - open_v - row.load_v
    row.slope_v = open_slope_v + (ohmic * ohmic_slope_v + drop_v * per_soc * rise) * row.rate
    row.slope_v += lagging * lagging_slope_v * rate

    places[2], places[3] = knot, knot + 1
    jacobian[2], jacobian[3] = drop_v * row.rate * (1 - up), drop_v * row.rate * up
    jacobian[SHIFT + OHMIC], jacobian[SHIFT + LAGGING] = ohmic_v, drop_v * rate
    jacobian[SHIFT + SLOW_SHARE], jacobian[SHIFT + BEND_SHARE] = drop_v * (row.slow - row.quick), drop_v * bend
    jacobian[SHIFT + LEAD], jacobian[SHIFT + HYSTERESIS_V] = open_slope_v * lead, row.hysteresis
    jacobian[SHIFT + COLD] = row.load_v * row.cold


@inlined
def count_terms(row: Record, found: Floats, jacobian: Floats) -> None:
    """The rest of the Jacobian: what moves the voltage by moving SoC."""
    per_count_v = -row.slope_v / found[CAPACITY]
    jacobian[SHIFT + GAIN], jacobian[SHIFT + OFFSET] = per_count_v * row.charged, per_count_v * row.hours
    jacobian[SHIFT + PARKED_LOSS], jacobian[SHIFT + IDLE_SHARE] = per_count_v * row.gaps, per_count_v * row.idled
    jacobian[SHIFT + HIDDEN_LOAD] = per_count_v * row.quiet_h
    by_lead_v = jacobian[SHIFT + LEAD] * found[LEAD] / found[CAPACITY]
    jacobian[SHIFT + CAPACITY] = per_count_v * moved_soc(row, found) - by_lead_v
