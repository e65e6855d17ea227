"""The central difference Kalman filter of Ogundana et al. (2024), Algorithm 2, on the whole circuit."""

import math

from estimators.circuit.equations import (
    HYSTERESIS,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
)
from estimators.filtering.compiled import compiled, inlined
from estimators.filtering.kalman import project
from estimators.interface import Estimates, Floats, Method, Steps
from estimators.methods.circuit_filter import (
    COVARIANCE,
    ORDER,
    SOC,
    STATE_SIZE,
    Workspace,
    begin_or_predict,
    convergence,
    correct,
    measurement_variance,
    model_error,
    reported_std,
    rising,
    workspace,
)
from estimators.model import Model

GAMMA = math.sqrt(3)  # the sigma points' distance in standard deviations, which matches a Gaussian's kurtosis


class Cdkf(Method):
    state_size = STATE_SIZE

    def __init__(self, model: Model) -> None:
        self.circuit = Circuit.of(model)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates = Estimates.blank(len(steps.dt_s))
        for_cells(self.circuit, states, steps, estimates, workspace())
        return estimates


@compiled
def for_cells(circuit: Circuit, states: Floats, steps: Steps, estimates: Estimates, work: Workspace) -> None:
    for cell in range(len(states)):
        advance_cell(circuit, states[cell], steps, steps.bounds[cell], steps.bounds[cell + 1], estimates, work)


@compiled
def advance_cell(
    circuit: Circuit, state: Floats, steps: Steps, first: int, end: int, estimates: Estimates, work: Workspace
) -> None:
    """Run one cell over steps `first` to `end`. A caller may re-seed `state[SOC]` between calls."""
    mean, cross, jacobian = work
    covariance = state[COVARIANCE:]
    for step in range(first, end):
        dt_s, voltage_v = steps.dt_s[step], steps.voltage_v[step]
        begin_or_predict(circuit, state, steps, step)
        layer, warm = place_temperature(circuit, steps.temperature_c[step])
        error_v = model_error(circuit, layer, warm, state[SOC], voltage_v, steps.capacity_ah[step])
        expected_v, bend_variance = _sigma_points(circuit.table, layer, warm, state, jacobian)
        variance = project(covariance, jacobian, bend_variance, cross, ORDER) + measurement_variance(error_v, dt_s)
        correct(state, covariance, mean, cross, variance, voltage_v - expected_v)
        estimates.soc[step] = state[SOC]
        estimates.soc_std[step] = reported_std(state, cross[0] / variance, jacobian[0], error_v)
        estimates.flags[step] = convergence(state, dt_s)


@inlined
def _sigma_points(table: Floats, layer: int, warm: float, state: Floats, jacobian: Floats) -> tuple[float, float]:
    """Lines 6 to 12: the voltage's mean, its statistical linearisation in `jacobian`, and the variance left over.

    Only the first column of the covariance's lower Cholesky factor moves SoC, and at a fixed SoC the voltage is
    linear in the rest. So three of the 2L + 1 points are evaluated, and the others are summed in closed form.
    """
    std = math.sqrt(state[COVARIANCE])
    point, up = place_soc(state[SOC])
    high_point, high_up = place_soc(state[SOC] + GAMMA * std)
    low_point, low_up = place_soc(state[SOC] - GAMMA * std)
    centre_v = high_v = low_v = 0.0
    for channel in range(HYSTERESIS + ORDER - 1):
        middle = coefficient(table, layer, warm, point, up, channel)
        shift = 0.0
        if channel >= HYSTERESIS:
            jacobian[channel - HYSTERESIS + 1] = middle
            shift = GAMMA / std * state[COVARIANCE + channel - HYSTERESIS + 1]
        centre_v += middle * state[channel]
        high_v += coefficient(table, layer, warm, high_point, high_up, channel) * (state[channel] + shift)
        low_v += coefficient(table, layer, warm, low_point, low_up, channel) * (state[channel] - shift)
    odd_v, even_v = (high_v - low_v) / (2 * GAMMA), (high_v + low_v - 2 * centre_v) / (2 * GAMMA**2)
    along = 0.0
    for column in range(1, ORDER):
        along += state[COVARIANCE + column] * jacobian[column]
    jacobian[0] = rising((odd_v - along / std) / std)
    return centre_v + even_v, (GAMMA**2 - 1) * even_v**2
