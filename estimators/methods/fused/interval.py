"""The standard deviation of SoC that is reported: the filter's own, widened for what the filter cannot see."""

import math

import numpy as np

from estimators.circuit.equations import NEW_SOH, place_soc
from estimators.filtering.compiled import internal
from estimators.interface import SECONDS_PER_HOUR
from estimators.methods.fused.blocks import Block
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.state import Record
from estimators.methods.fused.voltage import HIGHEST_SOC

BEST_COUNT_STD = 0.001  # no count is better
WORN_STD = 0.05  # times the share of capacity that is gone: what a worn cell holds depends on its load and its rests
STRETCH_PER_CYCLE, STRETCH_PER_H, MOST_STRETCH = 2e-4, 0.04 / 8766, 0.08
"""Lost lithium cuts the curve's end off and leaves the rest, so only a battery that runs empty shows it. Until then
the depth of discharge has this relative standard deviation at least: what a cell may lose by cycles and by time."""
STEEP_SOC = 0.15  # below this the voltage shows more and more how near the end is
END_SOC, END_SPAN = 0.03, 0.02  # and so much discharge below this SoC shows where it lies


@internal
def note_stretch(battery: Record, block: Block) -> None:
    """Keep how far the curve's end may have moved since the battery last ran empty."""
    stretch = STRETCH_PER_CYCLE * block.span / 2 + STRETCH_PER_H * block.seconds / SECONDS_PER_HOUR
    shown = math.exp(-block.span / END_SPAN) if battery.soc < END_SOC else 1.0
    battery.stretch_std = min(battery.stretch_std * shown + stretch, MOST_STRETCH)


@internal
def soc_std(battery: Record, prior: Prior) -> float:
    std = prior.interval_factor * math.sqrt(battery.soc_variance + battery.block_charge_variance + BEST_COUNT_STD**2)
    std = math.hypot(std, WORN_STD * max(NEW_SOH - 1 / battery.scale, 0.0))
    std = max(std, battery.stretch_std * (1 - battery.soc) * min(battery.soc / STEEP_SOC, 1.0))
    if not battery.anchored:  # it has only moved to and fro, and the errors of its hysteresis never average out
        std = max(std, battery.reversal * prior.blur[int(battery.family), place_soc(np.float64(battery.soc))[0]])
    return std + max(battery.soc - HIGHEST_SOC, 0.0)
