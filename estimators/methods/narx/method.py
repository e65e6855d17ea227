"""NARX in closed loop, as an estimator."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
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
from estimators.methods.narx.network import DELAYS, MEASURED, WEIGHTS, respond
from estimators.methods.narx.training import NetworkInputs, train_networks
from estimators.model import Model, Part
from estimators.signals.counting import IGNORANT_SOC

DELAY_S = 1.0
"""One sample of the paper's logs."""
LIMIT_RATE = 0.1
"""Only below this C-rate does a voltage limit mean full or empty. A cold cell under load reaches it half full."""
LIMIT_STD = 0.02  # how well a voltage limit tells SoC
_SEEN_EMPTY_SOC, _SEEN_FULL_SOC = 0.05, 0.98  # logs that never came this near empty or full do not show that limit
_NO_LIMIT_V = 1e6
_LEAST_SCALE_V, _LEAST_SCALE_H = 0.02, 4  # 20 mV and C/4, so that the noise of a steady log is not magnified
_START_ROUNDS, _LEAST_START_SENSITIVITY = 6, 0.5  # of Newton's method at a start, which the floor damps

# After the tracker's slots: how far the second feedback trails the first, then the delay lines.
_TRAIL, _LINES = TRACKER_SIZE, TRACKER_SIZE + 1
NARX_SIZE = _LINES + MEASURED
_ARRAY_FIELDS = 4  # `Networks` begins with this many arrays, and the rest are settings


class Networks(NamedTuple):
    temperatures_c: Floats
    weights: Floats
    centres: Floats
    scales: Floats
    """The measurements' means and standard deviations in training."""
    delay_s: float
    empty_voltage_v: float
    full_voltage_v: float

    @classmethod
    def of(cls, part: Part) -> Self:
        temperatures_c = part.array("temperatures_c", None)
        networks = cls(
            temperatures_c,
            part.array("weights", len(temperatures_c), WEIGHTS),
            part.array("centres", MEASURED),
            part.array("scales", MEASURED),
            *(part.number(name) for name in cls._fields[_ARRAY_FIELDS:]),
        )
        if (np.diff(temperatures_c) <= 0).any() or min(networks.scales.min(), networks.delay_s) <= 0:
            raise ModelError("the NARX temperatures must rise, and its scales be positive; fit the model again")
        return networks

    def as_part(self, **settings: float) -> Part:
        values = self._asdict()
        arrays = {name: values.pop(name) for name in self._fields[:_ARRAY_FIELDS]}
        return Part(values | settings, arrays)

    def inputs(self, states: Floats, steps: Steps) -> Floats:
        """The scaled measurements of each step. Advances the delay lines in `states`."""
        columns = (steps.voltage_v, steps.current_a)
        return (
            with_past(states[:, _LINES:NARX_SIZE], steps, columns, DELAYS, self.delay_s) - self.centres
        ) / self.scales


class Narx(Method):
    state_size = NARX_SIZE

    def __init__(self, model: Model) -> None:
        part = model.part("narx")
        self.networks, self.tuning = Networks.of(part), Tuning.of(part)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates, measured = Estimates.blank(len(steps.dt_s)), self.networks.inputs(states, steps)
        _advance(self.networks, self.tuning, states, steps, measured, estimates)
        return estimates

    @classmethod
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        training = TrainingSet.of(model, recordings)
        steps, loaded = training.steps, training.loaded
        columns = np.repeat([steps.voltage_v[loaded], steps.current_a[loaded]], 1 + DELAYS, axis=0)
        blank = Networks(
            np.empty(0),
            np.empty(0),
            columns.mean(axis=1),
            np.maximum(
                columns.std(axis=1), np.repeat([_LEAST_SCALE_V, model.capacity_ah / _LEAST_SCALE_H], 1 + DELAYS)
            ),
            DELAY_S,
            model.envelope.min_voltage_v if training.soc.min() < _SEEN_EMPTY_SOC else 0.0,
            model.part("circuit").number("full_voltage_v") if training.soc.max() > _SEEN_FULL_SOC else _NO_LIMIT_V,
        )
        measured = blank.inputs(np.zeros((len(steps.bounds) - 1, NARX_SIZE)), steps)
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


@compiled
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
    rate, voltage_v = steps.current_a[step] / steps.capacity_ah[step], steps.voltage_v[step]
    full = voltage_v >= networks.full_voltage_v and rate < LIMIT_RATE
    empty = voltage_v <= networks.empty_voltage_v and rate > -LIMIT_RATE
    limit = 1.0 if full else 0.0
    reset = (full or empty) and (abs(state[SOC] - limit) > 2 * LIMIT_STD or state[VARIANCE] > (2 * LIMIT_STD) ** 2)
    if reset:
        seed(state, limit, LIMIT_STD)
    return reset
