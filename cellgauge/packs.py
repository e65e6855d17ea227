"""One pack through its log: its cells' state, its findings so far, and a bounded history to plot."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from estimators.filtering.compiled import Record, Records
from estimators.frames import RowLabels, counted, data_frame
from estimators.interface import Floats, Recording
from estimators.packs import CellTable, Diagnosis, Event, PackEstimator, finding_names
from estimators.packs.diagnoses import doubt, gravest_first

if TYPE_CHECKING:
    import pandas

MOST_SNAPSHOTS = 600
"""Once a history has twice this many, every other one goes: about one for every other pixel of a plot."""


class Snapshot(NamedTuple):
    """A pack at one moment. `cells` has no rows where only the extremes are logged."""

    row: int
    time_s: float
    lowest: float
    """The lowest cell's SoC less the pack's."""
    highest: float
    cells: CellTable


class PackLog:
    """A pack's cells, as far as its log has been read.

    Attributes:
        events: Its findings in the order made. Their `row` counts this pack's rows from the log's start.
        times_s: The time of each.
        made: Each as a `Diagnosis`, with the severity and action that it had then.
        history: Evenly spaced snapshots and the newest, if they were asked for.
        labels: Those of the log's rows, if it was a table.
        origin_s: The Unix time at which its clock reads 0, if its log has dates; else NaN.
    """

    def __init__(self, estimator: PackEstimator, keep_history: bool = False) -> None:
        self._estimator, self._keep_history = estimator, keep_history
        self._state: Floats | None = None
        self._newest: Record | None = None
        self._ended: list[Diagnosis] = []
        self._open: dict[tuple[int | None, str], Diagnosis] = {}
        self._rows = self._tables = 0
        self._stride = 1
        self._snapshots: list[Snapshot] = []
        self.events: list[Event] = []
        self.made: list[Diagnosis] = []
        self.times_s: list[float] = []
        self.history: list[Snapshot] = []
        self.labels: RowLabels | None = None
        self.origin_s = math.nan

    def __repr__(self) -> str:
        holding = ", ".join(self.findings) or "none"
        return f"<PackLog: {counted(self._rows, 'row')}; {counted(len(self.events), 'event')}; findings now: {holding}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """The table of `cells`."""
        return self.cells.to_pandas()

    def events_to_pandas(self) -> "pandas.DataFrame":
        """A row for each of `events`, with its time. From `estimate_pack`, it has the label of the row that made it."""
        columns = {name: [getattr(event, name) for event in self.events] for name in ("cell", "finding", "detail")}
        labels = self.labels and self.labels.only(np.array([event.row for event in self.events], np.int64))
        return data_frame({"time_s": self.times_s} | columns, labels).astype({"cell": "Int64"})

    @property
    def cells(self) -> CellTable:
        """As of the newest row. It has no rows unless the log has each cell's voltage."""
        return self._estimator.cells(self._estimator.start_pack(None) if self._state is None else self._state)

    @property
    def weakest_cell(self) -> int | None:
        """The cell that would end a discharge first, from 1; None if that is not known."""
        return None if self._newest is None else int(self._newest["weakest_cell"]) or None

    @property
    def compared(self) -> bool:
        """Whether the log has voltages of cells."""
        return self._state is not None

    @property
    def findings(self) -> tuple[str, ...]:
        """The names of those that hold now, for any cell."""
        held = {each.finding for each in self.diagnoses if each.until is None}
        return tuple(name for name in finding_names(-1) if name in held)

    @property
    def diagnoses(self) -> list[Diagnosis]:
        """Every finding, gravest first. Those that hold have today's evidence, and ended ones that of their start."""
        holding = [] if self._newest is None else self._estimator.holding(self._state, self._newest)
        return gravest_first(holding + self._ended)

    @property
    def cannot_tell(self) -> str | None:
        """Why the lack of a finding does not show that the cells are sound, or None if it does."""
        return "there are no samples" if self._newest is None else doubt(self._state, self._newest)

    def diagnoses_to_pandas(self) -> "pandas.DataFrame":
        """A row for each of `diagnoses`."""
        found = self.diagnoses
        columns = {name: [getattr(each, name) for each in found] for name in Diagnosis._fields}
        return data_frame(columns).astype({"cell": "Int64", "since": float, "until": float})

    def add(self, piece: Recording, rows: Records) -> None:
        """Take the pack's next rows, with the records that `PackEstimator.follow` made of them."""
        readings_v, self.origin_s = readings_of(piece), piece.origin_s
        if self._state is None and readings_v is not None:
            self._state = self._estimator.start_pack(None if piece.cell_voltages_v is None else piece.cells_in_series)

        def snapshot(index: int) -> Snapshot:
            lowest, highest = (rows[name][index] - rows["soc"][index] for name in ("soc_min", "soc_max"))
            return Snapshot(self._rows + index, piece.time_s[index], lowest, highest, self.cells)

        def note(index: int) -> None:
            self._tables += 1
            if (self._tables - 1) % self._stride == 0:
                self._snapshots.append(snapshot(index))
            if len(self._snapshots) > 2 * MOST_SNAPSHOTS:
                self._snapshots, self._stride = self._snapshots[::2], 2 * self._stride

        for row, each in self._estimator.advance(self._state, rows, readings_v, note if self._keep_history else None)[
            0
        ]:
            if each.until is None:
                self._open[each.cell, each.finding] = each
                self.made.append(each)
                self.times_s.append(float(piece.time_s[row]))
                self.events.append(Event(self._rows + row, each.cell, each.finding, each.detail))
            else:
                self._ended.append(self._open.pop((each.cell, each.finding), each)._replace(until=each.until))
        self._newest = rows[-1].copy() if len(rows) else self._newest
        if self._snapshots and len(rows):
            self.history = [*self._snapshots, snapshot(len(rows) - 1)]
        self._rows += len(rows)


def readings_of(piece: Recording) -> Floats | None:
    """Rows by cells, or by the lowest and the highest; None if the log has neither."""
    extremes = (piece.min_cell_v, piece.max_cell_v)
    if piece.cells_in_series == 1 or (piece.cell_voltages_v is None and all(each is None for each in extremes)):
        return None
    if piece.cell_voltages_v is not None:
        return piece.cell_voltages_v
    return np.column_stack([np.full(len(piece), np.nan) if each is None else each for each in extremes])
