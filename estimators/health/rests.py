"""SoC from a resting voltage, with no counted charge in it."""

import math

import numpy as np

from estimators.circuit.equations import (
    BRANCH,
    BRANCHES,
    CHANNELS,
    HYSTERESIS,
    SOC_DIVISIONS,
    SOC_POINTS,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    voltage_error,
)
from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.signals.counting import IGNORANT_SOC

NO_CIRCUIT = Circuit(
    np.zeros((0, SOC_POINTS, CHANNELS)), np.zeros((0, SOC_POINTS)), 0.0, 1.0, np.ones(BRANCHES), *[1.0] * 5
)
"""Stands in where a model has no circuit, so that one compiled loop serves both."""

_LOWEST_DIVISION, _HIGHEST_DIVISION = -4, 206  # SoC from −2 to 103 %, so that the ends do not cut the posterior short
_SENSOR_V = 0.003  # a voltage sensor's standard deviation
_ERROR_SHARE = 0.6  # of the circuit's error, which was measured under load: a good part of it dies away at rest
_UNSETTLED_SHARE, _HYSTERESIS_SHARE = 0.6, 0.3  # the standard deviations of what is left of those terms, as shares
_LEAST_LIKELIHOOD = 1e-3  # in 1/V, summed over all SoCs; below it, none explains the voltage
_AGEING_STD = 0.008  # electrodes slip against each other as a cell ages, which bends the curve by about a point of SoC


@internal
def rested_soc(circuit: Circuit, regressors: Floats, voltage_v: float, temperature_c: float) -> tuple[float, float]:
    """The mean and standard deviation over all SoCs that explain the voltage: on a plateau those are many."""
    layer, warm = place_temperature(circuit, temperature_c)
    total = first = second = 0.0
    for index in range(_LOWEST_DIVISION, _HIGHEST_DIVISION + 1):
        soc = index / SOC_DIVISIONS
        point, up = place_soc(soc)
        residual_v, unsettled_v, hysteresis_v = voltage_v, 0.0, 0.0
        for channel in range(CHANNELS):
            term_v = coefficient(circuit.table, layer, warm, point, up, channel) * regressors[channel]
            residual_v -= term_v
            unsettled_v += term_v if channel >= BRANCH else 0.0
            hysteresis_v += term_v if channel == HYSTERESIS else 0.0
        variance = (_ERROR_SHARE * voltage_error(circuit.error_v, layer, warm, soc)) ** 2 + _SENSOR_V**2
        variance += (_UNSETTLED_SHARE * unsettled_v) ** 2 + (_HYSTERESIS_SHARE * hysteresis_v) ** 2
        weight = math.exp(-0.5 * residual_v**2 / variance) / math.sqrt(variance)
        total, first, second = total + weight, first + weight * soc, second + weight * soc * soc
    if not total > _LEAST_LIKELIHOOD:
        return IGNORANT_SOC, 1.0
    return first / total, math.sqrt(max(second / total - (first / total) ** 2, 0.0) + _AGEING_STD**2)
