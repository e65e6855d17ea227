"""SoH from partial use, on real cells whose capacity was measured, with a starter model.

    python -m benchmarks.partial_use DATA

A cell is *followed* from new with an initial SoH of 1, and scored at each capacity test. It is also *met* six times at
an unknown age, and then sees only the use since the test before the last one.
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

MEETINGS, TESTS_SEEN = 6, 2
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
    about = json.loads((folder / "set.json").read_text())
    model = cellgauge.starter_model(about["chemistry"], about["rated_ah"])
    for name, tests in pd.read_csv(folder / "truth.csv").groupby("battery"):
        log = cellgauge.read_log(folder / f"{name}.parquet", cellgauge.ReadOptions(current_sign="charge-positive"))
        times_s = tests["time_s"].to_numpy()
        true = np.outer(tests["capacity_ah"].to_numpy() / about["rated_ah"], [1, 0])
        yield "followed", figures(log, model, times_s, 1.0) - true
        for test in np.unique(np.linspace(TESTS_SEEN, len(times_s) - 1, MEETINGS).round().astype(int)):
            seen = log[(log.time_s > times_s[test - TESTS_SEEN]) & (log.time_s <= times_s[test] + SAME_S)]
            yield "met", figures(seen, model, times_s[[test]], None) - true[test]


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
