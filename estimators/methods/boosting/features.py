"""What the trees see: the present measurements, and averages over the last minutes."""

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.interface import Floats, Steps
from estimators.methods.boosting.forest import Features
from estimators.methods.learning.delays import forgets
from estimators.signals.regimes import SMALL_STEP_H

WINDOWS_S = (10.0, 60.0, 300.0)  # about the time constants of a cell's polarisation
_PRIOR_CURRENT_H = 20  # the usual resistance counts for as much as a current that varies by C/20
_BLUR_CURRENT_H, _BLUR_V = 15, 0.002  # the standard deviations of the training noise: C/15, and a sensor's error

# A cell's slots: the time covered, two moments for the resistance, then each window's mean voltage and current.
_AGE_S, _COVARIANCE, _VARIANCE, _MEANS = range(4)
HISTORY_SIZE = _MEANS + 2 * len(WINDOWS_S)
_MIDDLE_VOLTAGE, _MIDDLE_CURRENT = _MEANS + 2, _MEANS + 3

# The features: these, then for each window its mean voltage less the ohmic drop, and its mean current.
VOLTAGE, CURRENT, TEMPERATURE, AGE, UNLOADED_VOLTAGE, _WINDOWS = range(6)
FEATURE_COUNT = _WINDOWS + 2 * len(WINDOWS_S)
_VOLTAGES = [VOLTAGE, UNLOADED_VOLTAGE, *range(_WINDOWS, FEATURE_COUNT, 2)]
_MEAN_CURRENTS = list(range(_WINDOWS + 1, FEATURE_COUNT, 2))
PAPER_FEATURE_COUNT = 2
"""The paper's features, voltage and current, come first."""


@compiled
def features_of(states: Floats, steps: Steps, resistance_ohm: float) -> Features:
    """Advances the first `HISTORY_SIZE` slots of `states`. `resistance_ohm` stands in while the current is steady.

    Trees cannot subtract, so they are given each voltage less its ohmic drop: nearly the open-circuit voltage.
    """
    found = np.empty((len(steps.dt_s), FEATURE_COUNT), np.float32)
    for cell in range(len(states)):
        state = states[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, voltage_v, current_a = steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
            if forgets(steps, step):
                state[_AGE_S], dt_s = 0.0, 1.0
                state[_COVARIANCE] = state[_VARIANCE] = 0.0
            state[_AGE_S] = min(state[_AGE_S] + dt_s, 2 * WINDOWS_S[-1])
            for window in range(len(WINDOWS_S)):
                # Until a window has filled, its mean is the plain one of the samples so far.
                share, slot = min(dt_s / min(WINDOWS_S[window], state[_AGE_S]), 1.0), _MEANS + 2 * window
                state[slot] = (1 - share) * state[slot] + share * voltage_v
                state[slot + 1] = (1 - share) * state[slot + 1] + share * current_a
            off_v, off_a = voltage_v - state[_MIDDLE_VOLTAGE], current_a - state[_MIDDLE_CURRENT]
            share = min(dt_s / min(WINDOWS_S[-1], state[_AGE_S]), 1.0)
            state[_COVARIANCE] += share * (off_v * off_a - state[_COVARIANCE])
            state[_VARIANCE] += share * (off_a**2 - state[_VARIANCE])
            prior = (steps.capacity_ah[step] / _PRIOR_CURRENT_H) ** 2
            resistance = (state[_COVARIANCE] + prior * resistance_ohm) / (state[_VARIANCE] + prior)
            row = found[step]
            row[VOLTAGE], row[CURRENT], row[TEMPERATURE] = voltage_v, current_a, steps.temperature_c[step]
            row[AGE], row[UNLOADED_VOLTAGE] = state[_AGE_S], voltage_v - resistance * current_a
            for slot in range(0, 2 * len(WINDOWS_S), 2):
                mean_v, mean_a = state[_MEANS + slot], state[_MEANS + slot + 1]
                row[_WINDOWS + slot], row[_WINDOWS + slot + 1] = mean_v - resistance * mean_a, mean_a
    return found


def blur(features: Features, capacity_ah: float, rng: np.random.Generator) -> None:
    """Add noise in place. Else the trees learn where in the training profile they are, which no other load shares."""
    features[:, _MEAN_CURRENTS] += rng.normal(0, capacity_ah / _BLUR_CURRENT_H, (len(features), len(_MEAN_CURRENTS)))
    features[:, _VOLTAGES] += rng.normal(0, _BLUR_V, (len(features), 1))


def usual_resistance(steps: Steps) -> float:
    """From the jumps of voltage and current between samples; 0 if the current never jumps."""
    jumps_v, jumps_a = np.diff(steps.voltage_v), np.diff(steps.current_a)
    large = (np.abs(jumps_a) > steps.capacity_ah[1:] / SMALL_STEP_H) & ~steps.begins[1:]
    return float(np.median(jumps_v[large] / jumps_a[large])) if large.any() else 0.0
