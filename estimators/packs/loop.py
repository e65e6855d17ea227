"""One pack through its samples. Each is watched as it comes; the filters take them in blocks of up to five minutes."""

import math
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import Record, Records, compiled, internal
from estimators.health.ageing.digest import HYSTERESIS_CHARGE, QUICK_S, SLOW_S
from estimators.health.ageing.prior import ORDER
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.packs import curve, differences, findings, trials, watch, worth
from estimators.packs.algebra import median
from estimators.packs.differences import SECONDS_PER_DAY, charge_at, load_of
from estimators.packs.prior import Prior
from estimators.packs.reserve import place_temperature
from estimators.packs.state import (
    ABRUPT_CHANGE,
    BLOCK,
    CHARGE,
    GAUSSIAN,
    HYSTERESIS,
    MEAN,
    OFFSET,
    OHMIC,
    QUICK,
    RESISTANCE,
    SLOW,
    SWING,
    TERMS,
    WORK,
)
from estimators.signals.regimes import SMALL_STEP_H

FIRST_BLOCK_S, LONGEST_BLOCK_S, BLOCK_GROWTH = 20.0, 300.0, 1.4  # short at first, so that a gross fault shows soon
BLOCK_CHARGE, BLOCK_V = 0.02, 0.03  # the curve is near straight over this much of both
LEAST_BLOCK_CHARGE = 0.003
STEP_STDS, FEWEST_BEFORE_STEP = 5.0, 3  # a steady block ends at a change of load this far beyond its own variation
ROW_NOISE_V = 0.001  # a monitor's noise; a row weighs less as far as its cells scatter beyond that
REPORT_S = 300.0  # between tables of cells, unless a finding is made or ends
_NOTHING = np.zeros(ORDER, np.float32)  # found of the curve


class Room(NamedTuple):
    """The arrays that a run works in."""

    work: Records
    values: Floats
    gaussians: Records
    blocks: Records


@compiled
def run(
    prior: Prior,
    packs: Records,
    cells: Records,
    beliefs: Records,
    rows: Records,
    readings: Floats,
    first: int,
    pause: bool,
) -> tuple[int, bool]:
    """Advance a pack from row `first`, until the last row, a new finding or, if `pause`, a table that is due.

    Gives the row to go on from, and whether a table fell due. Adds what the cells show to `rows`.
    """
    pack, work, values = packs[0], np.zeros(len(cells), WORK), np.empty(len(cells))
    room, due = Room(work, values, np.empty(1, GAUSSIAN), np.empty(1, BLOCK)), False
    for index in range(first, len(rows)):
        row = rows[index]
        if not math.isnan(row.dt_s):
            _advance(prior, pack, cells, beliefs, room, row, readings[index])
        if pack.blocks:
            _describe(pack, cells, row)
            _limit(prior, pack, cells, row)
            if pack.news or pack.elapsed_s - pack.reported_s >= REPORT_S:
                due, pack.reported_s = True, pack.elapsed_s
        if pack.news or (due and pause):
            pack.news = 0
            return index + 1, True
    return len(rows), due


@internal
def _advance(
    prior: Prior, pack: Record, cells: Records, beliefs: Records, room: Room, row: Record, readings: Floats
) -> None:
    work, values = room.work, room.values
    rate = row.current_a / prior.rated_ah
    unseen = row.gap or row.dt_s > LONGEST_BLOCK_S
    if pack.block_rows and (unseen or _load_stepped(pack, rate * pack.warmth)):
        _close_block(prior, pack, cells, beliefs, room)
    _follow_mean(prior, pack, row, rate)
    if row.fits:
        pack.fits = row.fits
        curve.take(prior, pack, pack.family, row.found, row.curve_stds_v)
    elif not pack.terms_v[OHMIC] or (pack.curve_family != pack.family and not pack.fits):
        curve.take(prior, pack, pack.family, _NOTHING, _NOTHING)
    if not pack.fits:
        curve.scale_drops(prior, pack, row.ohmic, row.lagging)
    pack.load_v = curve.overpotential_v(pack, pack.rates)
    if watch.read(pack, row, readings, work) < 2:
        return
    if not pack.begun:
        watch.begin(pack, work, values)
        differences.begin(cells)
        pack.begun, pack.block_limit_s, pack.filtered_s = 1, 0.0, pack.elapsed_s
        pack.reported_s = pack.elapsed_s - REPORT_S
    scatter_v = watch.watch(prior, pack, cells, work, values, row.dt_s)
    if math.isnan(scatter_v):
        return

    abrupt = False
    for number in range(len(cells) if pack.news else 0):
        abrupt |= cells[number].fresh & 1 << ABRUPT_CHANGE != 0
    if row.screened or abrupt:
        _add_to_block(pack, cells, work, 1 / (ROW_NOISE_V**2 + scatter_v**2))
    if abrupt:  # the weakest cell and the reserve must show it at once
        pack.block_limit_s = 0.0
    if pack.block_rows and (
        pack.elapsed_s - pack.block_began_s >= pack.block_limit_s
        or abs(pack.count - pack.block_began_count) >= pack.block_limit_charge
    ):
        _close_block(prior, pack, cells, beliefs, room)


@internal
def _follow_mean(prior: Prior, pack: Record, row: Record, rate: float) -> None:
    layer, warm = place_temperature(prior, row.temperature_c)
    pack.warmth = max(prior.warmth[layer] * (1 - warm) + prior.warmth[layer + 1] * warm, curve.LEAST_OHMIC_SHARE)
    pack.soc, pack.soc_std, pack.family, pack.misfit = row.soc, row.soc_std, row.family, row.misfit
    pack.capacity, pack.capacity_std = row.capacity_ah / prior.rated_ah, row.capacity_std_ah / prior.rated_ah
    charge, rates = row.charge_ah / prior.rated_ah, pack.rates
    pack.elapsed_s, pack.time_s = pack.elapsed_s + row.dt_s, row.time_s
    pack.count += charge
    rates[OHMIC] = pack.warmth * rate
    held_rate = pack.warmth * charge * SECONDS_PER_HOUR / row.dt_s if row.gap and row.dt_s else rates[OHMIC]
    rates[QUICK] += -math.expm1(-row.dt_s / QUICK_S) * (held_rate - rates[QUICK])
    rates[SLOW] += -math.expm1(-row.dt_s / SLOW_S) * (held_rate - rates[SLOW])
    rates[HYSTERESIS] += -math.expm1(-abs(charge) / HYSTERESIS_CHARGE) * (
        math.copysign(1.0, charge) - rates[HYSTERESIS]
    )


@internal
def _load_stepped(pack: Record, rate: float) -> bool:
    mean = pack.block_rates[OHMIC] / pack.block_weight
    std = math.sqrt(max(pack.block_rate_square / pack.block_weight - mean**2, 0.0))
    return pack.block_rows >= FEWEST_BEFORE_STEP and abs(rate - mean) > STEP_STDS * std + pack.warmth / SMALL_STEP_H


@internal
def _add_to_block(pack: Record, cells: Records, work: Records, weight: float) -> None:
    if not pack.block_rows:
        pack.block_began_s, pack.block_began_count = pack.elapsed_s, pack.count
    pack.block_rows += 1
    pack.block_weight += weight
    pack.block_s += weight * pack.elapsed_s
    pack.block_v += weight * pack.reference_v
    pack.block_soc += weight * pack.soc
    pack.block_count += weight * pack.count
    pack.block_load_v += weight * pack.load_v
    pack.block_rate_square += weight * pack.rates[OHMIC] ** 2
    for term in range(TERMS):
        pack.block_rates[term] += weight * pack.rates[term]
    for number in range(len(cells)):
        cell, difference_v = cells[number], work[number].voltage_v - pack.reference_v
        if not math.isnan(difference_v):
            difference_v -= cell.mean[RESISTANCE] * load_of(pack, number, pack.load_v)
            cell.block_sum_v += weight * difference_v
            cell.block_square += weight * difference_v**2
            cell.block_weight += weight


@internal
def _close_block(prior: Prior, pack: Record, cells: Records, beliefs: Records, room: Room) -> None:
    work, values = room.work, room.values
    _scale_block(pack, 1 / pack.block_weight)
    _centre_block(pack, cells, values)
    days = max(pack.block_s - pack.filtered_s, 0.0) / SECONDS_PER_DAY
    differences.describe_block(pack, cells, work, values, room.blocks[0], days)
    trials.advance(pack, cells, beliefs, work, values, room.blocks[0], room.gaussians[0])
    findings.judge(prior, pack, cells, beliefs, work, values, days)
    worth.appraise(prior, pack, cells)

    count, pack.block_limit_charge = 0, BLOCK_CHARGE
    for number in range(len(cells)):
        cell = cells[number]
        if differences.trusted(cell):
            charge = max(BLOCK_V / work[number].slope_v, LEAST_BLOCK_CHARGE)
            pack.block_limit_charge = min(pack.block_limit_charge, charge)
        cell.block_sum_v = cell.block_square = cell.block_weight = 0.0
        if cell.seen:
            values[count] = cell.baseline_v
            count += 1
    # The reference follows the cells' changes, so it is brought back to their median.
    drift_v = (
        cells[MEAN].baseline_v if pack.extremes and cells[MEAN].seen else median(values, count)
    ) - pack.baseline_v
    pack.baseline_v += drift_v
    pack.reference_v += drift_v
    _scale_block(pack, 0.0)
    pack.block_rows, pack.block_weight = 0, 0.0
    pack.block_limit_s = min(max(BLOCK_GROWTH * pack.block_limit_s, FIRST_BLOCK_S), LONGEST_BLOCK_S)


@internal
def _centre_block(pack: Record, cells: Records, values: Floats) -> None:
    """Measure from the median of the cells' means, which is finer than the rows' medians where readings are coarse."""
    count = 0
    for number in range(0 if pack.extremes else len(cells)):
        if differences.trusted(cells[number]):
            values[count] = cells[number].block_sum_v / cells[number].block_weight
            count += 1
    centre_v = median(values, count)
    pack.block_v += centre_v
    for number in range(len(cells)):
        cell = cells[number]
        cell.block_square += centre_v * (centre_v * cell.block_weight - 2 * cell.block_sum_v)
        cell.block_sum_v -= centre_v * cell.block_weight


@internal
def _scale_block(pack: Record, factor: float) -> None:
    pack.block_s *= factor
    pack.block_v *= factor
    pack.block_soc *= factor
    pack.block_count *= factor
    pack.block_load_v *= factor
    pack.block_rate_square *= factor
    for term in range(TERMS):
        pack.block_rates[term] *= factor


@internal
def _describe(pack: Record, cells: Records, row: Record) -> None:
    """The filters measure from the median cell, and a pack's SoC is that of the mean cell."""
    lowest, highest, charge, swing = math.inf, -math.inf, 0.0, 0.0
    for number in range(len(cells)):
        cell = cells[number]
        own = charge_at(pack, cell, row.soc)
        lowest, highest = min(lowest, own), max(highest, own)
        charge, swing = charge + cell.mean[CHARGE], swing + cell.mean[SWING]
    charge, swing = (0.0, 0.0) if pack.extremes else (charge / len(cells), swing / len(cells))
    centre = charge + swing * differences.depth(pack, row.soc)
    row.soc_min = min(max(row.soc + (lowest - centre) / pack.capacity, 0.0), 1.0)
    row.soc_max = min(max(row.soc + (highest - centre) / pack.capacity, 0.0), 1.0)
    weakest = cells[pack.weakest]
    row.weakest_cell = 0 if pack.extremes else pack.weakest + 1
    row.weakest_charge = (weakest.mean[CHARGE] - charge) / pack.capacity
    row.weakest_swing = (1 + weakest.mean[SWING]) / (1 + swing) - 1
    row.weakest_resistance = max(weakest.mean[RESISTANCE], 0.0) if pack.extremes else weakest.mean[RESISTANCE]


@internal
def _limit(prior: Prior, pack: Record, cells: Records, row: Record) -> None:
    """Add the gains, and the room that the limiting cells leave. A cell of more resistance uses its room sooner."""
    if not row.misfit:
        row.balancing_gain_wh = prior.rated_ah * pack.balancing_gain_v
        row.replacement_gain_wh = prior.rated_ah * pack.replacement_gain_v
    below_v = above_v = math.inf
    for number in range(len(cells)):
        cell = cells[number]
        if cell.seen and worth.is_believed(cell):
            voltage_v, factor = cell.last_v - cell.mean[OFFSET], 1 / (1 + max(cell.mean[RESISTANCE], 0.0))
            below_v = min(below_v, factor * (voltage_v - prior.cut_off_v))
            above_v = min(above_v, factor * (prior.tops_v[row.family] - voltage_v))
    if below_v < math.inf:
        row.room_below_v, row.room_above_v = below_v, above_v
