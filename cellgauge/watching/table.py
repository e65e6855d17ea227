"""The fleet as a table in the terminal."""

import time
from collections.abc import Callable, Mapping, Sequence

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from cellgauge.output.intervals import Z_95_POINTS
from cellgauge.watching.fleet import STATUSES, Cell, Fleet
from streams.runtime.logs import printable

Columns = Mapping[str, Callable[[Cell], str]]
UNKNOWN = "-"
_STYLES = ("bold red", "bold red", "bold red", "magenta", "yellow", "yellow", "dim", "green")
_OTHER_LINES = 8  # of the screen, kept for the heading, the totals, any trouble and the prompt
_FINDING_LINES = 4


def soc_text(cell: Cell) -> str:
    return _interval(cell.charge.soc, cell.charge.soc_std) if cell.charge else UNKNOWN


def soh_text(cell: Cell) -> str:
    if not cell.health or cell.health.soh is None:
        return UNKNOWN
    return _interval(cell.health.soh, cell.health.soh_std or 0.0)


def life_text(cell: Cell) -> str:
    if not cell.health or cell.health.rul_cycles is None:
        return UNKNOWN
    low, high = (_number(bound, ".0f") for bound in (cell.health.rul_cycles_low, cell.health.rul_cycles_high))
    return f"{cell.health.rul_cycles:.0f} ({low} to {high})"


COLUMNS: Columns = {
    "SoC %": soc_text,
    "V": lambda cell: _number(cell.charge.voltage_v if cell.charge else None, ".3f"),
    "A": lambda cell: _number(cell.charge.current_a if cell.charge else None, "+z.2f"),
    "SoH %": soh_text,
    "cycles left": life_text,
}


def fleet_table(fleet: Fleet, cells: Sequence[Cell], columns: Columns, height: int | None = None) -> Group:
    """As many of `cells` as fit a screen of `height` lines, with a line of totals and the packs' findings below."""
    findings = [(cell, each) for cell in cells for each in cell.holding]
    findings = findings if height is None else findings[:_FINDING_LINES]
    shown, now_s = cells if height is None else cells[: max(height - _OTHER_LINES - len(findings), 1)], time.time()
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("cell", max_width=32, overflow="fold" if height is None else "ellipsis", no_wrap=bool(height))
    for title in columns:
        table.add_column(title, justify="right", no_wrap=True, min_width=len(title))
    table.add_column("status", no_wrap=True)
    for cell in shown:
        status = cell.status(now_s)
        figures = (Text(figure(cell)) for figure in columns.values())
        table.add_row(Text(printable(cell.cell_id)), *figures, Text(STATUSES[status], _STYLES[status]))
    totals = {"cells": len(fleet.cells), "not shown": len(cells) - len(shown), "samples": fleet.samples}
    totals |= {"rejected": fleet.rejected, "unreadable": fleet.unreadable}
    line = ", ".join(f"{name}: {count:,}" for name, count in totals.items() if count or name == "cells")
    lines = [Text(f"{line}; ± is the 95 % interval", "dim")]
    for cell, made in findings:
        words = printable(f"{cell.cell_id}, {made.finding.replace('_', ' ')}: {made.detail}")
        lines.append(Text(words, "red", no_wrap=bool(height), overflow="ellipsis" if height else "fold"))
    return Group(table, *lines, *([Text(fleet.trouble, "bold red")] if fleet.trouble else []))


def _interval(value: float, std: float) -> str:
    return f"{100 * value:.1f} ± {Z_95_POINTS * std:.1f}"


def _number(value: float | None, form: str) -> str:
    return UNKNOWN if value is None else format(value, form)
