"""A table whose rows are joined from readings that each have a time of their own."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cellgauge.logs.clocks.timeline import Clock, Groups, Timeline
from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.reshaping.moments import Moments, Rows
from cellgauge.logs.reshaping.spill import READING, Readings, SortedReadings
from cellgauge.logs.table import Batch, Table, groups_of
from estimators.interface import Floats, Ints


class Joined(Table):
    """Numbers by series, with seconds at `time_position` and, in a fleet, ids at `id_position`.

    `options` are the user's, without those that the joining has used up.
    """

    def __init__(
        self, table: Table, timeline: Timeline, options: ReadOptions, time_position: int, id_position: int | None
    ) -> None:
        super().__init__(table.notes)
        self._table, self._timeline, self._told = table, timeline, options
        self._time_position, self._id_position = time_position, id_position
        self.joined_time = str(timeline)
        self.options = replace(
            options,
            time_column=str(time_position + 1),
            time_unit="s",
            time_format=None,
            cell_column="none" if id_position is None else str(id_position + 1),
            state_column="none",
        )
        self._ids: dict[str, int] = {}
        self._kept: set[int] = set()

    @abstractmethod
    def _readings(self, columns: Sequence[int], clock: Clock) -> Iterator[Readings]:
        """The readings of these columns, in the file's order. Each battery's number is its place in `_ids`."""

    def _keep(self, columns: Sequence[int]) -> None:
        zone = self._timeline.zone
        while True:
            self._sorted, clock = SortedReadings(), Clock(self._timeline, self.notes, zone, spread=False)
            self._latest_s: dict[Hashable, float] = {}
            for readings in self._readings(columns, clock):
                if not (timed := np.isfinite(readings["time_s"])).all():
                    row = readings["row"][~timed][0]
                    self.notes.setdefault("untimed", f"readings without a time were left out, the first on row {row}")
                self._sorted.add(readings[timed])
            if clock.daylight_saving.zone is zone:
                break
            zone = clock.daylight_saving.zone  # one series showed it, and it holds for those before it too
        self._kept, self.origin_s = set(columns), clock.origin_s

    def _seconds(self, clock: Clock, batch: Batch, groups: Groups) -> Floats:
        """Dates may come in any order, but sorting would shuffle the runs of a clock that restarts."""
        time_s = clock.seconds(batch, groups)
        for key, rows in () if self._timeline.is_dated or self._told.keep_defects else groups:
            if len(back := np.flatnonzero(np.diff(time_s[rows], prepend=self._latest_s.get(key, np.nan)) < 0)):
                remedy = "mend the rows, or have them sorted by time with --keep-defects"
                raise LogError(f"time goes back within a series; {remedy}", int(batch.rows[rows[back[0]]]))
            self._latest_s[key] = time_s[rows[-1]]
        return time_s

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        columns = [position for position in positions if position not in (self._time_position, self._id_position)]
        if not self._kept.issuperset(columns):
            self._keep(columns)
        places = np.full(len(self.names), -1)
        places[columns] = np.arange(len(columns))
        holds = self._told.current_holds if self.current_holds else bool(self._told.current_holds)
        batteries: dict[int, Moments] = {}
        for window, share in self._sorted.windows():
            self.share_read = share
            window["column"] = places[window["column"]]
            readings = window[window["column"] >= 0]
            for battery, own in groups_of(readings["battery"]):
                if battery not in batteries:
                    batteries[battery] = Moments(len(columns), holds)
                yield from (self._batch(rows, columns, battery) for rows in batteries[battery].add(readings[own]))
        yield from (self._batch(moments.last(), columns, battery) for battery, moments in batteries.items())

    def _batch(self, rows: Rows, columns: Sequence[int], battery: int) -> Batch:
        arrays = {position: pa.array(column) for position, column in zip(columns, rows.values.T.copy(), strict=True)}
        arrays[self._time_position] = pa.array(rows.time_s)
        if self._id_position is not None:
            arrays[self._id_position] = pa.repeat(list(self._ids)[battery], len(rows.time_s))
        return Batch(arrays, rows.numbers)


def readings_of(time_s: Floats, value: Floats, row: Ints, column: Ints | int, battery: Ints) -> Readings:
    """Readings from an array for each field."""
    readings = np.empty(len(time_s), READING)
    for name, field in zip(READING.names or (), (time_s, value, row, column, battery), strict=True):
        readings[name] = field
    return readings
