"""Watches a log's rows go by for defects, and for values that deserve a note."""

from collections import Counter

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.chunk import Chunk
from cellgauge.logs.clocks.choice import unix_unit
from cellgauge.logs.clocks.dates import DAY_S
from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.planning.plan import Plan
from cellgauge.logs.planning.signs import Evidence
from cellgauge.logs.planning.temperatures import PLAUSIBLE_C
from estimators.interface import HIGHEST_CELL_V, Floats, Ints

_LONGEST_TIME_S, _LARGEST_CURRENT_A = 1e11, 5000.0
_PLAUSIBLE_SOC = (-0.5, 1.5)
_LONGEST_USUAL_STEP_S, _LEAST_STEPS = 3 * 3600, 50
_LEAST_SIGN_ROWS = 20
_LOADED_SHARE = 0.05
"""Of the largest current."""
_UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Audit:
    """One pass over a log."""

    def __init__(self, plan: Plan, options: ReadOptions) -> None:
        self._plan, self._options, self._notes = plan, options, plan.table.notes
        self._counts: Counter[str] = Counter()
        self._first_rows: dict[str, int] = {}
        self._latest_s: dict[str | None, float] = {}
        self._evidence = Evidence()

    def _defect(self, kind: str, cause: str, remedy: str, row: int | None) -> None:
        if not self._options.keep_defects:
            raise LogError(f"{cause}; {remedy}, or read it as it is with --keep-defects", row)
        self._notes.setdefault(kind, f"row {row}: defect: {cause}")

    def check(self, chunk: Chunk) -> None:
        """Raise `LogError` at a defect, unless the user keeps defects, and note what is missing or implausible."""
        self._check_time_unit(chunk)
        self._note_values(chunk)
        for cell, rows in chunk.by_cell():
            self._check_clock(chunk, cell, rows[np.abs(chunk.time_s[rows]) < _LONGEST_TIME_S])
            if self._options.current_sign is None and len(rows) > _LEAST_SIGN_ROWS:
                self._evidence.add(chunk, rows, for_verdict=False)
        if self._evidence.unsigned:
            cause = "the current is unsigned: it has the same sign here, in discharge, as in charge"
            if self._evidence.negative:
                cause = "the current is unsigned: it is negative here, in charge, as in discharge"
            remedy = "name a column that tells them apart with --state-column"
            self._defect("unsigned", cause, remedy, self._evidence.first_against)

    def check_directions(self, written: Chunk, directions: Ints) -> None:
        """Where the current is unsigned, a row under load needs a state that gives its direction."""
        current = np.nan_to_num(written.current_a)
        if (current * directions < 0).any() and not current.min() < 0 < current.max():
            lost = (directions == 0) & (np.abs(current) > _LOADED_SHARE * np.abs(current).max())
            if lost.any():
                cause = "the current is unsigned, and this row's state says neither charge nor discharge"
                self._defect("direction", cause, "name another --state-column", int(written.rows[lost][0]))

    def _check_time_unit(self, chunk: Chunk) -> None:
        if (unit := unix_unit(values.typical(chunk.time_s))) in _UNIT_NAMES and self._plan.timeline.unit == "s":
            cause = f"column {self._plan.timeline.column.name!r} claims seconds, but holds Unix {_UNIT_NAMES[unit]}"
            self._defect("unix", cause, f"give --time-unit {unit}", int(chunk.rows[0]))

    def _note_values(self, chunk: Chunk) -> None:
        highest_v = np.inf if self._plan.voltages.problem else HIGHEST_CELL_V * chunk.series().max()
        self._note("time", chunk.time_s, chunk.rows, (-_LONGEST_TIME_S, _LONGEST_TIME_S))
        self._note("voltage", chunk.voltage_v, chunk.rows, (0.0, highest_v))
        self._note("current", chunk.current_a, chunk.rows, (-_LARGEST_CURRENT_A, _LARGEST_CURRENT_A))
        if self._plan.temperatures:
            self._note("temperature", chunk.temperature_c, chunk.rows, PLAUSIBLE_C)
        if "soc" in self._plan.columns:
            self._note("soc", chunk.soc, chunk.rows, _PLAUSIBLE_SOC)
        cells = [each for each in (chunk.cell_voltages_v, chunk.min_cell_v, chunk.max_cell_v) if each is not None]
        if cells:
            self._note("a cell's voltage", np.column_stack(cells).max(axis=1), chunk.rows, (0.0, HIGHEST_CELL_V))

    def _note(self, role: str, column: Floats, rows: Ints, plausible: tuple[float, float]) -> None:
        faults = {"missing": np.isnan(column), "implausible": (column < plausible[0]) | (column > plausible[1])}
        for what, bad in ((f"{role} is {kind}", bad) for kind, bad in faults.items() if bad.any()):
            self._counts[what] += int(bad.sum())
            first, count = self._first_rows.setdefault(what, int(rows[bad][0])), self._counts[what]
            where = f"row {first}" if count == 1 else f"{count:,} rows, the first being row {first}"
            self._notes[what] = f"{what} on {where}"

    def _check_clock(self, chunk: Chunk, cell: str | None, rows: Ints) -> None:
        if not len(rows):
            return
        time_s = chunk.time_s[rows]
        steps_s = np.diff(time_s, prepend=self._latest_s.get(cell, time_s[0]))
        self._latest_s[cell] = time_s[-1]
        if len(back := np.flatnonzero(steps_s < 0)):
            now, before = time_s[back[0]], time_s[back[0]] - steps_s[back[0]]
            cause = f"time goes back from {before:.3f} s to {now:.3f} s" + (f" for cell {cell!r}" if cell else "")
            remedy = "mend or sort the rows, name a --time-column or --cell-column"
            remedy += ", give the --time-zone" * self._plan.timeline.is_dated
            self._defect("backwards", cause, remedy, int(chunk.rows[rows[back[0]]]))
        is_sure = self._options.time_unit or self._plan.timeline.is_dated
        if len(rows) > _LEAST_STEPS and not is_sure and (usual := np.median(steps_s)) > _LONGEST_USUAL_STEP_S:
            span = f"{(time_s[-1] - time_s[0]) / DAY_S:,.0f} days in all"
            cause = f"time looks too large: rows are {usual:,.0f} s apart, {span}, as if its unit were wrong"
            self._defect("slow", cause, "give the true --time-unit", int(chunk.rows[rows[1]]))
