"""Sudden changes in simulated packs on a starter model: how soon each is named, and what is named wrongly."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from benchmarks.packs.simulated import KINDS, follow
from estimators.packs.simulator import DAY_S, Fault, Pack

BEFORE_DAYS, AFTER_DAYS = 10, 20
AT_S = BEFORE_DAYS * DAY_S


class Change(NamedTuple):
    faults: tuple[Fault, ...]
    wanted: str
    """The finding that names it, or none if the cell's findings should end."""
    fair: tuple[str, ...] = ()
    """Other findings that are then true of the cell."""


CHARGE = ("low_charge", "high_charge")
CHANGES = {
    "a fuse of seven blows": Change(
        (Fault(0, capacity=6 / 7, resistance=7 / 6, at_s=AT_S),), "low_capacity", ("high_resistance", *CHARGE)
    ),
    "a joint triples the resistance": Change((Fault(0, resistance=3.0, at_s=AT_S),), "high_resistance"),
    "5 points of charge are lost": Change((Fault(0, charge=-0.05, at_s=AT_S),), "low_charge"),
    "a cell was always 8 points low": Change((Fault(0, charge=-0.08),), "low_charge"),
    "a leak of 15 % a month begins": Change((Fault(0, leak=0.15, from_s=AT_S),), "self_discharge", CHARGE),
    "a reading drops by 30 mV": Change((Fault(0, reading_v=-0.03, at_s=AT_S),), "sensor_fault"),
    "a reading was always 30 mV low": Change((Fault(0, reading_v=-0.03),), "sensor_fault"),
    "a cell of 80 % is replaced": Change(
        (Fault(0, capacity=0.8), Fault(0, capacity=1.25, at_s=AT_S, matched=True)), "", ("low_capacity", *CHARGE)
    ),
}


def outcome(pack: Pack, change: Change, seed: int) -> tuple[float, list[str]]:
    """The days from the change until it was named or its finding ended, or NaN; and the findings that were wrong."""
    cell, days = 1 + 37 * seed % pack.cells, np.nan
    began_s = max(max(fault.at_s, fault.from_s) for fault in change.faults)
    faulty = replace(pack, faults=tuple(replace(fault, cell=cell) for fault in change.faults))
    for day, (_, log) in enumerate(follow(faulty, seed, BEFORE_DAYS + AFTER_DAYS), 1):
        if not change.wanted and day > BEFORE_DAYS and np.isnan(days) and "low_capacity" not in log.findings:
            days = day - BEFORE_DAYS
    for event, time_s in zip(log.events, log.times_s, strict=True):
        if event[1:3] == (cell, change.wanted) and np.isnan(days):
            days = (time_s - began_s) / DAY_S
    true = (change.wanted, "outlier", *change.fair)
    return days, [event.finding for event in log.events if event.cell != cell or event.finding not in true]


@click.command(help=__doc__)
@click.option("--packs", default=10, help="Of each kind, for each change.")
@click.option("--seed", default=1000, help="The first; those under 1000 were used in design.")
def main(packs: int, seed: int) -> None:
    for name, pack in KINDS.items():
        print(name)
        for words, change in CHANGES.items():
            days, wrong = zip(*(outcome(pack, change, each) for each in range(seed, seed + packs)), strict=True)
            named = [each for each in days if each >= 0]
            timing = f", median {np.median(named):.1f} days, longest {max(named):.1f}" if named else ""
            false = dict(Counter(finding for findings in wrong for finding in findings))
            print(f"  {words}: {len(named)} of {packs}{timing}; wrong: {false or 'none'}", flush=True)


if __name__ == "__main__":
    main()
