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
from estimators.packs import curve, state, trials, watch
from estimators.packs.algebra import MAD_TO_STD, median, select, variance, variance_of
from estimators.packs.differences import RESISTANCE_STD, SECONDS_PER_DAY, charge_at, depth, trusted
from estimators.packs.prior import Prior
from estimators.packs.state import (
    ABRUPT_CHANGE,
    CHARGE,
    EXPLANATIONS,
    HIGH_CHARGE,
    HIGH_RESISTANCE,
    HIGHEST,
    LEAK,
    LOW_CAPACITY,
    LOW_CHARGE,
    LOWEST,
    MISREADS,
    OFFSET,
    OPEN_WIRE,
    OUTLIER,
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
        SENSOR_FAULT: Its reading is missing, stuck, erratic, steadily wrong, or that of an open sense wire.
        OUTLIER: It plainly stands apart, and the cause is not known yet.
        PACK_FAULT: Of no cell: the whole battery has suddenly lost capacity, as when a parallel string drops out.
    """

    SELF_DISCHARGE = 1 << state.SELF_DISCHARGE
    LOW_CAPACITY = 1 << state.LOW_CAPACITY
    HIGH_RESISTANCE = 1 << state.HIGH_RESISTANCE
    LOW_CHARGE = 1 << state.LOW_CHARGE
    HIGH_CHARGE = 1 << state.HIGH_CHARGE
    ABRUPT_CHANGE = 1 << state.ABRUPT_CHANGE
    SENSOR_FAULT = 1 << state.SENSOR_FAULT
    OUTLIER = 1 << state.OUTLIER
    PACK_FAULT = 1 << state.FINDINGS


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
# and the whole, where healthy cells come close to it for good,
BEYOND_STDS = np.array([0.0, 1.0, 1.0, 0.0, 0.0])
# and how many times it must exceed the cell that ranks at this share of the pack. In a normal distribution, that is
# about three standard deviations. Busbars may span every sixth cell, so resistance is held against a higher rank.
PEER_SHARES, PEER_FACTORS = np.array([1 / 4, 1 / 4, 1 / 8, 1 / 4, 1 / 4]), np.array([4.5, 4.5, 2.5, 4.5, 4.5])
FEWEST_FOR_PEERS = 6  # in a smaller pack that rank is the median's neighbour, which says nothing of the scatter
EXTREME_FACTOR = 2.0  # the lowest and highest of many healthy cells lie further out than any one is expected to

JOINT_STDS = 5.0  # a bad joint lies far outside the prior, and under a steady load it passes for a difference in charge
LEAST_LOSS = 0.01  # a leak must have left the cell this far under the pack, where no balancer would bleed it
SWING_ERROR = 0.15  # the share of a cell's swing that an error of the curve's slope turns into a difference in charge
SMALL_CELL_ERROR = 0.7  # more into a leak, for a small cell: it is seen at the curve's ends, each time further down
LOW_CELL_ERROR = 0.9  # likewise of the charge that a cell lacked before, which seems to change as the curve is learned
END_SHARE = 0.6  # a finding ends below this share of the least difference
MAKING_BLOCKS, ENDING_BLOCKS = 3, 24  # in a row
CALM_S = 3600.0  # an abrupt change or a sensor's fault ends once the cell has read as before for this long
TOP_DECAY_PER_DAY = 0.003  # the fullest SoC is forgotten over months
WIRE_CHARGE = 0.1  # neighbours that mirror each other by more than this much charge share an open wire
LEAST_OFFSET_V, OFFSET_STDS = 0.015, 2.0  # a reading that is clearly further off is at fault
APART_V, APART_STDS, APART_CHARGE = 0.02, 5.0, 0.04  # a cell plainly stands apart beyond all of these
APART_S, PATIENT_S, FORGIVING = 900.0, 2.5 * SECONDS_PER_DAY, 0.25
"""It is an outlier after the first, in a pack that has just been met. In a known pack, or on a flat curve, its trial
gets up to the second to find the cause. Time in which it is not apart counts against that by the third."""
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
def judge(
    prior: Prior, pack: Record, cells: Records, beliefs: Records, work: Records, values: Floats, days: float
) -> None:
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
                _vote(pack, cell, beliefs, finding, work[number], least, threshold)
    if not pack.extremes:
        _judge_the_rest(pack, cells, beliefs, work, values)


@inlined
def _shown_by_extreme(number: int, finding: int) -> bool:
    """The extremes change cells as the load and SoC do, so they show charge, but no capacity or resistance."""
    if number == LOWEST:
        return finding in (SELF_DISCHARGE, LOW_CHARGE)
    return number == HIGHEST and finding == HIGH_CHARGE


@internal
def _is_clear(pack: Record, belief: Record, finding: int, own: Record, least: float, threshold: float) -> bool:
    value, std = measure(pack, belief, finding)
    margin = CLEAR_STDS[finding] * std
    if finding in (LOW_CHARGE, HIGH_CHARGE) and (pack.extremes or (finding == HIGH_CHARGE) == (pack.block_load_v > 0)):
        margin += JOINT_STDS * math.sqrt(variance(belief.root, RESISTANCE)) * abs(pack.block_load_v) / own.slope_v
    if finding in (LOW_CHARGE, HIGH_CHARGE):
        margin += SWING_ERROR * abs(belief.mean[SWING])
    return value - BEYOND_STDS[finding] * std > threshold and value - margin > least / 2


@internal
def _vote(
    pack: Record, cell: Record, beliefs: Records, finding: int, own: Record, least: float, threshold: float
) -> None:
    made = cell.findings & 1 << finding
    if made:
        speaks = own.value < END_SHARE * least
        for explanation in range(EXPLANATIONS if cell.trial else 0):
            belief = beliefs[trials.places(cell.trial)][explanation]
            if trials.weight_of(belief) > 1 - trials.DECIDED:
                speaks = speaks and measure(pack, belief, finding)[0] < END_SHARE * least
    elif pack.misfit:  # sizes rest on the model's curve and capacity, so the cell can only be an outlier
        speaks = False
    else:
        # On a sloping curve only its ends tell a wrong reading from a difference in charge, which is far more common.
        trial = beliefs[trials.places(max(cell.trial, 1))][0]
        presumed = finding in (LOW_CHARGE, HIGH_CHARGE) and trial.least_slope_v > trials.SLOPING_V
        presumed &= not trials.has_checked_reading(pack, trial)
        speaks = cell.trial > 0 or _is_clear(pack, cell, finding, own, least, threshold)
        for explanation in range(EXPLANATIONS if cell.trial else 0):
            belief = beliefs[trials.places(cell.trial)][explanation]
            if trials.weight_of(belief) > trials.PLAUSIBLE and not (presumed and explanation >= trials.READING_MOVED):
                speaks = speaks and _is_clear(pack, belief, finding, own, least, threshold)
        if finding == SELF_DISCHARGE:
            lacked = -charge_at(pack, cell, pack.top_soc) / pack.capacity - loss(pack, cell)
            doubt = SWING_ERROR * abs(cell.mean[SWING]) + SMALL_CELL_ERROR * max(cell.mean[SWING] - trials.SOUND, 0.0)
            doubt += LOW_CELL_ERROR * max(lacked - trials.SOUND, 0.0)
            speaks = speaks and loss(pack, cell) > LEAST_LOSS * least / LEAST[finding] + doubt
        elif finding in (LOW_CAPACITY, HIGH_RESISTANCE) and cell.findings & 1 << ABRUPT_CHANGE:
            speaks = False  # a collapsing cell obeys no circuit
    cell.votes[finding] = cell.votes[finding] + 1 if speaks else 0
    if cell.votes[finding] >= (ENDING_BLOCKS if made else MAKING_BLOCKS):
        cell.votes[finding] = 0
        if made:
            _end(pack, cell, finding)
        else:
            watch.make_finding(pack, cell, finding)


@internal
def _judge_the_rest(pack: Record, cells: Records, beliefs: Records, work: Records, values: Floats) -> None:
    """Make and end the findings of a reading that is steadily wrong, and of a cell that is apart for no known cause."""
    count, block_s = 0, pack.elapsed_s - pack.block_began_s
    for number in range(len(cells)):
        if trusted(cells[number]):
            values[count] = abs(work[number].voltage_v)
            count += 1
    least_v = max(APART_V, APART_STDS * MAD_TO_STD * median(values, count)) if count >= FEWEST_FOR_WIRE else math.inf
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        if not trusted(cell):
            continue
        misreads = 0.0 if cell.trial else 1.0 * cell.misreads
        for explanation in range(EXPLANATIONS if cell.trial else 0):
            belief = beliefs[trials.places(cell.trial)][explanation]
            misreads += trials.weight_of(belief) * belief.misreads
        offset_v = abs(cell.mean[OFFSET])
        if cell.findings & 1 << SENSOR_FAULT:
            if offset_v < END_SHARE * LEAST_OFFSET_V or not (cell.trial or cell.misreads):
                _end(pack, cell, SENSOR_FAULT)
        elif (
            cell.misreads
            and misreads > trials.DECIDED
            and offset_v - OFFSET_STDS * math.sqrt(variance(cell.root, OFFSET)) > LEAST_OFFSET_V
        ):
            watch.blame_sensor(pack, cell, MISREADS, cell.mean[OFFSET], 0.0)

        apart = abs(own.voltage_v) > max(least_v, APART_CHARGE * own.slope_v)
        if cell.findings & ~(1 << OUTLIER):
            cell.apart_s = 0.0
        elif apart and (misreads < 1 / 2 or cell.steady_days > PATIENT_S / SECONDS_PER_DAY):
            cell.apart_s += block_s
        else:
            cell.apart_s = max(cell.apart_s - block_s * FORGIVING, 0.0)
        known_s = pack.elapsed_s / 2 if own.slope_v > trials.SLOPING_V else PATIENT_S
        patience_s = min(max(APART_S, known_s), PATIENT_S)
        if cell.findings & 1 << OUTLIER and not cell.apart_s:
            _end(pack, cell, OUTLIER)
        elif not cell.findings & 1 << OUTLIER and cell.apart_s > patience_s:
            watch.make_finding(pack, cell, OUTLIER)
        cell.apart_s = min(cell.apart_s, 2 * PATIENT_S)


@inlined
def _end(pack: Record, cell: Record, finding: int) -> None:
    cell.findings &= ~(1 << finding)
    pack.news = 1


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
        watched = cell.findings & (1 << ABRUPT_CHANGE | (cell.cause != MISREADS) << SENSOR_FAULT)
        if watched:
            calm = abs(work[number].value) < cell.before_v + watch.ABRUPT_V / 2 and cell.glitches < 1
            cell.calm_s = cell.calm_s + block_s if calm else 0.0
            if cell.calm_s >= CALM_S:
                cell.findings ^= watched
                pack.news = 1
