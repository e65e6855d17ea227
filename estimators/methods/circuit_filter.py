"""What the EKF and the CDKF share: the state, its start, its prediction and the correction.

The filtered state is SoC, the dynamic hysteresis and the branch currents (the ensemble paper's equation 7).
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import (
    CHANNELS,
    HYSTERESIS,
    Circuit,
    guess_regressors,
    relax,
    soc_from_voltage,
    stored,
    voltage_error,
    wear_error,
    wear_of,
)
from estimators.filtering.compiled import compiled, inlined
from estimators.filtering.kalman import update_by_reciprocal
from estimators.flags import Flag
from estimators.interface import Floats, Steps

ORDER = 1 + CHANNELS - HYSTERESIS
# A cell's state: the regressors, each term's last decay, then these, then the covariance row by row.
# BOUND is the 3σ bound on SoC. BIAS is the error in SoC that the model's Gauss-Markov bias has caused.
DECAY = CHANNELS
SOC, SETTLED, BOUND, BOUND_SLOPE, BIAS = range(2 * CHANNELS, 2 * CHANNELS + 5)
COVARIANCE = BIAS + 1
STATE_SIZE = COVARIANCE + ORDER * ORDER

SOC_DRIFT = 2e-5
"""Process noise on SoC for each root second: a current error of about C/14 in each second."""
BRANCH_NOISE = 0.02
"""How far a branch's current wanders from the model's, as a share of the usual current."""
NOISE_FACTOR = 6.0
"""The model's error is correlated over many samples, so each counts as if it were this many times noisier."""
CONVERGED_SLOPE = 1e-4
"""The ensemble paper's threshold on the slope of the 3σ bound, for each second."""
REFUTED_STDS = 3.0  # a hint this far from what the voltage says is given up
ONE_SAMPLE_STD = 0.02
"""One sample may follow any load, so it never tells SoC better than this when it speaks against a hint."""
DISPUTED_STDS = 2  # a hint that is kept gains whatever it lies beyond this as a standard deviation
LOWEST_SOC, HIGHEST_SOC = -0.05, 1.01  # a cell can give a little more than its capacity, and take hardly any more
SHORTEST_STEP_S = 0.01  # keeps the noise finite for samples that share a time

BOUND_STDS = 3  # the ensemble paper judges convergence by the 3σ bound
BOUND_SMOOTHING_S = 5  # its slope is a mean over this long, as single samples move it unevenly
FIRST_SHRINK_S = 10  # a new bound is taken to be shrinking at the pace that would end it in this time
BOUND_LEAP = 0.03  # a bound that grows by this much SoC in one step, as over a gap, must converge again

_CONVERGING = int(Flag.CONVERGING)


class Workspace(NamedTuple):
    """Room for one correction. Each array has an entry for each filtered quantity, SoC first."""

    mean: Floats
    cross: Floats
    jacobian: Floats


def workspace() -> Workspace:
    return Workspace(np.empty(ORDER), np.empty(ORDER), np.empty(ORDER))


@compiled
def begin(
    circuit: Circuit,
    state: Floats,
    voltage_v: float,
    current_a: float,
    temperature_c: float,
    hint: float,
    hint_std: float,
) -> None:
    """Start from the hint, or from the voltage where there is none or it refutes the hint. A disputed one widens."""
    soc, std = soc_from_voltage(circuit, voltage_v, current_a, temperature_c)
    sample_std = math.hypot(std, ONE_SAMPLE_STD)
    if abs(hint - soc) < REFUTED_STDS * math.hypot(sample_std, hint_std):
        soc, std = hint, math.hypot(hint_std, max(abs(hint - soc) - DISPUTED_STDS * sample_std, 0.0))
    stds = np.empty(CHANNELS)
    state[:] = 0.0
    guess_regressors(circuit, state[:CHANNELS], stds, current_a)
    state[SOC], state[COVARIANCE] = soc, std**2
    state[BOUND], state[BOUND_SLOPE] = BOUND_STDS * std, BOUND_STDS * std / FIRST_SHRINK_S
    for index in range(1, ORDER):
        state[COVARIANCE + index * (ORDER + 1)] = stds[HYSTERESIS + index - 1] ** 2


@inlined
def begin_or_predict(circuit: Circuit, state: Floats, steps: Steps, step: int) -> None:
    voltage_v, current_a, temperature_c = steps.voltage_v[step], steps.current_a[step], steps.temperature_c[step]
    if steps.begins[step]:
        begin(circuit, state, voltage_v, current_a, temperature_c, steps.hint_soc[step], steps.hint_std[step])
    else:
        charge_ah, charge_std_ah = steps.charge_ah[step], steps.charge_std_ah[step]
        _predict(circuit, state, steps.dt_s[step], current_a, charge_ah, charge_std_ah, steps.capacity_ah[step])


@inlined
def _predict(
    circuit: Circuit,
    state: Floats,
    dt_s: float,
    current_a: float,
    charge_ah: float,
    charge_std_ah: float,
    capacity_ah: float,
) -> None:
    """The state equation is linear and diagonal, so both filters predict exactly."""
    relax(circuit, state, state[DECAY:], dt_s, current_a, charge_ah)
    state[SOC] += stored(circuit, charge_ah) / capacity_ah
    for row in range(ORDER):
        decay = state[DECAY + HYSTERESIS + row - 1] if row else 1.0
        state[COVARIANCE + row * ORDER] *= decay
        for column in range(1, ORDER):
            state[COVARIANCE + row * ORDER + column] *= decay * state[DECAY + HYSTERESIS + column - 1]
        if row:
            wander = BRANCH_NOISE * (circuit.usual_current_a if row > 1 else 1.0)
            state[COVARIANCE + row * (ORDER + 1)] += wander**2 * (1 - decay**2)
    state[COVARIANCE] += SOC_DRIFT**2 * dt_s + (charge_std_ah / capacity_ah) ** 2


@inlined
def model_error(circuit: Circuit, layer: int, warm: float, soc: float, voltage_v: float, capacity_ah: float) -> float:
    """The circuit's voltage error. It grows as the cell wears, so that an old cell's filter leans on the count."""
    error_v, wear = voltage_error(circuit.error_v, layer, warm, soc), wear_of(circuit, capacity_ah)
    return math.hypot(error_v, wear_error(circuit.table, layer, warm, soc, voltage_v, wear)) if wear else error_v


@inlined
def rising(slope_v: float) -> float:
    """A fitted loaded voltage can fall with SoC in places. Believed, a low reading would drive SoC up without end."""
    return max(slope_v, 0.0)


@inlined
def measurement_variance(error_v: float, dt_s: float) -> float:
    """Samples that come faster than one a second tell no more than that one."""
    return (NOISE_FACTOR * error_v) ** 2 / min(max(dt_s, SHORTEST_STEP_S), NOISE_FACTOR**2)


@inlined
def correct(
    state: Floats, covariance: Floats, mean: Floats, cross: Floats, innovation_variance: float, innovation_v: float
) -> None:
    """Algorithm 2, lines 13 to 15. `mean` is room to gather the filtered quantities, which lie apart in the state."""
    mean[0] = state[SOC]
    for row in range(1, ORDER):
        mean[row] = state[HYSTERESIS + row - 1]
    update_by_reciprocal(mean, covariance, cross, innovation_variance, innovation_v, ORDER)
    for row in range(1, ORDER):
        state[HYSTERESIS + row - 1] = mean[row]
    state[SOC] = min(max(mean[0], LOWEST_SOC), HIGHEST_SOC)
    state[HYSTERESIS] = min(max(state[HYSTERESIS], -1.0), 1.0)


@inlined
def convergence(state: Floats, dt_s: float) -> int:
    """`Flag.CONVERGING` until the 3σ bound has stopped shrinking, and again once it leaps."""
    bound = BOUND_STDS * math.sqrt(state[COVARIANCE])
    if dt_s > 0:
        state[BOUND_SLOPE] += (
            dt_s / (dt_s + BOUND_SMOOTHING_S) * (abs(bound - state[BOUND]) / dt_s - state[BOUND_SLOPE])
        )
    if state[BOUND_SLOPE] < CONVERGED_SLOPE and dt_s > 0:
        state[SETTLED] = 1.0
    if bound > state[BOUND] + BOUND_LEAP:
        state[SETTLED], state[BOUND_SLOPE] = 0.0, bound / FIRST_SHRINK_S
    state[BOUND] = bound
    return 0 if state[SETTLED] else _CONVERGING


@inlined
def reported_std(state: Floats, soc_gain: float, slope_v: float, error_v: float) -> float:
    """The filter's own standard deviation, and what a Gauss-Markov bias of the usual size has pushed SoC by.

    The covariance takes the errors for independent, and would be far too small alone.
    """
    state[BIAS] += soc_gain * (error_v - slope_v * state[BIAS])
    return math.sqrt(state[COVARIANCE] + state[BIAS] ** 2)
