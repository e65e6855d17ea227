import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from estimators.errors import DataError
from estimators.estimator import Estimator
from estimators.methods.gpr import Gpr, GprRecurrent
from estimators.methods.gpr.process import mean_at, predict, slope_at
from estimators.methods.gpr.training import Kernel, choose_kernel, condition, negative_log_likelihood
from tests.estimators.runs import estimate, rmse

KERNEL = Kernel(np.array([0.7, 2.0, 5.0]), 1.3, 0.01)


def sample(count, seed=0):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(count, 3))
    return inputs, np.sin(2 * inputs[:, 0]) + 0.3 * inputs[:, 1] + rng.normal(0, 0.1, count)


def scikit_learn(inputs, targets):
    kernel = RBF(KERNEL.length_scales) * ConstantKernel(KERNEL.signal_variance) + WhiteKernel(KERNEL.noise_variance)
    return GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(inputs, targets - targets.mean())


@pytest.mark.parametrize(("rows", "points"), [(300, 8), (600, 600)])
def test_the_exact_form_agrees_with_scikit_learn(rows, points):
    (inputs, targets), (asked, _) = sample(rows), sample(50, seed=1)
    mean, variance = predict(condition(KERNEL, inputs, targets, points), 2 * asked)
    expected_mean, expected_std = scikit_learn(inputs, targets).predict(2 * asked, return_std=True)
    np.testing.assert_allclose(mean, expected_mean + targets.mean(), rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(variance + KERNEL.noise_variance), expected_std, rtol=0, atol=1e-6)


def test_the_likelihood_and_its_gradient_agree_with_scikit_learn():
    inputs, targets = sample(80)
    peer = scikit_learn(inputs, targets)
    squares = (inputs.T[:, :, None] - inputs.T[:, None, :]) ** 2
    value, gradient = negative_log_likelihood(peer.kernel_.theta, squares, targets - targets.mean())
    expected, expected_gradient = peer.log_marginal_likelihood(peer.kernel_.theta, eval_gradient=True)
    np.testing.assert_allclose([value, *gradient], [-expected, *-expected_gradient], rtol=1e-8)


def test_inducing_points_come_close_to_the_exact_form():
    (inputs, targets), (asked, _) = sample(1000), sample(200, seed=1)
    sparse = condition(KERNEL, inputs, targets)
    assert len(sparse.weights) == 128
    difference = np.abs(np.subtract(predict(sparse, asked), predict(condition(KERNEL, inputs, targets, 1000), asked)))
    assert (np.median(difference, axis=1) < [2e-3, 1e-4]).all()
    assert np.ravel(predict(sparse, np.full((1, 3), 50.0))) == pytest.approx([targets.mean(), KERNEL.signal_variance])


def test_length_scales_rank_the_inputs():
    kernel = choose_kernel(*sample(2000), np.random.default_rng(0))
    assert kernel.length_scales[0] < kernel.length_scales[1] < kernel.length_scales[2]
    assert kernel.noise_variance == pytest.approx(0.01, rel=0.4)


def test_the_slope_is_the_derivative_of_the_mean():
    process, at, nudge = condition(KERNEL, *sample(100)), np.array([0.2, -0.4, 0.1]), np.array([0, 1e-5, 0])
    kernels = np.empty(100)
    expected = (mean_at(process, at + nudge, kernels) - mean_at(process, at - nudge, kernels)) / 2e-5
    mean_at(process, at, kernels)
    assert slope_at(process, at, kernels, 1) == pytest.approx(expected, rel=1e-5)


def test_the_fit_reports_voltage_as_most_relevant(learned, logs):
    lines = []
    Gpr.fit(learned, logs[:1], lines.append)
    assert "length scales voltage_v" in lines[0]


def test_feedback_beats_regular_gpr(learned, logs, drive):
    two_taps = learned.with_part("gpr-recurrent", GprRecurrent.fit(learned, logs, lambda line: None, taps=2))
    assert len(two_taps.part("gpr-recurrent").arrays["length_scales"]) == 5
    regular = rmse(estimate(Estimator(learned, "gpr"), drive), drive)
    for model, name in (learned, "gpr-recurrent"), (two_taps, "gpr-recurrent"), (learned, "gpr-autoregressive"):
        assert rmse(estimate(Estimator(model, name), drive), drive) < 0.7 * regular


@pytest.mark.parametrize(("options", "cause"), [({"taps": 3}, "1 or 2 taps"), ({"inducing_points": 0}, "inducing")])
def test_impossible_options_are_named(learned, logs, options, cause):
    with pytest.raises(DataError, match=cause):
        GprRecurrent.fit(learned, logs, print, **options)
