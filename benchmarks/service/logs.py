"""A simulated cell's logs: years in service through rough sensors, its tests when new, and the truth at each age."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.service import duties
from benchmarks.service.duties import DAY_S, joined, piece, steady
from benchmarks.service.particle import Cell, Duty, run, window
from estimators.interface import SECONDS_PER_HOUR, Floats, Recording

NOMINAL_AH = 100.0
AGES = np.linspace(0, 1, 9) ** 2  # closer at first, where the fade is quickest
VOLTAGE_NOISE_V, RATE_NOISE = 0.001, 0.001
GAIN_STD, OFFSET_RATE = 0.005, 0.002  # of the current sensor; the offset has either sign
FIRST_SOC = 0.6
ASLEEP_ROWS = 3  # at no current, after which a car's logger sleeps


class Truth(NamedTuple):
    capacity_ah: float
    """At C/10 and 25 °C, from a full charge to the cut-off."""
    energy_wh: float
    """The same at C/3."""
    resistance_ohm: float
    """After 10 s at C/2, from rest at half charge and 25 °C."""


def _at_age(cell: Cell, duty: Duty, age: float, soc: float) -> tuple[Floats, Floats]:
    rows, (empty, full) = np.ones(len(duty.dt_s)), window(cell, age)
    return run(cell, duty, age * rows, empty * rows, full * rows, soc)


def _from_full(cell: Cell, duty: Duty, age: float = 0.0) -> tuple[Floats, Floats]:
    voltage_v, rate = _at_age(cell, joined([steady(0.3, 3, 10), steady(0, 1, 60), duty]), age, 0.6)
    return voltage_v[-len(duty.dt_s) :], rate[-len(duty.dt_s) :]


def truth(cell: Cell, age: float) -> Truth:
    step_s = 5.0
    step_ah = -NOMINAL_AH * step_s / SECONDS_PER_HOUR
    slow, (voltage_v, rate) = (_from_full(cell, steady(-1 / hours, 1.3 * hours, step_s), age) for hours in (10, 3))
    pulse_v = _at_age(cell, joined([steady(0, 1 / 360, 10), steady(-0.5, 1 / 360, 10)]), age, 0.5)[0]
    return Truth(
        step_ah * slow[1].sum(), step_ah * float(voltage_v @ rate), (pulse_v[0] - pulse_v[1]) / (0.5 * NOMINAL_AH)
    )


def laboratory(cell: Cell, random: Generator) -> list[Recording]:
    """Of a new cell: drives from full to the cut-off at three temperatures, each with its charge, and a C/20 cycle."""
    tests = [joined([steady(0, 0.1, 60), steady(-0.05, 25, 60), steady(0, 1, 60), steady(0.05, 25, 60)])]
    for celsius in (5.0, 20.0, 35.0):
        driven = piece(duties.DRIVE_STEP_S, duties.drive(random, 3, 0.45), celsius)
        tests.append(joined([steady(0, 0.1, 10, celsius), driven, steady(0, 1, 10, celsius)]))
        tests[-1] = joined([tests[-1], steady(0.3, 4.5, 10, celsius)])
    logs, capacity_ah = [], truth(cell, 0.0).capacity_ah
    for number, duty in enumerate(tests):
        voltage_v, rate = _from_full(cell, duty)
        soc = 1 + np.cumsum(NOMINAL_AH * rate * duty.dt_s) / SECONDS_PER_HOUR / capacity_ah
        voltage_v = voltage_v + random.normal(0, VOLTAGE_NOISE_V / 3, len(rate))
        logs.append(
            Recording(f"test {number}", duty.dt_s.cumsum(), voltage_v, NOMINAL_AH * rate, duty.temperature_c, soc)
        )
    return logs


def in_service(
    cell: Cell,
    chemistry: str,
    use: Callable[[Generator, int, str], Duty],
    days: int,
    random: Generator,
    span: tuple[float, float] = (0.0, 1.0),
) -> Recording:
    """A log over which the cell's age goes through `span`, with its true SoC."""
    duty = use(random, days, chemistry)
    time_s = duty.dt_s.cumsum()
    ages = np.interp(time_s, (0, days * DAY_S), span)
    empty, full = (np.interp(ages, AGES, ends) for ends in np.array([window(cell, age) for age in AGES]).T)
    voltage_v, rate = run(cell, duty, ages, empty, full, FIRST_SOC)
    stored = empty[0] + FIRST_SOC * (full[0] - empty[0]) - np.cumsum(rate * duty.dt_s) / SECONDS_PER_HOUR
    awake = np.convolve(rate != 0, np.ones(ASLEEP_ROWS))[: len(rate)] > 0
    rows = duty.logged & (awake | (use is duties.solar))
    rate = rate[rows] * random.normal(1, GAIN_STD) + random.choice([-1, 1]) * OFFSET_RATE
    return Recording(
        use.__name__,
        time_s[rows],
        (voltage_v[rows] + random.normal(0, VOLTAGE_NOISE_V, len(rate))).round(3),
        (NOMINAL_AH * (rate + random.normal(0, RATE_NOISE, len(rate)))).round(1),
        duty.temperature_c[rows].round(),
        ((stored - empty) / (full - empty))[rows],
    )
