"""What `estimate` adds for packs: the table of cells, the findings, and their summary."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import BinaryIO

from cellgauge.output.dates import iso_date
from cellgauge.output.files import spreadsheet_safe
from cellgauge.packs import PackLog
from estimators.frames import counted
from estimators.packs import CellTable, Diagnosis, finding_names
from estimators.packs.diagnoses import SEVERITIES

Packs = Mapping[str | None, PackLog]
"""By id; the one pack of a log without ids has None."""

_LISTED_FINDINGS = 10  # in the terminal; the file has all


def write_cells(file: BinaryIO, packs: Packs, has_cell_ids: bool, headers: Sequence[str]) -> None:
    """One row for each cell, as of the log's end. `headers` are those of the cells' columns in the log."""

    def rows(pack: PackLog) -> Iterable[tuple[object, ...]]:
        *figures, findings = (column.tolist() for column in pack.cells.rounded())
        names = (" ".join(finding_names(bits)) for bits in findings)
        return zip(*figures, names, map(spreadsheet_safe, headers[: len(findings)]), strict=True)

    _write(file, (*CellTable._fields, "column"), {name: rows(pack) for name, pack in packs.items()}, has_cell_ids)


def write_events(file: BinaryIO, packs: Packs, has_cell_ids: bool, origin_s: float) -> None:
    """One row for each finding, when it was made. `origin_s` is the log's, and gives the dates."""
    rows = {
        name: [
            (time_s, each.cell, each.finding, each.detail, each.severity, each.action, *_dates(origin_s, time_s))
            for time_s, each in zip(pack.times_s, pack.made, strict=True)
        ]
        for name, pack in packs.items()
    }
    header = ("time_s", "cell", "finding", "detail", "severity", "action", *["date"] * math.isfinite(origin_s))
    _write(file, header, rows, has_cell_ids)


def write_findings(file: BinaryIO, packs: Packs, has_cell_ids: bool, origin_s: float) -> None:
    """One row for each finding, with its beginning and its end, gravest first."""
    rows = {
        name: [(*each, *_dates(origin_s, each.since, each.until)) for each in pack.diagnoses]
        for name, pack in packs.items()
    }
    _write(file, (*Diagnosis._fields, *["since_date", "until_date"] * math.isfinite(origin_s)), rows, has_cell_ids)


def _dates(origin_s: float, *times_s: float | None) -> list[str | None]:
    return [] if math.isnan(origin_s) else [None if each is None else iso_date(origin_s + each) for each in times_s]


def findings_summary(packs: Packs, headers: Sequence[str]) -> list[str]:
    """Lines for the terminal: what holds at the log's end, and what cannot be told."""
    found = [(name, each) for name, pack in packs.items() for each in pack.diagnoses]
    holding = sorted(
        (pair for pair in found if pair[1].until is None), key=lambda pair: -SEVERITIES.index(pair[1].severity)
    )
    renumbered = any(
        str(number) not in map(str, map(int, re.findall(r"\d+", name))) for number, name in enumerate(headers, 1)
    )
    lines = (
        [f"cells are numbered from 1: cell 1 is {headers[0]!r}, and cell {len(headers)} is {headers[-1]!r}"]
        if renumbered
        else []
    )
    for name, each in holding[:_LISTED_FINDINGS]:
        column = f" (column {headers[each.cell - 1]!r})" if renumbered and each.cell else ""
        lines += [f"{_prefix(name)}{each.finding}: {each.detail}{column}", f"  {each.severity}: {each.action}"]
    if len(holding) > _LISTED_FINDINGS:
        lines.append(f"and {len(holding) - _LISTED_FINDINGS:,} more findings")
    doubts = Counter(pack.cannot_tell for pack in packs.values())
    if not holding and (sound := doubts[None]):
        lines.append("no findings" + " now" * bool(found) + f" in {counted(sound, 'pack')}" * (len(packs) > 1))
    for reason, count in doubts.items():
        which = (
            f"the cells of {counted(count, 'pack')}"
            if len(packs) > 1
            else "the other cells"
            if holding
            else "the cells"
        )
        lines += [f"cannot tell whether {which} are sound: {reason}"] if reason else []
    if ended := len(found) - len(holding):
        lines.append(f"{counted(ended, 'earlier finding')} {'has' if ended == 1 else 'have'} ended")
    return lines


def _prefix(name: str | None) -> str:
    return "" if name is None else f"{name!r}: "


def _write(
    file: BinaryIO, header: Iterable[str], rows: Mapping[str | None, Iterable[tuple[object, ...]]], has_cell_ids: bool
) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*["cell_id"] * has_cell_ids, *header])
    for name, own in rows.items():
        writer.writerows([*[spreadsheet_safe(name or "")] * has_cell_ids, *row] for row in own)
    text.detach()
