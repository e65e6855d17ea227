"""The first page of a battery's report, in plain words: how it is, how sure that is, and what to do."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

from cellgauge.report.dossier import Dossier, Row
from cellgauge.report.words import YEAR_S, amount, counted, listed, moment, percent, sentence, when
from cellgauge.store.schema import DAY_S
from cellgauge.store.status import is_misfit, silence_s, span_text, status_reasons
from estimators.interface import PERCENT, Z_95

HEADLINES = {
    "urgent": "Act now: a fault may be a danger",
    "service": "It needs service",
    "worn": "It is worn",
    "mismatch": "We cannot tell: its data do not fit its description",
    "watch": "It needs watching",
    "stale": "Its data are out of date",
    "unknown": "We cannot tell yet",
    "ok": "No problem was found",
    "retired": "It is out of service",
}
WIDE = 0.05  # the half-width of an SoH's interval from which a capacity test is worth its trouble
SEEN_LOW_SOC = 0.3  # lost lithium shows only below about this
SMALL_GAIN = 0.01  # of the battery's energy
LONGEST_FORECAST_S = 30 * YEAR_S  # calendar ageing ends a battery by then, and the forecast does not know of that
_LIKE_STDS = 1.5  # an earlier SoH is compared with today's if it was nearly as certain
_EVIDENCE = {
    "full_cycle": "the charge counted in full discharges",
    "soc_points": "how its voltage followed the charge in daily use",
    "discharge_curve": "the shape of its discharges",
    "charge_curve": "the shape of its charges",
    "pulses": "check-up pulses",
    "entropy": "the entropy of its voltage",
    "initial_soh": "a stated or tested capacity",
}
_TEST = "A capacity test would settle it: a full charge, and then a steady discharge until empty, at room temperature."
_CHECK_MODEL = "Check the chemistry, the capacity and the count of cells that were given for it, and then its sensors."


class Task(NamedTuple):
    """`level` is a status, and `reasons` are sentences."""

    level: str
    action: str
    reasons: list[str]


def tasks_of(row: Row, status: Mapping[str, Any], now_s: float) -> list[Task]:
    """What to do about a battery, the most pressing first. Findings with one action are one task."""
    if row["retired"]:
        return []
    grouped: dict[tuple[str, str], list[str]] = defaultdict(list)
    for each in status["findings"]:
        since = f" (since {when(row, each['since_s'])})" * (each["since_s"] is not None)
        grouped[each["severity"], each["action"]].append(sentence(each["detail"] + since))
    tasks = [Task(*key, reasons) for key, reasons in grouped.items()]
    for level, words in status_reasons(row, now_s):
        action = {
            "worn": "Plan its replacement, or claim under its warranty.",
            "mismatch": _CHECK_MODEL,
            "watch": "Check its sensors and their wires." if "sensor" in words else "Test its capacity.",
            "stale": "Check its logger, and bring its data up to date.",
            "unknown": "Test its capacity, or wait for more data." if row["samples"] else "Send its data.",
        }.get(level)
        tasks += [Task(level, action, [sentence(words.partition(";")[0].split(": it takes")[0])])] if action else []
    return sorted(tasks, key=lambda task: list(HEADLINES).index(task.level))


def basis(dossier: Dossier) -> str:
    """What its SoH rests on."""
    row, kinds = dossier.row, [_EVIDENCE.get(name, name) for name in dossier.row["evidence"].split()]
    tests = [each for each in dossier.events if each["event"] == "capacity_test"]
    tested = f" Its last capacity test was on {when(row, max(each['time_s'] for each in tests))}." if tests else ""
    size = f"{amount(row['capacity_ah'], 'Ah')} of its rated {row['rated_ah']:g}\N{NO-BREAK SPACE}Ah"
    return f"It holds about {size}. That rests on {listed(kinds) or 'its logged use'}.{tested}"


def place(health: tuple[float, float], others: Sequence[float]) -> str:
    """Among the SoH of the `others` of its type."""
    if not others:
        return "No other battery of its type has an SoH to compare with."
    (soh, soh_std), usual = health, median(others)
    rank = f"It ranks {1 + sum(each > soh for each in others):,} of {len(others) + 1:,} in its type, best first."
    if abs(soh - usual) < Z_95 * soh_std:
        return f"{rank} It cannot be told from the others, which typically have {percent(usual)}."
    return (
        f"{rank} It is clearly {'above' if soh > usual else 'below'} the others, which typically have {percent(usual)}."
    )


def trend(dossier: Dossier) -> str:
    """An estimate moves as it grows more certain, so only a change between like estimates is taken for ageing."""
    row = dossier.row
    like = [each for each in dossier.days if each["soh_std"] < _LIKE_STDS * row["soh_std"]]
    if not like or (span_s := row["last_s"] - like[0]["time_s"]) < 2 * DAY_S:
        return "There are too few days with an SoH to show a trend."
    if (change := change_of(like[0], row)) is None:
        return f"In the last {span_text(span_s)}, its SoH has changed by less than its uncertainty."
    how = "fallen" if change < 0 else "risen"
    after = " A rise is a correction of the estimate, or a repair." * (change > 0)
    return (
        f"In the last {span_text(span_s)}, its SoH has {how} by about {counted(PERCENT * abs(change), 'point')}.{after}"
    )


def change_of(then: Row, now: Row) -> float | None:
    """Of the SoH, if each figure lies outside the other's interval."""
    change = now["soh"] - then["soh"]
    return change if abs(change) > Z_95 * max(now["soh_std"], then["soh_std"]) else None


def end_of_life(row: Row) -> str:
    """For a battery that has an SoH."""
    limit = f"its end of life, which is an SoH of {percent(row['end_of_life'])}"
    if row["soh"] < row["end_of_life"]:
        return f"It has {'probably ' * (row['soh'] + Z_95 * row['soh_std'] > row['end_of_life'])}passed {limit}."
    if row["rul_days"] is None:
        return f"There is no date yet for {limit}. A forecast takes a fade that is clearly larger than the uncertainty."

    def date(days: float | None) -> str:
        if days is None or days * DAY_S > LONGEST_FORECAST_S:
            return "more than 30 years on"
        if row["dated"]:
            return f"{moment(row['last_s'] + days * DAY_S):%B %Y}"
        return f"{span_text(days * DAY_S)} after the log's end"

    bounds = f"{date(row['rul_days_low'])} and {date(row['rul_days_high'])}"
    return f"At the present use, expect {limit}, around {date(row['rul_days'])}. It is likely between {bounds}."


def gains(dossier: Dossier) -> str | None:
    """What balancing or a new cell would give back, if that is known."""
    row, whole_wh = dossier.row, dossier.nominal_v and dossier.nominal_v * dossier.row["rated_ah"]
    if row["balancing_gain_wh"] is None or is_misfit(row):
        return None

    if whole_wh and max(row["balancing_gain_wh"], row["replacement_gain_wh"]) < SMALL_GAIN * whole_wh:
        return f"Neither balancing nor a new cell would give back as much as {percent(SMALL_GAIN)} of its energy."

    def gain(energy_wh: float) -> str:
        if not whole_wh:
            return f"about {amount(energy_wh, 'Wh')}"
        if energy_wh < SMALL_GAIN * whole_wh:
            return f"less than {percent(SMALL_GAIN)} of its energy"
        return f"about {amount(float(f'{energy_wh:.2g}'), 'Wh')}, or {percent(energy_wh / whole_wh)} of its energy"

    replacing = (
        f"Replacing cell {row['weakest_cell']}, the weakest, would give back {gain(row['replacement_gain_wh'])}."
    )
    return f"Balancing the cells would give back {gain(row['balancing_gain_wh'])}. {replacing}"


def unknowns(dossier: Dossier, now_s: float) -> list[str]:
    """What is not known, each with what would settle it."""
    row, usage, health, found = dossier.row, dossier.usage, dossier.health, []
    if not row["samples"]:
        return ["There are no samples of this battery yet."]
    if is_misfit(row):
        return [
            f"Its voltage does not behave as its description says, so its charge, its health and its cells are "
            f"not known. {_CHECK_MODEL}"
        ]
    if not health:
        needs = sentence(row["reason"].removeprefix("no evidence yet: ")) if row["reason"] else _TEST
        found.append(f"Its use so far does not show its capacity. {needs}")
    elif Z_95 * health[1] > WIDE:
        found.append(f"Its SoH is known only to ±{counted(PERCENT * Z_95 * health[1], 'point')}. {_TEST}")
    if health and usage and (usage.lowest_soc or 0) > SEEN_LOW_SOC:
        seen = f"It was never seen below {percent(usage.lowest_soc or 0)} charge"
        found.append(
            f"{seen}, and some ageing shows only there. Its SoH may be lower than stated. "
            "One deep discharge would show that."
        )
    if (row["series"] or 1) > 1 and not dossier.cells:
        found.append("A weak cell may go unnoticed, because the data do not have each cell's voltage. Log those too.")
    elif row["cannot_tell"]:
        found.append(f"A weak cell may go unnoticed, because {row['cannot_tell']}.")
    if usage and usage.temperature_c is None:
        found.append("Heat and frost cannot be seen, because the data have no temperature.")
    silent_s, limit_s = silence_s(row, now_s)
    if silent_s > limit_s:
        found.append(f"Its newest data are {span_text(silent_s)} old. Nothing is known of the time since then.")
    return found
