"""What a car, a home battery and a laboratory ask of a cell."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from benchmarks.service.particle import Duty
from estimators.interface import Floats

HOUR_S, DAY_S, YEAR_DAYS = 3600, 86400, 365
NO_FLOOR, NO_CEILING = -1.0, 2.0
DRIVE_STEP_S, DRIVE_LOGGED_EVERY = 2.0, 5
CHARGE_STEP_S, SOLAR_STEP_S = 30.0, 120.0


def piece(
    dt_s: float, rate: Floats, celsius: ArrayLike, floor: float = NO_FLOOR, ceiling: float = NO_CEILING, every: int = 1
) -> Duty:
    """Rows of one length, of which one in `every` is logged, or none for 0."""
    rows = np.ones(len(rate))
    logged = np.arange(len(rate)) % every == 0 if every else rows == 0
    return Duty(dt_s * rows, rate, np.multiply(celsius, rows), floor * rows, ceiling * rows, logged)


def steady(rate: float, hours: float, dt_s: float, celsius: float = 25.0) -> Duty:
    return piece(dt_s, np.full(round(hours * HOUR_S / dt_s), rate), celsius)


def joined(pieces: list[Duty]) -> Duty:
    return Duty._make(map(np.concatenate, zip(*pieces, strict=True)))


def _wander(random: Generator, count: int, memory: float) -> Floats:
    """A Gauss-Markov sequence of unit variance."""
    kept = np.exp(-1 / memory)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=count)))


def _season(day: ArrayLike) -> Floats:
    """1 at midsummer and -1 at midwinter. Day 0 is in spring."""
    return np.sin(2 * np.pi * np.asarray(day) / YEAR_DAYS)


def drive(random: Generator, hours: float, mean_rate: float) -> Floats:
    """Traffic, with braking and with stops, as at both ends."""
    count = round(hours * HOUR_S / DRIVE_STEP_S)
    rate = -mean_rate * (1.2 + 1.1 * _wander(random, count, 6) + 0.5 * _wander(random, count, 100))
    standing = _wander(random, count, 30) > 1
    standing[:10] = standing[-10:] = True
    return np.where(standing, -0.01, rate)


def commuting(random: Generator, days: int, chemistry: str) -> Duty:
    """Two trips a day of about 8 % each, a long one every fourth weekend, and a charge at home every third night.

    As makers advise, NMC is charged to 80 %, or 95 % for a long trip, and LFP to full. The logger sleeps when parked.
    """
    pieces, weather_c = [], 4 * _wander(random, days, 4)
    for day in range(days):
        celsius, far, left_s = 14 + 11 * _season(day) + weather_c[day], day % 28 == 13, float(DAY_S)
        for hours, mean_rate, warmer_c in ((1.1, 0.35, 0), (1.1, 0.35, 4)) if far else ((0.4, 0.2, -3), (0.4, 0.2, 3)):
            rate = drive(random, hours * random.uniform(0.7, 1.3), mean_rate)
            warming_c = celsius + warmer_c + np.linspace(0, 8 * hours, len(rate))
            pieces.append(piece(DRIVE_STEP_S, rate, warming_c, 0.06, 0.97, DRIVE_LOGGED_EVERY))
            pieces.append(piece(4 * HOUR_S, np.zeros(1), celsius, every=0))
            left_s -= DRIVE_STEP_S * len(rate) + 4 * HOUR_S
        if day % 3 == 0 or day % 28 in (12, 13):
            ceiling = NO_CEILING if chemistry == "lfp" else 0.95 if day % 28 == 12 else 0.8
            rate = np.full(round(7 * HOUR_S / CHARGE_STEP_S), 0.17)
            pieces.append(piece(CHARGE_STEP_S, rate, celsius + 2, ceiling=ceiling))
            left_s -= 7 * HOUR_S
        pieces.append(piece(left_s, np.zeros(1), celsius, every=0))
    return joined(pieces)


def solar(random: Generator, days: int, chemistry: str) -> Duty:
    """A house's battery in a garage, kept above 8 %: full on summer days, and nearly empty all winter.

    NMC is charged to 95 %, and LFP to full.
    """
    day = np.arange(0, days * DAY_S, SOLAR_STEP_S) / DAY_S
    hour, season, rows_a_day = 24 * (day % 1), _season(day), DAY_S / SOLAR_STEP_S
    sky = np.clip(0.7 + 0.3 * _wander(random, len(day), rows_a_day) + 0.15 * _wander(random, len(day), 5), 0.05, 1)
    sun = (0.25 + 0.12 * season) * sky * np.clip(1 - ((hour - 12) / (5.5 + 1.5 * season)) ** 2, 0, None)
    load = 0.03 + 0.05 * np.exp(-(((hour - 20) / 2.5) ** 2)) + 0.2 * (_wander(random, len(day), 4) > 1.6)
    celsius = 18 + 8 * season + 2 * _wander(random, len(day), 4 * rows_a_day) + 2 * np.sin(2 * np.pi * (day - 0.4))
    return piece(SOLAR_STEP_S, sun - load, celsius, 0.08, NO_CEILING if chemistry == "lfp" else 0.95)
