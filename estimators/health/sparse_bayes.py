"""Sparse Bayesian regression on an RBF basis: the entropy paper's SBPM, and Tipping's relevance vector machine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial.distance import cdist

from estimators.errors import DataError
from estimators.interface import Floats, floats

_MOST_CENTRES, _MOST_ROUNDS = 300, 500  # bound the fit's time

# For standardised targets.
_LEAST_PRECISION, _PRUNED_PRECISION = 1e-6, 1e9  # a weight whose prior is this tight is zero, and its vector goes
_FIRST_NOISE, _LEAST_NOISE = 0.1, 1e-6  # variances
_SETTLED_CHANGE = 1e-3  # the iteration ends when no precision changes by more than this share
_TINY_SHARE, _TINY_SQUARE = 1e-12, 1e-300  # guard divisions


class SparseBayes(NamedTuple):
    """The relevant vectors, and the posterior over their weights with the constant's last."""

    centres: Floats
    width: float
    weights: Floats
    covariance: Floats
    noise_variance: float
    log_evidence: float

    def predict(self, inputs: ArrayLike) -> tuple[Floats, Floats]:
        """The predictive mean and standard deviation (equation 11) for each row."""
        design = _basis(_rows(inputs), self.centres, self.width)
        variance = self.noise_variance + ((design @ self.covariance) * design).sum(axis=1)
        return design @ self.weights, np.sqrt(variance)


def fit_sparse_bayes(
    inputs: ArrayLike,
    targets: ArrayLike,
    width: float,
    *,
    most_centres: int = _MOST_CENTRES,
    most_rounds: int = _MOST_ROUNDS,
) -> SparseBayes:
    """Maximise the marginal likelihood. Scale the inputs first; at most `most_centres` rows, evenly spaced, compete."""
    rows, values = _rows(inputs), floats(targets)
    if values.shape != (len(rows),) or len(rows) < 2 or not (np.isfinite(rows).all() and np.isfinite(values).all()):
        raise DataError("sparse Bayesian regression needs two or more finite rows, and a finite target for each")
    centres = rows[np.unique(np.linspace(0, len(rows) - 1, min(most_centres, len(rows))).astype(int))]
    level, scale = values.mean(), values.std() or 1.0
    values = (values - level) / scale
    design = _basis(rows, centres, width)
    gram, moment = design.T @ design, design.T @ values
    kept, precision, noise, settled = np.arange(len(gram)), np.ones(len(gram)), _FIRST_NOISE, False
    for remaining in reversed(range(most_rounds)):
        factor = linalg.cho_factor(gram[np.ix_(kept, kept)] / noise + np.diag(precision))
        covariance = linalg.cho_solve(factor, np.eye(len(kept)))  # equation 5
        weights = covariance @ moment[kept] / noise
        misfit = float(np.sum((values - design[:, kept] @ weights) ** 2))
        if settled or not remaining:
            break
        determined = np.maximum(1 - precision * covariance.diagonal(), _TINY_SHARE)  # equation 9
        updated = np.clip(determined / np.maximum(weights**2, _TINY_SQUARE), _LEAST_PRECISION, _PRUNED_PRECISION)
        noise = max(misfit / max(len(values) - determined.sum(), 1.0), _LEAST_NOISE)
        relevant = updated < _PRUNED_PRECISION
        relevant[-1] = True  # the constant
        settled = bool(np.abs(np.log(updated / precision)).max() < _SETTLED_CHANGE)
        kept, precision = kept[relevant], updated[relevant]
    # Equation 8, by the determinant lemma.
    log_determinant = 2 * np.log(factor[0].diagonal()).sum() - np.log(precision).sum()
    log_determinant += len(values) * np.log(2 * np.pi * noise * scale**2)
    log_evidence = -0.5 * (log_determinant + misfit / noise + precision @ weights**2)
    weights = weights * scale
    weights[-1] += level
    return SparseBayes(centres[kept[:-1]], width, weights, covariance * scale**2, noise * scale**2, float(log_evidence))


def _rows(inputs: ArrayLike) -> Floats:
    rows = floats(inputs)
    return rows[:, None] if rows.ndim == 1 else rows


def _basis(rows: Floats, centres: Floats, width: float) -> Floats:
    """Equation 12."""
    return np.column_stack((np.exp(-cdist(rows, centres, "sqeuclidean") / width**2), np.ones(len(rows))))
