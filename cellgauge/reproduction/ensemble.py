"""Ogundana et al. (2024), Tables 2 to 5: the CDKF, NARX and their ensemble on FUDS."""

import numpy as np

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import estimate
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.flags import Flag

CELL = "a123_18650"
# Mean errors in points, from a true start and from one that is 50 points off.
_PAPER = {"cdkf": (1.17, 2.13), "narx": (1.59, 0.75), "cdkf-narx": (0.51, 0.74)}
_QUOTED = {"GRU": (10.16, 9.68), "LSTM": (5.32, 28.49), "BiLSTM": (10.95, 10.72)}
_MEASURES = ("mean error from a true start, points", "mean error from 50 points off, points")


def reproduce(data: DataFolder) -> list[Table]:
    model = training.fit(data.recordings(CELL, "train"), data.capacity_ah(CELL), list(_PAPER))
    tests, rows = data.recordings(CELL, "test"), []
    for start, (measure, offset) in enumerate(zip(_MEASURES, (0.0, 0.5), strict=True)):
        for name, paper in _PAPER.items():
            errors = [np.abs(estimate(model, name, test, test.soc[0] - offset).soc - test.soc).mean() for test in tests]
            rows.append(Row(name, measure, paper[start], 100 * float(np.mean(errors))))
        rows += [Row(name, measure, paper[start], None) for name, paper in _QUOTED.items()]

    seconds, points = [], []
    for test in tests:
        found = estimate(model, "cdkf-narx", test, test.soc[0] - 0.5)
        settled = np.flatnonzero(found.flags & Flag.CONVERGING == 0)
        row = settled[0] if len(settled) else -1
        seconds.append(test.time_s[row] - test.time_s[0])
        points.append(100 * abs(found.soc[row] - test.soc[row]))
    rows.append(Row("cdkf-narx", "time to converge from 50 points off, s", 136.0, float(np.mean(seconds))))
    rows.append(Row("cdkf-narx", "error on converging, points", 0.2, float(np.mean(points))))
    return [
        Table(
            "CDKF-NARX ensemble (Ogundana et al. 2024, Tables 2 to 5)",
            f"A123 18650 (LFP). Trained on US06, DST and C/20 runs and tested on FUDS from full. Each figure is the "
            f"mean over {len(tests)} temperatures. Converged means that the slope of the 3σ bound is below 0.0001.",
            rows,
            [
                "The paper trains on all three drive cycles of one cell and tests on a second. Here there is one "
                "cell, and FUDS is never trained on.",
                "The −10 °C runs, with the paper's largest NARX error, are missing. Its wrong starts leave out 25 °C.",
                "The reference is counted charge, and all three methods count, so a true start flatters them.",
                "Our methods check the starting SoC against the first voltage. A full LFP cell refutes 50 % at once; "
                "on the flat middle of its curve, convergence takes far longer.",
                "Our NARX counts charge, is trained on wrong starts too, and weighs each correction by its variance. "
                "It starts alone, where the paper's takes over from the converged CDKF.",
                "The weights come from training logs held out in turn, not from the second cell's DST run.",
                "The gated networks are quoted, not run.",
            ],
        )
    ]
