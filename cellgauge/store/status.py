"""Each battery's status and the reasons for it, worst first. It reads one row of each battery, and no history."""

import json
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import select

from cellgauge.store.database import MOST_KEYS, Database, StoreError, by_cell_id
from cellgauge.store.schema import DAY_S, FIGURES, batteries
from estimators.flags import SENSOR_FAULTS, Flag, flag_names
from estimators.interface import PERCENT, Z_95

STATUSES = ("urgent", "service", "worn", "mismatch", "watch", "stale", "unknown", "ok", "retired")
"""Worst first."""
STALE_DAYS = 3  # nightly files may miss a weekend
VAGUE_STD = 0.1  # of an SoH whose interval is wider than a battery's whole life
_DESCRIBED = (
    *("type", "chemistry", "rated_ah", "series", "end_of_life", "initial_soh", "in_service"),
    *("warranty_soh", "warranty_years", "warranty_cycles"),
)
_FIRST = ("samples", "soc", "soc_std", "soh", "soh_std", "capacity_ah", "equivalent_cycles")
_OTHERS = tuple(name for name in FIGURES if name not in (*_FIRST, "reason", "misfit"))
FIELDS = ("cell_id", "status", "why", "last_seen", *_FIRST, "findings", "first_seen", *_OTHERS, "reason", *_DESCRIBED)
"""Of each status, in order."""
_FAULTS = frozenset(flag_names(SENSOR_FAULTS & ~Flag.CURRENT_OFFSET))  # an offset is corrected for good


def date_of(time_s: float | None, dated: bool | None = True) -> str | None:
    """In ISO 8601, or None if it is no date."""
    try:
        return datetime.fromtimestamp(time_s // 1, UTC).isoformat().replace("+00:00", "Z") if dated and time_s else None
    except (OverflowError, ValueError, OSError):
        return None


def battery_rows(database: Database, ids: Sequence[str] = ()) -> list[dict[str, Any]]:
    """The rows of all batteries, or of those among `ids`."""
    query = select(batteries).where(batteries.c.cell_id.in_(ids)) if 0 < len(ids) <= MOST_KEYS else select(batteries)
    with database.reading() as connection:
        rows, wanted = by_cell_id(connection.execute(query)), set(ids)
    return [row for cell_id, row in rows.items() if not wanted or cell_id in wanted]


def fleet_status(database: Database, ids: Sequence[str] = (), now_s: float | None = None) -> list[dict[str, Any]]:
    """Those of all batteries, or of `ids`. Raises `StoreError` if one of them is unknown."""
    rows, wanted = battery_rows(database, ids), set(ids)
    if unknown := wanted - {row["cell_id"] for row in rows}:
        raise StoreError(f"{database.name} has no battery {min(unknown)!r}; `cellgauge status` lists those that it has")
    now_s = time.time() if now_s is None else now_s
    return sorted((status_of(row, now_s) for row in rows), key=rank_of)


def status_of(row: Mapping[str, Any], now_s: float) -> dict[str, Any]:
    """From a row of `batteries`."""
    findings = [_finding(each, row["dated"]) for each in json.loads(row["findings"])] if row["findings"] else []
    reasons = sorted(_reasons(row, findings, now_s), key=lambda each: STATUSES.index(each[0]))
    own = {
        "status": reasons[0][0],
        "why": "; ".join(words for _, words in reasons),
        "last_seen": date_of(row["last_s"], row["dated"]),
        "first_seen": date_of(row["first_s"], row["dated"]),
        "findings": findings,
    }
    return {name: own[name] if name in own else row[name] for name in FIELDS}


def silence_s(row: Mapping[str, Any], now_s: float) -> tuple[float, float]:
    """For a battery that has samples: the age of its newest, and the age at which that is stale."""
    newest_s = row["last_s"] if row["dated"] else row["heard_unix_s"] or now_s
    return now_s - newest_s, row["silent_after_s"] or STALE_DAYS * DAY_S


def span_text(seconds: float) -> str:
    """The likes of "3 hours"."""
    units = (("days", DAY_S), ("hours", 3600), ("minutes", 60))
    unit, length = next((each for each in units if seconds >= 2 * each[1]), ("seconds", 1))
    return f"{seconds / length:,.0f} {unit}"


def _finding(fields: list[Any], dated: bool) -> dict[str, Any]:
    cell, name, since_s, _, severity, action, detail = fields
    times = {"since": date_of(since_s, dated), "until": None, "since_s": since_s}
    return {"cell": cell, "finding": name, **times, "severity": severity, "action": action, "detail": detail}


def _reasons(row: Mapping[str, Any], findings: list[dict[str, Any]], now_s: float) -> list[tuple[str, str]]:
    """Each status that applies, with its words."""
    reasons = [(each["severity"], each["detail"]) for each in findings[:1] if row["samples"] and not row["retired"]]
    if reasons and len(findings) > 1:
        reasons.append((findings[0]["severity"], f"{len(findings) - 1} more finding{'s' * (len(findings) > 2)}"))
    reasons += status_reasons(row, now_s)
    if not (reasons or row["series"] in (None, 1)):
        return [("ok", f"cannot tell of its cells: {row['cannot_tell']}" if row["cannot_tell"] else "no findings")]
    return reasons or [("ok", "its health is above its limits")]


def is_misfit(row: Mapping[str, Any]) -> bool:
    """Whether its model does not fit, now or for much of the last days."""
    return bool(row["misfit"] or "model_mismatch" in (row["flags"] or "") or "does not follow" in (row["reason"] or ""))


def status_reasons(row: Mapping[str, Any], now_s: float) -> list[tuple[str, str]]:
    """Each status that applies for another reason than a finding, with its words."""
    if row["retired"]:
        return [("retired", "it is out of service")]
    if not row["samples"]:
        return [("unknown", "there are no samples yet")]
    misfit = ("mismatch", "the model does not fit; check its chemistry, capacity and count of cells")
    reasons = [misfit] if is_misfit(row) else _health(row)
    if faults := [name.replace("_", " ") for name in row["flags"].split() if name in _FAULTS]:
        reasons.append(("watch", f"a sensor or its reading is at fault: {', '.join(faults)}"))
    silent_s, limit_s = silence_s(row, now_s)
    if silent_s > limit_s:
        reasons.append(("stale", f"no sample for {span_text(silent_s)}"))
    if row["redo_s"] is not None:
        reasons.append(("stale", "its estimates are out of date; `ingest` or `serve` will redo them"))
    return reasons


def _health(row: Mapping[str, Any]) -> list[tuple[str, str]]:
    if (soh := row["soh"]) is None:
        return [("unknown", f"SoH: {row['reason']}")]
    spread, end = Z_95 * row["soh_std"], row["end_of_life"]
    limit, name = max((end, "its end of life"), (row["warranty_soh"] or 0, "its warranted SoH"))
    words = f"SoH is {PERCENT * soh:.0f} ± {PERCENT * spread:.0f} %"
    if soh + spread < limit:
        limit, name = (end, "its end of life") if soh + spread < end else (limit, name)
        return [("worn", f"{words}, below {name} of {PERCENT * limit:.0f} %")]
    if soh < limit:
        return [
            ("watch", f"{words}, probably below {name} of {PERCENT * limit:.0f} %; a capacity test would settle it")
        ]
    if soh - spread < limit or row["soh_std"] > VAGUE_STD:
        return [("unknown", f"{words}, which allows less than {name} of {PERCENT * limit:.0f} %")]
    return []


def rank_of(status: dict[str, Any]) -> tuple[Any, ...]:
    """Within a status, the least healthy come first, and those of unknown health last."""
    return STATUSES.index(status["status"]), status["soh"] is None, status["soh"], status["cell_id"]
