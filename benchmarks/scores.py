"""The error of SoC on the public test logs, with fitted models or with starters.

python -m benchmarks.scores DATA [--estimator NAME]... [--starter [--shipped] | --unlabelled]

A starter is scored with the cell's type left out of the library, on settings that were tuned without it. `--shipped`
scores it as it ships, which has seen those types' training logs. `--unlabelled` fits on the training logs without
their reference, and with the rated capacity in place of the measured one.
"""

import json
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from benchmarks.cell_types import (
    HALVES,
    HALVES_FILE,
    cell_types,
    chained,
    fitted_cases,
    run_cases,
    show,
    starter_cases,
    tuned,
)
from benchmarks.options import data_argument
from estimators import training
from estimators.estimator import Estimator
from estimators.registry import DEFAULT, REGISTRY


@click.command(help=__doc__)
@data_argument
@click.option("--estimator", "names", multiple=True, type=click.Choice(list(REGISTRY)), default=[DEFAULT])
@click.option("--starter", is_flag=True)
@click.option("--shipped", is_flag=True)
@click.option("--unlabelled", is_flag=True)
def main(data: Path, names: tuple[str, ...], starter: bool, shipped: bool, unlabelled: bool) -> None:
    tables: dict[str, dict] = {name: {} for name in names}
    for cell in cell_types(data):
        if starter:
            model, history = cell.starter(left_out=not shipped), chained(cell.train)
            if not shipped:
                model = tuned(model, json.loads(HALVES_FILE.read_text())[cell.name in HALVES[1]])
            cases = [case for log in cell.test for case in starter_cases(log, history)]
        elif unlabelled:
            model = training.fit([replace(log, soc=np.nan * log.soc) for log in cell.train], cell.rated_ah, names)
            cases = [
                case for log in cell.test for case in starter_cases(log, log) if case.scenario in ("whole", "cold")
            ]
        else:
            model = training.fit(cell.train, cell.capacity_ah, names)
            cases = [case for log in cell.test for case in fitted_cases(log, cell.capacity_ah)]
        for name in names:
            tables[name][cell.name] = run_cases(
                Estimator(model, name), (c for c in cases if c.scenario not in cell.skipped)
            )
    for name, rows in tables.items():
        print(f"\n{name}")
        show(rows)


if __name__ == "__main__":
    main()
