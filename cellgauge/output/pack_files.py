"""What `estimate` adds for packs: the table of cells, the findings, and their summary."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import BinaryIO

from cellgauge.output.files import spreadsheet_safe
from cellgauge.packs import PackLog
from estimators.packs import CellTable, finding_names

Packs = Mapping[str | None, PackLog]
"""By id; the one pack of a log without ids has None."""

_LISTED_FINDINGS = 10  # in the terminal; the file has all


def write_cells(file: BinaryIO, packs: Packs, has_cell_ids: bool) -> None:
    """One row for each cell, as of the log's end."""

    def rows(pack: PackLog) -> Iterable[tuple[object, ...]]:
        *figures, findings = (column.tolist() for column in pack.cells.rounded())
        return zip(*figures, (" ".join(finding_names(bits)) for bits in findings), strict=True)

    _write(file, CellTable._fields, {name: rows(pack) for name, pack in packs.items()}, has_cell_ids)


def write_events(file: BinaryIO, packs: Packs, has_cell_ids: bool) -> None:
    """One row for each finding, when it was made."""
    rows = {
        name: [(time_s, *event[1:]) for time_s, event in zip(pack.times_s, pack.events, strict=True)]
        for name, pack in packs.items()
    }
    _write(file, ("time_s", "cell", "finding", "detail"), rows, has_cell_ids)


def findings_summary(packs: Packs) -> list[str]:
    """Lines for the terminal."""
    made = [(name, event) for name, pack in packs.items() for event in pack.events]
    if not made:
        compared = any(pack.compared for pack in packs.values())
        return ["no findings" if compared else "both are empty: the log has no voltages of cells"]
    lines = [f"{'' if name is None else f'{name!r}: '}{event.finding}: {event.detail}" for name, event in made]
    if len(lines) > _LISTED_FINDINGS:
        lines[_LISTED_FINDINGS:] = [f"and {len(lines) - _LISTED_FINDINGS:,} more findings"]
    return lines


def _write(
    file: BinaryIO, header: Iterable[str], rows: Mapping[str | None, Iterable[tuple[object, ...]]], has_cell_ids: bool
) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*["cell_id"] * has_cell_ids, *header])
    for name, own in rows.items():
        writer.writerows([*[spreadsheet_safe(name or "")] * has_cell_ids, *row] for row in own)
    text.detach()
