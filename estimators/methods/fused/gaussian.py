"""Linear operations on one Gaussian, a `state.GAUSSIAN` record. Nothing here knows of batteries."""

from estimators.filtering.compiled import internal
from estimators.methods.fused.state import Record


@internal
def add(gaussian: Record, target: int, source: int, factor: float) -> None:
    """x[target] += factor x[source]."""
    gaussian.mean[target] += factor * gaussian.mean[source]
    for other in range(gaussian.order):
        gaussian.covariance[target, other] += factor * gaussian.covariance[source, other]
    gaussian.covariance[target, target] += factor * gaussian.covariance[target, source]
    for other in range(gaussian.order):
        gaussian.covariance[other, target] = gaussian.covariance[target, other]


@internal
def multiply(gaussian: Record, index: int, factor: float) -> None:
    """x[index] *= factor."""
    gaussian.mean[index] *= factor
    for other in range(gaussian.order):
        gaussian.covariance[index, other] *= factor
        gaussian.covariance[other, index] *= factor


@internal
def renew(gaussian: Record, index: int, kept: float, mean: float, variance: float) -> None:
    """One step of a Gauss-Markov process with that stationary mean and variance. `kept` = 0 draws it anew."""
    gaussian.mean[index] = mean + kept * (gaussian.mean[index] - mean)
    own = gaussian.covariance[index, index]
    for other in range(gaussian.order):
        gaussian.covariance[index, other] = gaussian.covariance[other, index] = kept * gaussian.covariance[index, other]
    gaussian.covariance[index, index] = kept**2 * own + (1 - kept**2) * variance


@internal
def project(gaussian: Record, white_variance: float) -> None:
    """From the Jacobian H: the cross covariance P Hᵀ and the innovation's variance H P Hᵀ + R."""
    variance = white_variance
    for row in range(gaussian.order):
        cross = 0.0
        for column in range(gaussian.order):
            cross += gaussian.covariance[row, column] * gaussian.jacobian[column]
        gaussian.cross_covariance[row] = cross
        variance += gaussian.jacobian[row] * cross
    gaussian.innovation_variance, gaussian.white_variance = variance, white_variance


@internal
def update(gaussian: Record, innovation: float, innovation_variance: float) -> None:
    """The Kalman update, from the cross covariance: x += K ν and P −= K S Kᵀ."""
    for row in range(gaussian.order):
        gain = gaussian.cross_covariance[row] / innovation_variance
        gaussian.mean[row] += gain * innovation
        for column in range(gaussian.order):
            gaussian.covariance[row, column] -= gain * gaussian.cross_covariance[column]


@internal
def measure(gaussian: Record, index: int, value: float, variance: float) -> None:
    """The Kalman update for a measurement of one quantity itself."""
    for row in range(gaussian.order):
        gaussian.cross_covariance[row] = gaussian.covariance[row, index]
    update(gaussian, value - gaussian.mean[index], gaussian.covariance[index, index] + variance)


@internal
def set_marginal(gaussian: Record, index: int, mean: float, variance: float) -> None:
    """Give one quantity another distribution, and keep that of the others given it (Jeffrey's rule)."""
    own, shift = gaussian.covariance[index, index], mean - gaussian.mean[index]
    for row in range(gaussian.order):
        gaussian.cross_covariance[row] = gaussian.covariance[row, index] / own
    for row in range(gaussian.order):
        gaussian.mean[row] += gaussian.cross_covariance[row] * shift
        for column in range(gaussian.order):
            change = gaussian.cross_covariance[row] * gaussian.cross_covariance[column] * (variance - own)
            gaussian.covariance[row, column] += change


@internal
def set_marginals(gaussian: Record, marginal: Record) -> None:
    """Jeffrey's rule for the first `marginal.order` quantities together."""
    size, order = marginal.order, gaussian.order
    # Sweeping those out leaves the others' regression on them in their rows, and their variance given them below.
    for pivot in range(size):
        inverse = 1 / gaussian.covariance[pivot, pivot]
        for row in range(order):
            factor = gaussian.covariance[row, pivot] * inverse
            for column in range(order):
                if row != pivot and column != pivot:
                    gaussian.covariance[row, column] -= factor * gaussian.covariance[pivot, column]
        for other in range(order):
            gaussian.covariance[other, pivot] *= inverse
            gaussian.covariance[pivot, other] = gaussian.covariance[other, pivot]
        gaussian.covariance[pivot, pivot] = -inverse
    for row in range(size, order):
        for column in range(size):
            gaussian.mean[row] += gaussian.covariance[column, row] * (marginal.mean[column] - gaussian.mean[column])
            cross = 0.0
            for inner in range(size):
                cross += gaussian.covariance[inner, row] * marginal.covariance[inner, column]
            gaussian.covariance[row, column] = cross
        for column in range(size, order):
            for inner in range(size):
                gaussian.covariance[row, column] += gaussian.covariance[row, inner] * gaussian.covariance[inner, column]
    for row in range(size):
        gaussian.mean[row] = marginal.mean[row]
        for column in range(order):
            inside = column < size
            gaussian.covariance[row, column] = (
                marginal.covariance[row, column] if inside else gaussian.covariance[column, row]
            )
