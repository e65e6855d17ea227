"""Fit the circuit to screened and labelled runs, and measure its error on runs left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from estimators.circuit.equations import (
    CHANNELS,
    HYSTERESIS,
    OCV,
    SOC_GRID,
    SOC_POINTS,
    SOC_STEP,
    Circuit,
    regressor_series,
)
from estimators.circuit.tables import Basis, Equations
from estimators.interface import MILLI_PER_UNIT, Floats, Recording, Report, Steps, floats
from estimators.model import Model, Part

TIME_CONSTANTS_S = (1.5, 8.0, 40.0, 250.0)  # about evenly spaced in logarithm, from a sample to some minutes
HYSTERESIS_RATES = (10.0, 25.0, 60.0)  # the candidates for γ, which settle over 10 to 2 points of SoC
LAYER_STEP_C, MOST_LAYER_STEPS = 9.0, 8  # a resistance is near linear over one step; the cap bounds the fit's size
MOST_FOLDS = 10  # bounds the fit's time
JUST_CHARGED_SOC = 0.97  # a run that begins above this is on the charge side of the hysteresis

_TEMPERATURE_PERCENTILES = (0.2, 99.8)  # the layers span these, so that stray readings add none
_IDLE_PARTS = 10  # the usual current leaves out readings below one part in this many of the median
_LEAST_EFFICIENCY = 0.98  # a lithium-ion cell keeps more than this; a lower ratio is the reference's fault
_EFFICIENCY_CAPACITIES = 2  # to pass each way before efficiency can be told from rounding
_SEARCH_EVERY, _QUICK_ROUNDS = 5, 3  # comparing rates takes one row in five; it and the folds solve in fewer rounds
_HUBER_MEDIANS, _LEAST_HUBER_V = 3, 0.001  # a residual beyond this many medians, and the sensor's noise, weighs less

_NEW_LOG_FACTOR = 3  # the error on a new log is up to this many times the fit's own
_SISTER_ERROR_V = 0.003  # between two cells of a type, which no logs of one cell show
_UNKNOWN_ERROR_V = 0.05  # taken where no data lie near
_UNKNOWN_WEIGHT = 1e-3  # of that figure, as a share of the rows at a usual point of the table
_LEAST_ERROR_V = 0.0003  # about a cycler's own noise
_ERROR_BLUR_LAYERS, _ERROR_BLUR_SOC = 0.45, 0.02  # the standard deviations of the blur that makes an error local


class Run(NamedTuple):
    """A recording, screened and weighted for the fit."""

    steps: Steps
    soc: Floats
    weights: Floats
    slow: bool
    """Whether it is a slow test, which is fitted but never left out."""
    loaded: NDArray[np.bool_]
    source: Recording
    """As it was before the screen."""

    @property
    def recording(self) -> Recording:
        steps = self.steps
        columns = (np.cumsum(steps.dt_s), steps.voltage_v, steps.current_a, steps.temperature_c, self.soc)
        return Recording("", *columns, current_holds=self.source.current_holds)


class Fold(NamedTuple):
    """A run, and a circuit that was fitted without it where other runs allowed that."""

    run: Run
    circuit: Circuit
    residual_v: Floats
    fitted_residual_v: Floats
    """The residual of the circuit that was fitted on all runs."""


class CircuitFit(NamedTuple):
    part: Part
    folds: list[Fold]


def fit_circuit(
    model: Model, runs: Sequence[Run], report: Report, channels: Sequence[int] = range(CHANNELS)
) -> CircuitFit:
    """Fit the terms named by `channels`, OCV first among them; the others stay zero."""
    basis = Basis(_layers(runs), model.capacity_ah, channels)
    loads_a = np.concatenate([run.steps.current_a for run in runs if not run.slow])
    first, second = basis.temperatures_c[:2]
    blank = Circuit(
        table=np.zeros((2, SOC_POINTS, CHANNELS)),
        error_v=np.ones((2, SOC_POINTS)),
        first_temperature_c=float(first),
        temperature_step_c=float(second - first),
        time_constants_s=floats(TIME_CONSTANTS_S),
        hysteresis_rate=0.0,
        efficiency=_efficiency(model, runs),
        capacity_ah=model.capacity_ah,
        usual_current_a=_usual_current_a(loads_a),
        fitted_ah=float(np.median([run.steps.capacity_ah[0] for run in runs if not run.slow])),
    )
    candidates = [blank._replace(hysteresis_rate=rate) for rate in HYSTERESIS_RATES]
    circuit = min(candidates, key=lambda each: _cost(basis, each, runs)) if HYSTERESIS in channels else candidates[0]
    designs = [_design(basis, circuit, run) for run in runs]
    # A second pass weighs down what the first could not follow, such as the collapse at a cut-off.
    solution = basis.solve(_equations(designs, runs))
    runs = [_reweigh(run, run.steps.voltage_v - design @ solution) for run, design in zip(runs, designs, strict=True)]
    whole = _equations(designs, runs)
    solution = basis.solve(whole, solution)
    circuit = circuit._replace(table=basis.table(solution))

    dynamic = [index for index, run in enumerate(runs) if not run.slow]
    folds = []
    for group in (dynamic[start::MOST_FOLDS] for start in range(min(len(dynamic), MOST_FOLDS))):
        own = solution
        if len(dynamic) > 1:
            left_out = _equations([designs[index] for index in group], [runs[index] for index in group])
            own = basis.solve(
                Equations(whole.gram - left_out.gram, whole.moment - left_out.moment), solution, _QUICK_ROUNDS
            )
        fold_circuit = circuit._replace(table=basis.table(own))
        for index in group:
            residuals = (runs[index].steps.voltage_v - designs[index] @ each for each in (own, solution))
            folds.append(Fold(runs[index], fold_circuit, *residuals))
    # An error left out that is far above the fit's own comes of leaving a whole temperature out.
    errors_v = [_NEW_LOG_FACTOR * np.abs(fold.fitted_residual_v) for fold in folds]
    if len(dynamic) > 1:
        errors_v = [np.minimum(np.abs(f.residual_v), e + np.median(e)) for f, e in zip(folds, errors_v, strict=True)]
    error_v = error_table(circuit, [fold.run for fold in folds], errors_v, unknown_v=_UNKNOWN_ERROR_V)
    error_v = np.hypot(error_v, _SISTER_ERROR_V)
    fitted_v = np.concatenate([fold.fitted_residual_v for fold in folds])
    left_out_v = np.concatenate([fold.residual_v for fold in folds])
    rmse_mv, left_out_mv = (
        MILLI_PER_UNIT * float(np.sqrt(np.mean(residual**2))) for residual in (fitted_v, left_out_v)
    )
    report(
        f"circuit: voltage error {rmse_mv:.1f} mV RMS" + f", {left_out_mv:.1f} mV on logs left out" * (len(dynamic) > 1)
    )
    settings = {name: value for name, value in circuit._asdict().items() if isinstance(value, float)}
    settings["fitted_soh"] = settings.pop("fitted_ah") / settings.pop("capacity_ah")
    settings["full_voltage_v"] = float(np.interp(1.0, SOC_GRID, circuit.curve(OCV, model.envelope.usual_temperature_c)))
    settings["voltage_rmse_v"] = rmse_mv / MILLI_PER_UNIT
    arrays = {"table": circuit.table, "error_v": error_v, "time_constants_s": circuit.time_constants_s}
    folds = [f._replace(circuit=f.circuit._replace(error_v=error_v)) for f in folds]
    return CircuitFit(Part(settings, arrays), folds)


def _usual_current_a(loads_a: Floats) -> float:
    """The RMS current under load."""
    return float(np.sqrt(np.mean(loads_a[np.abs(loads_a) >= np.median(np.abs(loads_a)) / _IDLE_PARTS] ** 2)))


def _efficiency(model: Model, runs: Sequence[Run]) -> float:
    """The reference's rise for each charge put in, over its fall for each taken out."""
    moved = np.concatenate([np.diff(run.soc) for run in runs if not run.slow])
    charge = np.concatenate([run.steps.charge_ah[1:] for run in runs if not run.slow]) / model.capacity_ah
    if min(charge[charge > 0].sum(), -charge[charge < 0].sum()) < _EFFICIENCY_CAPACITIES:
        return 1.0
    ratios = [moved[side].sum() / charge[side].sum() for side in (charge > 0, charge < 0)]
    return float(np.clip(ratios[0] / ratios[1], _LEAST_EFFICIENCY, 1.0))


def _layers(runs: Sequence[Run]) -> Floats:
    """Even temperatures over the range in which the cells were under load."""
    loaded = [run.steps.temperature_c[run.loaded] for run in runs]
    low, high = np.percentile(np.concatenate(loaded), _TEMPERATURE_PERCENTILES)
    high = max(high, low + LAYER_STEP_C)
    return np.linspace(low, high, min(round((high - low) / LAYER_STEP_C), MOST_LAYER_STEPS) + 1)


def run_regressors(circuit: Circuit, run: Run) -> Floats:
    """The regressors at each step of a run."""
    steps = run.steps
    return regressor_series(circuit, steps.dt_s, steps.current_a, steps.charge_ah, float(run.soc[0] > JUST_CHARGED_SOC))


def _design(basis: Basis, circuit: Circuit, run: Run, every: int = 1) -> sparse.csr_matrix:
    return basis.design(run.soc[::every], run.steps.temperature_c[::every], run_regressors(circuit, run)[::every])


def _equations(designs: Sequence[sparse.csr_matrix], runs: Sequence[Run], every: int = 1) -> Equations:
    design = sparse.vstack(designs, format="csr")
    weighted = (sparse.diags(every * np.concatenate([run.weights[::every] for run in runs])) @ design).T.tocsr()
    return Equations(
        (weighted @ design).toarray(), weighted @ np.concatenate([r.steps.voltage_v[::every] for r in runs])
    )


def _cost(basis: Basis, circuit: Circuit, runs: Sequence[Run], every: int = _SEARCH_EVERY) -> float:
    designs = [_design(basis, circuit, run, every) for run in runs]
    solution = basis.solve(_equations(designs, runs, every), rounds=_QUICK_ROUNDS)
    return sum(
        float(run.weights[::every] @ np.abs(run.steps.voltage_v[::every] - design @ solution))
        for run, design in zip(runs, designs, strict=True)
    )


def _reweigh(run: Run, residual_v: Floats) -> Run:
    """Huber's weights."""
    limit_v = max(_HUBER_MEDIANS * float(np.median(np.abs(residual_v))), _LEAST_HUBER_V)
    return run._replace(weights=run.weights * limit_v / np.maximum(np.abs(residual_v), limit_v))


def error_table(circuit: Circuit, runs: Sequence[Run], errors_v: Sequence[Floats], unknown_v: float) -> Floats:
    """The local RMS of the runs' errors by temperature and SoC, rising to `unknown_v` where no data lie near."""
    temperature_c = np.concatenate([run.steps.temperature_c for run in runs])
    layers = len(circuit.table)
    layer = np.clip((temperature_c - circuit.first_temperature_c) / circuit.temperature_step_c, 0, layers - 1)
    point = np.interp(np.concatenate([run.soc for run in runs]), SOC_GRID, np.arange(SOC_POINTS))
    where = np.rint(layer).astype(int), np.rint(point).astype(int)
    counts, sums = np.zeros((2, layers, SOC_POINTS))
    np.add.at(counts, where, 1.0)
    np.add.at(sums, where, np.concatenate(errors_v) ** 2)
    blur = (_ERROR_BLUR_LAYERS, _ERROR_BLUR_SOC / SOC_STEP)
    counts, sums = (ndimage.gaussian_filter(grid, blur, mode="nearest") for grid in (counts, sums))
    prior_rows = _UNKNOWN_WEIGHT * counts[counts > 0].mean()
    return np.sqrt((sums + prior_rows * unknown_v**2) / (counts + prior_rows) + _LEAST_ERROR_V**2)
