"""The parts of a fleet's page: what has changed lately, and each type's health against its age and its cycles."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import select

from cellgauge.report.charts import Axis, Chart, Point, around
from cellgauge.report.dossier import Row, health_of
from cellgauge.report.verdict import change_of
from cellgauge.report.warranty import is_seen_from_new
from cellgauge.report.words import YEAR_S, in_service_s, percent, sentence
from cellgauge.store import schema
from cellgauge.store.database import MOST_KEYS, Database
from cellgauge.store.schema import DAY_S
from cellgauge.store.status import STALE_DAYS
from estimators.interface import PERCENT, Z_95

RECENT_DAYS = 30
_EARLIER_DAYS = 7  # within which a battery must have an SoH from before that time
_EVENTS = {
    "capacity_test": "Its capacity was tested.",
    "cell_replaced": "A cell was replaced.",
    "reset": "Another battery took its place.",
    "retire": "It was retired.",
}


class Change(NamedTuple):
    row: Row
    time_s: float | None
    words: str


def newest_s(rows: Sequence[Row]) -> float | None:
    """The date of the fleet's newest sample."""
    return max((row["last_s"] for row in rows if row["dated"] and row["samples"]), default=None)


def changes_of(database: Database, rows: Sequence[Row]) -> list[Change]:
    """In the `RECENT_DAYS` up to the fleet's newest sample; for a log without dates, up to its own."""
    end_s, found = newest_s(rows) or 0.0, defaultdict[int, list[tuple[float | None, str]]](list)
    from_s = {
        row["id"]: (end_s if row["dated"] else row["last_s"]) - RECENT_DAYS * DAY_S for row in rows if row["samples"]
    }
    by_key, findings, events, days = {row["id"]: row for row in rows}, schema.findings, schema.events, schema.days
    earlier: dict[int, Any] = {}
    with database.reading() as connection:
        for each in connection.execute(select(findings).order_by(findings.c.since_s)):
            if (start_s := from_s.get(each.battery)) is not None:
                name = each.finding.replace("_", " ") + f" in cell {each.cell}" * bool(each.cell)
                times_s = {"began": each.since_s, "ended": each.until_s}
                found[each.battery] += [
                    (at_s, sentence(f"{name} {what}"))
                    for what, at_s in times_s.items()
                    if at_s is not None and at_s > start_s
                ]
        for key, time_s, message in connection.execute(select(*events.c["battery", "time_s", "message"])):
            if key in from_s and time_s > from_s[key] and (words := _EVENTS.get(json.loads(message)["event"])):
                found[key].append((time_s, words))
        starts = defaultdict[int, set[int]](set)
        for key, start_s in from_s.items():
            starts[int(start_s // DAY_S)].add(key)
        for last, keys in starts.items():
            query = select(days).where(days.c.day.between(last - _EARLIER_DAYS, last), days.c.soh.is_not(None))
            query = query.where(days.c.battery.in_(keys)) if len(keys) < MOST_KEYS else query
            earlier |= {
                each["battery"]: each
                for each in connection.execute(query.order_by(days.c.day)).mappings()
                if each["battery"] in keys
            }
    for key, start_s in from_s.items():
        row, then = by_key[key], earlier.get(key)
        if row["first_s"] > start_s:
            found[key].append((row["first_s"], "Its data began."))
        elif then and health_of(row) and change_of(then, row):
            found[key].append((row["last_s"], f"Its SoH went from {percent(then['soh'])} to {percent(row['soh'])}."))
        if row["dated"] and not row["retired"] and start_s < row["last_s"] < end_s - STALE_DAYS * DAY_S:
            found[key].append((row["last_s"], "Its data stopped."))
    return [Change(row, *each) for row in rows for each in sorted(found[row["id"]], key=lambda each: each[0] or 0)]


def type_charts(rows: Sequence[Row]) -> Iterator[tuple[str, list[Chart]]]:
    """A hollow dot is a battery whose earlier life was not seen, so that its age or its cycles are too low."""
    types = defaultdict[str, list[Row]](list)
    for row in rows:
        if health_of(row) and not row["retired"]:
            types[row["type"]].append(row)
    for name, own in sorted(types.items()):
        ends = [PERCENT * (row["soh"] + side * Z_95 * row["soh_std"]) for row in own for side in (-1, 1)]
        health, charts = around("State of health, %", [*ends, PERCENT], 10), []
        for title, measure in (("age, years", _age), ("full cycles under load", _cycles)):
            points = [
                Point(
                    x,
                    PERCENT * row["soh"],
                    PERCENT * Z_95 * row["soh_std"],
                    "" if is_whole else "hollow",
                    row["cell_id"],
                )
                for row in own
                for x, is_whole in [measure(row)]
            ]
            charts.append(
                Chart(Axis(title, 0, 1.1 * max(each.x for each in points) or 1), health, height=190).dots(points)
            )
        yield name, charts


def _age(row: Row) -> tuple[float, bool]:
    start_s = in_service_s(row) if row["dated"] else None
    return max(row["last_s"] - (row["first_s"] if start_s is None else start_s), 0) / YEAR_S, start_s is not None


def _cycles(row: Row) -> tuple[float, bool]:
    return row["equivalent_cycles"] or 0.0, is_seen_from_new(row)
