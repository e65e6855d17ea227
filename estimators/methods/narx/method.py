"""NARX in our form: charge is counted, and the network in closed loop corrects the count."""

import math
from collections.abc import Sequence

import numpy as np

from estimators.filtering.compiled import compiled, inlined, internal
from estimators.filtering.threads import one_thread
from estimators.interface import PERCENT, Estimates, Floats, Ints, Method, Recording, Report, Steps
from estimators.methods.learning.calibration import tune
from estimators.methods.learning.delays import trail, with_past
from estimators.methods.learning.tracker import (
    LEAST_SENSITIVITY,
    REFUTED,
    SOC,
    TRACKER_SIZE,
    VARIANCE,
    Tuning,
    begin,
    correct,
    count,
    noise_at,
    publish,
    recent_load,
    seed,
    watch,
)
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.methods.narx.bank import Networks, soc_at_limit
from estimators.methods.narx.network import MEASURED, respond
from estimators.methods.narx.training import NetworkInputs, train_networks
from estimators.model import Model, Part
from estimators.signals.counting import IGNORANT_SOC

DELAY_S = 1.0
"""One sample of the paper's logs."""
LIMIT_STD = 0.02  # how well a voltage limit tells SoC
_START_ROUNDS, _LEAST_START_SENSITIVITY = 6, 0.5  # of Newton's method at a start, which the floor damps

# After the tracker's slots: how far the second feedback trails the first, then the delay lines.
_TRAIL, _LINES = TRACKER_SIZE, TRACKER_SIZE + 1
NARX_SIZE = _LINES + MEASURED
LINES = slice(_LINES, NARX_SIZE)


class TrackedNarx(Method):
    state_size = NARX_SIZE

    def __init__(self, model: Model) -> None:
        part = model.part("narx")
        self.networks, self.tuning = Networks.of(part), Tuning.of(part)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates, measured = Estimates.blank(len(steps.dt_s)), self.networks.inputs(states[:, LINES], steps)
        _advance(self.networks, self.tuning, states, steps, measured, estimates)
        return estimates

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        training = TrainingSet.of(model, recordings)
        steps, blank = training.steps, Networks.untrained(model, training, DELAY_S)
        measured = blank.inputs(np.zeros((len(steps.bounds) - 1, MEASURED)), steps)
        trails = np.diff(with_past(np.zeros((len(steps.bounds) - 1, 2)), steps, (training.soc,), 1, DELAY_S)).ravel()
        inputs = NetworkInputs(training, measured, trails)

        def trained(among: Mask) -> Networks:
            temperatures_c, weights = train_networks(inputs, among)
            return blank._replace(temperatures_c=temperatures_c, weights=weights)

        def learn(among: Mask) -> Predictor:
            networks = trained(among)
            return lambda rows: np.column_stack(
                _answers(networks, rows, measured, steps.temperature_c, training.soc, trails)
            )

        answers, sensitivities = training.held_out(learn).T
        tuning, rmse, true_start_mae = tune(training, answers, sensitivities)
        networks = trained(np.ones(len(measured), bool))
        celsius = ", ".join(f"{value:.0f}" for value in networks.temperatures_c)
        report(f"narx: held-out RMSE {PERCENT * rmse:.2f} points; networks for {celsius} °C")
        return tuning.added_to(networks.as_part(true_start_mae=true_start_mae))


@internal
def _answer(
    networks: Networks, measured: Floats, temperature_c: float, soc: float, behind: float
) -> tuple[float, float]:
    """The SoC by the networks of the two nearest temperatures, and its sensitivity."""
    celsius, above = networks.temperatures_c, 0
    while above < len(celsius) - 1 and celsius[above] < temperature_c:
        above += 1
    output, slope = respond(networks.weights[above], measured, soc, behind)
    if above > 0 and temperature_c < celsius[above]:
        share = (celsius[above] - temperature_c) / (celsius[above] - celsius[above - 1])
        colder, colder_slope = respond(networks.weights[above - 1], measured, soc, behind)
        output, slope = output + share * (colder - output), slope + share * (colder_slope - slope)
    return output, max(1 - slope, 0.0)


@compiled
def _answers(
    networks: Networks, rows: Ints, measured: Floats, celsius: Floats, soc: Floats, trails: Floats
) -> tuple[Floats, Floats]:
    answers, sensitivities = np.empty(len(rows)), np.empty(len(rows))
    for index, row in enumerate(rows):
        answers[index], sensitivities[index] = _answer(networks, measured[row], celsius[row], soc[row], trails[row])
    return answers, sensitivities


@compiled
def _advance(
    networks: Networks, tuning: Tuning, states: Floats, steps: Steps, measured: Floats, estimates: Estimates
) -> None:
    for cell in range(len(states)):
        advance_cell(
            networks, tuning, states[cell], steps, measured, steps.bounds[cell], steps.bounds[cell + 1], estimates
        )


@compiled
def advance_cell(
    networks: Networks,
    tuning: Tuning,
    state: Floats,
    steps: Steps,
    measured: Floats,
    first: int,
    end: int,
    estimates: Estimates,
) -> None:
    """Run one cell over steps `first` to `end`."""
    for step in range(first, end):
        dt_s, temperature_c, inputs = steps.dt_s[step], steps.temperature_c[step], measured[step]
        state[_TRAIL] = trail(state[_TRAIL], steps, step, networks.delay_s)
        load = recent_load(state, tuning, steps, step)
        if steps.begins[step]:
            reading, sensitivity = IGNORANT_SOC, 1.0
            for _ in range(_START_ROUNDS):  # towards the SoC that the network would leave as it is
                output, sensitivity = _answer(networks, inputs, temperature_c, reading, 0.0)
                reading = min(max(reading + (output - reading) / max(sensitivity, _LEAST_START_SENSITIVITY), 0.0), 1.0)
            begin(
                state,
                steps,
                step,
                reading,
                noise_at(tuning, reading, steps, step, load) / max(sensitivity, LEAST_SENSITIVITY),
            )
        else:
            count(state, tuning, steps, step)
        reset = _reset_at_limits(networks, state, steps, step)
        output, sensitivity = _answer(networks, inputs, temperature_c, state[SOC], state[_TRAIL])
        correction, noise = output - state[SOC], noise_at(tuning, output, steps, step, load)
        excess = watch(state, dt_s, correction, sensitivity, noise)
        correct(state, tuning, dt_s, correction, sensitivity, noise)
        state[REFUTED] += reset
        publish(state, excess, estimates, step)


@inlined
def _reset_at_limits(networks: Networks, state: Floats, steps: Steps, step: int) -> bool:
    """Force the feedback at the voltage limits (the paper's section III-D), unless it already agrees and is as sure."""
    limit = soc_at_limit(networks, steps, step)
    needed = abs(state[SOC] - limit) > 2 * LIMIT_STD or state[VARIANCE] > (2 * LIMIT_STD) ** 2
    reset = needed and not math.isnan(limit)
    if reset:
        seed(state, limit, LIMIT_STD)
    return reset
