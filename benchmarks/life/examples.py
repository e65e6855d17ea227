"""Training examples for the prior: measured and simulated lives, observed in many ways and cut at a random age."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from estimators.interface import Floats
from estimators.life import History
from estimators.life.features import Features
from estimators.life.prior import inputs

_TIME = np.concatenate(([0], np.geomspace(0.001, 0.05, 30)[:-1], np.linspace(0.05, 3, 240)))
_UNIT_FADE = 0.22  # SoH lost at a time of about 1
_DENSE_POINTS = 64
_CUTS_OF_EACH = 3


def log_uniform(random: Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def simulated_life(random: Generator) -> History:
    """A fade that slows or is linear, mostly with a knee, at times with a fast early loss or an early rise."""
    time, kind = _TIME, random.random()
    if kind < 0.3:  # growth of the solid-electrolyte interphase, on a layer that formation left
        power, formed = random.uniform(0.4, 1), log_uniform(random, 0.001, 0.1)
        steady = (time + formed) ** power - formed**power
    elif kind < 0.55:  # a loss that saturates, on top of a linear one
        share = random.uniform(0.1, 0.65)
        steady = share * _settling(log_uniform(random, 0.04, 0.4)) + (1 - share) * time
    else:
        steady = time ** random.uniform(0.9, 1.15)
    steady = steady / np.interp(1, time, steady)
    fade = _with_knee(random, steady) if random.random() < 0.65 else _UNIT_FADE * steady
    if (kind := random.random()) < 0.15:
        fade += log_uniform(random, 0.003, 0.06) * _settling(log_uniform(random, 0.01, 0.1))
    elif kind < 0.35:
        fade -= log_uniform(random, 0.002, 0.03) * _settling(log_uniform(random, 0.01, 0.15))
    if random.random() < 0.15:
        fade -= _recoveries(random)
    return History(time, 1 - np.minimum(fade + _wander(random, time, log_uniform(random, 0.0003, 0.008)), 1))


def _settling(time_constant: float) -> Floats:
    return -np.expm1(-_TIME / time_constant)


def _with_knee(random: Generator, steady: Floats) -> Floats:
    """A power, an exponential, or a bend into a steeper line."""
    size, kind = random.uniform(0.02, 0.2), random.random()
    if kind < 0.3:
        knee = (_UNIT_FADE - size) * _TIME ** log_uniform(random, 2, 10)
    elif kind < 0.6:
        rate = log_uniform(random, 2.5, 18)
        knee = (_UNIT_FADE - size) * (np.expm1(rate * _TIME) - rate * _TIME) / (math.expm1(rate) - rate)
    else:
        width, onset = random.uniform(0.03, 0.15), random.uniform(0.4, 1.1)
        knee = log_uniform(random, 0.15, 2) * width * np.logaddexp(0, (_TIME - onset) / width)
    return size * steady + knee - knee[0]


def _recoveries(random: Generator) -> Floats:
    """Capacity that comes back in long rests and is lost again, so that the end of life may be crossed many times."""
    since = _TIME - random.uniform(0, _TIME[-1], (int(log_uniform(random, 6, 40)), 1))
    decays = np.exp(-np.abs(since) / log_uniform(random, 0.02, 0.2)) * (since > 0)
    return log_uniform(random, 0.005, 0.04) * random.exponential(size=len(since)) @ decays


def _wander(random: Generator, time: Floats, size: float) -> Floats:
    """Slow departures, as from the seasons."""
    orders = np.arange(1, 9)
    phases = np.outer(time, orders * random.uniform(2, 4)) + random.uniform(0, 2 * math.pi, len(orders))
    return size * np.sin(phases) @ (random.normal(size=len(orders)) / orders**1.5)


def varied(lives: Sequence[History]) -> Callable[[Generator], History]:
    """Draws one of the measured lives, with its fade scaled and its time bent, so that no set is learned by heart."""
    lives = [life.despiked() for life in lives]

    def draw(random: Generator) -> History:
        life = lives[random.integers(len(lives))]
        time = ((life.cycles - life.cycles[0]) / life.span) ** log_uniform(random, 0.87, 1.15)
        return History(time, 1 + (life.soh - life.soh[0]) * log_uniform(random, 0.75, 1.33))

    return draw


def examples(draw: Callable[[Generator], History], count: int, noisy_share: float, random: Generator) -> Floats:
    """Rows of the prior's inputs, and last log(cycles left / span). A share gets noise beyond its own."""
    histories: list[History] = []
    left = []
    while len(histories) < count:
        life = draw(random)
        for _ in range(_CUTS_OF_EACH):
            if found := _observed(life, random.random() < noisy_share, random):
                histories.append(found)
                left.append(1 - found.cycles[-1])
    features = Features.of(histories, 0.0)
    return np.column_stack((inputs(features), np.log(left / features.span)))


def _observed(life: History, noisy: bool, random: Generator) -> History | None:
    """A history in shares of life, with its SoH above a random end of life. None if the life does not reach that."""
    time, soh = life
    usable = random.uniform(0.08, 0.34) if random.random() < 0.88 else random.uniform(0.02, 0.55)
    headroom = soh - soh[0] + usable
    if random.random() < 0.08:  # already worn when its count began
        first = int(np.argmax(headroom < random.uniform(0.3, 0.9) * usable))
        time, headroom = time[first:] - time[first], headroom[first:]
    if not (end := int(np.argmax(headroom <= 0))):
        return None
    length = np.interp(0, headroom[[end, end - 1]], time[[end, end - 1]])
    shares = _schedule(random)
    if (count := len(shares)) < 2:
        return None
    seen = np.interp(shares * length, time, headroom)
    if noisy:
        seen += _wander(random, shares, log_uniform(random, 0.0001, 0.004))
        seen += random.normal(size=count) * log_uniform(random, 0.00003, 0.008)
        if random.random() < 0.25:  # rebounds after rests, which decay until the next
            since_rest = (shares / log_uniform(random, 0.04, 0.3) + random.random()) % 1
            seen += log_uniform(random, 0.002, 0.04) * (np.exp(-4 * since_rest) - 0.25)
    return History(shares, seen)


def _schedule(random: Generator) -> Floats:
    """The shares of life at which capacity was measured, up to a moment that is as likely in one part as in another."""
    now, kind = random.uniform(0.002, 0.998), random.random()
    if kind < 0.3:  # check-ups at an interval that was planned to give some tens in a life
        return np.arange(0, now, 1 / log_uniform(random, 5, 50))
    count = int(log_uniform(random, 2, 24)) if kind < 0.45 else _DENSE_POINTS
    unobserved = random.uniform(0, 0.97) if random.random() < 0.15 else 0.0
    return now * np.linspace(unobserved, 1, count)
