"""One cell's sliding window, and the augmented UKF that uses what was learned from it (the paper's section IV).

In our form the measurement equation is the circuit's open-circuit voltage and instant drop, plus a machine for all
that is left. In the published form it is the machine alone, and the noises are the paper's constants.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import (
    BEND,
    BEND_RATE,
    OCV,
    SERIES,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    stored,
)
from estimators.filtering.compiled import compiled, internal
from estimators.filtering.kalman import update_scalar
from estimators.flags import Flag
from estimators.interface import Floats, Ints, Steps
from estimators.methods.slm import machine
from estimators.methods.slm.machine import Ranges, Settings
from estimators.model import Model
from estimators.signals.counting import IGNORANT_SOC, MOST_STD

RETRAIN_EVERY = 10  # samples, as in the paper
SOC_DRIFT = 2e-7
"""Process noise on SoC for each root second."""
NOISE_FACTOR = 5.0
"""A machine's error is a bias until the next retrain, so each sample counts as if it were this many times noisier."""
LEAST_NOISE_V = 0.001  # a voltage sensor's own
SHORTEST_STEP_S = 0.01  # keeps the noise finite for samples that share a time
PAPER_PROCESS_NOISE, PAPER_MEASUREMENT_NOISE = 1e-5, 0.5
"""The paper's Q, for SoC over its step of one second, and R, for the scaled voltage."""
LABEL_LEAP = 0.02
"""A label that leaps this far in one sample has begun afresh, and so does the filter."""
LOWEST_LABEL, HIGHEST_LABEL = -0.5, 1.5  # a label outside is no SoC
LOWEST_SOC, HIGHEST_SOC = -0.1, 1.05  # the span of the circuit's tables
_AUGMENTED_ORDER = 3  # the UKF's L: SoC, the process noise and the measurement noise
_SIGMA_POINTS = 2 * _AUGMENTED_ORDER
_SHIFTED_POINTS = _SIGMA_POINTS - 2  # those that move SoC
_WINDOW_COLUMNS = 3

# A cell's state: these, the machine, and then the window's SoC, current and unexplained voltage, each oldest first.
SOC, STD, VARIANCE, HINTED, LABEL, NOISE, FILLED, WAITING, RETRAINS, _MACHINE = range(10)
_WINDOW = _MACHINE + machine.SIZE
_GAP = int(Flag.GAP)


class WindowEstimates(NamedTuple):
    """One row for each sample."""

    soc: Floats
    soc_std: Floats
    voltage_v: Floats
    """Predicted before the sample's voltage was seen. NaN until the first training, and for a sample set aside."""
    residual_v: Floats
    """Measured minus predicted."""
    retrains: Ints

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(
            np.zeros(count), np.zeros(count), np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, np.int64)
        )


class Form(NamedTuple):
    """All that the window's loop needs of a model."""

    circuit: Circuit
    """In the published form its tables are zero, which leaves the whole voltage to the machine."""
    settings: Settings
    published: bool
    ranges: Ranges

    @classmethod
    def of(cls, model: Model, settings: Settings, published: bool) -> Self:
        circuit = Circuit.of(model)
        if published:
            circuit = circuit._replace(table=np.zeros_like(circuit.table), efficiency=1.0)
        return cls(circuit, settings, published, Ranges.of(model))


def state_size(settings: Settings) -> int:
    return _WINDOW + _WINDOW_COLUMNS * (settings.window + RETRAIN_EVERY)


@compiled
def advance(
    form: Form, states: Floats, steps: Steps, labels: Floats, label_std: Floats, found: WindowEstimates
) -> None:
    """Advance `states` in place, and give each step its row in `found`."""
    circuit, room = form.circuit, form.settings.window + RETRAIN_EVERY
    edge = machine.FADING if form.published else machine.HOLDING
    for cell in range(len(states)):
        state = states[cell]
        learned = state[_MACHINE:_WINDOW]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, voltage_v, current_a = steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
            moved = stored(circuit, steps.charge_ah[step]) / steps.capacity_ah[step]
            label = labels[step]
            if not LOWEST_LABEL <= label <= HIGHEST_LABEL:  # count on from the last good label
                label = min(max(state[LABEL] + moved, 0.0), 1.0) if state[FILLED] else IGNORANT_SOC
            correction = label - state[LABEL] - moved
            process = PAPER_PROCESS_NOISE * dt_s if form.published else SOC_DRIFT**2 * dt_s + correction**2
            if steps.begins[step] or not state[FILLED] or steps.flags[step] & _GAP or abs(correction) > LABEL_LEAP:
                state[SOC] = state[SOC] if state[HINTED] else label
                state[VARIANCE], state[HINTED], moved, process = (state[SOC] - label) ** 2, 0.0, 0.0, 0.0
            state[SOC], state[LABEL] = state[SOC] + moved, label  # equation 2

            layer, warm = place_temperature(circuit, steps.temperature_c[step])
            instant_v = _instant_v(circuit, layer, warm, label, current_a)
            label_v = _open_circuit_v(circuit.table, layer, warm, label)
            if state[RETRAINS]:
                if form.published:
                    noise = PAPER_MEASUREMENT_NOISE * form.ranges.span_v**2
                else:
                    error_v = voltage_v - instant_v - label_v - machine.predict(learned, label, current_a, edge)
                    state[NOISE] += (error_v**2 - state[NOISE]) / RETRAIN_EVERY
                    noise = NOISE_FACTOR**2 * (max(state[NOISE], error_v**2) + LEAST_NOISE_V**2)
                noise /= min(max(dt_s, SHORTEST_STEP_S), 1.0)
                prior_soc = state[SOC]
                expected_v = instant_v + _filter(
                    state, learned, edge, circuit.table, layer, warm, current_a, voltage_v - instant_v, process, noise
                )
                if form.published:  # its sigma points lie far out on the features' flanks, which biases their mean
                    expected_v = machine.predict(learned, prior_soc, current_a, edge)
                found.voltage_v[step], found.residual_v[step] = expected_v, voltage_v - expected_v
            else:
                state[VARIANCE] += process

            end = _WINDOW + int(state[FILLED])
            state[end], state[end + room], state[end + 2 * room] = label, current_a, voltage_v - instant_v - label_v
            state[FILLED], state[WAITING] = state[FILLED] + 1, state[WAITING] + 1
            if state[WAITING] >= RETRAIN_EVERY:
                _retrain(state, form)
                # Our filter's variance is about the labels, and may not stay below its plain distance from them.
                state[VARIANCE] = max(state[VARIANCE], 0.0 if form.published else (state[SOC] - label) ** 2)
            # The machine believes its labels, so their error is ours too, and no voltage can shrink it.
            inherited_std = label_std[step] if label_std[step] >= 0 else MOST_STD
            # The paper's fixed noises give a variance that says nothing of the error.
            variance = 0.0 if form.published else state[VARIANCE]
            state[STD] = math.sqrt(inherited_std**2 + max(variance, (state[SOC] - label) ** 2))
            found.soc[step], found.soc_std[step], found.retrains[step] = state[SOC], state[STD], int(state[RETRAINS])


@compiled
def _retrain(state: Floats, form: Form) -> None:
    settings = form.settings
    room, count = settings.window + RETRAIN_EVERY, min(int(state[FILLED]), settings.window)
    soc, current, voltage, dropped = _WINDOW, _WINDOW + room, _WINDOW + 2 * room, int(state[FILLED]) - count
    for first in range(_WINDOW, _WINDOW + _WINDOW_COLUMNS * room, room):
        for slot in range(first, first + count):
            state[slot] = state[slot + dropped]
    state[FILLED], state[WAITING], state[RETRAINS] = count, 0.0, state[RETRAINS] + 1
    learned, seed = state[_MACHINE:_WINDOW], int(state[RETRAINS])
    socs, currents_a = state[soc : soc + count], state[current : current + count]
    voltages_v = state[voltage : voltage + count]
    if form.published:
        machine.train_on_ranges(learned, socs, currents_a, voltages_v, form.ranges, settings, seed)
    else:
        machine.train(learned, socs, currents_a, voltages_v, form.circuit.capacity_ah, settings, seed)


@internal
def _filter(
    state: Floats, learned: Floats, edge: float, table: Floats, layer: int, warm: float, current_a: float,
    voltage_v: float, process: float, noise: float,
) -> float:  # fmt: skip
    """Equations 43 to 55 with L = 3, α = 1 and β = 0. Corrects the state and gives the voltage that was expected.

    The centre then has no weight, and the other six points a sixth each. They lie in pairs along SoC, the process
    noise and the measurement noise; the last pair shares the centre's SoC.
    """
    soc = state[SOC]
    centre_v = _open_circuit_v(table, layer, warm, soc) + machine.predict(learned, soc, current_a, edge)
    mean_v = square = cross = 0.0
    for point in range(_SHIFTED_POINTS):
        shift = math.sqrt(_AUGMENTED_ORDER * (process if point & 2 else state[VARIANCE])) * (1 if point & 1 else -1)
        point_v = _open_circuit_v(table, layer, warm, soc + shift) + machine.predict(
            learned, soc + shift, current_a, edge
        )
        away_v = point_v - centre_v
        mean_v += away_v / _SIGMA_POINTS
        square += away_v**2 / _SIGMA_POINTS
        cross += shift * away_v / _SIGMA_POINTS
    soc, gain = update_scalar(soc, cross, square - mean_v**2 + noise, voltage_v - centre_v - mean_v)
    state[SOC] = min(max(soc, LOWEST_SOC), HIGHEST_SOC)
    state[VARIANCE] = min(max(state[VARIANCE] + process - gain * cross, 0.0), MOST_STD**2)
    return centre_v + mean_v


@internal
def _open_circuit_v(table: Floats, layer: int, warm: float, soc: float) -> float:
    """A window spans a sliver of SoC, so this is what tells the filter which way to go from outside it."""
    point, up = place_soc(soc)
    return coefficient(table, layer, warm, point, up, OCV)


@internal
def _instant_v(circuit: Circuit, layer: int, warm: float, soc: float, current_a: float) -> float:
    """The circuit's answer to a current at once, which a window that has been at rest cannot know."""
    point, up = place_soc(soc)
    bend = math.asinh(current_a / (BEND_RATE * circuit.capacity_ah))
    series_v = coefficient(circuit.table, layer, warm, point, up, SERIES) * current_a
    return series_v + coefficient(circuit.table, layer, warm, point, up, BEND) * bend
