"""Watch how well the model fits a battery, and turn that into flags."""

import math

from estimators.filtering.compiled import Record, internal
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR
from estimators.methods.fused.blocks import BLOCK_S, SLOW, Block
from estimators.methods.fused.equations import FULL_SWEEP, LOWEST_SOC
from estimators.methods.fused.faults import FLAGGED_OFFSET, OFFSET_STD, STILL_RATE
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import LEAP, SWAP

SCATTER_BLOCKS, SLOW_BLOCKS = 12.0, 100.0  # the memories of the innovations' scatter; the second, of the load too
SCATTER_STEP, SCATTER_STEP_V = 4.0, 0.01  # one block adds at most so many times the scatter, and so much
IMPOSSIBLE_S, LEAST_BLOCKS = 600.0, 10  # the memory of the share of blocks whose voltage was impossible
SWEEP_SPAN = 0.15  # of the current's sign
ZERO_H = 48.0  # of the time at a reading of zero
RELOCATION_SPAN = 1.5  # and of a relocation
ANCHORED_SOC = 0.97  # a battery that is surely above this is full, which anchors its count
EMPTY_SOC = 0.06  # one that goes on discharging below this overruns its stated capacity

CONVERGING_S, CONVERGED_STD = 300.0, 0.01  # a new search is flagged for this long, unless it is this sure

# Beyond any of these, the readings cannot come from the stated battery.
LEAST_CREDIBLE_SCALE, LARGEST_CREDIBLE_SCALE = 0.62, 1.55
WEAR_PER_CYCLE = 0.01  # is added to the limits on a high scale, since a cell may be watched as it dies
LARGEST_RESISTANCE = 15.0  # times the model's
LARGEST_OFFSET = 3 * OFFSET_STD  # C; the SoC moves far more than the readings say
HIGH_RESISTANCE, HIGH_SCALE = 3.5, 1.35  # an overstated capacity raises both, and so shows sooner than in either
MOST_IMPOSSIBLE, MOST_RELOCATIONS = 0.3, 2.5  # a share of the blocks, and a count
MOST_OVERRUN = EMPTY_SOC - LOWEST_SOC
"""The charge, in capacities, drawn from an empty battery or at more than a full one's voltage."""
MOST_SCATTER_V, SCATTER_V_PER_RATE = 0.03, 0.3  # the voltage moves more than its current explains, as with mAh for Ah

MISMATCH = int(Flag.MODEL_MISMATCH)
_CONVERGING, _OFFSET, _HIDDEN_LOAD, _SOC_JUMP = map(
    int, (Flag.CONVERGING, Flag.CURRENT_OFFSET, Flag.HIDDEN_LOAD, Flag.SOC_JUMP)
)


@internal
def forget(battery: Record) -> None:
    battery.scatter_v2 = battery.slow_scatter_v2 = battery.impossible_share = battery.relocations = 0.0
    battery.cycles = battery.sweep = battery.reversal = battery.zero_h = battery.square_rate = battery.overrun = 0.0


@internal
def note_fit(battery: Record, block: Block, prior: Prior, innovation_v: float, impossible: bool, opened: bool) -> None:
    """Keep how the innovations scatter, and how often they are impossible. A search may just have `opened`."""
    if not (opened or impossible or (battery.searching and battery.search_cause == LEAP)):
        # Differences, so that a steady error is not taken for noise; bounded, so that one step of it is not either.
        change_v2 = (innovation_v - battery.innovation_v) ** 2 / 2
        change_v2 = min(change_v2, SCATTER_STEP**2 * battery.scatter_v2 + SCATTER_STEP_V**2)
        battery.scatter_v2 += (change_v2 - battery.scatter_v2) / SCATTER_BLOCKS
        battery.slow_scatter_v2 += (change_v2 - battery.slow_scatter_v2) / SLOW_BLOCKS
    battery.innovation_v = 0.0 if opened else innovation_v
    memory = min(block.seconds / IMPOSSIBLE_S, 1 / LEAST_BLOCKS)
    battery.impossible_share += memory * (impossible - battery.impossible_share)
    battery.relocations *= math.exp(-block.span / RELOCATION_SPAN)
    at_end = battery.soc < EMPTY_SOC or block.voltage_v > prior.ceilings_v[int(battery.family)]
    battery.overrun = max(battery.overrun - (block.charge if at_end else block.span / 2), 0.0)


@internal
def note_use(battery: Record, block: Block) -> None:
    """Keep what kind of load the battery has, which says how far the voltage can be believed."""
    battery.cycles += block.span / 2
    battery.sweep += min(block.span / SWEEP_SPAN, 1.0) * (math.copysign(1.0, battery.regressors[SLOW]) - battery.sweep)
    battery.reversal = min(max(battery.reversal, block.unusual**2), 1.0)
    full = battery.soc > ANCHORED_SOC and battery.soc_variance < (1 - ANCHORED_SOC) ** 2
    battery.anchored = battery.anchored or full or abs(battery.sweep) > FULL_SWEEP
    battery.zero_h *= math.exp(-block.seconds / SECONDS_PER_HOUR / ZERO_H)
    battery.zero_h += block.offset_h * battery.reads_zero
    battery.square_rate += (battery.last_rate**2 - battery.square_rate) / SLOW_BLOCKS


@internal
def findings(battery: Record, block: Block, std: float) -> int:
    """The flags that name what is wrong."""
    flags = _CONVERGING if battery.age_s < (CONVERGING_S if std > CONVERGED_STD else 2 * BLOCK_S) else 0
    if battery.reads_zero:
        flags |= _HIDDEN_LOAD if battery.offset > STILL_RATE else 0
    elif abs(battery.offset) > FLAGGED_OFFSET:
        flags |= _OFFSET
    if battery.searching and battery.search_cause >= SWAP and 2 * battery.jumped > 1:
        flags |= _SOC_JUMP
    wear = math.inf if battery.changes else WEAR_PER_CYCLE * battery.cycles
    if (
        not LEAST_CREDIBLE_SCALE < battery.scale < LARGEST_CREDIBLE_SCALE + wear
        or block.unexplained
        or battery.resistance > LARGEST_RESISTANCE
        or abs(battery.offset) > LARGEST_OFFSET
        or (battery.resistance > HIGH_RESISTANCE and battery.evidence_scale > HIGH_SCALE + wear)
        or battery.impossible_share > MOST_IMPOSSIBLE
        or battery.relocations > MOST_RELOCATIONS
        or battery.overrun > MOST_OVERRUN
        or battery.slow_scatter_v2 > MOST_SCATTER_V**2 + SCATTER_V_PER_RATE**2 * battery.square_rate
    ):
        flags |= MISMATCH
    return flags
