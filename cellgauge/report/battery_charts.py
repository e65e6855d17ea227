"""The charts of one battery's report."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cellgauge.report.charts import Axis, Chart, Point, around
from cellgauge.report.dossier import Dossier
from cellgauge.report.usage import DEPTH_BANDS, SOC_BANDS, TEMPERATURE_BANDS_C, Usage
from cellgauge.report.words import day
from cellgauge.store.schema import DAY_S
from estimators.interface import MILLI_PER_UNIT, PERCENT, Z_95, Floats

_MOST_POINTS, _HOLE_DAYS = 400, 7
# Of each chart: its title, the figure, that of a usual cell, a factor, the least span, and the findings that it shows.
_OF_CELLS = (
    ("Charge against the pack, points", "soc_difference", 0, PERCENT, 6, {"low_charge", "high_charge", "outlier"}),
    ("Capacity against the pack, %", "capacity_ratio", 1, PERCENT, 10, {"low_capacity"}),
    ("Resistance against the pack, %", "resistance_ratio", 1, PERCENT, 40, {"high_resistance"}),
    ("Self-discharge against the pack, mA", "leak_a", 0, MILLI_PER_UNIT, 0.1, {"self_discharge"}),
)


def health_chart(dossier: Dossier) -> Chart | None:
    row, stride = dossier.row, len(dossier.days) // _MOST_POINTS + 1
    if not dossier.health or len(dossier.days) < 2:
        return None
    origin_s = 0.0 if row["dated"] else row["first_s"]
    points = [
        Point((each["time_s"] - origin_s) / DAY_S, PERCENT * each["soh"], PERCENT * Z_95 * each["soh_std"])
        for each in dossier.days[::-stride][::-1]
    ]
    time = around("" if row["dated"] else "days of the log", (each.x for each in points), 2)._replace(least_step=1)
    time = time._replace(text=lambda days: day(days * DAY_S)) if row["dated"] else time
    end, warranted = PERCENT * row["end_of_life"], PERCENT * (row["warranty_soh"] or 0)
    values = [end, warranted or end, PERCENT, *(each.y + side * each.spread for each in points for side in (-1, 1))]
    chart = Chart(time, around("State of health, %, with its uncertainty", values, 10), 700, 150)
    chart.band(points, _HOLE_DAYS * stride).limit(end, "end of life")
    return chart.limit(warranted, "warranted", is_left=True) if warranted else chart


def cell_charts(dossier: Dossier) -> Iterator[Chart]:
    for title, name, usual, factor, span, findings in _OF_CELLS:
        points = [
            Point(cell["cell"], factor * (cell[name] - usual), factor * Z_95 * cell[f"{name}_std"], *marks)
            for cell in dossier.cells
            if math.isfinite(cell[name] + cell[f"{name}_std"])
            for marks in [("found", str(cell["cell"])) if findings.intersection(cell["findings"]) else ()]
        ]
        if points:
            spread = sorted(each.spread for each in points)[len(points) // 2]
            values = around(title, (each.y + side * spread for each in points for side in (-1, 1)), span)
            cells = Axis("cell", 0, len(dossier.cells) + 1, least_step=1)
            yield Chart(cells, values).dots(sorted(points, key=lambda each: each.look))


def usage_charts(usage: Usage) -> Iterator[Chart]:
    if usage.soc_s.any():
        labels = [f"{PERCENT * high:.0f}" for high in SOC_BANDS[1:]]
        yield _columns("Share of the logged time, %", "state of charge, up to so many %", _shares(usage.soc_s), labels)
    if usage.temperature_s.any():
        edges = TEMPERATURE_BANDS_C[1:-1]
        labels = [
            f"< {edges[0]:.0f}",
            *(f"{low:.0f}–{high:.0f}" for low, high in pairwise(edges)),
            f"> {edges[-1]:.0f}",
        ]
        yield _columns("Share of the logged time, %", "temperature, °C", _shares(usage.temperature_s), labels)
    if usage.cycles.any():
        labels = [f"{PERCENT * low:.0f}–{PERCENT * high:.0f}" for low, high in pairwise(DEPTH_BANDS)]
        yield _columns("Number of cycles", "depth, % of the capacity", usage.cycles.tolist(), labels)


def _shares(times_s: Floats) -> list[float]:
    return (PERCENT * times_s / times_s.sum()).tolist()


def _columns(title: str, across: str, heights: Sequence[float], labels: Sequence[str]) -> Chart:
    bands = Axis(across, 0, len(labels), least_step=math.inf)
    return Chart(bands, Axis(title, 0, 1.1 * max(heights), least_step=1)).columns(heights, labels)
