"""A log, opened for reading in chunks."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cellgauge.logs.chunk import Chunk
from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.containers import open_table
from cellgauge.logs.formats.frames import Frame
from cellgauge.logs.naming.files import log_name
from cellgauge.logs.naming.headers import long_columns
from cellgauge.logs.naming.words import parse
from cellgauge.logs.options import ReadOptions, Sign
from cellgauge.logs.planning.audit import Audit
from cellgauge.logs.planning.plan import Plan
from cellgauge.logs.planning.signs import carried, choose_sign, signed
from cellgauge.logs.planning.sizes import Counts
from cellgauge.logs.reshaping.long_table import LongTable
from cellgauge.logs.reshaping.reversal import Reversed
from cellgauge.logs.reshaping.staggered import Staggered
from cellgauge.logs.table import Batch, Table
from estimators.frames import RowLabels
from estimators.interface import MAX_CELLS_IN_SERIES, Ints, Recording

_SIGNS = {
    "charge-positive": "charge is positive",
    "discharge-positive": "discharge is positive, so it was turned round",
    "from-state": "taken row by row",
}


def _plan(table: Table, options: ReadOptions, counts: Counts | None) -> Plan:
    """The plan for the table, once that has a row for each moment, oldest first."""
    if options.series is not None and not 1 <= options.series <= MAX_CELLS_IN_SERIES:
        raise LogError(f"--series takes 1 to {MAX_CELLS_IN_SERIES:,} cells, not {options.series}")
    if layout := long_columns(table.names, options):
        long_table = LongTable(table, layout, options)
        return Plan(long_table, long_table.options, counts)
    plan = Plan(table, options, counts)
    if plan.timeline.is_newest_first:
        plan = Plan(Reversed(table), options, counts)
    if plan.is_staggered():
        staggered = Staggered(plan, options)
        return Plan(staggered, staggered.options, counts)
    return plan


class LogFile:
    """Opening reads the first rows, decides how to read them, and raises `LogError` if they are defective.

    `decisions` says what was decided, for people. `cells_in_series` is 1 unless the user or the cells' voltages say
    otherwise. The source is a `Path`, or else a table in memory, whose `path` is None. `counts` is for a fleet's file.

    `headers` tells one logger's files from another's. `learned` and `sign` have the decisions that its other files can
    reuse: the first as options, and the second as `known_sign`, which holds unless this file shows its own better.
    """

    def __init__(
        self, source: Any, options: ReadOptions, counts: Counts | None = None, known_sign: Sign | None = None
    ) -> None:
        self.path = source if isinstance(source, Path) else None
        self.name, self._options = log_name(self.path) if self.path else "table", options
        with self._naming_the_file():
            table = open_table(self.path, options) if self.path else Frame(source, options)
            self._index = table.index if isinstance(table, Frame) else None
            self._plan = plan = _plan(table, options, counts)
            self._table = plan.table
            self.sign = self._best_sign(known_sign)
            head = list(self._read([plan.sensors.head]))
        self._whole = head if plan.sensors.is_whole else []
        self.learned = plan.learned()
        plan.sensors.release_head()  # a replay holds many logs open
        self.decisions = [*plan.decisions(), f"sign: {_SIGNS[self.sign.convention]} ({self.sign.reason})"]
        self.has_cell_ids = "cell" in plan.columns
        self.has_reference = "soc" in plan.columns
        self.temperature_name = plan.temperatures[0].name if plan.temperatures else None
        self.cells_in_series = plan.voltages.series
        self.cell_columns = [column.name for column in plan.voltages.cells] if plan.voltages.has_every_cell else []
        self.headers, self.has_open_dates = list(table.names), plan.has_open_dates
        self.origin_s = head[0].origin_s if head else np.nan
        self.share_read = 0.0
        if plan.voltages.problem:
            self._table.notes["mean cell"] = plan.voltages.problem

    @property
    def notes(self) -> list[str]:
        """Warnings about the rows read so far."""
        return list(self._table.notes.values())

    def for_estimation(self) -> "LogFile":
        """This log. Raises `LogError` if its voltage is a pack's and the count of cells is not known, or is wrong."""
        with self._naming_the_file():
            if self._plan.voltages.problem:
                raise LogError(self._plan.voltages.problem)
        return self

    def chunks(self) -> Iterator[Chunk]:
        """Every data row, oldest first. A defect further down raises `LogError` when it is reached."""
        with self._naming_the_file():
            for chunk in self._whole or self._read(self._plan.batches()):
                self.share_read = 1.0 if self._whole else self._table.share_read
                yield chunk
        self.share_read = 1.0

    def recordings(self, mean_cell: bool = False) -> list[Recording]:
        """The whole log in memory, one recording for each battery. `mean_cell` spares the memory of the cells."""
        batteries: dict[str, list[Recording]] = defaultdict(list)
        numbers: dict[str, list[Ints]] = defaultdict(list)
        for chunk in self.chunks():
            for own, rows in chunk.batteries(self.name):
                batteries[own.name].append(own.mean_cell() if mean_cell else own)
                numbers[own.name] += [] if self.path else [chunk.rows[rows]]
        return [
            replace(Recording.joined(parts), labels=self._labels(numbers[name])) for name, parts in batteries.items()
        ]

    def _labels(self, numbers: list[Ints]) -> RowLabels | None:
        """What a table in memory calls these rows. A row that was joined from many keeps a label that is a time."""
        is_timed = self._index is not None and self._index.dtype.kind in "mM"
        if not numbers or (self._table.joined_time and not is_timed):
            return None
        places = np.concatenate(numbers) - 1
        newest_first = bool(places[0] > places[-1] and (np.diff(places) <= 0).all())
        if self._index is None:
            return RowLabels(places, newest_first=newest_first)
        is_whole = np.array_equal(places, np.arange(len(self._index)))  # which keeps the index's frequency
        return RowLabels(self._index if is_whole else self._index.take(places), newest_first=newest_first)

    def _best_sign(self, known: Sign | None) -> Sign:
        if known is None or (known.convention == "from-state" and "state" not in self._plan.columns):
            return self._choose_sign()
        try:
            own = self._choose_sign()
        except LogError:
            if self._options.current_sign or not known.strength:
                raise
            own = known._replace(strength=0.0)
        if own.strength >= known.strength:
            return own
        self._table.notes.pop("sign", None)
        return known._replace(reason="as this source's other files show")

    def _choose_sign(self) -> Sign:
        sign, columns = self._options.current_sign, self._plan.columns
        if sign is None:
            if "current" not in columns:
                return Sign("charge-positive", "the charge current less the discharge current")
            head, directions = next(self._plan.read([self._plan.sensors.head]))
            name = columns["current"].name
            declared = self._plan.vendor_name == "BDF" and name.lower() in ("current / a", "current_ampere")
            named_discharge = {"charge", "discharge"}.intersection(parse(name).meanings) == {"discharge"}
            return choose_sign(
                head, directions, declared and "state" not in columns, named_discharge, self._table.notes
            )
        if sign not in _SIGNS:
            raise LogError(f"the current's sign must be one of {', '.join(_SIGNS)}, not {sign!r}")
        if sign == "from-state" and "state" not in columns:
            raise LogError("no column says charge or discharge; name it with --state-column")
        return Sign(sign, "as told")

    def _read(self, batches: Iterable[Batch]) -> Iterator[Chunk]:
        audit = Audit(self._plan, self._options)
        for written, directions in self._plan.read(batches):
            if self.sign.convention == "from-state":
                directions = carried(written.current_a, directions)
                audit.check_directions(written, directions)
            chunk = replace(written, current_a=signed(written.current_a, directions, self.sign.convention))
            audit.check(chunk)
            yield chunk

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except LogError as error:
            error.path = self.path
            raise


def open_log(path: Any, options: ReadOptions | None = None) -> LogFile:
    """Open a log of any size, to read it in chunks. Arguments and errors are those of `read_cells`."""
    return LogFile(Path(path) if isinstance(path, str | os.PathLike) else path, options or ReadOptions())
