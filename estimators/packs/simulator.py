"""Simulated packs, with all that is ordinary in a real one, and faults on request. Nothing here was measured.

Cells differ in capacity, resistance, charge and self-discharge. One end is warmer, the last sense lead of each module
spans a busbar, modules are read in turn by voltmeters with offsets, and a passive balancer bleeds the high cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from estimators import simulator
from estimators.filtering.compiled import compiled, inlined
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Floats, Recording
from estimators.simulator import CAPACITY_AH, drive_load

DAY_S, MONTH_S = 86400, 30 * 86400


class _Chemistry(NamedTuple):
    socs: Floats
    curve_v: Floats
    hysteresis_v: float
    empty_v: float
    full_v: float
    balancing_v: float
    """Cells are bled only above this."""


_LFP_SOC = np.array([-0.05, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.68, 0.75, 0.95, 0.98, 0.995, 1.0, 1.05])
_LFP_V = np.array([1.9, 2.6, 2.92, 3.1, 3.2, 3.245, 3.28, 3.292, 3.298, 3.31, 3.33, 3.34, 3.36, 3.45, 3.58, 4.6])
_CHEMISTRIES = {
    "nmc": _Chemistry(simulator.OCV_SOC, simulator.OCV_V, 0.0, simulator.EMPTY_V, simulator.FULL_V, 3.9),
    "lfp": _Chemistry(_LFP_SOC, _LFP_V, 0.015, 2.6, 3.6, 3.4),
}
_HYSTERESIS_SOC = 0.03  # the charge over which hysteresis changes sides
# The drops at 1C of the simulated single cell.
_SERIES_V, _QUICK_V, _SLOW_V = (
    CAPACITY_AH * ohm for ohm in (simulator.SERIES_OHM, simulator.QUICK_OHM, simulator.SLOW_OHM)
)
_DROP_V = _SERIES_V + _QUICK_V + _SLOW_V

# How healthy cells differ, as standard deviations.
_CAPACITY_STD, _RESISTANCE_STD, _CHARGE_STD, _LEAK_STD = 0.01, 0.03, 0.005, 0.15
_USUAL_LEAK = 0.015 / MONTH_S  # of the capacity, at room temperature
_LEAK_DOUBLING_C, _RESISTANCE_PER_C, _ENTROPIC_V_PER_C = 10, -0.028, 1e-4
_WARM_END_C, _SEASON_C, _YEAR_S = 5.0, 10.0, 365 * DAY_S
_MODULE_CELLS, _BUSBAR_SHARE = 12, 0.12
_OFFSET_STD_V, _NOISE_V, _CURRENT_OFFSET_RATE, _CURRENT_NOISE_RATE = 0.001, 0.0005, 0.001, 0.001
_BLEED_RATE, _BLEED_ABOVE_V, _BLEED_ERROR_V = 0.001, 0.01, 0.005  # in C; above the lowest cell; lost in the sense wire
_END_OF_CHARGE_RATE, _STEEPEST_V = 1 / 25, 10.0  # in C, and in V for each capacity

# Duties. Rates are in C, and a drive's is a factor on the single cell's load.
_DRIVE_FACTOR, _DRIVE_S, _DEPARTURES_H = 0.4, (1200, 3600), (7, 16)
_PLUG_IN_H, _CHARGE_RATE, _LONGEST_CHARGE_S, _PLUG_IN_SOC = 18, 0.25, 5 * SECONDS_PER_HOUR, 0.55
_SOLAR_RATE, _HOUSE_RATE, _HOUSE_SCATTER, _SUN = 0.22, 0.03, 0.6, (0.3, 1.2)
_BENCH_DRIVE_S, _BENCH_REST_S, _BENCH_CHARGE_S = 4200, 600, 4200


@dataclass(frozen=True)
class Fault:
    """What is wrong with one cell.

    Attributes:
        cell: Its number, from 1.
        leak: The share of the rated capacity that it loses in 30 days.
        capacity: A factor on its capacity. It begins balanced at full.
        resistance: A factor on its resistance.
        charge: What is added to its first SoC.
        from_s: When the leak begins, in s from the start.
        reading_v: What its voltmeter reads too high, in V.
        at_s: When the changes of capacity, resistance, charge and reading happen, in s from the start. Later than 0,
            the cell keeps its SoC through the first. Each begins with the first period from then on.
        matched: Whether it is then given the median cell's SoC, as a new cell is.
    """

    cell: int
    leak: float = 0.0
    capacity: float = 1.0
    resistance: float = 1.0
    charge: float = 0.0
    from_s: float = 0.0
    reading_v: float = 0.0
    at_s: float = 0.0
    matched: bool = False


@dataclass(frozen=True)
class Pack:
    """A string of cells, its use and its logger.

    Attributes:
        cells: How many in series.
        chemistry: "nmc" has the curve of the simulated single cell.
        capacity_ah: A cell's rated capacity, in Ah.
        duty: A "vehicle" drives twice a day, charges when low, and logs only while awake. "storage" follows the sun
            and a household. A "bench" drives, rests and charges without a pause, at room temperature.
        step_s: The time between rows, in s.
        resolution_v: Of the cell voltages, in V.
        balancing: Whether cells are bled at C/1000 during a charge, while over 10 mV above the lowest.
        faults: Of any of its cells.
    """

    cells: int = 96
    chemistry: Literal["nmc", "lfp"] = "nmc"
    capacity_ah: float = CAPACITY_AH
    duty: Literal["vehicle", "storage", "bench"] = "vehicle"
    step_s: int = 30
    resolution_v: float = 0.001
    balancing: bool = True
    faults: tuple[Fault, ...] = ()


class Period(NamedTuple):
    """A day, or a bench's cycle: the log, whose reference is the mean SoC, and each cell's truth at its end."""

    recording: Recording
    soc: Floats
    capacity_ah: Floats
    resistance: Floats
    """Over that of a nominal cell."""


class _Cells(NamedTuple):
    soc: Floats
    quick_v: Floats
    slow_v: Floats
    hysteresis: Floats
    capacity: Floats
    resistance: Floats
    busbar_v: Floats
    leak: Floats
    offset_v: Floats
    turn: Floats
    """How far towards the next row's current the load has gone when this cell is read."""


def simulate_pack(pack: Pack, seed: int = 0, initial_soc: float = 0.8, name: str = "simulated") -> Iterator[Period]:
    """Simulate a pack without end, from time 0.

    Args:
        pack: The pack.
        seed: Chooses its cells, its load and the noise; the same seed gives the same log.
        initial_soc: Its mean SoC at the start, as a fraction.
        name: The recordings' name.

    Yields:
        One period after another.
    """
    random, size = np.random.default_rng([seed, pack.cells]), pack.cells
    capacity, resistance = random.normal(1, _CAPACITY_STD, size), random.normal(1, _RESISTANCE_STD, size)
    charge, leak = random.normal(0, _CHARGE_STD, size), _USUAL_LEAK * random.lognormal(0, _LEAK_STD, size)
    place, warmer_c = np.arange(size), _WARM_END_C * np.linspace(-0.5, 0.5, size)
    busbar = _BUSBAR_SHARE * (place % _MODULE_CELLS == _MODULE_CELLS - 1)
    offset_v = random.normal(0, _OFFSET_STD_V, size) + _ENTROPIC_V_PER_C * warmer_c
    turn = place // _MODULE_CELLS / math.ceil(size / _MODULE_CELLS)
    waiting = sorted(pack.faults, key=lambda fault: -fault.at_s)

    def apply_faults(until_s: float, charges: Floats) -> None:
        while waiting and waiting[-1].at_s <= until_s:
            fault = waiting.pop()
            capacity[fault.cell - 1] *= fault.capacity
            resistance[fault.cell - 1] *= fault.resistance
            charges[fault.cell - 1] = fault.charge + (np.median(charges) if fault.matched else charges[fault.cell - 1])
            offset_v[fault.cell - 1] += fault.reading_v

    apply_faults(0.0, charge)
    soc, (quick_v, slow_v, hysteresis) = 1 + charge + (initial_soc - 1) / capacity, np.zeros((3, size))
    chemistry = _CHEMISTRIES[pack.chemistry]
    if not pack.balancing:
        chemistry = chemistry._replace(balancing_v=math.inf)
    start_s, last_s, offset_rate = 0.0, 0.0, random.normal(0, _CURRENT_OFFSET_RATE)
    for number in count():
        apply_faults(start_s, soc)
        offsets_s, wanted, length_s = _duty(pack, random, float(soc.mean()))
        ambient_c = ROOM_TEMPERATURE_C
        if pack.duty != "bench":
            ambient_c += _SEASON_C * math.sin(math.tau * start_s / _YEAR_S)
        above_c = ambient_c - ROOM_TEMPERATURE_C + warmer_c
        leaks = leak * 2 ** (above_c / _LEAK_DOUBLING_C)
        for fault in pack.faults:
            leaks[fault.cell - 1] += fault.leak / MONTH_S * (start_s >= fault.from_s)
        factors = resistance * np.exp(_RESISTANCE_PER_C * above_c)
        cells = _Cells(soc, quick_v, slow_v, hysteresis, capacity, factors, busbar * _DROP_V, leaks, offset_v, turn)
        time_s = start_s + offsets_s
        rate, mean_soc, true_v, read_v = _run(
            chemistry, cells, np.diff(time_s, prepend=last_s if number else time_s[0]), wanted
        )
        awake = (pack.duty != "vehicle") | (rate != 0) | (wanted != _CHARGE_RATE)
        rows = int(awake.sum())
        read_v = read_v[awake] + _NOISE_V * random.standard_normal((rows, size))
        recording = Recording(
            name,
            time_s[awake],
            true_v[awake].round(3),
            (pack.capacity_ah * (rate[awake] + random.normal(offset_rate, _CURRENT_NOISE_RATE, rows))).round(4),
            np.full(rows, round(ambient_c, 1)),
            mean_soc[awake],
            cell_voltages_v=((read_v / pack.resolution_v).round() * pack.resolution_v).round(4),
        )
        yield Period(recording, soc.copy(), pack.capacity_ah * capacity, factors + busbar)
        start_s, last_s = start_s + length_s, time_s[-1]


def full_energy_wh(pack: Pack, missing_ah: Floats, capacity_ah: Floats) -> float:
    """What cells that lack so much charge give in a slow discharge, from where the first is full until one is empty."""
    chemistry, missing_ah = _CHEMISTRIES[pack.chemistry], missing_ah - missing_ah.min()
    drawn_ah = np.linspace(0, (capacity_ah - missing_ah).min(), 500)
    soc = 1 - (missing_ah + drawn_ah[:, None]) / capacity_ah
    return float(np.interp(soc, chemistry.socs, chemistry.curve_v).sum(axis=1).mean() * drawn_ah[-1])


def _duty(pack: Pack, random: np.random.Generator, soc: float) -> tuple[Floats, Floats, float]:
    """A period's times, the current that is asked for until each, in C, and the period's length."""

    def drive(seconds: int) -> Floats:
        rate = drive_load(seconds, int(random.integers(1 << 32)))[:: pack.step_s] / CAPACITY_AH
        return np.concatenate(([0.0], rate, [0.0]))

    if pack.duty == "storage":
        time_s = np.arange(0.0, DAY_S, pack.step_s)
        solar = _SOLAR_RATE * random.uniform(*_SUN) * np.maximum(-np.cos(math.tau * time_s / DAY_S), 0) ** 2
        return time_s, solar - _HOUSE_RATE * random.lognormal(0, _HOUSE_SCATTER, len(time_s)), DAY_S
    if pack.duty == "bench":
        rest = np.zeros(_BENCH_REST_S // pack.step_s)
        rate = np.concatenate((drive(_BENCH_DRIVE_S), rest, np.ones(_BENCH_CHARGE_S // pack.step_s), rest))
        return pack.step_s * np.arange(float(len(rate))), rate, pack.step_s * len(rate)
    trips = [(hour, _DRIVE_FACTOR * drive(int(random.integers(*_DRIVE_S)))) for hour in _DEPARTURES_H]
    if soc < _PLUG_IN_SOC + random.uniform(0, 1 - _PLUG_IN_SOC):
        trips.append((_PLUG_IN_H, np.append(0.0, np.full(_LONGEST_CHARGE_S // pack.step_s, _CHARGE_RATE))))
    times_s = [hour * SECONDS_PER_HOUR + pack.step_s * np.arange(float(len(rate))) for hour, rate in trips]
    return np.concatenate(times_s), np.concatenate([rate for _, rate in trips]), DAY_S


@compiled
def _run(chemistry: _Chemistry, cells: _Cells, dt_s: Floats, wanted: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The current in C, the mean SoC, the pack's voltage and the cells' readings. A BMS holds the cells' limits."""
    rows, size = len(wanted), len(cells.soc)
    rates, mean_soc, pack_v, read_v = np.empty(rows), np.empty(rows), np.zeros(rows), np.empty((rows, size))
    inner_v, bled, ended = np.empty(size), np.zeros(size), False
    for cell in range(size):
        inner_v[cell] = _inner_v(chemistry, cells, cell)
    for row in range(rows):
        most, least, hours = math.inf, -math.inf, dt_s[row] / SECONDS_PER_HOUR
        for cell in range(size):
            # The voltage's answer to 1C within this row, with the curve as steep as it gets at its ends.
            drop_v = cells.resistance[cell] * (_SERIES_V + _QUICK_V * min(dt_s[row] / simulator.QUICK_S, 1.0))
            drop_v += _STEEPEST_V * hours * (wanted[row] != 0)
            most = min(most, (chemistry.full_v - inner_v[cell]) / drop_v)
            least = max(least, (chemistry.empty_v - inner_v[cell]) / drop_v)
        ended = wanted[row] > 0 and (ended or most < _END_OF_CHARGE_RATE)
        rate = rates[row] = 0.0 if ended else min(max(wanted[row], min(least, 0.0)), max(most, 0.0))
        following = wanted[row + 1] if row + 1 < rows and rate == wanted[row] and rate < 0 else rate
        side_share = -math.expm1(-abs(rate) * hours / _HYSTERESIS_SOC)
        slow_share = -math.expm1(-dt_s[row] / simulator.SLOW_S)
        quick_share, lowest_v = -math.expm1(-dt_s[row] / simulator.QUICK_S), math.inf
        for cell in range(size):
            charge = (rate - _BLEED_RATE * bled[cell]) * hours - cells.leak[cell] * dt_s[row]
            cells.soc[cell] += charge / cells.capacity[cell]
            cells.quick_v[cell] += quick_share * (cells.resistance[cell] * _QUICK_V * rate - cells.quick_v[cell])
            cells.slow_v[cell] += slow_share * (cells.resistance[cell] * _SLOW_V * rate - cells.slow_v[cell])
            cells.hysteresis[cell] += side_share * (math.copysign(1.0, rate) - cells.hysteresis[cell])
            inner_v[cell] = _inner_v(chemistry, cells, cell)
            ohmic_v = cells.resistance[cell] * _SERIES_V + cells.busbar_v[cell]
            pack_v[row] += inner_v[cell] + ohmic_v * rate
            seen = rate + cells.turn[cell] * (following - rate)
            read_v[row, cell] = inner_v[cell] + ohmic_v * seen + cells.offset_v[cell] - _BLEED_ERROR_V * bled[cell]
            lowest_v = min(lowest_v, inner_v[cell])
        balancing = wanted[row] > 0 and row + 1 < rows and wanted[row + 1] > 0
        for cell in range(size):
            bled[cell] = balancing and inner_v[cell] > max(lowest_v + _BLEED_ABOVE_V, chemistry.balancing_v)
        mean_soc[row] = cells.soc.mean()
    return rates, mean_soc, pack_v, read_v


@inlined
def _inner_v(chemistry: _Chemistry, cells: _Cells, cell: int) -> float:
    rest_v = simulator.open_circuit_v(chemistry.socs, chemistry.curve_v, cells.soc[cell])
    return max(rest_v, 0.0) + chemistry.hysteresis_v * cells.hysteresis[cell] + cells.quick_v[cell] + cells.slow_v[cell]
