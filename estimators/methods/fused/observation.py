"""Correct a hypothesis by a block's voltage, weighed by all that the circuit may have wrong there."""

import math

from estimators.circuit.equations import (
    BEND,
    BEND_RATE,
    BRANCH,
    CHANNELS,
    HYSTERESIS,
    SERIES,
    Circuit,
    coefficient,
    place_soc,
    voltage_error,
    wear_error,
)
from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.methods.fused.hypothesis import HIGHEST_UNSEEN_RATE, Block, at, correct, log_likelihood
from estimators.methods.fused.layout import (
    LASTING,
    OFFSET,
    ORDER,
    OWN_HYSTERESIS,
    QUICK_ERROR,
    RESISTANCE,
    SCALE,
    SLOW_ERROR,
    SOC,
)
from estimators.methods.fused.noise import Noise, Tuning

HIGHEST_SOC = 1.003
WORN_LASTING, WORN_PASSING = 1.5, 2.5
"""Times `wear_error`, for the two kinds of voltage error."""
_GAMMA = math.sqrt(3)
_MIDDLE, _SLOW = BRANCH + 2, BRANCH + 3


@internal
def observe(
    circuit: Circuit,
    noise: Noise,
    tuning: Tuning,
    own: Floats,
    block: Block,
    drive: Floats,
    slopes: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Linearised over the spread in SoC. Gives the log likelihood, and the squared miss in standard deviations."""
    table, layer, warm, capacity_ah = circuit.table, block.layer, block.warm, circuit.capacity_ah
    soc, reach = own[SOC] - block.lead, _GAMMA * math.sqrt(max(own[at(SOC, SOC)], 0.002**2))
    point, up = place_soc(soc)
    high_point, high_up = place_soc(soc + reach)
    low_point, low_up = place_soc(soc - reach)
    centre_v = high_v = low_v = drop_v = polarised_v = total_ohm = 0.0
    for channel in range(CHANNELS):
        term = own[OWN_HYSTERESIS] if channel == HYSTERESIS else drive[channel]
        work[channel] = coefficient(table, layer, warm, point, up, channel)
        if channel > BRANCH:
            term += own[OWN_HYSTERESIS + channel - BRANCH] * capacity_ah
            slopes[OWN_HYSTERESIS + channel - BRANCH] = work[channel] * capacity_ah
        if channel >= SERIES and channel != HYSTERESIS:
            # Between makes, it is the series resistance that differs most, and the rest does not follow it.
            share = 1.0 if channel == SERIES or noise.make_std == 0 else 0.0
            drop_v += work[channel] * term * share
            polarised_v += work[channel] * term * (1 - share)
            total_ohm += work[channel] / (math.hypot(BEND_RATE * capacity_ah, drive[SERIES]) if channel == BEND else 1)
            term *= 1 + own[RESISTANCE] * share
        centre_v += work[channel] * term
        high_v += coefficient(table, layer, warm, high_point, high_up, channel) * term
        low_v += coefficient(table, layer, warm, low_point, low_up, channel) * term
    bend_v = (high_v + low_v - 2 * centre_v) / (2 * _GAMMA**2)
    slopes[SOC], slopes[OFFSET], slopes[SCALE] = (high_v - low_v) / (2 * reach), -total_ohm * capacity_ah, 0.0
    slopes[RESISTANCE], slopes[OWN_HYSTERESIS] = drop_v, work[HYSTERESIS]

    # The model is known well only under loads like those of its training logs, and on their side of the hysteresis.
    usual, spread = noise.usual_drive, noise.drive_spread
    odd_a = max(abs(drive[_SLOW] + own[SLOW_ERROR] * capacity_ah - usual[_SLOW]) - spread[_SLOW], 0.0)
    odd_hysteresis = max(abs(own[OWN_HYSTERESIS] - usual[HYSTERESIS]) - 2 * spread[HYSTERESIS], 0.0)
    shared_soc = soc if math.isnan(block.shared_soc) else block.shared_soc
    worn_v = wear_error(table, layer, warm, shared_soc, block.voltage_v, block.wear) if block.wear else 0.0
    load = min(-drive[_SLOW] / (abs(usual[_SLOW]) + spread[_SLOW]), 3.0)
    sag_v = _sag(table, block, drive, shared_soc, shared_soc - tuning.sag_span * load) if load > 0 else 0.0
    slopes[LASTING] = math.sqrt(
        (tuning.lasting * voltage_error(noise.lasting_v, layer, warm, soc)) ** 2 * block.misfit
        + (tuning.polarisation * (work[_MIDDLE] * drive[_MIDDLE] + work[_SLOW] * drive[_SLOW])) ** 2
        + (tuning.novelty * noise.slow_v * min(odd_a / (abs(usual[_SLOW]) + spread[_SLOW] + 1e-9), 1.0)) ** 2
        + (0.15 * odd_hysteresis * work[HYSTERESIS]) ** 2
        + (tuning.shift * (1 - soc) * slopes[SOC]) ** 2
        + (noise.make_std * polarised_v) ** 2 / 4
        + (0.05 * noise.make_std * slopes[SOC]) ** 2
        + (tuning.strain * drop_v**2) ** 2
        + (tuning.sag_lasting * sag_v) ** 2
        + (WORN_LASTING * worn_v) ** 2
        + tuning.least_lasting_v**2
        + bend_v**2
    )
    white = tuning.white * (tuning.first_white if math.isnan(block.shared_soc) else 1.0)
    unseen_rate = math.sqrt(block.count_variance) * 3600 / max(block.seconds, 1.0)
    variance = (
        (white * voltage_error(noise.passing_v, layer, warm, shared_soc)) ** 2 * block.misfit
        + (tuning.white_load * drop_v) ** 2
        + (noise.make_std * polarised_v) ** 2
        + (tuning.sag_white * sag_v) ** 2
        + (WORN_PASSING * worn_v) ** 2
        + (tuning.bend * bend_v) ** 2
        + (0.4 * slopes[QUICK_ERROR]) ** 2 * min(unseen_rate, HIGHEST_UNSEEN_RATE) ** 2
    )
    for row in range(ORDER):
        work[row] = 0.0
        for column in range(ORDER):
            work[row] += own[at(row, column)] * slopes[column]
        variance += work[row] * slopes[row]
    miss_v = block.voltage_v - centre_v - bend_v - slopes[OFFSET] * own[OFFSET] - slopes[LASTING] * own[LASTING]
    miss = miss_v**2 / variance
    # Huber's rule for the correction and Student's t for the likelihood: one odd block decides nothing.
    correct(own, work, variance * max(math.sqrt(miss) / 3, 1.0), miss_v)
    if own[SOC] > HIGHEST_SOC:
        # A count that overfills the cell says which way the sensor errs. The covariance stays as it is: taken as news
        # at every block, the long tail of one charge would drive the scale to any value.
        own[OFFSET] += (HIGHEST_SOC - own[SOC]) * own[at(OFFSET, SOC)] / (own[at(SOC, SOC)] + 0.005**2)
        own[SOC] = HIGHEST_SOC
    return log_likelihood(variance, miss), miss


@internal
def _sag(table: Floats, block: Block, drive: Floats, soc: float, lower_soc: float) -> float:
    """How much further this load would pull the voltage down at a lower SoC."""
    point, up = place_soc(soc)
    low_point, low_up = place_soc(lower_soc)
    sag_v = 0.0
    for channel in range(SERIES, CHANNELS):
        if channel != HYSTERESIS:
            here = coefficient(table, block.layer, block.warm, point, up, channel)
            sag_v += (here - coefficient(table, block.layer, block.warm, low_point, low_up, channel)) * drive[channel]
    return max(sag_v, 0.0)
