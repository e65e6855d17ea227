"""Joins one battery's single readings into rows: one for each moment, with the newest reading of every series."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellgauge.logs.reshaping.spill import READING, Readings
from cellgauge.logs.table import batch_rows, groups_of
from estimators.interface import Floats, Ints

LONGEST_MOMENT_S = 5.0
_MOMENT_SHARE = 0.25
"""Readings belong to one moment if they are within this share of the quickest series' usual interval."""
_REGULAR_SHARE, _REGULAR_TOLERANCE = 0.9, 0.25
"""A series is polled if this share of its intervals are this close to the usual one."""
_LEAST_REGULAR_READINGS = 10
_REPEATING_SHARE = 0.02
"""A logger that writes more unchanged values than this does not write on change."""
_MOST_MISSED_POLLS, _SHORTEST_SILENCE_S = 5, 90.0
"""A polled series that is silent for longer than both has no reading."""


class Rows(NamedTuple):
    """Each moment's time and row in the file, which are those of its last reading, and its values by column."""

    time_s: Floats
    numbers: Ints
    values: Floats


class Moments:
    """Takes readings in order of time, whose `column` counts from 0 to `columns`.

    `current_holds` is what the user said; None stands for a layout that implies it, where the readings may yet show
    that the logger polls, and so that a long silence is an outage.
    """

    def __init__(self, columns: int, current_holds: bool | None) -> None:
        self._columns, self._current_holds = columns, current_holds
        self._waiting: Readings = np.zeros(0, READING)
        self._newest: Readings = np.zeros(columns, READING)
        self._newest["value"] = self._newest["time_s"] = np.nan
        self._span_s = self._latest_s = np.nan
        self._interval_s, self._lifetimes_s = np.inf, np.full(columns, np.inf)

    def _study(self, readings: Readings) -> None:
        """Learn each series' rhythm from the first readings."""
        polled, repeats = {}, False
        for column, own in groups_of(readings["column"]):
            intervals_s = np.diff(readings["time_s"][own])
            if len(intervals_s := intervals_s[intervals_s > 0]):
                usual_s = float(np.median(intervals_s))
                self._interval_s = min(self._interval_s, usual_s)
                regular = np.mean(np.abs(intervals_s / usual_s - 1) < _REGULAR_TOLERANCE) > _REGULAR_SHARE
                if regular and len(own) >= _LEAST_REGULAR_READINGS:
                    polled[column] = max(_MOST_MISSED_POLLS * usual_s, _SHORTEST_SILENCE_S)
                    value = readings["value"][own]
                    repeats |= bool(np.mean(value[1:] == value[:-1]) > _REPEATING_SHARE)
        self._span_s = min(_MOMENT_SHARE * self._interval_s, LONGEST_MOMENT_S)
        if self._current_holds is False or (self._current_holds is None and repeats):
            self._lifetimes_s[list(polled)] = list(polled.values())

    def _ends(self, readings: Readings) -> Ints:
        """Where each moment ends: after its span, or before a series has a second reading in it."""
        time_s, count = readings["time_s"], len(readings)
        again = np.full(count, count)
        for _, own in groups_of(readings["column"]):
            again[own[:-1]] = own[1:]
        repeat = np.minimum.accumulate(again[::-1])[::-1]
        # Readings of one stamp stay together where they can.
        stamp_start = np.append(np.searchsorted(time_s, time_s), count)[repeat]
        repeat = np.where(stamp_start > np.arange(count), stamp_start, repeat)
        following = np.minimum(repeat, np.searchsorted(time_s, time_s + self._span_s, "right")).tolist()
        ends = [following[0]]
        while ends[-1] < count:
            ends.append(following[ends[-1]])
        return np.array(ends)

    def add(self, readings: Readings) -> Iterator[Rows]:
        """The moments that these readings complete. The last waits, as it may go on."""
        readings = np.concatenate((self._waiting, readings))
        if np.isnan(self._span_s):
            self._study(readings)
        ends, first, size = self._ends(readings)[:-1], 0, batch_rows(self._columns)
        for block in (ends[start : start + size] for start in range(0, len(ends), size)):
            yield self._rows(readings[first : block[-1]], block - first)
            first = block[-1]
        self._waiting = readings[first:].copy()

    def last(self) -> Rows:
        """The moment that waits, once there are no more readings."""
        return self._rows(self._waiting, np.array([len(self._waiting)]))

    def _rows(self, readings: Readings, ends: Ints) -> Rows:
        known = np.concatenate((self._newest, readings))
        newest = np.tile(np.arange(self._columns), (len(ends), 1))
        moments = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        newest[moments, readings["column"]] = np.arange(self._columns, len(known))
        newest = np.maximum.accumulate(newest)
        self._newest = known[newest[-1]]
        time_s, numbers, values = readings["time_s"][ends - 1], readings["row"][ends - 1], known["value"][newest]
        values[time_s[:, None] - known["time_s"][newest] > self._lifetimes_s] = np.nan
        earlier_s, self._latest_s = np.append(self._latest_s, time_s[:-1]), time_s[-1]
        if self._current_holds is False:
            return Rows(time_s, numbers, values)
        # A current that holds would be counted all through an outage, unless a row without readings ends it.
        outages = np.flatnonzero(time_s - earlier_s > self._lifetimes_s.min())
        return Rows(
            np.insert(time_s, outages, earlier_s[outages] + self._interval_s),
            np.insert(numbers, outages, numbers[outages]),
            np.insert(values, outages, np.nan, axis=0),
        )
