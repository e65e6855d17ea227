"""The shared measurement updates against filterpy."""

import numpy as np
import pytest
from filterpy.kalman import update as peer_update

from estimators.filtering import kalman


@pytest.mark.parametrize("update", [kalman.update, kalman.update_by_reciprocal])
def test_an_update_is_the_textbooks(update):
    rng = np.random.default_rng(0)
    mean, jacobian, root = rng.normal(size=4), rng.normal(size=4), rng.normal(size=(4, 4))
    expected_mean, expected = peer_update(mean.copy(), root @ root.T, 0.7, 0.3, jacobian[None])
    covariance, cross = (root @ root.T).ravel(), np.empty(4)
    variance = kalman.project.py_func(covariance, jacobian, 0.3, cross, 4)
    update.py_func(mean, covariance, cross, variance, 0.7 - jacobian @ mean, 4)
    np.testing.assert_allclose(mean, expected_mean)
    np.testing.assert_allclose(covariance.reshape(4, 4), expected)


def test_two_equally_sure_readings_meet_halfway():
    assert kalman.update_scalar.py_func(0.4, 0.01, 0.02, 0.2) == pytest.approx((0.5, 0.5))
