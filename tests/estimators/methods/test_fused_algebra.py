"""The fused estimator's Gaussian algebra, against the textbook's matrices."""

import numba
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from estimators.methods.fused import faults, gaussian
from estimators.methods.fused.state import GAUSSIAN, OFFSET, ORDER, SCALE, SEARCH_ORDER, SOC, STATE_SIZE


def random_gaussian(order, seed, size=1.0):
    random, records = np.random.default_rng(seed), np.zeros(1, GAUSSIAN).view(np.recarray)
    root = random.normal(size=(order, 2 * order))
    mean, covariance = size * random.normal(size=order), size**2 * root @ root.T / order
    records["order"][0] = order
    records["mean"][0, :order], records["covariance"][0, :order, :order] = mean, covariance
    return records, mean, covariance


def test_the_state_is_no_larger_than_the_first_releases():
    assert STATE_SIZE <= 383


def test_new_marginals_keep_the_conditional_of_the_rest():
    (track, mean, covariance), (part, new_mean, new) = random_gaussian(ORDER, 0), random_gaussian(SEARCH_ORDER, 1)
    numba.njit(lambda whole, marginal: gaussian.set_marginals(whole[0], marginal[0]))(track, part)
    gain = covariance[:, :SEARCH_ORDER] @ np.linalg.inv(covariance[:SEARCH_ORDER, :SEARCH_ORDER])
    np.testing.assert_allclose(track["mean"][0], mean + gain @ (new_mean - mean[:SEARCH_ORDER]), atol=1e-10)
    expected = covariance + gain @ (new - covariance[:SEARCH_ORDER, :SEARCH_ORDER]) @ gain.T
    np.testing.assert_allclose(track["covariance"][0], expected, atol=1e-10)


def test_reweighing_gives_the_moments_of_one_kalman_update_for_each_spike():
    records, mean, covariance = random_gaussian(SEARCH_ORDER, 2, size=0.1)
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
    np.testing.assert_allclose(records["belief"][0, :SEARCH_ORDER], belief, atol=1e-12)
    assert records["belief_variance"][0, SOC] == pytest.approx(np.average(squares, weights=weights) - belief[SOC] ** 2)
    assert records["log_evidence"][0] == pytest.approx(np.log(2 * np.pi * sum(weights)))
