"""Finds the battery's voltage, its cells' voltages or their extremes, and how many cells it has in series."""

import math
import re
from collections.abc import Sequence
from functools import reduce

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import Column, named_column, positions_of, shown
from cellgauge.logs.naming.words import BY_WORDS, cell_families, is_numbered_cell, kinship, may_be_a_cell, parse
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.planning.sensors import Sensors
from cellgauge.logs.table import Batch
from estimators.interface import HIGHEST_CELL_V, MAX_CELLS_IN_SERIES, Floats, Ints
from estimators.models.series import LOWEST_CELL_V, series_problem

_LEAST_MILLIVOLTS, _MOST_VOLTS, _MOST_MILLIVOLTS = 100, 1000, 1e6
"""A cycler's unitless voltage is in mV from the first; anyone else's from the second, as packs reach that in V."""
_SUM_TOLERANCE = 0.02
"""How far a pack's own sensor may be from its cells' sum, as a share. Gain errors and cables make up half of it."""
_GAIN_TOLERANCE = 0.002
_MOST_STRANGERS = 3  # more are another quantity, whose columns alternate with the cells
_SIBLING_V = 0.3
"""A column that is named unlike the cells beside it is one of them only if it reads this close to them."""


def cell_candidates(names: Sequence[str], options: ReadOptions) -> list[list[Column]]:
    """The sets of columns that could be the cells' voltages, likeliest first, each in the cells' order."""
    if options.cell_voltage_columns is None:
        families = cell_families(names)
    elif options.cell_voltage_columns.lower() == "none":
        families = []
    else:
        families = [[p for part in options.cell_voltage_columns.split(",") for p in _span(part.strip(), names)]]
        if len(set(families[0])) < len(families[0]):
            raise LogError("--cell-voltage-columns names a column twice")
    if families and len(families[0]) > MAX_CELLS_IN_SERIES:
        raise LogError(f"has {len(families[0]):,} cells' voltages; the limit is {MAX_CELLS_IN_SERIES:,} in series")
    return [[named_column("voltage", position, names) for position in family] for family in families]


def _span(text: str, names: Sequence[str]) -> list[int]:
    """The columns of a header, a number, or a range of either."""
    if found := positions_of(text, names):
        return found[:1]
    for dash in re.finditer("-", text):
        first, last = positions_of(text[: dash.start()].strip(), names), positions_of(text[dash.end() :].strip(), names)
        if first and last and first[0] <= last[0]:
            return list(range(first[0], last[0] + 1))
    raise LogError(f"has no column or range {text!r} for --cell-voltage-columns, only {shown(names)}")


def neighbours(family: Sequence[Column], names: Sequence[str], options: ReadOptions) -> list[Column]:
    """The columns that could be a cell's though named unlike `family`: those beside it, or called a cell's voltage."""
    taken = {column.position for column in family}
    others = [p for p, name in enumerate(names) if p not in taken and may_be_a_cell(name)]
    near = [p for p in others if min(taken) - 1 <= p <= max(taken) + 1]
    named = [p for p in others if {"cell", "voltage"} <= {*parse(names[p]).meanings} and not is_numbered_cell(names[p])]
    positions = {p for each in (near, named) if len(each) <= _MOST_STRANGERS for p in each}
    return [] if options.cell_voltage_columns else [named_column("voltage", p, names) for p in sorted(positions)]


def _with_stranger(cells: list[Column], stranger: Column) -> list[Column]:
    """The cells with one more, which takes its place by where its column stands."""
    if cells == sorted(cells):
        return sorted([*cells, stranger])
    is_first = abs(stranger.position - cells[0].position) < abs(stranger.position - cells[-1].position)
    return [stranger, *cells] if is_first else [*cells, stranger]


class Voltages:
    """The columns of voltage, and the count of cells that the user or the readings give.

    `problem` says why the mean cell's voltage cannot be right, if so. The log can still be converted.
    """

    def __init__(
        self,
        sensors: Sensors,
        found: dict[str, list[Column]],
        families: Sequence[tuple[list[Column], list[Column]]],
        options: ReadOptions,
        is_cycler: bool,
        batteries: Sequence[Ints] = (),
        counted: bool = False,
    ) -> None:
        """`families` pairs each set of `cell_candidates` with its `neighbours`.

        In a fleet's file, `batteries` has each one's rows in the head, and `counted` says that each has a known count.
        """
        self._sensors, self._options, self._is_cycler = sensors, options, is_cycler
        live = [(cells, near) for each, near in families if (cells := self._live(each))]
        self.cells = [column for cells, _ in live for column in cells]
        self.pack = self._pack(found, len(live[0][0]) if live else 1)
        kin = self.pack.name if self.pack else ""  # an export may hold several batteries
        self.cells, beside = max(live, key=lambda family: kinship(family[0][0].name, kin), default=([], []))
        self.series, self._reason = options.series or 1, "as told" if options.series else ""
        self.lowest: Column | None = None
        self.highest: Column | None = None
        self.is_mixed = bool(batteries and self.cells) and (counted or not options.series) and self._differ(batteries)
        if self.is_mixed:
            self.series, self._reason = len(self.cells), "at most; each battery has its own count"
        elif self.cells:
            self._count_cells([column for column in beside if not self.pack or column.position != self.pack.position])
        if not self.cells:
            self._count_by_extremes(found, checked=not (batteries and counted))
        read = {column.position for column in self.columns}
        dropped = [column.name for cells, _ in live for column in cells if column.position not in read]
        if dropped and self.series > 1 and "cells" not in sensors.notes:
            cause = f"{shown(dropped)} may be cells' voltages, and {'was' if len(dropped) == 1 else 'were'} left out"
            sensors.notes["cells"] = f"{cause}; --cell-voltage-columns chooses the cells"
        has_own_counts = self.is_mixed or (batteries and counted)
        self.problem = None if has_own_counts else series_problem(self.read(sensors.head)[0], self.series)

    @property
    def columns(self) -> list[Column]:
        """All that are read."""
        return [column for column in (self.pack, *self.cells, self.lowest, self.highest) if column]

    @property
    def has_every_cell(self) -> bool:
        """Whether there is a column for each cell in series."""
        return len(self.cells) == self.series > 1

    def decisions(self) -> list[str]:
        """Lines for the user."""
        stand_in = "the cells' sum" if self.cells else "that of so many cells, midway between the lowest and highest"
        lines = [f"voltage: {self.pack.name!r} in {self.pack.unit}" if self.pack else f"voltage: {stand_in}"]
        if self.cells:
            first, last = self.cells[0], self.cells[-1]
            lines.append(f"cell voltages: {len(self.cells)} columns, {first.name!r} to {last.name!r} in {last.unit}")
        for role, column in (("lowest", self.lowest), ("highest", self.highest)):
            lines += [f"{role} cell: {column.name!r} in {column.unit}"] if column else []
        return lines + ([f"cells in series: {self.series} ({self._reason})"] if self._reason else [])

    def read(self, batch: Batch) -> tuple[Floats, Floats | None, Floats | None, Floats | None]:
        """The battery's voltage, the cells' (rows by cells), and the lowest and highest cell's."""
        lowest_v, highest_v = (
            self._cell_v(column, batch) if column else None for column in (self.lowest, self.highest)
        )
        cells_v = np.column_stack([self._cell_v(column, batch) for column in self.cells]) if self.cells else None
        if cells_v is not None and (cells_v < -LOWEST_CELL_V).any():
            cells_v = self._unmarked(cells_v)
        if not self.pack and lowest_v is not None and highest_v is not None:
            return (self.series * (lowest_v + highest_v) / 2).round(9), cells_v, lowest_v, highest_v
        if self.pack and cells_v is not None:
            # One cell alone at 0 may have failed. The estimator tells by whether the pack's voltage fell with it.
            for position in np.flatnonzero(np.isnan(cells_v[lone := np.isnan(cells_v).sum(axis=1) == 1]).any(axis=0)):
                cells_v[lone & (self._sensors.read(self.cells[position], batch) == 0), position] = 0.0
        if self.pack or cells_v is None:
            return self._sensors.read(self.pack, batch), cells_v, lowest_v, highest_v
        # The others' mean stands in for cells without a reading, while those are the fewer.
        known = np.isfinite(cells_v).sum(axis=1)
        total_v = (
            np.nansum(cells_v, axis=1)
            * self.series
            / np.where(2 * known > len(self.cells) * (not self.is_mixed), known, np.nan)
        )
        return total_v.round(9), cells_v, lowest_v, highest_v

    def _unmarked(self, cells_v: Floats) -> Floats:
        """Some monitors put a minus on a cell that is being bled. A reversed cell does not read as the others do."""
        usual_v = values.row_medians(np.abs(cells_v))
        marked = np.abs(cells_v + usual_v[:, None]) < _SIBLING_V
        if marked.any():
            self._sensors.notes["bled"] = "a minus on a cell's voltage was taken for a mark that it is being bled"
        return np.where(marked, -cells_v, cells_v)

    def _cell_v(self, column: Column, batch: Batch | None = None) -> Floats:
        """A BMS writes 0 for a cell that it has not heard from."""
        voltage_v = self._sensors.read(column, batch)
        return np.where(voltage_v == 0, np.nan, voltage_v)

    def _as_cell(self, column: Column) -> Column | None:
        """The column with its unit, if it reads as a cell does."""
        column = self._sensors.with_unit("voltage", column)
        usual = self._sensors.typical(column, unsigned=True)
        for unit in (column.unit, "V", "mV", self._options.voltage_unit):
            if unit and LOWEST_CELL_V < values.converted(np.array([usual]), unit)[0] < HIGHEST_CELL_V:
                return column._replace(unit=unit)
        return None

    def _live(self, family: list[Column]) -> list[Column]:
        """The family with units, or nothing if it does not read as cells do. A silent column has rank 1."""
        live = [self._as_cell(column) for column in family]
        units = [column.unit for column in live if column]
        silent = sum(np.isnan(self._sensors.typical(own)) for own, cell in zip(family, live, strict=True) if not cell)
        if 2 * len(units) <= len(family) - silent or not units:
            if self._options.cell_voltage_columns:
                cause = f"{family[0].name!r} and the other --cell-voltage-columns do not read as cells do, in V or mV"
                raise LogError(f"{cause}; name others, or give --voltage-unit")
            return []
        names = [column.name for column in family]
        if len(set(names)) < len(names) and not self._options.cell_voltage_columns:
            twice = next(name for name in names if names.count(name) > 1)
            raise LogError(f"has several columns {twice!r}; choose the cells' with --cell-voltage-columns, as in 4-7")
        return [
            cell or own._replace(unit=units[0], rank=int(np.isnan(self._sensors.typical(own))))
            for own, cell in zip(family, live, strict=True)
        ]

    def _pack(self, found: dict[str, list[Column]], count: int) -> Column | None:
        sensors, columns = self._sensors, found["voltage"]
        if self.cells and self._options.voltage_column is None:
            taken = {column.position for column in self.cells}
            columns = [c for c in columns if c.position not in taken and np.isfinite(sensors.typical(c))]
            columns = [c for c in columns if c.rank < BY_WORDS or not self._as_cell(c)]
        if not columns:
            return None
        currents = [column for column in found["current"] if column.rank == found["current"][0].rank]
        column = sensors.only("voltage", columns, currents[0] if len(currents) == 1 else None)
        usual = sensors.typical(column)
        if column.unit or not usual > (_LEAST_MILLIVOLTS if self._is_cycler else _MOST_VOLTS):
            return column._replace(unit=column.unit or "V")
        if usual / (self._options.series or count) < HIGHEST_CELL_V:
            return column._replace(unit="V")
        if usual > _MOST_MILLIVOLTS:
            raise LogError(f"column {column.name!r} has no unit and is near {usual:.0f}; give --voltage-unit")
        sensors.notes["voltage unit"] = f"{column.name!r} is near {usual:.0f}, so it was read as mV"
        return column._replace(unit="mV")

    def _differ(self, batteries: Sequence[Ints]) -> bool:
        """Whether a fleet's batteries use different numbers of the cells' columns, or later ones may."""
        heard = np.isfinite([self._cell_v(column) for column in self.cells])
        counts = {int(np.flatnonzero(own).max()) + 1 for rows in batteries if (own := heard[:, rows].any(axis=1)).any()}
        return len(counts) > 1 or (not self._sensors.is_whole and counts != {len(self.cells)})

    def _count_cells(self, beside: list[Column]) -> None:
        """Settle which columns are cells: a BMS has spare channels, and one may be named unlike the rest."""
        told, live = self._options.series, [column for column in self.cells if not column.rank]
        with_reading = np.abs([self._cell_v(column) for column in live])
        cell_v = values.typical(with_reading)
        heard = np.isfinite(with_reading).sum(axis=0)
        mean_v = np.nansum(with_reading, axis=0) / np.where(heard, heard, np.nan)
        ratio = values.typical(self._sensors.read(self.pack) / mean_v)
        if self.pack and round(np.nan_to_num(ratio)) == 1 and not told and not self._options.cell_voltage_columns:
            self.cells = []  # a cycler's auxiliary voltages of one cell
            return
        strangers = [
            column
            for column in map(self._as_cell, beside)
            if column and abs(values.typical(self._cell_v(column)) - cell_v) < _SIBLING_V
        ]
        wired = self.cells[: self.cells.index(live[-1]) + 1]
        choices = [_with_stranger(wired, stranger) for stranger in strangers]
        choices += [reduce(_with_stranger, strangers, wired)] if len(strangers) > 1 else []
        choices = [self.cells] if self._options.cell_voltage_columns else [*choices, wired, live, self.cells]
        count = told or ratio
        self.cells = choices[0] if np.isnan(count) else min(choices, key=lambda cells: abs(len(cells) - count))
        found = len(self.cells)
        if told and told != found:
            if abs(ratio - found) < abs(ratio - told) or (told < found and not self.pack):
                raise LogError(
                    f"has the voltages of {found} cells, not of {told}; mend --series or --cell-voltage-columns"
                )
            if told < found:
                cause = f"has the voltages of {found} cells, but {told} are in series, as when packs are linked"
                first = f"{self.cells[0].name}-{self.cells[told - 1].name}"
                raise LogError(f"{cause}; choose one pack's with --cell-voltage-columns, such as {first!r}, or 'none'")
            self._sensors.notes["cells"] = f"only {found} cells' voltages are logged, of {told}, so they are left out"
            if self.pack:
                self.cells = []
        elif not told:
            if abs(ratio - found) > max(_SUM_TOLERANCE * found, 0.5):
                cause = (
                    f"{found} cells' voltages are logged, but the battery's voltage is that of {ratio:.1f} such cells"
                )
                raise LogError(f"{cause}; give --series, --cell-voltage-columns or --voltage-unit")
            if abs(ratio - found) > 1 / 2:
                cause = f"the battery's voltage is that of {ratio:.1f} of its {found} cells"
                self._sensors.notes["series"] = f"{cause}; if one is not logged, give --series"
            self.series, self._reason = found, "as the cells' voltages show"

    def _count_by_extremes(self, found: dict[str, list[Column]], checked: bool) -> None:
        """The mean cell lies between the lowest and the highest."""
        extremes = []
        for role in ("min_cell", "max_cell"):
            columns = [cell for column in found[role] if (cell := self._as_cell(column))]
            kin = self.pack.name if self.pack else ""
            extremes.append(max(columns, key=lambda column: kinship(column.name, kin), default=None))
            if getattr(self._options, f"{role}_column") not in (None, "none") and not columns:
                raise LogError(f"column {found[role][0].name!r} does not read as a cell does, in V or mV")
        if not self.pack:
            if None in extremes:
                raise LogError("found no voltage column; name it with --voltage-column or --cell-voltage-columns")
            if not self._options.series:
                raise LogError("has the lowest and highest cell's voltage but not the pack's; give --series")
            self.lowest, self.highest = extremes
            return
        pack_v = self._sensors.read(self.pack)
        ratios = [values.typical(pack_v / self._cell_v(column)) for column in extremes if column]
        if not ratios or np.isnan(ratios).any() or round(min(ratios)) <= 1:
            return
        self.lowest, self.highest = extremes
        least, most = min(ratios) * (1 - _GAIN_TOLERANCE), max(ratios) * (1 + _GAIN_TOLERANCE)
        if not self._options.series and most < MAX_CELLS_IN_SERIES:
            self.series, self._reason = round(sum(ratios) / len(ratios)), "as the lowest and highest cell show"
            if math.floor(most) != math.ceil(least) or len(ratios) == 1:
                cause = f"the cells' extremes suggest {least:.1f} to {most:.1f} in series"
                self._sensors.notes["series"] = f"{cause}; if it is not {self.series}, give --series"
        elif checked and not least * (1 - _SUM_TOLERANCE) < self.series < most * (1 + _SUM_TOLERANCE):
            cause = f"the battery's voltage is that of {least:.0f} to {most:.0f} of its cells, not of {self.series}"
            raise LogError(f"{cause}; mend --series or --voltage-unit")
