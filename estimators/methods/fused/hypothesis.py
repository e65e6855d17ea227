"""One hypothesis: a Kalman filter, its prediction and its corrections."""

import math
from typing import NamedTuple

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.methods.fused.layout import (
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
    SOC,
    UNLIKE,
)
from estimators.methods.fused.noise import Noise, Tuning

LASTING_S = 30_000.0
FAULT_STD = 0.04
"""A faulty sensor's offset, in multiples of the capacity, or its gain error."""
SOUND_OFFSET_STD = 0.0005
HIGHEST_UNSEEN_RATE = 1.5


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
def observe_directly(own: Floats, quantity: int, value: float, std: float, cross: Floats) -> float:
    """Correct by a quantity known from elsewhere, as SoC is at the end of a charge. Gives the log likelihood."""
    miss, variance = value - own[quantity], own[at(quantity, quantity)] + std**2
    # A miss far past the filter's spread is this quantity's own fault, and must not be laid on the others.
    extra = max(miss**2 / 9 - variance, 0.0)
    own[at(quantity, quantity)] += extra
    for row in range(ORDER):
        cross[row] = own[at(row, quantity)]
    correct(own, cross, variance + extra, miss)
    return log_likelihood(variance, miss**2 / variance)


@internal
def log_likelihood(variance: float, miss: float) -> float:
    return -0.5 * math.log(variance) - 3.5 * math.log1p(miss / 6)


@internal
def correct(own: Floats, cross: Floats, variance: float, miss: float) -> None:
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
