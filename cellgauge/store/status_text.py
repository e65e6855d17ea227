"""The statuses of batteries, written for a terminal, a program or a spreadsheet."""

import csv
import io
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec

from cellgauge.output.files import spreadsheet_safe
from cellgauge.store.status import FIELDS, STATUSES
from estimators.interface import PERCENT, Z_95
from streams.runtime.logs import printable

Status = dict[str, Any]
_HEADS = ("battery", "status", "SoH %", "SoC %", "cycles", "last seen", "why")
_MINUTE = len("2026-03-01T12:00")


def as_json(statuses: Sequence[Status]) -> str:
    """A list, with a battery on each line."""
    return "[" + ",\n ".join(_ascii(msgspec.json.encode(each).decode()) for each in statuses) + "]\n"


def as_csv(statuses: Sequence[Status]) -> str:
    """Findings are named with their cells, as in `self_discharge:8`."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(FIELDS)
    for each in statuses:
        names = " ".join(
            f"{own['finding']}:{own['cell']}" if own["cell"] else own["finding"] for own in each["findings"]
        )
        writer.writerow(spreadsheet_safe(v) if isinstance(v, str) else v for v in (each | {"findings": names}).values())
    return text.getvalue()


def as_table(statuses: Sequence[Status]) -> str:
    """A line for each battery, and a count of each status."""
    if not statuses:
        return "The store has no batteries yet.\n"
    rows = [_HEADS, *map(_row, statuses)]
    widths = [max(len(row[place]) for row in rows) for place in range(len(_HEADS) - 1)]
    lines = ["  ".join([*map(str.ljust, row, widths), row[-1]]) for row in rows]
    counts = Counter(each["status"] for each in statuses)
    summary = ", ".join(f"{counts[name]:,} {name}" for name in STATUSES if name in counts)
    return "\n".join([*lines, "", f"{summary}. Each ± is a 95 % interval.", ""])


def in_detail(statuses: Sequence[Status]) -> str:
    """Some lines for each battery."""
    return "\n".join("\n  ".join(map(printable, _lines(each))) + "\n" for each in statuses)


def _ascii(text: str) -> str:
    """So that JSON survives a terminal of any encoding."""
    return text if text.isascii() else json.dumps(json.loads(text), separators=(",", ":"))


def _percent(status: Status, name: str) -> str:
    value = None if status["status"] == "mismatch" else status[name]
    return "-" if value is None else f"{PERCENT * value:.1f} ± {PERCENT * Z_95 * status[f'{name}_std']:.1f}"


def _when(date: str | None) -> str:
    return date[:_MINUTE].replace("T", " ") if date else "-"


def _row(status: Status) -> tuple[str, ...]:
    cycles = "-" if status["equivalent_cycles"] is None else f"{status['equivalent_cycles']:,.0f}"
    figures = (_percent(status, "soh"), _percent(status, "soc"), cycles, _when(status["last_seen"]))
    return printable(status["cell_id"]), status["status"], *figures, status["why"]


def _lines(status: Status) -> list[str]:
    lines = [f"{status['cell_id']}: {status['status']}", status["why"]]
    series = f", {status['series']} in series" * ((status["series"] or 1) > 1)
    lines.append(f"type {status['type']}: rated {status['rated_ah']:g} Ah{series}")
    if status["samples"]:
        span = f" from {_when(status['first_seen'])} to {_when(status['last_seen'])} UTC" * bool(status["last_seen"])
        lines.append(f"{status['samples']:,} samples{span}; {status['equivalent_cycles']:,.1f} equivalent cycles")
        lines.append(f"SoC {_percent(status, 'soc')} % (95 % interval)")
    if status["soh"] is not None and status["status"] != "mismatch":
        evidence = status["evidence"].replace(" ", ", ").replace("_", " ")
        lines.append(f"SoH {_percent(status, 'soh')} %, or {status['capacity_ah']:.4g} Ah; evidence: {evidence}")
    if status["rul_cycles"]:
        bounds = f"{status['rul_cycles_low']:,.0f} to {status['rul_cycles_high']:,.0f}"
        lines.append(f"life left: {status['rul_cycles']:,.0f} cycles ({bounds})")
    for each in status["findings"]:
        since = f", since {_when(each['since'])}" * bool(each["since"])
        lines += [
            f"{each['finding'].replace('_', ' ')} ({each['severity']}{since}): {each['detail']}",
            f"  {each['action']}",
        ]
    return lines
