"""Score the fused estimator's `Tuning` on training logs left out in turn, and search for a better one.

    python -m benchmarks.tuning DATA [--generations N]

No test log is read. Beside the trials that `fit` runs, each log is tried from partway down and as a cell with other
resistance, and the slow tests are tried too, so that the tuning does not lean on one cell in one laboratory.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from cellgauge.reproduction.data import DataFolder
from estimators.circuit import Circuit
from estimators.circuit.equations import SERIES
from estimators.circuit.fitting import fit_circuit
from estimators.fused.calibration import fair_folds, interval_width, measure_noise
from estimators.fused.noise import Noise, Tuning
from estimators.fused.trials import Trial, trials
from estimators.interface import Floats, Recording
from estimators.model import Model
from estimators.preparation import envelope_of
from estimators.screening import steps_of

Cell = tuple[str, Noise, list[Trial]]
HARSH = ("late offset", "late gain", "other", "slow")
GOALS = {
    "a123_18650": {"known": 0.2, "cold": 2.5, "offset": 1.0, "gain": 1.0, "sparse": 1.0, "other": 1.0},
    "inr20r": {"known": 0.24, "cold": 0.45, "offset": 0.6, "gain": 0.45, "sparse": 0.5, "other": 1.0},
    "pan18650pf": {"known": 0.4, "cold": 1.8, "offset": 1.0, "gain": 0.8, "sparse": 1.0, "other": 1.0},
}
"""The RMSE that the project aims for, in points. An interval's half-width may be three times as much."""


def prepare(data: DataFolder, name: str) -> Cell:
    recordings = data.recordings(name, "train")
    model = Model(data.capacity_ah(name), envelope_of(recordings))
    fit = fit_circuit(model, recordings, lambda line: None)
    model, folds = model.with_part("circuit", fit.part), fair_folds(fit.folds)
    found = list(trials(model, folds))

    def add(scenario: str, circuit: Circuit, recording: Recording) -> None:
        steps = steps_of(model, recording)
        found.append(Trial(scenario, circuit, steps, recording.soc[steps.rows]))

    for number, fold in enumerate(folds):
        whole = fold.run.recording
        later = whole[int(np.argmax(whole.soc < 0.8)) :]
        sign, error_v = (-1) ** number, 0.003 * (-1) ** (number // 2)
        add("late offset", fold.circuit, replace(later, current_a=later.current_a + sign * model.capacity_ah / 20))
        add("late gain", fold.circuit, replace(later, current_a=later.current_a * (1 + sign * 0.05)))
        extra_ohm = 0.1 * sign * np.median(fold.circuit.curve(SERIES, 25))
        add("other", fold.circuit, replace(whole, voltage_v=whole.voltage_v + extra_ohm * whole.current_a + error_v))
    for recording in recordings:
        if np.abs(recording.current_a).max() < model.capacity_ah / 8:
            add("slow", Circuit.of(model), recording[len(recording) // 8 : int(np.argmin(recording.soc))])
    return name, measure_noise(fit), found


def cost(cells: list[Cell], tuning: Tuning, show: bool = False) -> float:
    """The mean log of RMSE, with fines for coming near a goal's limits and for coverage under 92 %."""
    costs = []
    for name, noise, cell_trials in cells:
        outcomes = defaultdict(list)
        for trial in cell_trials:
            outcomes[trial.scenario].append(trial.outcome(noise, tuning))
        width = interval_width([each for scenario, each in outcomes.items() if scenario not in HARSH])
        for scenario, each in outcomes.items():
            rows = [(np.sqrt(np.mean(e**2)), np.mean(e <= 1.96 * width * s), 1.96 * width * s.mean()) for e, s in each]
            rmse, covered, half_width = np.mean(rows, axis=0)
            costs.append(0.4 * np.log(100 * rmse + 0.2) + max(0.92 - covered, 0))
            if goal := GOALS.get(name, {}).get(scenario):
                costs[-1] += 2 * max(np.log(100 * rmse / goal / 0.8), 0) + 2 * max(
                    np.log(100 * half_width / goal / 2.7), 0
                )
            if show:
                print(
                    f"{name:12} {scenario:12} RMSE {100 * rmse:5.2f}  covered {covered:4.0%}  ± {100 * half_width:4.2f}"
                )
    return float(np.mean(costs))


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--generations", default=0, help="Rounds of an evolution strategy, of 12 candidates each.")
def main(data: Path, generations: int) -> None:
    cells = [prepare(DataFolder(data), folder.name) for folder in sorted((data / "soc").iterdir())]
    rng, centre = np.random.default_rng(0), np.zeros(len(Tuning()))

    def tuning(logs: Floats) -> Tuning:
        return Tuning._make(float(f"{value:.3g}") for value in np.array(Tuning()) * np.exp(logs))

    print(f"cost {cost(cells, Tuning(), show=True):.4f}", flush=True)
    for generation in range(generations):
        steps = rng.normal(0, 0.35 * 0.95**generation, (6, len(centre)))
        candidates = centre + np.concatenate((steps, -steps))
        costs = [cost(cells, tuning(logs)) + 0.001 * logs @ logs for logs in candidates]
        centre = np.average(candidates[np.argsort(costs)[:4]], axis=0, weights=[4, 3, 2, 1])
        print(f"cost {min(costs):.4f} near {tuning(centre)}", flush=True)
    if generations:
        print(f"cost {cost(cells, tuning(centre), show=True):.4f}")


if __name__ == "__main__":
    main()
