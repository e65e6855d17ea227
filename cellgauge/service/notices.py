"""What has changed for a battery's owner. Each change is noted once, in the transaction that queues its message."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from cellgauge.store import schema
from cellgauge.store.database import MOST_KEYS, Database, insert
from cellgauge.store.status import silence_s, span_text
from estimators.packs.diagnoses import SEVERITIES

NEARLY_SILENT = 0.8  # of the time after which a battery is silent. Once one is, those are named with it
SETTLE_S = 6 * 3600.0  # a model counts as fitting again when it has done so for this long

Row = Mapping[str, Any]


class Notice(NamedTuple):
    """`level` is a severity, or "ended"."""

    level: str
    title: str
    body: str


class Noticer:
    """`targets` are the digests of those who are to be told."""

    def __init__(self, database: Database, targets: Sequence[str]) -> None:
        self._database, self._targets = database, targets

    def look(self, rows: Sequence[Row], now_s: float, listens: bool) -> None:
        """At these rows of `batteries`. Unless the service `listens` and has for a while, none can be called silent."""
        notices, keys = schema.notices, [row["id"] for row in rows]
        with self._database.reading() as connection:
            query = select(notices).where(notices.c.battery.in_(keys)) if len(keys) < MOST_KEYS else select(notices)
            before = {each.battery: each.told for each in connection.execute(query)}
        told = {row["id"]: json.loads(before.get(row["id"], "{}")) for row in rows}
        overdue = listens and any(_silent_share(row, now_s) > 1 and "silent" not in told[row["id"]] for row in rows)
        found: dict[int, list[Notice]] = {}
        with self._database.reading() as connection:
            for row in rows:
                found[row["id"]] = list(_changes(connection, row, told[row["id"]], now_s, overdue))
        changed = {key: text for key, own in told.items() if (text := json.dumps(own)) != before.get(key, "{}")}
        if not changed:
            return
        with self._database.writing() as connection:
            for key, text in changed.items():
                if key not in before:
                    connection.execute(notices.insert().values(battery=key, told=text))
                elif not connection.execute(
                    notices.update().where(notices.c.battery == key, notices.c.told == before[key]).values(told=text)
                ).rowcount:
                    continue  # another service has noted it
                queued = [
                    {"battery": key, "target": to, **each._asdict()} for each in found[key] for to in self._targets
                ]
                insert(connection, schema.outbox, queued)


def _silent_share(row: Row, now_s: float) -> float:
    if row["retired"] or not row["samples"]:
        return 0.0
    silent_s, limit_s = silence_s(row, now_s)
    return (now_s - row["heard_unix_s"] if row["silent_after_s"] else silent_s) / limit_s  # live, old samples count


def _changes(connection: Connection, row: Row, told: dict[str, Any], now_s: float, overdue: bool) -> Iterator[Notice]:
    """Brings `told` up to date."""
    name = row["cell_id"]
    if row["retired"]:
        told.clear()
        return
    yield from _findings(connection, row, told)
    share = _silent_share(row, now_s)
    if "silent" in told and told["silent"] != row["heard_unix_s"] and share < 1:
        del told["silent"]
        yield Notice(
            "ended", f"{name} is sending samples again", f"{name} is sending samples again. No action is needed."
        )
    elif "silent" not in told and overdue and share > NEARLY_SILENT:
        told["silent"], span = row["heard_unix_s"], span_text(share * silence_s(row, now_s)[1])
        action = "Check its logger, its bridge and the network."
        yield Notice("service", f"{name} has fallen silent", f"{name} has sent no sample for {span}. {action}")
    if row["misfit"]:
        if "misfit" not in told:
            action = "Check its chemistry, its capacity and its count of cells, and then its sensors."
            body = f"The model does not fit {name}, so its SoC and health are not known. {action}"
            yield Notice("service", f"{name}: the model does not fit", body)
        told["misfit"] = None
    elif "misfit" in told:
        told["misfit"] = told["misfit"] or now_s
        if now_s - told["misfit"] >= SETTLE_S:
            del told["misfit"]
            yield Notice("ended", f"{name}: the model fits again", f"The model fits {name} again. No action is needed.")


def _findings(connection: Connection, row: Row, told: dict[str, Any]) -> Iterator[Notice]:
    def title(cell: int | None, finding: str) -> str:
        return f"{row['cell_id']}: {finding.replace('_', ' ')}" + f" in cell {cell}" * bool(cell)

    known: dict[str, str] = told.pop("findings", {})
    holding: dict[str, str] = {}
    for cell, finding, _, _, severity, action, detail in json.loads(row["findings"] or "[]"):
        was = known.get(key := f"{cell or ''}/{finding}")
        if was is None or SEVERITIES.index(severity) > SEVERITIES.index(was):
            words = f"{title(cell, finding)} {'has grown ' * bool(was)}({severity})"
            yield Notice(severity, words, f"{row['cell_id']}: {detail}. {action}")
            was = severity
        holding[key] = was
    for key in sorted(known.keys() - holding.keys()):
        number, finding = key.split("/")
        words = f"{title(int(number or 0), finding)} has ended"
        yield Notice("ended", words, f"{words}. No action is needed.")
    if row["series"] and row["series"] > 1 and row["samples"]:
        table, newest_s = schema.findings, told.get("ended_s")
        query = select(table).where(table.c.battery == row["id"], table.c.until_s > (newest_s or -1e18))
        for each in connection.execute(query.order_by(table.c.until_s)):
            if newest_s is not None and f"{each.cell or ''}/{each.finding}" not in known.keys() | holding.keys():
                words = f"{title(each.cell, each.finding)} began and has ended ({each.severity})"
                yield Notice(
                    each.severity, words, f"{row['cell_id']}: {each.detail}. It no longer holds. {each.action}"
                )
            told["ended_s"] = each.until_s
        told.setdefault("ended_s", 0)
    if holding:
        told["findings"] = holding
