"""Recurrent and autoregressive GPR in our form: earlier estimates come back as inputs, and charge is counted.

Trained on the true previous SoC, as in the paper, a process learns to repeat it and is slow to shed an error.
Here the fed-back SoC is advanced by the counted charge and made wrong on purpose, and the process learns how wrong.
"""

import math

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled
from estimators.interface import PERCENT, Estimates, Floats, Report, Steps
from estimators.methods.gpr.feedback import TAPS, FeedbackGpr
from estimators.methods.gpr.process import Process, latent_variance, mean_at, slope_at
from estimators.methods.gpr.regular import (
    CURRENT,
    INPUTS,
    TEMPERATURE,
    TRAINING_ROWS,
    VOLTAGE,
    Gpr,
)
from estimators.methods.gpr.training import Regression, relevance
from estimators.methods.learning.calibration import tune
from estimators.methods.learning.delays import trail, with_past
from estimators.methods.learning.tracker import (
    SOC,
    TRACKER_SIZE,
    Tuning,
    begin,
    correct,
    count,
    noise_at,
    publish,
    recent_load,
    watch,
)
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.model import Model, Part

DELAY_S = 30.0
"""The paper's delay is one sample, which is too short to show the polarisation that biases regular GPR."""
FEEDBACK_ERRORS = 2.0
"""In training the fed-back SoC is off by this many of regular GPR's RMS errors."""
_LEAST_RMSE = 0.003  # of SoC, so that easy training logs still teach some error
_KNOWN_ERRORS = 2  # times the training's error, beyond which the process has seen too few examples

# After the tracker's slots: how far the second tap trails the first, then the delay lines.
_TRAIL, _LINES = TRACKER_SIZE, TRACKER_SIZE + 1


class TrackedRecurrent(FeedbackGpr):
    def __init__(self, model: Model) -> None:
        part = model.part(self.name)
        self.regular, self.tuning = Gpr(model), Tuning.of(part)
        self.delay_s, self.reach, taps = (part.number(name) for name in ("delay_s", "reach", "taps"))
        if taps not in TAPS or self.delay_s <= 0:
            raise ModelError(f"{self.name} needs 1 or 2 taps and a positive delay; fit the model again")
        measurements = len(INPUTS) * (1 + self.input_delays)
        self.process = Process.of(part, measurements + int(taps))
        self.state_size = _LINES + measurements

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        measured = self._measured(states[:, _LINES:], steps, self.delay_s)
        estimates = Estimates.blank(len(measured))
        regular = self.regular.process, self.regular.tuning
        _advance(states, self.process, self.tuning, *regular, self.delay_s, self.reach, steps, measured, estimates)
        return estimates

    @classmethod
    def _fit(cls, model: Model, training: TrainingSet, report: Report, taps: int, inducing_points: int) -> Part:
        rng = np.random.default_rng(0)
        steps, delays = training.steps, cls.input_delays
        columns = (steps.voltage_v, steps.current_a, steps.temperature_c, training.soc)
        lines = np.zeros((len(steps.bounds) - 1, 2 * len(columns)))
        measured, socs = np.hsplit(with_past(lines, steps, columns, 1, DELAY_S), [2 * len(INPUTS)])
        true = np.hstack(
            [measured if delays else measured[:, ::2], training.soc[:, None], np.diff(socs)[:, : taps - 1]]
        )
        first_tap = true.shape[1] - taps

        reach = FEEDBACK_ERRORS * max(model.part("gpr").number("held_out_rmse"), _LEAST_RMSE)
        errors = rng.normal(0, reach, len(true))
        inputs = true.copy()
        inputs[:, first_tap] -= errors
        blur_c = training.blurred_temperature(rng) - steps.temperature_c
        inputs[:, first_tap - 1 - delays : first_tap] += blur_c[:, None]
        rows = training.draw(TRAINING_ROWS, rng)
        regression = Regression(inputs, errors, rows, rng, inducing_points)

        def learn(among: Mask) -> Predictor:
            process = regression.process_among(among)
            return lambda asked: np.column_stack(_corrections(process, true[asked], first_tap))

        corrections, sensitivities = training.held_out(learn).T
        tuning, rmse, _ = tune(training, training.soc + corrections, sensitivities)
        names = [*cls._measured_names(), "soc", "soc[-1] - soc"]
        scales = relevance(regression.kernel, names, inputs)
        report(f"{cls.name}: held-out RMSE {PERCENT * rmse:.2f} points; length scales {scales}")
        process = regression.process()
        return tuning.added_to(process.as_part(taps=taps, delay_s=DELAY_S, reach=reach))


class TrackedAutoregressive(TrackedRecurrent):
    """Also sees the voltage, current and temperature of one delay before."""

    name = "gpr-autoregressive"
    input_delays = 1


@compiled
def _corrections(process: Process, inputs: Floats, first_tap: int) -> tuple[Floats, Floats]:
    """The correction and its sensitivity for each row."""
    corrections, sensitivities, kernels = np.empty(len(inputs)), np.empty(len(inputs)), np.empty(len(process.weights))
    for row in range(len(inputs)):
        corrections[row] = mean_at(process, inputs[row], kernels)
        sensitivities[row] = max(-slope_at(process, inputs[row], kernels, first_tap), 0.0)
    return corrections, sensitivities


@compiled
def _advance(
    states: Floats,
    process: Process,
    tuning: Tuning,
    regular: Process,
    regular_tuning: Tuning,
    delay_s: float,
    reach: float,
    steps: Steps,
    measured: Floats,
    estimates: Estimates,
) -> None:
    first_tap = measured.shape[1]
    inputs, present = np.empty(len(process.points)), np.empty(len(regular.points))
    kernels, regular_kernels = np.empty(len(process.weights)), np.empty(len(regular.weights))
    for cell in range(len(states)):
        state = states[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, temperature_c = steps.dt_s[step], steps.temperature_c[step]
            present[VOLTAGE], present[CURRENT] = steps.voltage_v[step], steps.current_a[step]
            present[TEMPERATURE] = temperature_c
            load = recent_load(state, tuning, steps, step)
            reading = mean_at(regular, present, regular_kernels)
            latent = latent_variance(regular, regular_kernels)
            noise = math.sqrt(noise_at(regular_tuning, reading, steps, step, load) ** 2 + latent)
            if steps.begins[step]:
                begin(state, steps, step, reading, noise)
                # A hint is judged on the present load alone: a full LFP cell shows it only for the first seconds.
                noise = math.sqrt(noise_at(regular_tuning, reading, steps, step, 0.0) ** 2 + latent)
            else:
                count(state, tuning, steps, step)
            state[_TRAIL] = trail(state[_TRAIL], steps, step, delay_s)

            # The process knows only errors like those it was trained on. Regular GPR keeps watch, and mends the rest.
            correction, sensitivity = reading - state[SOC], 1.0
            excess = watch(state, dt_s, correction, sensitivity, noise)
            if excess < (_KNOWN_ERRORS * reach) ** 2:
                for axis in range(first_tap):
                    inputs[axis] = measured[step, axis]
                inputs[-1] = state[_TRAIL]
                inputs[first_tap] = state[SOC]
                correction = mean_at(process, inputs, kernels)
                sensitivity = max(-slope_at(process, inputs, kernels, first_tap), 0.0)
                noise = noise_at(tuning, state[SOC] + correction, steps, step, load)
                noise = math.sqrt(noise**2 + latent_variance(process, kernels))
            correct(state, tuning, dt_s, correction, sensitivity, noise)
            publish(state, excess, estimates, step)
