"""Decides from a file's first rows what its columns mean, and reads batches accordingly."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.headers import Column, candidates, lacking, no_header, squash, vendor_of
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table
from cellgauge.logs.timeline import choose_timeline, scaled
from cellgauge.logs.vocabulary import CHARGING, DISCHARGING, NAMES, UNITS, ZERO_CELSIUS
from estimators.interface import Floats, Ints

HEAD_ROWS = 200_000


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a log. NaN means not measured; `cell_ids` holds a str for each row of a fleet's file."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    cell_ids: NDArray[np.object_] | None
    rows: Ints
    """Each row's number in the file."""

    def __len__(self) -> int:
        return len(self.time_s)

    def by_cell(self) -> Iterator[tuple[str | None, Ints]]:
        """Each cell's id and rows, in order of first appearance."""
        if self.cell_ids is None:
            yield None, np.arange(len(self))
            return
        encoded = pa.array(self.cell_ids, pa.string()).dictionary_encode()
        codes = np.asarray(encoded.indices)
        groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        yield from zip(encoded.dictionary.to_pylist(), groups, strict=True)


def _read_head(table: Table, positions: list[int]) -> tuple[Batch, bool]:
    """The first rows, and whether they are all."""
    batches, whole = [], True
    for batch in table.batches(positions):
        batches.append(batch)
        if sum(len(each.rows) for each in batches) > HEAD_ROWS:
            whole = False
            break
    if not any(len(batch.rows) for batch in batches):
        raise LogError("has a header but no data rows")
    columns = {position: pa.concat_arrays([batch.columns[position] for batch in batches]) for position in positions}
    return Batch(columns, np.concatenate([batch.rows for batch in batches])), whole


def _typical(numbers: Floats) -> float:
    known = numbers[np.isfinite(numbers)]
    return float(np.median(known)) if len(known) else np.nan


class Plan:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        if lacking(table.names, options):
            raise no_header([table.names], options)
        self._table, self._options, self._notes = table, options, table.notes
        found = self._found = {role: candidates(role, table.names, options) for role in NAMES}
        for role, columns in found.items():
            wanted = getattr(options, f"{role}_column", None)
            if wanted and wanted.lower() != "none" and not columns:
                raise LogError(f"has no column {wanted!r}, only {', '.join(repr(n) for n in table.names if n)}")
            if (unit := getattr(options, f"{role}_unit", None)) and unit not in UNITS[role]:
                raise LogError(f"the {role} unit must be one of {', '.join(UNITS[role])}, not {unit!r}")
        self.vendor = vendor_of(table.names)
        self.vendor_name = self.vendor.name if self.vendor else None
        positions = [column.position for role in NAMES for column in found[role]]
        self.head, self.head_is_whole = _read_head(table, list(dict.fromkeys(positions)))
        measured = [c for role in ("time", "voltage", "current", "temperature", "soc") for c in found[role][:1]]
        self.decimal = options.decimal or values.decimal_mark(
            [self.head.columns[column.position] for column in measured], table.separator, self.head.rows
        )
        usual_unit = None if self.vendor_name == "Maccor" else "s"
        self.timeline = choose_timeline(found, self.head, options, self.decimal, usual_unit, self._notes)
        self.columns = {"voltage": self._voltage()}
        self.columns["current"] = self._current()
        optional = {
            "temperature": self._temperature(),
            "soc": self._soc(),
            "cell": self._cell(),
            "state": self._state(),
        }
        self.columns |= {role: column for role, column in optional.items() if column}
        self._check_cycles()

    def decisions(self) -> list[str]:
        lines = [
            f"format: {self._table.description}"
            + (", decimal comma" if self.decimal == "," else "")
            + (f" ({self.vendor_name} headers)" if self.vendor else ""),
            f"time: {self.timeline}",
        ]
        for role, column in self.columns.items():
            lines.append(f"{role}: {column.name!r}" + (f" in {column.unit}" if column.unit not in (None, "1") else ""))
        return lines + ([] if "temperature" in self.columns else ["temperature: none"])

    def _numbers(self, column: Column, batch: Batch | None = None) -> Floats:
        batch = batch or self.head
        return values.numbers(batch.columns[column.position], batch.rows, column.name, self.decimal, column.unit)

    def _only(self, role: str) -> Column:
        """The one best column, with the unit that the user or the header gives."""
        best, *others = self._found[role]
        for other in others:
            if other.rank == best.rank:
                pair = [self._in_units(role, column, self.head) for column in (best, other)]
                if not np.allclose(pair[0], pair[1], rtol=1e-3, atol=1e-6, equal_nan=True):
                    both = " and ".join(f"{column.position + 1} ({column.name!r})" for column in (best, other))
                    raise LogError(f"columns {both} could each be the {role}; choose one with --{role}-column")
        unit = getattr(self._options, f"{role}_unit") or best.unit
        if unit is None and re.search(r"[(\[/]\s*\w", best.name):
            raise LogError(f"the unit of column {best.name!r} is not known; give --{role}-unit")
        if np.isnan(self._numbers(best)).all() and self.head_is_whole and len(self.head.rows) > 1:
            raise LogError(f"column {best.name!r} is empty; name another with --{role}-column", int(self.head.rows[0]))
        return best._replace(unit=unit)

    def _voltage(self) -> Column:
        column = self._only("voltage")
        typical = _typical(self._numbers(column))
        self._millivolts_guessed = column.unit is None and typical > 100
        if self._millivolts_guessed:
            if not (1000 < typical < 5500 or self.vendor):
                raise LogError(f"column {column.name!r} has no unit and is near {typical:.0f}; give --voltage-unit")
            self._notes["voltage unit"] = f"{column.name!r} is near {typical:.0f}, so it was read as mV"
        return column._replace(unit=column.unit or ("mV" if self._millivolts_guessed else "V"))

    def _current(self) -> Column:
        column = self._only("current")
        unit = column.unit or (self.vendor.units.get("current") if self.vendor else None)
        if unit is None:
            if self._millivolts_guessed or self.columns["voltage"].unit != "V":
                raise LogError(f"column {column.name!r} has no unit and may be A or mA; give --current-unit")
            if (np.abs(self._numbers(column)) > 300).mean() > 0.1:
                raise LogError(f"column {column.name!r} has no unit and is large for A; give --current-unit")
            self._notes["current unit"] = f"{column.name!r} states no unit; if it is not A, give --current-unit"
        return column._replace(unit=unit or "A")

    def _temperature(self) -> Column | None:
        """The best sensor that is connected."""
        for column in self._found["temperature"]:
            if re.fullmatch(r"aux\d+", squash(column.name)) and not self._options.temperature_column:
                # Maccor's auxiliary channels may measure anything; the next column says what.
                beside = self.head.columns.get(column.position + 1)
                if beside is None or squash(str(beside[0])) != "c":
                    continue
            numbers, unit = self._numbers(column), self._options.temperature_unit or column.unit
            typical = _typical(numbers)
            column = column._replace(unit=unit or ("K" if 220 < typical < 400 else "C"))
            typical = _typical(self._in_units("temperature", column, self.head))
            trusted = self._options.temperature_column or (self.vendor_name == "BDF" and unit)
            if np.isnan(typical):
                if trusted and not self.head_is_whole and column.position == self._found["temperature"][-1].position:
                    return column
            elif trusted or (-70 < typical < 150 and np.nan_to_num(numbers).any()):
                return column
            else:
                cause = f"{column.name!r} reads {typical:g} °C like an unconnected sensor, and was left out"
                self._notes.setdefault("sensor", f"{cause}; --temperature-column takes it")
        return None

    def _soc(self) -> Column | None:
        if not self._found["soc"]:
            return None
        first = self._found["soc"][0]
        written = self.head.columns[first.position][:1000]
        if first.unit is None and not values.is_numeric(written) and values.matches(values.tidy(written), "%$").any():
            self._found["soc"][0] = first = first._replace(unit="%")
        if self.head_is_whole and np.isnan(self._numbers(first)).all():
            return None
        column = self._only("soc")
        return column._replace(unit=column.unit or ("%" if (self._numbers(column) > 1.5).mean() > 0.01 else "1"))

    def _cell(self) -> Column | None:
        for column in self._found["cell"]:
            count = pc.count_distinct(values.tidy(self.head.columns[column.position])).as_py()
            if column.rank and not self.vendor and count > max(len(self.head.rows) / 2, 20):
                continue  # a serial number of rows
            plain = self.vendor_name in (None, "BDF") and (column.rank == 0 or not self.head_is_whole)
            if count > 1 or self._options.cell_column or (count and plain):
                return column
        return None

    def _state(self) -> Column | None:
        for column in self._found["state"]:
            if self._options.state_column or _directions(self.head.columns[column.position]).any():
                return column
        return None

    def _check_cycles(self) -> None:
        for column in self._found["cycle"][:1]:
            try:
                counts = self._numbers(column)
            except LogError:
                return  # names of cycles, not a count
            if len(bad := np.flatnonzero(np.isfinite(counts) & (counts != np.round(counts)))):
                cause = f"{column.name!r} is {counts[bad[0]]:.7g}, not a whole number"
                self._notes["cycles"] = f"row {self.head.rows[bad[0]]}: defect: {cause}; that column is not used"

    def _in_units(self, role: str, column: Column | None, batch: Batch) -> Floats:
        if column is None:
            return np.full(len(batch.rows), np.nan)
        numbers = self._numbers(column, batch)
        if column.unit is None:
            return numbers
        return scaled(numbers - ZERO_CELSIUS.get(column.unit, 0.0), UNITS[role][column.unit][1])

    def batches(self) -> Iterable[Batch]:
        columns = [self.timeline.column, self.timeline.date, *self.columns.values()]
        return self._table.batches(list(dict.fromkeys(column.position for column in columns if column)))

    def read(self, batches: Iterable[Batch]) -> Iterator[tuple[Chunk, Ints]]:
        """Chunks with the current's sign as written, and the direction that each row's state declares."""
        seconds = self.timeline.reader()
        for batch in batches:
            voltage, current, temperature, soc = (
                self._in_units(role, self.columns.get(role), batch)
                for role in ("voltage", "current", "temperature", "soc")
            )
            cell, state = self.columns.get("cell"), self.columns.get("state")
            ids = _cell_ids(cell, batch) if cell else None
            directions = _directions(batch.columns[state.position]) if state else np.zeros(len(voltage), np.int64)
            yield Chunk(seconds(batch), voltage, current, temperature, soc, ids, batch.rows), directions


def _directions(states: pa.Array) -> Ints:
    """1 for charge, -1 for discharge, 0 for anything else."""
    encoded = values.tidy(states).fill_null("").dictionary_encode()
    words = encoded.dictionary
    meanings = np.where(values.matches(words, DISCHARGING), -1, values.matches(words, CHARGING))
    return meanings[np.asarray(encoded.indices)]


def _cell_ids(column: Column, batch: Batch) -> NDArray[np.object_]:
    ids = pc.utf8_trim_whitespace(batch.columns[column.position].cast(pa.string())).fill_null("")
    if (row := pc.index(ids, "").as_py()) >= 0:
        raise LogError(f"the cell id in column {column.name!r} is missing", int(batch.rows[row]))
    encoded = ids.dictionary_encode()  # one str for each cell, not for each row
    names = [unicodedata.normalize("NFC", name) for name in encoded.dictionary.to_pylist()]
    return np.array(names, object)[np.asarray(encoded.indices)]
