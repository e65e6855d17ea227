"""Puts the rows of one file into the records of their batteries."""

import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Connection, select

from cellgauge.ingestion.finding import Found, date_in_name
from cellgauge.ingestion.opening import Opened, open_file
from cellgauge.logs import LogError, ReadOptions
from cellgauge.store import schema
from cellgauge.store.cell_readings import readings_in, stored_times_s
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.newcomers import update_description
from cellgauge.store.record import Record
from cellgauge.store.samples import Contradiction
from cellgauge.store.schema import files
from cellgauge.store.sources import digest, doubt_of
from cellgauge.store.status import date_of
from estimators.errors import DataError, ModelError
from estimators.frames import counted
from estimators.interface import Floats, Recording
from estimators.models.series import checked_mean_cell
from estimators.signals.clock import LEAP_S
from streams.messages.decoding import id_problem
from streams.messages.events import Describe

HELD_BYTES = 32 << 20  # of a file's rows. A smaller file that has a defect leaves nothing in the store
STRAY_ROWS = 2  # so few rows, half a year from all others, have a wrong date
_ROW_WORDS = 8  # numbers in a row beside its cells' voltages
_OPPOSITE = {"charge-positive": "discharge-positive", "discharge-positive": "charge-positive"}


@dataclass(frozen=True)
class Settings:
    """`newcomer` describes the batteries that the store does not know, as far as the `listing` does not."""

    options: ReadOptions = field(default_factory=ReadOptions)
    newcomer: Description = field(default_factory=Description)
    listing: Mapping[str, Describe] = field(default_factory=dict)
    date_from_name: bool = False


def stamp_of(path: Path) -> str:
    """It changes when the file does."""
    facts = path.stat()
    return f"{facts.st_size}/{facts.st_mtime_ns}"


def _has_gone_on_in_a_line(path: Path, stamp: str) -> bool:
    with path.open("rb") as file:
        file.seek(max(int(stamp.partition("/")[0]) - 1, 0))
        return len(around := file.read(2)) == 2 and not set(around) & set(b"\r\n")


class FileStorer:
    """One file. Raises `LogError` or `OSError` if it cannot be read, and `StoreError` if the store fails.

    Attributes:
        rows: How many new ones each battery has got.
        notes: What the user should know.
        refusals: Why some batteries' rows were not stored. The others' were.
    """

    def __init__(self, database: Database, settings: Settings, found: Found, batch: str) -> None:
        self._database, self._settings, self._found, self._batch = database, settings, found, digest(batch)
        self._stamp, self._path = stamp_of(found.path), os.fsencode(found.path)
        self.opened: Opened = open_file(database, found, batch, settings.options, cache(self._count_of))
        self.rows, self.notes, self.refusals = Counter[str](), list[str](), dict[str, str]()
        log, self._shift_s = self.opened.log, 0.0
        if log.has_open_dates:
            raise self._error("its dates may have the day or the month first; give --date-order")
        self._dated = not math.isnan(log.origin_s)
        if settings.date_from_name and not self._dated:
            if (midnight_s := date_in_name(found.path)) is None:
                raise self._error("has no dates, and its name has none like 2026-03-01 or 20260301")
            self._dated, self._shift_s = True, midnight_s

    def run(self) -> None:
        held: dict[str, list[Recording]] = defaultdict(list)
        size = 0
        for chunk in self.opened.log.chunks():
            if size > HELD_BYTES:
                self._store_all(held, is_last=False)
                size = 0
            for piece, _ in chunk.batteries(self._found.battery):
                held[piece.name].append(piece)
            size += _ROW_WORDS * chunk.time_s.nbytes + getattr(chunk.cell_voltages_v, "nbytes", 0)
        self._store_all(held, is_last=True)

    def _error(self, cause: str) -> LogError:
        error = LogError(cause)
        error.path = self._found.path
        return error

    def _count_of(self, cell_id: str) -> int | None:
        if id_problem(cell_id):
            return None
        with self._database.reading() as connection:
            own = select(schema.batteries.c.series, schema.batteries.c.listed).where(
                schema.batteries.c.cell_id == cell_id
            )
            series, listed = connection.execute(own).first() or (None, None)
        event = self._settings.listing.get(cell_id)
        return (event.cells_in_series or series) if event and msgspec.json.encode(event).decode() != listed else series

    def _store_all(self, held: dict[str, list[Recording]], is_last: bool) -> None:
        """The file counts as stored with the transaction of its last battery."""
        is_stamped = False
        for cell_id in list(held):
            parts = held.pop(cell_id)
            if cell_id not in self.refusals:
                try:
                    piece = parts[0] if len(parts) == 1 else Recording.joined(parts)
                    is_done = is_last and not (held or self.refusals)
                    is_stamped = self._database.retrying(partial(self._store, piece, is_done)) and is_done
                except (DataError, ModelError) as error:
                    self.refusals[cell_id] = str(error)
        if is_last and not (is_stamped or self.refusals):
            with self._database.writing() as connection:
                self._note_done(connection)

    def _store(self, piece: Recording, is_done: bool) -> bool:
        """Gives whether anything was written."""
        if problem := id_problem(piece.name):
            raise DataError(f"{piece.name[:40]!r} cannot be a battery's id: it {problem}; give --battery")
        record = Record(self._database, piece.name)
        update_description(record, self._settings.newcomer, self._settings.listing)
        with self._database.reading() as connection:
            own = files.c.battery == record.id, files.c.path == self._path, files.c.batch == self._batch
            before = connection.execute(select(files).where(*own)).first()
        shift_s = self._shift_s if self._dated else before.shift_s if before else record.row["shift_s"]
        time_s, piece, notes = _in_order(stored_times_s(piece, shift_s), piece)
        if not len(piece):
            raise DataError(f"no row of {piece.name!r} has a time")
        self._check(record, piece)
        turned = self._turn_doubtful_files(record)
        columns = (piece.voltage_v, piece.current_a, piece.temperature_c, np.full(len(piece), piece.current_holds))
        readings = readings_in(piece)
        try:
            new_s = record.add(np.column_stack((time_s, *columns)), readings, before.last_s if before else None)
        except Contradiction as error:
            raise DataError(self._contradiction(record, str(error), time_s[0])) from None
        if readings and before and before.stamp and _has_gone_on_in_a_line(self._found.path, before.stamp):
            record.outdate(max(before.last_s, record.born_s))  # a cell's voltage may have been half written
        entry = {
            **{"batch": self._batch, "path": self._path, "source": self.opened.source.key, "shift_s": shift_s},
            "first_s": min(float(time_s[0]), before.first_s if before else math.inf),
            "last_s": max(float(time_s[-1]), before.last_s if before else -math.inf),
            **{"has_cells": readings is not None, "options": json.dumps(self.opened.options)},
            **{"sign": self.opened.log.sign.convention, "doubt": doubt_of(self.opened.log.sign)},
        }
        record.save(partial(self._note_file, entry, turned, is_done))
        self.rows[piece.name] += len(new_s)
        self.notes += notes + _notes(record, new_s, bool(turned))
        return True

    def _check(self, record: Record, piece: Recording) -> None:
        """Also gives the record the clock and the count of cells of its first file."""
        row, name = record.row, repr(piece.name)
        if row["stream"]:
            raise DataError(f"the workers on Kafka estimate {name}; send them its logs with `cellgauge replay`")
        if row["dated"] not in (None, self._dated):
            have = (
                "has dates, and the earlier logs of {} have none"
                if self._dated
                else "has no dates, unlike the earlier logs of {}"
            )
            raise DataError(have.format(name) + ", so it cannot be put in its place")
        if row["series"] not in (None, piece.cells_in_series):
            raise DataError(
                f"shows {piece.cells_in_series} in series, but {name} has {row['series']}; "
                "if it is another battery now, use `cellgauge battery reset` with --series"
            )
        if not row["samples"]:
            checked_mean_cell(piece)
        row["dated"], row["series"] = self._dated, piece.cells_in_series

    def _turn_doubtful_files(self, record: Record) -> Any:
        """Turn the currents of the source's files whose sign this one refutes. Gives a filter for those files."""
        sign = self.opened.log.sign
        if record.id is None or sign.convention not in _OPPOSITE:
            return None
        weaker = files.c.doubt.is_not(None) if math.isinf(sign.strength) else files.c.doubt < sign.strength
        wrong = weaker & (files.c.sign == _OPPOSITE[sign.convention])
        wrong &= (files.c.battery == record.id) & (files.c.source == self.opened.source.key)
        with self._database.reading() as connection:
            spans_s = [
                (first_s, last_s)
                for first_s, last_s in connection.execute(select(files.c.first_s, files.c.last_s).where(wrong))
            ]
        if not spans_s:
            return None
        record.samples.turn_round(spans_s)
        record.outdate(min(spans_s)[0])
        return [wrong]

    def _note_file(self, entry: dict[str, Any], turned: Any, is_done: bool, connection: Connection, key: int) -> None:
        if turned:
            connection.execute(files.update().where(*turned).values(sign=entry["sign"], doubt=entry["doubt"]))
        own = files.c.battery == key, files.c.path == self._path, files.c.batch == self._batch
        connection.execute(files.delete().where(*own))
        connection.execute(files.insert(), {"battery": key, **entry})
        if self.opened.is_news:
            self.opened.source.save(connection)
        if is_done:
            self._note_done(connection)

    def _note_done(self, connection: Connection) -> None:
        own = files.update().where(files.c.batch == self._batch, files.c.path == self._path)
        connection.execute(own.values(stamp=self._stamp))

    def _contradiction(self, record: Record, what: str, time_s: float) -> str:
        when = date_of(time_s, self._dated) or f"{time_s:,.0f} s"
        cause = f"{record.cell_id!r} has other {what} stored for the time from {when}"
        if self._dated:
            return f"{cause}. Check that the file is this battery's, and its time zone, units and sign"
        advice = "if each begins at the date in its name, give --date-from-name"
        return f"{cause}. Files without dates need one running clock; {advice}"


def _in_order(time_s: Floats, piece: Recording) -> tuple[Floats, Recording, list[str]]:
    """The rows that have a time that can be true, oldest first, and a note on the others."""
    if (np.diff(time_s) >= 0).all() and time_s[-1] - time_s[0] < LEAP_S:
        return time_s, piece, []
    order = np.argsort(time_s, kind="stable")[: np.count_nonzero(~np.isnan(time_s))]
    order = order[np.isfinite(time_s[order])]
    runs = np.split(order, np.flatnonzero(np.diff(time_s[order]) > LEAP_S) + 1)
    order = np.concatenate([run for run in runs if len(run) > STRAY_ROWS] or [order])
    lost = f"{counted(len(time_s) - len(order), 'row')} of {piece.name} with no time or a stray one could not be stored"
    return time_s[order], replace(piece, labels=None)[order], [lost] * (len(order) < len(time_s))


def _notes(record: Record, new_s: Floats, turned: bool) -> list[str]:
    name, earlier = record.cell_id, int((new_s < record.born_s).sum())
    notes = {
        f"earlier files of {name} were read with the wrong sign, as this one shows; they were turned round": turned,
        f"{counted(earlier, 'row')} from before the last reset of {name} were stored, but not estimated": earlier,
        f"{name} is retired; if another battery has its id, use `cellgauge battery reset`": record.row["retired"]
        and len(new_s),
    }
    return [note for note, applies in notes.items() if applies]
