"""SoH from partial use, on real cells whose capacity was measured.

    python -m benchmarks.partial_use DATA

On a starter, a cell is *followed* from new with an initial SoH of 1, and scored at each capacity test. It is also *met*
six times at an unknown age, and then sees only the use since the test before the last one. It is met in the same way
on a model of the other half of its *fleet*, and on one for which each of those was *tested* four times.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd

import cellgauge
from benchmarks.options import data_argument
from estimators.interface import Floats, Recording
from estimators.model import Model

MEETINGS, TESTS_SEEN, TESTS_GIVEN = 6, 2, 4
SAME_S = 0.06  # a test's time is rounded


def figures(log: Recording, model: Model, times_s: Floats, initial_soh: float | None) -> Floats:
    """The SoH and its standard deviation at these times, as two columns."""
    health, rows = (
        cellgauge.estimate_health(log, model, initial_soh=initial_soh),
        log.time_s.searchsorted(times_s + SAME_S),
    )
    return np.column_stack((health.soh[rows - 1], health.soh_std[rows - 1]))


def errors(folder: Path) -> Iterator[tuple[str, Floats]]:
    """Each scenario with rows of an error and a standard deviation, battery by battery."""
    about, options = (
        json.loads((folder / "set.json").read_text()),
        cellgauge.ReadOptions(current_sign="charge-positive"),
    )
    chemistry, rated_ah, truths = (
        about["chemistry"],
        about["rated_ah"],
        dict(iter(pd.read_csv(folder / "truth.csv").groupby("battery"))),
    )
    logs, names = {name: cellgauge.read_log(folder / f"{name}.parquet", options) for name in truths}, list(truths)
    for known, others in ((names[::2], names[1::2]), (names[1::2], names[::2])):
        given = pd.concat(truths[name].iloc[_evenly(0, len(truths[name]), TESTS_GIVEN)] for name in known)
        models, fleet = {"met": cellgauge.starter_model(chemistry, rated_ah)}, [logs[name] for name in known]
        for scenario, table in (("fleet", None), ("tested", given)):
            models[scenario] = cellgauge.fit(
                fleet, rated_ah, "fused", chemistry=chemistry, initial_soh=1.0, capacities=table
            )
        for name in others:
            log, times_s = logs[name], truths[name]["time_s"].to_numpy()
            true = np.outer(truths[name]["capacity_ah"].to_numpy() / rated_ah, [1, 0])
            yield "followed", figures(log, models["met"], times_s, 1.0) - true
            for test in _evenly(TESTS_SEEN, len(times_s), MEETINGS):
                seen = log[(log.time_s > times_s[test - TESTS_SEEN]) & (log.time_s <= times_s[test] + SAME_S)]
                for scenario, model in models.items():
                    yield scenario, figures(seen, model, times_s[[test]], None) - true[test]


def _evenly(first: int, end: int, count: int) -> list[int]:
    return sorted(set(np.linspace(first, end - 1, count).round().astype(int).tolist()))


@click.command(help=__doc__)
@data_argument
def main(data: Path) -> None:
    rows = []
    for folder in sorted(path.parent for path in data.glob("use/*/set.json")):
        for scenario, found in errors(folder):
            for error, std in 100 * np.abs(found):
                held = 100.0 * (error <= 1.96 * std) if error >= 0 else np.nan
                rows.append((scenario, folder.name, 100.0 * (error >= 0), error, held, 1.96 * std))
    columns = ["scenario", "set", "given", "error", "coverage", "half-width"]
    table = pd.DataFrame(rows, columns=columns).groupby(columns[:2]).mean()
    print(table.round(1), table.groupby("scenario").mean().round(1), sep="\n\n")


if __name__ == "__main__":
    main()
