"""Health on cells left out of training, the default beside the entropy paper: `python -m benchmarks.health DATA`."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cellgauge.logs.checkups import read_checkups
from cellgauge.reproduction import ageing
from cellgauge.reproduction.ageing import Life, relative_error
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.health import Checkup, HealthEstimates, HealthEstimator, fit_checkups
from estimators.health.paper import EntropyModel, both_entropies, linear_life
from estimators.health.pulse_fitting import checkup_capacities
from estimators.interface import Floats, Recording, Samples
from estimators.model import Envelope, Model
from estimators.models.starter import starter_model

END_OF_LIFE = 0.7
Found = tuple[Floats, Floats]
"""Capacities and their standard deviations."""


def quiet(line: str) -> None:
    pass


def score(found: Found, true_ah: Floats) -> Floats:
    """The error, how often the 95 % interval holds the truth, and how often there is no figure, all in percent."""
    held = np.abs(found[0] - true_ah) <= 1.96 * found[1]
    return np.array([relative_error(found[0], true_ah), 100 * held.mean(), 100 * np.isnan(found[0]).mean()])


def show(name: str, ours: Iterable[Floats], paper: Iterable[Floats] = (), target: float | None = None) -> None:
    error, held, missing = np.ma.masked_invalid(list(ours)).mean(axis=0).filled(np.nan)
    line = f"  {name:52} default {error:5.2f} %, held {held:3.0f} %, no figure {missing:4.1f} %"
    if theirs := list(paper):
        line += "; paper's {:5.2f} %, held {:3.0f} %".format(*np.mean(theirs, axis=0))
    print(
        line + ("" if target is None else f"; target {target:g}: {'met' if error <= target else 'MISSED'}"), flush=True
    )


def fresh(model: Model, runs: Sequence[Recording]) -> Found:
    """What a new estimator says at the end of each run."""
    names = ("time_s", "voltage_v", "current_a", "temperature_c")
    time_s, voltage_v, current_a, celsius = (np.concatenate([getattr(run, name) for run in runs]) for name in names)
    samples, estimator = Samples.of(time_s, voltage_v, current_a, celsius, list(map(len, runs))), HealthEstimator(model)
    return capacities(model, estimator.step(estimator.start(len(runs)), samples)[1], samples.bounds[1:] - 1)


def capacities(model: Model, estimates: HealthEstimates, rows: np.ndarray) -> Found:
    return estimates.capacity_ah[rows], estimates.soh_std[rows] * model.capacity_ah


def as_stream(checkup: Checkup) -> Recording:
    """The pulses an hour apart, with no word of their SoC. Voltage changes are put on top of 3.4 V."""
    times_s = [3600.0 * number + pulse.time_s for number, pulse in enumerate(checkup.pulses)]
    voltage_v = np.concatenate([pulse.voltage_v + (0 if pulse.voltage_v[0] else 3.4) for pulse in checkup.pulses])
    current_a, unknown = np.concatenate([pulse.current_a for pulse in checkup.pulses]), np.full(len(voltage_v), np.nan)
    return Recording(checkup.cell, np.concatenate(times_s), voltage_v, current_a, unknown, unknown)


def pulses(name: str, checkups: list[Checkup], rated_ah: float, splits: list[set[str]], target: float | None) -> None:
    bare = Model(rated_ah, Envelope(2.0, 4.2, 25, 25, 25, rated_ah, rated_ah))
    true_ah = np.array([checkup.capacity_ah for checkup in checkups])
    entropies = both_entropies(map(ageing.pulse_sequence, checkups))
    middles = [each._replace(pulses=[pulse for pulse in each.pulses if pulse.soc == 0.5]) for each in checkups]
    paper, stated, streamed, middle = (list[Floats]() for _ in range(4))
    for cells in splits:
        known = np.array([checkup.cell in cells for checkup in checkups])
        train, test = np.flatnonzero(known), np.flatnonzero(~known)
        paper.append(score(EntropyModel(entropies[train], true_ah[train]).predict(entropies[test]), true_ah[test]))
        for given, scores in ((middles, middle), (checkups, stated)):
            model = bare.with_part("health", fit_checkups(bare, [given[row] for row in train], quiet))
            scores.append(score(checkup_capacities(model, [given[row] for row in test]), true_ah[test]))
        streamed.append(score(fresh(model, [as_stream(checkups[row]) for row in test]), true_ah[test]))
    show(f"{name}: a check-up, streamed", streamed, paper, target)
    show("    with each pulse's SoC stated", stated)
    show("    only the pulses at 50 % SoC", middle)


def measure_pulses(data: DataFolder) -> None:
    print("Check-up pulses: mean relative capacity error")
    for chemistry, target in (("nmc", 1.38), ("lfp", 1.8)):
        checkups, rated_ah, name = ageing.uconn(data, chemistry), ageing.UCONN_AH[chemistry], chemistry.upper()
        pulses(f"UConn {name}, a quarter left out", checkups, rated_ah, ageing.training_cells(checkups), target)
        pulses(f"UConn {name}, 3 training cells", checkups, rated_ah, ageing.training_cells(checkups, 3), 2.5)
    folder = data.path("soh/rwth")
    checkups = read_checkups(sorted(folder.glob("*.parquet")), 2.05, folder / "capacity.csv")
    cells = {checkup.cell for checkup in checkups}
    pulses("RWTH, 2 training cells", checkups, 2.05, [cells - {cell} for cell in sorted(cells)], None)


def papers(train: Sequence[Life], test: Life, seconds: float, *, warm: bool = False) -> Found:
    """The paper's method on each discharge's first `seconds`; if `warm`, with the temperature at its start."""
    runs = [[run for life in lives for run in life.discharges(seconds)] for lives in (train, [test])]
    entropies = [both_entropies(map(ageing.discharge_sequence, each)) for each in runs]
    celsius = [[run.temperature_c[0] for run in each] if warm else None for each in runs]
    model = EntropyModel(entropies[0], np.concatenate([life.capacity_ah for life in train]), celsius[0])
    return model.predict(entropies[1], celsius[1])


def fitted(lives: Sequence[Life], rated_ah: float) -> Model:
    return training.fit([life.recording for life in lives], rated_ah, ["coulomb"])


def forecasts(life: Life, rated_ah: float, ours: HealthEstimates, ends: np.ndarray, paper_ah: Floats) -> Floats:
    """At a half and three quarters of life, for three methods: the error in percent of life, and if the bounds held."""
    ages, end_ah = ours.equivalent_cycles[ends], END_OF_LIFE * rated_ah
    total, rows = ages[np.argmax(life.capacity_ah < end_ah)], []
    for share in (0.5, 0.75):
        count = int(np.searchsorted(ages, share * total)) + 1
        row = ends[count - 1]
        spans = [np.array([ours.rul_cycles_low[row], ours.rul_cycles[row], ours.rul_cycles_high[row]])]
        for found_ah in (ours.capacity_ah[ends], paper_ah):
            left = linear_life(ages[:count], found_ah[:count], end_ah)
            spans.append(np.percentile(left, [5, 50, 95], method="nearest"))
        true = total - ages[count - 1]
        rows.append([(100 * abs(best - true) / total, low <= true <= high) for low, best, high in spans])
    return np.array(rows)


def measure_lives(data: DataFolder) -> None:
    lives = {cell: ageing.life(data, folder, cell) for _, folder, _, cells in ageing.LIFE_GROUPS for cell in cells}
    remaining = {}
    print("Whole lives, each cell on a model of the others in its group: mean relative capacity error")
    for name, _, rated_ah, cells in ageing.LIFE_GROUPS:
        whole, whole_paper, unaged, excerpt, excerpt_paper = (list[Floats]() for _ in range(5))
        for cell in cells:
            life, others = lives[cell], [lives[other] for other in cells if other != cell]
            model, ends = fitted(others, rated_ah), np.searchsorted(life.recording.time_s, life.end_s + 0.01) - 1
            for each, scores in ((starter_model("nmc", rated_ah), unaged), (model, whole)):
                estimator = HealthEstimator(each, END_OF_LIFE)
                estimates = estimator.step(estimator.start(), life.recording.samples)[1]
                scores.append(score(capacities(each, estimates, ends), life.capacity_ah))
            paper = papers(others, life, np.inf)
            whole_paper.append(score(paper, life.capacity_ah))
            excerpt.append(score(fresh(model, life.discharges(ageing.EXCERPT_S)), life.capacity_ah))
            excerpt_paper.append(score(papers(others, life, ageing.EXCERPT_S), life.capacity_ah))
            if life.capacity_ah.min() < END_OF_LIFE * rated_ah:
                remaining[cell] = forecasts(life, rated_ah, estimates, ends, paper[0])
        show(f"{name}: at the end of each discharge", whole, whole_paper, 1.0)
        print("      by cell: " + ", ".join(f"{cell} {each[0]:.2f} %" for cell, each in zip(cells, whole, strict=True)))
        show("    with no ageing data, on the NMC starter model", unaged)
        show(
            "    a fresh estimator, 1200 s of one discharge", excerpt, excerpt_paper, 2.5 if "B0005" in cells else None
        )
    print("Remaining life at a half and three quarters of life: error in % of life; * where the 5 to 95 % bounds miss")
    methods = ("default", "a line through the default's SoH", "paper's")
    for cell, table in remaining.items():
        texts = (
            " ".join(f"{error:5.1f}{' ' if held else '*'}" for error, held in each) for each in table.swapaxes(0, 1)
        )
        print(f"  {cell:7}", "; ".join(f"{method} {text}" for method, text in zip(methods, texts, strict=True)))
    for name, chosen in (("all", list(remaining)), ("without 4 °C", set(remaining) - set(ageing.NASA_CELLS[4]))):
        error, held = np.mean([remaining[cell][:, 0] for cell in chosen], axis=(0, 1))
        verdict = "met" if error <= 15 else "MISSED"
        print(f"  The default's mean, {name}: {error:.1f} %, bounds held {held:.0%}; target 15: {verdict}")
    measure_temperatures(lives)


def measure_temperatures(lives: dict[str, Life]) -> None:
    print("One model for all three NASA temperatures, fresh, on 1200 s; the paper's in its temperature-aware form")
    scores: dict[int, list[tuple[Floats, Floats]]] = {celsius: [] for celsius in ageing.NASA_CELLS}
    for fold in range(3):
        train = [lives[cell] for cells in ageing.NASA_CELLS.values() for cell in cells if cell != cells[fold]]
        model = fitted(train, 2.0)
        for celsius, cells in ageing.NASA_CELLS.items():
            life = lives[cells[fold]]
            ours, paper = (
                fresh(model, life.discharges(ageing.EXCERPT_S)),
                papers(train, life, ageing.EXCERPT_S, warm=True),
            )
            scores[celsius].append((score(ours, life.capacity_ah), score(paper, life.capacity_ah)))
    for celsius, pairs in scores.items():
        show(f"NASA {celsius} °C", [ours for ours, _ in pairs], [paper for _, paper in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public measurements, which holds soh/")
    parser.add_argument("--only", choices=("pulses", "lives"))
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name, measure in (("pulses", measure_pulses), ("lives", measure_lives)):
            if arguments.only in (None, name):
                measure(DataFolder(arguments.data))


if __name__ == "__main__":
    main()
