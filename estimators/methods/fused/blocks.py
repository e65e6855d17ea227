"""Samples are counted one by one, and averaged into the blocks that the filter takes."""

import math

import numpy as np

from estimators.circuit.equations import BRANCH, CHANNELS, HYSTERESIS, SERIES, Circuit, place_temperature
from estimators.filtering.compiled import Record, internal
from estimators.health.ageing.prior import COLD, KNOTS, LAGGING, LEAD, LONGEST_OHMIC_S, OHMIC, ORDER
from estimators.health.ageing.window import COLD_STEP_K, DIFFUSION_PER_STEP
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR
from estimators.methods.fused.prior import Prior
from estimators.signals.regimes import NO_LOAD_H, OFFSET_REST_RATE, REST_RATE

QUICKEST, QUICK, MIDDLE, SLOW = range(BRANCH, CHANNELS)

BLOCK_S = 4.75  # a block is 5 s of samples at any usual rate, or one sample if they come more slowly
ARRHENIUS_PER_K = 0.03  # the share by which resistances grow for each K of cold; warmth lowers them half as fast
TEMPERATURE_S = 60.0  # smooths the temperature, so that a sensor's noise is not taken for a change
SWAP_S = 15.0  # a swap takes at least this long
SKIPPED_BLOCKS = 3.0  # a logger fell silent if a block is so many times as long as the last
STEADY_RATE = 0.1  # C; a current is steady while the branches lag it by less
MILD_C = 20.0  # below this, a cell's rest voltage depends on its past more and more


BLOCK = np.dtype(
    [
        ("seconds", "f8"),
        ("offset_h", "f8"),  # the time over which the current sensor's offset was counted
        ("charge", "f8"),  # counted, in capacities
        ("charge_variance", "f8"),
        ("lead", "f8"),  # how far the count at the block's end is ahead of its mean
        ("span", "f8"),  # how far SoC moved, not counting quick reversals
        ("voltage_v", "f8"),
        ("unusual", "f8"),  # how far the hysteresis state is from the one that the curve was measured in
        ("layer", "i8"),  # the tables' layer below the temperature, and the share of the one above
        ("warm", "f8"),
        ("warming_k", "f8"),
        ("cold_k", "f8"),
        ("beyond_k", "f8"),  # how far the temperature lies outside the training logs'
        ("charging", "?"),
        ("paused", "?"),  # whether no current flowed for long enough to swap the battery
        ("skipped", "?"),  # whether the logger fell silent for that long
        ("settled", "?"),  # whether it is met at rest, or has steadily charged or rested
        # From the estimator of ageing: see `aged.read_known`.
        ("scale", "f8"),
        ("scale_variance", "f8"),  # 0 until it has a capacity
        ("age_cycles", "f8"),
        ("unexplained", "?"),  # whether no battery of this model fits the recent use
        ("pivot_soc", "f8"),
        ("place_std", "f8"),
        ("family", "i8"),  # that of what follows, or -1 until it has learned the curve
        ("found", "f8", (ORDER,)),
        ("curve_stds_v", "f8", (len(KNOTS),)),
        ("drops", "f8", (CHANNELS,)),  # the factor on each of the circuit's resistances
        ("lead_soc", "f8"),  # by which the particles' surface runs ahead
    ],
    align=True,
)
Block = Record
"""A few seconds of samples, as a `BLOCK`. The voltage is linear in the regressors, so means obey the model too."""


@internal
def lags(circuit: Circuit, channel: int) -> bool:
    """Whether the estimator of ageing counts a channel as part of the lagging drop."""
    return channel >= BRANCH and circuit.time_constants_s[channel - BRANCH] >= LONGEST_OHMIC_S


@internal
def add_sample(battery: Record, dt_s: float, voltage_v: float, rate: float, charge: float, variance: float) -> None:
    """Add a sample, after the regressors have advanced to it. `rate` is in C, and the charge in capacities."""
    for channel in range(CHANNELS):
        battery.block_regressors[channel] += battery.regressors[channel]
    battery.block_samples += 1
    battery.block_s += dt_s
    battery.block_voltage_v += voltage_v
    battery.block_charge += charge
    battery.block_charge_sum += battery.block_charge
    battery.block_charge_variance += variance
    battery.block_rate_change = max(battery.block_rate_change, abs(rate - battery.last_rate))
    battery.last_rate, battery.voltage_v = rate, voltage_v
    if rate:
        battery.least_rate = min(battery.least_rate, abs(rate))


@internal
def take_block(block: Block, battery: Record, circuit: Circuit, prior: Prior, temperature_c: float, seen: bool) -> None:
    """Put the open block's means in `block`, and the regressors' in `block_regressors`. A gap's is not `seen`."""
    samples, capacity_ah, slow_a = battery.block_samples, circuit.fitted_ah, battery.regressors[SLOW]
    for channel in range(CHANNELS):
        battery.block_regressors[channel] /= samples
    block.seconds, block.offset_h = battery.block_s, battery.block_offset_s / SECONDS_PER_HOUR
    block.charge, block.charge_variance = battery.block_charge, battery.block_charge_variance
    hours = block.seconds / SECONDS_PER_HOUR
    block.lead = block.charge - battery.block_charge_sum / samples
    block.span = abs(slow_a / capacity_ah * hours if seen else block.charge)
    block.voltage_v = battery.block_voltage_v / samples
    block.unusual = abs(battery.block_regressors[HYSTERESIS] - prior.usual_hysteresis)

    warming_k = (temperature_c - battery.temperature_c) * block.seconds / (block.seconds + TEMPERATURE_S)
    battery.temperature_c += warming_k
    block.layer, block.warm = place_temperature(circuit, temperature_c)
    colder_k, warmer_k = max(prior.coldest_c - temperature_c, 0.0), max(temperature_c - prior.warmest_c, 0.0)
    block.warming_k = abs(warming_k)
    block.cold_k = max(MILD_C - temperature_c, 0.0)
    block.beyond_k = colder_k + warmer_k
    ohmic = lagging = ARRHENIUS_PER_K * (colder_k - warmer_k / 2)
    if block.family >= 0:
        found, cold = block.found, (ROOM_TEMPERATURE_C - temperature_c) / COLD_STEP_K
        ohmic, lagging = found[OHMIC] + found[COLD] * cold, found[LAGGING] + found[COLD] * cold
        lead_h = found[LEAD] * math.exp(DIFFUSION_PER_STEP * cold)
        block.lead_soc = lead_h * battery.block_regressors[SLOW] * block.scale / capacity_ah
    ohmic, lagging = math.exp(ohmic), math.exp(lagging)
    for channel in range(CHANNELS):
        block.drops[channel] = lagging if lags(circuit, channel) else ohmic

    block.charging = min(battery.regressors[SERIES], battery.regressors[MIDDLE]) > capacity_ah / NO_LOAD_H
    block.paused = block.seconds > SWAP_S and abs(block.charge) < OFFSET_REST_RATE * hours
    block.skipped = block.seconds > max(SWAP_S, SKIPPED_BLOCKS * max(battery.last_block_s, BLOCK_S))
    battery.last_block_s = block.seconds
    series_a, middle_a = battery.block_regressors[SERIES], battery.regressors[MIDDLE]
    steady = max(abs(series_a - middle_a), abs(middle_a - slow_a) / 2) < STEADY_RATE * capacity_ah
    resting = abs(series_a) < OFFSET_REST_RATE * capacity_ah and (block.paused or not seen)
    block.settled = resting or (steady and min(series_a, slow_a) > -REST_RATE * capacity_ah)


@internal
def empty_block(battery: Record) -> None:
    for channel in range(CHANNELS):
        battery.block_regressors[channel] = 0.0
    battery.block_samples = battery.block_s = battery.block_offset_s = battery.block_voltage_v = 0.0
    battery.block_charge = battery.block_charge_sum = battery.block_charge_variance = battery.block_rate_change = 0.0
