"""Beliefs about remaining life, as probabilities on one grid of its logarithm."""

import math

import numpy as np

from estimators.interface import Floats
from estimators.life.history import MOST_CYCLES

STEP = 0.03
LOG_LEFT = np.arange(math.log(0.01), math.log(MOST_CYCLES), STEP)
LEFT = np.exp(LOG_LEFT)
"""Cycles left."""
ONE_SIGMA = (0.16, 0.5, 0.84)
STUDENT_PEAK = 3 / 8
_FACTORS = np.exp(STEP * np.arange(-130, 131))  # from 1/50 to 50, on the grid's own steps
_FLOOR = 1e-200  # so that a belief which lies wholly off the grid can still be normalised


def normalised(density: Floats) -> Floats:
    density = density + _FLOOR
    return density / density.sum()


def student(values: Floats, centre: float, scale: float) -> Floats:
    """The density of Student's t with four degrees of freedom: a normal whose tails allow for a surprise."""
    return STUDENT_PEAK / scale * (1 + ((values - centre) / scale) ** 2 / 4) ** -2.5


def log_quantiles(density: Floats, shares: tuple[float, ...]) -> Floats:
    """The logarithms of the cycles left below which these shares of the belief lie."""
    below = density.cumsum()
    return np.interp(np.multiply(shares, below[-1]), below, LOG_LEFT + STEP / 2)


def with_uncertain_headroom(density: Floats, likely: float, headroom: float, std: float) -> Floats:
    """A belief that holds at a `likely` distance from the end of life, if that distance is normal and positive.

    The life that is left is taken to be in proportion to it.
    """
    if std < STEP * likely:
        return density
    distances = likely * _FACTORS
    weights = distances * np.exp(-(((distances - headroom) / std) ** 2) / 2)
    return normalised(np.convolve(density, weights, "same"))
