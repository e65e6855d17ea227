"""Resistance at 25 °C and half charge, and its growth since the battery was first seen.

At each load step the voltage's jump is laid against the one that the circuit predicts for that temperature, SoC and
sampling interval. A Kalman filter explains the ratio r of the two:

    log r = first + growth + b₁ x + b₂ x² + b₃ (SoC − ½) + b₄ exp(−SoC / 0.1)        x = (25 °C − T) / 10 K

So it learns the battery's own law of temperature. `first` never moves, which makes it a fixed-point smoother: a first
figure that was taken in winter is put right when summer comes.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import (
    CHANNELS,
    OCV,
    SERIES,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    relax,
)
from estimators.filtering.compiled import internal
from estimators.filtering.kalman import project, update
from estimators.flags import Flag
from estimators.health.field.electrodes import Electrodes, along
from estimators.health.field.filter import DAYS_PER_CYCLE, HUBER_STDS, NOT_RESISTIVE, Record
from estimators.health.field.packing import pack, packed_size, unpack
from estimators.health.field.tracker import FieldTracker, Followed
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Floats, Ints, Steps
from estimators.signals.conventions import LONGEST_LIGHT_STEP_S
from estimators.signals.regimes import SMALL_STEP_H, equivalent_cycles

REFERENCE_SOC, PULSE_RATE, PULSE_S = 0.5, 0.5, 10.0  # the stated figure is that of such a discharge from rest
ENERGY_RATE = 1 / 3  # in C: the discharge at which energy is commonly rated

FIRST, GROWTH, COLD, COLD_SQUARE, SLOPE, KNEE = range(6)
ORDER = KNEE + 1
PRIOR_STDS = (1.0, 0.0, 0.15, 0.03, 0.3, 0.7)
WALKS = (0.0, 0.006, 0.002, 0.0, 0.003, 0.005)  # for each root cycle; a film that grows has its own law of temperature
COLD_STEP_K, KNEE_SPAN = 10.0, 0.1

SOCS = (0.05, 0.95)  # beyond these, a step moves the open-circuit voltage as much as the resistance does
MOST_DRIFT_SHARE = 0.5  # of a predicted jump, that may be the open-circuit voltage's
BATCH_STEPS, BATCH_S = 60, 1800.0  # steps are pooled up to so many, or for so long
SENSOR_V, BATCH_STD = 0.002, 0.08  # the error of a jump, and the share by which one kind of load differs from another
REPEATED_STD, GROWTH_STD_SHARE = 0.02, 0.35
"""Of the growth, what no number of steps averages away: so much, and a share, as a step sees the quick part."""
SAMPLING_STD = 0.15  # the same for the resistance itself, which is carried to 10 s from the log's interval
UNMEASURED_STD = 0.25  # of both, where no temperature is logged: about 8 K of season

# Stored in single precision where that will do, as a checkpoint writes each battery whole.
BATTERY = np.dtype(
    [
        ("model", "f8"),
        ("mean", "f4", (ORDER,)),
        ("triangle", "f4", (packed_size(ORDER),)),
        ("regressors", "f4", (CHANNELS,)),
        ("voltage_v", "f4"),
        ("cycles", "f4"),  # since the last batch
        # Sums over the open batch. The means are weighted by the square of the predicted jump.
        ("steps", "f4"),
        ("seconds", "f4"),
        ("square_v2", "f4"),
        ("product_v2", "f4"),
        ("temperature_c", "f4"),
        ("soc", "f4"),
        # The figures. The first is 0 until there are any.
        ("ohm", "f4"),
        ("ohm_std", "f4"),
        ("growth", "f4"),
        ("growth_std", "f4"),
        ("energy_share", "f4"),
    ],
    align=True,
)
_WORKSPACE = np.dtype(
    [
        ("covariance", "f8", (ORDER * ORDER,)),
        ("jacobian", "f8", (ORDER,)),
        ("cross", "f8", (ORDER,)),
        ("before", "f8", (CHANNELS,)),
    ]
)
_GAP, _RESTARTED, _CLIPPED = int(Flag.GAP), int(Flag.RESTARTED), int(Flag.CURRENT_CLIPPED)
_NO_TEMPERATURE = int(Flag.NO_TEMPERATURE | Flag.BAD_TEMPERATURE)
_SECONDS_PER_CYCLE = DAYS_PER_CYCLE * 24 * SECONDS_PER_HOUR


class Resistances(NamedTuple):
    """For each sample. The first four are columns of `HealthEstimates`, and NaN until there has been a load step."""

    reference_resistance_ohm: Floats
    reference_resistance_ohm_std: Floats
    resistance_growth: Floats
    resistance_growth_std: Floats
    energy_share: Floats
    """The mean voltage of a discharge, over what it would be without that growth."""


class ResistanceTracker:
    """A state may come from any other model: it then keeps its growth alone."""

    state_size = BATTERY.itemsize // 8

    def __init__(self, field: FieldTracker) -> None:
        self._field, self._means_v = field, field.electrodes.mean_v()
        circuit, regressors, current_a = field.circuit, np.zeros(CHANNELS), -PULSE_RATE * field.circuit.capacity_ah
        relax(circuit, regressors, np.zeros(CHANNELS), PULSE_S, current_a, current_a * PULSE_S / SECONDS_PER_HOUR)
        point = place_soc(REFERENCE_SOC)[0]
        terms_v = (circuit.curve(each, ROOM_TEMPERATURE_C)[point] * regressors[each] for each in range(CHANNELS))
        self._model_ohm = float(sum(v for channel, v in enumerate(terms_v) if channel not in NOT_RESISTIVE) / current_a)

    def track(self, states: Floats, bounds: Ints, steps: Steps, followed: Followed) -> Resistances:
        """Advance `states` (zeros at first) in place. `bounds` are those of the samples."""
        own, field = np.ascontiguousarray(states), self._field
        found = Resistances(*np.empty((len(Resistances._fields), bounds[-1])))
        batteries, works, decay = own.view(BATTERY).reshape(len(own)), np.zeros(1, _WORKSPACE), np.zeros(CHANNELS)
        facts = (field.circuit, field.electrodes, self._means_v, self._model_ohm, field.key)
        _track(batteries.view(np.recarray), works.view(np.recarray), decay, *facts, bounds, steps, followed, found)
        states[:] = own
        return found


@internal
def _track(
    batteries: np.ndarray, works: np.ndarray, decay: Floats, circuit: Circuit, electrodes: Electrodes, means_v: Floats,
    model_ohm: float, key: float, bounds: Ints, steps: Steps, followed: Followed, found: Resistances,
) -> None:  # fmt: skip
    work, rated_ah = works[0], circuit.capacity_ah
    for number in range(len(batteries)):
        battery, step = batteries[number], steps.bounds[number]
        for row in range(bounds[number], bounds[number + 1]):
            if step < steps.bounds[number + 1] and steps.rows[step] == row:
                dt_s, flags, charge_ah = steps.dt_s[step], steps.flags[step], steps.charge_ah[step]
                if battery.model != key or flags & _RESTARTED:
                    _begin(battery, work, key)
                last_a, last_v, soc = battery.regressors[SERIES], battery.voltage_v, followed.soc[step]
                for channel in range(CHANNELS):
                    work.before[channel] = battery.regressors[channel]
                relax(circuit, battery.regressors, decay, dt_s, steps.current_a[step], charge_ah)
                battery.voltage_v = steps.voltage_v[step]
                battery.cycles += equivalent_cycles(charge_ah, rated_ah) + dt_s / _SECONDS_PER_CYCLE
                battery.seconds += dt_s if battery.steps else 0.0
                family = max(followed.family[step], 0)
                if battery.steps >= BATCH_STEPS or battery.seconds > BATCH_S:
                    _take_batch(battery, work, model_ohm, flags & _NO_TEMPERATURE != 0)
                    grown_ohm = battery.ohm * battery.growth / (1 + battery.growth)
                    battery.energy_share = max(1 - ENERGY_RATE * rated_ah * grown_ohm / means_v[family], 0.0)
                stepped = abs(steps.current_a[step] - last_a) > rated_ah / SMALL_STEP_H
                seen = last_v > 0 and 0 < dt_s <= LONGEST_LIGHT_STEP_S and not flags & (_GAP | _CLIPPED)
                if stepped and seen and SOCS[0] < soc < SOCS[1]:
                    drift_v = _slope_v(electrodes, family, soc) * charge_ah / circuit.fitted_ah
                    _note_step(battery, work, circuit, soc, steps.temperature_c[step], last_v, drift_v)
                step += 1
            known = 1.0 if battery.ohm else math.nan
            found.reference_resistance_ohm[row] = known * battery.ohm
            found.reference_resistance_ohm_std[row] = known * battery.ohm_std
            found.resistance_growth[row] = known * battery.growth
            found.resistance_growth_std[row] = known * battery.growth_std
            found.energy_share[row] = battery.energy_share if battery.ohm else 1.0


@internal
def _begin(battery: Record, work: Record, key: float) -> None:
    unpack(battery.triangle, work.covariance, ORDER)
    for row in range(ORDER):
        for column in range(ORDER):
            if not row == column == GROWTH:
                work.covariance[row * ORDER + column] = PRIOR_STDS[row] ** 2 if row == column else 0.0
        battery.mean[row] = battery.mean[row] if row == GROWTH else 0.0
    pack(work.covariance, battery.triangle, ORDER)
    battery.model, battery.voltage_v = key, 0.0
    _clear(battery)


@internal
def _clear(battery: Record) -> None:
    battery.steps = battery.seconds = battery.square_v2 = battery.product_v2 = battery.temperature_c = battery.soc = 0.0


@internal
def _slope_v(electrodes: Electrodes, family: int, soc: float) -> float:
    rise_v = 0.0
    for side in (-1.0, 1.0):
        at = soc + side * SOCS[0]
        rise_v += side * (along(electrodes.positive_v, family, at) - along(electrodes.negative_v, family, at))
    return rise_v / (2 * SOCS[0])


@internal
def _note_step(
    battery: Record, work: Record, circuit: Circuit, soc: float, temperature_c: float, last_v: float, drift_v: float
) -> None:
    (point, up), (layer, warm) = place_soc(soc), place_temperature(circuit, temperature_c)
    predicted_v = 0.0
    for channel in range(OCV + 1, CHANNELS):
        change = battery.regressors[channel] - work.before[channel]
        term_v = coefficient(circuit.table, layer, warm, point, up, channel) * change
        predicted_v, drift_v = (
            (predicted_v + term_v, drift_v) if channel not in NOT_RESISTIVE else (predicted_v, drift_v + term_v)
        )
    if abs(drift_v) < MOST_DRIFT_SHARE * abs(predicted_v):
        battery.steps += 1
        battery.square_v2 += predicted_v**2
        battery.product_v2 += predicted_v * (battery.voltage_v - last_v - drift_v)
        battery.temperature_c += predicted_v**2 * temperature_c
        battery.soc += predicted_v**2 * soc


@internal
def _take_batch(battery: Record, work: Record, model_ohm: float, unmeasured: bool) -> None:
    mean, covariance, jacobian = battery.mean, work.covariance, work.jacobian
    ratio, soc = battery.product_v2 / battery.square_v2, battery.soc / battery.square_v2
    cold = (ROOM_TEMPERATURE_C - battery.temperature_c / battery.square_v2) / COLD_STEP_K
    if ratio * math.sqrt(battery.square_v2) > HUBER_STDS * SENSOR_V:
        unpack(battery.triangle, covariance, ORDER)
        jacobian[FIRST], jacobian[GROWTH], jacobian[COLD], jacobian[COLD_SQUARE] = 1.0, 1.0, cold, cold**2
        jacobian[SLOPE], jacobian[KNEE] = soc - REFERENCE_SOC, math.exp(-soc / KNEE_SPAN)
        innovation = math.log(ratio)
        for row in range(ORDER):
            covariance[row * ORDER + row] += WALKS[row] ** 2 * battery.cycles if battery.ohm else 0.0
            innovation -= jacobian[row] * mean[row]
        variance = BATCH_STD**2 * (1 + 1 / battery.steps) + (SENSOR_V / ratio) ** 2 / battery.square_v2
        total = project(covariance, jacobian, variance, work.cross, ORDER)
        update(
            mean,
            covariance,
            work.cross,
            total * max(abs(innovation) / math.sqrt(total) / HUBER_STDS, 1.0),
            innovation,
            ORDER,
        )
        pack(covariance, battery.triangle, ORDER)

        season = UNMEASURED_STD**2 if unmeasured else 0.0
        own = covariance[GROWTH * ORDER + GROWTH]
        whole = covariance[FIRST * ORDER + FIRST] + 2 * covariance[FIRST * ORDER + GROWTH] + own
        battery.ohm, battery.growth = model_ohm * math.exp(mean[FIRST] + mean[GROWTH]), math.expm1(mean[GROWTH])
        battery.ohm_std = battery.ohm * math.sqrt(whole + SAMPLING_STD**2 + season)
        own += REPEATED_STD**2 + (GROWTH_STD_SHARE * mean[GROWTH]) ** 2 + season
        battery.growth_std, battery.cycles = (1 + battery.growth) * math.sqrt(own), 0.0
    _clear(battery)
