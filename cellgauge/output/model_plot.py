"""A picture of a model: its voltage curve, dQ/dV and resistances, and its residual on a log."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.inspection import Columns, Inspection, inspect_model
from cellgauge.output.panels import WIDTH_INCHES, clock_of, dress
from cellgauge.output.thinning import telling_rows
from estimators.interface import MILLI_PER_UNIT, PERCENT
from estimators.model import Model

_AGES = ("#0b66b3", "#1c1c1c", "#c2571a")  # young, usual, old
_RESIDUAL, _BANDS = "#0b66b3", 40
_SOC_LABEL, _MIDDLE_SOC = "SoC, %", 0.5


def plot_model(model: Model | Inspection) -> Figure:
    """Draw a model, or what `inspect_model` gave for one. The figure needs no display; save it with its `savefig`.

    SoC that a fleet's logs did not cover is shaded. There, the model is only the starter's.
    """
    found = model if isinstance(model, Inspection) else inspect_model(model)
    lines = 3 if found.residual else 2
    figure = Figure((WIDTH_INCHES, 3.3 * lines + 0.4), layout="constrained")
    figure.suptitle(found.name[0].upper() + found.name[1:])
    panels, sohs = figure.subplots(lines, 2, squeeze=False), list(dict.fromkeys(found.curve["soh"]))
    for soh, colour in zip(sohs, _AGES if len(sohs) > 1 else _AGES[1:], strict=False):
        _draw_age(panels, found, soh, colour)
    _draw_temperatures(panels[1, 0], _rows(found.resistances, "soh", sohs[len(sohs) // 2]))
    for panel in panels[:2, 0]:
        _shade_unseen(panel, found.seen_soc)
    labels = [("Open-circuit voltage, V", _SOC_LABEL), ("dQ/dV, Ah/V", "Open-circuit voltage, V")]
    labels += [("Steady discharge at C/2, mΩ", _SOC_LABEL), ("Resistance at half charge, mΩ", "Temperature, °C")]
    for panel, (up, along) in zip(panels[:2].flat, labels, strict=True):
        dress(panel, up)
        panel.set_xlabel(along)
    for panel in (panels[0, 0], *panels[1]):
        panel.legend(frameon=False, fontsize=8, ncols=2 if panel is panels[1, 0] else 1)
    for panel in (panels[0, 1], *panels[1]):
        panel.set_ylim(bottom=0)
    panels[0, 1].locator_params(axis="x", nbins=6)
    if found.residual:
        _draw_residual(panels[2, 0], panels[2, 1], found.residual, found.rms_v)
    return figure


def _rows(table: Columns, name: str, value: float) -> Columns:
    return {each: column[table[name] == value] for each, column in table.items()}


def _draw_age(panels: np.ndarray, found: Inspection, soh: float, colour: str) -> None:
    curve, label = _rows(found.curve, "soh", soh), f"SoH {PERCENT * soh:.0f} %"
    panels[0, 0].plot(PERCENT * curve["soc"], curve["ocv_v"], color=colour, linewidth=1.2, label=label)
    if colour == _AGES[1]:
        sides_v = (curve["ocv_v"] + side * curve["hysteresis_v"] for side in (-1, 1))
        panels[0, 0].fill_between(PERCENT * curve["soc"], *sides_v, color=colour, alpha=0.2, lw=0, label="Hysteresis")
    seen = (curve["soc"] >= found.seen_soc[0]) & (curve["soc"] <= found.seen_soc[1])
    panels[0, 1].plot(curve["ocv_v"][seen], curve["dq_dv_ah_per_v"][seen], color=colour, linewidth=1.2)
    middle = _rows(_rows(found.resistances, "soh", soh), "soc", _MIDDLE_SOC)
    for name, style, words in (("discharge_ohm", "o-", "steady discharge"), ("ohmic_ohm", "s--", "within seconds")):
        ohm = MILLI_PER_UNIT * middle[name]
        panels[1, 1].plot(middle["temperature_c"], ohm, style, color=colour, ms=3, lw=1, label=f"{label}, {words}")
    panels[1, 1].set_xticks(middle["temperature_c"].round())


def _draw_temperatures(panel: Axes, table: Columns) -> None:
    temperatures_c = np.unique(table["temperature_c"])
    for temperature_c, shade in zip(temperatures_c, np.linspace(0, 0.85, len(temperatures_c)), strict=True):
        own, colour = _rows(table, "temperature_c", temperature_c), colormaps["plasma"](shade)
        ohm = MILLI_PER_UNIT * own["discharge_ohm"]
        panel.plot(PERCENT * own["soc"], ohm, color=colour, linewidth=1.2, label=f"{temperature_c:.0f} °C")


def _shade_unseen(panel: Axes, seen_soc: tuple[float, float]) -> None:
    spans = [(low, high) for low, high in ((0, seen_soc[0]), (seen_soc[1], 1)) if low < high]
    for number, (low, high) in enumerate(spans):
        panel.axvspan(
            PERCENT * low, PERCENT * high, color="0.92", lw=0, zorder=0, label=None if number else "Not in the logs"
        )


def _draw_residual(over_time: Axes, over_soc: Axes, table: Columns, rms_v: float) -> None:
    residual_mv, clock = MILLI_PER_UNIT * table["residual_v"], clock_of(table["time_s"])
    rows = telling_rows(residual_mv)
    over_time.plot(*clock.broken(rows, residual_mv[rows]), color=_RESIDUAL, linewidth=0.6)
    clock.label_axis(over_time)
    over_time.set_title(f"{MILLI_PER_UNIT * rms_v:.1f} mV RMS", loc="left", fontsize=9)
    bands = np.floor(table["soc"] * _BANDS).clip(0, _BANDS - 1)
    filled = np.unique(bands)
    low, middle, high = np.transpose([np.percentile(residual_mv[bands == band], (5, 50, 95)) for band in filled])
    centres = PERCENT * (filled + 1 / 2) / _BANDS
    over_soc.plot(centres, middle, color=_RESIDUAL, linewidth=1.2, label="Median")
    over_soc.fill_between(centres, low, high, color=_RESIDUAL, alpha=0.2, lw=0, label="5 to 95 %")
    over_soc.set_xlabel(_SOC_LABEL)
    over_soc.legend(frameon=False, fontsize=8)
    for panel in (over_time, over_soc):
        dress(panel, "Measured less model, mV")
        panel.axhline(0, color="0.3", linewidth=0.6)
