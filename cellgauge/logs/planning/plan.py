"""Decides from a table's first rows what its columns mean, and reads batches accordingly."""

import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgauge.logs import values
from cellgauge.logs.chunk import CellIds, Chunk, rows_by_id
from cellgauge.logs.clocks.choice import choose_timeline
from cellgauge.logs.clocks.timeline import Clock
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.headers import Column, candidates, lacking, no_header, shown, vendor_of
from cellgauge.logs.naming.vocabulary import CHARGING, DISCHARGING, FLAG_CLEAR, FLAG_SET, NAMES, NOT_CHARGING, UNITS
from cellgauge.logs.naming.words import parse
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.planning.mixing import refuse_mixed_batteries
from cellgauge.logs.planning.sensors import Sensors
from cellgauge.logs.planning.sizes import Counts, Sizes
from cellgauge.logs.planning.temperatures import choose_temperatures, read_temperature
from cellgauge.logs.planning.voltages import Voltages, cell_candidates, neighbours
from cellgauge.logs.table import Batch, Table
from estimators.interface import Floats, Ints

_LARGE_FOR_AMPERES, _LARGE_SHARE = 300, 0.1
"""A unitless current that is so large on this share of rows is as likely in mA."""
_PERCENT_FROM, _PERCENT_SHARE = 1.5, 0.01
"""A unitless SoC that is so large on this share of rows is in percent."""
_FEW_IDS = 20
_CURRENTS = ("current", "charge_current", "discharge_current")


class Plan:
    """What each column of `table` is. Raises `LogError` where its head is ambiguous or defective."""

    def __init__(self, table: Table, options: ReadOptions, counts: Counts | None = None) -> None:
        if lacking(table.names, options):
            raise no_header([table.names], options)
        self.table, self._options, self._notes = table, options, table.notes
        found = self._found = _candidates(table, options)
        self.vendor = vendor_of(table.names)
        self.vendor_name = self.vendor.name if self.vendor else None
        families = [(each, neighbours(each, table.names, options)) for each in cell_candidates(table.names, options)]
        groups = [*found.values(), *(columns for family in families for columns in family)]
        head, is_whole = table.head([column.position for columns in groups for column in columns])
        measured = [c for role in ("time", "voltage", *_CURRENTS, "temperature", "soc") for c in found[role][:1]]
        measured += [cells[0] for cells, _ in families[:1]]
        decimal = options.decimal or values.decimal_mark(
            [head.columns[column.position] for column in measured], table.separator, head.rows
        )
        self.sensors = Sensors(table, head, is_whole, decimal, options)
        usual_unit = None if self.vendor_name == "Maccor" else "s"
        self.timeline = choose_timeline(found, head, options, decimal, usual_unit, self._notes)
        cell = self._cell()
        batteries = [rows for _, rows in rows_by_id(cell_ids(cell, head), len(head.rows))] if cell else []
        self.voltages = Voltages(
            self.sensors, found, families, options, self.vendor is not None, batteries, bool(counts)
        )
        self.sizes = Sizes(self.voltages, counts, options.series) if cell else None
        self.columns = self._currents()
        optional = {"soc": self._soc(), "cell": cell, "state": self._state()}
        self.columns |= {role: column for role, column in optional.items() if column}
        if "cell" not in self.columns and options.cell_column is None and not table.joined_time:
            refuse_mixed_batteries(table, self.voltages.read(head)[0], self._current_a(head), self._positions_so_far())
        kin, is_pack = self.voltages.columns[0].name, self.voltages.series > 1 or bool(self.voltages.problem)
        self.temperatures = choose_temperatures(self.sensors, found, options, kin, is_pack, self.vendor_name == "BDF")
        self.current_holds = table.current_holds if options.current_holds is None else options.current_holds
        self._check_cycles()
        self.timeline.study(head, rows_by_id(self._ids(head), len(head.rows)))
        if self.has_open_dates:
            self._notes["dates"] = (
                "the dates may have the day or the month first, so they are left out; give --date-order"
            )
        if table.joined_time:  # the series that turned out to play no role would add moments of their own
            self.sensors.replace_head(*table.head(self._positions))

    @property
    def has_open_dates(self) -> bool:
        """Whether the table has dates, but does not show the order of their day and month."""
        return self.timeline.is_ambiguous and np.isnan(self.timeline.witnessed_origin_s)

    def learned(self) -> dict[str, str]:
        """The decisions that a shorter or quieter log from the same source might not show, as options."""
        line, current = self.timeline, self.columns.get("current")
        if current and "current unit" in self._notes and self._may_be_milliamps(current):
            current = None
        found = {
            "date_order": line.order,
            "decimal": self.sensors.decimal if self.sensors.decimal == "," else None,
            "time_unit": line.unit if line.form == "number" and not self.table.joined_time else None,
            "current_unit": current and current.unit,
            "voltage_unit": self.voltages.pack and self.voltages.pack.unit,
            "state_column": self.columns["state"].name if "state" in self.columns else None,
        }
        return {name: value for name, value in found.items() if value}

    @property
    def used(self) -> list[Column]:
        """The columns that are read, besides time."""
        return [*self.voltages.columns, *self.columns.values(), *self.temperatures]

    @property
    def _positions(self) -> list[int]:
        return list(dict.fromkeys([*self.timeline.positions, *(column.position for column in self.used)]))

    def _positions_so_far(self) -> list[int]:
        return [*self.timeline.positions, *(each.position for each in (*self.voltages.columns, *self.columns.values()))]

    def decisions(self) -> list[str]:
        """Lines for the user."""
        lines = [
            f"format: {self.table.description}"
            + (", decimal comma" if self.sensors.decimal == "," else "")
            + (f" ({self.vendor_name} headers)" if self.vendor else ""),
            f"time: {self.table.joined_time or self.timeline}",
            *self.voltages.decisions(),
            *(f"{role.replace('_', ' ')}: {_described(column)}" for role, column in self.columns.items()),
        ]
        mean_of = "the mean of " * (len(self.temperatures) > 1)
        lines.append(f"temperature: {mean_of}{' and '.join(map(_described, self.temperatures)) or 'none'}")
        return lines + ["a row's current lasts until the next row"] * self.current_holds

    def is_staggered(self) -> bool:
        """Whether voltage and current are written on rows of their own, so that an empty field means no news."""
        head, currents = self.sensors.head, [self.columns[role] for role in _CURRENTS if role in self.columns]

        def written(columns: list[Column]) -> np.ndarray:
            """Where any of the columns has something to say."""
            texts = [head.columns[column.position] for column in columns]
            return np.any(
                [np.asarray(values.tidy(text).is_valid()) | values.says_unavailable(text) for text in texts], 0
            )

        voltage, current = (
            written([self.voltages.pack] if self.voltages.pack else self.voltages.columns),
            written(currents),
        )
        if self.current_holds:
            return bool((voltage != current).any())
        return bool(current.any() and 2 * (voltage & current).sum() < voltage.sum())

    def _currents(self) -> dict[str, Column]:
        """One signed current, or else one for each direction."""
        found, options, kin = self._found, self._options, self.voltages.columns[0]
        signed = [c for c in found["current"] if not {"charge", "discharge"} & {*parse(c.name).meanings} or not c.rank]
        told = options.charge_current_column or options.discharge_current_column
        paired = found["charge_current"] and found["discharge_current"] and (told or not signed)
        choices = {role: found[role] for role in _CURRENTS[1:]} if paired else {"current": signed or found["current"]}
        columns = {role: self._with_current_unit(self.sensors.only(role, each, kin)) for role, each in choices.items()}
        if not (paired or signed or (self.sensors.numbers(columns["current"]) < 0).any()):
            cause = f"{columns['current'].name!r} is the only current, and may hold one direction alone"
            self._notes["one way"] = f"{cause}; see --charge-current-column and --discharge-current-column"
        return columns

    def _with_current_unit(self, column: Column) -> Column:
        unit = column.unit or (self.vendor.units.get("current") if self.vendor else None)
        if unit is None:
            sizes, voltage = np.abs(np.nan_to_num(self.sensors.numbers(column))), self.voltages.columns[0]
            may_be_milliamps = self._may_be_milliamps(column)
            if may_be_milliamps and voltage.unit != "V":
                raise LogError(f"column {column.name!r} has no unit and may be A or mA; give --current-unit")
            if may_be_milliamps and (sizes > _LARGE_FOR_AMPERES).mean() > _LARGE_SHARE:
                raise LogError(f"column {column.name!r} has no unit and is large for A; give --current-unit")
            self._notes["current unit"] = f"{column.name!r} states no unit; if it is not A, give --current-unit"
        return column._replace(unit=unit or "A")

    def _may_be_milliamps(self, column: Column) -> bool:
        """No pack's current is logged in fractions of a mA."""
        return self.voltages.series == 1 or not (np.nan_to_num(self.sensors.numbers(column)) % 1).any()

    def _soc(self) -> Column | None:
        if not (columns := self._found["soc"]):
            return None
        if self.sensors.is_whole and np.isnan(self.sensors.numbers(columns[0])).all():
            return None
        column = self.sensors.only("soc", columns)
        if (self.voltages.series > 1 or self.table.joined_time) and not self._options.soc_column:
            self._notes["soc"] = (
                f"{column.name!r} counts as the reference; if it is the BMS's own, give --soc-column none"
            )
        in_percent = (self.sensors.numbers(column) > _PERCENT_FROM).mean() > _PERCENT_SHARE
        return column._replace(unit=column.unit or ("%" if in_percent else "1"))

    def _cell(self) -> Column | None:
        head = self.sensors.head
        for column in self._found["cell"]:
            count = pc.count_distinct(values.tidy(head.columns[column.position])).as_py()
            if column.rank and not self.vendor and count > max(len(head.rows) / 2, _FEW_IDS):
                continue  # a serial number of rows
            plain = self.vendor_name in (None, "BDF") and (column.rank == 0 or not self.sensors.is_whole)
            if count > 1 or self._options.cell_column or (count and plain):
                return column
        return None

    def _state(self) -> Column | None:
        head, told = self.sensors.head, self._options.state_column
        for column in self._found["state"]:
            if told or _directions(head.columns[column.position], "").any():
                return column
        # A BMS calls its switch "charging" too, but its current has a sign.
        for column in () if told else self._found["flag"]:
            directions, current_a = _directions(head.columns[column.position], column.name), self._current_a(head)
            flowing = directions[np.abs(current_a) > 0]
            if not ((current_a > 0).any() and (current_a < 0).any()) and (flowing > 0).any() and (flowing < 0).any():
                return column
        return None

    def _check_cycles(self) -> None:
        for column in self._found["cycle"][:1]:
            try:
                counts = self.sensors.numbers(column)
            except LogError:
                return  # names of cycles, not a count
            if len(bad := np.flatnonzero(np.isfinite(counts) & (counts != np.round(counts)))):
                cause = f"{column.name!r} is {counts[bad[0]]:.7g}, not a whole number"
                self._notes["cycles"] = (
                    f"row {self.sensors.head.rows[bad[0]]}: defect: {cause}; that column is not used"
                )

    def _ids(self, batch: Batch) -> CellIds | None:
        return cell_ids(self.columns["cell"], batch) if "cell" in self.columns else None

    def _current_a(self, batch: Batch) -> Floats:
        if "current" in self.columns:
            return self.sensors.read(self.columns["current"], batch)
        charge_a, discharge_a = (np.abs(self.sensors.read(self.columns[role], batch)) for role in _CURRENTS[1:])
        # Some loggers leave the idle direction empty. Beside a zero, though, an empty field may hide any current.
        flows = np.fmax(charge_a, discharge_a) > 0
        return np.where(flows, np.nan_to_num(charge_a) - np.nan_to_num(discharge_a), charge_a - discharge_a)

    def batches(self) -> Iterable[Batch]:
        """The whole table, in the columns that are read."""
        return self.table.batches(self._positions)

    def read(self, batches: Iterable[Batch]) -> Iterator[tuple[Chunk, Ints]]:
        """Chunks with the current's sign as written, and the direction that each row's state declares."""
        clock, state = Clock(self.timeline, self._notes, self.timeline.zone, spread=True), self.columns.get("state")
        for batch in (batch for batch in batches if len(batch.rows)):
            ids = self._ids(batch)
            voltage_v, cells_v, lowest_v, highest_v = self.voltages.read(batch)
            chunk = Chunk(
                clock.seconds(batch, rows_by_id(ids, len(batch.rows))),
                voltage_v,
                self._current_a(batch),
                read_temperature(self.sensors, self.temperatures, batch),
                self.sensors.read(self.columns.get("soc"), batch),
                ids,
                batch.rows,
                self.voltages.series,
                self.current_holds,
                cells_v if self.voltages.has_every_cell else None,
                lowest_v,
                highest_v,
                self.table.origin_s if self.table.joined_time else clock.origin_s,
            )
            chunk = self.sizes.of(chunk) if self.sizes else chunk
            yield (
                chunk,
                _directions(batch.columns[state.position], state.name) if state else np.zeros(len(chunk), np.int64),
            )


def _candidates(table: Table, options: ReadOptions) -> dict[str, list[Column]]:
    """The columns that could play each role. Raises `LogError` if an option names none, or names an unknown unit."""
    found = {role: candidates(role, table.names, options) for role in NAMES}
    for role, columns in found.items():
        wanted = getattr(options, f"{role}_column", None)
        if wanted and wanted.lower() != "none" and not columns:
            raise LogError(f"has no column {wanted!r}, only {shown(table.names)}")
        if (unit := getattr(options, f"{role}_unit", None)) and unit not in UNITS[role]:
            raise LogError(f"the {role} unit must be one of {', '.join(UNITS[role])}, not {unit!r}")
    return found | ({"clock": [], "cycle": [], "aux_unit": []} if table.joined_time else {})


def _described(column: Column) -> str:
    return repr(column.name) + (f" in {column.unit}" if column.unit not in (None, "1") else "")


def _directions(states: pa.Array, header: str) -> Ints:
    """1 for charge, -1 for discharge, 0 for anything else. Under a header such as "Charging", yes and no will do."""
    encoded = values.tidy(states).fill_null("").dictionary_encode()
    words = encoded.dictionary
    meanings = np.where(values.matches(words, DISCHARGING), -1, values.matches(words, CHARGING))
    if said := {"charge", "discharge"}.intersection(parse(header).meanings):
        flags = values.matches(words, FLAG_SET).astype(np.int64) - values.matches(words, FLAG_CLEAR)
        meanings = meanings + flags * (-1 if "discharge" in said else 1)
    return (meanings * ~values.matches(words, NOT_CHARGING))[np.asarray(encoded.indices)]


def cell_ids(column: Column, batch: Batch) -> CellIds:
    """Each row's id as a str. Raises `LogError` where it is missing."""
    ids = pc.utf8_trim_whitespace(batch.columns[column.position].cast(pa.string())).fill_null("")
    if (row := pc.index(ids, "").as_py()) >= 0:
        raise LogError(f"the cell id in column {column.name!r} is missing", int(batch.rows[row]))
    encoded = ids.dictionary_encode()  # one str for each cell, not for each row
    names = [unicodedata.normalize("NFC", name) for name in encoded.dictionary.to_pylist()]
    return np.array(names, object)[np.asarray(encoded.indices)]
