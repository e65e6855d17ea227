"""Figures and dates as a report writes them."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from cellgauge.store.schema import DAY_S
from cellgauge.store.status import date_of
from estimators.interface import PERCENT, Z_95

YEAR_S = 365.25 * DAY_S


def percent(share: float) -> str:
    return f"{PERCENT * share:z.0f}\N{NO-BREAK SPACE}%"


def interval(health: tuple[float, float]) -> tuple[float, float]:
    """The 95 % interval."""
    return max(health[0] - Z_95 * health[1], 0.0), health[0] + Z_95 * health[1]


def between(health: tuple[float, float]) -> str:
    low, high = interval(health)
    return f"{PERCENT * low:.0f} to {percent(high)}"


def amount(value: float, unit: str) -> str:
    """Three digits, with a prefix for energy."""
    for prefix, size in (("M", 1e6), ("k", 1e3)) if unit == "Wh" else ():
        if value >= size:
            return amount(value / size, prefix + unit)
    return f"{value:,.0f}\N{NO-BREAK SPACE}{unit}" if value >= 100 else f"{value:z.3g}\N{NO-BREAK SPACE}{unit}"


def counted(count: float, one: str, many: str | None = None) -> str:
    return f"{count:,.0f} {one if round(count) == 1 else many or one + 's'}"


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))


def moment(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def day(time_s: float) -> str:
    """Of a Unix time."""
    return f"{moment(time_s).day} {moment(time_s):%b %Y}"


def when(row: Mapping[str, Any], time_s: float | None) -> str:
    """A time on a battery's clock: a date, or else the day of its log."""
    if time_s is None or not row["samples"] or (row["dated"] and not date_of(time_s)):
        return "an unknown date"
    return day(time_s) if row["dated"] else f"day {max(time_s - row['first_s'], 0) // DAY_S + 1:.0f} of the log"


def in_service_s(row: Mapping[str, Any]) -> float | None:
    """In Unix time."""
    return datetime.fromisoformat(row["in_service"]).replace(tzinfo=UTC).timestamp() if row["in_service"] else None
