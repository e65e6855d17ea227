"""A table with a column for each series, whose rows each hold only some of them, as Grafana joins series by time."""

from collections.abc import Iterator, Sequence

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.chunk import rows_by_id
from cellgauge.logs.clocks.timeline import Clock
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.planning.plan import Plan, cell_ids
from cellgauge.logs.reshaping.joining import Joined, readings_of
from cellgauge.logs.reshaping.spill import Readings


class Staggered(Joined):
    """The columns of the table that `plan` was made for, each in its place, with an empty field meaning no news."""

    def __init__(self, plan: Plan, options: ReadOptions) -> None:
        self._id, self._decimal = plan.columns.get("cell"), plan.sensors.decimal
        id_position = self._id.position if self._id else None
        super().__init__(plan.table, plan.timeline, options, plan.timeline.column.position, id_position)
        self.names = plan.table.names
        self.description = f"{plan.table.description}; readings stamped apart are joined"
        self._used = {column.position: column for column in plan.used}
        self.units = plan.sensors.written_units

    def _readings(self, columns: Sequence[int], clock: Clock) -> Iterator[Readings]:
        id_positions = [self._id.position] if self._id else []
        for batch in self._table.batches(list(dict.fromkeys([*self._timeline.positions, *id_positions, *columns]))):
            groups = rows_by_id(cell_ids(self._id, batch) if self._id else None, len(batch.rows))
            batteries, parts = np.zeros(len(batch.rows), np.int64), []
            for name, rows in groups:
                batteries[rows] = self._ids.setdefault(name or "", len(self._ids))
            time_s = self._seconds(clock, batch, groups)
            for position in columns:
                text, name, unit = batch.columns[position], self.names[position], self.units.get(position)
                value = values.numbers(text, batch.rows, name, self._decimal, unit, lenient=position not in self._used)
                rows = np.flatnonzero(~np.isnan(value) | values.says_unavailable(text))
                parts.append(
                    (rows, readings_of(time_s[rows], value[rows], batch.rows[rows], position, batteries[rows]))
                )
            places, readings = (np.concatenate(column) for column in zip(*parts, strict=True))
            yield readings[np.argsort(places, kind="stable")]
