"""One HTML file that needs no network and runs no script."""

import base64
import io
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cellgauge.evaluation import CONVERGED_ERROR, CONVERGED_S, Evaluation, LogResult
from cellgauge.evaluation.report.figures import COLUMNS, cells, headline, health_text
from cellgauge.output.plots import plot_comparison, plot_health

MOST_PLOTTED = 12
"""Only the worst logs get plots, which take most of a report's time and size."""


class _Section(NamedTuple):
    log: LogResult
    soc_image: str | None
    health_image: str | None


def as_html(evaluation: Evaluation) -> str:
    best, logs = next(iter(evaluation.ranking)), evaluation.logs
    worst_first = np.argsort([-log.scores[best].rmse_points for log in logs], kind="stable")
    sections = [_Section(log, None, None) for log in logs]
    for number in worst_first[:MOST_PLOTTED]:
        log = logs[number]
        soc = plot_comparison(log.recording, {name: log.traces[name] for name in evaluation.ranking})
        health = plot_health(log.recording, log.health)
        sections[number] = _Section(log, _image(soc), _image(health) if health else None)
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    return environment.get_template("page.html").render(
        evaluation=evaluation,
        sections=sections,
        headline=headline(evaluation),
        columns=COLUMNS,
        cells=cells,
        health_text=health_text,
        most_plotted=MOST_PLOTTED,
        converged_points=f"{100 * CONVERGED_ERROR:g}",
        converged_s=f"{CONVERGED_S:g}",
        version=version("cellgauge"),
    )


def _image(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
