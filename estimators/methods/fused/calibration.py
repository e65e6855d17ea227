"""Measure how the circuit errs on logs left out of its fit, and how wide the fused estimator's interval must be."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from estimators.circuit.equations import BRANCH, CHANNELS, HYSTERESIS, SERIES, SOC_GRID, Circuit
from estimators.circuit.fitting import CircuitFit, Fold, Run, error_table, run_regressors
from estimators.interface import Floats, Recording, Report
from estimators.methods.fused.idling import STILL_RATE
from estimators.methods.fused.noise import Noise, Tuning
from estimators.methods.fused.trials import trials
from estimators.model import Model
from estimators.models.circuit_runs import circuit_fit_of
from estimators.signals.regimes import OFFSET_REST_RATE

LASTING_S = 300.0
COVERAGE = 0.93
WIDEST = 3.0
BEYOND_V = 0.1


def calibrate(model: Model, recordings: Sequence[Recording], report: Report) -> Noise:
    fit = circuit_fit_of(model, recordings)
    noise = measure_noise(fit)
    outcomes = defaultdict(list)
    for trial in trials(model, fair_folds(fit.folds) if len(fit.folds) > 1 else []):
        if len((outcome := trial.outcome(noise, Tuning()))[0]):
            outcomes[trial.scenario].append(outcome)
    if not outcomes:
        return noise._replace(width=WIDEST)
    rmse = {name: np.mean([np.sqrt(np.mean(error**2)) for error, _ in each]) for name, each in outcomes.items()}
    report("fused: RMSE in SoC points on logs left out: " + ", ".join(f"{n} {100 * e:.2f}" for n, e in rmse.items()))
    return noise._replace(width=interval_width(list(outcomes.values()), Tuning()))


def interval_width(scenarios: Sequence[Sequence[tuple[Floats, Floats]]], tuning: Tuning) -> float:
    """The factor on the claimed deviations that makes the interval hold in the worst scenario."""
    ratios = (np.concatenate([error / (1.96 * std) for error, std in outcomes]) for outcomes in scenarios)
    return min(max(*(float(np.quantile(each, COVERAGE)) for each in ratios), tuning.least_width), WIDEST)


def fair_folds(folds: Sequence[Fold]) -> list[Fold]:
    """A log that is alone at the edge of the temperatures tests an extrapolation which the full model never makes."""
    ratios = np.array([_growth(fold.residual_v, fold.fitted_residual_v) for fold in folds])
    return [fold for fold, ratio in zip(folds, ratios, strict=True) if ratio <= min(2.5 * np.quantile(ratios, 0.25), 6)]


def measure_noise(fit: CircuitFit) -> Noise:
    """The errors' shape comes from the full fit, and their size from the typical log left out."""
    folds = fit.folds
    circuit, runs = folds[0].circuit, [fold.run for fold in folds]
    fitted = [_split(fold, fold.fitted_residual_v) for fold in folds]
    left_out = [_split(fold, fold.residual_v) for fold in folds]
    tables, beyond_v = [], BEYOND_V * _beyond(circuit, runs)
    for part, (unknown_v, untried_growth) in enumerate(((0.03, 5.0), (0.02, 2.0))):
        growths = [_growth(out[part], own[part]) for out, own in zip(left_out, fitted, strict=True)]
        growth = min(float(np.quantile(growths, 0.5, method="lower")) if len(folds) > 1 else np.inf, untried_growth)
        errors_v = [np.hypot(own[part], 0.7 * np.median(np.abs(own[part]))) * max(growth, 1.0) for own in fitted]
        tables.append(np.hypot(error_table(circuit, runs, errors_v, unknown_v), beyond_v))
    drives = [run_regressors(circuit, run) for run in runs]
    shares = [_resistance_share(fold, drive, out[1]) for fold, drive, out in zip(folds, drives, left_out, strict=True)]
    every, soc = np.concatenate(drives), np.concatenate([run.soc for run in runs])
    at_work = (soc < 0.9) & (np.abs(every[:, BRANCH + 2]) > circuit.capacity_ah / 50)
    working = every[at_work] if at_work.any() else every
    spread = working.std(axis=0)
    spread[HYSTERESIS] = max(spread[HYSTERESIS], 0.15)
    spread[BRANCH:] = np.maximum(spread[BRANCH:], circuit.capacity_ah / 20)
    return Noise(
        lasting_v=tables[0],
        passing_v=tables[1],
        usual_drive=working.mean(axis=0),
        drive_spread=spread,
        slow_v=1.5 * float(np.median(np.abs(fit.slow_residual_v))) if len(fit.slow_residual_v) else 0.01,
        standby_rate=_standby_rate(every[:, SERIES] / circuit.capacity_ah),
        resistance_std=float(np.clip(1.5 * np.median(np.abs(shares)), 0.005, 0.05)) if len(folds) > 1 else 0.05,
        make_std=0.0,
        width=1.0,
    )


def _beyond(circuit: Circuit, runs: Sequence[Run]) -> Floats:
    """1 below the lowest SoC that the runs reached at a temperature, where the collapse may lie unseen; else 0."""
    unseen = error_table(circuit, runs, [np.zeros(len(run.soc)) for run in runs], 1.0) > 0.3
    return np.logical_and.accumulate(unseen, axis=1) * ~unseen.all(axis=1, keepdims=True) * 1.0


def _standby_rate(rates: Floats) -> float:
    """The usual small reading that holds still and is not zero, if the logs spend time at one."""
    standby = (
        (np.abs(np.diff(rates)) < STILL_RATE)
        & (np.abs(rates[1:]) > STILL_RATE)
        & (np.abs(rates[1:]) < OFFSET_REST_RATE)
    )
    return float(np.median(rates[1:][standby])) if standby.mean() > 0.03 else 0.0


def _growth(left_out_v: Floats, fitted_v: Floats) -> float:
    return float(np.median(np.abs(left_out_v)) / (np.median(np.abs(fitted_v)) + 1e-9))


def _split(fold: Fold, residual_v: Floats) -> tuple[Floats, Floats]:
    """A residual's moving mean, and the rest."""
    time_s = np.cumsum(fold.run.steps.dt_s)
    first, end = (
        np.searchsorted(time_s, time_s - LASTING_S / 2),
        np.searchsorted(time_s, time_s + LASTING_S / 2, "right"),
    )
    sums = np.concatenate(([0.0], np.cumsum(residual_v)))
    lasting_v = (sums[end] - sums[first]) / (end - first)
    return lasting_v, residual_v - lasting_v


def _resistance_share(fold: Fold, drive: Floats, passing_v: Floats) -> float:
    """By what share the run's overpotential exceeded the model's, away from the collapse near empty."""
    soc, temperature_c = fold.run.soc, float(np.median(fold.run.steps.temperature_c))
    drop_v = np.zeros(len(soc))
    for channel in (*range(SERIES, HYSTERESIS), *range(BRANCH, CHANNELS)):
        drop_v += np.interp(soc, SOC_GRID, fold.circuit.curve(channel, temperature_c)) * drive[:, channel]
    upper = soc >= np.percentile(soc, 25)
    drop_v = _split(fold, drop_v)[1][upper]
    return float(drop_v @ passing_v[upper] / (drop_v @ drop_v + 1e-9))
