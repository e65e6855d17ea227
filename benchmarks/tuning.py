"""Score the fused estimator's `Tuning` on training logs, and search for a better one. No test log is read.

    python -m benchmarks.tuning DATA [--starter [--halves | --learned]] [--generations N] [--start FILE]

A starter runs with the cell's type left out of the library. `--halves` tunes it on each half of the cell types apart,
and writes the settings that `benchmarks.scores` uses on the other half. `--learned` tunes what changes once a battery
has been learned.

A fitted model is fitted on some of a cell's training logs and tried on others: another drive cycle, another
temperature, a drive after constant currents. Half of those are made a simulated sister cell's.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import cma
import numpy as np
from scipy.signal import lfilter

from benchmarks.cell_types import (
    HALVES,
    HALVES_FILE,
    Case,
    CellType,
    Figures,
    cell_types,
    chained,
    fitted_cases,
    partway,
    run_cases,
    show,
    starter_cases,
    tuned,
)
from benchmarks.options import data_argument
from estimators import training
from estimators.circuit.equations import CHANNELS, SOC_GRID, Circuit, regressor_series
from estimators.estimator import Estimator
from estimators.interface import SECONDS_PER_HOUR, Floats, Recording
from estimators.methods.fused.tuning import FITTED, LEARNED, STARTER
from estimators.model import Model, Part

SPLITS = (
    ("a123_18650", "us06_0C us06_20C us06_40C ocv_25C", "dst_20C us06_10C us06_50C ocv_30C"),
    ("a123_18650", "us06_25C dst_20C ocv_25C", "us06_10C us06_40C"),
    ("a123_18650", "constant ocv_25C", "us06_25C dst"),
    ("inr20r", "dst ocv", "fuds80_0C fuds80_25C"),
    ("inr20r", "fuds80_25C dst80_25C ocv", "dst80_0C dst80_45C"),
    ("pan18650pf", "la92 ocv", "mixed_0C mixed_25C mixed_n20C"),
    ("pan18650pf", "mixed ocv", "la92_10C la92_n10C"),
    ("ae_lfp", "cc0.5 cc2 ocv", "cc1"),
    ("ae_lfp", "cc1 ocv", "cc0.5 cc2"),
    ("atl_lfp", "dyn ocv", "dyn50"),
    ("atl_lfp", "dyn50 ocv", "dyn15"),
    ("dmegc", "cell1_random01 cell1_random02 cell1_random03 pulse ocv", "cell1_random05 cell1_random06 cell1_random07"),
    ("dmegc", "pulse ocv", "cell1_random05 cell1_random06"),
    ("e2", "dyn ocv", "dyn"),
    ("hakadi_na", "cc0c5 cc2", "cc1"),
    ("leaf_lmo", "hppc_10", "hppc_40"),
    ("leaf_lmo", "hppc_40", "hppc_10"),
    ("lg_m50t", "hppc ocv", "hppc"),
    ("samsung_30t", "la92 ocv", "mixed1_-20 mixed1_0 mixed1_25 mixed1_40"),
    ("samsung_30t", "la92_25 mixed1_25 ocv", "la92_0C la92_40"),
)
"""A cell, and how the names of the logs to fit on and to try begin. "constant" stands for simulated discharges."""

SHARED = ("bias_hysteresis", "usual_probability", "usual_scale_std", "scale_mean", "scale_std", "wide_probability")
_UNTIL_LEARNED = ("learned_bias", "learned_curve")  # these do nothing until `LEARNED` replaces them
FIXED = {
    False: (*SHARED, "fast_std", "learned_bias", "learned_curve"),
    True: (*SHARED, "bias_measured", "bias_extrapolation_v", "offset_probability", "found_std", *_UNTIL_LEARNED),
}
"""Not searched, for fitted models and for starters: priors of the field, of which laboratory discharges say nothing."""
HIGHEST = {
    "learned_bias": 1.0,
    "learned_curve": 1.0,
    "shape_trust": 1.0,
    "occam": 1.0,
    "offset_probability": 0.4,
    "found_std": 0.06,
}
WEIGHTS = {"whole": 1.5, "known": 2.0, "slow": 0.5, "hakadi_na": 0.15}
"""Of a scenario or a cell in the cost; else 1. Left out, the one layered sodium cell has no kin in the library."""
INTERVAL_WEIGHT, MISMATCH_WEIGHT, PULL = 0.06, 0.05, 0.003
MOST_LOGS = 4


class Trial(NamedTuple):
    name: str
    model: Model
    cases: list[Case]


def discharge(log: Recording) -> Recording:
    return log[: int(np.argmin(log.soc)) + 1]


def starter_trial(cell: CellType) -> Trial:
    """Each half of a few drives, after the cell's other logs where it has any."""
    drives = [log for log in cell.train if not log.name.startswith("ocv")]
    drives, cases = drives[:: -(-len(drives) // MOST_LOGS)], list[Case]()
    for half, depths in enumerate(((0.2, 0.45), (0.3, 0.55))):
        tried = drives[half::2]
        others = [log for log in cell.train if len(drives) == 1 or all(log is not each for each in tried)]
        history = chained(others[:: -(-len(others) // (MOST_LOGS + 1))])
        cases += [case for log in tried for case in starter_cases(discharge(log), history, depths)]
    cases += [Case("slow", log) for log in cell.train if log.name.startswith("ocv_25") and log.soc[-1] > 0.95]
    return Trial(cell.name, cell.starter(), cases)


def fitted_trials(cells: dict[str, CellType]) -> Iterator[Trial]:
    random = np.random.default_rng(0)
    for number, (name, fitted_on, tried_on) in enumerate(SPLITS):
        cell, cases = cells[name], list[Case]()
        logs = [log for log in cell.train if log.name.startswith(tuple(fitted_on.split()))]
        logs += constant_currents(cell) if "constant" in fitted_on else []
        model = training.fit(logs, cell.capacity_ah, ["fused"])
        part = model.part("fused")
        model = model.with_part("fused", Part({**part.settings, "interval_factor": 1.0}, part.arrays))
        for index, log in enumerate(log for log in cell.train if log.name.startswith(tuple(tried_on.split()))):
            if log.name.startswith("ocv"):
                cases.append(Case("slow", log))
                continue
            odd, seen = (number + index) % 2, any(log is each for each in logs)
            log = sister(discharge(log), cell.capacity_ah, random) if odd or seen else discharge(log)
            cases += [case for case in fitted_cases(log, cell.capacity_ah, [(-1) ** odd]) if case.scenario != "wrong"]
            cases += [Case("known", part, float(part.soc[0])) for part in partway(log, [0.25] if index == 0 else [])]
        yield Trial(f"{name} {number}", model, [case for case in cases if case.scenario not in cell.skipped])


def sister(log: Recording, capacity_ah: float, random: np.random.Generator) -> Recording:
    """The log as a cell with a slightly other curve, resistances and capacity would have given it."""
    rate, kept = log.current_a / capacity_ah, np.exp(-np.median(np.diff(log.time_s)) / 100)
    error_v = 0.004 * np.sin(6 * log.soc + random.uniform(0, 2 * np.pi)) + random.normal(0, 0.012) * rate
    error_v += random.normal(0, 0.008) * lfilter([1 - kept], [1, -kept], rate)
    return replace(log, voltage_v=log.voltage_v + error_v, current_a=log.current_a * random.normal(1, 0.004))


def constant_currents(cell: CellType) -> list[Recording]:
    """Simulated discharges at C/2, 1C and 2C, by the circuit of the cell's drives at room temperature."""
    mild = [log for log in cell.train if 15 < np.median(log.temperature_c) < 35 and not log.name.startswith("ocv")]
    circuit, logs = Circuit.of(training.fit(mild, cell.capacity_ah, ["coulomb"])), []
    for rate in (0.5, 1.0, 2.0):
        time_s = np.arange(0, 0.96 * SECONDS_PER_HOUR / rate, 2.0)
        current_a, dt_s = np.where(time_s > 0, -rate * cell.capacity_ah, 0.0), np.full(len(time_s), 2.0)
        charge_ah = current_a * dt_s / SECONDS_PER_HOUR
        soc, regressors = (
            1 + charge_ah.cumsum() / cell.capacity_ah,
            regressor_series(circuit, dt_s, current_a, charge_ah, 1.0),
        )
        terms_v = [np.interp(soc, SOC_GRID, circuit.curve(each, 25)) * regressors[:, each] for each in range(CHANNELS)]
        logs.append(Recording("constant", time_s, np.sum(terms_v, axis=0), current_a, np.full(len(soc), 25.0), soc))
    return logs


def scored(trials: Sequence[Trial], settings: dict[str, float]) -> dict[str, dict[str, Figures]]:
    key = "learned_tuning" if settings.keys() == LEARNED.keys() else "tuning"
    return {name: run_cases(Estimator(tuned(model, settings, key)), cases) for name, model, cases in trials}


def cost(rows: dict[str, dict[str, Figures]]) -> float:
    costs, weights = [], []
    for name, row in rows.items():
        for scenario, figures in row.items():
            costs.append(figures.rmse + INTERVAL_WEIGHT * figures.interval_score + MISMATCH_WEIGHT * figures.mismatched)
            weights.append(WEIGHTS.get(name, 1.0) * WEIGHTS.get(scenario, 1.0))
    return float(np.average(costs, weights=weights))


def search(
    trials: Sequence[Trial], start: dict[str, float], fixed: Sequence[str], generations: int
) -> dict[str, float]:
    """CMA-ES over the logarithms of the settings, with a slight pull towards where they began."""
    names = [name for name in start if name not in fixed]

    def settings(logs: Floats) -> dict[str, float]:
        moved = {name: start[name] * np.exp(log) for name, log in zip(names, logs, strict=True)}
        return start | {name: float(f"{min(value, HIGHEST.get(name, np.inf)):.2g}") for name, value in moved.items()}

    # The interval's factor moves every figure at once, so it takes smaller steps.
    stds = [0.3 if name == "interval_factor" else 1.0 for name in names]
    options = {"seed": 1, "popsize": 12, "verbose": -9, "CMA_diagonal": True, "CMA_stds": stds}
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(names)), 0.4, options)
    for _ in range(generations):
        candidates = strategy.ask()
        costs = [cost(scored(trials, settings(logs))) + PULL * logs @ logs for logs in candidates]
        strategy.tell(candidates, costs)
        print(f"median cost {np.median(costs):.3f}", flush=True)
    return settings(strategy.mean)


@click.command(help=__doc__)
@data_argument
@click.option("--starter", is_flag=True)
@click.option("--halves", is_flag=True)
@click.option("--learned", is_flag=True)
@click.option("--generations", default=0, help="Rounds of the search, of 12 candidates each.")
@click.option("--start", type=click.Path(exists=True, path_type=Path), help="Settings to begin from, as JSON.")
def main(data: Path, starter: bool, halves: bool, learned: bool, generations: int, start: Path | None) -> None:
    cells = {cell.name: cell for cell in cell_types(data, ["train"]) if cell.name != "a123_sister"}
    trials = list(map(starter_trial, cells.values()) if starter else fitted_trials(cells))
    settings = dict(LEARNED) if learned else (STARTER if starter else FITTED)._asdict()
    settings |= {
        name: value for name, value in (json.loads(start.read_text()) if start else {}).items() if name in settings
    }
    if halves:
        others = ([trial for trial in trials if trial.name not in half] for half in HALVES)
        found = [search(each, settings, FIXED[starter], generations) for each in others]
        HALVES_FILE.write_text("[\n" + ",\n".join(map(json.dumps, found)) + "\n]\n")
        return
    settings = search(trials, settings, () if learned else FIXED[starter], generations)
    show(rows := scored(trials, settings))
    print(f"cost {cost(rows):.3f}", json.dumps(settings), sep="\n")


if __name__ == "__main__":
    main()
