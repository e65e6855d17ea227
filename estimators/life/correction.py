"""A Gaussian process that learns from peers how the prior errs on their type.

Each peer is cut at several ages, and the target is its log(cycles left) less the prior's mean. The kernel is
exponential, with fixed settings: a marginal likelihood would fit how smoothly one peer's cuts follow each other, which
says little about a new cell. The variance is instead scaled by the errors on each peer when all its cuts are left out
(Rasmussen and Williams, Gaussian Processes for Machine Learning, eq. 5.12, by blocks).
"""

import math

import numpy as np

from estimators.interface import Floats, Ints
from estimators.life.density import LOG_LEFT, normalised, student
from estimators.life.features import LAST_EIGHTH, LAST_HALF, LAST_QUARTER, THIRD_QUARTER, Features
from estimators.life.history import LEAST_FADE

LENGTH_SCALE = 2.5  # RMS distance, in standard deviations of the inputs
NOISE_VARIANCE, OFFSET_VARIANCE = 0.03, 0.5  # relative to the kernel's own
_LEAST_INPUT_STD = 0.1  # so that an input on which the peers agree does not magnify a trifle
_NEIGHBOURHOOD = 12  # the kernel to this power weighs the cuts whose errors set the bounds
_ASSUMED_SCALE, _ASSUMED_PEERS = 0.7, 1.0  # the errors' scale before any is seen, and how many peers that is worth
_EVEN_PEERS = 3.0  # with this many, the correction counts as much as the forecast without it
_FAMILIAR_PERCENTILE = 90


class Correction:
    """`peers` numbers the peer of each cut. `left_variance` is that of `log_left`, for lives that were forecast."""

    def __init__(
        self, features: Features, prior_mean: Floats, log_left: Floats, left_variance: Floats, peers: Ints
    ) -> None:
        inputs = _inputs(features, prior_mean)
        self._centre = inputs.mean(axis=0)
        self._unit = np.hypot(inputs.std(axis=0), _LEAST_INPUT_STD) * math.sqrt(inputs.shape[1]) * LENGTH_SCALE
        self._inputs = (inputs - self._centre) / self._unit
        self._squares, self._left_variance = (self._inputs**2).sum(axis=1), left_variance
        covariance = np.exp(-self._distances(inputs)) + OFFSET_VARIANCE + np.diag(NOISE_VARIANCE + left_variance)
        self._precision = np.linalg.inv(covariance)
        self._weights = self._precision @ (log_left - prior_mean)
        errors, variances = np.empty((2, len(peers)))
        for peer in (numbers := np.unique(peers)):
            own = np.flatnonzero(peers == peer)
            left_out = np.linalg.inv(self._precision[np.ix_(own, own)])
            errors[own], variances[own] = left_out @ self._weights[own], left_out.diagonal() - left_variance[own]
        self._count, self._standard_errors = len(numbers), np.abs(errors) / np.sqrt(variances)
        self._familiar_variance = float(np.percentile(variances, _FAMILIAR_PERCENTILE))

    def applied(self, density: Floats, features: Features, prior_mean: Floats) -> Floats:
        """One history's `density`, mixed with the corrected forecast as far as the peers are many and like it."""
        distances = self._distances(_inputs(features, prior_mean))[0]
        covariance = np.exp(-distances) + OFFSET_VARIANCE
        variance = 1 + OFFSET_VARIANCE + NOISE_VARIANCE - covariance @ self._precision @ covariance
        nearness = normalised(np.exp(-_NEIGHBOURHOOD * (distances - distances.min())))
        # The mean absolute value of this Student's t is its scale.
        scale = self._count * (nearness @ self._standard_errors) + _ASSUMED_PEERS * _ASSUMED_SCALE
        scale /= self._count + _ASSUMED_PEERS
        std = math.sqrt(scale**2 * variance + nearness @ self._left_variance)
        corrected = normalised(student(LOG_LEFT, prior_mean[0] + covariance @ self._weights, std))
        share = self._count**2 / (self._count**2 + _EVEN_PEERS**2) * min(self._familiar_variance / variance, 1) ** 2
        return share * corrected + (1 - share) * density

    def _distances(self, inputs: Floats) -> Floats:
        points = (inputs - self._centre) / self._unit
        squares = (points**2).sum(axis=1)[:, None] + self._squares - 2 * points @ self._inputs.T
        return np.sqrt(np.maximum(squares, 0))


def _inputs(features: Features, prior_mean: Floats) -> Floats:
    """The shape, and what the prior is blind to: among cells of one type, ages, levels and rates are comparable."""
    log_age, log_span, log_fade, rates = (
        np.log(features.age),
        np.log(features.span),
        np.log(features.fade),
        features.rates,
    )
    bends = rates[:, [LAST_QUARTER, LAST_EIGHTH]] - rates[:, [THIRD_QUARTER, LAST_QUARTER]]
    return np.column_stack(
        (
            features.shape(),
            log_age,
            prior_mean,
            prior_mean - log_age,
            np.logaddexp(prior_mean, log_age),
            10 * (features.headroom + features.fade),  # in tenths of the rated capacity
            np.log(np.maximum(rates, LEAST_FADE / 2)) - log_span[:, None],
            log_fade - log_span,  # constant in a linear fade
            log_fade - log_span / 2,  # constant in a square-root fade
            np.arcsinh(bends / (np.abs(rates[:, [LAST_HALF]]) + LEAST_FADE)),
        )
    )
