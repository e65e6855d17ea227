"""The true priors of the current sensor's offset and of the scale, applied to a filter that ran on wide ones.

Most sensors have no offset and most capacities are as stated, but a few are far off: each prior is a spike on a slab.
The Kalman filter uses the slab alone. As both quantities are all but constant, the posterior under a spike is that
filter's, conditioned on the spike, and its evidence is the ratio of posterior to prior density there (Savage and
Dickey). So one filter serves every kind of sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.state import OFFSET, ORDER, SCALE, SOC
from estimators.methods.fused.tuning import Tuning
from estimators.signals.regimes import OFFSET_REST_RATE

OFFSET_STD = 0.04  # C; of a faulty sensor, such as a Hall sensor sized for 4C that is 1 % off
SOUND_OFFSET_STD = 0.0005  # C; of a sound one
IDLE_STD = 0.002  # C; how far an offset lies from the reading at rest, by noise and a small standby load
STILL_RATE = 0.003  # C; a reading that moves by less stands still
REST_PROBABILITY = 0.75  # that a battery whose reading stands still at a small value carries no standby load
IDLE_BLOCKS = 8  # a reading that stands still for so many blocks is the idle reading
ZERO_BLOCKS, ZERO_SHARE, DITHERING_SHARE = 30, 0.875, 0.6
"""Of so many recent idle blocks near zero, a dead band shows the first share as exactly zero, and noise the second."""
OFFSET_BLOCKS = 100  # one that the voltage bears out as an offset outlasts a load that happens to cancel it
FLAGGED_OFFSET = 0.015  # C; from here on an offset is a fault, and is named
DEAD_BAND_ODDS, DEAD_BAND_H = 0.03, 20.0
"""That a reading of exactly zero hides a load, and the time in which those odds grow by 1: a cycler rests for hours."""
HIDDEN_LOAD_PARTS = 3.0  # such a load is half the band, give or take one part in this many
WIDE_SCALE, WIDE_SCALE_STD = 1.15, 0.5  # the slab: any capacity that someone might state by mistake
SCALE_WALK = 0.005  # how the scale moves as a cell wears, for each root cycle
_NEVER = 1e-6  # a weight that only keeps the evidence above zero
_SLAB = 1e6  # the variance of a pseudo-measurement that changes nothing


class Spikes(NamedTuple):
    """Each component as a pseudo-measurement, and its prior weight over the filter's own prior density there."""

    offsets: tuple[float, float, float]
    offset_variances: tuple[float, float, float]
    offset_weights: tuple[float, float, float]
    scales: tuple[float, float, float]
    scale_variances: tuple[float, float, float]
    scale_weights: tuple[float, float, float]


@internal
def density(distance: float, variance: float) -> float:
    return math.exp(-(distance**2) / variance / 2) / math.sqrt(2 * math.pi * variance)


@internal
def note_idling(battery: Record) -> bool:
    """Keep the small reading at which the current stands still most, by a running majority vote. True if it is new.

    A sensor that keeps idling at exactly zero has no offset, but may hide a small load while it does. Once it
    `reads_zero`, the filter's offset stands for that load, and counts only while the reading is zero.
    """
    rate = battery.last_rate
    if abs(rate) >= OFFSET_REST_RATE or battery.block_rate_change >= STILL_RATE:
        return False
    if battery.idle_blocks and abs(rate - battery.idle_rate) < STILL_RATE:
        memory = OFFSET_BLOCKS if abs(battery.offset) > FLAGGED_OFFSET else IDLE_BLOCKS
        battery.idle_blocks = min(battery.idle_blocks + 1, memory)
        battery.idle_rate += (rate - battery.idle_rate) / battery.idle_blocks
        if abs(rate) < STILL_RATE:
            battery.zero_share += ((rate == 0 and battery.block_rate_change == 0) - battery.zero_share) / ZERO_BLOCKS
            battery.reads_zero = battery.zero_share > (DITHERING_SHARE if battery.reads_zero else ZERO_SHARE)
        return False
    replaced = battery.idle_blocks == 1
    battery.idle_blocks -= 1
    if battery.idle_blocks <= 0:
        battery.idle_rate, battery.idle_blocks = rate, 1
    return replaced


@internal
def _narrowed(mean: float, std: float, probability: float, wear: float) -> tuple[float, float, float]:
    """The pseudo-measurement, and its weight, that turn the scale's slab into a narrower prior."""
    narrow, wide = std**2 + wear, WIDE_SCALE_STD**2 + wear
    variance = 1 / (1 / narrow - 1 / wide)
    value = variance * (mean / narrow - WIDE_SCALE / wide)
    return value, variance, probability / density(value - WIDE_SCALE, wide + variance)


@internal
def spikes_of(battery: Record, tuning: Tuning, capacity_known: bool) -> Spikes:
    """The offset is zero, what the idle reading suggests, or anything. The scale is 1, near 1, or anything.

    A capacity that is known has its prior in it already.
    """
    faulty, idle, idle_std = np.float64(battery.offset_probability), np.float64(battery.idle_rate), IDLE_STD
    if battery.reads_zero:
        # A hidden load is smaller than any that the sensor has shown.
        idle, idle_std = battery.least_rate / 2.0, battery.least_rate / HIDDEN_LOAD_PARTS
        sound, at_idle, elsewhere = 1.0, DEAD_BAND_ODDS + battery.zero_h / DEAD_BAND_H, faulty * _NEVER
    else:
        resting = REST_PROBABILITY * min(battery.idle_blocks / IDLE_BLOCKS, 1.0) ** 2
        standby = (1 - resting) / (2 * OFFSET_REST_RATE)
        sound = (1 - faulty) * (standby + resting * density(idle, (STILL_RATE / 2) ** 2))
        at_idle, elsewhere = faulty * resting * density(idle, OFFSET_STD**2), faulty * standby
    wear, as_stated = SCALE_WALK**2 * battery.cycles, 0.0 if battery.clipped else tuning.usual_probability
    usual = _narrowed(1.0, tuning.usual_scale_std, as_stated, wear)
    near = _narrowed(tuning.scale_mean, tuning.scale_std, 1 - as_stated, wear)
    return Spikes(
        (0.0, idle, 0.0),
        (SOUND_OFFSET_STD**2, idle_std**2, _SLAB),
        (sound / density(0.0, OFFSET_STD**2), at_idle / density(idle, OFFSET_STD**2), elsewhere / density(0.0, _SLAB)),
        (usual[0], near[0], 1.0),
        (usual[1], near[1], _SLAB),
        (
            usual[2] * (not capacity_known),
            near[2] * (not capacity_known),
            tuning.wide_probability / density(0.0, _SLAB),
        ),
    )


@internal
def reweigh(gaussian: Record, spikes: Spikes) -> None:
    """Set `belief`, `belief_variance` and `log_evidence`: the moments and the weight of the mixture over the spikes."""
    shared = gaussian.covariance[OFFSET, SCALE]
    # Each component moves the mean by P[:, (offset, scale)] u, where u = S⁻¹ ν, and the covariance by a like form in
    # −S⁻¹. So the mixture's moments follow from the mean of u and of u uᵀ − S⁻¹.
    total = by_offset = by_scale = offset_offset = offset_scale = scale_scale = 0.0
    for first in range(len(spikes.offsets)):
        offset_variance = gaussian.covariance[OFFSET, OFFSET] + spikes.offset_variances[first]
        offset_distance = spikes.offsets[first] - gaussian.mean[OFFSET]
        for second in range(len(spikes.scales)):
            scale_variance = gaussian.covariance[SCALE, SCALE] + spikes.scale_variances[second]
            scale_distance = spikes.scales[second] - gaussian.mean[SCALE]
            inverse = 1 / (offset_variance * scale_variance - shared**2)
            offset_pull = (scale_variance * offset_distance - shared * scale_distance) * inverse
            scale_pull = (offset_variance * scale_distance - shared * offset_distance) * inverse
            weight = spikes.offset_weights[first] * spikes.scale_weights[second] * math.sqrt(inverse)
            weight *= math.exp(-(offset_pull * offset_distance + scale_pull * scale_distance) / 2)
            total += weight
            by_offset, by_scale = by_offset + weight * offset_pull, by_scale + weight * scale_pull
            offset_offset += weight * (offset_pull**2 - scale_variance * inverse)
            offset_scale += weight * (offset_pull * scale_pull + shared * inverse)
            scale_scale += weight * (scale_pull**2 - offset_variance * inverse)
    for row in range(ORDER):
        with_offset, with_scale = gaussian.covariance[row, OFFSET], gaussian.covariance[row, SCALE]
        shift = (with_offset * by_offset + with_scale * by_scale) / total
        gaussian.belief[row] = gaussian.mean[row] + shift
        if row in (SOC, OFFSET, SCALE):
            change = with_offset**2 * offset_offset + 2 * with_offset * with_scale * offset_scale
            change = (change + with_scale**2 * scale_scale) / total - shift**2
            gaussian.belief_variance[row] = max(gaussian.covariance[row, row] + change, 0.0)
    gaussian.log_evidence = math.log(total)
