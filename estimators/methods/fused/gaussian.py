"""Linear operations on one Gaussian, a `state.GAUSSIAN` record. Nothing here knows of batteries."""

from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.state import ORDER


@internal
def add(gaussian: Record, target: int, source: int, factor: float) -> None:
    """x[target] += factor x[source]."""
    gaussian.mean[target] += factor * gaussian.mean[source]
    for other in range(ORDER):
        gaussian.covariance[target, other] += factor * gaussian.covariance[source, other]
    gaussian.covariance[target, target] += factor * gaussian.covariance[target, source]
    for other in range(ORDER):
        gaussian.covariance[other, target] = gaussian.covariance[target, other]


@internal
def renew(gaussian: Record, index: int, kept: float, mean: float, variance: float) -> None:
    """One step of a Gauss-Markov process with that stationary mean and variance. `kept` = 0 draws it anew."""
    gaussian.mean[index] = mean + kept * (gaussian.mean[index] - mean)
    own = gaussian.covariance[index, index]
    for other in range(ORDER):
        gaussian.covariance[index, other] = gaussian.covariance[other, index] = kept * gaussian.covariance[index, other]
    gaussian.covariance[index, index] = kept**2 * own + (1 - kept**2) * variance


@internal
def project(gaussian: Record, white_variance: float) -> None:
    """From the Jacobian H: the cross covariance P Hᵀ and the innovation's variance H P Hᵀ + R."""
    variance = white_variance
    for row in range(ORDER):
        cross = 0.0
        for column in range(ORDER):
            cross += gaussian.covariance[row, column] * gaussian.jacobian[column]
        gaussian.cross_covariance[row] = cross
        variance += gaussian.jacobian[row] * cross
    gaussian.innovation_variance, gaussian.white_variance = variance, white_variance


@internal
def update(gaussian: Record, innovation: float, innovation_variance: float) -> None:
    """The Kalman update, from the cross covariance: x += K ν and P −= K S Kᵀ."""
    for row in range(ORDER):
        gain = gaussian.cross_covariance[row] / innovation_variance
        gaussian.mean[row] += gain * innovation
        for column in range(ORDER):
            gaussian.covariance[row, column] -= gain * gaussian.cross_covariance[column]


@internal
def measure(gaussian: Record, index: int, value: float, variance: float) -> None:
    """The Kalman update for a measurement of one quantity itself."""
    for row in range(ORDER):
        gaussian.cross_covariance[row] = gaussian.covariance[row, index]
    update(gaussian, value - gaussian.mean[index], gaussian.covariance[index, index] + variance)


@internal
def set_marginal(gaussian: Record, index: int, mean: float, variance: float) -> None:
    """Give one quantity another distribution, and keep that of the others given it (Jeffrey's rule)."""
    own, shift = gaussian.covariance[index, index], mean - gaussian.mean[index]
    for row in range(ORDER):
        gaussian.cross_covariance[row] = gaussian.covariance[row, index] / own
    for row in range(ORDER):
        gaussian.mean[row] += gaussian.cross_covariance[row] * shift
        for column in range(ORDER):
            change = gaussian.cross_covariance[row] * gaussian.cross_covariance[column] * (variance - own)
            gaussian.covariance[row, column] += change
