"""The page's view of a `Fleet`, which knows what the topics have said since it began to watch."""

import time
from typing import Any

from cellgauge.watching.fleet import STATUSES, TRACE, Cell, Fleet
from cellgauge.watching.web import Listing
from streams.metrics.packs import worst_cells


class LiveView:
    """`caption` says where the data come from."""

    def __init__(self, fleet: Fleet, caption: str) -> None:
        self._fleet, self._caption = fleet, caption

    def routes(self) -> list[Any]:
        return []

    def listing(self, sort: str, descending: bool, search: str) -> Listing:
        fleet = self._fleet
        head: dict[str, Any] = {
            "caption": self._caption,
            "trouble": fleet.trouble,
            "cells": len(fleet.cells),
            "rejected": fleet.rejected,
        }
        head |= {"packs": sum(cell.pack is not None for cell in fleet.cells.values()), "statuses": fleet.counts()}
        return Listing(head, fleet.ranked(sort, descending, search), _row)

    async def battery(self, cell_id: str, span_days: int, number: int | None) -> dict[str, Any] | None:
        if (cell := self._fleet.cells.get(cell_id)) is None:
            return None
        trace = {name: cell.trace[column :: len(TRACE)].tolist() for column, name in enumerate(TRACE)}
        pack = cell.whole_pack()
        worst = [each.cell for each in worst_cells(pack, len(pack.cells))] if pack else []
        history = {"trace": trace, "health_trace": cell.health_trace, "flags_seen": cell.flags_seen}
        source = f"model {cell.charge.model}" if cell.charge else "no recent samples"
        pack_parts = {"pack": pack, "worst": worst, "findings": cell.findings, "diagnoses": _diagnoses(cell)}
        return _row(cell) | history | pack_parts | {"source": source, "why": cell.why(time.time())}


def _diagnoses(cell: Cell) -> list[dict[str, Any]]:
    """Those that hold, and then those that have ended, newest first."""
    found = [
        {
            "cell": each.cell,
            "finding": each.finding,
            "severity": each.severity,
            "action": each.action,
            "detail": each.detail,
        }
        | {"since": getattr(each, "since", None) or getattr(each, "time_s", None), "until": None, "holds": holds}
        for holds, some in ((True, cell.holding), (False, reversed(cell.findings)))
        for each in some
    ]
    holding = {(each["cell"], each["finding"]) for each in found if each["holds"]}
    return [each for each in found if each["holds"] or (each["cell"], each["finding"]) not in holding]


def _row(cell: Cell) -> dict[str, Any]:
    now_s = time.time()
    return {
        "cell_id": cell.cell_id,
        "status": STATUSES[cell.status(now_s)],
        "status_text": cell.status_text(now_s),
        "silent_s": max(now_s - cell.heard_s, 0),
        "charge": cell.charge,
        "health": cell.health,
    }
