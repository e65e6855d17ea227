"""Advance the hypotheses of a search by one block, weigh them, and keep the moments of their mixture."""

import math
from typing import NamedTuple

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.blocks import Block
from estimators.methods.fused.equations import (
    HUBER_STDS,
    IMPOSSIBLE_STDS,
    correct,
    innovation_stds,
    log_likelihood,
    predict,
)
from estimators.methods.fused.faults import Spikes, reweigh
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import LEAP, SWAP, Workspace
from estimators.methods.fused.state import (
    BIAS,
    FAST_RESISTANCE,
    HELD,
    HYPOTHESES,
    LOG_WEIGHT,
    OFFSET,
    ORDER,
    SCALE,
    SOC,
    UNUSED,
    load,
    store,
)
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import linearise

HOLD_S = 900.0  # so long after a leap, it may still be the voltage that is wrong, and not the count
FALSE_VOLTAGE_STDS = 0.7  # an impossible voltage then costs the count's hypothesis what this innovation would
DOUBTFUL_VOLTAGE_STDS = 2.0  # or this one, where a jump is the likelier cause
HELD_LOG_WEIGHT = -12.0  # and its weight falls no lower than this, against the best one's
DROPPED_LOG_WEIGHT, SETTLING_S = -16.0, 30.0  # a hypothesis this far behind is dropped, once the branches have settled
STRAY_STDS, STRAY_SOC, STRAY_SHARE = 3.5, 0.035, 3e-4
"""One Gaussian can stand for the mixture when no more than that share lies so far out, or in another family."""


class Fit(NamedTuple):
    least_stds: float
    """The smallest of the hypotheses' innovations, in standard deviations. The next three are the best hypothesis's."""
    innovation_v: float
    load_v: float
    bias: float
    found: bool
    """Whether the search may end."""


@internal
def advance_search(
    work: Workspace, battery: Record, block: Block, spikes: Spikes, circuit: Circuit, prior: Prior, tuning: Tuning,
    first: bool,
) -> Fit:  # fmt: skip
    """The `first` block is the one that the search was laid out on."""
    hypothesis, scan = work.hypothesis, work.scan
    holding, held_fits = battery.search_cause >= SWAP and battery.search_s < HOLD_S, False
    least_stds, best, innovation_v, load_v, bias = math.inf, -math.inf, 0.0, 0.0, 0.0
    for slot in range(HYPOTHESES):
        scan.weight[slot] = UNUSED
        if battery.hypotheses[slot, LOG_WEIGHT] > UNUSED / 2:
            load(hypothesis, battery.hypotheses[slot])
            if not first:
                predict(hypothesis, battery, block, circuit, tuning)
            reweigh(hypothesis, spikes)
            linearise(hypothesis, battery, block, circuit, prior, tuning)
            stds = innovation_stds(hypothesis)
            least_stds, counted_stds = min(least_stds, stds), min(stds, IMPOSSIBLE_STDS)
            if slot == HELD and holding and stds > IMPOSSIBLE_STDS:
                counted_stds = FALSE_VOLTAGE_STDS if battery.search_cause == LEAP else DOUBTFUL_VOLTAGE_STDS
            if slot == HELD:
                held_fits = stds < HUBER_STDS
            hypothesis.log_weight += log_likelihood(hypothesis, counted_stds, tuning, first)
            correct(hypothesis, battery, block, spikes)
            store(hypothesis, battery.hypotheses[slot])
            scan.weight[slot], scan.family[slot] = hypothesis.log_weight + hypothesis.log_evidence, hypothesis.family
            scan.jumped[slot] = hypothesis.jumped
            for row in range(ORDER):
                scan.belief[slot, row] = hypothesis.belief[row]
                scan.belief_variance[slot, row] = hypothesis.belief_variance[row]
            if scan.weight[slot] > best:
                best, battery.family = scan.weight[slot], hypothesis.family
                innovation_v = 0.0 if hypothesis.on_knee else hypothesis.innovation
                load_v, bias = hypothesis.load_v, hypothesis.belief[BIAS]
    total = 0.0
    for slot in range(HYPOTHESES):
        relative = scan.weight[slot] - best
        if relative > UNUSED / 2:
            lift = max(HELD_LOG_WEIGHT - relative, 0.0) if holding and slot == HELD else 0.0
            dropped = relative + lift < DROPPED_LOG_WEIGHT and battery.search_s >= SETTLING_S
            battery.hypotheses[slot, LOG_WEIGHT] += UNUSED if dropped else lift - best
        scan.weight[slot] = math.exp(relative)
        total += scan.weight[slot]
    for slot in range(HYPOTHESES):
        scan.weight[slot] /= total
    found = _note_mixture(battery, scan, tuning) and battery.search_s >= SETTLING_S
    if battery.search_cause == LEAP and holding:  # it lasts until the voltage has come back, or has stayed for long
        found = held_fits and not first and 2 * battery.jumped < 1
    return Fit(least_stds, innovation_v, load_v, bias, found)


@internal
def _note_mixture(battery: Record, scan: Record, tuning: Tuning) -> bool:
    """Keep the mixture's moments, and say whether one Gaussian could stand for it."""
    soc, soc_variance = _moments(scan, SOC)
    battery.soc, battery.soc_variance = soc, soc_variance
    battery.scale, battery.scale_variance = _moments(scan, SCALE)
    battery.offset, battery.offset_variance = _moments(scan, OFFSET)
    battery.resistance, _ = _moments(scan, FAST_RESISTANCE)
    stray = jumped = 0.0
    for slot in range(HYPOTHESES):
        if scan.weight[slot] > 0:
            far = (scan.belief[slot, SOC] - soc) ** 2 > max(STRAY_STDS**2 * soc_variance, STRAY_SOC**2)
            stray += scan.weight[slot] if far or scan.family[slot] != battery.family else 0.0
            jumped += scan.weight[slot] * scan.jumped[slot]
    battery.jumped = jumped
    return soc_variance < tuning.found_std**2 and stray < STRAY_SHARE


@internal
def _moments(scan: Record, row: int) -> tuple[float, float]:
    mean = square = 0.0
    for slot in range(HYPOTHESES):
        if scan.weight[slot] > 0:
            mean += scan.weight[slot] * scan.belief[slot, row]
            square += scan.weight[slot] * (scan.belief_variance[slot, row] + scan.belief[slot, row] ** 2)
    return mean, max(square - mean**2, 0.0)
