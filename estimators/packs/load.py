"""What is followed of any battery as a whole: its load, whether its model fits, and a sudden loss of capacity."""

import math

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.flags import Flag
from estimators.health.ageing.prior import COLD, KNOTS, LAGGING, OHMIC, ORDER
from estimators.health.ageing.reading import Aged
from estimators.health.ageing.window import COLD_STEP_K
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Estimates, Floats, Ints, Steps
from estimators.packs.prior import TYPICAL_SOC, Prior
from estimators.packs.reserve import at_temperature, place_temperature
from estimators.signals.clock import seconds
from estimators.signals.regimes import LEAST_CHARGE_H, SHORTEST_REST_S

LOAD_MEMORY_S = 900.0  # about one drive cycle, so that its stops and climbs average out
PEAK_MEMORY_S = 3600.0  # the hardest moment of a drive comes back, and it is the one that trips the cut-off
RATING_H = 5  # with no discharge running, the reserve is that at C/5, as data sheets rate it
OFTEN_MEMORY_S, OFTEN_SHARE, LONGEST_LOGGED_S = 3 * 86400.0, 0.15, 600.0
"""A wrong model fits wherever its curve crosses the true one, which can be for hours. So days are remembered too."""
MISFIT_MEMORY_S, MOST_MISFIT = 3 * 3600.0, 0.2  # the model is doubted while it failed for this share of about that long
LOST_SHARE, REGAINED_SHARE = 0.8, 0.9  # of the usual capacity: under the first a fault begins, over the second it ends
USUAL_CYCLES = 10.0  # the usual capacity follows a falling one over so many, since a change is confirmed in a few

_OUT_OF_ORDER, _CLOCK_RESET, _GAP = int(Flag.LATE | Flag.BAD_TIME), int(Flag.CLOCK_RESET), int(Flag.GAP)
_MISMATCH = int(Flag.MODEL_MISMATCH)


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
                known, battery.voltage_v = aged.known[aged.places[step]], row.voltage_v
                share = steps.dt_s[step] / (steps.dt_s[step] + MISFIT_MEMORY_S)
                battery.misfit += share * ((flags & _MISMATCH != 0) - battery.misfit)
                logged_s = min(steps.dt_s[step], LONGEST_LOGGED_S)
                kept = 1 - logged_s / OFTEN_MEMORY_S
                battery.logged_s = kept * battery.logged_s + logged_s
                battery.misfit_s = kept * battery.misfit_s + logged_s * (flags & _MISMATCH != 0)
                battery.capacity_ah, battery.capacity_std_ah = capacity_ah[step], capacity_std_ah[step]
                _follow_load(battery, steps.dt_s[step], row.charge_ah, row.gap, prior.rated_ah)
                battery.step_ohm = step_ohm[step] if step_ohm[step] > 0 else 0.0
                battery.family = min(max(family[step], 0), len(prior.curves_v) - 1)
                step += 1
            _describe(battery, row, prior.rated_ah)
            _add_known(prior, battery, row, known)
            _follow_capacity(battery, row, known, prior.rated_ah)
            row.misfit = flags & _MISMATCH != 0 or battery.misfit > MOST_MISFIT
            row.often_misfit = battery.misfit_s > OFTEN_SHARE * battery.logged_s
            row.room_below_v, row.room_above_v = row.good_v - prior.cut_off_v, prior.tops_v[row.family] - row.good_v


@inlined
def _add_known(prior: Prior, battery: Record, row: Record, known: Record) -> None:
    """Wherever there is an SoH, its capacity counts. Until the first fit, load steps scale a generic model's drops."""
    rated_ah = prior.rated_ah
    if known.evidence:
        row.capacity_ah, row.capacity_std_ah = rated_ah * known.capacity, rated_ah * known.capacity_std
        counted_ah = rated_ah * known.counted if known.counted_std else row.counted_ah
        row.counted_ah = min(counted_ah, row.capacity_ah / row.soc)
    row.ohmic, row.lagging, row.learned = 0.0, 0.0, known.passed > 0
    row.fits = known.fits if known.fits != battery.fits and known.passed and not math.isnan(row.dt_s) else 0
    if known.passed:
        cold = known.found[COLD] * (ROOM_TEMPERATURE_C - row.temperature_c) / COLD_STEP_K
        row.ohmic, row.lagging = known.found[OHMIC] + cold, known.found[LAGGING] + cold
    elif prior.generic and battery.step_ohm:
        layer, warm = place_temperature(prior, row.temperature_c)
        row.ohmic = math.log(battery.step_ohm * rated_ah / at_temperature(prior.ohmic_v, layer, warm, TYPICAL_SOC))
        row.lagging = row.ohmic / 2  # diffusion differs less among cells than their contacts and electrolytes do
    if row.fits:
        battery.fits, row.family = known.fits, known.family
        for place in range(ORDER):
            row.found[place] = known.found[place]
        for knot in range(len(KNOTS)):
            row.curve_stds_v[knot] = known.curve_stds_v[knot]


@inlined
def _follow_capacity(battery: Record, row: Record, known: Record, rated_ah: float) -> None:
    """The estimator of ageing notices a sudden change. It is a fault if it left the battery much smaller."""
    capacity_ah, faulty = rated_ah * known.capacity, battery.faulty > 0
    if row.screened and known.evidence:
        if faulty:
            faulty = capacity_ah < REGAINED_SHARE * battery.usual_ah
        elif known.changes > battery.changes and capacity_ah < LOST_SHARE * battery.usual_ah:
            faulty, battery.faulty_since_s = True, battery.time_s
        else:
            battery.usual_ah += (capacity_ah - battery.usual_ah) * min(
                abs(row.charge_ah) / capacity_ah / 2 / USUAL_CYCLES, 1
            )
            battery.usual_ah = max(battery.usual_ah, capacity_ah - rated_ah * known.capacity_std)
        battery.changes = known.changes
    row.faulty, row.turned, battery.faulty = faulty, faulty != (battery.faulty > 0), faulty
    row.faulty_since_s, row.usual_ah = battery.faulty_since_s, battery.usual_ah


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
    row.counted_ah, row.time_s, row.good_v = battery.capacity_ah, battery.time_s, battery.voltage_v or math.nan
    row.balancing_gain_wh = row.replacement_gain_wh = math.nan
    row.discharging = battery.load_a > battery.load_weight * rated_ah / LEAST_CHARGE_H
    if row.discharging:
        row.load_a, row.load_square = battery.load_a / battery.load_weight, battery.load_square / battery.load_weight
        row.peak_a = max(battery.peak_a, row.load_a)
    else:
        row.load_a = row.peak_a = rated_ah / RATING_H
        row.load_square = row.load_a**2
    row.weakest_cell, row.soc_min, row.soc_max = 0, math.nan, math.nan
    row.weakest_charge = row.weakest_swing = row.weakest_resistance = 0.0
