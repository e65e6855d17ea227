"""Simulated cells: the GPR paper's two-RC circuit with a thermal equation, under drive-like loads.

The parameters are those of a made-up 2.5 Ah NMC cell. Nothing here was measured.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import compiled, inlined
from estimators.interface import SECONDS_PER_HOUR, Floats, Recording

CAPACITY_AH = 2.5
EMPTY_V, FULL_V = 2.8, 4.2

OCV_SOC = np.array([-0.05, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.05])
OCV_V = np.array([2.2, 2.9, 3.2, 3.38, 3.46, 3.54, 3.6, 3.65, 3.72, 3.81, 3.9, 3.99, 4.08, 4.19, 4.3])
SERIES_OHM, QUICK_OHM, QUICK_S, SLOW_OHM, SLOW_S = 0.03, 0.012, 10.0, 0.012, 90.0
_ARRHENIUS_K = 2500.0
_HEAT_CAPACITY_J_PER_K, _COOLING_W_PER_K = 45.0, 0.12
_ZERO_CELSIUS_K, _ROOM_K = 273.15, 298.15
_EMPTY_RISE, _EMPTY_RISE_SOC = 0.6, 0.1  # the share by which resistance rises at empty, and the SoC over which it does
_RISE_PER_FADE = 2  # the share by which it rises for each share of capacity lost
_LEAST_SOH = 0.3
_END_OF_CHARGE_H = 25  # the charger lets go at C/25
_TEMPERATURE_NOISE_C = 0.05

# How the cells of a batch differ, as standard deviations: two shares, then °C and A.
_BATCH_SOH, _BATCH_RESISTANCE, _BATCH_AMBIENT_C, _BATCH_OFFSET_A = 0.005, 0.03, 3, 0.005

# A drive is a sequence of stops, accelerations, cruises and regenerative braking.
_MOVE_CHANCES = (0.2, 0.25, 0.4, 0.15)
_MOVE_RATES = np.array([0.0, -1.8, -0.6, 0.6])
_SHORTEST_MOVE_S, _LONGEST_MOVES_S = 4, np.array([25, 12, 40, 10])
_MOVE_FACTORS = (0.5, 1.3)  # the range of each move's own factor on its rate
_RIPPLE = 0.05  # the standard deviation of the current from second to second, as a share

REST_S = 900.0
_LABORATORY_C, _LABORATORY_S, _LABORATORY_SEED = (10.0, 25.0, 40.0), 11_000, 1000
_PHASES = 4
_DRIVE, _REST_EMPTY, _CHARGE, _REST_FULL = range(_PHASES)


@dataclass(frozen=True)
class Cell:
    """One cell and its sensors.

    Attributes:
        soh: Its capacity at the start, over the rated one.
        resistance: A factor on all its resistances.
        fade_per_cycle: The SoH lost in each cycle of the rated capacity.
        ambient_c: The temperature around it, in °C.
        current_offset_a: What the current sensor reads too high, in A.
        current_noise_a: That sensor's white noise, as a standard deviation in A.
        voltage_noise_v: The voltage sensor's, in V.
    """

    soh: float = 1.0
    resistance: float = 1.0
    fade_per_cycle: float = 0.0
    ambient_c: float = 25.0
    current_offset_a: float = 0.0
    current_noise_a: float = 0.003
    voltage_noise_v: float = 0.001

    def varied(self, seed: int) -> "Cell":
        """A cell from the same batch, with its own sensors and its own place in the rack."""
        normal = np.random.default_rng(seed).normal
        return replace(
            self,
            soh=self.soh * normal(1, _BATCH_SOH),
            resistance=self.resistance * normal(1, _BATCH_RESISTANCE),
            ambient_c=self.ambient_c + normal(0, _BATCH_AMBIENT_C),
            current_offset_a=self.current_offset_a + normal(0, _BATCH_OFFSET_A),
        )


class Simulation(NamedTuple):
    """What the sensors logged, with the true SoC as its reference, and the true SoH at each row."""

    recording: Recording
    soh: Floats


class _Truth(NamedTuple):
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    soh: Floats


def drive_load(seconds: int, seed: int) -> Floats:
    """A current for each second: stops, accelerations, cruises and regenerative braking."""
    rng = np.random.default_rng(seed)
    count = seconds // _SHORTEST_MOVE_S + 1
    kinds = rng.choice(len(_MOVE_CHANCES), count, p=_MOVE_CHANCES)
    rates = _MOVE_RATES[kinds] * rng.uniform(*_MOVE_FACTORS, count)
    lengths = rng.integers(_SHORTEST_MOVE_S, _LONGEST_MOVES_S[kinds])
    return CAPACITY_AH * np.repeat(rates, lengths)[:seconds] * rng.normal(1, _RIPPLE, seconds)


def simulate(
    seconds: int,
    cell: Cell | None = None,
    *,
    seed: int = 0,
    initial_soc: float = 1.0,
    step_s: int = 1,
    soc_window: tuple[float, float] = (0.0, 1.0),
    rest_s: float = REST_S,
    name: str = "simulated",
) -> Simulation:
    """Simulate a 2.5 Ah cell: drive down to the window's bottom, rest, charge CC-CV to its top, rest, and so on.

    Args:
        seconds: How long, in s; at least 1.
        cell: The cell and its sensors. None is a new cell at 25 °C.
        seed: Chooses the load and the noise; the same seed gives the same log.
        initial_soc: The SoC at the start, as a fraction.
        step_s: The time between logged rows, in whole s.
        soc_window: The SoC at which a drive ends and that at which a charge does, unless the voltage limits come first.
        rest_s: The length of each rest, in s.
        name: The recording's name.

    Returns:
        The recording, whose `soc` is the truth, and the true SoH at each of its rows.
    """
    cell = cell or Cell()
    wanted_a = drive_load(seconds, seed)
    wanted_a[0] = 0.0
    each_second = _Truth(*np.empty((len(_Truth._fields), seconds)))
    _run(
        wanted_a, float(initial_soc), cell.soh, cell.resistance, cell.fade_per_cycle, float(cell.ambient_c),
        float(soc_window[0]), float(soc_window[1]), float(rest_s), each_second,
    )  # fmt: skip
    true = _Truth._make(column[::step_s].copy() for column in each_second)
    normal, rows = np.random.default_rng([seed, 1]).normal, len(true.soc)
    recording = Recording(
        name,
        np.arange(0.0, seconds, step_s),
        true.voltage_v + cell.voltage_noise_v * normal(size=rows),
        true.current_a + cell.current_offset_a + cell.current_noise_a * normal(size=rows),
        true.temperature_c + _TEMPERATURE_NOISE_C * normal(size=rows),
        true.soc,
    )
    return Simulation(recording, true.soh)


def laboratory(temperatures_c: tuple[float, ...] = _LABORATORY_C) -> list[Recording]:
    """Training logs of a new cell: at each temperature a drive from full to empty, a rest and a charge."""
    return [
        simulate(
            _LABORATORY_S, Cell(ambient_c=celsius), seed=_LABORATORY_SEED + number, name=f"simulated-{celsius:g}C"
        ).recording
        for number, celsius in enumerate(temperatures_c)
    ]


@compiled
def _run(
    wanted_a: Floats,
    soc: float,
    soh: float,
    resistance: float,
    fade: float,
    ambient_c: float,
    bottom: float,
    top: float,
    rest_s: float,
    true: _Truth,
) -> None:
    quick_v = slow_v = rested_s = 0.0
    temperature_c, phase, first_soh = ambient_c, _DRIVE, soh
    for second in range(len(wanted_a)):
        scale = resistance * math.exp(_ARRHENIUS_K * (1 / (temperature_c + _ZERO_CELSIUS_K) - 1 / _ROOM_K))
        scale *= (1 + _RISE_PER_FADE * (first_soh - soh)) * (
            1 + _EMPTY_RISE * math.exp(-max(soc, 0.0) / _EMPTY_RISE_SOC)
        )
        headroom_a = (FULL_V - open_circuit_v(OCV_SOC, OCV_V, soc) - quick_v - slow_v) / (SERIES_OHM * scale)
        current_a = min(wanted_a[second] if phase == _DRIVE else CAPACITY_AH * (phase == _CHARGE), max(headroom_a, 0.0))
        soc += current_a / SECONDS_PER_HOUR / (CAPACITY_AH * soh)
        soh = max(soh - fade * abs(current_a) / (2 * SECONDS_PER_HOUR) / CAPACITY_AH, _LEAST_SOH)
        quick_v += (1 - math.exp(-1 / QUICK_S)) * (QUICK_OHM * scale * current_a - quick_v)
        slow_v += (1 - math.exp(-1 / SLOW_S)) * (SLOW_OHM * scale * current_a - slow_v)
        drop_v = SERIES_OHM * scale * current_a + quick_v + slow_v
        temperature_c += (current_a * drop_v - _COOLING_W_PER_K * (temperature_c - ambient_c)) / _HEAT_CAPACITY_J_PER_K
        voltage_v = open_circuit_v(OCV_SOC, OCV_V, soc) + drop_v
        true.current_a[second], true.voltage_v[second], true.temperature_c[second] = current_a, voltage_v, temperature_c
        true.soc[second], true.soh[second] = soc, soh
        if phase == _DRIVE:
            ended = soc <= bottom or voltage_v < EMPTY_V
        elif phase == _CHARGE:
            ended = soc >= top or current_a < CAPACITY_AH / _END_OF_CHARGE_H
        else:
            rested_s += 1
            ended = rested_s >= rest_s
        if ended:
            phase, rested_s = (phase + 1) % _PHASES, 0.0


@inlined
def open_circuit_v(socs: Floats, curve_v: Floats, soc: float) -> float:
    """A curve's voltage, in straight lines between its points and beyond its ends."""
    above = 1
    while above < len(socs) - 1 and socs[above] < soc:
        above += 1
    share = (soc - socs[above - 1]) / (socs[above] - socs[above - 1])
    return curve_v[above - 1] + share * (curve_v[above] - curve_v[above - 1])
