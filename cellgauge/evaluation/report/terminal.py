"""The ranking as plain text, which no width of terminal cuts short."""

import numpy as np

from cellgauge.evaluation import Evaluation
from cellgauge.evaluation.report.figures import COLUMNS, cells, headline, health_text
from streams.runtime.logs import printable

_LEGEND = (
    "A point (pt) is 1 % of the capacity. Mean and Max are absolute errors. Cover is\n"
    "how often the 95 % interval held the reference; ± is its mean half-width.\n"
    "CPU is for one sample."
)


def as_text(evaluation: Evaluation) -> str:
    rows = [["", "Estimator", *(name for name, _ in COLUMNS)], ["", "", *(unit for _, unit in COLUMNS)]]
    for rank, (name, score) in enumerate(evaluation.ranking.items(), 1):
        rows.append([str(rank) if score.scored_logs else "-", name, *cells(score)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            cell.ljust(width) if column == 1 else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    remarks = []
    for log in evaluation.logs:
        if np.isfinite(log.health.soh[-1]):
            remarks.append(f"{log.recording.name}: {health_text(log)}")
        if log.flags:
            remarks.append(f"{log.recording.name}: flagged {', '.join(log.flags)}.")
    lines = [headline(evaluation), "", *table, "", _LEGEND, *map(printable, remarks + evaluation.notes)]
    return "\n".join(lines)
