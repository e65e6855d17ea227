"""What the EKF and the CDKF share: the state, its start, its prediction and the correction.

The filtered state is SoC, the dynamic hysteresis and the branch currents (the ensemble paper's equation 7).
"""

import math

import numpy as np

from estimators.circuit.equations import (
    CHANNELS,
    HYSTERESIS,
    Circuit,
    guess_drive,
    relax,
    soc_from_voltage,
    stored,
    voltage_error,
    wear_error,
    wear_of,
)
from estimators.filtering.compiled import compiled, inlined
from estimators.flags import Flag
from estimators.interface import Floats, Steps

ORDER = 1 + CHANNELS - HYSTERESIS
# A cell's state: the drive, each term's last decay, then these, then the covariance row by row.
KEPT = CHANNELS
SOC, SETTLED, BOUND, SLOPE, BIAS = range(2 * CHANNELS, 2 * CHANNELS + 5)
COVARIANCE = BIAS + 1
STATE_SIZE = COVARIANCE + ORDER * ORDER

SOC_DRIFT = 2e-5
"""Process noise on SoC for each root second: a current error of about C/14 in each second."""
BRANCH_NOISE = 0.02
"""How far a branch's current wanders from the model's, as a share of the usual current."""
NOISE_FACTOR = 6.0
"""The model's error lasts for many samples, so each counts as if it were this many times noisier."""
CONVERGED_SLOPE = 1e-4
"""The ensemble paper's threshold on the slope of the 3σ bound, for each second."""
REFUTED_STDS = 3.0
ONE_SAMPLE_STD = 0.02
"""One sample may follow any load, so it never tells SoC better than this when it speaks against a hint."""

_CONVERGING = int(Flag.CONVERGING)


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
    """Start from the hint, or from the voltage where there is none or it refutes the hint. Its doubts stay."""
    soc, std = soc_from_voltage(circuit, voltage_v, current_a, temperature_c)
    doubt = math.hypot(std, ONE_SAMPLE_STD)
    if abs(hint - soc) < REFUTED_STDS * math.hypot(doubt, hint_std):
        soc, std = hint, math.hypot(hint_std, max(abs(hint - soc) - 2 * doubt, 0.0))
    spread = np.empty(CHANNELS)
    state[:] = 0.0
    guess_drive(circuit, state[:CHANNELS], spread, current_a)
    state[SOC], state[COVARIANCE], state[BOUND], state[SLOPE] = soc, std**2, 3 * std, 3 * std / 10
    for index in range(1, ORDER):
        state[COVARIANCE + index * (ORDER + 1)] = spread[HYSTERESIS + index - 1] ** 2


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
    relax(circuit, state, state[KEPT:], dt_s, current_a, charge_ah)
    state[SOC] += stored(circuit, charge_ah) / capacity_ah
    for row in range(ORDER):
        kept = state[KEPT + HYSTERESIS + row - 1] if row else 1.0
        state[COVARIANCE + row * ORDER] *= kept
        for column in range(1, ORDER):
            state[COVARIANCE + row * ORDER + column] *= kept * state[KEPT + HYSTERESIS + column - 1]
        if row:
            wander = BRANCH_NOISE * (circuit.usual_current_a if row > 1 else 1.0)
            state[COVARIANCE + row * (ORDER + 1)] += wander**2 * (1 - kept**2)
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
    return (NOISE_FACTOR * error_v) ** 2 / min(max(dt_s, 0.01), NOISE_FACTOR**2)


@inlined
def correct(state: Floats, cross: Floats, variance: float, innovation_v: float) -> None:
    """Algorithm 2, lines 13 to 15, from the state's covariance with the voltage and the voltage's variance."""
    inverse = 1 / variance
    state[SOC] = min(max(state[SOC] + cross[0] * inverse * innovation_v, -0.05), 1.01)
    for row in range(ORDER):
        if row:
            state[HYSTERESIS + row - 1] += cross[row] * inverse * innovation_v
        for column in range(ORDER):
            state[COVARIANCE + row * ORDER + column] -= cross[row] * cross[column] * inverse
    state[HYSTERESIS] = min(max(state[HYSTERESIS], -1.0), 1.0)


@inlined
def convergence(state: Floats, dt_s: float) -> int:
    """`Flag.CONVERGING` until the 3σ bound has stopped shrinking, and again once it leaps."""
    bound = 3 * math.sqrt(state[COVARIANCE])
    if dt_s > 0:
        state[SLOPE] += dt_s / (dt_s + 5) * (abs(bound - state[BOUND]) / dt_s - state[SLOPE])
    if state[SLOPE] < CONVERGED_SLOPE and dt_s > 0:
        state[SETTLED] = 1.0
    if bound > state[BOUND] + 0.03:
        state[SETTLED], state[SLOPE] = 0.0, bound / 10
    state[BOUND] = bound
    return 0 if state[SETTLED] else _CONVERGING


@inlined
def reported_std(state: Floats, soc_gain: float, slope_v: float, error_v: float) -> float:
    """The filter's own deviation, and what a lasting model error of the usual size has pushed SoC by.

    The covariance takes the errors for independent, and would be far too small alone.
    """
    state[BIAS] += soc_gain * (error_v - slope_v * state[BIAS])
    return math.sqrt(state[COVARIANCE] + state[BIAS] ** 2)
