"""One battery together with its state, for callers that work on one at a time."""

import math
from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from estimators.battery.estimator import BatteryEstimator
from estimators.health import evidence_names, reason_text
from estimators.interface import Estimates, Floats, Samples
from estimators.packs import CellTable, Diagnosis
from estimators.packs.diagnoses import doubt


class Readings(NamedTuple):
    """Voltages of a pack's cells, in V: for each sample those of all cells, or the lowest and the highest."""

    voltages_v: Floats
    extremes: bool


class Condition(NamedTuple):
    """All that is known of a battery at one moment.

    Attributes:
        figures: By the names that results have. What is not known is None.
        findings: Those that hold, gravest first.
        cells: It is None unless each cell's voltage is logged.
    """

    figures: dict[str, Any]
    findings: list[Diagnosis]
    cells: CellTable | None


class Battery:
    """`parts` are the states of its mean cell, and `cells` is that of a pack's cells once they have been read."""

    def __init__(self, estimator: BatteryEstimator, parts: list[Floats], cells: Floats | None = None) -> None:
        self.estimator, self.parts, self.cells = estimator, parts, cells

    @classmethod
    def restored(cls, estimator: BatteryEstimator, saved: Mapping[str, Floats]) -> Self:
        """From what `saved` gave, on any model and with any estimator."""
        rows = list(saved.values()) if tuple(saved) == estimator.layouts else estimator.adopt(saved)
        return cls(estimator, [row[None].copy() for row in rows])

    def saved(self) -> dict[str, Floats]:
        """The mean cell's state: each part by its layout."""
        return {layout: part[0] for layout, part in zip(self.estimator.layouts, self.parts, strict=True)}

    def restore_cells(self, saved: Mapping[str, Floats], series: int) -> None:
        """Take what `saved_cells` gave, unless it is of another count of cells."""
        packs, self.cells = self.estimator.packs, None
        for layout, row in saved.items():
            row = row.copy() if layout == packs.pack_layout else packs.adopt_pack(row, layout)
            self.cells = row if series > 1 and packs.cell_count(row) in (None, series) else None

    def saved_cells(self) -> dict[str, Floats]:
        """The cells' state by its layout, or nothing."""
        return {} if self.cells is None else {self.estimator.packs.pack_layout: self.cells}

    def copy(self) -> Self:
        other = copy(self)
        other.parts = [part.copy() for part in self.parts]
        other.cells = None if self.cells is None else self.cells.copy()
        return other

    def advance(self, samples: Samples, readings: Readings | None) -> tuple[Estimates, list[Diagnosis]]:
        """Take the mean cell's next samples. Gives their SoC, and the findings that were made or ended."""
        found, packs = self.estimator.advance(self.parts, samples), self.estimator.packs
        if readings and (self.cells is None or not (readings.extremes or packs.cell_count(self.cells))):
            self.cells = packs.start_pack(None if readings.extremes else readings.voltages_v.shape[1])
        changes, _ = packs.advance(self.cells, found.described, self._voltages_v(len(samples.time_s), readings))
        return found.charge[0].estimates, [each for _, each in changes]

    def condition(self, series: int) -> Condition:
        """As of the newest sample, for a battery of so many cells in series. The state is left as it is."""
        own, packs = self.copy(), self.estimator.packs
        (charge, *_), health, rows = self.estimator.advance(own.parts, Samples.of(math.nan, math.nan, math.nan))
        packs.advance(own.cells, rows, own._voltages_v(1, None))  # a sample with no time only reports
        columns = charge.estimates._asdict() | health.columns() | packs.estimates(rows, series).columns()
        figures = {name: None if math.isnan(column[0]) else column[0].item() for name, column in columns.items()}
        figures |= {
            "weakest_cell": figures["weakest_cell"] or None,
            "evidence": " ".join(evidence_names(int(health.evidence[0]))),
            "reason": reason_text(int(health.reason[0])),
            "misfit": bool(rows["misfit"][0] or rows["often_misfit"][0]),
            "cannot_tell": doubt(own.cells, rows[0]) if series > 1 else None,
        }
        table = None if own.cells is None else packs.cells(own.cells)
        return Condition(figures, packs.holding(own.cells, rows[0]), table if table and len(table.cell) else None)

    def _voltages_v(self, count: int, readings: Readings | None) -> Floats | None:
        """Those that suit the cells' state."""
        if self.cells is None:
            return None
        cells = self.estimator.packs.cell_count(self.cells)
        if readings and readings.extremes == (cells is None):
            return readings.voltages_v
        return np.full((count, cells or 2), math.nan)
