"""Regular GPR (the paper's section III): SoC from the present voltage, current and temperature alone."""

import math
from collections.abc import Sequence

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.filtering.threads import one_thread
from estimators.interface import PERCENT, Estimates, Floats, Method, Recording, Report, Steps
from estimators.methods.gpr.process import Process, latent_variance, mean_at, predict
from estimators.methods.gpr.training import INDUCING_POINTS, Regression, check_points, relevance
from estimators.methods.learning.calibration import error_table
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, check_form, form_of, stating
from estimators.methods.learning.tracker import TRACKER_SIZE, Tuning, noise_at, recent_load
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.model import Model, Part

INPUTS = ["voltage_v", "current_a", "temperature_c"]
VOLTAGE, CURRENT, TEMPERATURE = range(len(INPUTS))
TRAINING_ROWS = 30_000  # bounds the fit's time


class Gpr(Method):
    """The estimate has no memory, so it takes no hint. The interval remembers the load, in the tracker's slot."""

    state_size = TRACKER_SIZE

    def __init__(self, model: Model) -> None:
        part = model.part("gpr")
        self.form = form_of(model, "gpr")
        self.process, self.tuning = Process.of(part, len(INPUTS)), Tuning.of(part)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates = Estimates.blank(len(steps.dt_s))
        _advance(states, self.process, self.tuning, steps, estimates)
        return estimates

    @classmethod
    @one_thread()
    def fit(
        cls,
        model: Model,
        recordings: Sequence[Recording],
        report: Report,
        *,
        form: str = DEFAULT_FORM,
        inducing_points: int = INDUCING_POINTS,
    ) -> Part:
        """The paper's form leaves the temperature unblurred. With an inducing point for each sample it is exact."""
        check_form(form)
        check_points(inducing_points)
        training, rng = TrainingSet.of(model, recordings), np.random.default_rng(0)
        measured = np.column_stack([getattr(training.steps, name) for name in INPUTS])
        inputs = measured.copy()
        if form != PAPER_FORM:
            inputs[:, TEMPERATURE] = training.blurred_temperature(rng)
        rows = training.draw(TRAINING_ROWS, rng)
        regression = Regression(inputs, training.soc, rows, rng, inducing_points)

        def learn(among: Mask) -> Predictor:
            process = regression.process_among(among)
            return lambda asked: predict(process, measured[asked])[0]

        answers = training.held_out(learn)
        rmse = float(np.sqrt(np.nanmean((answers - training.soc) ** 2)))
        scales = relevance(regression.kernel, INPUTS, inputs)
        report(f"gpr: held-out RMSE {PERCENT * rmse:.2f} points; length scales {scales}")
        process = regression.process()
        return stating(form, error_table(training, answers).added_to(process.as_part(held_out_rmse=rmse)))


@compiled
def _advance(states: Floats, process: Process, tuning: Tuning, steps: Steps, estimates: Estimates) -> None:
    inputs, kernels = np.empty(len(process.points)), np.empty(len(process.weights))
    for cell in range(len(states)):
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            inputs[VOLTAGE], inputs[CURRENT] = steps.voltage_v[step], steps.current_a[step]
            inputs[TEMPERATURE] = steps.temperature_c[step]
            soc = estimates.soc[step] = mean_at(process, inputs, kernels)
            # The held-out error stands in for equation 12's one noise variance: it is far larger where OCV is flat.
            noise = noise_at(tuning, soc, steps, step, recent_load(states[cell], tuning, steps, step))
            estimates.soc_std[step] = math.sqrt(latent_variance(process, kernels) + noise**2)
