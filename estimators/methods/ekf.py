"""The extended Kalman filter on a circuit with two time constants: the baseline of Ipek and Yılmaz (2021)."""

from collections.abc import Sequence

from estimators.circuit.equations import (
    BRANCH,
    HYSTERESIS,
    OCV,
    SERIES,
    SOC_STEP,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
    voltage,
)
from estimators.filtering.compiled import compiled
from estimators.filtering.kalman import project
from estimators.filtering.threads import one_thread
from estimators.interface import Estimates, Floats, Method, Recording, Report, Steps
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
from estimators.model import Model, Part

TWO_TIME_CONSTANTS = (OCV, SERIES, BRANCH + 1, BRANCH + 2)


class Ekf(Method):
    state_size = STATE_SIZE

    def __init__(self, model: Model) -> None:
        self.circuit = Circuit.of(model, "ekf")

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates = Estimates.blank(len(steps.dt_s))
        _advance(self.circuit, states, steps, estimates, workspace())
        return estimates

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        """A circuit of its own, on the same runs: with fewer terms, least squares gives each another value."""
        from estimators.circuit.fitting import fit_circuit  # scipy is slow to load, and only a fit needs it
        from estimators.models.circuit_runs import runs_of

        return fit_circuit(
            model, runs_of(model, recordings), lambda line: report(f"ekf's {line}"), TWO_TIME_CONSTANTS
        ).part


@compiled
def _advance(circuit: Circuit, states: Floats, steps: Steps, estimates: Estimates, work: Workspace) -> None:
    mean, cross, jacobian = work
    for cell in range(len(states)):
        state = states[cell]
        covariance = state[COVARIANCE:]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, voltage_v = steps.dt_s[step], steps.voltage_v[step]
            begin_or_predict(circuit, state, steps, step)
            layer, warm = place_temperature(circuit, steps.temperature_c[step])
            soc = state[SOC]
            above_v = voltage(circuit.table, layer, warm, soc + SOC_STEP, state)
            jacobian[0] = rising(
                (above_v - voltage(circuit.table, layer, warm, soc - SOC_STEP, state)) / (2 * SOC_STEP)
            )
            point, up = place_soc(soc)
            for index in range(1, ORDER):
                jacobian[index] = coefficient(circuit.table, layer, warm, point, up, HYSTERESIS + index - 1)
            error_v = model_error(circuit, layer, warm, soc, voltage_v, steps.capacity_ah[step])
            variance = project(covariance, jacobian, measurement_variance(error_v, dt_s), cross, ORDER)
            correct(
                state, covariance, mean, cross, variance, voltage_v - voltage(circuit.table, layer, warm, soc, state)
            )
            estimates.soc[step] = state[SOC]
            estimates.soc_std[step] = reported_std(state, cross[0] / variance, jacobian[0], error_v)
            estimates.flags[step] = convergence(state, dt_s)
