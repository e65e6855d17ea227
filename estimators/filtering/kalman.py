"""The Kalman filter's measurement update, for one measurement at a time.

With state x, covariance P, measurement Jacobian H, measurement noise R and innovation ν = z − h(x):

    C = P Hᵀ       the cross covariance of state and measurement
    S = H C + R    the innovation variance
    K = C / S      the gain
    x ← x + K ν
    P ← P − K Cᵀ

A sigma-point filter finds C and S from its points, and updates alike. P is stored flat, row by row, as it lies in a
state. `order` is the length of x; callers give a constant, so that the loops unroll.
"""

from estimators.filtering.compiled import inlined
from estimators.interface import Floats


@inlined
def project(covariance: Floats, jacobian: Floats, noise_variance: float, cross: Floats, order: int) -> float:
    """Put C into `cross`, and give S."""
    innovation_variance = noise_variance
    for row in range(order):
        total = 0.0
        for column in range(order):
            total += covariance[row * order + column] * jacobian[column]
        cross[row] = total
        innovation_variance += total * jacobian[row]
    return innovation_variance


@inlined
def update(
    mean: Floats, covariance: Floats, cross: Floats, innovation_variance: float, innovation: float, order: int
) -> None:
    """Update x and P in place."""
    for row in range(order):
        mean[row] += cross[row] * innovation / innovation_variance
        for column in range(order):
            covariance[row * order + column] -= cross[row] * cross[column] / innovation_variance


@inlined
def update_by_reciprocal(
    mean: Floats, covariance: Floats, cross: Floats, innovation_variance: float, innovation: float, order: int
) -> None:
    """As `update` but for rounding, with one division in all: for filters that run at every sample."""
    reciprocal = 1 / innovation_variance
    for row in range(order):
        mean[row] += cross[row] * reciprocal * innovation
        for column in range(order):
            covariance[row * order + column] -= cross[row] * cross[column] * reciprocal


@inlined
def renew_bias(mean: Floats, covariance: Floats, row: int, kept: float, order: int) -> None:
    """The time update of a Gauss-Markov state of zero mean and unit variance, which keeps that share of itself."""
    mean[row] *= kept
    for other in range(order):
        covariance[row * order + other] *= kept
        covariance[other * order + row] *= kept
    covariance[row * (order + 1)] += 1 - kept**2


@inlined
def update_scalar(mean: float, cross: float, innovation_variance: float, innovation: float) -> tuple[float, float]:
    """The updated x and the gain K, for a state of one number. Its variance becomes P − K C, which is (1 − K H) P."""
    gain = cross / innovation_variance
    return mean + gain * innovation, gain
