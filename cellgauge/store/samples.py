"""One battery's samples, without its cells' voltages. They are kept whole, a day in each row."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from cellgauge.store.database import Database, insert
from cellgauge.store.packing import pack_table, unpack_table
from cellgauge.store.schema import DAY_S, recent, samples
from estimators.errors import DataError
from estimators.interface import Floats, Samples, mean_cell_v

COLUMNS = ("time_s", "voltage_v", "current_a", "temperature_c", "current_holds")
TIME, VOLTAGE, CURRENT, TEMPERATURE, HOLDS = range(len(COLUMNS))
TIME_DECIMALS = 6  # a Unix time in a float has no more, and what lies beyond depends on how it was computed
SAME_STEPS = 0.45  # of the usual step: a sample this near a stored one is that one, from a file with a rounded clock
SAME_VOLTAGE_SHARE = 0.004  # two logs of one battery agree better than this on half of their common time
SAME_CURRENT_SHARE = 0.2  # likewise, as a share of the mean current
_HOLE_STEPS = 3  # samples that lie further apart say nothing of the time between them


class Contradiction(DataError):
    """Samples cover a time that is stored already, with other readings."""


def day_of(time_s: float) -> int:
    return math.floor(time_s / DAY_S)


def by_day(time_s: Floats) -> Iterator[tuple[int, slice]]:
    """Each day that these rising times have, and its rows."""
    days = np.floor(time_s / DAY_S)
    for first, end in pairwise([*np.flatnonzero(np.diff(days, prepend=-np.inf)).tolist(), len(days)]):
        yield int(days[first]), slice(first, end)


def mean_cell(table: Floats, series: int) -> Samples:
    """Rows of `COLUMNS`, as the estimators take them."""
    time_s, voltage_v, current_a, temperature_c, holds = table.T
    return Samples.of(time_s, mean_cell_v(voltage_v, series), current_a, temperature_c, current_holds=holds > 0)


class SampleDays:
    """Days are read when they are needed, and changes wait for `save`. `battery` is None for a new one."""

    def __init__(self, database: Database, battery: int | None) -> None:
        self._database, self._battery = database, battery
        self._changed: dict[int, Floats] = {}
        self._appended: list[tuple[int, Floats]] = []

    def __getitem__(self, day: int) -> Floats:
        if day in self._changed:
            return self._changed[day]
        with self._database.reading() as connection:
            data = connection.scalar(
                select(samples.c.data).where(samples.c.battery == self._battery, samples.c.day == day)
            )
            own = select(recent.c.data).where(recent.c.battery == self._battery, recent.c.day == day)
            live = np.frombuffer(b"".join(connection.scalars(own.order_by(recent.c.id))), "<f8")
        return np.concatenate([*([unpack_table(data)] if data else []), live.reshape(-1, len(COLUMNS))])

    def __setitem__(self, day: int, table: Floats) -> None:
        self._changed[day] = table

    def days(self, from_s: float = -math.inf) -> list[int]:
        """Those that have samples, from that time's on."""
        with self._database.reading() as connection:
            stored = connection.scalars(select(samples.c.day).where(samples.c.battery == self._battery)).all()
            live = connection.scalars(select(recent.c.day).where(recent.c.battery == self._battery).distinct()).all()
        return sorted(day for day in {*stored, *live, *self._changed} if (day + 1) * DAY_S > from_s)

    def since(self, from_s: float) -> Iterator[Floats]:
        """A table for each day, with the samples from that time on."""
        for day in self.days(from_s):
            if len(table := (whole := self[day])[whole[:, TIME] >= from_s]):
                yield table

    def merge(self, table: Floats, open_s: float | None = None) -> NDArray[np.bool_]:
        """Add rows whose times rise, and give which of them are new. Raises `Contradiction`.

        The sample at `open_s` was the last of a file that has grown, so it may have been half written, and can change.
        """
        fresh = np.ones(len(table), np.bool_)
        for day, rows in by_day(table[:, TIME]):
            stored, given = self[day], table[rows]
            if len(stored):
                last, again = (np.flatnonzero(each[:, TIME] == open_s) for each in (stored, given))
                if len(last) == len(again) == 1 and not np.array_equal(stored[last], given[again], equal_nan=True):
                    stored = np.delete(stored, last, axis=0)
            if len(stored):
                _check_agreement(stored, given)
                fresh[rows] = ~_are_known(stored, given)
            if fresh[rows].any():
                merged = np.concatenate((stored, given[fresh[rows]]))
                self[day] = merged[np.argsort(merged[:, TIME], kind="stable")]
        return fresh

    def append(self, table: Floats) -> None:
        """Add live rows that are later than all others. Their day is neither read nor packed, which spares the disk."""
        self._appended += [(day, table[rows]) for day, rows in by_day(table[:, TIME])]

    def turn_round(self, spans_s: list[tuple[float, float]]) -> None:
        """Change the sign of the current within these spans of time, which may overlap."""
        for day in self.days(min(first_s for first_s, _ in spans_s)):
            if own := [(first_s, last_s) for first_s, last_s in spans_s if day_of(first_s) <= day <= day_of(last_s)]:
                table = self[day].copy()
                rows = np.any([(table[:, TIME] >= first_s) & (table[:, TIME] <= last_s) for first_s, last_s in own], 0)
                table[rows, CURRENT] = 0.0 - table[rows, CURRENT]
                self[day] = table

    def packed(self) -> dict[int, bytes]:
        """The days that have changed. Packing takes a while, so it is done before the store is locked."""
        return {day: pack_table(table) for day, table in self._changed.items()}

    def save(self, connection: Connection, battery: int, packed: dict[int, bytes]) -> None:
        for table in (samples, recent) if packed else ():
            connection.execute(table.delete().where(table.c.battery == battery, table.c.day.in_(packed)))
        insert(connection, samples, [{"battery": battery, "day": day, "data": data} for day, data in packed.items()])
        live = [{"battery": battery, "day": day, "data": rows.astype("<f8").tobytes()} for day, rows in self._appended]
        insert(connection, recent, live)


def _usual_step_s(time_s: Floats) -> float:
    steps_s = np.diff(time_s)
    return float(np.median(steps_s[steps_s > 0])) if steps_s.any() else math.inf


def _are_known(stored: Floats, given: Floats) -> NDArray[np.bool_]:
    """Each stored sample stands for one given one at most, since a cycler may log two at the same time."""
    have_s, time_s = stored[:, TIME], given[:, TIME]
    place = np.searchsorted(have_s, time_s)
    equals = np.searchsorted(have_s, time_s, "right") - place
    known = np.arange(len(time_s)) - np.searchsorted(time_s, time_s) < equals
    step_s = min(_usual_step_s(have_s), _usual_step_s(time_s))
    if equals.any() or math.isinf(step_s):
        return known
    before, after = (have_s[each.clip(0, len(have_s) - 1)] for each in (place - 1, place))
    near = np.minimum(np.abs(time_s - before), np.abs(after - time_s)) < SAME_STEPS * step_s
    return near if 2 * near.sum() > ((time_s >= have_s[0]) & (time_s <= have_s[-1])).sum() > 1 else known


def _check_agreement(stored: Floats, given: Floats) -> None:
    have_s, time_s = stored[:, TIME], given[:, TIME]
    before, after = np.searchsorted(have_s, time_s, "right") - 1, np.searchsorted(have_s, time_s)
    inside = np.flatnonzero((before >= 0) & (after < len(have_s)))
    rows = inside[have_s[after[inside]] - have_s[before[inside]] <= _HOLE_STEPS * _usual_step_s(have_s)]
    if len(rows) <= _HOLE_STEPS:
        return
    theirs, own = stored[before[rows]], given[rows]
    with np.errstate(all="ignore"):
        apart = np.abs(own[:, VOLTAGE] / theirs[:, VOLTAGE] - 1)
        same_time = own[:, TIME] == theirs[:, TIME]
        apart_a, flow_a = np.abs(own - theirs)[same_time, CURRENT], np.abs(theirs[same_time, CURRENT])
    allowed = np.where(same_time, SAME_VOLTAGE_SHARE, 2 * SAME_VOLTAGE_SHARE)
    if 2 * (apart > allowed).sum() > len(rows):
        raise Contradiction("voltages")
    if len(flow_a) and 2 * (apart_a > SAME_CURRENT_SHARE * np.nan_to_num(flow_a).mean()).sum() > len(rows):
        raise Contradiction("currents")
