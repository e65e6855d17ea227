"""SoC over the whole lives of real cells, each on a model of the others: `python -m benchmarks.aged DATA`."""

from collections import defaultdict
from pathlib import Path

import click
import numpy as np

from benchmarks.options import data_argument
from cellgauge.evaluation import score
from cellgauge.reproduction import ageing
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import Estimates, Floats
from estimators.models.labelling import label

NAMES = ("fused", "cdkf", "ekf", "coulomb")


def thirds(found: Estimates, soc: Floats, time_s: Floats) -> list[tuple[float, float, float]]:
    """For each third of the labelled rows: the RMSE in points, and how often the interval held and an offset showed."""
    figures = []
    for rows in np.array_split(np.flatnonzero(np.isfinite(soc)), 3):
        third = Estimates._make(column[rows] for column in found)
        scored, offset = score(third, soc[rows].clip(0, 1), time_s[rows] - time_s[0]), third.flags & Flag.CURRENT_OFFSET
        figures.append((scored.rmse_points, 100 * scored.coverage, 100 * (offset > 0).mean()))
    return figures


@click.command()
@data_argument
def main(data: Path) -> None:
    print("RMSE in points for each third of life (% of rows inside the interval, % flagged current_offset)")
    for group, source, rated_ah, cells in ageing.LIFE_GROUPS:
        logs = {cell: ageing.life(DataFolder(data), source, cell).recording for cell in cells}
        scores = defaultdict(list)
        for cell, log in logs.items():
            model = training.fit([logs[other] for other in cells if other != cell], rated_ah, NAMES)
            soc = label([log], rated_ah, lambda line: None)[0].soc
            for name in NAMES:
                estimator = Estimator(model, name)
                scores[name].append(thirds(estimator.step(estimator.start(), log.samples)[1], soc, log.time_s))
        for name, rows in scores.items():
            texts = ("{:5.2f} ({:3.0f}, {:2.0f})".format(*third) for third in np.mean(rows, axis=0))
            each = ", ".join(f"{cell} {np.mean(row, axis=0)[0]:.2f}" for cell, row in zip(cells, rows, strict=True))
            print(f"{group:12}{name:9}", *texts, f"by cell: {each}", sep="  ", flush=True)


if __name__ == "__main__":
    main()
