"""Score the fused estimator's `Tuning` on training logs left out in turn, and search for a better one.

    python -m benchmarks.tuning DATA [--generations N]

No test log is read. Beside the trials that `fit` runs, each log is tried from partway down, with a wrong hint, with a
sudden fault, as a cell with other resistance, and on a circuit that never saw its drive cycle; the slow tests are tried
too. So the tuning does not lean on one cell in one laboratory.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import cma
import numpy as np

from cellgauge.reproduction.data import DataFolder
from estimators.circuit import Circuit
from estimators.circuit.equations import HYSTERESIS, SERIES, place_temperature, voltage
from estimators.circuit.fitting import Fold, run_regressors
from estimators.interface import Floats, Recording
from estimators.methods.fused.calibration import fair_folds, interval_width, measure_noise
from estimators.methods.fused.noise import Noise, Tuning
from estimators.methods.fused.trials import Trial, trial, trials
from estimators.model import Model
from estimators.models.circuit_runs import circuit_fit_of
from estimators.models.preparation import envelope_of
from estimators.signals.regimes import is_slow_test

Cell = tuple[str, Noise, list[Trial]]
GOALS = {
    "a123_18650": {"known": 0.2, "wrong": 0.24, "cold": 2.5, "offset": 1.0, "gain": 1.0, "sparse": 1.0},
    "inr20r": {"known": 0.24, "wrong": 0.35, "cold": 0.45, "offset": 0.6, "gain": 0.45, "sparse": 0.5},
    "pan18650pf": {"known": 0.4, "wrong": 0.5, "cold": 1.8, "offset": 1.0, "gain": 0.8, "sparse": 1.0},
}
"""The RMSE that the project aims for, in points. An interval's half-width may be three times as much."""
MARGIN = 1.2
"""New logs err more than training logs left out, so an error counts as covered only with this much to spare."""


def prepare(data: DataFolder, name: str) -> Cell:
    recordings = data.recordings(name, "train")
    model = Model(data.capacity_ah(name), envelope_of(recordings))
    fit = circuit_fit_of(model, recordings)
    model, folds = model.with_part("circuit", fit.part), fair_folds(fit.folds)
    slow = [each for each in recordings if is_slow_test(each.current_a, model.capacity_ah)]
    found = [*trials(model, folds), *harsher(model, folds), *novel(model, recordings, fit.folds, slow)]
    for each in slow:
        found.append(trial("slow", model, Circuit.of(model), each[len(each) // 8 : int(np.argmin(each.soc))]))
    return name, measure_noise(fit), found


def harsher(model: Model, folds: Sequence[Fold]) -> Iterator[Trial]:
    for number, fold in enumerate(folds):
        whole = fold.run.recording
        sign, error_v = (-1) ** number, 0.003 * (-1) ** (number // 2)
        loaded = whole[max(int(np.argmax(whole.current_a < -model.capacity_ah / 20)) - 1, 0) :]
        later = whole[int(np.argmax(whole.soc < 0.8)) :]
        later = replace(later, voltage_v=later.voltage_v + error_v)
        extra_ohm = 0.1 * sign * np.median(fold.circuit.curve(SERIES, 25))
        # With this much noise the current never stands still, so only the voltage can tell the offset.
        restless_a = np.random.default_rng(number).normal(0, model.capacity_ah / 50, len(later))
        fault_a = sign * model.capacity_ah / 20
        offset_a = later.current_a + fault_a
        for scenario, recording in (
            ("wrong", loaded),
            ("late known", later),
            ("late wrong", later),
            ("late offset", replace(later, current_a=offset_a)),
            ("sudden fault", replace(whole, current_a=whole.current_a + (whole.soc < 0.75) * fault_a)),
            ("noisy offset", replace(later, current_a=offset_a + restless_a)),
            ("late gain", replace(later, current_a=later.current_a * (1 + sign * 0.05))),
            ("other known", replace(later, voltage_v=later.voltage_v + extra_ohm / 2 * later.current_a)),
            ("other", replace(whole, voltage_v=whole.voltage_v + extra_ohm * whole.current_a + error_v)),
        ):
            yield trial(scenario, model, fold.circuit, recording)


def novel(model: Model, recordings: Sequence[Recording], folds: Sequence[Fold], slow: list[Recording]) -> list[Trial]:
    """Each drive cycle's logs on a circuit fitted to the other cycles, where those are at least as many."""
    dynamic = [each for each in recordings if all(each is not other for other in slow)]
    cycles, found = [each.name.split("_")[0] for each in dynamic], list[Trial]()
    for cycle in sorted(set(cycles)):
        others = [each for each, own in zip(dynamic, cycles, strict=True) if own != cycle]
        if 2 * len(others) >= len(dynamic):
            circuit = Circuit.of(model.with_part("circuit", circuit_fit_of(model, others + slow).part))
            chosen = [stranger(fold, circuit) for fold, own in zip(folds, cycles, strict=True) if own == cycle]
            found += [each._replace(scenario=f"novel {each.scenario}") for each in trials(model, chosen)]
    return found


def stranger(fold: Fold, circuit: Circuit) -> Fold:
    """The training cycles resemble each other, so the run's departure from the circuit is made a quarter larger.

    It also gets the overpotential of a SoC 4 points lower, as a cell that is driven harder sags sooner.
    """
    steps, regressors = fold.run.steps, run_regressors(circuit, fold.run)
    loads = regressors.copy()
    loads[:, :SERIES] = loads[:, HYSTERESIS] = 0.0

    def fitted_v(socs: Floats, terms: Floats) -> Floats:
        rows = zip(steps.temperature_c, socs, terms, strict=True)
        return np.array([voltage(circuit.table, *place_temperature(circuit, warmth), *row) for warmth, *row in rows])

    sag_v = np.minimum(fitted_v(fold.run.soc - 0.04, loads) - fitted_v(fold.run.soc, loads), 0.0)
    voltage_v = (
        steps.voltage_v + (steps.voltage_v - fitted_v(fold.run.soc, regressors)) / 4 + sag_v * (fold.run.soc < 0.6)
    )
    return fold._replace(run=fold.run._replace(steps=steps._replace(voltage_v=voltage_v)), circuit=circuit)


def figures(error: Floats, half_width: Floats) -> tuple[float, float, float]:
    return np.sqrt(np.mean(error**2)), (MARGIN * error <= half_width).mean(), half_width.mean()


def cost(cells: list[Cell], tuning: Tuning, show: bool = False) -> float:
    """The mean log of RMSE, with fines for coming near a goal's limits and for coverage under 93 %."""
    costs = []
    for name, noise, cell_trials in cells:
        outcomes = defaultdict(list)
        for each in cell_trials:
            outcomes[each.scenario].append(each.outcome(noise, tuning))
        width = interval_width([outcomes[scenario] for scenario in GOALS[name] if scenario != "wrong"], tuning)
        for scenario, runs in outcomes.items():
            rmse, covered, half_width = 100 * np.mean([figures(e, 1.96 * width * s) for e, s in runs], axis=0)
            costs.append(0.4 * np.log(rmse + 0.2) + (0.5 if scenario == "slow" else 2) * max(0.93 - covered / 100, 0))
            if goal := GOALS[name].get(scenario.split()[-1]):
                fine = max(np.log(rmse / goal / 0.8), 0) + max(np.log(half_width / goal / 2.8), 0)
                costs[-1] += fine * (0.3 if scenario.startswith(("late", "noisy", "other")) else 1.5)
            if show:
                print(f"{name:12} {scenario:14} RMSE {rmse:5.2f}  covered {covered:3.0f} %  ± {half_width:4.2f}")
    return float(np.mean(costs))


def search(cells: list[Cell], start: Tuning, generations: int) -> Tuning:
    """CMA-ES over the logs of the settings, with a slight pull towards where they began."""

    def tuning(logs: Floats) -> Tuning:
        found = Tuning._make(float(f"{value:.3g}") for value in np.array(start) * np.exp(logs))
        return found._replace(novelty=start.novelty)

    strategy = cma.CMAEvolutionStrategy(np.zeros(len(start)), 0.25, {"seed": 1, "popsize": 12, "verbose": -9})
    with ThreadPoolExecutor(2) as pool:
        for _ in range(generations):
            candidates = strategy.ask()
            costs = list(pool.map(lambda logs: cost(cells, tuning(logs)) + 0.002 * logs @ logs, candidates))
            strategy.tell(candidates, costs)
            print(f"cost {min(costs):.4f} near {tuning(strategy.mean)}", flush=True)
    return tuning(strategy.mean)


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--generations", default=0, help="Rounds of the search, of 12 candidates each.")
def main(data: Path, generations: int) -> None:
    cells = [prepare(DataFolder(data), name) for name in GOALS]
    print(f"cost {cost(cells, Tuning(), show=True):.4f}", flush=True)
    if generations:
        print(f"cost {cost(cells, search(cells, Tuning(), generations), show=True):.4f}")


if __name__ == "__main__":
    main()
