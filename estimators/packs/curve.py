"""The slope of the pack's voltage curve, and its overpotential, as the estimator of ageing has them."""

import math

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import Record, inlined, internal
from estimators.health.ageing.prior import CURVE, HYSTERESIS_V, KNOTS, LAGGING, LEAD, SLOW_SHARE
from estimators.health.ageing.prior import OHMIC as OHMIC_FACTOR
from estimators.interface import Floats
from estimators.packs.prior import KNEE_SLOPE_V, Prior
from estimators.packs.state import HYSTERESIS, OHMIC, QUICK, SLOW

SLOPE_STD, SLOPE_SPAN = 0.5, 0.15  # a model's slope is off by that share; a learned one by the curve's error over this
BLUR_V = 0.007  # an open-circuit voltage is found under load to about this; more would flatten a plateau's steps
LEAST_SLOPE_V, MOST_SLOPE_V = 0.02, 30.0  # for each capacity
LEAST_END_SLOPES_V = (10.0, 0.5)  # below empty, where every cell plunges, and above full
LEAST_OHMIC_SHARE = 0.05  # of the model's: no cell is without resistance
_TYPICAL_KNOTS = tuple(int(abs(KNOTS - soc).argmin()) for soc in (0.3, 0.8))


@internal
def take(prior: Prior, pack: Record, family: int, found: NDArray[np.float32], stds_v: NDArray[np.float32]) -> None:
    """Set the curve to a family's, with the corrections that were `found`; all zeros leave it as the model has it."""
    for knot in range(len(KNOTS)):
        lowest_v = pack.curve_v[knot - 1] + LEAST_SLOPE_V * (KNOTS[knot] - KNOTS[knot - 1]) if knot else 0.0
        pack.curve_v[knot] = max(prior.knots_v[family, knot] + found[CURVE + knot], lowest_v)
        pack.curve_stds_v[knot] = stds_v[knot]
    low, high = _TYPICAL_KNOTS
    slope_v = (pack.curve_v[high] - pack.curve_v[low]) / (KNOTS[high] - KNOTS[low])
    terms_v, lagging = prior.terms_v[family], math.exp(found[LAGGING])
    lagging_v = lagging * (terms_v[QUICK] + terms_v[SLOW])
    slow_v = found[SLOW_SHARE] * lagging_v + found[LEAD] * slope_v if found[SLOW_SHARE] else terms_v[SLOW]
    pack.terms_v[OHMIC] = terms_v[OHMIC] * max(math.exp(found[OHMIC_FACTOR]), LEAST_OHMIC_SHARE)
    pack.terms_v[QUICK] = max((1 - found[SLOW_SHARE]) * lagging_v if found[SLOW_SHARE] else terms_v[QUICK], 0.0)
    pack.terms_v[SLOW], pack.terms_v[HYSTERESIS] = max(slow_v, 0.0), max(terms_v[HYSTERESIS] + found[HYSTERESIS_V], 0.0)
    pack.curve_family = family


@internal
def scale_drops(prior: Prior, pack: Record, ohmic: float, lagging: float) -> None:
    """Set the drops to the model's times two factors, of which these are the logarithms."""
    for term in (OHMIC, QUICK, SLOW):
        factor = max(math.exp(ohmic if term == OHMIC else lagging), LEAST_OHMIC_SHARE)
        pack.terms_v[term] = prior.terms_v[pack.family, term] * factor


@internal
def overpotential_v(pack: Record, rates: Floats) -> float:
    """The voltage across the resistances."""
    return pack.terms_v[OHMIC] * rates[OHMIC] + pack.terms_v[QUICK] * rates[QUICK] + pack.terms_v[SLOW] * rates[SLOW]


@internal
def open_circuit_v(pack: Record, voltage_v: float, rates: Floats) -> float:
    """A voltage less its overpotential and hysteresis."""
    return voltage_v - overpotential_v(pack, rates) - pack.terms_v[HYSTERESIS] * rates[HYSTERESIS]


@internal
def drop_v(pack: Record) -> float:
    """The overpotential of a lasting load of 1C, at the present temperature."""
    return pack.warmth * (pack.terms_v[OHMIC] + pack.terms_v[QUICK] + pack.terms_v[SLOW])


@inlined
def _knot_below(pack: Record, voltage_v: float) -> int:
    low, high = 0, len(KNOTS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if pack.curve_v[middle] <= voltage_v else (low, middle)
    return low


@internal
def _soc_at(pack: Record, voltage_v: float) -> float:
    knot = _knot_below(pack, voltage_v)
    slope_v = (pack.curve_v[knot + 1] - pack.curve_v[knot]) / (KNOTS[knot + 1] - KNOTS[knot])
    if voltage_v > pack.curve_v[-1]:
        return KNOTS[-1] + (voltage_v - pack.curve_v[-1]) / max(slope_v, LEAST_END_SLOPES_V[1])
    return KNOTS[knot] + (voltage_v - pack.curve_v[knot]) / (slope_v if knot else max(slope_v, LEAST_END_SLOPES_V[0]))


@internal
def slope_v(pack: Record, first_v: float, second_v: float) -> float:
    """The slope of the chord between two open-circuit voltages, in V for each rated capacity.

    A curve that turns up at full, as iron phosphate's does, is steeper there than its knots can show.
    """
    low_v, high_v = min(first_v, second_v) - BLUR_V, max(first_v, second_v) + BLUR_V
    low, high = _soc_at(pack, low_v), _soc_at(pack, high_v)
    slope = (high_v - low_v) / (high - low) / pack.capacity
    return min(slope**2 / KNEE_SLOPE_V if slope > KNEE_SLOPE_V and low > 1 / 2 else slope, MOST_SLOPE_V)


@internal
def charges_between(pack: Record, rest_v: float, difference_v: float, error_v: float) -> tuple[float, float]:
    """The least and the most charge between a voltage and one so far from it, if both may be off by `error_v` alike."""
    least, most = math.inf, 0.0
    for shift_v in (-error_v, 0.0, error_v):
        charge = abs(_soc_at(pack, rest_v + shift_v + difference_v) - _soc_at(pack, rest_v + shift_v))
        least, most = min(least, charge), max(most, charge)
    return least * pack.capacity, most * pack.capacity


@internal
def slope_std(pack: Record, voltage_v: float) -> float:
    """The standard deviation of the slope at a voltage, as a share."""
    std_v = pack.curve_stds_v[_knot_below(pack, voltage_v)]
    return min(std_v / (SLOPE_SPAN * slope_v(pack, voltage_v, voltage_v)), SLOPE_STD) if std_v else SLOPE_STD
