"""Recurrent and autoregressive GPR as published (the paper's sections IV and V). No charge is counted.

    SoC(k) = μ(V(k), I(k), T(k), [V(k−1), I(k−1), T(k−1),] SoC(k−1) [, SoC(k−2)])

The process is trained on the true earlier SoC and runs on its own estimates. Equation 12 is the variance of one such
step, so the reported one also carries forward what was fed back, and grows where regular GPR plainly disagrees.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Estimates, Floats, Ints, Report, Steps
from estimators.methods.gpr.feedback import TAPS, FeedbackGpr
from estimators.methods.gpr.process import Process, latent_variance, mean_at, slope_at
from estimators.methods.gpr.regular import INPUTS, TRAINING_ROWS, Gpr
from estimators.methods.gpr.training import FINE, Regression, relevance
from estimators.methods.learning.calibration import LEAST_NOISE, widening
from estimators.methods.learning.recursion import BROKEN, Recurrence, mean_current_a, ticks_of
from estimators.methods.learning.tracker import HIGHEST_SOC, LOWEST_SOC, USUAL_OFFSET_RATE, WATCH_S
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.model import Model, Part
from estimators.signals.counting import IGNORANT_STD, MOST_STD

_AGREEING_STDS = 1.5  # of regular GPR's own error; any further disagreement with it is taken for ours
_LEAST_PERSISTENCE = 0.05  # steps on new logs err in new ways, whatever a few held-out ones show

# A cell's state is regular GPR's, then these, then the delay lines. The errors are standard deviations of SoC.
(
    _SOC,
    _EARLIER_SOC,
    _START_ERROR,  # what is left of the start's
    _STEP_ERROR,  # the sum of equation 12's over the steps, as if they all had one sign
    _OFFSET_ERROR,  # what a usual sensor offset would have added
    _DISAGREEMENT,  # regular GPR's recent mean less ours
    _CLOCK,
    _LINES,
) = range(Gpr.state_size, Gpr.state_size + 8)


class Loop(NamedTuple):
    """A process, and how it runs on its own estimates."""

    process: Process
    period_s: float
    persistence: float
    """The share of equation 12's standard deviation that keeps its sign from step to step, on held-out logs."""


class PublishedRecurrent(FeedbackGpr):
    def __init__(self, model: Model) -> None:
        part, measurements = model.part(self.name), len(INPUTS) * (1 + self.input_delays)
        taps, period_s, persistence = (part.number(name) for name in ("taps", "period_s", "persistence"))
        if taps not in TAPS or min(period_s, persistence) <= 0:
            raise ModelError(f"{self.name} needs 1 or 2 taps, and a positive period and persistence; fit it again")
        self.regular, self.loop = Gpr(model), Loop(Process.of(part, measurements + int(taps)), period_s, persistence)
        self.state_size = _LINES + measurements

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        return self._run(self.loop, states, steps, self.regular.advance(states, steps))[0]

    @classmethod
    def _run(cls, loop: Loop, states: Floats, steps: Steps, regular: Estimates) -> tuple[Estimates, Floats]:
        """The estimates, and each one's sum of equation 12's standard deviations."""
        measured = cls._measured(states[:, _LINES:], steps, loop.period_s)
        steady = np.column_stack((steps.voltage_v, mean_current_a(steps), steps.temperature_c))
        steady = steady.repeat(1 + cls.input_delays, axis=1)
        ticks = ticks_of(states[:, _CLOCK], steps, loop.period_s)
        estimates, step_errors = Estimates.blank(len(ticks)), np.empty(len(ticks))
        _advance(loop, states, steps, ticks, measured, steady, regular, estimates, step_errors)
        return estimates, step_errors

    @classmethod
    def _fit(cls, model: Model, training: TrainingSet, report: Report, taps: int, inducing_points: int) -> Part:
        rng = np.random.default_rng(0)
        recurrence, logs = Recurrence.of(training), len(training.steps.bounds) - 1
        size = _LINES + len(INPUTS) * (1 + cls.input_delays)
        measured = cls._measured(np.zeros((logs, size - _LINES)), training.steps, recurrence.period_s)
        inputs = np.hstack((measured, recurrence.fed_back[:, :taps]))
        rows = np.sort(rng.permutation(np.flatnonzero(recurrence.examples))[:TRAINING_ROWS])
        regression = Regression(inputs, training.soc, rows, rng, inducing_points, FINE)

        def learn(among: Mask) -> Predictor:
            process = regression.process_among(among)

            def from_true_starts(asked: Ints) -> Floats:
                whole = training.whole_logs(asked)
                truth = Estimates(training.soc[whole], np.zeros(len(whole)), np.zeros(len(whole), np.int64))
                loop, steps = Loop(process, recurrence.period_s, 1.0), training.steps_at(whole)
                found, step_errors = cls._run(loop, np.zeros((1, size)), steps, truth)
                return np.column_stack((found.soc - truth.soc, step_errors))[np.searchsorted(whole, asked)]

            return from_true_starts

        errors, step_errors = training.held_out(learn)[training.fold >= 0].T
        persistence = max(widening(errors, step_errors + LEAST_NOISE), _LEAST_PERSISTENCE)
        names = [*cls._measured_names(), "soc[-1]", "soc[-2]"]
        report(
            f"{cls.name}: held-out RMSE {PERCENT * np.sqrt(np.mean(errors**2)):.2f} points from a true start; "
            f"length scales {relevance(regression.kernel, names, inputs[rows])}"
        )
        process = regression.process()
        return process.as_part(taps=taps, period_s=recurrence.period_s, persistence=persistence)


class PublishedAutoregressive(PublishedRecurrent):
    """Also sees the voltage, current and temperature of the sample before."""

    name = "gpr-autoregressive"
    input_delays = 1


@compiled
def _advance(
    loop: Loop, states: Floats, steps: Steps, ticks: Ints, measured: Floats, steady: Floats, regular: Estimates,
    estimates: Estimates, step_errors: Floats,
) -> None:  # fmt: skip
    process, first_tap = loop.process, measured.shape[1]
    inputs, kernels = np.empty(len(process.points)), np.empty(len(process.weights))
    for cell in range(len(states)):
        state = states[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            reading, reading_std = regular.soc[step], regular.soc_std[step]
            if ticks[step] == BROKEN:
                _begin(state, steps, step, reading, reading_std)
            for tick in range(ticks[step]):
                for axis in range(first_tap):
                    inputs[axis] = measured[step, axis] if tick == ticks[step] - 1 else steady[step, axis]
                inputs[-1] = state[_EARLIER_SOC]
                inputs[first_tap] = state[_EARLIER_SOC] = state[_SOC]
                state[_SOC] = min(max(mean_at(process, inputs, kernels), LOWEST_SOC), HIGHEST_SOC)
            if ticks[step] > 0:
                _carry_errors(state, loop, inputs, kernels, first_tap, ticks[step])
                share = min(ticks[step] * loop.period_s / WATCH_S, 1.0)
                state[_DISAGREEMENT] += share * (reading - state[_SOC] - state[_DISAGREEMENT])
            # An error that has once been plain stays until the recurrence sheds it, as one at the start does.
            excess = abs(state[_DISAGREEMENT]) - _AGREEING_STDS * reading_std
            unseen = steps.charge_std_ah[step] / steps.capacity_ah[step]
            state[_START_ERROR] = min(max(math.hypot(state[_START_ERROR], unseen), excess), MOST_STD)
            drift = math.hypot(loop.persistence * state[_STEP_ERROR], state[_OFFSET_ERROR])
            estimates.soc[step], step_errors[step] = state[_SOC], state[_STEP_ERROR]
            estimates.soc_std[step] = math.hypot(state[_START_ERROR], drift)


@inlined
def _begin(state: Floats, steps: Steps, step: int, reading: float, reading_std: float) -> None:
    """Start from regular GPR, as in the paper, unless there is a hint or a gap has hardly moved the last estimate."""
    moved = steps.charge_ah[step] / steps.capacity_ah[step]
    if not steps.begins[step] and math.hypot(moved, steps.charge_std_ah[step] / steps.capacity_ah[step]) < reading_std:
        state[_START_ERROR] = math.hypot(state[_START_ERROR], moved)
        return
    hinted = steps.begins[step] and not math.isnan(steps.hint_soc[step])
    soc, std = (steps.hint_soc[step], steps.hint_std[step]) if hinted else (reading, reading_std)
    state[_SOC] = state[_EARLIER_SOC] = soc
    state[_START_ERROR], state[_DISAGREEMENT] = std, reading - soc
    state[_STEP_ERROR] = state[_OFFSET_ERROR] = 0.0


@inlined
def _carry_errors(state: Floats, loop: Loop, inputs: Floats, kernels: Floats, first_tap: int, ticks: int) -> None:
    """Each tick keeps the share of an error that is the mean's derivative by the fed-back SoC, and adds its own."""
    slope = 0.0
    for axis in range(first_tap, len(inputs)):
        slope += slope_at(loop.process, inputs, kernels, axis)
    kept = min(abs(slope) ** ticks, 1 / LEAST_NOISE)
    step_std = math.sqrt(loop.process.noise_variance + latent_variance(loop.process, kernels))
    offset = USUAL_OFFSET_RATE * loop.period_s / SECONDS_PER_HOUR
    state[_START_ERROR] *= kept
    state[_STEP_ERROR] = min(kept * state[_STEP_ERROR] + ticks * step_std, IGNORANT_STD / loop.persistence)
    state[_OFFSET_ERROR] = min(kept * state[_OFFSET_ERROR] + ticks * offset, IGNORANT_STD)
