"""The entropy paper's capacity models and its straight-line forecast, against which the default is measured."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError
from estimators.health.entropy import TOLERANCE, sample_entropy
from estimators.health.life import END_OF_LIFE
from estimators.health.sparse_bayes import fit_sparse_bayes
from estimators.interface import Floats, floats

BOOTSTRAP_SAMPLES = 100
_WIDTHS = (1.0, 2.0, 4.0)  # the candidates for the basis width, in standard deviations of the inputs
_MOST_CENTRES = 60  # ample for one or two inputs
_FEWEST_AGES = 3  # a line through two has no scatter to resample
_TINY_STD, _TINY_SQUARE = 1e-12, 1e-300  # guard divisions


class EntropyModel:
    """Capacity from a voltage sequence's sample entropy and, in the form of section IV-B, its temperature.

    The paper gives neither the basis width nor whether r = 0.1 is in volts or in standard deviations. The marginal
    likelihood of the training data chooses both.
    """

    def __init__(self, entropies: Floats, capacity_ah: ArrayLike, temperature_c: ArrayLike | None = None) -> None:
        """`entropies` is what `both_entropies` gives."""
        rows = _rows(entropies, temperature_c)
        self._mean, self._std = rows.mean(axis=0), np.maximum(rows.std(axis=0), _TINY_STD)
        scaled = (rows - self._mean) / self._std
        fits = [
            (unused, fit_sparse_bayes(np.delete(scaled, unused, 1), capacity_ah, width, most_centres=_MOST_CENTRES))
            for unused in (0, 1)
            for width in _WIDTHS
        ]
        self._unused, self.regression = max(fits, key=lambda fit: fit[1].log_evidence)

    def inputs(self, entropies: Floats, temperature_c: ArrayLike | None = None) -> Floats:
        """The standardised rows that the regression sees."""
        return np.delete((_rows(entropies, temperature_c) - self._mean) / self._std, self._unused, 1)

    def predict(self, entropies: Floats, temperature_c: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """Capacity and its standard deviation, in Ah."""
        return self.regression.predict(self.inputs(entropies, temperature_c))


def both_entropies(sequences: Iterable[ArrayLike]) -> Floats:
    """A row for each sequence: its sample entropy with r in standard deviations, and with r in volts."""
    return np.array([(sample_entropy(each), sample_entropy(each, tolerance=TOLERANCE)) for each in sequences])


def _rows(entropies: Floats, temperature_c: ArrayLike | None) -> Floats:
    return entropies if temperature_c is None else np.column_stack((entropies, floats(temperature_c)))


def linear_life(cycles: ArrayLike, soh: ArrayLike, end_of_life: float = END_OF_LIFE, seed: int = 0) -> Floats:
    """The cycles left after the last one given, by equation 13 on each bootstrap sample. Infinite where none falls."""
    ages, values = floats(cycles), floats(soh)
    if ages.ndim != 1 or ages.shape != values.shape or len(np.unique(ages)) < _FEWEST_AGES:
        raise DataError("a forecast needs the state of health at three or more different cycles")
    picks = np.random.default_rng(seed).integers(len(ages), size=(BOOTSTRAP_SAMPLES, len(ages)))
    mean_age, mean_soh = ages[picks].mean(axis=1), values[picks].mean(axis=1)
    centred = ages[picks] - mean_age[:, None]
    fall = (centred * (mean_soh[:, None] - values[picks])).sum(axis=1) / np.maximum(
        (centred**2).sum(axis=1), _TINY_SQUARE
    )
    ahead = np.divide(mean_soh - end_of_life, fall, out=np.full(BOOTSTRAP_SAMPLES, np.inf), where=fall > 0)
    return np.maximum(mean_age + ahead - ages.max(), 0.0)
