"""Follow a fleet's batteries through their logs, and keep a bounded sample of what the estimator of ageing saw."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import Record
from estimators.fleet.inputs import CapacityTest
from estimators.health.ageing.learning import MOST_CAPACITY
from estimators.health.ageing.state import MEMORY
from estimators.health.ageing.tracker import record_of
from estimators.health.common import AGEING, Common
from estimators.health.evidence import Evidence
from estimators.interface import SECONDS_PER_HOUR, Floats, Recording
from estimators.life.history import SECONDS_PER_CYCLE
from estimators.model import Model

MOST_BATTERIES = 500
"""Without a test. More tell nothing new of their type."""
MOST_SNAPSHOTS, FEWEST_OF_EACH, MOST_OF_EACH = 3000, 8, 32
"""Of the whole fleet, at 6 kB each, and the limits of one battery's share."""
FIRST_SPACING = 0.1  # of charge either way between snapshots, in rated capacities; it doubles as they grow too many
LONGEST_ROW_S = 600.0  # a longer interval is a gap, and counts for no more charge
FURTHEST_TEST_S = 180 * 24 * SECONDS_PER_HOUR  # a test further from its battery's log was timed on another clock


class Snapshot(NamedTuple):
    """A battery's digest at one moment, and what the estimator made of it without the fleet."""

    memory: Floats
    age_cycles: float
    """Of ageing, by use and by time. It only orders a battery's history, and no model keeps it."""
    soh: float
    soh_std: float
    """Both NaN if there was no evidence, or no cell of the type holds so much."""
    counted: bool
    """Whether they rest on a full discharge."""

    @property
    def digest(self) -> Record:
        return self.memory.view(MEMORY)[0]


class Measured(NamedTuple):
    """A capacity test in its battery's history."""

    age_cycles: float
    soh: float
    snapshot: Snapshot


@dataclass
class Battery:
    name: str
    state: Floats
    memory: Floats
    waiting: list[CapacityTest]
    """The tests that the log has not reached yet."""
    snapshots: list[Snapshot] = field(default_factory=list)
    tests: list[Measured] = field(default_factory=list)
    spacing: float = FIRST_SPACING
    passed: float = 0.0
    """The charge since the last snapshot."""
    last_s: float = math.nan
    origin_s: float = math.nan

    def snapshot(self) -> Snapshot:
        record = record_of(self.state[0, AGEING])
        known = record["known"]
        given = 1.0 if known["evidence"] and known["capacity"] < MOST_CAPACITY else math.nan
        soh, std = given * float(known["capacity"]), given * float(known["capacity_std"])
        counted = bool(known["evidence"] & Evidence.FULL_CYCLE)
        return Snapshot(self.memory[0].copy(), float(record["age_cycles"]), soh, std, counted)

    @property
    def changed(self) -> bool:
        """Whether its size has changed suddenly, as when a parallel string drops out. That is not its type's ageing."""
        return bool(record_of(self.state[0, AGEING])["known"]["changes"])

    def time_of(self, test: CapacityTest) -> float:
        """On the log's clock; NaN if it is dated and the log is not."""
        return test.unix_s - self.origin_s if math.isnan(test.time_s) else test.time_s


class Gatherer:
    """Takes the logs in pieces, in any order of batteries. Its memory does not grow with their length."""

    def __init__(self, model: Model, initial_soh: float | None, tests: Sequence[CapacityTest]) -> None:
        self._rated_ah, self._common = model.capacity_ah, Common(model)
        self._new = self._common.start(1, None, initial_soh)
        self._tests: dict[str, list[CapacityTest]] = defaultdict(list)
        for test in tests:
            self._tests[test.cell].append(test)
        self._batteries: dict[str, Battery] = {}
        self._untested = 0
        self.passed_over: set[str] = set()
        """The batteries beyond `MOST_BATTERIES`."""
        self.unplaced: list[tuple[CapacityTest, str]] = []
        """The tests that could not be placed in a log, and why. `finish` completes them."""

    def add(self, piece: Recording, origin_s: float) -> None:
        """The next rows of a battery's mean cell. `origin_s` is the Unix time at which its clock reads 0, or NaN."""
        if not (battery := self._battery(piece.name)) or not np.isfinite(piece.time_s).any():
            return
        if math.isnan(battery.last_s):
            battery.origin_s = origin_s
        elif abs(origin_s - battery.origin_s) > 0:  # it goes on in another file
            piece = replace(piece, time_s=piece.time_s + origin_s - battery.origin_s)
        reached_s = np.nan_to_num(np.fmax.accumulate(piece.time_s), nan=-math.inf)
        seconds = np.nan_to_num(np.diff(piece.time_s, prepend=battery.last_s)).clip(0, LONGEST_ROW_S)
        rates = np.nan_to_num(np.abs(piece.current_a) / self._rated_ah, posinf=0.0)
        passed = np.concatenate(([0], np.cumsum(rates * seconds))) / SECONDS_PER_HOUR
        due = [test for test in battery.waiting if battery.time_of(test) < reached_s[-1]]
        first = 0
        for test in [*sorted(due, key=battery.time_of), None]:
            end = int(reached_s.searchsorted(battery.time_of(test), "right")) if test else len(piece)
            while first < end:
                full = int(passed.searchsorted(passed[first] + battery.spacing - battery.passed))
                stop = min(max(full, first + 1), end)
                self._common.advance(battery.state, battery.memory, piece[first:stop].samples)
                battery.passed, battery.last_s = battery.passed + passed[stop] - passed[first], reached_s[stop - 1]
                if stop >= full:
                    self._keep(battery)
                    self._thin(battery)
                first = stop
            if test:
                self._place(battery, test, battery.last_s if battery.last_s > -math.inf else np.nanmin(piece.time_s))

    def finish(self) -> list[Battery]:
        """The batteries, once all logs have been added."""
        for battery in self._batteries.values():
            self._keep(battery)
            for test in list(battery.waiting):
                self._place(battery, test, battery.last_s)
        unknown = (test for name, tests in self._tests.items() if name not in self._batteries for test in tests)
        self.unplaced += [(test, "no log has a battery of that name") for test in unknown]
        return list(self._batteries.values())

    def _battery(self, name: str) -> Battery | None:
        if name not in self._batteries:
            if name not in self._tests and self._untested >= MOST_BATTERIES:
                self.passed_over.add(name)
                return None
            self._untested += name not in self._tests
            memory = np.zeros((1, Common.memory_size))
            self._batteries[name] = Battery(name, self._new.copy(), memory, list(self._tests.get(name, ())))
            for battery in self._batteries.values():
                self._thin(battery)
        return self._batteries[name]

    def _keep(self, battery: Battery) -> None:
        battery.passed = 0.0
        if not battery.changed:
            battery.snapshots.append(battery.snapshot())

    def _thin(self, battery: Battery) -> None:
        while len(battery.snapshots) > min(max(MOST_SNAPSHOTS // len(self._batteries), FEWEST_OF_EACH), MOST_OF_EACH):
            battery.snapshots, battery.spacing = battery.snapshots[::2], 2 * battery.spacing

    def _place(self, battery: Battery, test: CapacityTest, nearest_s: float) -> None:
        """The log stands at the test, or at its own end that is `nearest_s`."""
        battery.waiting.remove(test)
        after_s = battery.time_of(test) - nearest_s
        if math.isnan(battery.time_of(test)):
            self.unplaced.append((test, "it has a date, and the log has none; give its time_s"))
        elif not abs(after_s) < FURTHEST_TEST_S:
            self.unplaced.append((test, "it lies more than half a year from any sample of the log"))
        elif battery.changed:
            self.unplaced.append((test, "the battery's size changed suddenly before it"))
        else:
            snapshot = battery.snapshot()
            age_cycles = snapshot.age_cycles + after_s / SECONDS_PER_CYCLE
            battery.tests.append(Measured(age_cycles, test.capacity_ah / self._rated_ah, snapshot))
