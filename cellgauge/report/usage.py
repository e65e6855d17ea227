"""How a battery was used, counted from its stored samples. Nothing is counted, or guessed, for a gap in them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import rainflow  # type: ignore[import-untyped]

from cellgauge.store.samples import TIME, mean_cell
from cellgauge.store.schema import DAY_S
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Floats, Steps
from estimators.model import Model
from estimators.signals import Screen
from estimators.signals.regimes import REST_RATE

KNOWN_SOC_STD = 0.15  # a less certain SoC could lie in half of all the bands
SOC_BANDS = np.linspace(0, 1, 11)
DEPTH_BANDS = np.array([0.05, 0.2, 0.4, 0.6, 0.8, 1.0])  # shallower swings are of the size of the SoC's own error
TEMPERATURE_BANDS_C = np.array([-np.inf, 0, 10, 20, 30, 40, 50, np.inf])
FROST_C = 0.0
DEEP_SOC, RECOVERED_SOC = 0.1, 0.2  # a deep discharge goes below the first, and ends above the second
UNSEEN_SOC = 0.1  # a change across a gap that is larger than this is use, and no correction of the estimate
EFFICIENCY_DAYS = 90  # the newest so many, since it falls with age and in the cold
EFFICIENCY_SPAN = 0.3  # of SoC, which must have been crossed in both directions
_EFFICIENCY_BINS = 50
_NO_TEMPERATURE = int(Flag.NO_TEMPERATURE | Flag.BAD_TEMPERATURE)


class Charge(NamedTuple):
    """The history of SoC, which is NaN where it is not known."""

    time_s: Floats
    soc: Floats


class TemperatureRange(NamedTuple):
    """The limits that the battery's maker gives, in °C."""

    low_c: float
    high_c: float


@dataclass
class Usage:
    """Charges are in Ah, energies are the whole battery's in Wh, and times are in s.

    Attributes:
        seen_s: The time that the samples cover.
        soc_s: That time in each of the `SOC_BANDS`, where the SoC is known.
        temperature_s: Likewise.
        extreme_s: The time above and below the `TemperatureRange`, and then the same while charging.
        cycles: How many had each depth, by rainflow counting. Half of one is a charge or a discharge.
        swung_cycles: The sum of their depths.
        unseen_soc: The sum of the changes of SoC across gaps.
        efficiency: Energy out over energy in, for the same charge at the same SoC; None if too little was seen.
    """

    charged_ah: float = 0.0
    discharged_ah: float = 0.0
    charged_wh: float = 0.0
    discharged_wh: float = 0.0
    seen_s: float = 0.0
    days: int = 0
    gaps: int = 0
    longest_gap_s: float = 0.0
    unseen_soc: float = 0.0
    swung_cycles: float = 0.0
    frost_charging_s: float = 0.0
    frost_charged_ah: float = 0.0
    deep_discharges: int = 0
    lowest_soc: float | None = None
    temperature_c: float | None = None
    efficiency: float | None = None
    soc_s: Floats = field(default_factory=lambda: np.zeros(len(SOC_BANDS) - 1))
    temperature_s: Floats = field(default_factory=lambda: np.zeros(len(TEMPERATURE_BANDS_C) - 1))
    extreme_s: Floats = field(default_factory=lambda: np.zeros(4))
    cycles: Floats = field(default_factory=lambda: np.zeros(len(DEPTH_BANDS) - 1))


def usage_of(
    days: Iterable[Floats], series: int, model: Model, charge: Charge, limits: TemperatureRange | None = None
) -> Usage:
    """From tables of `samples.COLUMNS`, in order. They pass the same input validation as the estimators'."""
    usage, screen, state = Usage(), Screen(model), np.zeros((1, Screen.state_size))
    flows, recent_s = np.zeros((2, 2, _EFFICIENCY_BINS)), charge.time_s.max(initial=-np.inf) - EFFICIENCY_DAYS * DAY_S
    for table in days:
        steps = screen.advance(state, mean_cell(table, series))
        time_s, is_gap = table[steps.rows, TIME], steps.flags & Flag.GAP > 0
        soc = np.interp(time_s, *charge) if len(charge.time_s) else np.full(len(time_s), np.nan)
        seen_s, charge_ah = np.where(is_gap, 0.0, steps.dt_s), np.where(is_gap, 0.0, steps.charge_ah)
        energy_wh = series * steps.voltage_v * charge_ah
        _count_throughput(usage, charge_ah, energy_wh)
        _count_gaps(usage, time_s[is_gap], steps.dt_s[is_gap], charge)
        _count_temperatures(usage, steps, seen_s, charge_ah, model.capacity_ah, limits)
        known = np.isfinite(soc)
        usage.soc_s += np.histogram(soc[known].clip(0, 1), SOC_BANDS, weights=seen_s[known])[0]
        usage.seen_s, usage.days = usage.seen_s + seen_s.sum(), usage.days + 1
        for own, side in zip(flows, (1, -1), strict=True):
            rows = known & (time_s >= recent_s) & (side * charge_ah > 0)
            bins = (soc[rows] * _EFFICIENCY_BINS).astype(int).clip(0, _EFFICIENCY_BINS - 1)
            own += [np.bincount(bins, side * each[rows], _EFFICIENCY_BINS) for each in (charge_ah, energy_wh)]
    usage.efficiency = _efficiency(flows, model.capacity_ah)
    _count_cycles(usage, charge.soc[np.isfinite(charge.soc)])
    return usage


def _count_throughput(usage: Usage, charge_ah: Floats, energy_wh: Floats) -> None:
    usage.charged_ah += charge_ah[charge_ah > 0].sum()
    usage.charged_wh += energy_wh[charge_ah > 0].sum()
    usage.discharged_ah -= charge_ah[charge_ah < 0].sum()
    usage.discharged_wh -= energy_wh[charge_ah < 0].sum()


def _count_gaps(usage: Usage, ends_s: Floats, lengths_s: Floats, charge: Charge) -> None:
    usage.gaps, usage.longest_gap_s = usage.gaps + len(ends_s), lengths_s.max(initial=usage.longest_gap_s)
    if len(charge.time_s):
        change = np.abs(np.interp(ends_s, *charge) - np.interp(ends_s - lengths_s, *charge))
        usage.unseen_soc += change[change > UNSEEN_SOC].sum()


def _count_temperatures(
    usage: Usage, steps: Steps, seen_s: Floats, charge_ah: Floats, rated_ah: float, limits: TemperatureRange | None
) -> None:
    if not (rows := steps.flags & _NO_TEMPERATURE == 0).any():
        return
    celsius, seen_s, charge_ah = steps.temperature_c[rows], seen_s[rows], charge_ah[rows]
    charging = charge_ah * SECONDS_PER_HOUR > REST_RATE * rated_ah * seen_s
    usage.temperature_c = float(celsius[-1])
    usage.temperature_s += np.histogram(celsius, TEMPERATURE_BANDS_C, weights=seen_s)[0]
    usage.frost_charging_s += seen_s[charging & (celsius < FROST_C)].sum()
    usage.frost_charged_ah += charge_ah[charging & (celsius < FROST_C)].sum()
    if limits:
        hot, cold = celsius > limits.high_c, celsius < limits.low_c
        usage.extreme_s += [seen_s[each].sum() for each in (hot, cold, hot & charging, cold & charging)]


def _efficiency(flows: Floats, rated_ah: float) -> float | None:
    """It compares voltages alone, so neither a gap nor an offset of the current sensor passes for a loss."""
    (in_ah, in_wh), (out_ah, out_wh) = flows
    both_ah = np.minimum(in_ah, out_ah)
    crossed = both_ah > rated_ah / _EFFICIENCY_BINS / 2
    if crossed.mean() < EFFICIENCY_SPAN or both_ah[crossed].sum() < rated_ah:
        return None
    in_v, out_v = in_wh[crossed] / in_ah[crossed], out_wh[crossed] / out_ah[crossed]
    ratio = float(both_ah[crossed] @ out_v / (both_ah[crossed] @ in_v))
    return ratio if ratio < 1 else None  # the loss is then smaller than the error of the SoC


def _count_cycles(usage: Usage, soc: Floats) -> None:
    if not len(soc):
        return
    usage.lowest_soc = float(soc.min())
    is_low = soc[(soc < DEEP_SOC) | (soc > RECOVERED_SOC)] < DEEP_SOC
    usage.deep_discharges = int((np.diff(is_low.astype(int), prepend=0) > 0).sum())
    if counted := rainflow.count_cycles(soc.clip(0, 1).tolist()):
        depths, counts = np.array(counted).T
        usage.cycles += np.histogram(depths, DEPTH_BANDS, weights=counts)[0]
        usage.swung_cycles = float(depths @ counts)
