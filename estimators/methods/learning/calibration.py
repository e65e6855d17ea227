"""Tune the tracker, and the width of the intervals, on answers that were held out of training."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from estimators.interface import Estimates, Floats, Steps
from estimators.methods.learning.course import Course
from estimators.methods.learning.tracker import SOC_BINS, TRACKER_SIZE, USUAL_OFFSET_RATE, Tuning, follow

COVERAGE = 0.98
"""Asked of 95 % intervals, as new logs are less like the training logs than those are like each other."""
LEAST_NOISE = 0.002
_AT_REST, _UNDER_LOAD = 0.6, 1.2
"""Shares of the squared error: one fixed, and one that grows with the current, as new loads polarise in new ways."""
_LAYER_C = 5.0
_DRIFTS = np.geomspace(1e-4, 1e-3, 5).tolist()


class Tuned(NamedTuple):
    tuning: Tuning
    rmse: float
    """Over all trials."""
    true_start_mae: float


def _as_on_new_logs(course: Course, answers: Floats) -> Floats:
    """Blocks held out of a log share its bias with the rest of it, so a bias as large as their error is added."""
    if not course.within_logs:
        return answers
    return answers + np.sqrt(np.nanmean((answers - course.soc) ** 2)) * (-1.0) ** course.log


def error_table(course: Course, answers: Floats) -> Tuning:
    """The local RMS error of held-out answers, which are NaN where there are none. Drift is not tuned yet."""
    held = np.isfinite(answers)
    temperature_c, squares = (
        course.steps.temperature_c[held],
        (_as_on_new_logs(course, answers) - course.soc)[held] ** 2,
    )
    first_c = float(temperature_c.min())
    layer = np.rint((temperature_c - first_c) / _LAYER_C).astype(int)
    point = np.rint(np.clip(answers[held], 0, 1) * (SOC_BINS - 1)).astype(int)
    sums = np.zeros((2, max(layer.max() + 1, 2), SOC_BINS))
    np.add.at(sums[0], (layer, point), squares)
    np.add.at(sums[1], (layer, point), 1.0)
    total, rows = gaussian_filter(sums, (0, 1.5, 0.8), mode="constant")
    # Where no held-out answer lies near, the error is taken to be thrice the usual one.
    noise = np.sqrt((total + 9 * squares.mean() * 0.2) / (rows + 0.2) + LEAST_NOISE**2)
    usual_square_a = max(float(np.mean(course.steps.current_a[held] ** 2)), (0.1 * course.steps.capacity_ah[0]) ** 2)
    return Tuning(
        noise * np.sqrt(_AT_REST), first_c, _LAYER_C, _UNDER_LOAD / _AT_REST / usual_square_a, _DRIFTS[0], 1.0
    )


def widening(errors: Floats, stds: Floats) -> float:
    """The factor that makes 1.96 standard deviations hold `COVERAGE` of the errors."""
    return float(np.quantile(np.abs(errors) / stds, COVERAGE)) / 1.96


def tune(course: Course, answers: Floats, pulls: Floats) -> Tuned:
    """The tuning that does best on the held-out answers, given at the true SoC.

    The trials are true starts and starts without a hint, each with a good current sensor and with one off by C/25.
    """
    held = np.isfinite(answers)
    table = error_table(course, answers)
    answers, pulls = np.where(held, _as_on_new_logs(course, answers), course.soc), np.where(held, pulls, 0)
    steps, rng = course.steps, np.random.default_rng(0)
    told = steps._replace(hint_soc=course.soc, hint_std=np.full(len(held), LEAST_NOISE))
    offset_ah = 2 * USUAL_OFFSET_RATE * steps.capacity_ah * np.minimum(steps.dt_s, 60) / 3600
    trials = [
        told,
        told._replace(charge_ah=steps.charge_ah + offset_ah),
        course.cut(7200, rng),
        course.cut(7200, rng)._replace(charge_ah=steps.charge_ah - offset_ah),
    ]

    def run(tuning: Tuning, trial: Steps) -> Floats:
        estimates = Estimates.blank(len(held))
        follow(np.zeros((len(trial.bounds) - 1, TRACKER_SIZE)), tuning, trial, answers, pulls, course.soc, estimates)
        return np.array([estimates.soc - course.soc, estimates.soc_std])[:, held]

    def cost(drift: float) -> float:
        return sum(np.abs(run(table._replace(drift=drift), trial)[0]).mean() for trial in trials)

    tuning = table._replace(drift=float(min(_DRIFTS, key=cost)))
    for _ in range(3):  # not all of the variance scales with the widening
        errors, stds = np.hstack([run(tuning, trial) for trial in trials])
        tuning = tuning._replace(widening=float(np.clip(tuning.widening * widening(errors, stds), 0.7, 3.0)))
    return Tuned(tuning, float(np.sqrt(np.mean(errors**2))), float(np.abs(errors[: held.sum()]).mean()))
