"""A log, opened for reading in chunks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellgauge.logs.audit import Audit
from cellgauge.logs.containers import open_table
from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.plan import Chunk, Plan
from cellgauge.logs.signs import carried, choose_sign, signed
from cellgauge.logs.table import Batch
from cellgauge.output.files import log_name
from estimators.interface import Floats, Recording

_SIGNS = {
    "charge-positive": "charge is positive",
    "discharge-positive": "discharge is positive, so it was turned round",
    "from-state": "taken row by row",
}


class LogFile:
    """Opening reads the first rows, decides how to read them, and raises `LogError` if they are defective."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.name, self._options = path, log_name(path), options
        with self._naming_the_file():
            self._table = open_table(path, options)
            self._plan = plan = Plan(self._table, options)
            self._sign, reason = self._choose_sign()
            head = list(self._read([plan.head]))
        self._whole = head if plan.head_is_whole else []
        del plan.head  # a replay holds many logs open
        self.decisions = [*plan.decisions(), f"sign: {_SIGNS[self._sign]} ({reason})"]
        self.has_cell_ids = "cell" in plan.columns
        self.has_reference = "soc" in plan.columns
        self.temperature_name = plan.columns["temperature"].name if "temperature" in plan.columns else None
        self.share_read = 0.0

    @property
    def notes(self) -> list[str]:
        """Warnings about the rows read so far."""
        return list(self._table.notes.values())

    def chunks(self) -> Iterator[Chunk]:
        """Every data row, in the file's order. A defect further down raises `LogError` when it is reached."""
        with self._naming_the_file():
            for chunk in self._whole or self._read(self._plan.batches()):
                self.share_read = 1.0 if self._whole else self._table.share_read
                yield chunk
        self.share_read = 1.0

    def recordings(self) -> list[Recording]:
        """The whole log in memory, one recording for each cell."""
        cells: dict[str, list[list[Floats]]] = defaultdict(list)
        for chunk in self.chunks():
            columns = (chunk.time_s, chunk.voltage_v, chunk.current_a, chunk.temperature_c, chunk.soc)
            for cell, rows in chunk.by_cell():
                cells[cell or self.name].append([column[rows] for column in columns])
        return [Recording(name, *map(np.concatenate, zip(*parts, strict=True))) for name, parts in cells.items()]

    def _choose_sign(self) -> tuple[str, str]:
        sign = self._options.current_sign
        if sign is None:
            head, directions = next(self._plan.read([self._plan.head]))
            name = self._plan.columns["current"].name.lower()
            declared = self._plan.vendor_name == "BDF" and name in ("current / a", "current_ampere")
            return choose_sign(head, directions, declared and "state" not in self._plan.columns, self._table.notes)
        if sign not in _SIGNS:
            raise LogError(f"the current's sign must be one of {', '.join(_SIGNS)}, not {sign!r}")
        if sign == "from-state" and "state" not in self._plan.columns:
            raise LogError("no column says charge or discharge; name it with --state-column")
        return sign, "as told"

    def _read(self, batches: Iterable[Batch]) -> Iterator[Chunk]:
        audit = Audit(set(self._plan.columns), self._options, self._table.notes)
        for written, directions in self._plan.read(batches):
            if self._sign == "from-state":
                directions = carried(written.current_a, directions)
                audit.check_directions(written, directions)
            chunk = replace(written, current_a=signed(written.current_a, directions, self._sign))
            audit.check(chunk)
            yield chunk

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except LogError as error:
            error.path = self.path
            raise


def open_log(path: str | Path, options: ReadOptions | None = None) -> LogFile:
    """Open a log of any size, to read it in chunks."""
    return LogFile(Path(path), options or ReadOptions())


def read_cells(path: str | Path, options: ReadOptions | None = None) -> list[Recording]:
    """One recording for each cell, named by its id, or by the log if that has no ids."""
    return open_log(path, options).recordings()


def read_log(path: str | Path, options: ReadOptions | None = None) -> Recording:
    """The recording of a log that holds one cell."""
    cells = read_cells(path, options)
    if len(cells) > 1:
        raise LogError(f"{path}: is a fleet's file of {len(cells)} cells, where one cell's log is needed")
    return cells[0]
