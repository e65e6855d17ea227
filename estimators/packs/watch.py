"""Every reading as it comes: which can be believed, and which has left its pack abruptly.

Each cell's voltage is compared with its own baseline, a mean over the last minutes. What the median cell did in that
time is taken off, and so is all that a resistance or the end of the curve could explain.
"""

import math

import numpy as np

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.interface import HIGHEST_CELL_V, MILLI_PER_UNIT, Floats
from estimators.packs import curve
from estimators.packs.algebra import median, middle_pair
from estimators.packs.prior import KNEE_SLOPE_V, Prior
from estimators.packs.state import (
    ABRUPT_CHANGE,
    ERRATIC,
    HIGHEST,
    LOWEST,
    MEAN,
    MISREADS,
    NO_READING,
    OHMIC,
    OPEN_WIRE,
    RESISTANCE,
    SENSOR_FAULT,
    STUCK,
)

ZERO_V = 0.005  # monitors read zero while they wake, so a zero counts only if the pack's voltage bears it out
LEAST_MILLIVOLTS = 1500.0  # from here up, most readings of a row can only be in mV
DISCREPANCY_SMOOTHING = 0.05
COARSEST_V = 0.02  # no monitor resolves worse; a larger first change says nothing of the resolution

BASELINE_S = 180.0  # a change is abrupt if it comes within about this long
MOST_BASELINE_SHARE = 0.15  # of one row, so that a change still stands out at its second sample in a sparse log
LONGEST_STEP_S = 600.0  # no more of the time between two rows counts as logged

ABRUPT_V = 0.08  # well above what balancing currents, hysteresis and sampling in turn do to a healthy cell
HELD_SHARE = 0.7  # the baseline follows a leap, so once it has begun this share of that will do
CONFIRM_S = 15.0  # it must last this long, and for two rows,
COLLAPSE_V, COLLAPSE_CONFIRM_S = 0.3, 3.0  # or, this much further out, for longer than one scan of the cells
LOAD_MARGIN = 1.0  # a cell may answer a load not at all, or twice as much as the pack, if read at another moment
UNTESTED_MARGIN = 40.0  # before the first load, a bad joint may have this many times a cell's resistance,
MOST_LOAD_V = 0.6  # but no joint that still carries the load drops more than this
JITTER_MARGIN, JITTER_SMOOTHING = 2.0, 0.1
KNEE_MARGIN = 3.0  # on the curve's slope at a cell's own voltage, where it runs full or empty before the others
STEEPEST_V, MOST_KNEE_V = 40.0, 0.8  # once there, its slope may be this, all the way to the cut-off
DRIFT_V_PER_S = 0.05 / 86400  # a cell that sinks by less while parked is left to the findings of charge
WIRE_SHARE = 0.25  # an open sense wire moves two neighbours apart, and leaves their sum within this share
LEAD_V, LEAD_SHARE, FEWEST_FOR_LEADS = 0.03, 0.4, 4  # a smaller move is not checked; moves cancel to within that share
LONGEST_LEAD_S, LEAD_FORGIVING = 6 * 3600.0, 0.25  # no balancer works so long; sound readings count against it by that
FEWEST_FOR_ORDER, DISORDER_SHARE = 7, 0.3  # so many cells are in order by chance in one row of 2,500

BACKLASH_V = 0.01  # movements of the pack's voltage below this may be noise
STALE_V, STUCK_V = 0.03, 0.3  # a reading that has ignored this much movement is not used, and then is stuck
UNHEARD_S, UNHEARD_ROWS = 600.0, 20  # a stuck or missing reading is a finding after both
GLITCH_MEMORY_S, MOST_GLITCHES = 3600.0, 6.0  # so many leaps that did not last, within about this long, are a fault
LARGEST_SCATTER_V = 0.05  # one cell's part in a row's scatter

_SAME_V = 1e-6  # the last reading is kept in single precision
_MOST_ROWS = 100  # counters of rows stop here, to fit a byte


@internal
def read(pack: Record, row: Record, readings: Floats, work: Records) -> int:
    """Put the voltages that can be believed into `work`, and NaN for the rest. Gives their number."""
    large = 0
    for reading in readings:
        large += LEAST_MILLIVOLTS < reading < MILLI_PER_UNIT * HIGHEST_CELL_V
    scale = 1 / MILLI_PER_UNIT if 2 * large >= len(readings) else 1.0
    count, zeros, zero, total_v = 0, 0, 0, 0.0
    for index in range(len(readings)):
        voltage_v, number = scale * readings[index], HIGHEST * index if pack.extremes else index
        work[number].voltage_v = math.nan
        if ZERO_V < voltage_v < HIGHEST_CELL_V:
            work[number].voltage_v = voltage_v
            count, total_v = count + 1, total_v + voltage_v
        elif abs(voltage_v) < HIGHEST_CELL_V:
            zeros, zero = zeros + 1, index
    if pack.extremes:
        mean_v = row.voltage_v if count and ZERO_V < row.voltage_v < HIGHEST_CELL_V else math.nan
        mean_v = work[LOWEST].voltage_v if mean_v < work[LOWEST].voltage_v else mean_v
        work[MEAN].voltage_v = work[HIGHEST].voltage_v if mean_v > work[HIGHEST].voltage_v else mean_v
        return count + (not math.isnan(mean_v))
    unexplained_v = len(readings) * row.voltage_v - total_v - pack.discrepancy_v
    if count == len(readings) and abs(unexplained_v) < total_v / count:
        pack.discrepancy_v += DISCREPANCY_SMOOTHING * unexplained_v
    elif zeros == 1 and count == len(readings) - 1 and unexplained_v - scale * readings[zero] < total_v / count / 2:
        work[zero].voltage_v = scale * readings[zero]
        count += 1
    return count


@internal
def begin(pack: Record, work: Records, values: Floats) -> None:
    """Start the baselines from the first row that has readings."""
    count = 0
    for number in range(len(work)):
        if not math.isnan(work[number].voltage_v):
            values[count] = work[number].voltage_v
            count += 1
    pack.reference_v = pack.baseline_v = pack.backlash_v = median(values, count)
    pack.baseline_rate, pack.baseline_count = pack.rates[OHMIC], pack.count
    pack.untested, pack.resolution_v = 1.0, 0.0


@internal
def watch(prior: Prior, pack: Record, cells: Records, work: Records, values: Floats, dt_s: float) -> float:
    """Check a row's voltages, and set those aside that must not reach the filters. Makes findings.

    Gives the scatter of the cells' changes since the row before, in V, which shows how much a row can be trusted.
    It is NaN for a row that cannot be used at all.
    """
    pack.baseline_age_s += dt_s
    if _is_sorted(pack, cells, work):
        for number in range(len(cells)):
            work[number].voltage_v = math.nan
        return math.nan
    logged_s, shared_v = min(dt_s, LONGEST_STEP_S), _shared_change(pack, cells, work, values)
    step_v = pack.baseline_v + shared_v - pack.reference_v
    pack.reference_v += step_v
    pack.jitter_v += JITTER_SMOOTHING * (min(abs(step_v), ABRUPT_V) - pack.jitter_v)
    scatter_v = _check_sensors(pack, cells, work, logged_s, step_v)

    any_moved = False
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        if not (cell.seen or math.isnan(own.voltage_v)):
            cell.seen, cell.baseline_v = 1, own.voltage_v - shared_v
        own.moved_v = own.voltage_v - shared_v - cell.baseline_v
        any_moved |= abs(own.moved_v) > LEAD_V
        cell.wired_s = max(cell.wired_s - LEAD_FORGIVING * logged_s, 0.0)
    first = 0
    for end in range(1, len(cells) + 1 if any_moved and not pack.extremes and len(cells) >= FEWEST_FOR_LEADS else 0):
        if end == len(cells) or not min(abs(work[end - 1].moved_v), abs(work[end].moved_v)) > LEAD_V / 2:
            if end - first > 1:
                _check_leads(
                    prior,
                    pack,
                    cells[first:end],
                    work[first:end],
                    (first == 0) + (end == len(cells)),
                    shared_v,
                    logged_s,
                )
            first = end

    any_suspect = False
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        own.excess_v = 0.0
        if math.isnan(own.voltage_v):
            continue
        # Moving towards the pack is no fault, so any difference between none and the baseline's is in order.
        difference_v, usual_v = own.voltage_v - pack.reference_v, cell.baseline_v - pack.baseline_v
        own.excess_v = difference_v - min(max(difference_v, min(usual_v, 0.0)), max(usual_v, 0.0))
        if abs(own.excess_v) > _least_leap_v(cell):
            any_suspect = True
        elif cell.suspect_rows:
            _end_leap(pack, cell)
    for number in range(len(cells) if any_suspect else 0):
        if abs(work[number].excess_v) > _least_leap_v(cells[number]):
            _weigh_leap(prior, pack, cells, work, number, shared_v, logged_s)

    share = min(dt_s / (dt_s + BASELINE_S), MOST_BASELINE_SHARE)
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        unconfirmed = cell.suspect_rows != 0 and not cell.findings & 1 << ABRUPT_CHANGE
        unused = math.isnan(own.voltage_v) or (unconfirmed and abs(cell.suspect_rows) == 1)
        cell.baseline_v += share * (shared_v if unused else own.voltage_v - cell.baseline_v)
        if unconfirmed and not cell.findings & 1 << SENSOR_FAULT:
            own.voltage_v = math.nan
    pack.baseline_v += share * shared_v
    pack.baseline_rate += share * (pack.rates[OHMIC] - pack.baseline_rate)
    pack.baseline_count += share * (pack.count - pack.baseline_count)
    pack.baseline_age_s *= 1 - share
    return scatter_v


@internal
def _is_sorted(pack: Record, cells: Records, work: Records) -> bool:
    """Whether a row lists the cells by their voltage, as some screens do, where their own order is another."""
    if pack.extremes or len(cells) < FEWEST_FOR_ORDER:
        return False
    for side in (1.0, -1.0):
        disorder_v = 0.0
        for number in range(1, len(cells)):
            if not side * (work[number].voltage_v - work[number - 1].voltage_v) >= 0:
                break
            disorder_v = max(disorder_v, side * (cells[number - 1].baseline_v - cells[number].baseline_v))
        else:
            apart_v = abs(work[-1].voltage_v - work[0].voltage_v)
            return disorder_v > max(DISORDER_SHARE * apart_v, pack.resolution_v) and apart_v > 2 * pack.resolution_v
    return False


@internal
def _check_leads(
    prior: Prior, pack: Record, cells: Records, work: Records, ends: int, shared_v: float, logged_s: float
) -> None:
    """Set aside the readings of neighbours whose moves cancel. A current in the sense leads between them does that.

    A balancer's comes and goes. If it stays, or if one lead is plainly open, the sensor is at fault. At each of the
    pack's `ends`, a lead has no neighbour to take its share.
    """
    total_v, most, unexplained = 0.0, 0, False
    for number in range(len(cells)):
        cell, moved_v = cells[number], work[number].moved_v
        total_v, most = total_v + moved_v, number if abs(moved_v) > abs(work[most].moved_v) else most
        explained_v = _explained_v(prior, pack, cell, work[number].voltage_v, shared_v, moved_v)
        unexplained |= abs(moved_v) - explained_v > LEAD_V / 2
    cell, largest_v = cells[most], abs(work[most].moved_v)
    is_open = len(cells) == 2 and largest_v > ABRUPT_V and opposite(work[0].moved_v, work[1].moved_v)
    is_known = cell.findings & 1 << SENSOR_FAULT and cell.cause == OPEN_WIRE
    if unexplained and abs(total_v) < (LEAD_SHARE + ends / 4) * largest_v and not (is_open or is_known):
        for number in range(len(cells)):
            work[number].voltage_v = math.nan
        cell.wired_s += (1 + LEAD_FORGIVING) * logged_s
        if cell.wired_s > LONGEST_LEAD_S:
            blame_sensor(pack, cell, OPEN_WIRE, work[most].moved_v, abs(cell.baseline_v - pack.baseline_v))


@inlined
def _least_leap_v(cell: Record) -> float:
    return HELD_SHARE * ABRUPT_V if cell.suspect_rows else ABRUPT_V


@internal
def _shared_change(pack: Record, cells: Records, work: Records, values: Floats) -> float:
    """The median cell's change from its baseline. Of two in the middle, the one that moved less is the sound one."""
    count = 0
    for number in range(len(cells)):
        if cells[number].seen and not math.isnan(work[number].voltage_v):
            values[count] = work[number].voltage_v - cells[number].baseline_v
            count += 1
    if pack.extremes and cells[MEAN].seen and count == HIGHEST:  # the mean is the sound one
        return work[MEAN].voltage_v - cells[MEAN].baseline_v if not math.isnan(work[MEAN].voltage_v) else values[1]
    lower_v, upper_v = middle_pair(values, count)
    return lower_v if abs(lower_v) < abs(upper_v) else upper_v


@internal
def _check_sensors(pack: Record, cells: Records, work: Records, logged_s: float, step_v: float) -> float:
    """Notice readings that are missing or stand still. Gives the row's scatter."""
    followed_v = min(max(pack.backlash_v, pack.reference_v - BACKLASH_V), pack.reference_v + BACKLASH_V)
    moved_v, pack.backlash_v = abs(followed_v - pack.backlash_v), followed_v
    total_v, count, finest_v = 0.0, 0, COARSEST_V
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        change_v = own.voltage_v - cell.last_v
        if abs(change_v) > _SAME_V:
            if cell.seen:
                finest_v = min(finest_v, abs(change_v))
            cell.last_v, cell.unanswered_v, cell.unheard_s, cell.unheard_rows = own.voltage_v, 0.0, 0.0, 0
        elif not pack.extremes and not cell.findings & 1 << ABRUPT_CHANGE:
            missing = math.isnan(change_v)
            cell.unanswered_v += 0.0 if missing else moved_v
            if missing or cell.unanswered_v > STALE_V:
                own.voltage_v = math.nan
                cell.unheard_s += logged_s
                cell.unheard_rows = min(cell.unheard_rows + 1, _MOST_ROWS)
                long_unheard = cell.unheard_s >= UNHEARD_S and cell.unheard_rows >= UNHEARD_ROWS
                if long_unheard and (missing or cell.unanswered_v > STUCK_V):
                    blame_sensor(pack, cell, NO_READING if missing else STUCK, cell.unanswered_v, math.inf)
            else:
                cell.unheard_s, cell.unheard_rows = 0.0, 0
        if cell.seen and not math.isnan(own.voltage_v):
            total_v, count = total_v + min(abs(change_v - step_v), LARGEST_SCATTER_V), count + 1
    if finest_v < COARSEST_V:
        pack.resolution_v = min(pack.resolution_v, finest_v) if pack.resolution_v else finest_v
    return total_v / max(count, 1)


@internal
def _end_leap(pack: Record, cell: Record) -> None:
    """The cell is back at its baseline."""
    if not cell.findings & 1 << ABRUPT_CHANGE and not pack.extremes and cell.suspect_s < CONFIRM_S:
        cell.glitches += 1
        if cell.glitches >= MOST_GLITCHES:
            blame_sensor(pack, cell, ERRATIC, cell.glitches, math.inf)
    cell.suspect_rows, cell.suspect_s = 0, 0.0


@internal
def _weigh_leap(
    prior: Prior, pack: Record, cells: Records, work: Records, number: int, shared_v: float, logged_s: float
) -> None:
    """A cell is far from its baseline. A row in which that has an explanation counts neither way."""
    cell, excess_v = cells[number], work[number].excess_v
    beyond_v = (
        abs(excess_v)
        - _least_leap_v(cell)
        - _explained_v(prior, pack, cell, work[number].voltage_v, shared_v, excess_v)
    )
    if cell.suspect_rows * excess_v < 0:
        _end_leap(pack, cell)
    if cell.suspect_rows:
        cell.suspect_s += logged_s
    if beyond_v <= 0:
        return
    cell.suspect_rows = min(abs(cell.suspect_rows) + 1, _MOST_ROWS) * (1 if excess_v > 0 else -1)
    needed_s = COLLAPSE_CONFIRM_S if beyond_v > COLLAPSE_V else CONFIRM_S
    if (
        abs(cell.suspect_rows) < 2
        or cell.suspect_s < needed_s
        or (cell.findings & 1 << SENSOR_FAULT and cell.cause != MISREADS)
    ):
        return
    before_v = abs(cell.baseline_v - pack.baseline_v)
    for other in (number - 1, number + 1):
        if not pack.extremes and 0 <= other < len(cells) and opposite(excess_v, work[other].excess_v):
            blame_sensor(pack, cell, OPEN_WIRE, excess_v, before_v)
            return
    cell.calm_s = 0.0
    if not cell.findings & 1 << ABRUPT_CHANGE:
        cell.change_v, cell.before_v = excess_v, min(before_v, abs(excess_v) / 2)
        cell.block_sum_v = cell.block_square = cell.block_weight = 0.0
        make_finding(pack, cell, ABRUPT_CHANGE)


@internal
def _explained_v(prior: Prior, pack: Record, cell: Record, voltage_v: float, shared_v: float, excess_v: float) -> float:
    """How far a healthy cell may have moved against the pack, since the baselines."""
    ohmic_v = curve.drop_v(pack) / pack.warmth * (pack.rates[OHMIC] - pack.baseline_rate)
    load_v = (LOAD_MARGIN + abs(cell.mean[RESISTANCE])) * max(abs(shared_v), abs(ohmic_v))
    if shared_v * excess_v > 0:
        untested = 1.0 if cell.surprises and cell.surprise_load_v * shared_v > 0 else pack.untested
        load_v = max(load_v, min(untested * UNTESTED_MARGIN * min(abs(shared_v), abs(ohmic_v)), MOST_LOAD_V))
    pack_slope_v = curve.slope_v(pack, pack.baseline_v, pack.reference_v)
    charge = pack.count - pack.baseline_count
    if pack.baseline_age_s > LONGEST_STEP_S:  # the charge of a gap was not counted
        charge += shared_v / pack_slope_v
    knee_v = 0.0
    if charge * excess_v > 0:
        baseline_v = np.float64(cell.baseline_v)
        slope_v = KNEE_MARGIN * max(curve.slope_v(pack, baseline_v, voltage_v) - pack_slope_v, 0.0)
        if curve.slope_v(pack, baseline_v, baseline_v) > KNEE_SLOPE_V:
            slope_v = max(slope_v, STEEPEST_V)
        knee_v = min(slope_v * abs(charge), MOST_KNEE_V)
    return load_v + knee_v + JITTER_MARGIN * pack.jitter_v + DRIFT_V_PER_S * pack.baseline_age_s


@inlined
def opposite(first_v: float, second_v: float) -> bool:
    """Whether two neighbours have moved apart as the wire between them would make them."""
    return abs(first_v + second_v) < WIRE_SHARE * abs(first_v)


@internal
def blame_sensor(pack: Record, cell: Record, cause: int, evidence: float, before_v: float) -> None:
    """Find a sensor at fault, or renew that finding."""
    cell.calm_s = 0.0
    if cell.cause == MISREADS or not cell.findings & 1 << SENSOR_FAULT:
        cell.cause, cell.change_v, cell.before_v = cause, evidence, before_v
    if not cell.findings & 1 << SENSOR_FAULT:
        make_finding(pack, cell, SENSOR_FAULT)


@internal
def make_finding(pack: Record, cell: Record, finding: int) -> None:
    """Set a finding, to be reported after this row."""
    cell.findings |= 1 << finding
    cell.fresh |= 1 << finding
    pack.news = 1
