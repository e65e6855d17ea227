"""Resistance at 25 °C and half charge, and its growth since the battery was first seen.

At each load step the voltage's jump is laid against the one that the circuit predicts for that temperature, SoC and
sampling interval. A Kalman filter explains the ratio r of the two:

    log r = first + growth + b₁ x + b₂ x² + b₃ (SoC − ½) + b₄ exp(−SoC / 0.1)        x = (25 °C − T) / 10 K

So it learns the battery's own law of temperature. `first` never moves, which makes it a fixed-point smoother: a first
figure that was taken in winter is put right when summer comes.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import (
    BEND,
    BRANCH,
    CHANNELS,
    SERIES,
    SOC_GRID,
    SOC_STEP,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    relax,
)
from estimators.filtering.compiled import Record, inlined, internal
from estimators.filtering.kalman import project, update
from estimators.flags import Flag
from estimators.health.ageing.prior import OPEN_V, Prior
from estimators.health.ageing.window import COLD_STEP_K
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Floats, Steps, floats
from estimators.life.history import SECONDS_PER_CYCLE
from estimators.model import Model
from estimators.signals.conventions import LONGEST_LIGHT_STEP_S
from estimators.signals.regimes import SMALL_STEP_H, equivalent_cycles

REFERENCE_SOC, PULSE_RATE, PULSE_S = 0.5, 0.5, 10.0  # the stated figure is that of such a discharge from rest
ENERGY_RATE = 1 / 3  # in C: the discharge at which energy is commonly rated

FIRST, GROWTH, COLD, COLD_SQUARE, SLOPE, KNEE = range(6)
ORDER = KNEE + 1
PRIOR_STDS = (1.0, 0.0, 0.15, 0.03, 0.3, 0.7)
WALKS = (0.0, 0.006, 0.002, 0.0, 0.003, 0.005)  # for each root cycle; a film that grows has its own law of temperature
KNEE_SPAN, HUBER_STDS = 0.1, 2.5

EDGE_SOC = 0.05  # nearer to full or empty, a step moves the open-circuit voltage as much as the resistance does
MOST_DRIFT_SHARE = 0.5  # of a predicted jump, that may be the open-circuit voltage's
BATCH_STEPS, BATCH_S = 60, 1800.0  # steps are pooled up to so many, or for so long
SENSOR_V, BATCH_STD = 0.002, 0.08  # the error of a jump, and the share by which one kind of load differs from another
REPEATED_STD, GROWTH_STD_SHARE = 0.02, 0.35
"""Of the growth, what no number of steps averages away: so much, and a share, as a step sees the quick part."""
SAMPLING_STD = 0.15  # the same for the resistance itself, which is carried to 10 s from the log's interval
UNMEASURED_STD = 0.25  # of both, where no temperature is logged: about 8 K of season

_BATCH = ("steps", "seconds", "square_v2", "product_v2", "temperature_c", "soc")  # the last two weighted by the third
FIGURES = ("ohm", "ohm_std", "growth", "growth_std", "energy_share")  # the first is 0 until there are any
RESISTANCE = np.dtype(
    [
        ("model", "f8"),  # the key of the one that the filter has run on
        ("mean", "f4", (ORDER,)),
        ("covariance", "f4", (ORDER * ORDER,)),
        ("regressors", "f4", (CHANNELS,)),
        *((name, "f4") for name in ("voltage_v", "cycles", *_BATCH, *FIGURES)),
    ],
    align=True,
)
WORKSPACE = np.dtype([(name, "f8", (CHANNELS,)) for name in ("jacobian", "cross", "before", "decay")])
_RESISTIVE = (SERIES, BEND, *range(BRANCH, CHANNELS))
_UNSEEN, _RESTARTED = int(Flag.GAP | Flag.CURRENT_CLIPPED), int(Flag.RESTARTED)
_NO_TEMPERATURE = int(Flag.NO_TEMPERATURE | Flag.BAD_TEMPERATURE)


class Pulse(NamedTuple):
    """What a model expects of a load step."""

    circuit: Circuit
    curves_v: Floats
    """By family and SoC, rising."""
    means_v: Floats
    ohm: float
    key: float

    @classmethod
    def of(cls, model: Model, prior: Prior) -> Self:
        circuit, regressors, current_a = Circuit.of(model), np.zeros(CHANNELS), -PULSE_RATE * model.capacity_ah
        relax(circuit, regressors, np.zeros(CHANNELS), PULSE_S, current_a, current_a * PULSE_S / SECONDS_PER_HOUR)
        point = place_soc(REFERENCE_SOC)[0]
        ohm = sum(circuit.curve(each, ROOM_TEMPERATURE_C)[point] * regressors[each] for each in _RESISTIVE) / current_a
        curves_v = np.maximum.accumulate(prior.tables[..., OPEN_V].mean(axis=1), axis=1)
        means_v = curves_v[:, (SOC_GRID >= 0) & (SOC_GRID <= 1)].mean(axis=1)
        return cls(circuit, floats(curves_v), floats(means_v), float(ohm), float(int(model.fingerprint, 16) + 1))


def pulse_drops_v(model: Model) -> Floats:
    """By the circuit's temperatures and SoC: the drop after a pulse of 1C from rest."""
    circuit, regressors, rated_ah = Circuit.of(model), np.zeros(CHANNELS), model.capacity_ah
    relax(circuit, regressors, np.zeros(CHANNELS), PULSE_S, rated_ah, rated_ah * PULSE_S / SECONDS_PER_HOUR)
    return np.maximum(circuit.table[..., _RESISTIVE] @ regressors[list(_RESISTIVE)], SENSOR_V)


@inlined
def follow(state: Record, work: Record, pulse: Pulse, family: int, steps: Steps, step: int) -> None:
    """Advance by a step. A state may come from any other model: it then keeps its growth alone."""
    dt_s, flags, rated_ah = steps.dt_s[step], steps.flags[step], pulse.circuit.capacity_ah
    if state.model != pulse.key or flags & _RESTARTED:
        _begin(state, pulse.key)
    stepped = abs(steps.current_a[step] - state.regressors[SERIES]) > rated_ah / SMALL_STEP_H
    for channel in range(CHANNELS):
        work.before[channel] = state.regressors[channel]
    relax(pulse.circuit, state.regressors, work.decay, dt_s, steps.current_a[step], steps.charge_ah[step])
    state.cycles += equivalent_cycles(steps.charge_ah[step], rated_ah) + dt_s / SECONDS_PER_CYCLE
    state.seconds += dt_s if state.steps else 0.0
    if state.steps >= BATCH_STEPS or state.seconds > BATCH_S:
        _take_batch(state, work, pulse, family, flags & _NO_TEMPERATURE != 0)
    if stepped and state.voltage_v > 0 and 0 < dt_s <= LONGEST_LIGHT_STEP_S and not flags & _UNSEEN:
        _note_step(state, work, pulse, family, steps.voltage_v[step], steps.charge_ah[step], steps.temperature_c[step])
    state.voltage_v = steps.voltage_v[step]


@internal
def _begin(state: Record, key: float) -> None:
    for row in range(ORDER):
        for column in range(ORDER):
            if not row == column == GROWTH:
                state.covariance[row * ORDER + column] = PRIOR_STDS[row] ** 2 if row == column else 0.0
        state.mean[row] = state.mean[row] if row == GROWTH else 0.0
    state.model, state.voltage_v = key, 0.0
    state.steps = state.seconds = state.square_v2 = state.product_v2 = state.temperature_c = state.soc = 0.0


@internal
def _note_step(
    state: Record, work: Record, pulse: Pulse, family: int, voltage_v: float, charge_ah: float, temperature_c: float
) -> None:
    """Its SoC is that of the mean voltage less the model's overpotential, which is rough, and enough."""
    circuit = pulse.circuit
    curve_v = pulse.curves_v[family]
    (layer, warm) = place_temperature(pulse.circuit, temperature_c)
    open_v, (point, up) = (voltage_v + state.voltage_v) / 2, place_soc(REFERENCE_SOC)
    for channel in _RESISTIVE:
        mean = (state.regressors[channel] + work.before[channel]) / 2
        open_v -= (
            coefficient(circuit.table, layer, warm, point, up, channel) * mean * ((state.ohm or pulse.ohm) / pulse.ohm)
        )
    point, reach = np.searchsorted(curve_v, open_v), round(EDGE_SOC / SOC_STEP)
    soc = SOC_GRID[0] + SOC_STEP * point
    if not EDGE_SOC < soc < 1 - EDGE_SOC:
        return
    predicted_v = 0.0
    drift_v = (curve_v[point + reach] - curve_v[point - reach]) / (2 * EDGE_SOC) * charge_ah / circuit.fitted_ah
    for channel in range(CHANNELS):
        term_v = coefficient(circuit.table, layer, warm, point, 0.0, channel) * (
            state.regressors[channel] - work.before[channel]
        )
        predicted_v, drift_v = (
            (predicted_v + term_v, drift_v) if channel in _RESISTIVE else (predicted_v, drift_v + term_v)
        )
    if abs(drift_v) < MOST_DRIFT_SHARE * abs(predicted_v):
        state.steps += 1
        state.square_v2 += predicted_v**2
        state.product_v2 += predicted_v * (voltage_v - state.voltage_v - drift_v)
        state.temperature_c += predicted_v**2 * temperature_c
        state.soc += predicted_v**2 * soc


@internal
def _take_batch(state: Record, work: Record, pulse: Pulse, family: int, unmeasured: bool) -> None:
    mean, covariance, jacobian = state.mean, state.covariance, work.jacobian
    ratio, soc = state.product_v2 / state.square_v2, state.soc / state.square_v2
    cold = (ROOM_TEMPERATURE_C - state.temperature_c / state.square_v2) / COLD_STEP_K
    if ratio * math.sqrt(state.square_v2) > HUBER_STDS * SENSOR_V:
        jacobian[FIRST], jacobian[GROWTH], jacobian[COLD], jacobian[COLD_SQUARE] = 1.0, 1.0, cold, cold**2
        jacobian[SLOPE], jacobian[KNEE] = soc - REFERENCE_SOC, math.exp(-soc / KNEE_SPAN)
        innovation = math.log(ratio)
        for row in range(ORDER):
            covariance[row * ORDER + row] += WALKS[row] ** 2 * state.cycles if state.ohm else 0.0
            innovation -= jacobian[row] * mean[row]
        variance = BATCH_STD**2 * (1 + 1 / state.steps) + (SENSOR_V / ratio) ** 2 / state.square_v2
        total = project(covariance, jacobian, variance, work.cross, ORDER)
        total *= max(abs(innovation) / math.sqrt(total) / HUBER_STDS, 1.0)
        update(mean, covariance, work.cross, total, innovation, ORDER)

        season, own = UNMEASURED_STD**2 if unmeasured else 0.0, covariance[GROWTH * ORDER + GROWTH]
        whole = covariance[FIRST * ORDER + FIRST] + 2 * covariance[FIRST * ORDER + GROWTH] + own
        state.ohm, state.growth = pulse.ohm * math.exp(mean[FIRST] + mean[GROWTH]), math.expm1(mean[GROWTH])
        state.ohm_std = state.ohm * math.sqrt(whole + SAMPLING_STD**2 + season)
        own += REPEATED_STD**2 + (GROWTH_STD_SHARE * mean[GROWTH]) ** 2 + season
        state.growth_std, state.cycles = (1 + state.growth) * math.sqrt(own), 0.0
        grown_v = ENERGY_RATE * pulse.circuit.capacity_ah * state.ohm * state.growth / (1 + state.growth)
        state.energy_share = max(1 - grown_v / pulse.means_v[family], 0.0)
    state.steps = state.seconds = state.square_v2 = state.product_v2 = state.temperature_c = state.soc = 0.0
