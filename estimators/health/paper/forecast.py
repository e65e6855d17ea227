"""The paper's section IV-C: a straight line through the estimates of health, on bootstrap samples of them."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError
from estimators.health.life import END_OF_LIFE
from estimators.interface import Floats, floats

BOOTSTRAP_SAMPLES = 100
FEWEST_AGES = 3  # a line through two has no scatter to resample
_TINY_SQUARE = 1e-300  # guards a division


def linear_life(cycles: ArrayLike, soh: ArrayLike, end_of_life: float | Floats = END_OF_LIFE, seed: int = 0) -> Floats:
    """The cycles left after the last one given, by equation 13 on each bootstrap sample. Infinite where none falls.

    `end_of_life` is one SoH, or one for each sample.
    """
    ages, values = floats(cycles), floats(soh)
    if ages.ndim != 1 or ages.shape != values.shape or len(np.unique(ages)) < FEWEST_AGES:
        raise DataError("a forecast needs the state of health at three or more different cycles")
    picks = np.random.default_rng(seed).integers(len(ages), size=(BOOTSTRAP_SAMPLES, len(ages)))
    mean_age, mean_soh = ages[picks].mean(axis=1), values[picks].mean(axis=1)
    centred = ages[picks] - mean_age[:, None]
    fall = (centred * (mean_soh[:, None] - values[picks])).sum(axis=1) / np.maximum(
        (centred**2).sum(axis=1), _TINY_SQUARE
    )
    ahead = np.divide(mean_soh - end_of_life, fall, out=np.full(BOOTSTRAP_SAMPLES, np.inf), where=fall > 0)
    return np.maximum(mean_age + ahead - ages.max(), 0.0)
