"""Fit one regression, and measure its error on cells that it was not fitted on."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from estimators.health.regression import ERROR, FEATURES, Regressions, predict
from estimators.interface import Floats, Ints

MOST_CENTRES = 256  # bounds the model's size
_FOLDS = 4
_FEWEST_ROWS = 4  # to fit on when a fold of cells is left out
_LIFE_PARTS = 8  # into which a single cell's life is cut instead
_CELL_STD = 0.03
"""The error that a regression is taken to have on another cell until several cells show otherwise."""
_PRIOR_CELLS = 0.5  # what that adds to the count of cells
_REACH_PERCENTILE = 98  # of the training points' squared radii, so that a few strays do not stretch it
_NEGLIGIBLE, _JITTER = 1e-9, 1e-7  # guards against rounding


class Recipe(NamedTuple):
    whitening: float | None
    """Directions with less variance than this are not stretched further. None takes the features as they come."""
    width: float
    """Of a basis function, in radii of the data. 0 leaves the linear trend alone."""
    penalty: float


def fit_regression(features: Floats, capacity_ah: Floats, cells: Ints, recipe: Recipe) -> Regressions:
    """`features` has up to `FEATURES` columns; a constant one is ignored."""
    features = np.pad(features, ((0, 0), (0, FEATURES - features.shape[1])))
    numbers = np.unique(cells, return_inverse=True)[1]
    count = numbers.max() + 1
    folds = numbers % _FOLDS
    if np.bincount(folds).max() > len(folds) - _FEWEST_ROWS:
        # A single cell can only be tested against other parts of its own life.
        count, folds = 1, np.arange(len(cells)) * _LIFE_PARTS // len(cells) % _FOLDS
    residuals: list[float] = []
    for fold in np.unique(folds):
        fitted = _solve(features[folds != fold], capacity_ah[folds != fold], recipe)
        found_ah = [predict(fitted, 0, row)[0] for row in features[folds == fold]]
        residuals.extend(np.log(found_ah / capacity_ah[folds == fold]))
    fitted = _solve(features, capacity_ah, recipe)
    fitted.scalars[0, ERROR] = np.sqrt((count * np.mean(np.square(residuals)) + _CELL_STD**2) / (count + _PRIOR_CELLS))
    return fitted


def principal_axes(features: Floats) -> tuple[Floats, Floats]:
    """Variances, largest first, and the axes in the features' own units, for standardised features."""
    stds = features.std(axis=0)
    scale = np.divide(1, stds, out=np.zeros_like(stds), where=stds > _NEGLIGIBLE)
    standard = (features - features.mean(axis=0)) * scale
    variances, axes = np.linalg.eigh(standard.T @ standard / len(features))
    return variances[::-1].clip(0), scale[:, None] * axes[:, ::-1]


def _solve(features: Floats, capacity_ah: Floats, recipe: Recipe) -> Regressions:
    mean, target = features.mean(axis=0), np.log(capacity_ah)
    if recipe.whitening is None:
        projection = np.eye(FEATURES)
    else:
        variances, axes = principal_axes(features)
        projection = axes / np.sqrt(variances + recipe.whitening)
    points = (features - mean) @ projection
    scale = max(np.sqrt(np.mean(np.sum(points**2, axis=1))), _NEGLIGIBLE) * (recipe.width or 1.0)
    points, projection = points / scale, projection / scale
    count = min(MOST_CENTRES, len(points)) if recipe.width else 0
    centres = points[np.linspace(0, len(points) - 1, count).astype(int)]
    # A Gaussian process on a subset of regressors, whose kernel is linear plus squared-exponential.
    design = np.hstack((points, np.exp(-0.5 * cdist(points, centres, "sqeuclidean"))))
    prior = linalg.block_diag(np.eye(FEATURES), np.exp(-0.5 * cdist(centres, centres, "sqeuclidean")))
    penalty = recipe.penalty * (1 if recipe.width else len(points))
    normal = design.T @ design + penalty * prior + _JITTER * np.eye(len(prior))
    weights = linalg.cho_solve(linalg.cho_factor(normal), design.T @ (target - target.mean()))
    reach = max(np.percentile(np.sum(points**2, axis=1), _REACH_PERCENTILE), _NEGLIGIBLE)
    if not count:
        centres, weights = np.zeros((1, FEATURES)), np.append(weights, 0.0)
    pieces = (mean, projection, weights[:FEATURES], centres, weights[FEATURES:], np.array([target.mean(), 1.0, reach]))
    return Regressions(*(np.ascontiguousarray(piece[None]) for piece in pieces))
