"""Watches a log's rows go by for defects, and for values that deserve a note."""

from collections import Counter

import numpy as np

from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.plan import Chunk
from cellgauge.logs.signs import Evidence
from estimators.interface import Ints

_PLAUSIBLE = {
    "time_s": (-1e11, 1e11),
    "voltage_v": (0.0, 5.5),
    "current_a": (-5000.0, 5000.0),
    "temperature_c": (-70.0, 150.0),
    "soc": (-0.5, 1.5),
}
_LONGEST_USUAL_STEP_S = 3 * 3600


class Audit:
    """One pass over a log."""

    def __init__(self, roles: set[str], options: ReadOptions, notes: dict[str, str]) -> None:
        self._roles, self._options, self._notes = roles | {"time"}, options, notes
        self._counts: Counter[str] = Counter()
        self._first_rows: dict[str, int] = {}
        self._latest_s: dict[str | None, float] = {}
        self._evidence = Evidence()

    def _defect(self, kind: str, cause: str, remedy: str, row: int | None) -> None:
        if not self._options.keep_defects:
            raise LogError(f"{cause}; {remedy}, or read it as it is with --keep-defects", row)
        self._notes.setdefault(kind, f"row {row}: defect: {cause}")

    def check(self, chunk: Chunk) -> None:
        self._note_values(chunk)
        for cell, rows in chunk.by_cell():
            self._check_clock(chunk, cell, rows[np.abs(chunk.time_s[rows]) < _PLAUSIBLE["time_s"][1]])
            if self._options.current_sign is None and len(rows) > 20:
                self._evidence.add(chunk, rows)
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
            lost = (directions == 0) & (np.abs(current) > 0.05 * np.abs(current).max())
            if lost.any():
                cause = "the current is unsigned, and this row's state says neither charge nor discharge"
                self._defect("direction", cause, "name another --state-column", int(written.rows[lost][0]))

    def _note_values(self, chunk: Chunk) -> None:
        for field, (low, high) in _PLAUSIBLE.items():
            role, column = field.partition("_")[0], getattr(chunk, field)
            if role not in self._roles:
                continue
            for kind, bad in (("missing", np.isnan(column)), ("implausible", (column < low) | (column > high))):
                if bad.any():
                    what = f"{role} is {kind}"
                    self._counts[what] += int(bad.sum())
                    first, count = self._first_rows.setdefault(what, int(chunk.rows[bad][0])), self._counts[what]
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
            self._defect("backwards", cause, remedy, int(chunk.rows[rows[back[0]]]))
        if len(rows) > 50 and not self._options.time_unit and (usual := np.median(steps_s)) > _LONGEST_USUAL_STEP_S:
            span = f"{(time_s[-1] - time_s[0]) / 86_400:,.0f} days in all"
            cause = f"time looks too large: rows are {usual:,.0f} s apart, {span}, as if its unit were wrong"
            self._defect("slow", cause, "give the true --time-unit", int(chunk.rows[rows[1]]))
