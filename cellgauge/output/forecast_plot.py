"""Capacity histories with their forecast fans."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.forecasting import Forecasts
from cellgauge.output.forecasts import outlook
from cellgauge.output.panels import drawable
from estimators.errors import DataError
from estimators.interface import Floats
from estimators.life import History
from estimators.life.features import LAST_QUARTER, Features

MOST_PANELS = 24
_COLUMNS = 4
_MEASURED, _FORECAST, _END = "#1c1c1c", "#1b7f4b", "#b3261e"
_YEAR_DAYS = 365.2425
_MOST_MARKERS = 30
_LONGEST_NAME = 36  # characters
_FAN = np.linspace(0, 1, 50)  # shares of the way from the present SoH to the end of life


def plot_forecasts(forecasts: Forecasts, cells: Sequence[str] | None = None) -> Figure:
    """A panel for each of `cells`, or of all, with its history and the fan of its forecast.

    What is forecast is where the fan meets the end of life; its way there only joins that to the present rate of fade.

    Raises:
        DataError: A cell is not among the forecasts, or there are more than `MOST_PANELS`.
    """
    rows = {name: row for row, name in enumerate(forecasts.cell)}
    cells = forecasts.cell if cells is None else cells
    if not 0 < len(cells) <= MOST_PANELS:
        raise DataError(f"a figure holds 1 to {MOST_PANELS} cells, not {len(cells)}; choose some with `cells`")
    if unknown := [name for name in cells if name not in rows]:
        raise DataError(f"there is no forecast for the cell {unknown[0]!r}")
    columns = min(_COLUMNS, math.ceil(math.sqrt(len(cells))))
    lines = math.ceil(len(cells) / columns)
    width, height = max(3.6 * columns, 8.5), max(2.7 * lines, 4.5) + 0.5
    figure = Figure((width, height))
    # Set by hand, as laying out two dozen panels by constraints takes seconds.
    figure.subplots_adjust(0.8 / width, 0.65 / height, 1 - 0.2 / width, 1 - 0.9 / height, wspace=0.18, hspace=0.42)
    legend: dict[str, Artist] = {}
    for number, name in enumerate(cells):
        panel = figure.add_subplot(lines, columns, number + 1)
        _draw(panel, forecasts, rows[name])
        legend |= {label: handle for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="upper right", ncols=len(legend), frameon=False)
    figure.supxlabel(
        "Year" if forecasts.calendar and forecasts.calendar.by_date else "Cycle", y=0.1 / height, fontsize=11
    )
    figure.supylabel("Capacity, % of rated", x=0.1 / width, fontsize=11)
    return figure


def _draw(panel: Axes, forecasts: Forecasts, row: int) -> None:
    history, end, name = forecasts.histories[row], forecasts.end_of_life, drawable(forecasts.cell[row])
    name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    words = outlook(forecasts, row, brief=True).split(":")[0].split(";")[0]
    panel.set_title(f"{name}\n{words}", loc="left", fontsize=9, y=1, parse_math=False)
    marker = "o" if len(history.soh) <= _MOST_MARKERS else ""
    first, per_cycle = 0.0, 1.0
    if (calendar := forecasts.calendar) and calendar.by_date and len(history.soh):
        per_cycle = calendar.days_per_cycle[row] / _YEAR_DAYS
        first = 1970 + calendar.last_date[row].astype(np.float64) / _YEAR_DAYS - per_cycle * history.cycles[-1]
        panel.ticklabel_format(axis="x", useOffset=False)
    moments = first + per_cycle * history.cycles
    panel.plot(moments, 100 * history.soh, color=_MEASURED, linewidth=1, marker=marker, ms=3, label="Measured")
    if (lefts := forecasts.in_history_cycles()[:, row])[1] > 0:
        low, best, high = (moments[-1] + per_cycle * _course(history.without_steps(), end, left) for left in lefts)
        percent = 100 * (forecasts.soh[row] - _FAN * (forecasts.soh[row] - end))
        panel.plot(best, percent, color=_FORECAST, linestyle="--", linewidth=1.3, label="Forecast")
        panel.fill_betweenx(percent, low, high, color=_FORECAST, alpha=0.2, linewidth=0, label="5 to 95 %")
    panel.axhline(100 * end, color=_END, linewidth=0.9, label="End of life")
    panel.set_xlim(left=first)
    panel.locator_params(nbins=5)
    panel.locator_params(axis="x", integer=True)
    panel.tick_params(labelsize=8)
    panel.grid(alpha=0.25)


def _course(history: History, end_of_life: float, left: float) -> Floats:
    """Cycles from now at each share of the fan, on a parabola that sets out at the present rate and ends at `left`."""
    pace = 1.0  # the present rate over the mean one that is still to come
    if len(history.soh) > 1:
        features = Features.of([history], end_of_life)
        pace = float(np.clip(features.rates[0, LAST_QUARTER] / history.span * left / features.headroom[0], 0, 2))
    return left * np.interp(_FAN, pace * _FAN + (1 - pace) * _FAN**2, _FAN)
