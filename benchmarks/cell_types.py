"""The public cell types that SoC is scored on, and the scenarios that their logs are put through."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellgauge.logs import read_log
from cellgauge.output.intervals import Z_95_POINTS
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import Floats, Recording
from estimators.methods.fused.trials import GAIN_ERROR, OFFSET_H, SETTLING_S, SPARSE_NOISE_V, SPARSE_S
from estimators.model import Model, Part
from estimators.models.starter import starter_model
from estimators.registry import CHEMISTRIES

DAY_S = 86_400.0
COLD_DEPTHS, STALE_ERROR, WORN_SOH = (0.25, 0.5), 0.3, 0.85
SAME_TYPE = {"lg_m50t": ("Chen2020",), "a123_sister": ("a123_18650",)}
"""Other names under which a cell's type stands in the library."""
HALVES = (
    ("a123_18650", "a123_sister", "inr20r", "dmegc", "leaf_lmo", "samsung_30t", "hakadi_na"),
    ("atl_lfp", "ae_lfp", "pan18650pf", "lg_m50t", "e2"),
)
HALVES_FILE = Path(__file__).with_name("halves.json")
"""For each half, the starters' settings as tuned on the other half alone."""


class CellType(NamedTuple):
    name: str
    chemistry: str
    rated_ah: float
    capacity_ah: float
    train: list[Recording]
    test: list[Recording]
    skipped: tuple[str, ...]

    def starter(self, left_out: bool = True) -> Model:
        without = (self.name, *SAME_TYPE.get(self.name, ())) if left_out else ()
        return starter_model(
            self.chemistry if self.chemistry in CHEMISTRIES else "auto", self.rated_ah, without=without
        )


class Case(NamedTuple):
    scenario: str
    log: Recording
    hint: float | None = None
    history: Recording | None = None
    """What the estimator sees first, with no reference."""


class Figures(NamedTuple):
    """In SoC points and percent."""

    rmse: float
    held: float
    half_width: float
    interval_score: float
    """Gneiting and Raftery's: the interval's width, and 40 times what the truth lies outside it."""
    mismatched: float

    def __str__(self) -> str:
        return f"{self.rmse:5.2f} ({self.held:3.0f}, ±{self.half_width:4.1f})"


def cell_types(data: Path, splits: Sequence[str] = ("train", "test")) -> Iterator[CellType]:
    for path in sorted(data.glob("soc*/*/cell.json")):
        cell = json.loads(path.read_text())
        logs = {"train": list[Recording](), "test": list[Recording]()}
        for split in splits:
            logs[split] = [read_log(each) for each in sorted((path.parent / cell.get(split, split)).glob("*.csv"))]
        facts = (cell["chemistry"], cell["rated_ah"], cell["capacity_ah"])
        yield CellType(path.parent.name, *facts, logs["train"], logs["test"], tuple(cell.get("skip", ())))


def tuned(model: Model, settings: dict[str, float], key: str = "tuning") -> Model:
    part = model.part("fused")
    return model.with_part("fused", Part({**part.settings, key: settings}, part.arrays))


def partway(log: Recording, depths: Sequence[float] = COLD_DEPTHS) -> list[Recording]:
    used = log.soc[0] - log.soc
    return [log[int(np.argmax(used > depth * used.max())) :] for depth in depths]


def fitted_cases(log: Recording, capacity_ah: float, signs: Sequence[int] = (1, -1)) -> Iterator[Case]:
    first = float(log.soc[0].clip(0, 1))
    yield Case("known", log, first)
    yield Case("wrong", log, (first + 0.5) % 1)
    parts = partway(log)
    yield from (Case("cold", part) for part in parts)
    for sign in (1, -1):
        yield Case("stale", parts[-1], float(np.clip(parts[-1].soc[0] + sign * STALE_ERROR, 0, 1)))
    for sign in signs:
        yield Case("offset", replace(log, current_a=log.current_a + sign * capacity_ah / OFFSET_H))
        yield Case("gain", replace(log, current_a=log.current_a * (1 + sign * GAIN_ERROR)))
    thinned = log[::SPARSE_S]
    noise_v = np.random.default_rng(0).normal(0, SPARSE_NOISE_V, len(thinned))
    yield Case("sparse", replace(thinned, voltage_v=thinned.voltage_v + noise_v))


def starter_cases(log: Recording, history: Recording, depths: Sequence[float] = COLD_DEPTHS) -> Iterator[Case]:
    yield Case("whole", log)
    yield from (Case("cold", part) for part in partway(log, depths))
    yield Case("worn", replace(log, current_a=log.current_a * WORN_SOH))
    for part in partway(log, depths):
        later = replace(part, time_s=part.time_s - part.time_s[0] + history.time_s[-1] + DAY_S)
        yield Case("learned", later, history=history)


def chained(logs: Sequence[Recording]) -> Recording:
    """The logs one after another, with a day of no data between them."""
    starts = np.cumsum([0.0, *(np.ptp(log.time_s) + DAY_S for log in logs[:-1])])
    columns = [
        (log.time_s - log.time_s[0] + start, log.voltage_v, log.current_a, log.temperature_c, log.soc)
        for log, start in zip(logs, starts, strict=True)
    ]
    return Recording("history", *map(np.concatenate, zip(*columns, strict=True)))


def run_cases(estimator: Estimator, cases: Iterable[Case]) -> dict[str, Figures]:
    """Each scenario's mean over its cases, where the reference lies from 0 to 1. Only `known` is scored at once."""
    rows, taught = defaultdict(list), dict[int, Floats]()
    for scenario, log, hint, history in cases:
        states = estimator.start(initial_soc=hint)
        if history is not None:
            if id(history) not in taught:
                taught[id(history)] = estimator.step(states, history.samples)[0]
            states = taught[id(history)]
        found = estimator.step(states, log.samples)[1]
        settled = log.time_s - log.time_s[0] >= (0 if scenario == "known" else SETTLING_S)
        scored = settled & (log.soc >= 0) & (log.soc <= 1)
        if scored.any():
            error, width = 100 * np.abs(found.soc - log.soc)[scored], Z_95_POINTS * found.soc_std[scored]
            interval_score = np.mean(2 * width + 40 * np.maximum(error - width, 0))
            shares = 100 * np.mean(error <= width), 100 * np.mean(found.flags & Flag.MODEL_MISMATCH > 0)
            rows[scenario].append((np.sqrt(np.mean(error**2)), shares[0], width.mean(), interval_score, shares[1]))
    return {scenario: Figures(*np.mean(each, axis=0)) for scenario, each in rows.items()}


def show(rows: dict[str, dict[str, Figures]]) -> None:
    """A table of RMSE (how often the interval held, its half-width), with each scenario's mean."""
    scenarios = list(dict.fromkeys(scenario for row in rows.values() for scenario in row))
    means = {name: Figures(*np.mean([row[name] for row in rows.values() if name in row], axis=0)) for name in scenarios}
    print(" " * 16, *(f"{name:>18}" for name in scenarios), sep="  ")
    for name, row in (rows | {"mean": means}).items():
        print(f"{name:16}", *(f"{row.get(scenario, '')!s:>18}" for scenario in scenarios), sep="  ", flush=True)
