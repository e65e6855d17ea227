"""What the fused estimator believes of a battery before it has seen it, from a fitted model or a starter."""

from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import CHANNELS, HYSTERESIS, OCV, SOC_GRID, SOC_POINTS, SOC_STEP, Circuit
from estimators.errors import ModelError
from estimators.health.ageing.prior import KNOT_PLACES, LOAD_PLACES
from estimators.interface import Floats, floats
from estimators.methods.fused.state import MOST_FAMILIES
from estimators.methods.fused.tuning import Tuning
from estimators.model import Model, Part

SHIFT_AT_FULL = 0.25
"""The share of `Tuning.shift` that is left at SoC 1, where the end of a charge pins every cell's curve."""
SHIFT_FADES_FROM = 0.6
"""The SoC from which it fades to that."""
LIBRARY_FACTOR = 0.8
"""Times the deviations among the library's cells: few cells, whose shapes a new one repeats only in part."""
HYSTERESIS_STD_V = 0.006
"""Of the hysteresis, which logs that only discharge do not show."""
SURFACE_SOC, SURFACE_SLOPES = 0.94, 3.0
"""Above that SoC, what a curve rises by beyond so many times its usual slope is surface charge. LFP has 0.15 V."""
BLUR_SHARE, MOST_BLUR = 0.9, 0.08
"""The share of the hysteresis that is uncertain in shallow cycles, and the most SoC that this is taken to hide."""
KNEE_SOC, MOST_KNEE_V = 0.985, 0.18
"""Where a knee that the curve does not show begins, and how much of any knee is reckoned with."""
LEAST_KNEE_V, MOST_SLOPE_BEFORE_KNEE_V = 0.06, 0.25
"""A curve with more surface charge than that ends in a knee. Only one whose usual slope is under the second figure,
in V for each capacity, can: a sloping cell reaches its charger's voltage long before it is full."""
CEILING_V = 0.08
"""Above the curve at full, without its surface charge: what chargers differ by."""
FULL_POINT = int(np.argmin(np.abs(SOC_GRID - 1)))
SLOPE_SPAN = 0.03
"""The width of SoC over which a curve's slope is averaged, so that a table's kinks are no features."""


class Prior(NamedTuple):
    """A *family* is a group of cell types with like curves. A fitted model has one."""

    tables: Floats
    """The circuit's coefficients, by family, temperature, SoC and channel."""
    knots: Floats
    """The place of each SoC among the knots of a learned curve."""
    load_knots: Floats
    curve_stds_v: Floats
    """How far a battery's curve may lie from its family's, by family and SoC."""
    bias_v: Floats
    """The bias's standard deviation at rest, by family, temperature and SoC."""
    surface_v: Floats
    """By family and SoC: the steep end of the curve, which a charge builds and a rest or a discharge may take away."""
    blur: Floats
    """By family and SoC: the standard deviation of SoC that an uncertain hysteresis leaves."""
    ceilings_v: Floats
    """By family: a voltage that a battery leaves within moments of discharge."""
    family_shares: Floats
    usual_hysteresis: float
    """The hysteresis state at which the curves were measured."""
    usual_rate: float
    """The mean current of a battery at work, in C."""
    coldest_c: float
    warmest_c: float
    interval_factor: float

    @classmethod
    def of(cls, model: Model, circuit: Circuit, tuning: Tuning) -> Self:
        part = model.part("fused")
        tables, deviations_v, shares = _families(part, circuit)
        measured_v = tuning.bias_measured * part.array("lasting_v", len(circuit.table), SOC_POINTS)
        curve_stds_v, bias_v, surface_v, blur = [], [], [], []
        for table, deviations in zip(tables, deviations_v, strict=True):
            # A fit on discharges sees little of the knee, but its logs began at the charger's voltage.
            surface_v.append(_take_surface(table, model.envelope.max_voltage_v if len(shares) == 1 else 0.0))
            curve_v = table[:, :, OCV].mean(axis=0)
            slope_v = _slope_v(curve_v)
            curve_stds_v.append(_curve_std_v(slope_v, deviations, tuning))
            blur.append(_blur(curve_v, table[:, :, HYSTERESIS].mean(axis=0)))
            bias_v.append(np.sqrt(measured_v**2 + tuning.bias_v**2 + (tuning.bias_shift * slope_v) ** 2))
        usual = part.array("usual_drive", CHANNELS)
        return cls(
            floats(tables),
            KNOT_PLACES,
            LOAD_PLACES,
            floats(curve_stds_v),
            floats(bias_v),
            floats(surface_v),
            floats(blur),
            floats(tables[:, :, FULL_POINT, OCV].max(axis=1) + CEILING_V),
            shares / shares.sum(),
            float(usual[HYSTERESIS]),
            float(usual[-1] / circuit.capacity_ah),
            model.envelope.min_temperature_c,
            model.envelope.max_temperature_c,
            part.number("interval_factor") if "interval_factor" in part.settings else 1.0,
        )


def _families(part: Part, circuit: Circuit) -> tuple[Floats, Floats, Floats]:
    """Each family's table, its cell types' weighted deviations from its curve, and its share."""
    if "family_shares" not in part.arrays:
        return circuit.table[None].copy(), np.zeros((1, 1, SOC_POINTS)), np.ones(1)
    shares = part.array("family_shares", None)
    if len(shares) > MOST_FAMILIES or shares.min() <= 0:
        raise ModelError(f"a model weighs 1 to {MOST_FAMILIES} families of cell types, each with a positive share")
    tables = np.repeat(circuit.table[None], len(shares), axis=0)
    if "curves_v" in part.arrays:
        tables[:, :, :, OCV] = part.array("curves_v", len(shares), SOC_POINTS)[:, None]
        tables[:, :, :, HYSTERESIS] = part.array("hysteresis_v", len(shares))[:, None, None]
    return tables, part.array("deviations_v", len(shares), None, SOC_POINTS), shares


def _take_surface(table: Floats, top_v: float) -> Floats:
    """Take the surface charge out of the table's curves, and give it. It reaches `top_v` at least."""
    curve_v = table[:, :, OCV].mean(axis=0)
    rises_v = np.diff(curve_v, prepend=curve_v[0])
    usual_v = np.median(rises_v[(SOC_GRID > 0) & (SOC_GRID < 1)])
    surface_v = np.cumsum(np.maximum(rises_v - SURFACE_SLOPES * usual_v, 0.0) * (SOC_GRID > SURFACE_SOC))
    most_v = MOST_KNEE_V
    if usual_v > MOST_SLOPE_BEFORE_KNEE_V * SOC_STEP:
        surface_v, most_v = surface_v.clip(max=LEAST_KNEE_V), LEAST_KNEE_V
    table[:, :, OCV] -= surface_v
    shown_v, base_v = (np.interp(1.0, SOC_GRID, each) for each in (surface_v, curve_v - surface_v))
    knee_v = min(max(shown_v, top_v - base_v), most_v)
    return np.maximum(surface_v, np.interp(SOC_GRID, [KNEE_SOC, 1.0], [0.0, knee_v])).clip(max=knee_v)


def _blur(curve_v: Floats, hysteresis_v: Floats) -> Floats:
    """How far SoC can move, on the flatter side, within a share of the hysteresis."""
    error_v = BLUR_SHARE * np.maximum(hysteresis_v, HYSTERESIS_STD_V)
    rising_v = np.maximum.accumulate(curve_v)
    above, below = (np.interp(rising_v + side * error_v, rising_v, SOC_GRID) - SOC_GRID for side in (1, -1))
    return np.minimum(np.maximum(above, -below), MOST_BLUR)


def _slope_v(curve_v: Floats) -> Floats:
    above_v, below_v = (np.interp(SOC_GRID + side * SLOPE_SPAN / 2, SOC_GRID, curve_v) for side in (1, -1))
    return (above_v - below_v) / SLOPE_SPAN


def _curve_std_v(slope_v: Floats, deviations_v: Floats, tuning: Tuning) -> Floats:
    shift_v = tuning.shift * slope_v * np.interp(SOC_GRID, [SHIFT_FADES_FROM, 1.0], [1.0, SHIFT_AT_FULL])
    return np.sqrt(tuning.level_v**2 + shift_v**2 + LIBRARY_FACTOR**2 * (deviations_v**2).sum(axis=0))
