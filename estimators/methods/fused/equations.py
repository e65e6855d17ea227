"""The fused estimator's state equation, and its update by a voltage, for one Gaussian. See docs/fused.md."""

import math

from estimators.circuit.equations import BRANCH, Circuit
from estimators.filtering.compiled import Record, internal
from estimators.interface import SECONDS_PER_HOUR
from estimators.methods.fused.blocks import MIDDLE, SLOW, Block
from estimators.methods.fused.faults import OFFSET_STD, SCALE_WALK, WIDE_SCALE, WIDE_SCALE_STD, Spikes, reweigh
from estimators.methods.fused.gaussian import add, renew, set_marginal, update
from estimators.methods.fused.state import (
    BIAS,
    CURVE,
    FAST_RESISTANCE,
    OFFSET,
    ORDER,
    POLARISATION,
    SCALE,
    SLOW_RESISTANCE,
    SOC,
)
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import LEAST_RESISTANCE, NOISY_RESISTANCE
from estimators.signals.counting import IGNORANT_SOC

SOC_WALK = 0.0025  # for each root span: what a count loses to rounding and to the coulombic efficiency
OFFSET_WALK, LONGEST_DRIFT_H = 1.5e-4, 24.0  # C for each root hour, with temperature, and so for a day at most
HIDDEN_LOAD_H = 3.0  # a hidden load differs from its mean by about itself, for about this long
BIAS_H = 8.0  # the time in which the bias renews itself at rest, as a cell relaxes fully
DEPARTURE_SPAN = 1.0  # over which a factor on a known resistance returns to 1
RESISTANCE_H = 2400.0  # the time in which unused resistances move as far as over a span of 1
TEMPERATURE_WALK = 0.022  # of all resistances, for each root K by which the temperature moves
RESISTANCE_CORRELATION = 0.45  # among the three resistances of the library's cells
HIGHEST_UNSEEN_RATE = 1.5  # C; the most that the mean current between two samples differs from their readings
LEAST_RATE_STD = 1e-4  # C; keeps the slow branch's variance positive at rest
LOWEST_SOC = -0.08  # a warm cell gives a little more than its capacity
LEAST_SCALE = 0.1  # keeps the capacity positive
FRESH_CYCLES = 1.0  # so many tell of the capacity in full; later ones meet the same errors of the curve again
FULL_SWEEP = 0.7  # from this mean sign of the current on, the voltage tells of the capacity in full
HYSTERESIS_SPAN = 0.05  # the span in which the bias renews itself where the hysteresis changes sides
DEGREES_OF_FREEDOM = 6.0  # of the innovations' Student's t distribution
HUBER_STDS, IMPOSSIBLE_STDS = 3.0, 6.0
"""An innovation beyond the first counts less and less. One beyond the second cannot come from this Gaussian."""
_HOUR = 1e-9  # guards a division by a block of no length


@internal
def resistance_std(tuning: Tuning, row: int) -> float:
    return (tuning.fast_std, tuning.middle_std, tuning.slow_std)[row - FAST_RESISTANCE]


@internal
def start(gaussian: Record, tuning: Tuning) -> None:
    """The prior of a battery whose SoC could be anything."""
    gaussian.family, gaussian.log_weight, gaussian.jumped = 0, 0.0, 0.0
    for row in range(ORDER):
        gaussian.mean[row] = 1.0 if FAST_RESISTANCE <= row <= SLOW_RESISTANCE else 0.0
        for column in range(ORDER):
            gaussian.covariance[row, column] = 1.0 if row == column else 0.0
    gaussian.mean[SOC], gaussian.mean[SCALE] = IGNORANT_SOC, WIDE_SCALE
    gaussian.covariance[OFFSET, OFFSET], gaussian.covariance[SCALE, SCALE] = OFFSET_STD**2, WIDE_SCALE_STD**2
    for row in range(FAST_RESISTANCE, ORDER):
        for column in range(FAST_RESISTANCE, ORDER):
            correlation = 1.0 if row == column else RESISTANCE_CORRELATION
            gaussian.covariance[row, column] = (
                resistance_std(tuning, row) * resistance_std(tuning, column) * correlation
            )


@internal
def predict(gaussian: Record, battery: Record, block: Block, circuit: Circuit, tuning: Tuning) -> None:
    """The time update. SoC follows the count, and all else is a Gauss-Markov process or a random walk."""
    add(gaussian, SOC, SCALE, block.charge)
    add(gaussian, SOC, OFFSET, -block.offset_h)
    hours = block.seconds / SECONDS_PER_HOUR
    renewal = (
        block.span * (1 / tuning.bias_span + block.unusual * (1 - abs(battery.sweep)) / HYSTERESIS_SPAN)
        + hours / BIAS_H
    )
    # A hidden load moves a battery on unseen. One that moves to and fro meets the same error of the curve again.
    hidden = battery.reads_zero * battery.least_rate / 2 * block.offset_h
    renew(gaussian, BIAS, math.exp(-renewal - hidden / tuning.bias_span), 0.0, 1.0)
    renew(gaussian, CURVE, math.exp(-(block.span * battery.sweep**2 + hidden) / tuning.search_span), 0.0, 1.0)
    kept = math.exp(-block.seconds / circuit.time_constants_s[SLOW - BRANCH])
    load = (battery.regressors[MIDDLE] ** 2 + battery.regressors[SLOW] ** 2) / circuit.capacity_ah**2
    renew(gaussian, POLARISATION, kept, 0.0, tuning.polarisation_noise**2 * load + LEAST_RATE_STD**2)

    # Charge that passed unseen between samples moved SoC and the slow branch alike, so the voltage tells of it.
    gaussian.covariance[SOC, SOC] += block.charge_variance + SOC_WALK**2 * block.span
    unseen, gain = min(block.charge_variance, (HIGHEST_UNSEEN_RATE * hours) ** 2), (1 - kept) / max(hours, _HOUR)
    gaussian.covariance[POLARISATION, POLARISATION] += unseen * gain**2
    gaussian.covariance[SOC, POLARISATION] += unseen * gain
    gaussian.covariance[POLARISATION, SOC] += unseen * gain

    if battery.reads_zero:
        gaussian.covariance[SOC, SOC] += battery.offset**2 * HIDDEN_LOAD_H * block.offset_h
    gaussian.covariance[OFFSET, OFFSET] += OFFSET_WALK**2 * min(hours, LONGEST_DRIFT_H)
    gaussian.covariance[SCALE, SCALE] += SCALE_WALK**2 * block.span / 2

    if block.family >= 0:  # the lasting resistances are known, and these factors only depart from them for a while
        kept = math.exp(-block.span / DEPARTURE_SPAN - hours / BIAS_H)
        for row in range(FAST_RESISTANCE, ORDER):
            renew(gaussian, row, kept, 1.0, resistance_std(tuning, row) ** 2)
    # A resistance walks in proportion to its size, until it is as uncertain as it is large.
    span, sizes = min(block.span + hours / RESISTANCE_H, 1.0), gaussian.cross_covariance
    for row in range(FAST_RESISTANCE, SLOW_RESISTANCE + 1):
        size = max(gaussian.mean[row], NOISY_RESISTANCE)
        sizes[row] = size if gaussian.covariance[row, row] < size**2 else 0.0
        walk = tuning.slow_walk if row == SLOW_RESISTANCE else tuning.own_walk
        gaussian.covariance[row, row] += (walk * sizes[row]) ** 2 * span
    common = tuning.common_walk**2 * span + TEMPERATURE_WALK**2 * block.warming_k
    for row in range(FAST_RESISTANCE, SLOW_RESISTANCE + 1):
        for column in range(FAST_RESISTANCE, SLOW_RESISTANCE + 1):
            gaussian.covariance[row, column] += common * sizes[row] * sizes[column]


@internal
def innovation_stds(gaussian: Record) -> float:
    return abs(gaussian.innovation) / math.sqrt(gaussian.innovation_variance)


@internal
def log_likelihood(gaussian: Record, stds: float, tuning: Tuning, first: bool) -> float:
    """Of an innovation of so many standard deviations, by Student's t: one odd block decides nothing."""
    tail = (DEGREES_OF_FREEDOM + 1) / 2 * math.log1p(stds**2 / DEGREES_OF_FREEDOM)
    if first:
        return -math.log(gaussian.innovation_variance) / 2 - tail
    # The white noise is set high on purpose. Were it normalised, a hypothesis would win by expecting little of it.
    return -tuning.occam * math.log(gaussian.innovation_variance / gaussian.white_variance) / 2 - tail


@internal
def correct(gaussian: Record, battery: Record, block: Block, spikes: Spikes) -> None:
    """The measurement update, with Huber's weight, and the `belief` that follows. An impossible voltage is left out."""
    stds, scale, scale_variance = innovation_stds(gaussian), gaussian.mean[SCALE], gaussian.covariance[SCALE, SCALE]
    if stds < IMPOSSIBLE_STDS:
        update(gaussian, gaussian.innovation, gaussian.innovation_variance * max(stds / HUBER_STDS, 1.0))
    # The scale is this filter's own only until the estimator of ageing has a capacity. Then it is that one's.
    share = min(battery.sweep**2 / FULL_SWEEP**2, 2 - battery.cycles / FRESH_CYCLES)
    if block.scale_variance:
        set_marginal(gaussian, SCALE, block.scale, block.scale_variance)
    elif share < 1:
        scale += max(share, 0.0) * (gaussian.mean[SCALE] - scale)
        scale_variance += max(share, 0.0) * (gaussian.covariance[SCALE, SCALE] - scale_variance)
        set_marginal(gaussian, SCALE, scale, scale_variance)
    for row in range(FAST_RESISTANCE, SLOW_RESISTANCE + 1):
        gaussian.mean[row] = max(gaussian.mean[row], LEAST_RESISTANCE)
    gaussian.mean[SCALE] = max(gaussian.mean[SCALE], LEAST_SCALE)
    reweigh(gaussian, spikes)
    excess = gaussian.belief[SOC] - min(max(gaussian.belief[SOC], LOWEST_SOC), gaussian.highest_soc)
    gaussian.mean[SOC] -= excess
    gaussian.belief[SOC] -= excess
