"""Each cell's differences from its pack over time, with the findings marked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cellgauge.output.intervals import Z_95
from cellgauge.output.panels import WIDTH_INCHES, Clock, clock_of, drawable, dress
from cellgauge.packs import PackLog
from estimators.errors import DataError
from estimators.interface import MILLI_PER_UNIT, PERCENT, Floats
from estimators.packs.findings import LEAST
from estimators.packs.state import HIGH_CHARGE, HIGH_RESISTANCE, LOW_CAPACITY, LOW_CHARGE, SELF_DISCHARGE

_COLOURS = [colormaps["tab10"](index) for index in (3, 0, 2, 1, 4, 5, 6, 9, 8)]  # red first, and no grey
_GREY = "#9a9a9a"
_LISTED = 12  # findings that are numbered and written out; the rest are only marked
_PANEL_INCHES, _LINE_INCHES, _MARGIN_INCHES = 1.9, 0.19, 0.9
_GAP_SNAPSHOTS = 12  # a pause of so many usual steps between snapshots is a gap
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
    thresholds: tuple[float, ...]
    """The least differences that make a finding."""
    findings: tuple[str, ...]


def plot_pack(pack: PackLog, name: str = "") -> Figure:
    """Draw each cell's SoC, capacity, resistance and leak against its pack's.

    Cells with a finding, the weakest, and those that end beyond a threshold are in colour, with their 95 % interval.
    Dashed lines mark the thresholds. Where only the extremes are logged, it draws those.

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
    clock, made = _clock(pack)
    measures, notes_text = _measures(pack) if len(pack.cells.cell) else [], _notes(pack)
    heights = [*[_PANEL_INCHES] * (len(measures) or 1), _LINE_INCHES * len(notes_text)]
    figure = Figure((WIDTH_INCHES, sum(heights) + _MARGIN_INCHES), layout="constrained")
    *panels, notes = figure.subplots(len(heights), height_ratios=heights)
    figure.suptitle(
        drawable(f"{name}: each cell against the pack" if name else "Each cell against the pack"), parse_math=False
    )
    colours = {cell: _COLOURS[index % len(_COLOURS)] for index, cell in enumerate(_notable(pack, measures))}
    for panel, measure in zip(panels, measures, strict=False):
        _draw_cells(panel, clock, pack, measure, colours)
    for side in () if measures else ("highest", "lowest"):
        values = PERCENT * np.array([getattr(each, side) for each in pack.history])
        panels[0].plot(*_held(clock, values), label=f"{side} cell")
        dress(panels[0], "SoC, points")
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=len(_COLOURS), frameon=False, borderaxespad=0)
    for panel in panels:
        panel.set_xlim(*clock.limits)
        clock.label_axis(panel)
        panel.tick_params(labelbottom=panel is panels[-1])
        panel.xaxis.label.set_visible(panel is panels[-1])
        panel.xaxis.offsetText.set_visible(panel is panels[-1])
    _mark_findings(panels, made, pack, measures, colours)
    notes.set_axis_off()
    for line, (cell, words) in enumerate(notes_text):
        colour = colours.get(cell, "black") if words[0].isdigit() else "black"
        notes.text(0, 1 - line / len(notes_text), words, color=colour, va="top", fontsize=9, parse_math=False)
    return figure


def _clock(pack: PackLog) -> tuple[Clock, Floats]:
    """That of the snapshots, and the findings' times on it."""
    rows = [each.row for each in pack.history]
    clock = clock_of(np.array([each.time_s for each in pack.history]), pack.origin_s, _GAP_SNAPSHOTS)
    return clock, np.interp([event.row for event in pack.events], rows, clock.times)


def _held(clock: Clock, *series: Floats) -> list[Floats]:
    """Times and series as steps, so that no line leaves the pack before its cell did, and none crosses a gap."""
    ends = np.append(np.where(np.diff(clock.stretch), clock.times[:-1], clock.times[1:]), clock.times[-1])
    gaps = 2 * np.flatnonzero(np.diff(clock.stretch)) + 2
    stepped = (np.column_stack((clock.times, ends)).ravel(), *(each.repeat(2, axis=0) for each in series))
    return [np.insert(each, gaps, np.nan, axis=0) for each in stepped]


def _measures(pack: PackLog) -> list[_Measure]:
    leak_ma = MILLI_PER_UNIT * float(pack.cells.capacity_ah.mean()) / 24 * LEAST[SELF_DISCHARGE]
    least = PERCENT * LEAST
    of_charge = ("low_charge", "high_charge", "abrupt_change", "outlier")
    return [
        _Measure(
            "soc_difference", "SoC, points", PERCENT, 0, 1.5, 3, (-least[LOW_CHARGE], least[HIGH_CHARGE]), of_charge
        ),
        _Measure("capacity_ratio", "Capacity, %", PERCENT, 1, 3, 2.5, (-least[LOW_CAPACITY],), ("low_capacity",)),
        _Measure(
            "resistance_ratio", "Resistance, %", PERCENT, 1, 15, 15, (least[HIGH_RESISTANCE],), ("high_resistance",)
        ),
        _Measure(
            "leak_a", "Leak, mA", MILLI_PER_UNIT, 0, 1.5 * leak_ma, 1.5 * leak_ma, (leak_ma,), ("self_discharge",)
        ),
    ]


def _beyond(values: Floats, measure: _Measure) -> Floats:
    """How many times a threshold each value is."""
    return np.max([values / threshold for threshold in measure.thresholds], axis=0)


def _notable(pack: PackLog, measures: list[_Measure]) -> list[int | None]:
    """The cells with a finding, then the weakest, then as many of those beyond a threshold as have a colour left."""
    named, cells = dict.fromkeys(each.cell for each in pack.diagnoses), pack.cells
    if not measures:
        return list(named)
    last = [each.scale * (getattr(cells, each.column) - each.origin) for each in measures]
    far = np.max([_beyond(values, each) for values, each in zip(last[:-1], measures, strict=False)], axis=0)
    others = [pack.weakest_cell, *(int(cells.cell[place]) for place in np.argsort(-far) if far[place] > 1)]
    return list(named | dict.fromkeys(others))[: max(len(named), len(_COLOURS))]


def _draw_cells(panel: Axes, clock: Clock, pack: PackLog, measure: _Measure, colours: Mapping[int | None, Any]) -> None:
    values = measure.scale * (np.array([getattr(each.cells, measure.column) for each in pack.history]) - measure.origin)
    stds = measure.scale * np.array([getattr(each.cells, f"{measure.column}_std") for each in pack.history])
    known = np.logical_or.accumulate((stds < measure.known_std) | (np.abs(values) > Z_95 * stds))
    places = [cell - 1 for cell in colours if cell]
    banded = _beyond(values[-1], measure) > 1
    known[:, places] |= measure.column == "soc_difference"  # the cells that matter are never hidden there
    reach = np.percentile(np.where(known, values, 0), [PERCENT - _SHOWN_PERCENTILE, _SHOWN_PERCENTILE], axis=0)
    values[~known] = np.nan
    shown = [
        reach.min(),
        reach.max(),
        *np.nan_to_num(values[-1]),
        *measure.thresholds,
        -measure.least_reach,
        measure.least_reach,
    ]
    times, values, stds = _held(clock, values, stds)
    lines = [np.column_stack((times, column)) for cell, column in enumerate(values.T, 1) if cell not in colours]
    panel.add_collection(LineCollection(lines, colors=_GREY, linewidths=0.6, alpha=0.7, capstyle="projecting"))
    for order, place in enumerate(places):
        own, half, colour = values[:, place], Z_95 * stds[:, place], colours[place + 1]
        label = f"cell {place + 1}{', the weakest' * (place + 1 == pack.weakest_cell)}"
        panel.plot(times, own, color=colour, linewidth=1.6, label=label if order < len(_COLOURS) else None)
        if (banded[place] and known[-1, place]) or any(
            event.cell == place + 1 and event.finding in measure.findings for event in pack.events
        ):
            panel.fill_between(times, own - half, own + half, color=colour, alpha=0.15, linewidth=0)
    for threshold in measure.thresholds:
        panel.axhline(threshold, color="black", linewidth=0.7, linestyle="--", alpha=0.6)
    low, high = min(shown), max(shown)
    panel.set_ylim(low - 0.12 * (high - low), high + 0.12 * (high - low))
    if not known.any():
        panel.text(0.5, 0.5, "not known from this log", transform=panel.transAxes, ha="center", color=_GREY)
    dress(panel, measure.label)


def _notes(pack: PackLog) -> list[tuple[int | None, str]]:
    """The lines under the plot, each with its cell: the findings, with today's evidence where they hold."""
    today = {each[:3]: each for each in pack.diagnoses}
    notes: list[tuple[int | None, str]] = []
    for number, made in enumerate(pack.made[:_LISTED], 1):
        each = today.get(made[:3], made)
        state = each.severity if each.until is None else "ended"
        notes.append((each.cell, f"{number}  {each.finding.replace('_', ' ')} ({state}): {each.detail}"))
    if len(pack.made) > _LISTED:
        notes.append((None, f"and {len(pack.made) - _LISTED} more"))
    if pack.cannot_tell:
        notes.append(
            (
                None,
                f"Cannot tell whether {'the other' if pack.findings else 'the'} cells are sound: {pack.cannot_tell}.",
            )
        )
    notes = notes or [(None, "No findings.")]
    return notes + [(None, "Dashed lines are the least differences that make a finding.")] * bool(len(pack.cells.cell))


def _mark_findings(
    panels: list[Axes], made: Floats, pack: PackLog, measures: list[_Measure], colours: Mapping[int | None, Any]
) -> None:
    """A numbered line in the panel that shows each finding."""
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
