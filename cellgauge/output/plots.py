"""Plots of estimates. The figures belong to no window, so they need no display; save one with its `savefig`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.logs import Log, ReadOptions, as_recording
from cellgauge.output.intervals import Z_95_POINTS
from cellgauge.output.panels import WIDTH_INCHES, Clock, clock_of, drawable, dress
from cellgauge.output.thinning import Trace, telling_rows
from estimators.interface import Estimates, Floats, Recording

if TYPE_CHECKING:
    from estimators.health import HealthEstimates

_SOC, _HEALTH, _REFERENCE = "#0b66b3", "#1b7f4b", "#1c1c1c"


def plot_estimates(
    recording: Log,
    estimates: Estimates,
    health: "HealthEstimates | None" = None,
    *,
    read_options: ReadOptions | None = None,
) -> Figure:
    """SoC with its 95 % interval, its error where the log has a reference, the measurements, and any known health.

    Args:
        recording: A `Recording`, or a path or table that `read_log` takes.
        estimates: One row for each of the recording's, as `estimate` gives them.
        health: Likewise, from `estimate_health`. SoH and remaining life get a panel each once they are known.
        read_options: Overrides of the reader's decisions, for a path or a table.

    Returns:
        A matplotlib figure that needs no display; save it with its `savefig`. SoC and SoH are drawn in per cent.

    Raises:
        ValueError: The estimates do not have as many rows as the recording.
    """
    recording = as_recording(recording, read_options)
    if len(estimates.soc) != len(recording):
        raise ValueError(f"{recording.name} has {len(recording):,} rows, but the estimates {len(estimates.soc):,}")
    clock, trace = clock_of(recording.time_s, recording.origin_s), Trace.of(recording, estimates)
    has_reference = bool(np.isfinite(recording.soc).any())
    heights = [2.8, *[1.6] * has_reference, 1.2, 1.2, *[1.6] * _health_panels(health)]
    figure = Figure((WIDTH_INCHES, sum(heights) + 0.8), layout="constrained")
    panels = list(figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0])
    figure.suptitle(drawable(recording.name), parse_math=False)
    _draw_soc(panels[0], clock, recording, trace)
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    if has_reference:
        _draw_error(panels[1], clock, recording, trace)
    rest = panels[1 + has_reference :]
    _draw_measurement(rest[0], clock, recording.voltage_v, "Voltage, V")
    _draw_measurement(rest[1], clock, recording.current_a, "Current, A")
    if health is not None:
        _draw_health(rest[2:], clock, health)
    clock.label_axis(panels[-1])
    return figure


def plot_comparison(recording: Recording, traces: Mapping[str, Trace]) -> Figure:
    """A row for each estimator: its SoC and, where the log has a reference, its error."""
    clock, has_reference = clock_of(recording.time_s, recording.origin_s), bool(np.isfinite(recording.soc).any())
    height = 1.9 * len(traces) + 0.5
    figure = Figure((WIDTH_INCHES, height))
    # Set by hand, as laying out two dozen panels by constraints takes seconds.
    figure.subplots_adjust(0.065, 0.5 / height, 0.99, 1 - 0.35 / height, wspace=0.16, hspace=0.3)
    grid = figure.subplots(len(traces), 1 + has_reference, squeeze=False, sharex=True)
    for panels, (name, trace) in zip(grid, traces.items(), strict=True):
        panels[0].set_title(name, loc="left", y=1, fontsize=11, fontweight="bold")
        _draw_soc(panels[0], clock, recording, trace)
        if has_reference:
            _draw_error(panels[1], clock, recording, trace)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False, borderaxespad=0.1)
    for panel in grid[-1]:
        clock.label_axis(panel)
    return figure


def plot_health(recording: Recording, health: "HealthEstimates") -> Figure | None:
    """SoH and remaining life, as far as they are known; None if neither is."""
    if not (count := _health_panels(health)):
        return None
    clock, figure = (
        clock_of(recording.time_s, recording.origin_s),
        Figure((WIDTH_INCHES, 2.2 * count + 0.5), layout="constrained"),
    )
    panels = list(figure.subplots(count, squeeze=False, sharex=True)[:, 0])
    _draw_health(panels, clock, health)
    clock.label_axis(panels[-1])
    panels[-1].set_xlim(*clock.limits)
    return figure


def _draw_soc(panel: Axes, clock: Clock, recording: Recording, trace: Trace) -> None:
    times, soc, half, reference = clock.broken(
        trace.rows, 100 * trace.soc, Z_95_POINTS * trace.soc_std, 100 * recording.soc[trace.rows]
    )
    panel.plot(times, soc, color=_SOC, linewidth=1.3, label="estimate")
    _draw_band(panel, times, np.maximum(soc - half, 0), np.minimum(soc + half, 100), _SOC, "95 % interval")
    if np.isfinite(recording.soc).any():
        panel.plot(times, reference, "--", color=_REFERENCE, linewidth=0.9, label="reference")
    panel.set_ylim(-4, 104)
    dress(panel, "SoC, %")


def _draw_error(panel: Axes, clock: Clock, recording: Recording, trace: Trace) -> None:
    times, error, half = clock.broken(
        trace.rows, 100 * (trace.soc - recording.soc[trace.rows]), Z_95_POINTS * trace.soc_std
    )
    _draw_band(panel, times, -half, half, _SOC, "95 % interval")
    panel.axhline(0, color=_REFERENCE, linewidth=0.6)
    panel.plot(times, error, color=_SOC, linewidth=1.1)
    # The first moments of a cold start would flatten all the rest.
    reach = 1.2 * max(np.percentile(np.nan_to_num(np.abs(error)), 99), np.nanpercentile(half, 75), 0.5)
    panel.set_ylim(-reach, reach)
    dress(panel, "Error, points")


def _draw_measurement(panel: Axes, clock: Clock, values: Floats, label: str) -> None:
    """A reading far beyond all others is left out, or it would set the scale."""
    if np.isfinite(values).any():
        low, high = np.percentile(values[np.isfinite(values)], [0.5, 99.5], method="nearest")
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(np.abs(values - (low + high) / 2) <= min(3 * (high - low) + 2, 1e12), values, np.nan)
        rows = telling_rows(values)
        panel.plot(*clock.broken(rows, values[rows]), color="#555555", linewidth=0.7)
    dress(panel, label)


def _health_panels(health: "HealthEstimates | None") -> int:
    if health is None or not np.isfinite(health.soh).any():
        return 0
    return 1 + bool(np.isfinite(health.rul_cycles).any())


def _draw_health(panels: list[Axes], clock: Clock, health: "HealthEstimates") -> None:
    soh, half = 100 * health.soh, Z_95_POINTS * health.soh_std
    series = (
        (soh, soh - half, soh + half, "SoH, %", "95 % interval"),
        (health.rul_cycles, health.rul_cycles_low, health.rul_cycles_high, "Life left, cycles", "5 to 95 %"),
    )
    for panel, (middle, low, high, label, band) in zip(panels, series, strict=False):
        known = np.flatnonzero(np.isfinite(middle))
        rows = np.union1d(telling_rows(middle, high), known[[0, -1]])
        panel.plot(clock.times[rows], middle[rows], color=_HEALTH, marker="o", markersize=4, markevery=[len(rows) - 1])
        _draw_band(panel, clock.times[rows], low[rows], high[rows], _HEALTH, band)
        panel.legend(loc="lower left", frameon=False)
        dress(panel, label)
    if len(panels) > 1:  # the first forecasts are all but unbounded
        panels[1].set_ylim(0, max(2 * np.nanpercentile(health.rul_cycles, 90), 1))


def _draw_band(panel: Axes, times: Floats, low: Floats, high: Floats, colour: str, label: str) -> None:
    panel.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0, label=label)
