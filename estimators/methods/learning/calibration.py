"""Tune the tracker, and the width of the intervals, on answers that were held out of training."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from estimators.interface import SECONDS_PER_HOUR, Z_95, Estimates, Floats, Steps
from estimators.methods.learning.tracker import SOC_BINS, TRACKER_SIZE, USUAL_OFFSET_RATE, Tuning, follow
from estimators.methods.learning.training_set import TrainingSet

COVERAGE = 0.98
"""Asked of 95 % intervals, as new logs are less like the training logs than those are like each other."""
LEAST_NOISE = 0.002  # of SoC: no reference is known better
_AT_REST, _UNDER_LOAD = 0.6, 1.2
"""Shares of the squared error: one fixed, and one that grows with the current, as new loads polarise in new ways."""
_LAYER_C = 5.0  # between the error table's temperatures
_BLUR_LAYERS, _BLUR_BINS = 1.5, 0.8  # the standard deviations of the blur that makes an error local
_UNKNOWN_SQUARES, _UNKNOWN_ROWS = 9, 0.2
"""Where no held-out answer lies near, the error is taken to be thrice the usual one, with the weight of a fifth of a
row."""
_LEAST_USUAL_RATE = 0.1  # keeps the growth with current bounded for logs that mostly rest
_DRIFTS = np.geomspace(1e-4, 1e-3, 5).tolist()  # the candidates, in SoC for each root second
_TRIAL_OFFSET_RATE = 2 * USUAL_OFFSET_RATE
_LONGEST_OFFSET_STEP_S = 60  # no offset is counted over a gap
_TRIAL_CUT_S = 7200  # between the trials' starts without a hint: about one in a discharge
_WIDENING_ROUNDS = 3  # not all of the variance scales with the widening, so it is found by iteration
_LEAST_WIDENING, _MOST_WIDENING = 0.7, 3.0  # a few logs cannot justify more either way


class Tuned(NamedTuple):
    tuning: Tuning
    rmse: float
    """Over all trials."""
    true_start_mae: float


def _as_on_new_logs(training: TrainingSet, answers: Floats) -> Floats:
    """Blocks held out of a log share its bias with the rest of it, so a bias as large as their error is added."""
    if not training.within_logs:
        return answers
    return answers + np.sqrt(np.nanmean((answers - training.soc) ** 2)) * (-1.0) ** training.log


def error_table(training: TrainingSet, answers: Floats) -> Tuning:
    """The local RMS error of held-out answers, which are NaN where there are none. Drift is not tuned yet."""
    held = np.isfinite(answers)
    temperature_c, squares = (
        training.steps.temperature_c[held],
        (_as_on_new_logs(training, answers) - training.soc)[held] ** 2,
    )
    first_c = float(temperature_c.min())
    layer = np.rint((temperature_c - first_c) / _LAYER_C).astype(int)
    point = np.rint(np.clip(answers[held], 0, 1) * (SOC_BINS - 1)).astype(int)
    total, rows = np.zeros((2, max(layer.max() + 1, 2), SOC_BINS))
    np.add.at(total, (layer, point), squares)
    np.add.at(rows, (layer, point), 1.0)
    total, rows = (gaussian_filter(sums, (_BLUR_LAYERS, _BLUR_BINS), mode="constant") for sums in (total, rows))
    unknown = _UNKNOWN_SQUARES * squares.mean() * _UNKNOWN_ROWS
    noise = np.sqrt((total + unknown) / (rows + _UNKNOWN_ROWS) + LEAST_NOISE**2)
    least_a = _LEAST_USUAL_RATE * training.steps.capacity_ah[0]
    usual_square_a = max(float(np.mean(training.steps.current_a[held] ** 2)), least_a**2)
    return Tuning(
        noise * np.sqrt(_AT_REST), first_c, _LAYER_C, _UNDER_LOAD / _AT_REST / usual_square_a, _DRIFTS[0], 1.0
    )


def widening(errors: Floats, stds: Floats) -> float:
    """The factor that makes 1.96 standard deviations hold `COVERAGE` of the errors."""
    return float(np.quantile(np.abs(errors) / stds, COVERAGE)) / Z_95


def tune(training: TrainingSet, answers: Floats, sensitivities: Floats) -> Tuned:
    """The tuning that does best on the held-out answers, given at the true SoC.

    The trials are true starts and starts without a hint, each with a good current sensor and with one off by C/25.
    """
    held = np.isfinite(answers)
    table = error_table(training, answers)
    answers, sensitivities = (
        np.where(held, _as_on_new_logs(training, answers), training.soc),
        np.where(held, sensitivities, 0),
    )
    steps, rng = training.steps, np.random.default_rng(0)
    told = steps._replace(hint_soc=training.soc, hint_std=np.full(len(held), LEAST_NOISE))
    offset_ah = (
        _TRIAL_OFFSET_RATE * steps.capacity_ah * np.minimum(steps.dt_s, _LONGEST_OFFSET_STEP_S) / SECONDS_PER_HOUR
    )
    trials = [
        told,
        told._replace(charge_ah=steps.charge_ah + offset_ah),
        training.cut(_TRIAL_CUT_S, rng),
        training.cut(_TRIAL_CUT_S, rng)._replace(charge_ah=steps.charge_ah - offset_ah),
    ]

    def run(tuning: Tuning, trial: Steps) -> Floats:
        estimates = Estimates.blank(len(held))
        follow(
            np.zeros((len(trial.bounds) - 1, TRACKER_SIZE)),
            tuning,
            trial,
            answers,
            sensitivities,
            training.soc,
            estimates,
        )
        return np.array([estimates.soc - training.soc, estimates.soc_std])[:, held]

    def cost(drift: float) -> float:
        return sum(np.abs(run(table._replace(drift=drift), trial)[0]).mean() for trial in trials)

    tuning = table._replace(drift=float(min(_DRIFTS, key=cost)))
    for _ in range(_WIDENING_ROUNDS):
        errors, stds = np.hstack([run(tuning, trial) for trial in trials])
        factor = np.clip(tuning.widening * widening(errors, stds), _LEAST_WIDENING, _MOST_WIDENING)
        tuning = tuning._replace(widening=float(factor))
    return Tuned(tuning, float(np.sqrt(np.mean(errors**2))), float(np.abs(errors[: held.sum()]).mean()))
