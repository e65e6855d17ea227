"""A report's files. Each page stands alone: it needs no network, and runs no script."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from cellgauge.report import battery_charts, fleet, passport, usage, verdict, words
from cellgauge.report.dossier import Dossier, Row, health_of
from cellgauge.report.names import INDEX, file_names
from cellgauge.report.usage import TemperatureRange
from cellgauge.report.warranty import is_seen_from_new, warranty_of
from cellgauge.store.database import Database
from cellgauge.store.status import STATUSES, is_misfit, rank_of, span_text, status_of

PAGE, PASSPORT = ".html", ".passport.json"
POLICY = "default-src 'none'; style-src 'unsafe-inline'"
"""The pages' Content-Security-Policy."""
UNSEEN_SHARE = 0.1  # of its cycles: with more use than this in the gaps, the count is too low to judge by


@cache
def _templates() -> Environment:
    found = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.globals |= {"words": words, "verdict": verdict, "span": span_text, "counting": usage, "policy": POLICY}
    found.globals |= {"health_of": health_of, "version": version("cellgauge")}
    return found


class Report:
    """Of the batteries with these `rows` of `batteries`, as they are now. Its methods raise `StoreError`."""

    def __init__(self, database: Database, rows: Iterable[Row], limits: TemperatureRange | None = None) -> None:
        self._database, self._limits, self._now_s = database, limits, time.time()
        self._rows = {row["cell_id"]: row for row in rows}
        self.names = file_names(self._rows)
        """Each battery's file, without its ending."""
        self._peers: dict[str, dict[str, float]] = defaultdict(dict)
        for cell_id, row in self._rows.items():
            if health_of(row) and not row["retired"]:
                self._peers[row["type"]][cell_id] = row["soh"]

    def dossier(self, cell_id: str) -> Dossier:
        return Dossier.read(self._database, self._rows[cell_id], self._limits)

    def page(self, dossier: Dossier) -> str:
        row, counted, status = dossier.row, dossier.usage, status_of(dossier.row, self._now_s)
        is_unbroken = not counted or counted.unseen_soc / 2 <= UNSEEN_SHARE * dossier.cycles
        return self._render(
            "battery.html",
            dossier=dossier,
            row=row,
            usage=counted,
            status=status["status"],
            is_misfit=is_misfit(row),
            is_seen_from_new=is_seen_from_new(row),
            tasks=verdict.tasks_of(row, status, self._now_s),
            others=[soh for cell_id, soh in self._peers[row["type"]].items() if cell_id != row["cell_id"]],
            warranty=warranty_of(row, self._now_s, dossier.cycles, is_unbroken),
            charts=battery_charts,
            no_passport=passport.refusal(dossier),
        )

    def passport(self, dossier: Dossier) -> str:
        """Unless there is a `passport.refusal`."""
        return json.dumps(passport.passport_of(dossier), indent=2, allow_nan=False) + "\n"

    def index(self, ids: Sequence[str] = ()) -> str:
        """The page of these batteries, or of all."""
        statuses = sorted((status_of(self._rows[each], self._now_s) for each in ids or self._rows), key=rank_of)
        rows, counts = [self._rows[each["cell_id"]] for each in statuses], Counter(each["status"] for each in statuses)
        tasks = [
            (row, task)
            for row, status in zip(rows, statuses, strict=True)
            for task in verdict.tasks_of(row, status, self._now_s)
        ]
        return self._render(
            f"{INDEX}{PAGE}",
            ranking=list(zip(rows, statuses, strict=True)),
            counts={name: counts[name] for name in STATUSES if counts[name]},
            tasks=sorted(tasks, key=lambda each: STATUSES.index(each[1].level)),
            changes=fleet.changes_of(self._database, rows),
            newest_s=fleet.newest_s(rows),
            recent_days=fleet.RECENT_DAYS,
            types=list(fleet.type_charts(rows)),
        )

    def _render(self, template: str, **values: Any) -> str:
        def link(row: Row, ending: str = PAGE) -> str:
            return f"./{quote(self.names[row['cell_id']])}{ending}"

        return _templates().get_template(template).render(values, now_s=self._now_s, link=link)
