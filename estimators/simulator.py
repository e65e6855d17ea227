"""Simulated cells: the GPR paper's two-RC circuit with a thermal equation, under drive-like loads.

The parameters are those of a made-up 2.5 Ah NMC cell. Nothing here was measured.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.interface import Floats, Recording

CAPACITY_AH = 2.5
EMPTY_V, FULL_V = 2.8, 4.2

_OCV_SOC = np.array([-0.05, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.05])
_OCV_V = np.array([2.2, 2.9, 3.2, 3.38, 3.46, 3.54, 3.6, 3.65, 3.72, 3.81, 3.9, 3.99, 4.08, 4.19, 4.3])
_SERIES_OHM, _QUICK_OHM, _QUICK_S, _SLOW_OHM, _SLOW_S = 0.03, 0.012, 10.0, 0.012, 90.0
_ARRHENIUS_K = 2500.0
_HEAT_CAPACITY_J_PER_K, _COOLING_W_PER_K = 45.0, 0.12
_DRIVE, _REST_EMPTY, _CHARGE, _REST_FULL = range(4)


@dataclass(frozen=True)
class Cell:
    """One cell and its sensors. `soh` is its capacity at the start over the rated one."""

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
            soh=self.soh * normal(1, 0.005),
            resistance=self.resistance * normal(1, 0.03),
            ambient_c=self.ambient_c + normal(0, 3),
            current_offset_a=self.current_offset_a + normal(0, 0.005),
        )


class Simulation(NamedTuple):
    recording: Recording
    soh: Floats


def drive_load(seconds: int, seed: int) -> Floats:
    """A current for each second: stops, accelerations, cruises and regenerative braking."""
    rng = np.random.default_rng(seed)
    count = seconds // 4 + 1
    kinds = rng.choice(4, count, p=[0.2, 0.25, 0.4, 0.15])
    rates = np.array([0.0, -1.8, -0.6, 0.6])[kinds] * rng.uniform(0.5, 1.3, count)
    lengths = rng.integers(4, np.array([25, 12, 40, 10])[kinds])
    return CAPACITY_AH * np.repeat(rates, lengths)[:seconds] * rng.normal(1, 0.05, seconds)


def simulate(
    seconds: int,
    cell: Cell | None = None,
    *,
    seed: int = 0,
    initial_soc: float = 1.0,
    step_s: int = 1,
    soc_window: tuple[float, float] = (0.0, 1.0),
    rest_s: float = 900.0,
    name: str = "simulated",
) -> Simulation:
    """Drive down to the window's bottom, rest, charge CC-CV to its top, rest, and so on. Logs every `step_s`."""
    cell = cell or Cell()
    wanted_a = drive_load(seconds, seed)
    wanted_a[0] = 0.0
    current_a, voltage_v, temperature_c, soc, soh = _run(
        wanted_a, float(initial_soc), cell.soh, cell.resistance, cell.fade_per_cycle, float(cell.ambient_c),
        float(soc_window[0]), float(soc_window[1]), float(rest_s),
    )[:, ::step_s].copy()  # fmt: skip
    noise = np.random.default_rng([seed, 1]).normal(size=(3, len(soc)))
    recording = Recording(
        name,
        np.arange(0.0, seconds, step_s),
        voltage_v + cell.voltage_noise_v * noise[0],
        current_a + cell.current_offset_a + cell.current_noise_a * noise[1],
        temperature_c + 0.05 * noise[2],
        soc,
    )
    return Simulation(recording, soh)


def laboratory(temperatures_c: tuple[float, ...] = (10.0, 25.0, 40.0)) -> list[Recording]:
    """Training logs of a new cell: at each temperature a drive from full to empty, a rest and a charge."""
    return [
        simulate(11_000, Cell(ambient_c=celsius), seed=1000 + number, name=f"simulated-{celsius:g}C").recording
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
) -> Floats:
    result = np.empty((5, len(wanted_a)))
    quick_v = slow_v = rested_s = 0.0
    temperature_c, phase, first_soh = ambient_c, _DRIVE, soh
    for second in range(len(wanted_a)):
        scale = resistance * math.exp(_ARRHENIUS_K * (1 / (temperature_c + 273.15) - 1 / 298.15))
        scale *= (1 + 2 * (first_soh - soh)) * (1 + 0.6 * math.exp(-max(soc, 0.0) / 0.1))
        headroom_a = (FULL_V - _open_circuit_v(soc) - quick_v - slow_v) / (_SERIES_OHM * scale)
        current_a = min(wanted_a[second] if phase == _DRIVE else CAPACITY_AH * (phase == _CHARGE), max(headroom_a, 0.0))
        soc += current_a / 3600 / (CAPACITY_AH * soh)
        soh = max(soh - fade * abs(current_a) / 7200 / CAPACITY_AH, 0.3)
        quick_v += (1 - math.exp(-1 / _QUICK_S)) * (_QUICK_OHM * scale * current_a - quick_v)
        slow_v += (1 - math.exp(-1 / _SLOW_S)) * (_SLOW_OHM * scale * current_a - slow_v)
        drop_v = _SERIES_OHM * scale * current_a + quick_v + slow_v
        temperature_c += (current_a * drop_v - _COOLING_W_PER_K * (temperature_c - ambient_c)) / _HEAT_CAPACITY_J_PER_K
        voltage_v = _open_circuit_v(soc) + drop_v
        result[0, second], result[1, second], result[2, second] = current_a, voltage_v, temperature_c
        result[3, second], result[4, second] = soc, soh
        if phase == _DRIVE:
            ended = soc <= bottom or voltage_v < EMPTY_V
        elif phase == _CHARGE:
            ended = soc >= top or current_a < CAPACITY_AH / 25
        else:
            rested_s += 1
            ended = rested_s >= rest_s
        if ended:
            phase, rested_s = (phase + 1) % 4, 0.0
    return result


@compiled
def _open_circuit_v(soc: float) -> float:
    above = 1
    while above < len(_OCV_SOC) - 1 and _OCV_SOC[above] < soc:
        above += 1
    share = (soc - _OCV_SOC[above - 1]) / (_OCV_SOC[above] - _OCV_SOC[above - 1])
    return _OCV_V[above - 1] + share * (_OCV_V[above] - _OCV_V[above - 1])
