"""Advances one battery through its samples and events, and collects what the store keeps of that."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, and_, or_, true

from cellgauge.store import schema
from cellgauge.store.database import insert
from cellgauge.store.packing import pack_state, pack_table
from cellgauge.store.samples import HOLDS, TIME, by_day, day_of, mean_cell
from estimators.battery import Battery, Condition, Readings
from estimators.errors import DataError
from estimators.interface import Floats
from estimators.packs import Diagnosis
from streams.messages.events import CapacityTest, CellReplaced

HISTORY_STEP_S = 300  # the history has the first sample of each such step
DAILY_CHECKPOINTS, KEPT_EVERY_DAYS = 35, 30
"""A file that is less late than the first figure is redone from its own day, and an older one from a month before."""
OWN_FINDING = "pack_fault"  # the one that the mean cell makes
FINDING_COLUMNS = ("cell", "finding", "since_s", "until_s", "severity", "action", "detail")
_HISTORY = [column.name for column in schema.history.c]


class Happening(NamedTuple):
    """An event that takes effect before the first sample at or after `time_s`."""

    time_s: float
    event: CapacityTest | CellReplaced


class Start(NamedTuple):
    """Where a course begins: `battery` has had so many `samples` since `born_s`, and the events up to the last."""

    battery: Battery
    born_s: float
    last_s: float = -math.inf
    samples: int = 0
    holding: Sequence[Diagnosis] = ()


class Course:
    """Unless it `compares`, it leaves the pack's cells and all that is stored of them as they are.

    Attributes:
        flags: Those of the newest sample, once this course has had one.
    """

    def __init__(self, start: Start, series: int, happenings: Sequence[Happening], compares: bool = True) -> None:
        self.battery, self._born_s, self.last_s, self.samples, holding = start
        self.flags: int | None = None
        self._series, self._compares, self._began_s = series, compares, self.last_s
        self._waiting = [each for each in happenings if each.time_s > self.last_s or not self.samples]
        self._open = {(each.cell, each.finding): each for each in holding if self._concerns(each)}
        self._ended: list[Diagnosis] = []
        self._history: list[Floats] = []
        self._days: dict[int, dict[str, Any]] = {}
        self._tables: dict[int, dict[str, Any]] = {}
        self._checkpoints: list[dict[str, Any]] = []
        self._newest: list[dict[str, Any]] = []
        self._is_day_open = False

    def advance(self, table: Floats, readings: Readings | None) -> None:
        """Take the next rows of `samples.COLUMNS`, whose times rise from `last_s`."""
        time_s = table[:, TIME]
        for day, rows in by_day(time_s):
            if self.samples and day > day_of(self.last_s):
                self._close_day()
                self._add_checkpoint(day)
            first = rows.start
            while first < rows.stop:
                while self._waiting and self._waiting[0].time_s <= time_s[first]:
                    self._apply(self.battery, self._waiting.pop(0), time_s[first])
                end = min(rows.stop, np.searchsorted(time_s, self._waiting[0].time_s)) if self._waiting else rows.stop
                own = readings and readings._replace(voltages_v=readings.voltages_v[first:end])
                self._step(table[first:end], own)
                first = end

    def finish(self, cells: Floats | None = None) -> Condition:
        """The condition after the events that still wait. Unless it `compares`, give it the newest state of `cells`."""
        closed = self._close_day()
        if not self._compares:
            self.battery.cells, closed = cells, None
        self._newest, shown = self._states("newest") if self.samples else [], self.battery.copy()
        for happening in self._waiting:
            self._apply(shown, happening, happening.time_s)
        condition = closed if closed and not self._waiting else shown.condition(self._series)
        holding, ended_s = (
            {each[:2] for each in condition.findings},
            self._waiting[0].time_s if self._waiting else self.last_s,
        )
        self._ended += [self._open.pop(key)._replace(until=ended_s) for key in list(self._open) if key not in holding]
        return condition

    def save(self, connection: Connection, battery: int, redone: bool) -> None:
        """After `finish`. If it has `redone` a time that was estimated before, the old results go."""
        states, findings, began_s = schema.states, schema.findings, self._began_s
        own_states = and_(states.c.battery == battery, true() if self._compares else states.c.part == "mean")
        own = and_(findings.c.battery == battery, true() if self._compares else findings.c.finding == OWN_FINDING)
        old = and_(states.c.role == "daily", states.c.time_s < self.last_s - DAILY_CHECKPOINTS * schema.DAY_S)
        connection.execute(states.delete().where(states.c.battery == battery, or_(states.c.role == "newest", old)))
        connection.execute(findings.delete().where(own, held_after(max(began_s, self._born_s))))
        if redone:
            connection.execute(states.delete().where(own_states, states.c.time_s >= began_s))
            for table in (schema.history, schema.days, *([schema.cells] if self._compares else [])):
                later = (table.c.time_s > began_s, table.c.time_s >= self._born_s)
                connection.execute(table.delete().where(table.c.battery == battery, *later))
        for table, rows in ((schema.days, self._days), (schema.cells, self._tables)):
            if rows:
                connection.execute(table.delete().where(table.c.battery == battery, table.c.day == min(rows)))
            insert(connection, table, [{"battery": battery, "day": day, **row} for day, row in rows.items()])
        insert(connection, states, [{"battery": battery, **row} for row in self._lasting() + self._newest])
        found = [dict(zip(FINDING_COLUMNS, each, strict=True)) for each in (*self._ended, *self._open.values())]
        insert(connection, findings, [{"battery": battery, **row} for row in found])
        for thinned in self._history:
            values = np.where(np.isfinite(thinned), thinned, np.array(None)).tolist()
            lines = ((battery, *row[:-1], int(row[-1])) for row in values)
            insert(connection, schema.history, [dict(zip(_HISTORY, line, strict=True)) for line in lines])

    def _concerns(self, finding: Diagnosis) -> bool:
        return self._compares or finding.finding == OWN_FINDING

    def _apply(self, battery: Battery, happening: Happening, now_s: float) -> None:
        event = happening.event
        try:
            if isinstance(event, CapacityTest):
                age_s = 0.0 if self.samples or event.time_s is None else now_s - event.time_s
                battery.estimator.take_test(battery.parts, event.capacity_ah, age_s)
            elif battery.cells is not None:
                battery.estimator.packs.replace_cell(battery.cells, event.cell)
        except DataError:
            pass  # it was checked when it was recorded, so the battery has since been described as another one

    def _step(self, table: Floats, readings: Readings | None) -> None:
        estimates, changes = self.battery.advance(mean_cell(table, self._series), readings if self._compares else None)
        for each in changes:
            if each.until is None:
                self._open[each.cell, each.finding] = each
            else:
                self._ended.append(self._open.pop((each.cell, each.finding), each)._replace(until=each.until))
        steps = np.floor(np.concatenate(([self.last_s], table[:, TIME])) / HISTORY_STEP_S)
        rows = np.flatnonzero(steps[1:] > steps[:-1])
        self._history.append(np.column_stack((table[rows, :HOLDS], *(column[rows] for column in estimates))))
        self.last_s, self.samples = float(table[-1, TIME]), self.samples + len(table)
        self.flags, self._is_day_open = int(estimates.flags[-1]), True

    def _close_day(self) -> Condition | None:
        if not self._is_day_open:
            return None
        condition, day, self._is_day_open = self.battery.condition(self._series), day_of(self.last_s), False
        self._days[day] = {"time_s": self.last_s} | {name: condition.figures[name] for name in schema.DAILY_FIGURES}
        if condition.cells:
            data = pack_table(np.column_stack(condition.cells.rounded()))
            self._tables[day] = {"time_s": self.last_s, "data": data}
        return condition

    def _add_checkpoint(self, next_day: int) -> None:
        is_kept = next_day // KEPT_EVERY_DAYS > day_of(self.last_s) // KEPT_EVERY_DAYS
        self._checkpoints = self._lasting() + self._states("kept" if is_kept else "daily")

    def _lasting(self) -> list[dict[str, Any]]:
        oldest_s = self.last_s - DAILY_CHECKPOINTS * schema.DAY_S
        return [each for each in self._checkpoints if each["role"] == "kept" or each["time_s"] >= oldest_s]

    def _states(self, role: str) -> list[dict[str, Any]]:
        has_cells = self._compares or role == "newest"
        parts = {"mean": self.battery.saved()} | ({"cells": self.battery.saved_cells()} if has_cells else {})
        head = {"time_s": self.last_s, "samples": self.samples, "role": role}
        return [head | {"part": part, "data": pack_state(rows)} for part, rows in parts.items()]


def held_after(time_s: float) -> Any:
    """Chooses the findings that had not ended by then. A course is given those, and stores them anew."""
    return or_(schema.findings.c.until_s.is_(None), schema.findings.c.until_s > time_s)
