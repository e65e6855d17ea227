"""SoC from a resting voltage, with no counted charge in it."""

import math

import numpy as np

from estimators.circuit.equations import (
    BRANCH,
    BRANCHES,
    CHANNELS,
    HYSTERESIS,
    SOC_POINTS,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    voltage_error,
)
from estimators.filtering.compiled import compiled
from estimators.interface import Floats

NO_CIRCUIT = Circuit(
    np.zeros((0, SOC_POINTS, CHANNELS)), np.zeros((0, SOC_POINTS)), 0.0, 1.0, np.ones(BRANCHES), *[1.0] * 5
)
"""Stands in where a model has no circuit, so that one compiled loop serves both."""

_SENSOR_V = 0.003


@compiled
def rested_soc(circuit: Circuit, drive: Floats, voltage_v: float, temperature_c: float) -> tuple[float, float]:
    """The mean and standard deviation over all SoCs that explain the voltage: on a plateau those are many."""
    layer, warm = place_temperature(circuit, temperature_c)
    total = first = second = 0.0
    for index in range(-4, 207):
        soc = index / 200
        point, up = place_soc(soc)
        miss, unsettled_v, hysteresis_v = voltage_v, 0.0, 0.0
        for channel in range(CHANNELS):
            term_v = coefficient(circuit.table, layer, warm, point, up, channel) * drive[channel]
            miss -= term_v
            unsettled_v += term_v if channel >= BRANCH else 0.0
            hysteresis_v += term_v if channel == HYSTERESIS else 0.0
        # The circuit's error was measured under load, and a good part of it dies away at rest.
        variance = (0.6 * voltage_error(circuit.error_v, layer, warm, soc)) ** 2 + _SENSOR_V**2
        variance += (0.6 * unsettled_v) ** 2 + (0.3 * hysteresis_v) ** 2
        weight = math.exp(-0.5 * miss**2 / variance) / math.sqrt(variance)
        total, first, second = total + weight, first + weight * soc, second + weight * soc * soc
    if not total > 1e-3:
        return 0.5, 1.0
    # Electrodes slip against each other as a cell ages, which bends the curve by about a point.
    return first / total, math.sqrt(max(second / total - (first / total) ** 2, 0.0) + 0.008**2)
