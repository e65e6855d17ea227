"""A simulated battery in daily use, on a starter's curve behind a plain resistance."""

import numpy as np

from estimators.circuit.equations import OCV, SOC_GRID, Circuit
from estimators.health import HealthEstimator
from estimators.interface import Recording
from estimators.models.starter import starter_model

RATED_AH, STEP_S, DAY_S = 50.0, 60.0, 86400.0
NMC, LFP = starter_model("nmc", RATED_AH), starter_model("lfp", RATED_AH)


def electrodes(model):
    """The curve as two electrodes' along `SOC_GRID`. The negative has graphite's step, and the knee."""
    curve_v = Circuit.of(model).curve(OCV, 25.0) + 15 * SOC_GRID.clip(max=0)
    slope_v = np.gradient(curve_v, SOC_GRID)
    knee_v = (slope_v - slope_v[(SOC_GRID > 0.25) & (SOC_GRID < 0.55)].mean()).clip(0) * (SOC_GRID < 0.25)
    negative_v = -np.cumsum(knee_v) * np.diff(SOC_GRID)[0] - 0.0175 * np.tanh((SOC_GRID - 0.58) / 0.1)
    return curve_v + negative_v, negative_v


def used(model, days, size=1.0, slip=0.0, window=(0.3, 0.9), celsius=25.0, growth=0.0, per_k=0.03, rest_rows=0):
    """A discharge and a charge a day between two SoCs, in bursts. `slip` is the share of the lithium that is lost.

    Numbers may be given for each day. After `rest_rows` at rest, the log sleeps until the next.
    """
    (positive_v, negative_v), rows = electrodes(model), []
    for day, (size_now, slip_now, warm, grown) in enumerate(np.broadcast(size, slip, celsius, growth + np.zeros(days))):
        capacity = size_now * (1 - slip_now)
        bursts = np.tile([0.0, 1, 1, 1, 0, 0], 50) * capacity * np.ptp(window) * 3600 / STEP_S / 150
        rate = np.concatenate((-bursts, bursts, np.zeros(rest_rows)))
        depth = (capacity * (1 - window[1]) - np.cumsum(rate) * STEP_S / 3600) / size_now
        open_v = np.interp(1 - depth, SOC_GRID, positive_v) - np.interp(1 - depth - slip_now, SOC_GRID, negative_v)
        voltage_v = open_v + 0.12 * (1 + grown) * np.exp(per_k * (25 - warm)) * rate
        time_s, soc = day * DAY_S + STEP_S * np.arange(len(rate)), 1 - depth / (1 - slip_now)
        rows.append((time_s, voltage_v, RATED_AH * rate, warm + 0 * rate, soc))
    time_s, voltage_v, *others = map(np.concatenate, zip(*rows, strict=True))
    return Recording("used", time_s, voltage_v + np.random.default_rng(0).normal(0, 0.0005, len(time_s)), *others)


def health(model, log, initial_soh=None):
    estimator = HealthEstimator(model)
    return estimator.step(estimator.start(initial_soh=initial_soh), log.samples)[1]
