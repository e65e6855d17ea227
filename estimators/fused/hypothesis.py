"""One hypothesis: a Kalman filter that is linearised over its own spread in SoC."""

import math
from typing import NamedTuple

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
from estimators.compiled import internal
from estimators.fused.layout import (
    COVARIANCE,
    GAIN_SENSOR,
    KIND,
    LASTING,
    OFFSET,
    OFFSET_SENSOR,
    ORDER,
    OWN_HYSTERESIS,
    QUICK_ERROR,
    RESISTANCE,
    SCALE,
    SLOW_ERROR,
    SOC,
    UNLIKE,
)
from estimators.fused.noise import Noise, Tuning
from estimators.interface import Floats

LASTING_S = 30_000.0
FAULT_STD = 0.04
"""A faulty sensor's offset, in multiples of the capacity, or its gain error."""
SOUND_OFFSET_STD = 0.0005
HIGHEST_UNSEEN_RATE = 1.5
HIGHEST_SOC = 1.003
WORN_LASTING, WORN_PASSING = 1.5, 2.5
"""Times `wear_error`, for the two kinds of voltage error."""
_GAMMA = math.sqrt(3)
_MIDDLE, _SLOW = BRANCH + 2, BRANCH + 3


class Block(NamedTuple):
    """A few seconds of samples, averaged. The voltage is linear in the drive, so their means obey the model too."""

    seconds: float
    voltage_v: float
    layer: int
    warm: float
    moved: float
    """The likely change of SoC."""
    lead: float
    """How far SoC at the end is ahead of its mean."""
    net: float
    """The change of SoC by the readings alone, and below their sum without sign. These two drive the hysteresis."""
    throughput: float
    count_variance: float
    misfit: float
    """By what factor the errors' variance has lately exceeded the expected."""
    wear: float
    """The share of the fitted cell's capacity that this one has lost."""
    shared_soc: float
    """Where all hypotheses look up the passing error, so that none wins by moving to where it is small; or NaN."""


@internal
def at(row: int, column: int) -> int:
    """Where a hypothesis keeps a covariance."""
    high, low = max(row, column), min(row, column)
    return COVARIANCE + high * (high + 1) // 2 + low


@internal
def predict(circuit: Circuit, noise: Noise, tuning: Tuning, own: Floats, block: Block, kept: Floats) -> None:
    hours = block.seconds / 3600
    own[SOC] += block.moved * (1 + own[SCALE]) - hours * own[OFFSET]
    _shear(own, SOC, OFFSET, -hours)
    _shear(own, SOC, SCALE, block.moved)

    net = block.net - hours * own[OFFSET]
    throughput = max(block.throughput - abs(block.net), 0.0) + abs(net) + 1e-12
    for row in range(LASTING):
        kept[row] = 1.0
    span = tuning.lasting_span + noise.make_std / 2 + block.wear
    kept[LASTING] = math.exp(-abs(block.moved) / span - block.seconds / LASTING_S)
    kept[OWN_HYSTERESIS] = math.exp(-circuit.hysteresis_rate * throughput)
    for row in range(QUICK_ERROR, ORDER):
        kept[row] = math.exp(-block.seconds / circuit.time_constants_s[row - OWN_HYSTERESIS])
    for row in range(LASTING, ORDER):
        own[row] *= kept[row]
        for column in range(row + 1):
            own[at(row, column)] *= kept[row] * kept[column]
    own[at(LASTING, LASTING)] += 1 - kept[LASTING] ** 2
    pull = (1 - kept[OWN_HYSTERESIS]) / throughput
    own[OWN_HYSTERESIS] = min(max(own[OWN_HYSTERESIS] + pull * net, -1.2), 1.2)
    _shear(own, OWN_HYSTERESIS, OFFSET, -pull * hours * (1 - own[OWN_HYSTERESIS] * net / throughput))

    # Charge that passed unseen between samples moved SoC and the branches alike, so the voltage tells of it.
    variance = tuning.count_noise**2 * block.count_variance
    own[at(SOC, SOC)] += variance + 1e-4**2 * hours
    variance = min(variance, (HIGHEST_UNSEEN_RATE * hours) ** 2)  # the rest did not pass within this block
    for row in range(QUICK_ERROR, ORDER):
        # Of a block that is long beside its time constant, a branch remembers only the end.
        half = max(block.seconds / circuit.time_constants_s[row - OWN_HYSTERESIS] / 2, 1e-3)
        forgotten = half * (1 + kept[row]) / max(1 - kept[row], 1e-3) - 1
        kept[row] = (1 - kept[row]) / max(hours, 1e-9)
        own[at(row, row)] += variance * kept[row] ** 2 * min(max(forgotten, 0.0), half)
        own[at(row, SOC)] += variance * kept[row]
        for column in range(QUICK_ERROR, row + 1):
            own[at(row, column)] += variance * kept[row] * kept[column]

    # Sensors and cells drift, so no filter may grow sure of them for good.
    own[at(OFFSET, OFFSET)] += (1e-3 if own[KIND] == OFFSET_SENSOR else 1e-4) ** 2 * min(hours, 24.0)
    own[at(SCALE, SCALE)] += (3e-3 if own[KIND] == UNLIKE else 5e-4) ** 2 * block.throughput
    walk = math.hypot(tuning.resistance_walk * noise.resistance_std, noise.make_std / 10)
    own[at(RESISTANCE, RESISTANCE)] += walk**2 * block.throughput


@internal
def _shear(own: Floats, target: int, source: int, factor: float) -> None:
    """The covariance once `factor` times one quantity is added to another."""
    own[at(target, target)] += factor * (2 * own[at(target, source)] + factor * own[at(source, source)])
    for other in range(ORDER):
        if other != target:
            own[at(target, other)] += factor * own[at(source, other)]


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
    """Correct by the block's voltage. Gives its log likelihood, and the squared miss in standard deviations."""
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
    _correct(own, work, variance * max(math.sqrt(miss) / 3, 1.0), miss_v)
    if own[SOC] > HIGHEST_SOC:
        # A count that overfills the cell says which way the sensor errs. The covariance stays as it is: taken as news
        # at every block, the long tail of one charge would drive the scale to any value.
        own[OFFSET] += (HIGHEST_SOC - own[SOC]) * own[at(OFFSET, SOC)] / (own[at(SOC, SOC)] + 0.005**2)
        own[SOC] = HIGHEST_SOC
    return _log_likelihood(variance, miss), miss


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


@internal
def observe_directly(own: Floats, quantity: int, value: float, std: float, cross: Floats) -> float:
    """Correct by a quantity known from elsewhere, as SoC is at the end of a charge. Gives the log likelihood."""
    miss, variance = value - own[quantity], own[at(quantity, quantity)] + std**2
    # A miss far past the filter's spread is this quantity's own fault, and must not be laid on the others.
    extra = max(miss**2 / 9 - variance, 0.0)
    own[at(quantity, quantity)] += extra
    for row in range(ORDER):
        cross[row] = own[at(row, quantity)]
    _correct(own, cross, variance + extra, miss)
    return _log_likelihood(variance, miss**2 / variance)


@internal
def _log_likelihood(variance: float, miss: float) -> float:
    return -0.5 * math.log(variance) - 3.5 * math.log1p(miss / 6)


@internal
def _correct(own: Floats, cross: Floats, variance: float, miss: float) -> None:
    for row in range(ORDER):
        gain = cross[row] / variance
        own[row] += gain * miss
        for column in range(row + 1):
            own[at(row, column)] -= gain * cross[column]
    own[SOC] = max(own[SOC], -0.09)
    own[OFFSET] = min(max(own[OFFSET], -0.5), 0.5)
    own[SCALE] = min(max(own[SCALE], -0.5), 1.5)
    own[RESISTANCE] = min(max(own[RESISTANCE], -0.95), 10.0)


@internal
def add_doubt(own: Floats, kind: int) -> None:
    """Make a hypothesis of this kind, by widening what that kind leaves open."""
    own[KIND] = kind
    if kind == OFFSET_SENSOR:
        own[at(OFFSET, OFFSET)] += FAULT_STD**2
    elif kind == GAIN_SENSOR:
        # A sensor that reads high makes the cell seem both larger and less resistive, by the same share.
        own[at(SCALE, SCALE)] += FAULT_STD**2
        own[at(RESISTANCE, SCALE)] += FAULT_STD**2
        own[at(RESISTANCE, RESISTANCE)] += FAULT_STD**2
    elif kind == UNLIKE:
        own[at(OFFSET, OFFSET)] += 0.002**2
        own[at(SCALE, SCALE)] += 0.025**2
        own[at(RESISTANCE, RESISTANCE)] += 0.15**2


@internal
def copy(source: Floats, target: Floats) -> None:
    """A plain loop compiles in a fraction of the time that an assignment to a slice takes."""
    for index in range(len(source)):
        target[index] = source[index]
