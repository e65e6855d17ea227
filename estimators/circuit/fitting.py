"""Fit the circuit to labelled recordings, and measure its error on recordings left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from estimators.circuit.equations import CHANNELS, OCV, SOC_GRID, SOC_POINTS, SOC_STEP, Circuit, drives
from estimators.circuit.tables import Basis, Equations
from estimators.interface import Floats, Recording, Report, Steps, floats
from estimators.model import Model, Part
from estimators.signals import steps_of

TIME_CONSTANTS_S = (1.5, 8.0, 40.0, 250.0)
HYSTERESIS_RATES = (10.0, 25.0, 60.0)
SLOW_WEIGHT = 0.04
"""Slow tests are often from another day or a sister cell, so they settle only what the dynamic ones leave open."""
BRANCH_GAP_V = 0.03
"""How far a slow charge usually runs above a slow discharge, near full."""
LAYER_STEP_C = 9.0
MOST_FOLDS = 10


class Run(NamedTuple):
    """A recording, screened and weighted for the fit."""

    steps: Steps
    soc: Floats
    weights: Floats
    slow: bool

    @property
    def recording(self) -> Recording:
        steps = self.steps
        return Recording("", np.cumsum(steps.dt_s), steps.voltage_v, steps.current_a, steps.temperature_c, self.soc)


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
    slow_residual_v: Floats


def fit_circuit(
    model: Model, recordings: Sequence[Recording], report: Report, channels: Sequence[int] = range(CHANNELS)
) -> CircuitFit:
    """Fit the terms named by `channels`, OCV first among them; the others stay zero."""
    runs = [_prepare(model, recording) for recording in recordings]
    if all(run.slow for run in runs):
        runs = [run._replace(weights=run.weights / SLOW_WEIGHT, slow=False) for run in runs]
    basis = Basis(_layers(model, runs), model.capacity_ah, channels)
    loads_a = np.concatenate([run.steps.current_a for run in runs if not run.slow])
    first, second = basis.temperatures_c[:2]
    blank = Circuit(
        np.zeros((2, SOC_POINTS, CHANNELS)), np.ones((2, SOC_POINTS)), float(first), float(second - first),
        floats(TIME_CONSTANTS_S), 0.0, _efficiency(model, runs), model.capacity_ah,
        float(np.sqrt(np.mean(loads_a[np.abs(loads_a) >= np.median(np.abs(loads_a)) / 10] ** 2))),
        float(np.median([run.steps.capacity_ah[0] for run in runs if not run.slow])),
    )  # fmt: skip
    circuit = min(
        (blank._replace(hysteresis_rate=rate) for rate in HYSTERESIS_RATES), key=lambda c: _cost(basis, c, runs)
    )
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
            own = basis.solve(Equations(whole.gram - left_out.gram, whole.moment - left_out.moment), solution, 3)
        fold_circuit = circuit._replace(table=basis.table(own))
        for index in group:
            residuals = (runs[index].steps.voltage_v - designs[index] @ each for each in (own, solution))
            folds.append(Fold(runs[index], fold_circuit, *residuals))
    # The error on a new log is up to three times the fit's own. More comes of leaving a whole temperature out.
    errors_v = [3 * np.abs(fold.fitted_residual_v) for fold in folds]
    if len(dynamic) > 1:
        errors_v = [np.minimum(np.abs(f.residual_v), e + np.median(e)) for f, e in zip(folds, errors_v, strict=True)]
    error_v = error_table(circuit, [fold.run for fold in folds], errors_v, unknown_v=0.05)
    fitted_v = np.concatenate([fold.fitted_residual_v for fold in folds])
    left_out_v = np.concatenate([fold.residual_v for fold in folds])
    rmse_mv, left_out_mv = (1000 * float(np.sqrt(np.mean(residual**2))) for residual in (fitted_v, left_out_v))
    report(
        f"circuit: voltage error {rmse_mv:.1f} mV RMS" + f", {left_out_mv:.1f} mV on logs left out" * (len(dynamic) > 1)
    )
    settings = {name: value for name, value in circuit._asdict().items() if isinstance(value, float)}
    settings["fitted_soh"] = settings.pop("fitted_ah") / settings.pop("capacity_ah")
    settings["full_voltage_v"] = float(np.interp(1.0, SOC_GRID, circuit.curve(OCV, model.envelope.usual_temperature_c)))
    settings["voltage_rmse_v"] = rmse_mv / 1000
    arrays = {"table": circuit.table, "error_v": error_v, "time_constants_s": circuit.time_constants_s}
    slow_v = [run.steps.voltage_v - design @ solution for run, design in zip(runs, designs, strict=True) if run.slow]
    folds = [f._replace(circuit=f.circuit._replace(error_v=error_v)) for f in folds]
    return CircuitFit(Part(settings, arrays), folds, np.concatenate([np.zeros(0), *slow_v]))


def _prepare(model: Model, recording: Recording) -> Run:
    steps = steps_of(model, recording)
    soc = recording.soc[steps.rows]
    steps.capacity_ah[:] = _held_ah(steps, soc, model.capacity_ah)
    slow = bool(np.abs(steps.current_a).max() < model.capacity_ah / 8)
    # A row counts for its time, up to a few seconds: logging ten times as fast tells nothing more.
    weights = np.clip(steps.dt_s, 0.05, 1.0 if slow else 3.0) * (SLOW_WEIGHT if slow else 1.0)
    return Run(steps, _close_charge_branch(steps, soc) if slow else soc, weights, slow)


def _held_ah(steps: Steps, soc: Floats, rated_ah: float) -> float:
    """The capacity that the reference is a fraction of: the rated one, unless its discharges plainly say otherwise."""
    # A restless load is sampled and counted differently, so single rows picked by their sign would give a bias.
    moved = np.diff(soc)
    drawn = (np.abs(moved) < 0.02) & (ndimage.uniform_filter1d(moved, 101, mode="constant") < 0)
    fall = moved[drawn].sum()
    held_ah = float(steps.charge_ah[1:][drawn].sum() / fall) if fall < -0.2 else rated_ah
    return held_ah if 0.02 < abs(held_ah / rated_ah - 1) < 0.7 else rated_ah


def _close_charge_branch(steps: Steps, soc: Floats) -> Floats:
    """Stretch a slow charge whose counted SoC falls well short of where the discharge had the same voltage."""
    bottom = int(np.argmin(soc))
    top = bottom + int(np.argmax(steps.voltage_v[bottom:]))
    as_high = soc[: bottom + 1][steps.voltage_v[: bottom + 1] >= steps.voltage_v[top] - BRANCH_GAP_V]
    if not len(as_high) or not soc[bottom] + 0.5 < soc[top] < as_high.min() - 0.03:
        return soc
    stretched = soc[bottom] + (soc[bottom:] - soc[bottom]) * (as_high.min() - soc[bottom]) / (soc[top] - soc[bottom])
    return np.concatenate((soc[:bottom], stretched))


def _efficiency(model: Model, runs: Sequence[Run]) -> float:
    """The reference's rise for each charge put in, over its fall for each taken out."""
    moved = np.concatenate([np.diff(run.soc) for run in runs if not run.slow])
    charge = np.concatenate([run.steps.charge_ah[1:] for run in runs if not run.slow]) / model.capacity_ah
    if min(charge[charge > 0].sum(), -charge[charge < 0].sum()) < 2:  # too little to tell from rounding
        return 1.0
    ratios = [moved[side].sum() / charge[side].sum() for side in (charge > 0, charge < 0)]
    return float(np.clip(ratios[0] / ratios[1], 0.98, 1.0))


def _layers(model: Model, runs: Sequence[Run]) -> Floats:
    """Even temperatures over the range in which the cells were under load."""
    loaded = [run.steps.temperature_c[np.abs(run.steps.current_a) > model.capacity_ah / 100] for run in runs]
    low, high = np.percentile(np.concatenate(loaded), [0.2, 99.8])
    high = max(high, low + LAYER_STEP_C)
    return np.linspace(low, high, min(round((high - low) / LAYER_STEP_C), 8) + 1)


def run_drives(circuit: Circuit, run: Run) -> Floats:
    """A run's drive; one that begins full has just been charged."""
    return drives(circuit, run.steps.dt_s, run.steps.current_a, run.steps.charge_ah, float(run.soc[0] > 0.97))


def _design(basis: Basis, circuit: Circuit, run: Run, every: int = 1) -> sparse.csr_matrix:
    return basis.design(run.soc[::every], run.steps.temperature_c[::every], run_drives(circuit, run)[::every])


def _equations(designs: Sequence[sparse.csr_matrix], runs: Sequence[Run], every: int = 1) -> Equations:
    design = sparse.vstack(designs, format="csr")
    weighted = (sparse.diags(every * np.concatenate([run.weights[::every] for run in runs])) @ design).T.tocsr()
    return Equations(
        (weighted @ design).toarray(), weighted @ np.concatenate([r.steps.voltage_v[::every] for r in runs])
    )


def _cost(basis: Basis, circuit: Circuit, runs: Sequence[Run], every: int = 5) -> float:
    designs = [_design(basis, circuit, run, every) for run in runs]
    solution = basis.solve(_equations(designs, runs, every), rounds=3)
    return sum(
        float(run.weights[::every] @ np.abs(run.steps.voltage_v[::every] - design @ solution))
        for run, design in zip(runs, designs, strict=True)
    )


def _reweigh(run: Run, residual_v: Floats) -> Run:
    """Huber's weights."""
    limit_v = max(3 * float(np.median(np.abs(residual_v))), 0.001)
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
    counts, sums = (ndimage.gaussian_filter(grid, (0.45, 0.02 / SOC_STEP), mode="nearest") for grid in (counts, sums))
    doubt = 1e-3 * counts[counts > 0].mean()
    return np.sqrt((sums + doubt * unknown_v**2) / (counts + doubt) + 0.0003**2)
