"""A battery's figures in the Product Condition model of IDTA 02035-5, version 1.0.1. It claims no conformity."""

from importlib.metadata import version
from typing import Any

from cellgauge.report.dossier import Dossier
from cellgauge.report.usage import EFFICIENCY_DAYS
from cellgauge.report.warranty import is_seen_from_new
from cellgauge.report.words import interval
from cellgauge.store.status import VAGUE_STD, date_of, is_misfit
from estimators.interface import PERCENT

VAGUE_SOC_STD = 0.25  # the 95 % interval then allows nearly any SoC
_WH_PER_KWH, _S_PER_MINUTE = 1000, 60
_EXTREMES = ("TimeExtremeHighTemp", "TimeExtremeLowTemp", "TimeExtremeHighTempCharging", "TimeExtremeLowTempCharging")


def refusal(dossier: Dossier) -> str | None:
    """Why it can have no passport file. The model requires an SoC and a count of cycles."""
    row = dossier.row
    if not dossier.usage or row["soc"] is None or row["equivalent_cycles"] is None:
        return "there are no samples to count"
    if is_misfit(row):
        return "the model does not fit, so the required SoC and cycles are not known"
    return "the required SoC is not known yet" if row["soc_std"] >= VAGUE_SOC_STD else None


def passport_of(dossier: Dossier) -> dict[str, Any]:
    """Unless there is a `refusal`. What the model has no place for stands under the key `cellgauge`."""
    row, usage = dossier.row, dossier.usage
    assert usage is not None
    updated = date_of(row["last_s"], row["dated"]) or date_of(row["heard_unix_s"])
    capacity_wh = dossier.capacity_wh if dossier.health and dossier.health[1] <= VAGUE_STD else None
    figures = {
        "EnergyThroughput": round(usage.discharged_wh / _WH_PER_KWH, 4),
        "CapacityThroughput": round(usage.discharged_ah, 3),
        "NumberOfFullCycles": int(dossier.cycles),
        "RemainingCapacity": capacity_wh and float(f"{capacity_wh / _WH_PER_KWH:.3g}"),
        "RemainingRoundTripEnergyEfficiency": usage.efficiency and round(PERCENT * usage.efficiency, 1),
        "StateOfCharge": round(PERCENT * row["soc"], 1),
    }
    document: dict[str, Any] = {
        name: {f"{name}Value": value, "LastUpdate": updated} for name, value in figures.items() if value is not None
    }
    temperatures = {} if usage.temperature_c is None else {"MeasuredTemp": round(usage.temperature_c, 1)}
    if temperatures and dossier.limits:
        temperatures |= zip(_EXTREMES, (usage.extreme_s / _S_PER_MINUTE).round(1).tolist(), strict=True)
    document["TemperatureInformation"] = temperatures | {"LastUpdate": updated}
    document["InformationOnAccidents"] = []
    if events := [each for each in dossier.findings if each["severity"] != "watch"]:
        document["NegativeEvents"] = [
            {
                "NegativeEventValue": each["detail"] + " (ended)" * (each["until_s"] is not None),
                "LastUpdate": each["until"] or updated,
            }
            for each in events
        ]
    return document | {"cellgauge": _remarks(dossier, capacity_wh)}


def _remarks(dossier: Dossier, capacity_wh: float | None) -> dict[str, Any]:
    row, usage = dossier.row, dossier.usage
    assert usage is not None
    before = "" if is_seen_from_new(row) else " Use before the first sample is not known."
    remarks = {
        "cell_id": row["cell_id"],
        "version": version("cellgauge"),
        "notice": "Estimates from logged data. They claim no conformity and no certification.",
        "totals": "Throughputs, cycles and times cover only the time that was seen, which is "
        f"{PERCENT * dossier.coverage:.0f} % of the time from the first sample to the last.{before} "
        "Throughputs count discharge.",
        "accidents": "Logged data do not show accidents, so the list is empty.",
        "first_seen": date_of(row["first_s"], row["dated"]),
        "last_seen": date_of(row["last_s"], row["dated"]),
        "seen_s": round(usage.seen_s),
        "coverage": round(dossier.coverage, 4),
        "charged_kwh": round(usage.charged_wh / _WH_PER_KWH, 4),
        "charged_ah": round(usage.charged_ah, 3),
        "soc_interval_percent": [round(PERCENT * min(end, 1), 1) for end in interval((row["soc"], row["soc_std"]))],
        "efficiency_days": usage.efficiency and EFFICIENCY_DAYS,
        "temperature_range_c": dossier.limits,
    }
    if capacity_wh and dossier.health:
        ends = [end / row["soh"] * capacity_wh / _WH_PER_KWH for end in interval(dossier.health)]
        remarks["capacity_interval_kwh"] = [float(f"{end:.3g}") for end in ends]
    return {name: value for name, value in remarks.items() if value is not None}
