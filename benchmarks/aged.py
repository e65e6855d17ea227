"""SoC over the whole lives of real cells, each on a model of the others: `python -m benchmarks.aged DATA`."""

from collections import defaultdict
from pathlib import Path

import click
import numpy as np

from cellgauge.reproduction import ageing
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import Estimates, Floats
from estimators.labelling import label

NAMES = ("fused", "cdkf", "ekf", "coulomb")


def thirds(found: Estimates, soc: Floats) -> list[tuple[float, float, float]]:
    """For each third of the labelled rows: the RMSE in points, and how often the interval held and an offset showed."""
    error = found.soc - soc.clip(0, 1)
    held, offset = np.abs(error) <= 1.96 * found.soc_std, found.flags & Flag.CURRENT_OFFSET > 0
    return [
        (100 * np.sqrt(np.mean(error[rows] ** 2)), 100 * held[rows].mean(), 100 * offset[rows].mean())
        for rows in np.array_split(np.flatnonzero(np.isfinite(soc)), 3)
    ]


@click.command()
@click.argument("folder", metavar="DATA", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    print("RMSE in points for each third of life (% of rows inside the interval, % flagged current_offset)")
    for group, source, rated_ah, cells in ageing.LIFE_GROUPS:
        logs = {cell: ageing.life(DataFolder(folder), source, cell).recording for cell in cells}
        scores = defaultdict(list)
        for cell, log in logs.items():
            model = training.fit([logs[other] for other in cells if other != cell], rated_ah, NAMES)
            soc = label([log], rated_ah, lambda line: None)[0].soc
            for name in NAMES:
                estimator = Estimator(model, name)
                scores[name].append(thirds(estimator.step(estimator.start(), log.samples)[1], soc))
        for name, rows in scores.items():
            texts = ("{:5.2f} ({:3.0f}, {:2.0f})".format(*third) for third in np.mean(rows, axis=0))
            each = ", ".join(f"{cell} {np.mean(row, axis=0)[0]:.2f}" for cell, row in zip(cells, rows, strict=True))
            print(f"{group:12}{name:9}", *texts, f"by cell: {each}", sep="  ", flush=True)


if __name__ == "__main__":
    main()
