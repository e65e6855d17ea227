import numpy as np
import pytest

from estimators.estimator import Estimator
from estimators.interface import Samples
from estimators.methods.narx.network import (
    MEASURED,
    WEIGHTS,
    TrainingSequence,
    errors_and_jacobian,
    levenberg_marquardt,
    mean_square,
    respond,
)


def sequence(closed, rows=300):
    rng = np.random.default_rng(0)
    opened = np.arange(rows) % 100 == 0 if closed else np.ones(rows, bool)
    soc, moved, trail, given = rng.uniform(0, [[1], [1e-3], [1e-3], [1]], (4, rows))
    return TrainingSequence(rng.normal(size=(rows, MEASURED)), soc, moved, trail, given, opened)


@pytest.mark.parametrize("closed", [False, True])
def test_the_jacobian_agrees_with_finite_differences(closed):
    weights, rows = np.random.default_rng(1).normal(0, 0.3, WEIGHTS), sequence(closed)
    expected = [
        (errors_and_jacobian(weights + nudge, rows)[0] - errors_and_jacobian(weights - nudge, rows)[0]) / 2e-6
        for nudge in 1e-6 * np.eye(WEIGHTS)
    ]
    np.testing.assert_allclose(errors_and_jacobian(weights, rows)[1], np.transpose(expected), atol=1e-6)


def test_levenberg_marquardt_learns_another_network():
    teacher, start = np.random.default_rng(2).normal(0, 0.2, (2, WEIGHTS))
    rows = sequence(closed=False)
    rows = rows._replace(
        soc=np.array([respond(teacher, *row)[0] for row in zip(rows.measured, rows.given, rows.trail, strict=True)])
    )
    found = levenberg_marquardt(start, lambda w: errors_and_jacobian(w, rows), lambda w: mean_square(w, rows), 60)
    assert mean_square(found, rows) < 1e-3 * rows.soc.var()


def test_there_is_a_network_for_each_temperature(learned):
    assert learned.part("narx").arrays["temperatures_c"] == pytest.approx([15, 30], abs=5)


def test_a_voltage_limit_resets_the_feedback_at_rest_only(learned):
    estimator, settings = Estimator(learned, "narx"), learned.part("narx").settings

    def after(voltage_v, current_a):
        return estimator.step(estimator.start(initial_soc=0.2), Samples.of(0, voltage_v, current_a, 25))[1].soc[0]

    assert after(settings["full_voltage_v"] + 0.001, 0.0) == 1.0
    assert after(settings["empty_voltage_v"], 0.0) == 0.0
    assert after(settings["empty_voltage_v"], -2 * learned.capacity_ah) == pytest.approx(0.2)
