"""Models of simulated fleets, on batteries left out: `python -m benchmarks.service.fleet`. Needs PyBaMM.

Each battery has its own lithium, connections, sensors, weather and pace of ageing. Cars and home batteries are followed
from new for a year. Used cells are each met once, for half a cycle, as when they are sorted.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np
import pandas as pd
from numpy.random import Generator

import cellgauge
from benchmarks.service import duties, logs
from benchmarks.service.__main__ import SUBJECTS, Subject
from benchmarks.service.duties import DAY_S
from benchmarks.service.particle import Cell, Duty, cell_of
from estimators.interface import PERCENT, Z_95, Recording
from estimators.model import Model

LITHIUM_STD, CONNECTION_V = 0.015, 0.015  # a share; and the most that a battery's connections drop at 1C
SETTLING_S = 300.0


class Plan(NamedTuple):
    use: Callable[[Generator, int, str], Duty]
    batteries: int
    tested: int
    """So many of them have one test, at the end of their logs."""
    days: int
    left_out: int
    left_out_days: int


def sorting(random: Generator, days: int, chemistry: str) -> Duty:
    """A rest, and then about half the capacity out and in again at C/2."""
    hours, celsius = random.uniform(0.8, 1.0), random.uniform(20, 28)
    parts = ((0, 0.2), (-0.5, hours), (0, 0.2), (0.5, 1.4 * hours), (0, 0.2))
    return duties.joined([duties.steady(rate, span_h, 10, celsius) for rate, span_h in parts])


PLANS = {
    "cars": Plan(duties.commuting, 8, 4, 365, 8, 40),
    "homes": Plan(duties.solar, 8, 4, 365, 8, 150),
    "used cells": Plan(sorting, 40, 15, 1, 20, 1),
}


def battery(
    cell: Cell, subject: Subject, plan: Plan, days: int, span: tuple[float, float], random: Generator
) -> tuple[Recording, float]:
    """A log with its true SoC, and the capacity at its end."""
    cell = cell._replace(lithium=cell.lithium * random.normal(1, LITHIUM_STD))
    log = logs.in_service(cell, subject.chemistry, plan.use, days, random, span)
    drop_v = random.uniform(0, CONNECTION_V) * log.current_a / logs.NOMINAL_AH
    age = np.interp(log.time_s[-1], (0, days * DAY_S), span)
    return replace(log, voltage_v=log.voltage_v + drop_v), logs.truth(cell, float(age)).capacity_ah


def models(cell: Cell, subject: Subject, plan: Plan, random: Generator) -> dict[str, Model]:
    rated_ah, fleet, tests = logs.truth(cell, 0.0).capacity_ah, [], []
    for number in range(plan.batteries):
        age = random.uniform(0.3 if plan.days > 1 else 0.0, 1)
        log, capacity_ah = battery(cell, subject, plan, plan.days, (0.0 if plan.days > 1 else age, age), random)
        fleet.append(replace(log, name=str(number), soc=np.nan * log.soc))
        tests.append({"cell": str(number), "time_s": log.time_s[-1], "capacity_ah": capacity_ah})
    found = {"starter": cellgauge.starter_model(subject.chemistry, rated_ah)}
    for name, table in (("fleet", None), ("tested", pd.DataFrame(tests[: plan.tested]))):
        found[name] = cellgauge.fit(
            fleet,
            rated_ah,
            "fused",
            chemistry=subject.chemistry,
            initial_soh=1.0 if plan.days > 1 else None,
            capacities=table,
        )
    return found


def scores(subject: Subject, random: Generator) -> Iterator[dict[str, object]]:
    cell = cell_of(subject.parameter_set, subject.hysteresis_v, subject.empty_v)
    for use, plan in PLANS.items():
        fitted = models(cell, subject, plan, random)
        for age in random.uniform(0.05, 0.95, plan.left_out):
            log, capacity_ah = battery(cell, subject, plan, plan.left_out_days, (age, age + 0.02), random)
            for name, model in fitted.items():
                health, found = cellgauge.estimate_health(log, model), cellgauge.estimate(log, model)
                error, width = abs(health.soh[-1] - capacity_ah / model.capacity_ah), Z_95 * health.soh_std[-1]
                misses, rows = np.abs(found.soc - log.soc), log.time_s > log.time_s[0] + SETTLING_S
                yield {"cell": subject.parameter_set, "use": use, "model": name} | {
                    "given": error >= 0,
                    "SoH error": error,
                    "coverage": float(error <= width) if error >= 0 else np.nan,
                    "half-width": width,
                    "SoC RMSE": np.sqrt(np.mean(misses[rows] ** 2)),
                    "SoC coverage": np.mean(misses[rows] <= Z_95 * found.soc_std[rows]),
                }


@click.command(help=__doc__)
@click.option("--seed", default=200, show_default=True, help="Of the batteries, the weather and the sensors.")
def main(seed: int) -> None:
    rows = [
        row for number, subject in enumerate(SUBJECTS) for row in scores(subject, np.random.default_rng(seed + number))
    ]
    table = PERCENT * pd.DataFrame(rows).groupby(["use", "cell", "model"], sort=False).mean()
    print(
        table.round(1).to_string(), table.groupby(["use", "model"], sort=False).mean().round(1).to_string(), sep="\n\n"
    )


if __name__ == "__main__":
    main()
