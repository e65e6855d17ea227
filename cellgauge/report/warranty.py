"""Whether a battery is within the terms of its warranty. Each term is judged on its own."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from cellgauge.report.dossier import health_of
from cellgauge.report.words import YEAR_S, between, counted, day, in_service_s, interval, percent
from cellgauge.store.schema import DAY_S

Answer = Literal["outside", "too close to call", "cannot tell", "within"]
_WORST_FIRST: tuple[Answer, ...] = ("outside", "too close to call", "cannot tell", "within")
FROM_NEW_S = 30 * DAY_S  # samples that begin this soon after it went into service have all but a few of its cycles
CYCLES_ERROR = 0.1  # a cycle is counted against the present capacity, which is known about this well


class Warranty(NamedTuple):
    """`answer` is the worst of the terms', and `terms` has a sentence for each."""

    answer: Answer
    terms: list[str]


def warranty_of(row: Mapping[str, Any], now_s: float, cycles: float, is_unbroken: bool) -> Warranty | None:
    """None without terms. Unless its log `is_unbroken`, the battery has made cycles that were not counted."""
    judged = [
        *([_health(row)] if row["warranty_soh"] else []),
        *([_years(row, now_s)] if row["warranty_years"] else []),
        *([_cycles(row, cycles, is_unbroken)] if row["warranty_cycles"] else []),
    ]
    if not judged:
        return None
    return Warranty(min((answer for answer, _ in judged), key=_WORST_FIRST.index), [words for _, words in judged])


def is_seen_from_new(row: Mapping[str, Any]) -> bool:
    start_s = in_service_s(row)
    return bool(start_s is not None and row["dated"] and row["samples"] and row["first_s"] < start_s + FROM_NEW_S)


def _health(row: Mapping[str, Any]) -> tuple[Answer, str]:
    warranted = f"the warranted {percent(row['warranty_soh'])}"
    if not (health := health_of(row)):
        return "cannot tell", f"There is no SoH to compare with {warranted}."
    low, high = interval(health)
    if low >= row["warranty_soh"]:
        return "within", f"Its SoH is above {warranted}."
    if high < row["warranty_soh"]:
        return "outside", f"Its SoH is below {warranted}."
    return "too close to call", f"Its SoH of {between(health)} may lie on either side of {warranted}."


def _years(row: Mapping[str, Any], now_s: float) -> tuple[Answer, str]:
    term = f"{row['warranty_years']:g} year{'s' * (row['warranty_years'] != 1)}"
    if (start_s := in_service_s(row)) is None:
        return "cannot tell", f"The term is {term}, but the date when it went into service is not recorded."
    end_s = start_s + row["warranty_years"] * YEAR_S
    if end_s < now_s:
        return "outside", f"The term of {term} ended on {day(end_s)}."
    return "within", f"The term of {term} runs" + (f" until {day(end_s)}." if end_s < now_s + 100 * YEAR_S else " on.")


def _cycles(row: Mapping[str, Any], cycles: float, is_unbroken: bool) -> tuple[Answer, str]:
    limit = row["warranty_cycles"]
    words = f"{cycles:,.0f} of the {counted(limit, 'warranted cycle')} were counted"
    if cycles > (1 + CYCLES_ERROR) * limit:
        return "outside", f"{words}."
    if not (is_unbroken and is_seen_from_new(row)):
        return "cannot tell", f"{words}, but the data do not cover all its use."
    return "within" if cycles < (1 - CYCLES_ERROR) * limit else "too close to call", f"{words}."
