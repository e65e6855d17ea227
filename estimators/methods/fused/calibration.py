"""Measure how the circuit errs on logs left out of its fit, and whether the interval holds on them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from estimators.circuit.equations import Circuit
from estimators.circuit.fitting import Fold, Run, error_table, run_regressors
from estimators.interface import Floats, Recording, Report
from estimators.methods.fused.blocks import MIDDLE
from estimators.methods.fused.trials import trials
from estimators.model import Model, Part
from estimators.models.circuit_runs import circuit_fit_of

BIAS_S = 300.0  # the bias is the residual's mean over this long
MEDIAN_SHARE = 0.7  # no SoC's bias counts as less than this share of the median, whatever the fit made of it
MOST_GROWTH = 5.0  # from the fit's own bias to that on a log left out; also taken where no log can be left out
UNKNOWN_V = 0.03  # the bias where no data lie near
BEYOND_V = 0.6  # and below the lowest SoC that the logs reached, where the voltage may collapse unseen
UNSEEN_SHARE = 0.3  # a point of the table is unseen if the unknown figure weighs this much in it
WORKING_SOC, WORKING_H = 0.9, 50  # a cell is at work below this SoC, with C/50 or more in its middle branch
FAIR_FACTOR, MOST_FAIR_GROWTH = 2.5, 6.0  # times the lower quartile of the growths, and at most
COVERAGE, WIDEST = 0.9, 3.0  # the interval is widened until it holds this often in each trial, by this much at most
UNTRIED_FACTOR = 2.0  # and by this much where there is no second log to try it on
_NEVER_ZERO_V = 1e-9


def calibrate(model: Model, recordings: Sequence[Recording], report: Report) -> Part:
    folds = circuit_fit_of(model, recordings).folds
    part = measure_errors(folds)
    errors, ratios = defaultdict(list), defaultdict(list)
    for trial in trials(model.with_part("fused", part), fair_folds(folds) if len(folds) > 1 else []):
        error, half_width = trial.outcome()
        if len(error):
            errors[trial.scenario].append(np.sqrt(np.mean(error**2)))
            ratios[trial.scenario].append(error / half_width)
    factor = UNTRIED_FACTOR
    if errors:
        scores = ", ".join(f"{name} {100 * np.mean(each):.2f}" for name, each in errors.items())
        report(f"fused: RMSE in SoC points on logs left out: {scores}")
        factor = float(np.clip(max(np.quantile(np.concatenate(each), COVERAGE) for each in ratios.values()), 1, WIDEST))
    return Part({**part.settings, "interval_factor": factor}, part.arrays)


def fair_folds(folds: Sequence[Fold]) -> list[Fold]:
    """A log that is alone at the edge of the temperatures tests an extrapolation which the full model never makes."""
    growths = np.array([_growth(fold.residual_v, fold.fitted_residual_v) for fold in folds])
    limit = min(FAIR_FACTOR * np.percentile(growths, 25), MOST_FAIR_GROWTH)
    return [fold for fold, growth in zip(folds, growths, strict=True) if growth <= limit]


def measure_errors(folds: Sequence[Fold]) -> Part:
    """The bias's shape comes from the full fit, and its size from the typical log left out."""
    circuit, runs = folds[0].circuit, [fold.run for fold in folds]
    fitted = [_bias_v(fold, fold.fitted_residual_v) for fold in folds]
    growths = [_growth(_bias_v(fold, fold.residual_v), own) for fold, own in zip(folds, fitted, strict=True)]
    growth = np.clip(np.quantile(growths, 1 / 2, method="lower"), 1, MOST_GROWTH) if len(folds) > 1 else MOST_GROWTH
    errors_v = [np.hypot(own, MEDIAN_SHARE * np.median(np.abs(own))) * growth for own in fitted]
    bias_v = np.hypot(error_table(circuit, runs, errors_v, UNKNOWN_V), BEYOND_V * _beyond(circuit, runs))
    regressors = np.concatenate([run_regressors(circuit, run) for run in runs])
    soc = np.concatenate([run.soc for run in runs])
    at_work = (soc < WORKING_SOC) & (np.abs(regressors[:, MIDDLE]) > circuit.capacity_ah / WORKING_H)
    usual = (regressors[at_work] if at_work.any() else regressors).mean(axis=0)
    return Part({"make_std": 0.0}, {"lasting_v": bias_v, "usual_drive": usual})


def _beyond(circuit: Circuit, runs: Sequence[Run]) -> Floats:
    """1 below the lowest SoC that the runs reached at a temperature, and else 0."""
    unseen = error_table(circuit, runs, [np.zeros(len(run.soc)) for run in runs], 1.0) > UNSEEN_SHARE
    return np.logical_and.accumulate(unseen, axis=1) * ~unseen.all(axis=1, keepdims=True) * 1.0


def _growth(left_out_v: Floats, fitted_v: Floats) -> float:
    return float(np.median(np.abs(left_out_v)) / (np.median(np.abs(fitted_v)) + _NEVER_ZERO_V))


def _bias_v(fold: Fold, residual_v: Floats) -> Floats:
    """A residual's moving mean."""
    time_s = np.cumsum(fold.run.steps.dt_s)
    first, end = np.searchsorted(time_s, time_s - BIAS_S / 2), np.searchsorted(time_s, time_s + BIAS_S / 2, "right")
    sums = np.concatenate(([0.0], np.cumsum(residual_v)))
    return (sums[end] - sums[first]) / (end - first)
