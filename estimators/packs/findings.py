"""When a cell's differences make a finding, and when that ends.

A finding needs three things at once: a difference that matters, one that is clear of its own uncertainty, and one that
stands out among the pack's cells. It ends only once the difference has fallen well back, so it does not flap.
"""

import math
from enum import IntFlag
from functools import cache

import numpy as np

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.interface import Floats
from estimators.packs import curve, state, watch
from estimators.packs.algebra import select, variance, variance_of
from estimators.packs.differences import RESISTANCE_STD, charge_at, depth
from estimators.packs.prior import Prior
from estimators.packs.state import (
    ABRUPT_CHANGE,
    CHARGE,
    HIGH_CHARGE,
    HIGH_RESISTANCE,
    HIGHEST,
    LEAK,
    LOW_CAPACITY,
    LOW_CHARGE,
    LOWEST,
    OPEN_WIRE,
    RESISTANCE,
    SELF_DISCHARGE,
    SENSOR_FAULT,
    SLOW_FINDINGS,
    SWING,
)


class Finding(IntFlag):
    """What can be found of a cell in a pack. Lower-case names are those of files and messages.

    Attributes:
        SELF_DISCHARGE: It keeps losing charge against the others.
        LOW_CAPACITY: It holds less than they do.
        HIGH_RESISTANCE: It, or a joint that its sense wires span, drops more voltage under load.
        LOW_CHARGE: It is behind them when the pack is at its fullest.
        HIGH_CHARGE: It is ahead of them there.
        ABRUPT_CHANGE: Its voltage left theirs within minutes, and the load does not explain that.
        SENSOR_FAULT: Its reading is missing, stuck, erratic, or that of an open sense wire.
    """

    SELF_DISCHARGE = 1 << state.SELF_DISCHARGE
    LOW_CAPACITY = 1 << state.LOW_CAPACITY
    HIGH_RESISTANCE = 1 << state.HIGH_RESISTANCE
    LOW_CHARGE = 1 << state.LOW_CHARGE
    HIGH_CHARGE = 1 << state.HIGH_CHARGE
    ABRUPT_CHANGE = 1 << state.ABRUPT_CHANGE
    SENSOR_FAULT = 1 << state.SENSOR_FAULT


@cache
def finding_names(bits: int) -> tuple[str, ...]:
    """The names of findings, as messages and files spell them.

    Args:
        bits: One entry of `CellTable.findings`.

    Returns:
        Lower-case names in the order of their bits, such as `("self_discharge", "low_charge")`.
    """
    return tuple(name.lower() for name, finding in Finding.__members__.items() if bits & finding)


# By finding: the least difference that matters,
LEAST = np.array(
    [
        0.01 / 30,  # a leak of 1 % a month; healthy cells differ by a few tenths of that
        0.04,  # of capacity; new cells are matched to 1 or 2 %
        0.25,  # of resistance; a busbar in an end of the pack that is 5 °C colder adds about 20 %
        0.02,  # of charge, low; balancers hold cells within 1 %
        0.03,  # and high, which is no sign of damage, and which a balancer mends most quickly
    ]
)
# by how many standard deviations it must clear half of that,
CLEAR_STDS = np.array([2.5, 3.0, 2.0, 2.0, 2.0])
# and how many times it must exceed the cell that ranks at this share of the pack. In a normal distribution, that is
# about three standard deviations. Busbars may span every sixth cell, so resistance is held against a higher rank.
PEER_SHARES, PEER_FACTORS = np.array([1 / 4, 1 / 4, 1 / 8, 1 / 4, 1 / 4]), np.array([4.5, 4.5, 2.5, 4.5, 4.5])
FEWEST_FOR_PEERS = 6  # in a smaller pack that rank is the median's neighbour, which says nothing of the scatter
EXTREME_FACTOR = 2.0  # the lowest and highest of many healthy cells lie further out than any one is expected to

JOINT_STDS = 5.0  # a bad joint lies far outside the prior, and under a steady load it passes for a difference in charge
LEAST_LOSS = 0.01  # a leak must have left the cell this far under the pack, where no balancer would bleed it
END_SHARE = 0.6  # a finding ends below this share of the least difference
MAKING_BLOCKS, ENDING_BLOCKS = 3, 24  # in a row
CALM_S = 3600.0  # an abrupt change or a sensor's fault ends once the cell has read as before for this long
TOP_DECAY_PER_DAY = 0.003  # the fullest SoC is forgotten over months
WIRE_CHARGE = 0.1  # neighbours that mirror each other by more than this much charge share an open wire
FEWEST_FOR_WIRE = 3  # two cells always mirror each other


@internal
def measure(pack: Record, cell: Record, finding: int) -> tuple[float, float]:
    """The difference that a finding is about, positive where it is bad, and its standard deviation."""
    if finding == SELF_DISCHARGE:
        return cell.mean[LEAK] / pack.capacity, math.sqrt(variance(cell.root, LEAK)) / pack.capacity
    if finding == LOW_CAPACITY:
        ratio = 1 / (1 + cell.mean[SWING])
        return 1 - ratio, ratio**2 * math.sqrt(variance(cell.root, SWING))
    if finding == HIGH_RESISTANCE:
        return cell.mean[RESISTANCE], math.sqrt(variance(cell.root, RESISTANCE))
    charge = charge_at(pack, cell, pack.top_soc) / pack.capacity
    std = math.sqrt(variance_of(cell.root, CHARGE, SWING, depth(pack, pack.top_soc))) / pack.capacity
    side = -1 if finding == LOW_CHARGE else 1
    return min(side * charge, side * cell.mean[CHARGE] / pack.capacity), std  # less what its capacity explains


@inlined
def loss(pack: Record, cell: Record) -> float:
    """The charge that a leak has cost a cell, as far as that has left it under the pack."""
    return min(cell.mean[LEAK] * cell.leak_days, -charge_at(pack, cell, pack.top_soc)) / pack.capacity


@internal
def judge(prior: Prior, pack: Record, cells: Records, work: Records, values: Floats, days: float) -> None:
    """Make and end findings, after the filters have taken in a block that ends `days` after the one before."""
    pack.top_soc = max(pack.top_soc - TOP_DECAY_PER_DAY * days, pack.block_soc)
    _judge_readings(prior, pack, cells, work)
    untested = 0.0
    for number in range(len(cells)):
        cell = cells[number]
        leak, std = measure(pack, cell, SELF_DISCHARGE)
        sound = leak + std < LEAST[SELF_DISCHARGE] / 2
        cell.leak_days = 0.0 if sound else cell.leak_days + days
        untested += variance(cell.root, RESISTANCE) / RESISTANCE_STD**2 / len(cells)
    pack.untested = min(pack.untested, untested)

    for finding in range(SLOW_FINDINGS):
        for number in range(len(cells)):
            values[number] = work[number].value = measure(pack, cells[number], finding)[0]
        least = threshold = LEAST[finding] * (EXTREME_FACTOR if pack.extremes else 1.0)
        if len(cells) >= FEWEST_FOR_PEERS:
            rank = len(cells) - 1 - max(int(PEER_SHARES[finding] * len(cells)), 1)
            threshold = max(least, PEER_FACTORS[finding] * select(values, len(cells), rank))
        for number in range(len(cells)):
            cell = cells[number]
            if work[number].filtered and (not pack.extremes or _shown_by_extreme(number, finding)):
                _vote(pack, cell, finding, work[number], least, threshold)


@inlined
def _shown_by_extreme(number: int, finding: int) -> bool:
    """The extremes change cells as the load and SoC do, so they show charge, but no capacity or resistance."""
    if number == LOWEST:
        return finding in (SELF_DISCHARGE, LOW_CHARGE)
    return number == HIGHEST and finding == HIGH_CHARGE


@internal
def _vote(pack: Record, cell: Record, finding: int, own: Record, least: float, threshold: float) -> None:
    made, value = cell.findings & 1 << finding, own.value
    if made:
        speaks = value < END_SHARE * least
    else:
        margin = CLEAR_STDS[finding] * measure(pack, cell, finding)[1]
        if finding in (LOW_CHARGE, HIGH_CHARGE):
            margin += JOINT_STDS * math.sqrt(variance(cell.root, RESISTANCE)) * abs(pack.block_load_v) / own.slope_v
        speaks = value > threshold and value - margin > least / 2
        if finding == SELF_DISCHARGE:
            speaks = speaks and loss(pack, cell) > LEAST_LOSS * least / LEAST[finding]
        elif finding in (LOW_CAPACITY, HIGH_RESISTANCE) and cell.findings & 1 << ABRUPT_CHANGE:
            speaks = False  # a collapsing cell obeys no circuit
    cell.votes[finding] = cell.votes[finding] + 1 if speaks else 0
    if cell.votes[finding] >= (ENDING_BLOCKS if made else MAKING_BLOCKS):
        cell.votes[finding] = 0
        if made:
            cell.findings ^= 1 << finding
            pack.news = 1
        else:
            watch.make_finding(pack, cell, finding)


@internal
def _judge_readings(prior: Prior, pack: Record, cells: Records, work: Records) -> None:
    """Find wires that were open from the start or drifted apart, and end the findings that `watch` made."""
    block_s = pack.elapsed_s - pack.block_began_s
    rest_v = curve.open_circuit_v(pack, pack.block_v, pack.block_rates)
    for number in range(len(cells)):
        cell = cells[number]
        work[number].value = cell.block_sum_v / cell.block_weight if cell.block_weight > 0 else math.nan
    for number in range(len(cells) - 1 if len(cells) >= FEWEST_FOR_WIRE and not pack.extremes else 0):
        first_v, second_v = work[number].value, work[number + 1].value
        if abs(first_v) > watch.ABRUPT_V and watch.opposite(first_v, second_v):
            above_v = curve.slope_v(pack, rest_v, rest_v + abs(first_v))
            below_v = curve.slope_v(pack, rest_v, rest_v - abs(first_v))
            if abs(first_v) > watch.ABRUPT_V + WIRE_CHARGE * max(above_v, below_v):
                watch.blame_sensor(pack, cells[number], OPEN_WIRE, first_v, watch.ABRUPT_V / 2)
                watch.blame_sensor(pack, cells[number + 1], OPEN_WIRE, second_v, watch.ABRUPT_V / 2)
    for number in range(len(cells)):
        cell = cells[number]
        cell.glitches *= math.exp(-block_s / watch.GLITCH_MEMORY_S)
        if cell.findings & (1 << ABRUPT_CHANGE | 1 << SENSOR_FAULT):
            calm = abs(work[number].value) < cell.before_v + watch.ABRUPT_V / 2 and cell.glitches < 1
            cell.calm_s = cell.calm_s + block_s if calm else 0.0
            if cell.calm_s >= CALM_S:
                cell.findings &= (1 << SLOW_FINDINGS) - 1
                pack.news = 1
