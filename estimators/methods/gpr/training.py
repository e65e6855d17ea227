"""Choose a Gaussian process's hyperparameters, and condition it on data, exactly or through inducing points."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from estimators.errors import DataError
from estimators.interface import Floats, Ints, floats
from estimators.methods.gpr.process import LOWEST_EXPONENT, Process
from estimators.methods.learning.training_set import Mask

EXACT_ROWS = 400
"""Up to this many rows, a process is exact whatever number of inducing points is asked for."""
INDUCING_POINTS = 128  # a sample's cost grows with their square
MOST_POINTS = 4000  # their matrix then takes 128 MB
LIKELIHOOD_ROWS, _FEWEST_LIKELIHOOD_ROWS = 400, 100  # the marginal likelihood's cost grows with their cube
_ROWS_PER_DRAW = 12  # it takes one row in this many, as neighbours repeat each other's error
RESTARTS = 3  # the likelihood has local maxima

# The hyperparameters' bounds and first values, for standardised inputs and targets.
_SHORTEST_LENGTH, _SIGNAL_BOUNDS, _MOST_NOISE = 0.3, (1e-2, 1e2), 2.0
_FIRST_LENGTH, _FIRST_SIGNAL, _FIRST_NOISE = 2.0, 1.0, 0.05
_ENDLESS_LENGTH = 1e6  # for an input that never changed, and so has no say

_CANDIDATE_ROWS = 4000  # from which the inducing points are drawn
_FURTHEST_SQUARE = -2 * LOWEST_EXPONENT  # of a distance, in length scales
_NEGLIGIBLE, _LEAST_VARIANCE, _JITTER = 1e-9, 1e-8, 1e-10  # guards against rounding


class Search(NamedTuple):
    """How far the climb of the likelihood goes, for standardised inputs and targets."""

    longest_length: float
    least_noise: float
    evaluations: int
    tolerance: float


ROUGH = Search(1e3, 1e-5, 50, 1e-5)
FINE = Search(1e4, 1e-8, 100, 1e-6)
"""For a process that is given the true previous SoC: all that it has to learn lies in the fourth decimal."""


class Kernel(NamedTuple):
    """Equations 3 and 4."""

    length_scales: Floats
    signal_variance: float
    noise_variance: float

    def correlation(self, first: Floats, second: Floats) -> Floats:
        return np.exp(
            -0.5
            * np.minimum(
                cdist(first / self.length_scales, second / self.length_scales, "sqeuclidean"), _FURTHEST_SQUARE
            )
        )


class Regression:
    """A kernel that is chosen on some `rows` of the inputs and targets, and the processes that those rows give."""

    def __init__(
        self, inputs: Floats, targets: Floats, rows: Ints, rng: np.random.Generator, inducing_points: int,
        search: Search = ROUGH,
    ) -> None:  # fmt: skip
        self._inputs, self._targets, self._rows, self._points = inputs, targets, rows, inducing_points
        self.kernel = choose_kernel(inputs[rows], targets[rows], rng, search)

    def process(self) -> Process:
        """Given all the rows."""
        return condition(self.kernel, self._inputs[self._rows], self._targets[self._rows], self._points)

    def process_among(self, among: Mask) -> Process:
        """Given the rows that are `among` a fold, if any are. It only measures an error, so it is kept small."""
        shown = self._rows[among[self._rows]] if among[self._rows].any() else self._rows
        return condition(self.kernel, self._inputs[shown], self._targets[shown], min(self._points, INDUCING_POINTS))


def check_points(inducing_points: int) -> None:
    if not 1 <= inducing_points <= MOST_POINTS:
        raise DataError(f"GPR takes from 1 to {MOST_POINTS} inducing points, not {inducing_points}")


def negative_log_likelihood(logarithms: Floats, squares: Floats, targets: Floats) -> tuple[float, Floats]:
    """Equations 7 and 8, in the logarithms of the length scales, the signal variance and the noise variance.

    `squares` holds, for each input, the squared differences between all pairs of rows.
    """
    inverse_squares, (signal_variance, noise_variance) = np.exp(-2 * logarithms[:-2]), np.exp(logarithms[-2:])
    signal = signal_variance * np.exp(-0.5 * np.minimum(np.tensordot(inverse_squares, squares, 1), _FURTHEST_SQUARE))
    factor = linalg.cholesky(signal + noise_variance * np.eye(len(targets)), lower=True, check_finite=False)
    weights = linalg.cho_solve((factor, True), targets, check_finite=False)
    value = targets @ weights / 2 + np.log(factor.diagonal()).sum() + len(targets) * np.log(2 * np.pi) / 2
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    inner = lower + np.tril(lower, -1).T - np.outer(weights, weights)
    weighted = inner * signal
    gradient = [*np.tensordot(squares, weighted, 2) * inverse_squares, weighted.sum(), noise_variance * inner.trace()]
    return value, np.array(gradient) / 2


def choose_kernel(inputs: Floats, targets: Floats, rng: np.random.Generator, search: Search = ROUGH) -> Kernel:
    """The best of several climbs of the marginal likelihood, on a random subset that is nearly independent."""
    rows = rng.permutation(len(targets))[
        : min(LIKELIHOOD_ROWS, max(len(targets) // _ROWS_PER_DRAW, _FEWEST_LIKELIHOOD_ROWS))
    ]
    varies = np.ptp(inputs, axis=0) > _NEGLIGIBLE
    stds, target_variance = inputs.std(axis=0)[varies], max(float(targets.var()), _LEAST_VARIANCE)
    scaled = (inputs[rows][:, varies] / stds).T
    data = (scaled[:, :, None] - scaled[:, None, :]) ** 2, (targets[rows] - targets.mean()) / np.sqrt(target_variance)
    length_bounds, noise_bounds = (_SHORTEST_LENGTH, search.longest_length), (search.least_noise, _MOST_NOISE)
    bounds = np.log([length_bounds] * len(stds) + [_SIGNAL_BOUNDS, noise_bounds])
    options = {"maxfun": search.evaluations, "ftol": search.tolerance}
    first = np.log([_FIRST_LENGTH] * len(stds) + [_FIRST_SIGNAL, _FIRST_NOISE])
    starts = [first, *np.clip(first + rng.normal(size=(RESTARTS - 1, len(first))), *bounds.T)]
    climbs = [
        optimize.minimize(negative_log_likelihood, start, data, "L-BFGS-B", True, bounds=bounds, options=options)
        for start in starts
    ]
    best = np.exp(min(climbs, key=lambda climb: climb.fun).x)
    length_scales = np.full(len(varies), _ENDLESS_LENGTH)
    length_scales[varies] = best[:-2] * stds
    return Kernel(length_scales, float(best[-2] * target_variance), float(best[-1] * target_variance))


def condition(kernel: Kernel, inputs: Floats, targets: Floats, inducing_points: int = INDUCING_POINTS) -> Process:
    """The posterior given the data. It is exact for few rows, and where `inducing_points` is at least their number."""
    mean, ratio = float(targets.mean()), kernel.noise_variance / kernel.signal_variance
    if len(targets) <= max(EXACT_ROWS, inducing_points):
        points = inputs
        factor = linalg.cholesky(kernel.correlation(inputs, inputs) + ratio * np.eye(len(inputs)), lower=True)
        weights = linalg.cho_solve((factor, True), targets - mean)
        explained = linalg.lapack.dtrtri(factor, lower=True)[0]
    else:
        # The deterministic training conditional of Quiñonero-Candela and Rasmussen, in whitened coordinates.
        points = _choose_points(kernel, inputs, inducing_points)
        identity = np.eye(len(points))
        whiten = linalg.inv(linalg.cholesky(kernel.correlation(points, points) + _JITTER * identity, lower=True))
        features = whiten @ kernel.correlation(points, inputs)
        strengths, axes = linalg.eigh(features @ features.T)
        strengths = np.maximum(strengths, 0)
        weights = whiten.T @ axes @ (axes.T @ (features @ (targets - mean)) / (strengths + ratio))
        root = np.sqrt(strengths / (strengths + ratio))[:, None] * axes.T @ whiten
        explained = linalg.qr(root[:, ::-1], mode="r")[0][::-1, ::-1]
    explained = floats(explained * np.sqrt(kernel.signal_variance))
    return Process(floats(points.T), kernel.length_scales, floats(weights), explained, mean, *kernel[1:])


def _choose_points(kernel: Kernel, inputs: Floats, count: int) -> Floats:
    """Randomly pivoted Cholesky: draw each point by the variance that those before leave unexplained."""
    rng = np.random.default_rng(0)
    candidates = inputs[rng.permutation(len(inputs))[: max(_CANDIDATE_ROWS, 2 * count)]]
    left, factor = np.ones(len(candidates)), np.zeros((count, len(candidates)))
    chosen: list[int] = []
    while len(chosen) < count and left.any():
        pivot = int(rng.choice(len(left), p=left / left.sum()))
        column = kernel.correlation(candidates[[pivot]], candidates)[0] - factor[:, pivot] @ factor
        factor[len(chosen)] = column / np.sqrt(left[pivot])
        left -= factor[len(chosen)] ** 2
        left[left < _NEGLIGIBLE] = 0.0
        chosen.append(pivot)
    return candidates[chosen]


def relevance(kernel: Kernel, names: list[str], inputs: Floats) -> str:
    """The length scales, and each input's share of the relevance: its standard deviation over its length scale."""
    shares = inputs.std(axis=0) / kernel.length_scales
    return ", ".join(
        f"{names[axis]} {kernel.length_scales[axis]:.3g} ({shares[axis] / shares.sum():.0%})"
        for axis in np.argsort(-shares)
        if np.ptp(inputs[:, axis]) > _NEGLIGIBLE
    )
