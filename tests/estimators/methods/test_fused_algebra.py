"""The fused estimator's Gaussian algebra, against the textbook's matrices."""

import numba
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from estimators.methods.fused import faults, gaussian
from estimators.methods.fused.state import GAUSSIAN, OFFSET, ORDER, SCALE, SOC, STATE_SIZE


def random_gaussian(seed, size=1.0):
    random, records = np.random.default_rng(seed), np.zeros(1, GAUSSIAN).view(np.recarray)
    root = random.normal(size=(ORDER, 2 * ORDER))
    mean, covariance = size * random.normal(size=ORDER), size**2 * root @ root.T / ORDER
    records["mean"][0], records["covariance"][0] = mean, covariance
    return records, mean, covariance


def test_the_state_is_no_larger_than_the_first_releases():
    assert STATE_SIZE <= 383


def test_a_new_marginal_keeps_the_conditional_of_the_rest():
    track, mean, covariance = random_gaussian(0)
    numba.njit(lambda each: gaussian.set_marginal(each[0], SCALE, 1.3, 0.02))(track)
    gain = covariance[SCALE] / covariance[SCALE, SCALE]
    np.testing.assert_allclose(track["mean"][0], mean + gain * (1.3 - mean[SCALE]), atol=1e-10)
    expected = covariance + np.outer(gain, gain) * (0.02 - covariance[SCALE, SCALE])
    np.testing.assert_allclose(track["covariance"][0], expected, atol=1e-10)


def test_reweighing_gives_the_moments_of_one_kalman_update_for_each_spike():
    records, mean, covariance = random_gaussian(2, size=0.1)
    variances = (0.001, 0.01, 1.0)
    spikes = faults.Spikes((0.0, 0.05, 0.1), variances, (3.0, 2.0, 1.0), (0.1, -0.1, 0.0), variances, (1.0, 2.0, 0.5))
    numba.njit(lambda each, priors: faults.reweigh(each[0], priors))(records, spikes)
    both, weights, means, squares = [OFFSET, SCALE], [], [], []
    for offset, offset_variance, offset_weight in zip(*spikes[:3], strict=True):
        for scale, scale_variance, scale_weight in zip(*spikes[3:], strict=True):
            innovation_covariance = covariance[np.ix_(both, both)] + np.diag([offset_variance, scale_variance])
            gain = covariance[:, both] @ np.linalg.inv(innovation_covariance)
            likelihood = multivariate_normal(mean[both], innovation_covariance).pdf([offset, scale])
            weights.append(offset_weight * scale_weight * likelihood)
            means.append(mean + gain @ ([offset, scale] - mean[both]))
            squares.append((covariance - gain @ covariance[both])[SOC, SOC] + means[-1][SOC] ** 2)
    belief = np.average(means, axis=0, weights=weights)
    np.testing.assert_allclose(records["belief"][0], belief, atol=1e-12)
    assert records["belief_variance"][0, SOC] == pytest.approx(np.average(squares, weights=weights) - belief[SOC] ** 2)
    assert records["log_evidence"][0] == pytest.approx(np.log(2 * np.pi * sum(weights)))
