"""Choose the batteries and the windows that enter the joint fit."""

from collections.abc import Sequence

import numpy as np

from estimators.errors import DataError
from estimators.fleet import capacities, process
from estimators.fleet.capacities import SharedError
from estimators.fleet.gathering import Battery, Snapshot
from estimators.fleet.joint import Member
from estimators.fleet.reporting import listed
from estimators.health.ageing import learning
from estimators.health.ageing.digest import MOST_BLOCKS
from estimators.health.ageing.prior import CAPACITY, Prior
from estimators.health.ageing.window import rows_of
from estimators.interface import Report

LEAST_ROWS, FULL_SHARE, FRESH_SHARE = 5, 0.6, 0.2
"""A window has so many blocks, that share of its battery's largest, and that share which the next one lacks."""
MOST_UNEXPLAINED = 0.5  # of a battery's windows, which the model of its chemistry does not explain


def members_of(prior: Prior, batteries: Sequence[Battery], initial_soh: float | None, report: Report) -> list[Member]:
    """The batteries that have windows which the base model explains, with those windows and their ages."""
    usable, idle, unexplained = [], [], []
    for battery in batteries:
        windows = _windows(prior, battery)
        reads = [process.read(prior, rows_of(prior, window.digest, MOST_BLOCKS)) for window, _ in windows]
        explained = [window for window, each in zip(windows, reads, strict=True) if _is_explained(prior, each)]
        if not windows:
            idle.append(battery.name)
        elif len(explained) < (1 - MOST_UNEXPLAINED) * len(windows):
            unexplained.append(battery.name)
        else:
            usable.append((battery, explained))
    if not usable:
        raise DataError(
            f"{listed(unexplained)}: the voltage does not follow the counted charge as this model's would; check "
            "--chemistry, --capacity and --series"
            if unexplained
            else "no log has a charge or a discharge across a tenth of the capacity without a gap; check --capacity"
        )
    if idle:
        report(f"{listed(idle)}: left out, for no charge or discharge across a tenth of the capacity without a gap")
    if unexplained:
        report(f"{listed(unexplained)}: left out, as not of this type: no cell of its chemistry and capacity fits")
    shared, members = SharedError([battery for battery, _ in usable]), []
    for battery, windows in usable:
        history = capacities.history(battery, np.array([age for _, age in windows]), initial_soh, shared)
        members.append(Member(battery, [window for window, _ in windows], history, history))
    return members


def _is_explained(prior: Prior, each: process.Read) -> bool:
    possible = each.found[CAPACITY] < learning.MOST_CAPACITY * prior.new
    return bool(each.strain < learning.WORST_STRAIN and each.misfit < learning.WORST_MISFIT and possible)


def _windows(prior: Prior, battery: Battery) -> list[tuple[Snapshot, float]]:
    """Those at its tests and as many others as differ, oldest first, each with its rows' mean age."""
    tested = [test.snapshot for test in battery.tests]
    snapshots = [*tested, *battery.snapshots[::-1]]
    rows = [rows_of(prior, each.digest, MOST_BLOCKS) for each in snapshots]
    least, windows = max(LEAST_ROWS, FULL_SHARE * max(map(len, rows), default=0)), list[tuple[Snapshot, float]]()
    for snapshot, own in zip(snapshots, rows, strict=True):
        cycles = learning.extent(own)[0] / 2 if len(own) >= least else 0.0
        if cycles and all(abs(snapshot.age_cycles - other.age_cycles) > FRESH_SHARE * cycles for other, _ in windows):
            windows.append((snapshot, snapshot.age_cycles - cycles / 2))
    return sorted(windows, key=lambda window: window[1])
