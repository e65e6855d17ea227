"""Each cell's differences from its pack over time, with the findings marked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cellgauge.output.intervals import Z_95
from cellgauge.output.panels import WIDTH_INCHES, clock_of, drawable, dress
from cellgauge.packs import PackLog
from estimators.errors import DataError
from estimators.interface import PERCENT, Floats

_COLOURS = [colormaps["tab10"](index) for index in (3, 0, 2, 1, 4, 5, 6, 9, 8)]  # red first, and no grey
_GREY = "#9a9a9a"
_LISTED = 12  # findings that are numbered and written out; the rest are only marked
_PANEL_INCHES, _LINE_INCHES, _MARGIN_INCHES = 1.9, 0.19, 0.9
_SHOWN_PERCENTILE = 98  # of each cell's values sets the scale, so that a moment's wild estimate does not


class _Measure(NamedTuple):
    column: str
    label: str
    scale: float
    origin: float
    least_reach: float
    """The axis spans at least this to either side, so that a healthy pack looks it. In the label's unit."""
    known_std: float
    """An estimate is drawn once its standard deviation is under this, or it is clear of zero."""
    findings: tuple[str, ...]


def plot_pack(pack: PackLog, name: str = "") -> Figure:
    """Draw each cell's SoC, capacity, resistance and leak against its pack's.

    Cells with a finding are in colour, with their 95 % interval in that finding's panel. Where only the extremes are
    logged, it draws those.

    Args:
        pack: From `estimate_pack`.
        name: The title.

    Returns:
        A matplotlib figure that needs no display; save it with its `savefig`.

    Raises:
        DataError: The log had no cells' voltages that could be read.
    """
    if not pack.history:
        raise DataError(f"{name or 'the log'} has no voltages of cells to draw")
    rows = np.array([each.row for each in pack.history] + [event.row for event in pack.events])
    times_s, order = np.array([each.time_s for each in pack.history] + pack.times_s), np.argsort(rows, kind="stable")
    clock = clock_of(times_s[order])
    times = np.empty(len(rows))
    times[order] = clock.times
    times, made = np.split(times, [len(pack.history)])

    measures = _measures(pack) if len(pack.cells.cell) else []
    listed = min(len(pack.events), _LISTED + 1) or 1
    heights = [*[_PANEL_INCHES] * (len(measures) or 1), _LINE_INCHES * listed]
    figure = Figure((WIDTH_INCHES, sum(heights) + _MARGIN_INCHES), layout="constrained")
    *panels, notes = figure.subplots(len(heights), height_ratios=heights)
    figure.suptitle(
        drawable(f"{name}: each cell against the pack" if name else "Each cell against the pack"), parse_math=False
    )
    named = dict.fromkeys(event.cell for event in pack.events)
    colours = {cell: _COLOURS[index % len(_COLOURS)] for index, cell in enumerate(named)}
    for panel, measure in zip(panels, measures, strict=False):
        _draw_cells(panel, times, pack, measure, colours)
    if not measures:
        panels[0].plot(times, [PERCENT * each.highest for each in pack.history], label="highest cell")
        panels[0].plot(times, [PERCENT * each.lowest for each in pack.history], label="lowest cell")
        dress(panels[0], "SoC, points")
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=len(_COLOURS), frameon=False, borderaxespad=0)
    for panel in panels:
        panel.set_xlim(0, clock.times[-1] or 1)
        panel.tick_params(labelbottom=panel is panels[-1])
    panels[-1].set_xlabel(clock.label)
    _mark_findings(panels, notes, made, pack, measures, colours)
    return figure


def _measures(pack: PackLog) -> list[_Measure]:
    month_ma = 1000 * float(pack.cells.capacity_ah.mean()) / (30 * 24) / PERCENT  # a leak of 1 % a month
    return [
        _Measure("soc_difference", "SoC, points", PERCENT, 0, 1.5, 3, ("low_charge", "high_charge", "abrupt_change")),
        _Measure("capacity_ratio", "Capacity, %", PERCENT, 1, 3, 2.5, ("low_capacity",)),
        _Measure("resistance_ratio", "Resistance, %", PERCENT, 1, 15, 15, ("high_resistance",)),
        _Measure("leak_a", "Leak, mA", 1000, 0, 1.5 * month_ma, 1.5 * month_ma, ("self_discharge",)),
    ]


def _draw_cells(
    panel: Axes, times: Floats, pack: PackLog, measure: _Measure, colours: Mapping[int | None, Any]
) -> None:
    values = measure.scale * (np.array([getattr(each.cells, measure.column) for each in pack.history]) - measure.origin)
    stds = measure.scale * np.array([getattr(each.cells, f"{measure.column}_std") for each in pack.history])
    known = np.logical_or.accumulate((stds < measure.known_std) | (np.abs(values) > Z_95 * stds))
    reach = np.percentile(np.where(known, values, 0), [PERCENT - _SHOWN_PERCENTILE, _SHOWN_PERCENTILE], axis=0)
    values[~known] = np.nan
    last = np.nan_to_num(values[-1])
    # Each snapshot holds until the next, so that no line leaves the pack before its cell did.
    times, values, stds = times.repeat(2)[1:], values.repeat(2, axis=0)[:-1], stds.repeat(2, axis=0)[:-1]
    lines = [np.column_stack((times, column)) for cell, column in enumerate(values.T, 1) if cell not in colours]
    panel.add_collection(LineCollection(lines, colors=_GREY, linewidths=0.6, alpha=0.7))
    for place, (cell, colour) in enumerate(colours.items()):
        own, half = values[:, (cell or 1) - 1], Z_95 * stds[:, (cell or 1) - 1]
        panel.plot(times, own, color=colour, linewidth=1.4, label=f"cell {cell}" if place < len(_COLOURS) else None)
        if any(event.cell == cell and event.finding in measure.findings for event in pack.events):
            panel.fill_between(times, own - half, own + half, color=colour, alpha=0.12, linewidth=0)
    low, high = min(reach.min(), last.min(), -measure.least_reach), max(reach.max(), last.max(), measure.least_reach)
    panel.set_ylim(low - 0.12 * (high - low), high + 0.12 * (high - low))
    if not known.any():
        panel.text(0.5, 0.5, "not known from this log", transform=panel.transAxes, ha="center", color=_GREY)
    dress(panel, measure.label)


def _mark_findings(
    panels: list[Axes],
    notes: Axes,
    made: Floats,
    pack: PackLog,
    measures: list[_Measure],
    colours: Mapping[int | None, Any],
) -> None:
    """A numbered line in the panel that shows each finding, and its words below."""
    notes.set_axis_off()
    lines = min(len(pack.events), _LISTED + 1) or 1
    places = {finding: place for place, measure in enumerate(measures) for finding in measure.findings}
    marks = [0] * len(panels)
    for index, (time, event) in enumerate(zip(made, pack.events, strict=True)):
        place, colour = places.get(event.finding, 0), colours[event.cell]
        panels[place].axvline(time, color=colour, linewidth=0.9, linestyle=":")
        if index < _LISTED:
            beside = (3, -11 * (1 + marks[place] % 6))  # in points: each number goes a line lower, in turn
            where = ((time, 1), beside, ("data", "axes fraction"), "offset points")
            panels[place].annotate(str(index + 1), *where, color=colour, fontweight="bold")
            marks[place] += 1
            words = f"{index + 1}  {event.finding.replace('_', ' ')}: {event.detail}"
            notes.text(0, 1 - index / lines, words, color=colour, va="top", fontsize=9, parse_math=False)
    if not 0 < len(pack.events) <= _LISTED:
        words = f"and {len(pack.events) - _LISTED} more" if pack.events else "No findings."
        notes.text(0, 1 / lines, words, va="top", fontsize=9)
