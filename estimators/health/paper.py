"""The entropy paper's capacity models and its straight-line forecast, against which the default is measured."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError
from estimators.health.sparse_bayes import SparseBayes, fit_sparse_bayes
from estimators.interface import Floats, floats

BOOTSTRAP_SAMPLES = 100
_WIDTHS = (1.0, 2.0, 4.0)


class EntropyModel:
    """Capacity from sample entropy, or from rows of sample entropy and temperature (the paper's section IV-B)."""

    def __init__(self, inputs: ArrayLike, capacity_ah: ArrayLike) -> None:
        rows = floats(inputs)
        self._mean, self._spread = rows.mean(axis=0), np.maximum(rows.std(axis=0), 1e-12)
        fits = [fit_sparse_bayes(self.scaled(rows), capacity_ah, width, most_centres=120) for width in _WIDTHS]
        self.regression: SparseBayes = max(fits, key=lambda fit: fit.log_evidence)
        """The paper does not give its width, so the marginal likelihood chooses that too."""

    def scaled(self, inputs: ArrayLike) -> Floats:
        return (floats(inputs) - self._mean) / self._spread

    def predict(self, inputs: ArrayLike) -> tuple[Floats, Floats]:
        """Capacity and its standard deviation, in Ah."""
        return self.regression.predict(self.scaled(inputs))


def linear_life(cycles: ArrayLike, soh: ArrayLike, end_of_life: float = 0.7, seed: int = 0) -> Floats:
    """The cycles left after the last one given, by equation 13 on each bootstrap sample. Infinite where none falls."""
    ages, values = floats(cycles), floats(soh)
    if ages.ndim != 1 or ages.shape != values.shape or len(np.unique(ages)) < 3:
        raise DataError("a forecast needs the state of health at three or more different cycles")
    picks = np.random.default_rng(seed).integers(len(ages), size=(BOOTSTRAP_SAMPLES, len(ages)))
    mean_age, mean_soh = ages[picks].mean(axis=1), values[picks].mean(axis=1)
    centred = ages[picks] - mean_age[:, None]
    fall = (centred * (mean_soh[:, None] - values[picks])).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 1e-300)
    ahead = np.divide(mean_soh - end_of_life, fall, out=np.full(BOOTSTRAP_SAMPLES, np.inf), where=fall > 0)
    return np.maximum(mean_age + ahead - ages.max(), 0.0)
