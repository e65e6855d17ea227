"""Measure the starter models on cell types that they were not fitted on, or fit them anew.

python -m benchmarks.starters DATA [--refit]
"""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from cellgauge.estimation import estimate
from cellgauge.logs import read_log
from cellgauge.reproduction.data import DataFolder
from estimators import training
from estimators.interface import Recording
from estimators.model import Part
from estimators.models.labelling import label
from estimators.models.starter import FOLDER, starter_model
from estimators.models.store import save_model

SOURCES = {
    "nmc": (
        "inr20r",
        "Samsung INR18650-20R; CALCE, University of Maryland: Zheng et al., Applied Energy 183 (2016) 513",
    ),
    "nca": (
        "pan18650pf",
        "Panasonic 18650PF; P. Kollmeyer, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1",
    ),
    "lfp": ("a123_18650", "A123 18650; CALCE, University of Maryland: Xing et al., Applied Energy 113 (2014) 106"),
}


def refit(data: DataFolder) -> None:
    for chemistry, (cell, credit) in SOURCES.items():
        model = training.fit(data.recordings(cell, "train"), data.capacity_ah(cell), ["ekf", "fused"], print)
        for name, part in model.parts.items():
            arrays = {key: values.astype(np.float32) for key, values in part.arrays.items()}
            model = model.with_part(name, Part({**part.settings, "fitted_on": credit}, arrays))
        save_model(model, FOLDER / chemistry)


def measure(chemistry: str, cell: str, capacity_ah: float, recordings: list[Recording]) -> None:
    """Each log from its start and from halfway, with no hint; the first five minutes are not scored."""
    model, rows = starter_model(chemistry, capacity_ah), []
    for recording in (part for whole in recordings for part in (whole, whole[len(whole) // 2 :])):
        found = estimate(recording, model)
        scored = (recording.soc >= 0) & (recording.soc <= 1) & (recording.time_s >= recording.time_s[0] + 300)
        error, half_width = np.abs(found.soc - recording.soc)[scored], 1.96 * found.soc_std[scored]
        rows.append((np.sqrt(np.mean(error**2)), np.mean(error <= half_width), half_width.mean()))
    rmse, covered, mean_half_width = 100 * np.mean(rows, axis=0)
    print(f"{chemistry} on {cell:24} RMSE {rmse:5.2f}  covered {covered:3.0f} %  ± {mean_half_width:5.2f}")


@click.command()
@click.argument("folder", metavar="DATA", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--refit", "fit_anew", is_flag=True, help="Replace the starters in the source tree first.")
def main(folder: Path, fit_anew: bool) -> None:
    data = DataFolder(folder)
    if fit_anew:
        refit(data)
    for chemistry, cell in (("nmc", "pan18650pf"), ("nca", "inr20r")):
        measure(chemistry, cell, data.capacity_ah(cell), data.recordings(cell, "test"))
    for chemistry, path, capacity_ah, rows in (
        ("nmc", "soh/calce_cs2/CS2_35.bdf.parquet", 1.1, 4000),
        ("nca", "soh/calce_cs2/CS2_35.bdf.parquet", 1.1, 4000),
        ("lfp", "formats/arbin/arbin_example.csv", 1.1, 4000),
    ):
        recording = read_log(data.path(path))[:rows]
        unlabelled = replace(recording, soc=np.full(len(recording), np.nan))
        measure(chemistry, recording.name, capacity_ah, label([unlabelled], capacity_ah, print))


if __name__ == "__main__":
    main()
