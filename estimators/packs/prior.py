"""All that packs take from a model, as tables: its voltage curves and its resistance."""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from estimators.circuit import equations
from estimators.circuit.equations import BEND, BEND_RATE, BRANCH, CHANNELS, OCV, SERIES, SOC_GRID, SOC_STEP, Circuit
from estimators.interface import HIGHEST_CELL_V, ROOM_TEMPERATURE_C, Floats, floats
from estimators.model import Model
from estimators.packs.state import HYSTERESIS, KNOTS, OHMIC, QUICK, SLOW, TERMS

VOLTAGE_STEP = 0.005
_VOLTAGES = np.arange(0.0, HIGHEST_CELL_V + 2 * VOLTAGE_STEP, VOLTAGE_STEP)

QUICK_S, SLOW_S = 60.0, 900.0
"""The time constants of a pack's two branches: charge transfer with the electrolyte, and diffusion in the solid."""
_BRANCH_EDGES_S = (15.0, 300.0)  # a circuit's branch joins the nearest term; telemetry cannot see the quickest settle
_BLUR_V = 0.012  # an open-circuit voltage is found under load to about this, which blurs the curve's features
_END_SOC = 0.02  # beyond empty and full, the curve goes on with its slope over this much
_LEAST_END_SLOPES_V, _MOST_SLOPE_V = (10.0, 0.5), 30.0  # but no less steeply than this: every cell plunges when empty
KNEE_SLOPE_V = 2.0  # a steeper curve is at one of its ends, where the resistance rises too
TYPICAL_SOC = 0.5  # the SoC at which resistance and hysteresis are typical

# For a model with no circuit: a straight curve through the upper part of its voltages, and a usual resistance.
_USUAL_OHM_AH, _WORKING_SHARE = 0.1, 0.8


class Prior(NamedTuple):
    """A *family* is one candidate curve; only a model that knows no chemistry has several.

    A slope is in V for each capacity, and a *drop* is a resistance times the rated capacity: the voltage at 1C.
    """

    curves_v: Floats
    """By family and SoC."""
    areas_v: Floats
    """Their integrals over SoC."""
    slopes_v: Floats
    """By family and voltage."""
    knots: Floats
    """By family and voltage: the place among the knots of the learned curve."""
    terms_v: Floats
    """By family and term, at half charge and room temperature."""
    ohmic_v: Floats
    """By temperature and SoC: the drop that follows the current within seconds."""
    lagging_v: Floats
    """The rest of the drop."""
    loss_areas_v: Floats
    """The integral of the whole drop over SoC."""
    warmth: Floats
    """By temperature: the drop at half charge, over that at room temperature."""
    first_temperature_c: float
    temperature_step_c: float
    rated_ah: float
    cut_off_v: float

    @classmethod
    def of(cls, model: Model) -> Self:
        """Raises `ModelError` if the model's circuit is damaged."""
        curves_v, hysteresis_v, drops_v, first_c, step_c = _from_model(model)
        half = round((TYPICAL_SOC - SOC_GRID[0]) / SOC_STEP)
        layers_c = first_c + step_c * np.arange(len(drops_v))
        terms_v = np.empty((len(curves_v), TERMS))
        for term in (OHMIC, QUICK, SLOW):
            terms_v[:, term] = np.interp(ROOM_TEMPERATURE_C, layers_c, drops_v[:, half, term])
        terms_v[:, HYSTERESIS] = hysteresis_v
        # Below half charge the drop may only rise, so that a discharge meets the cut-off once.
        drops_v[:, half::-1] = np.maximum.accumulate(drops_v[:, half::-1], axis=1)
        whole_v, discharge_v = drops_v.sum(axis=2), curves_v - hysteresis_v[:, None]
        return cls(
            floats(discharge_v),
            _areas(discharge_v),
            floats([_slopes(curve_v) for curve_v in curves_v]),
            floats([_knots(curve_v) for curve_v in curves_v]),
            terms_v,
            floats(drops_v[:, :, OHMIC]),
            floats(drops_v[:, :, QUICK] + drops_v[:, :, SLOW]),
            _areas(whole_v),
            floats(whole_v[:, half] / max(terms_v[0, :HYSTERESIS].sum(), np.finfo(float).tiny)),
            first_c,
            step_c,
            model.capacity_ah,
            model.envelope.min_voltage_v,
        )


def _from_model(model: Model) -> tuple[Floats, Floats, Floats, float, float]:
    """The curves by family and SoC, each one's hysteresis, the drops by temperature, SoC and term, and the
    temperatures' first value and step. Nothing else in `estimators.packs` knows a model's parts."""
    envelope = model.envelope
    if "circuit" not in model.parts:
        low_v = max(envelope.min_voltage_v, _WORKING_SHARE * envelope.max_voltage_v)
        drops_v = np.zeros((2, len(SOC_GRID), SLOW + 1))
        drops_v[:, :, OHMIC] = _USUAL_OHM_AH
        return (low_v + SOC_GRID * (envelope.max_voltage_v - low_v))[None], np.zeros(1), drops_v, 0.0, 1.0
    circuit, usual_c = Circuit.of(model), envelope.usual_temperature_c
    if not model.families:
        curves_v = circuit.curve(OCV, usual_c)[None]
        hysteresis_v = np.interp([TYPICAL_SOC], SOC_GRID, circuit.curve(equations.HYSTERESIS, usual_c))
    else:
        curves_v = model.part("fused").array("curves_v", None, len(SOC_GRID))
        hysteresis_v = model.part("fused").array("hysteresis_v", len(curves_v))
    drops_v = np.zeros((len(circuit.table), len(SOC_GRID), SLOW + 1))
    drops_v[:, :, OHMIC] = model.capacity_ah * circuit.table[:, :, SERIES]
    drops_v[:, :, OHMIC] += np.arcsinh(1 / BEND_RATE) * circuit.table[:, :, BEND]
    for channel, term in zip(
        range(BRANCH, CHANNELS), np.digitize(circuit.time_constants_s, _BRANCH_EDGES_S), strict=True
    ):
        drops_v[:, :, term] += model.capacity_ah * circuit.table[:, :, channel]
    return curves_v, hysteresis_v, drops_v, circuit.first_temperature_c, circuit.temperature_step_c


def _areas(values: Floats) -> Floats:
    return floats(SOC_STEP * (values.cumsum(axis=1) - values / 2))


def _soc_by_voltage(curve_v: Floats) -> Floats:
    """The curve's inverse at `_VOLTAGES`, blurred, and continued in straight lines beyond empty and full."""
    inside = (SOC_GRID > -SOC_STEP / 2) & (SOC_GRID < 1 + SOC_STEP / 2)
    empty_v, low_v, high_v, full_v = np.interp([0, _END_SOC, 1 - _END_SOC, 1], SOC_GRID, curve_v)
    below_v, above_v = np.clip(
        np.array([low_v - empty_v, full_v - high_v]) / _END_SOC, _LEAST_END_SLOPES_V, _MOST_SLOPE_V
    )
    soc = np.interp(_VOLTAGES, np.maximum.accumulate(curve_v[inside]), SOC_GRID[inside])
    soc += np.minimum(_VOLTAGES - empty_v, 0) / below_v + np.maximum(_VOLTAGES - full_v, 0) / above_v
    return ndimage.gaussian_filter1d(soc, _BLUR_V / VOLTAGE_STEP, mode="nearest")


def _slopes(curve_v: Floats) -> Floats:
    """A curve that turns up at full, as iron phosphate's does, is steeper there than a table over SoC can show."""
    soc = _soc_by_voltage(curve_v)
    slopes_v = 1 / np.maximum(np.gradient(soc, VOLTAGE_STEP), 1 / _MOST_SLOPE_V)
    turning = (soc > TYPICAL_SOC) & (slopes_v > KNEE_SLOPE_V)
    return np.where(turning, np.minimum(slopes_v**2 / KNEE_SLOPE_V, _MOST_SLOPE_V), slopes_v)


def _knots(curve_v: Floats) -> Floats:
    """Knots are evenly spaced along the curve, a volt counting as a capacity: close in voltage where it is flat."""
    empty_v, full_v = np.interp([0, 1], SOC_GRID, curve_v)
    length = _soc_by_voltage(curve_v).clip(0, 1) + _VOLTAGES.clip(empty_v, full_v)
    return (KNOTS - 1) * (length - length[0]) / (length[-1] - length[0])
