"""Health on cells left out of training, for each kind of evidence: `python -m benchmarks.health DATA`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.options import data_argument
from cellgauge.logs.checkups import read_checkups
from cellgauge.output.intervals import Z_95
from cellgauge.reproduction import ageing
from cellgauge.reproduction.ageing import Found, Life, as_stream, capacities, fresh, relative_error
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.health import Checkup, HealthEstimates, HealthEstimator, fit_checkups
from estimators.health.paper.forecast import linear_life
from estimators.health.pulse_fitting import checkup_capacities
from estimators.interface import Floats
from estimators.model import Model
from estimators.models.starter import starter_model

END_OF_LIFE = 0.7


def quiet(line: str) -> None:
    pass


def score(found: Found, true_ah: Floats) -> Floats:
    """The error, how often the 95 % interval holds the truth, and how often there is no figure, all in percent."""
    held = np.abs(found[0] - true_ah) <= Z_95 * found[1]
    return np.array([relative_error(found[0], true_ah), 100 * held.mean(), 100 * np.isnan(found[0]).mean()])


def show(name: str, ours: Iterable[Floats], target: float | None = None) -> None:
    error, held, missing = np.ma.masked_invalid(list(ours)).mean(axis=0).filled(np.nan)
    line = f"  {name:52} {error:5.2f} %, held {held:3.0f} %, no figure {missing:4.1f} %"
    print(
        line + ("" if target is None else f"; target {target:g}: {'met' if error <= target else 'MISSED'}"), flush=True
    )


def pulses(name: str, checkups: list[Checkup], rated_ah: float, splits: list[set[str]], target: float | None) -> None:
    bare = ageing.bare_model(rated_ah)
    true_ah = np.array([checkup.capacity_ah for checkup in checkups])
    middles = [each._replace(pulses=[pulse for pulse in each.pulses if pulse.soc == 0.5]) for each in checkups]
    stated, streamed, middle = (list[Floats]() for _ in range(3))
    for cells in splits:
        known = np.array([checkup.cell in cells for checkup in checkups])
        train, test = np.flatnonzero(known), np.flatnonzero(~known)
        for given, scores in ((middles, middle), (checkups, stated)):
            model = bare.with_part("health", fit_checkups(bare, [given[row] for row in train], quiet))
            scores.append(score(checkup_capacities(model, [given[row] for row in test]), true_ah[test]))
        streamed.append(score(fresh(model, [as_stream(checkups[row]) for row in test]), true_ah[test]))
    show(f"{name}: a check-up, streamed", streamed, target)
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


def fitted(lives: Sequence[Life], rated_ah: float) -> Model:
    return training.fit([life.recording for life in lives], rated_ah, ["coulomb"])


def forecasts(life: Life, rated_ah: float, ours: HealthEstimates, ends: np.ndarray) -> Floats:
    """At a half and three quarters of life, for two methods: the error in percent of life, and if the bounds held."""
    ages, end_ah = ours.equivalent_cycles[ends], END_OF_LIFE * rated_ah
    total, rows = ages[np.argmax(life.capacity_ah < end_ah)], []
    for share in (0.5, 0.75):
        count = int(np.searchsorted(ages, share * total)) + 1
        row = ends[count - 1]
        spans = [np.array([ours.rul_cycles_low[row], ours.rul_cycles[row], ours.rul_cycles_high[row]])]
        left = linear_life(ages[:count], ours.capacity_ah[ends][:count], end_ah)
        spans.append(np.percentile(left, [5, 50, 95], method="nearest"))
        true = total - ages[count - 1]
        rows.append([(100 * abs(best - true) / total, low <= true <= high) for low, best, high in spans])
    return np.array(rows)


def measure_lives(data: DataFolder) -> None:
    lives = {cell: ageing.life(data, folder, cell) for _, folder, _, cells in ageing.LIFE_GROUPS for cell in cells}
    remaining = {}
    print("Whole lives, each cell on a model of the others in its group: mean relative capacity error")
    for name, _, rated_ah, cells in ageing.LIFE_GROUPS:
        whole, unaged, excerpt = (list[Floats]() for _ in range(3))
        for cell in cells:
            life, others = lives[cell], [lives[other] for other in cells if other != cell]
            model, ends = fitted(others, rated_ah), np.searchsorted(life.recording.time_s, life.end_s + 0.01) - 1
            for each, scores in ((starter_model("nmc", rated_ah), unaged), (model, whole)):
                estimator = HealthEstimator(each, END_OF_LIFE)
                estimates = estimator.step(estimator.start(), life.recording.samples)[1]
                scores.append(score(capacities(each, estimates, ends), life.capacity_ah))
            excerpt.append(score(fresh(model, life.discharges(ageing.EXCERPT_S)), life.capacity_ah))
            if life.capacity_ah.min() < END_OF_LIFE * rated_ah:
                remaining[cell] = forecasts(life, rated_ah, estimates, ends)
        show(f"{name}: at the end of each discharge", whole, 1.0)
        print("      by cell: " + ", ".join(f"{cell} {each[0]:.2f} %" for cell, each in zip(cells, whole, strict=True)))
        show("    with no ageing data, on the NMC starter model", unaged)
        show("    a fresh estimator, 1200 s of one discharge", excerpt, 2.5 if "B0005" in cells else None)
    print("Remaining life at a half and three quarters of life: error in % of life; * where the 5 to 95 % bounds miss")
    methods = ("default", "a line through the default's SoH")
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
    print("One model for all three NASA temperatures, fresh, on 1200 s")
    scores: dict[int, list[Floats]] = {celsius: [] for celsius in ageing.NASA_CELLS}
    for fold in range(3):
        train = [lives[cell] for cells in ageing.NASA_CELLS.values() for cell in cells if cell != cells[fold]]
        model = fitted(train, 2.0)
        for celsius, cells in ageing.NASA_CELLS.items():
            life = lives[cells[fold]]
            scores[celsius].append(score(fresh(model, life.discharges(ageing.EXCERPT_S)), life.capacity_ah))
    for celsius, each in scores.items():
        show(f"NASA {celsius} °C", each)


@click.command(help=__doc__)
@data_argument
@click.option("--only", type=click.Choice(["pulses", "lives"]))
def main(data: Path, only: str | None) -> None:
    with threadpool_limits(1):
        for name, measure in (("pulses", measure_pulses), ("lives", measure_lives)):
            if only in (None, name):
                measure(DataFolder(data))


if __name__ == "__main__":
    main()
