"""Simulated packs on a starter model: false findings in healthy ones, the smallest leak found, and the intervals."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import click
import numpy as np

from cellgauge.output.intervals import Z_95
from cellgauge.packs import PackLog
from estimators.battery import BatteryEstimator
from estimators.interface import PERCENT
from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault, Pack, Period, simulate_pack

YEAR_DAYS, MONTH_DAYS = 365, 30
KINDS = {
    "NMC car, 96 cells, 1 mV": Pack(96, "nmc", 120, "vehicle", 30),
    "NMC storage, 14 cells, 10 mV": Pack(14, "nmc", 100, "storage", 60, 0.01),
    "LFP car, 96 cells, 1 mV": Pack(96, "lfp", 150, "vehicle", 30),
    "LFP storage, 16 cells, 1 mV": Pack(16, "lfp", 280, "storage", 60),
}
LEAKS = (0.01, 0.015, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2)
"""Shares of the capacity in 30 days."""
TRIALS, SUCCESSES = 10, 9
SMALL_CAPACITY = 0.9


def follow(pack: Pack, seed: int, days: int) -> Iterator[tuple[Period, PackLog]]:
    """After each day, the truth and the estimates."""
    model = starter_model(pack.chemistry, pack.capacity_ah)
    battery = BatteryEstimator(model)
    states, log = battery.start(), PackLog(battery.packs)
    for period in islice(simulate_pack(pack, seed), days):
        log.add(period.recording, battery.advance(states, period.recording.samples).described)
        yield period, log


def healthy(pack: Pack, seeds: range) -> str:
    """A year of each pack: its findings, and each month's errors and how often the 95 % intervals held."""
    found: Counter[str] = Counter()
    errors: dict[str, list[np.ndarray]] = {"soc_difference": [], "capacity_ratio": [], "resistance_ratio": []}
    for seed in seeds:
        for day, (period, log) in enumerate(follow(pack, seed, YEAR_DAYS), 1):
            if day % MONTH_DAYS == 0:
                cells, capacity, resistance = log.cells, period.capacity_ah, period.resistance
                truths = (
                    period.soc - period.soc.mean(),
                    capacity / capacity.mean(),
                    resistance / np.median(resistance),
                )
                for (name, each), truth in zip(errors.items(), truths, strict=True):
                    each.append(np.array([getattr(cells, name) - truth, getattr(cells, f"{name}_std")]))
        found.update(event.finding for event in log.events)
    lines = [f"{found.total()} false findings in {len(seeds)} pack-years {dict(found) or ''}"]
    for name, each in errors.items():
        error, std = np.concatenate(each, axis=1)
        held = np.mean(np.abs(error) <= Z_95 * std)
        lines.append(f"{name}: RMSE {PERCENT * np.sqrt(np.mean(error**2)):.2f} points, interval held {held:.0%}")
    return "\n  ".join(lines)


def smallest_leak(pack: Pack, first_seed: int) -> str:
    """The smallest of `LEAKS` that is named `self_discharge` within 30 days in nine packs of ten."""
    for leak in LEAKS:
        missed = 0
        for seed in range(first_seed, first_seed + TRIALS):
            cell = 1 + 37 * seed % pack.cells
            run = follow(replace(pack, faults=(Fault(cell, leak=leak),)), seed, MONTH_DAYS)
            missed += not any(event[1:3] == (cell, "self_discharge") for _, log in run for event in log.events)
            if missed > TRIALS - SUCCESSES:
                break
        else:
            return f"smallest leak found in 30 days: {leak:.1%} a month, {1000 * leak * pack.capacity_ah / 720:.1f} mA"
    return f"no leak up to {LEAKS[-1]:.0%} a month was found often enough"


def small_cell(pack: Pack, first_seed: int) -> str:
    """What is made of a cell with `SMALL_CAPACITY`, after 30 days."""
    errors, named = [], 0
    for seed in range(first_seed, first_seed + TRIALS):
        cell = 1 + 37 * seed % pack.cells
        *_, (period, log) = follow(replace(pack, faults=(Fault(cell, capacity=SMALL_CAPACITY),)), seed, MONTH_DAYS)
        error = log.cells.capacity_ratio - period.capacity_ah / period.capacity_ah.mean()
        errors.append((error[cell - 1], abs(error[cell - 1]) <= Z_95 * log.cells.capacity_ratio_std[cell - 1]))
        named += any(event[1:3] == (cell, "low_capacity") for event in log.events)
    error, held = np.array(errors).T
    return (
        f"a cell of {SMALL_CAPACITY:.0%}: named in {named} of {TRIALS}, "
        f"mean error {PERCENT * error.mean():+.1f} points, interval held in {held.sum():.0f}"
    )


@click.command(help=__doc__)
@click.option("--years", default=10, help="Healthy packs of each kind, for a year each.")
@click.option("--seed", default=1000, help="The first; those under 1000 were used in design.")
def main(years: int, seed: int) -> None:
    for name, pack in KINDS.items():
        seeds = range(seed, seed + years)
        print(f"{name}\n  {healthy(pack, seeds)}\n  {small_cell(pack, seed)}", flush=True)
        for words, balancing in (("with no balancer", False), ("behind a balancer", True)):
            print(f"  {words}, {smallest_leak(replace(pack, balancing=balancing), seed)}", flush=True)


if __name__ == "__main__":
    main()
