"""One battery's rows in the store. They are read, changed in memory, and saved in one transaction."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Connection, select

from cellgauge.store import schema
from cellgauge.store.course import FINDING_COLUMNS, Course, Happening, Start, held_after
from cellgauge.store.database import Database, Overtaken, StoreError
from cellgauge.store.descriptions import Description
from cellgauge.store.models import estimator_for
from cellgauge.store.packing import unpack_state
from cellgauge.store.samples import COLUMNS, HOLDS, TIME, SampleDays
from cellgauge.store.schema import batteries
from estimators.battery import Battery, Condition, Readings
from estimators.flags import flag_names
from estimators.interface import Floats
from estimators.packs import Diagnosis
from streams.messages.events import CapacityTest, CellReplaced, Event, Reset

ALWAYS_S = -1e18
"""Stands for "from the first sample" in a column of times."""

_BLANK = {"revision": 0, "retired": False, "shift_s": 0.0, "samples": 0}
_decode_event = msgspec.json.Decoder(Event).decode


class UnknownBattery(StoreError):
    def __init__(self, database: Database, cell_id: str) -> None:
        super().__init__(f"{database.name} has no battery {cell_id!r}; `cellgauge status` lists those that it has")


def blank_row(cell_id: str) -> dict[str, Any]:
    """A new battery's row of `batteries`, without its key."""
    return dict.fromkeys(batteries.c.keys()[1:]) | _BLANK | asdict(Description()) | {"cell_id": cell_id}


class Record:
    """`row` is its row of `batteries`. It is blank if the store does not know the battery yet."""

    def __init__(self, database: Database, cell_id: str) -> None:
        self.database, self.cell_id = database, cell_id
        with database.reading() as connection:
            found = connection.execute(select(batteries).where(batteries.c.cell_id == cell_id)).mappings().first()
        self.row: dict[str, Any] = dict(found or blank_row(cell_id))
        self.id: int | None = self.row.pop("id", None)
        self.samples, self._was = SampleDays(database, self.id), dict(self.row)
        self._course: Course | None = None
        self._redone = False

    @property
    def description(self) -> Description:
        return Description.of(self.row)

    @property
    def series(self) -> int:
        return self.row["series"] or 1

    @property
    def born_s(self) -> float:
        return ALWAYS_S if self.row["born_s"] is None else self.row["born_s"]

    @property
    def last_s(self) -> float:
        return self.row["last_s"] if self.row["samples"] else -math.inf

    def describe(self, description: Description) -> None:
        """It holds for all the battery's time, so what was estimated on another one is out of date."""
        if not self.row["stream"]:  # whose model is the workers'
            estimator_for(self.database, self.cell_id, description)
        if self.row["samples"] and not self.row["stream"] and not description.estimates_as(self.description):
            self.outdate(ALWAYS_S)
        self.row |= asdict(description)

    def outdate(self, from_s: float, cells: bool = True) -> None:
        """Note that its estimates must be redone from then on."""
        for name in ("redo_s", *(["redo_cells_s"] if cells else [])):
            self.row[name] = min(from_s, math.inf if self.row[name] is None else self.row[name])

    def add(
        self, table: Floats, readings: Readings | None, open_s: float | None = None, is_live: bool = False
    ) -> Floats:
        """Store rows whose times rise, and give the times of those that are new. See `SampleDays.merge`.

        Rows after the newest sample are estimated now. Earlier ones leave the record out of date.
        """
        time_s = table[:, TIME]
        if is_live and self.row["samples"] and time_s[0] > self.last_s:
            self.samples.append(table)
            fresh = np.ones(len(table), np.bool_)
        else:
            fresh = self.samples.merge(table, open_s)
        own = fresh & (time_s >= self.born_s)
        if len(late := np.flatnonzero(own & (time_s <= self.last_s))):
            self.outdate(float(time_s[late[0]]))
        if (onward := own & (time_s > self.last_s)).any():
            rows = slice(None) if onward.all() else onward
            course = self.resume()
            course.advance(table[rows], readings and readings._replace(voltages_v=readings.voltages_v[rows]))
            newest = [None if math.isnan(each) else each for each in table[rows][-1, 1:HOLDS].tolist()]
            self.row |= dict(zip(COLUMNS[1:HOLDS], newest, strict=True)) | {"heard_unix_s": time.time()}
            self.finish(course)
        if own.any():
            first_s = self.row["first_s"]
            self.row["first_s"] = float(min(time_s[own][0], math.inf if first_s is None else first_s))
        return time_s[fresh]

    def happenings(self) -> list[Happening]:
        """The tests and the replaced cells since the last reset. Of two alike at one time, the later record holds."""
        with self.database.reading() as connection:
            events = schema.events
            query = select(events.c.time_s, events.c.message).where(events.c.battery == self.id)
            rows = connection.execute(query.order_by(events.c.time_s, events.c.id)).all()
        found: dict[tuple[float, int], Happening] = {}
        for time_s, message in rows:
            if isinstance(event := _decode_event(message), Reset):
                found.clear()
            elif isinstance(event, CapacityTest | CellReplaced):
                found[time_s, getattr(event, "cell", 0)] = Happening(time_s, event)
        return list(found.values())

    def start_before(self, time_s: float, compares: bool = True) -> Start:
        """The newest saved state that has no sample from that time on. Unless it `compares`, it has no cells."""
        description, states, findings = self.description, schema.states, schema.findings
        estimator, parts = estimator_for(self.database, self.cell_id, description), ["mean", *["cells"] * compares]
        with self.database.reading() as connection:
            own = (states.c.battery == self.id, states.c.time_s < time_s, states.c.time_s >= self.born_s)
            found = connection.execute(select(states.c.part, states.c.time_s).where(*own)).all()
            times_s = set.intersection(*({at_s for part, at_s in found if part == name} for name in parts))
            if not times_s:
                first = estimator.start(1, description.initial_soc, description.initial_soh)
                return Start(Battery(estimator, first), self.born_s)
            last_s = max(times_s)
            saved = {row.part: row for row in connection.execute(select(states).where(*own, states.c.time_s == last_s))}
            query = select(*findings.c[FINDING_COLUMNS]).where(findings.c.battery == self.id, held_after(last_s))
            holding = [Diagnosis(*row)._replace(until=None) for row in connection.execute(query)]
        battery = Battery.restored(estimator, unpack_state(saved["mean"].data))
        if compares:
            battery.restore_cells(unpack_state(saved["cells"].data), self.series)
        holding = [each for each in holding if each.since is None or each.since <= last_s]
        return Start(battery, self.born_s, last_s, saved["mean"].samples, holding)

    def newest_cells(self) -> Floats | None:
        """The newest state of the pack's cells."""
        states, battery = schema.states, self.start_before(-math.inf).battery
        with self.database.reading() as connection:
            own = (states.c.battery == self.id, states.c.part == "cells", states.c.role == "newest")
            data = connection.scalar(select(states.c.data).where(*own))
        battery.restore_cells(unpack_state(data) if data else {}, self.series)
        return battery.cells

    def resume(self) -> Course:
        """A course from the newest state."""
        return Course(self.start_before(math.inf), self.series, self.happenings())

    def finish(self, course: Course, cells: Floats | None = None, redone: bool = False) -> None:
        """Take a course's results. A record has one course at most before it is saved."""
        condition, self._course, self._redone = course.finish(cells), course, redone
        figures = _figures(condition, bool(course.samples))
        if self.row["stream"]:  # the workers know its cells, and the recorder counts its samples
            self.row |= {name: figures[name] for name in schema.DAILY_FIGURES}
            return
        self.row |= figures
        self.row |= {"samples": course.samples, "last_s": course.last_s if course.samples else None}
        if course.flags is not None or not course.samples:
            self.row["flags"] = " ".join(flag_names(course.flags or 0))

    def save(self, also: Callable[[Connection, int], None] | None = None) -> None:
        """Write all that has changed, and what `also` writes, which is given the battery's key. Raises `Overtaken`."""
        packed, revision = self.samples.packed(), self.row["revision"]
        changes = {name: value for name, value in self.row.items() if value != self._was[name]}
        with self.database.writing() as connection:
            if (key := self.id) is None:
                key = connection.execute(batteries.insert().returning(batteries.c.id), self.row).scalar_one()
            else:
                own = batteries.update().where(batteries.c.id == key, batteries.c.revision == revision)
                if not connection.execute(own, changes | {"revision": revision + 1}).rowcount:
                    raise Overtaken
            self.samples.save(connection, key, packed)
            if also:
                also(connection, key)
            if self._course:
                self._course.save(connection, key, self._redone)


def _figures(condition: Condition, has_samples: bool) -> dict[str, Any]:
    """A battery without samples has only the health that people have stated."""
    stated = ("soh", "soh_std", "capacity_ah", "evidence")
    figures = {name: condition.figures[name] if has_samples or name in stated else None for name in schema.FIGURES}
    return figures | {"findings": msgspec.json.encode(condition.findings).decode() if condition.findings else None}
