"""What a battery can still deliver until its weakest cell meets the cut-off, and its power for 10 s."""

import math

import numpy as np

from estimators.circuit.equations import SOC_POINTS, place_soc
from estimators.filtering.compiled import Record, Records, compiled, inlined, internal
from estimators.health.ageing.resistance import PULSE_S
from estimators.interface import SECONDS_PER_HOUR, Floats, Ints
from estimators.packs.prior import Prior

FIGURES = (
    "usable_ah",
    "energy_wh",
    "time_to_empty_s",
    "energy_wh_low",
    "energy_wh_high",
    "max_charge_w",
    "max_discharge_w",
)
_HALVINGS = 10  # of the range of SoC, which finds the cut-off to 0.1 points

# The interval of the energy. A hard pulse ends a discharge, so most of its error is in the drop at that moment.
INTERVAL_STDS = 1.96
DROP_SPREADS = (0.5, 0.8)  # the logarithm of the factor by which that may be off, on a fitted and on a generic model
COLD_SPREADS, COLD_FROM_C, COLD_STEP_K = (0.15, 0.3), 15.0, 10.0  # and more for each step of cold below this
END_ERROR = 0.05  # where along SoC the curve meets the cut-off
VOLTAGE_ERROR = 0.02  # of the mean voltage until then, as a share


@inlined
def place_temperature(prior: Prior, temperature_c: float) -> tuple[int, float]:
    """The layer below a temperature, and the share of the one above."""
    last = len(prior.warmth) - 1
    position = min(max((temperature_c - prior.first_temperature_c) / prior.temperature_step_c, 0.0), last)
    layer = min(int(position), last - 1)
    return layer, position - layer


@inlined
def along(table: Floats, line: int, soc: float) -> float:
    point, up = place_soc(soc)
    return table[line, point] * (1 - up) + table[line, min(point + 1, SOC_POINTS - 1)] * up


@inlined
def at_temperature(table: Floats, layer: int, warm: float, soc: float) -> float:
    return along(table, layer, soc) * (1 - warm) + along(table, layer + 1, soc) * warm


@internal
def empty_soc(prior: Prior, family: int, temperature_c: float, peak_rate: float, mean_rate: float) -> float:
    """The SoC at which a cell meets the cut-off, under a discharge with this highest and mean current, in C."""
    layer, warm = place_temperature(prior, temperature_c)
    curves_v, ohmic_v, lagging_v = prior.curves_v, prior.ohmic_v, prior.lagging_v
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        soc = (low + high) / 2
        drop_v = peak_rate * at_temperature(ohmic_v, layer, warm, soc) + mean_rate * at_temperature(
            lagging_v, layer, warm, soc
        )
        if along(curves_v, family, soc) - drop_v > prior.cut_off_v:
            high = soc
        else:
            low = soc
    return low


@compiled
def deliverable(prior: Prior, rows: Records, chosen: Ints, series: Ints) -> Floats:
    """The `FIGURES` by the chosen rows, of batteries of `series` cells."""
    figures, kind = np.empty((len(FIGURES), len(chosen))), int(prior.generic)
    for index in range(len(chosen)):
        row = rows[chosen[index]]
        end, energy_v = _discharge(prior, row, 1.0)
        spread = DROP_SPREADS[kind] + COLD_SPREADS[kind] * max(COLD_FROM_C - row.temperature_c, 0.0) / COLD_STEP_K
        less_v, more_v = _discharge(prior, row, math.exp(spread))[1], _discharge(prior, row, math.exp(-spread))[1]
        place_v = along(prior.curves_v, row.family, row.soc) * math.hypot(INTERVAL_STDS * row.soc_std, END_ERROR)
        share = math.hypot(INTERVAL_STDS * row.capacity_std_ah / row.capacity_ah, VOLTAGE_ERROR)
        either_v, size_ah = math.hypot(place_v, share * energy_v), series[index] * row.counted_ah
        usable_ah = figures[0, index] = row.counted_ah * (row.soc - end)
        figures[1, index] = size_ah * energy_v
        figures[2, index] = SECONDS_PER_HOUR * usable_ah / row.load_a if row.discharging else math.nan
        figures[3, index] = (
            0.0 if row.misfit else size_ah * max(energy_v - math.hypot(either_v, energy_v - less_v), 0.0)
        )
        figures[4, index] = size_ah * (energy_v + math.hypot(either_v, more_v - energy_v))
        figures[5, index] = series[index] * _pulse_w(prior, row, row.room_above_v, 1.0)
        figures[6, index] = series[index] * _pulse_w(prior, row, row.room_below_v, -1.0)
    return figures


@internal
def _discharge(prior: Prior, row: Record, factor: float) -> tuple[float, float]:
    """The mean cell's SoC at the cut-off, and its energy until then over its capacity, with a factor on the drops."""
    per_a = (1 + row.weakest_resistance) / prior.rated_ah
    ohmic, lagging = factor * math.exp(row.ohmic), factor * math.exp(row.lagging)
    own_soc = empty_soc(prior, row.family, row.temperature_c, ohmic * per_a * row.peak_a, lagging * per_a * row.load_a)
    # The weakest cell's SoC is z + charge + swing (z − 1), where z is the mean cell's.
    end = min(max((own_soc - row.weakest_charge + row.weakest_swing) / (1 + row.weakest_swing), 0.0), row.soc)
    layer, warm = place_temperature(prior, row.temperature_c)
    stored_v = along(prior.areas_v, row.family, row.soc) - along(prior.areas_v, row.family, end)
    lost_v = at_temperature(prior.loss_areas_v, layer, warm, row.soc) - at_temperature(
        prior.loss_areas_v, layer, warm, end
    )
    lost_v *= (ohmic + lagging) / 2 * row.load_square / row.load_a / prior.rated_ah  # heat goes with i²
    return end, max(stored_v - lost_v, 0.0)


@internal
def _pulse_w(prior: Prior, row: Record, room_v: float, side: float) -> float:
    """The mean cell's power at the end of a pulse that moves its measured voltage by `room_v`, up or down."""
    if row.misfit or math.isnan(room_v):
        return math.nan
    layer, warm = place_temperature(prior, row.temperature_c)
    drop_v = math.exp(row.ohmic) * at_temperature(prior.pulse_v, layer, warm, row.soc)
    # The pulse's own charge moves the open-circuit voltage too.
    per_rate = PULSE_S / SECONDS_PER_HOUR * prior.rated_ah / row.counted_ah
    rate = max(room_v / drop_v, 1.0)
    moved_v = along(prior.curves_v, row.family, row.soc + side * per_rate * rate) - along(
        prior.curves_v, row.family, row.soc
    )
    current_a = side * row.current_a + prior.rated_ah * room_v / (drop_v + abs(moved_v) / rate)
    return max(current_a, 0.0) * max(row.good_v + side * room_v, 0.0)
