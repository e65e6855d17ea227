"""The XGBoost estimator, in its default form and in the paper's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.errors import DataError, ModelError
from estimators.filtering.compiled import compiled
from estimators.filtering.threads import one_thread
from estimators.interface import PERCENT, Estimates, Floats, Method, Recording, Report, Steps
from estimators.methods.boosting.features import (
    FEATURE_COUNT,
    HISTORY_SIZE,
    PAPER_FEATURE_COUNT,
    TEMPERATURE,
    blur,
    features_of,
    usual_resistance,
)
from estimators.methods.boosting.forest import Features, Forest, predict, train
from estimators.methods.learning.calibration import error_table, tune
from estimators.methods.learning.delays import forgets
from estimators.methods.learning.tracker import TRACKER_SIZE, Tuning, follow, noise_at
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.model import Model, Part

FORMS: dict[str, dict[str, Any]] = {
    "history": {"trees": 120, "eta": 0.1, "subsample": 0.6, "colsample_bynode": 0.6, "min_child_weight": 10},
    "paper": {"trees": 100},  # the library's defaults, as the paper names no settings
}
SMOOTHING = 0.03
"""The paper's α, for a step of one second."""
TRAINING_ROWS = 40_000  # bounds the fit's time
_CUT_EVERY_S, _WHOLE_SHARE = (
    1000.0,
    0.5,
)  # the other rows come from logs that start afresh every few of the longest window
_AGREEING_STDS = 2  # a reading further from the smoothed SoC, as after a wrong hint, widens the interval
_SMOOTHED_SOC = 0  # the one slot of the paper's form


class Xgboost(Method):
    def __init__(self, model: Model) -> None:
        part = model.part("xgboost")
        form = part.settings.get("form")
        if not isinstance(form, str) or form not in FORMS:
            raise ModelError(f"the model's XGBoost form must be {' or '.join(FORMS)}, not {form!r}")
        self.smoothed, self.tuning = form == "paper", Tuning.of(part)
        self.forest = Forest.of(part, PAPER_FEATURE_COUNT if self.smoothed else FEATURE_COUNT)
        self.resistance_ohm = part.number("resistance_ohm")
        self.state_size = 1 if self.smoothed else HISTORY_SIZE + TRACKER_SIZE

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates = Estimates.blank(len(steps.dt_s))
        if self.smoothed:
            _smooth(
                states,
                self.tuning,
                steps,
                predict(self.forest, paper_features(steps.voltage_v, steps.current_a)),
                estimates,
            )
        else:
            readings = predict(self.forest, features_of(states, steps, self.resistance_ohm))
            trackers = states[:, HISTORY_SIZE:].copy()
            follow(trackers, self.tuning, steps, readings, np.ones(len(readings)), readings, estimates)
            states[:, HISTORY_SIZE:] = trackers
        return estimates

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report, *, form: str = "history") -> Part:
        """The form "paper" sees voltage and current alone, and smooths its output instead of counting charge."""
        if form not in FORMS:
            raise DataError(f"the XGBoost form must be {' or '.join(FORMS)}, not {form!r}")
        training, rng = TrainingSet.of(model, recordings), np.random.default_rng(0)
        steps, resistance_ohm = training.steps, usual_resistance(training.steps)
        blank = np.zeros((len(steps.bounds) - 1, HISTORY_SIZE))
        if form == "paper":
            asked = shown = paper_features(steps.voltage_v, steps.current_a)
        else:
            # Cut logs teach the trees what the averages look like soon after a start.
            asked = features_of(blank, steps, resistance_ohm)
            cut = features_of(blank, training.cut(_CUT_EVERY_S, rng), resistance_ohm)
            shown = np.where(rng.random((len(cut), 1)) < _WHOLE_SHARE, asked, cut)
            shown[:, TEMPERATURE] = training.blurred_temperature(rng)
            blur(shown, model.capacity_ah, rng)
        rows = training.draw(TRAINING_ROWS, rng)

        def trained(among: Mask) -> Forest:
            own = rows[among[rows]]
            return Forest.from_booster(train(shown[own], training.soc[own], **FORMS[form]))

        def learn(among: Mask) -> Predictor:
            forest = trained(among)
            return lambda held: predict(forest, asked[held])

        readings = training.held_out(learn)
        if form == "paper":
            tuning, rmse = error_table(training, readings), float(np.sqrt(np.nanmean((readings - training.soc) ** 2)))
        else:
            tuning, rmse, _ = tune(training, readings, np.ones(len(readings)))
        report(f"xgboost: held-out RMSE {PERCENT * rmse:.2f} points")
        forest = trained(np.ones(len(readings), bool))
        return tuning.added_to(Part({"form": form, "resistance_ohm": resistance_ohm}, forest._asdict()))


def paper_features(voltage_v: Floats, current_a: Floats) -> Features:
    return np.column_stack([voltage_v, current_a]).astype(np.float32)


@compiled
def _smooth(states: Floats, tuning: Tuning, steps: Steps, readings: Floats, estimates: Estimates) -> None:
    """Equation 3, with α scaled to the step. The interval is that of the readings, which smoothing only improves."""
    for cell in range(len(states)):
        soc = states[cell, _SMOOTHED_SOC]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            if forgets(steps, step):
                soc = readings[step] if math.isnan(steps.hint_soc[step]) else steps.hint_soc[step]
            else:
                soc += (1 - (1 - SMOOTHING) ** steps.dt_s[step]) * (readings[step] - soc)
            noise = noise_at(tuning, soc, steps, step, 0.0)
            disputed = max(abs(readings[step] - soc) - _AGREEING_STDS * noise, 0.0)
            estimates.soc[step], estimates.soc_std[step] = soc, math.hypot(noise, disputed)
        states[cell, _SMOOTHED_SOC] = soc
