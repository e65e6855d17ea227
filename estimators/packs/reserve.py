"""What a battery can still deliver, if its present discharge goes on until its weakest cell meets the cut-off."""

import math

import numpy as np

from estimators.circuit.equations import SOC_POINTS, place_soc
from estimators.filtering.compiled import Record, Records, compiled, inlined, internal
from estimators.flags import Flag
from estimators.health.ageing.prior import COLD, KNOTS, LAGGING, OHMIC, ORDER
from estimators.health.ageing.reading import Aged
from estimators.health.ageing.window import COLD_STEP_K
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Estimates, Floats, Ints, Steps
from estimators.packs.prior import TYPICAL_SOC, Prior
from estimators.signals.clock import seconds
from estimators.signals.regimes import LEAST_CHARGE_H, SHORTEST_REST_S

LOAD_MEMORY_S = 900.0  # about one drive cycle, so that its stops and climbs average out
PEAK_MEMORY_S = 3600.0  # the hardest moment of a drive comes back, and it is the one that trips the cut-off
RATING_H = 5  # with no discharge running, the reserve is that at C/5, as data sheets rate it
_HALVINGS = 10  # of the range of SoC, which finds the cut-off to 0.1 points

_OUT_OF_ORDER, _CLOCK_RESET, _GAP = int(Flag.LATE | Flag.BAD_TIME), int(Flag.CLOCK_RESET), int(Flag.GAP)


@internal
def follow(
    prior: Prior,
    batteries: Records,
    time_s: Floats,
    voltage_v: Floats,
    bounds: Ints,
    steps: Steps,
    capacity_ah: Floats,
    capacity_std_ah: Floats,
    family: Ints,
    aged: Aged,
    step_ohm: Floats,
    estimates: Estimates,
    rows: Records,
) -> None:
    """Advance each battery by its samples, and describe each sample in `rows`."""
    for number in range(len(bounds) - 1):
        battery, step, known = batteries[number], steps.bounds[number], aged.known[number]
        if not battery.capacity_ah:
            battery.capacity_ah = battery.capacity_std_ah = prior.rated_ah
            battery.temperature_c = ROOM_TEMPERATURE_C
        for index in range(bounds[number], bounds[number + 1]):
            row, flags = rows[index], estimates.flags[index]
            row.dt_s, row.gap = math.nan, flags & (_GAP | _CLOCK_RESET) != 0
            if not flags & _OUT_OF_ORDER:
                now_s = seconds(time_s[index])[0]
                row.dt_s = max(now_s - battery.time_s, 0.0) if battery.timed and not flags & _CLOCK_RESET else 0.0
                battery.timed, battery.time_s = 1.0, now_s
            row.soc, row.soc_std = estimates.soc[index], estimates.soc_std[index]
            row.voltage_v, row.charge_ah = voltage_v[index], 0.0
            row.screened = step < steps.bounds[number + 1] and steps.rows[step] == index
            if row.screened:
                row.voltage_v, row.charge_ah = steps.voltage_v[step], steps.charge_ah[step]
                battery.current_a, battery.temperature_c = steps.current_a[step], steps.temperature_c[step]
                known = aged.known[aged.places[step]]
                battery.capacity_ah, battery.capacity_std_ah = capacity_ah[step], capacity_std_ah[step]
                _follow_load(battery, steps.dt_s[step], row.charge_ah, row.gap, prior.rated_ah)
                battery.step_ohm = step_ohm[step] if step_ohm[step] > 0 else 0.0
                battery.family = min(max(family[step], 0), len(prior.curves_v) - 1)
                step += 1
            _describe(battery, row, prior.rated_ah)
            _add_known(prior, battery, row, known)


@inlined
def _add_known(prior: Prior, battery: Record, row: Record, known: Record) -> None:
    """Wherever there is an SoH, its capacity counts. Until the first fit, load steps scale a generic model's drops."""
    rated_ah = prior.rated_ah
    if known.evidence:
        row.capacity_ah, row.capacity_std_ah = rated_ah * known.capacity, rated_ah * known.capacity_std
        counted_ah = rated_ah * known.counted if known.counted_std else row.counted_ah
        row.counted_ah = min(counted_ah, row.capacity_ah / row.soc)
    row.ohmic = row.lagging = 0.0
    row.fits = known.fits if known.fits != battery.fits and known.passed and not math.isnan(row.dt_s) else 0
    if known.passed:
        cold = known.found[COLD] * (ROOM_TEMPERATURE_C - row.temperature_c) / COLD_STEP_K
        row.ohmic, row.lagging = known.found[OHMIC] + cold, known.found[LAGGING] + cold
    elif prior.generic and battery.step_ohm:
        layer, warm = place_temperature(prior, row.temperature_c)
        row.ohmic = math.log(battery.step_ohm * rated_ah / _between(prior.ohmic_v, layer, warm, TYPICAL_SOC))
        row.lagging = row.ohmic / 2  # diffusion differs less among cells than their contacts and electrolytes do
    if row.fits:
        battery.fits, row.family = known.fits, known.family
        for place in range(ORDER):
            row.found[place] = known.found[place]
        for knot in range(len(KNOTS)):
            row.curve_stds_v[knot] = known.curve_stds_v[knot]


@inlined
def _follow_load(battery: Record, dt_s: float, charge_ah: float, gap: bool, rated_ah: float) -> None:
    """Average the current over the present discharge, with its stops and its braking. A rest or a charge ends it."""
    drawn_a = -battery.current_a if gap or dt_s == 0 else -charge_ah * SECONDS_PER_HOUR / dt_s
    drawing = drawn_a > rated_ah / LEAST_CHARGE_H
    battery.idle_s = 0.0 if drawing else battery.idle_s + dt_s
    if battery.idle_s > SHORTEST_REST_S or (gap and dt_s > SHORTEST_REST_S):
        battery.load_weight = battery.load_a = battery.load_square = battery.peak_a = 0.0
    elif drawing or battery.load_weight:
        share = dt_s / (dt_s + LOAD_MEMORY_S)
        battery.load_weight += share * (1 - battery.load_weight)
        battery.load_a += share * (drawn_a - battery.load_a)
        battery.load_square += share * (drawn_a**2 - battery.load_square)
        battery.peak_a = max(battery.peak_a * PEAK_MEMORY_S / (dt_s + PEAK_MEMORY_S), -battery.current_a)


@inlined
def _describe(battery: Record, row: Record, rated_ah: float) -> None:
    row.current_a, row.temperature_c, row.family = battery.current_a, battery.temperature_c, int(battery.family)
    row.capacity_ah, row.capacity_std_ah = battery.capacity_ah, battery.capacity_std_ah
    row.counted_ah = battery.capacity_ah
    row.discharging = battery.load_a > battery.load_weight * rated_ah / LEAST_CHARGE_H
    if row.discharging:
        row.load_a, row.load_square = battery.load_a / battery.load_weight, battery.load_square / battery.load_weight
        row.peak_a = max(battery.peak_a, row.load_a)
    else:
        row.load_a = row.peak_a = rated_ah / RATING_H
        row.load_square = row.load_a**2
    row.weakest_cell, row.soc_min, row.soc_max = 0, math.nan, math.nan
    row.weakest_charge = row.weakest_swing = row.weakest_resistance = 0.0


@inlined
def place_temperature(prior: Prior, temperature_c: float) -> tuple[int, float]:
    """The layer below a temperature, and the share of the one above."""
    last = len(prior.warmth) - 1
    position = min(max((temperature_c - prior.first_temperature_c) / prior.temperature_step_c, 0.0), last)
    layer = min(int(position), last - 1)
    return layer, position - layer


@inlined
def _along(table: Floats, line: int, soc: float) -> float:
    point, up = place_soc(soc)
    return table[line, point] * (1 - up) + table[line, min(point + 1, SOC_POINTS - 1)] * up


@inlined
def _between(table: Floats, layer: int, warm: float, soc: float) -> float:
    return _along(table, layer, soc) * (1 - warm) + _along(table, layer + 1, soc) * warm


@internal
def empty_soc(prior: Prior, family: int, temperature_c: float, peak_rate: float, mean_rate: float) -> float:
    """The SoC at which a cell meets the cut-off, under a discharge with this highest and mean current, in C."""
    layer, warm = place_temperature(prior, temperature_c)
    curves_v, ohmic_v, lagging_v = prior.curves_v, prior.ohmic_v, prior.lagging_v
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        soc = (low + high) / 2
        drop_v = peak_rate * _between(ohmic_v, layer, warm, soc) + mean_rate * _between(lagging_v, layer, warm, soc)
        if _along(curves_v, family, soc) - drop_v > prior.cut_off_v:
            high = soc
        else:
            low = soc
    return low


@compiled
def deliverable(prior: Prior, rows: Records, chosen: Ints, series: Ints) -> tuple[Floats, Floats, Floats]:
    """The charge in Ah, energy in Wh and time in s that are left at the chosen rows, of batteries of `series` cells."""
    usable_ah, energy_wh, time_s = np.empty(len(chosen)), np.empty(len(chosen)), np.empty(len(chosen))
    for index in range(len(chosen)):
        row = rows[chosen[index]]
        per_a = (1 + row.weakest_resistance) / prior.rated_ah
        ohmic, lagging = math.exp(row.ohmic), math.exp(row.lagging)
        own_soc = empty_soc(
            prior, row.family, row.temperature_c, ohmic * per_a * row.peak_a, lagging * per_a * row.load_a
        )
        # The weakest cell's SoC is z + charge + swing (z − 1), where z is the mean cell's.
        end = min(max((own_soc - row.weakest_charge + row.weakest_swing) / (1 + row.weakest_swing), 0.0), row.soc)
        layer, warm = place_temperature(prior, row.temperature_c)
        stored_v = _along(prior.areas_v, row.family, row.soc) - _along(prior.areas_v, row.family, end)
        lost_v = _between(prior.loss_areas_v, layer, warm, row.soc) - _between(prior.loss_areas_v, layer, warm, end)
        lost_v *= (ohmic + lagging) / 2 * row.load_square / row.load_a / prior.rated_ah  # heat goes with i²
        usable_ah[index] = row.counted_ah * (row.soc - end)
        energy_wh[index] = series[index] * row.counted_ah * max(stored_v - lost_v, 0.0)
        time_s[index] = SECONDS_PER_HOUR * usable_ah[index] / row.load_a if row.discharging else math.nan
    return usable_ah, energy_wh, time_s
