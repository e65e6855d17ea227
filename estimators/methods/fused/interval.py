"""The standard deviation of SoC that is reported: the filter's own, widened for what the filter cannot see."""

import math

import numpy as np

from estimators.circuit.equations import NEW_SOH, place_soc
from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.blocks import Block
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import HIGHEST_SOC

BEST_COUNT_STD = 0.001  # no count is better
WORN_STD = 0.05  # times the share of capacity that is gone: what a worn cell holds depends on its load and its rests
STRETCH_PER_SHIFT, STRETCH_SHARE = 2.0, 0.7
"""A smaller capacity and a steeper curve look alike, so the voltage cannot correct the depth of discharge for an error
of the capacity. That error is the curve's shift times the first, until it is known; then that share of its own."""
STRETCH_PER_CYCLE, MOST_STRETCH = 5e-4, 0.08  # until then it also grows with age, by 4 % in an idle year
STEEP_SOC = 0.15  # below this the voltage shows more and more how near the end is


@internal
def soc_std(battery: Record, block: Block, prior: Prior, tuning: Tuning) -> float:
    factor, soc = prior.interval_factor * tuning.interval_factor, min(max(battery.soc, 0.0), 1.0)
    std = factor * math.sqrt(battery.soc_variance + battery.block_charge_variance + BEST_COUNT_STD**2)
    std = math.hypot(std, WORN_STD * max(NEW_SOH - 1 / battery.scale, 0.0))
    unchecked = min(STRETCH_PER_SHIFT * tuning.shift + STRETCH_PER_CYCLE * block.age_cycles, MOST_STRETCH)
    stretch = STRETCH_SHARE * math.sqrt(block.scale_variance) / block.scale or unchecked
    placed = math.hypot(stretch * (block.pivot_soc - soc), STRETCH_SHARE * block.place_std)
    if block.family >= 0:  # a learned curve explains the voltage just as well if it is shifted between its ends
        placed = max(placed, tuning.shift * 4 * soc * (1 - soc))
    std = max(std, placed * min(soc / STEEP_SOC, 1.0))
    if not battery.anchored:  # it has only moved to and fro, and the errors of its hysteresis never average out
        std = max(std, battery.reversal * prior.blur[int(battery.family), place_soc(np.float64(battery.soc))[0]])
    return std + max(battery.soc - HIGHEST_SOC, 0.0)
