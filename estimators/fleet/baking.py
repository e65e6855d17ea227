"""Put a fitted shape into a circuit's tables, so that every estimator and every plot has the type's curve."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimators.circuit.equations import BEND, BRANCH, HYSTERESIS, OCV, SERIES, SOC_GRID, SOC_STEP, Circuit
from estimators.health.ageing import prior
from estimators.health.ageing.digest import QUICK_S, SLOW_S
from estimators.health.ageing.prior import CHARGING, CURVE, DRAINING, KNOTS, LOAD_KNOTS, LONGEST_OHMIC_S, SHAPE, Prior
from estimators.health.ageing.window import COLD_STEP_K, DIFFUSION_PER_STEP
from estimators.interface import ROOM_TEMPERATURE_C, Floats
from estimators.model import Model, Part

LEAST_SLOPE_V = 0.01  # for each capacity: even a plateau rises, so that it can be inverted
MOST_LEAD_SLOPE_V = 2.0  # at a steeper knee, the lead of the particles' surface is no longer a resistance
LEAD_SPAN = 0.02  # of SoC, over which that lead meets the curve's slope


def baked(starter: Model, shape: Floats, credit: str) -> tuple[Model, Floats]:
    """The starter with as much of `shape` as its circuit can hold exactly, and that part of the shape."""
    circuit, taken, fused = Circuit.of(starter), np.zeros(SHAPE), starter.part("fused")
    factors = [prior.OHMIC, prior.LAGGING, prior.COLD]
    taken[CURVE:CHARGING], taken[factors] = shape[CURVE:CHARGING], shape[factors]
    taken[prior.HYSTERESIS_V] = max(shape[prior.HYSTERESIS_V], -circuit.table[..., HYSTERESIS].min())
    table, two_branches = _shaped(circuit, taken), _shaped(Circuit.of(starter, "ekf"), taken)
    two_branches[..., HYSTERESIS] = 0.0
    taken[CURVE:CHARGING] = np.interp(KNOTS, SOC_GRID, table[0, :, OCV] - circuit.table[0, :, OCV])
    curves = {"curves_v": table[:1, :, OCV], "hysteresis_v": table[:1, 0, HYSTERESIS]}
    model = starter.with_part("fused", Part(fused.settings, {**fused.arrays, **curves}))
    for name, own in (("circuit", table), ("ekf", two_branches)):
        part = starter.part(name)
        model = model.with_part(name, Part({**part.settings, "fitted_on": credit}, {**part.arrays, "table": own}))
    return model, taken


def circuit_at(model: Model, soh: float, charging: bool) -> Circuit:
    """The circuit that comes nearest to a fleet's type at that SoH, under a steady load in that direction.

    Any other model has one circuit for all.
    """
    circuit = Circuit.of(model)
    if "fleet" not in model.parts:
        return circuit
    believed = Prior.of(model)
    shape = believed.mean[0] + (1 - soh / believed.new) * believed.path[0]
    table, first = _shaped(circuit, shape), CHARGING if charging else DRAINING
    further = np.interp(SOC_GRID, LOAD_KNOTS, shape[first : first + len(LOAD_KNOTS)])
    lagging_ohm = table[..., -2:].sum(axis=2)  # a fit shares it out anew, between time constants of its own
    slopes_v = np.gradient(table[..., OCV], SOC_GRID, axis=1).clip(max=MOST_LEAD_SLOPE_V)
    slopes_v = gaussian_filter1d(slopes_v, LEAD_SPAN / SOC_STEP, mode="nearest")
    lead_h = shape[prior.LEAD] * np.exp(DIFFUSION_PER_STEP * _cold(circuit))[:, None]
    table[..., -2] = lagging_ohm * (1 - shape[prior.SLOW_SHARE] + further)
    table[..., -1] = lagging_ohm * shape[prior.SLOW_SHARE] + lead_h * slopes_v / (soh * model.capacity_ah)
    time_constants_s = np.append(circuit.time_constants_s[:-2], (QUICK_S, SLOW_S))
    return circuit._replace(table=table, time_constants_s=time_constants_s, fitted_ah=soh * model.capacity_ah)


def _cold(circuit: Circuit) -> Floats:
    """Of each layer, in steps below room temperature."""
    temperatures_c = circuit.first_temperature_c + circuit.temperature_step_c * np.arange(len(circuit.table))
    return (ROOM_TEMPERATURE_C - temperatures_c) / COLD_STEP_K


def _shaped(circuit: Circuit, shape: Floats) -> Floats:
    """The circuit's table with the shape's curve, hysteresis and factors on the drops. The curve still rises."""
    table, cold = circuit.table.copy(), shape[prior.COLD] * _cold(circuit)[:, None]
    wanted_v = table[..., OCV] + np.interp(SOC_GRID, KNOTS, shape[CURVE:CHARGING]) - LEAST_SLOPE_V * SOC_GRID
    from_above_v = np.minimum.accumulate(wanted_v[:, ::-1], axis=1)[:, ::-1]
    table[..., OCV] = (np.maximum.accumulate(wanted_v, axis=1) + from_above_v) / 2 + LEAST_SLOPE_V * SOC_GRID
    table[..., HYSTERESIS] += shape[prior.HYSTERESIS_V]
    for channel, time_constant_s in ((SERIES, 0.0), (BEND, 0.0), *enumerate(circuit.time_constants_s, BRANCH)):
        table[..., channel] *= np.exp(shape[prior.OHMIC if time_constant_s < LONGEST_OHMIC_S else prior.LAGGING] + cold)
    return table
