"""The page's view of a store, which has each battery's whole past."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from cellgauge.report.usage import TemperatureRange
from cellgauge.store import reading
from cellgauge.store.database import Database
from cellgauge.store.schema import DAILY_FIGURES, DAY_S
from cellgauge.store.status import STATUSES, silence_s
from cellgauge.store.statuses import Statuses
from cellgauge.watching.api import Api
from cellgauge.watching.reports import Reports
from cellgauge.watching.web import PACKS, Listing

MOST_POINTS = 1000  # in one chart, which is about one for each pixel
MOST_TABLES = 200  # of a pack's days, for one cell's history
MOST_FINDINGS = 100
_CHARGE = ("soc", "soc_std", "voltage_v", "current_a", "temperature_c", "usable_ah", "energy_wh")
_CELL_FIGURES = ("soc_difference", "capacity_ratio", "resistance_ratio", "leak_a")


class StoredView:
    """`troubles` gives what `/api/service` answers."""

    def __init__(
        self,
        database: Database,
        statuses: Statuses,
        troubles: Callable[[], dict[str, Any]],
        caption: str | None = None,
        limits: TemperatureRange | None = None,
    ) -> None:
        self._database, self._statuses, self._troubles = database, statuses, troubles
        self._reports = Reports(database, statuses, limits)
        self._caption = caption or (database.path.name if database.path else "PostgreSQL")

    def routes(self) -> list[Any]:
        return Api(self._database, self._statuses, self._troubles).routes() + self._reports.routes()

    def listing(self, sort: str, descending: bool, search: str) -> Listing:
        found, rows, troubles = self._statuses.ranked, self._statuses.rows, self._troubles()
        counts, packs = Counter(each["status"] for each in found), [each for each in found if (each["series"] or 1) > 1]
        head: dict[str, Any] = {
            "caption": self._caption,
            "has_reports": True,
            "trouble": " ".join(troubles["troubles"]) or None,
            "cells": len(found),
        }
        head |= {"packs": len(packs), "statuses": {name: counts[name] for name in STATUSES}}
        head |= {"rejected": troubles["rejected"], "rejection": next(iter(troubles["newest_rejections"]), None)}
        if (search := search.casefold()) == PACKS:
            found = packs
        elif search:
            found = [
                each
                for each in found
                if search in each["cell_id"].casefold() or search in (each["status"], (each["type"] or "").casefold())
            ]
        found = [each for each in found if each["cell_id"] in rows]
        if sort != "status":
            known = [each for each in found if rows[each["cell_id"]][sort] is not None]
            known.sort(key=lambda each: rows[each["cell_id"]][sort], reverse=descending)
            found = known + [each for each in found if rows[each["cell_id"]][sort] is None]
        elif descending:
            found.reverse()
        return Listing(head, found, lambda status: _row(status, rows[status["cell_id"]]))

    async def battery(self, cell_id: str, span_days: int, number: int | None) -> dict[str, Any] | None:
        status, row = self._statuses.by_id.get(cell_id), self._statuses.rows.get(cell_id)
        return await asyncio.to_thread(self._battery, status, row, span_days, number) if status and row else None

    def _battery(
        self, status: dict[str, Any], row: dict[str, Any], span_days: int, number: int | None
    ) -> dict[str, Any]:
        last_s, born_s = row["last_s"] or 0.0, row["born_s"]
        with self._database.reading() as connection:
            days = reading.days(connection, row, ("time_s", "soh", "soh_std", "equivalent_cycles"), born_s)
            points = reading.history(connection, row, max(last_s - span_days * DAY_S, born_s or -1e18))
            findings, events = reading.findings(connection, row, MOST_FINDINGS), reading.events(connection, row)
            cells = reading.cells(connection, row)
            worst = _worst(cells, row["weakest_cell"])
            number = number if number in worst else next(iter(worst), None)
            past = reading.cell_days(connection, row, number, MOST_TABLES) if number else []
        newest = {"time_s": last_s} | {name: row[name] for name in _CHARGE}
        points = [*_thinned(points), *([newest] if row["samples"] else [])]
        pack = {name: row[name] for name in ("weakest_cell", "soc_min", "soc_max", "cannot_tell")}
        rating = f"{row['rated_ah']:g} Ah" if row["rated_ah"] else "capacity not known"
        return _row(status, row) | {
            "source": f"type {row['type']}, {rating}",
            "why": status["why"],
            "is_stored": True,
            "end_of_life": row["end_of_life"],
            "trace": {name: [point[name] for point in points] for name in ("time_s", *_CHARGE[:4])},
            "days": [[day["time_s"], day["soh"], day["soh_std"]] for day in _thinned(days)],
            "events": [each for each in events if each["event"] != "describe" and each["time_s"] >= (born_s or -1e17)],
            "flags_seen": dict.fromkeys((row["flags"] or "").split(), last_s),
            "pack": pack | {"cells_in_series": row["series"], "cells": cells} if (row["series"] or 1) > 1 else None,
            "worst": worst,
            "diagnoses": [
                each | {"since": each["since_s"], "until": each["until_s"], "holds": each["until_s"] is None}
                for each in findings
            ],
            "cell_number": number,
            "cell_days": [
                {name: day[name] for name in day if name.startswith(("time_s", *_CELL_FIGURES))} for day in past
            ],
        }


def _thinned(rows: list[Any]) -> list[Any]:
    return rows[:: -(len(rows) // MOST_POINTS + 1)][::-1]


def _worst(cells: list[dict[str, Any]], weakest: int | None) -> list[int]:
    """Those with findings, then the weakest, then the lowest."""
    order = sorted(cells, key=lambda cell: (not cell["findings"], cell["cell"] != weakest, cell["soc_difference"]))
    return [cell["cell"] for cell in order]


def _row(status: dict[str, Any], row: dict[str, Any]) -> dict[str, Any]:
    findings = status["findings"] if status["status"] in ("urgent", "service", "watch") else []
    is_named = bool(findings) and findings[0]["severity"] == status["status"]
    charge = {name: row[name] for name in _CHARGE} | {"time_s": row["last_s"], "flags": (row["flags"] or "").split()}
    health = {name: row[name] for name in DAILY_FIGURES} | {"evidence": (row["evidence"] or "").split()}
    return {
        "cell_id": status["cell_id"],
        "status": status["status"],
        "status_text": status["status"] + (f": {findings[0]['finding'].replace('_', ' ')}" if is_named else ""),
        "silent_s": max(silence_s(row, time.time())[0], 0) if row["samples"] else None,
        "charge": charge if row["samples"] else None,
        "health": health,
    }
