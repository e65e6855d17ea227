"""Estimates a battery again from its stored samples, after a late file, an event in its past, or a new model.

Each of those only marks the record as out of date, in the transaction that stores it. So a run that is killed before
it has redone a battery leaves that work to the next.
"""

import math
from pathlib import Path

from sqlalchemy import or_, select

from cellgauge.store.cell_readings import CellReadings, Gone
from cellgauge.store.course import Course
from cellgauge.store.database import Database
from cellgauge.store.record import Record
from cellgauge.store.samples import TIME
from cellgauge.store.schema import batteries
from cellgauge.store.status import date_of


def outdated(database: Database) -> list[str]:
    """The ids of the batteries that wait for `redo`."""
    with database.reading() as connection:
        marked = or_(batteries.c.redo_s.is_not(None), batteries.c.redo_cells_s.is_not(None))
        return list(connection.scalars(select(batteries.c.cell_id).where(marked).order_by(batteries.c.id)))


def redo(database: Database, cell_id: str) -> str | None:
    """Bring a battery up to date. Gives a line that says what was done and what could not be, if anything was due."""
    return database.retrying(lambda: _redo(Record(database, cell_id)))


def lost_file(record: Record, from_s: float) -> Path | None:
    """A file that is gone, without which the cells cannot be compared again from that time."""
    return CellReadings(record, _after(record, record.start_before(from_s).last_s)).lost()


def _redo(record: Record) -> str | None:
    row, lost = record.row, None
    from_s, cells_from_s = row["redo_s"], row["redo_cells_s"]
    if cells_from_s is not None:
        first_s = min(cells_from_s, math.inf if from_s is None else from_s)
        if not (lost := lost_file(record, first_s)):
            row["redo_cells_s"] = None
            try:
                return _saved(record, first_s, True)
            except Gone as gone:  # it has other rows now, so waiting for it is of no use
                lost, from_s = gone.path, first_s
    if from_s is None:
        return None
    if lost == Path():  # the samples came live
        row["redo_cells_s"] = None
        return _saved(record, from_s, False) + ", but not its cells, since the store keeps no voltages of cells"
    line = _saved(record, from_s, False)
    if lost:
        line += (
            f", but only its SoC and health: the store keeps no voltages of cells, and {lost} is gone or has changed. "
            "Its cells and their findings stay as they were"
        ) + ", until that file is back" * (row["redo_cells_s"] is not None)
    return line


def _after(record: Record, last_s: float) -> float:
    return max(math.nextafter(last_s, math.inf), record.born_s)


def _saved(record: Record, from_s: float, compares: bool) -> str:
    start = record.start_before(from_s, compares)
    course, first_s = Course(start, record.series, record.happenings(), compares), _after(record, start.last_s)
    readings = CellReadings(record, first_s) if compares else None
    for table in record.samples.since(first_s):
        if not course.samples:
            record.row["first_s"] = float(table[0, TIME])
        course.advance(table, readings.at(table[:, TIME]) if readings else None)
    record.finish(course, None if compares else record.newest_cells(), redone=True)
    record.row["redo_s"] = None
    record.save()
    is_whole = from_s <= (record.row["first_s"] or from_s)
    since = "its first sample" if is_whole else date_of(from_s) if record.row["dated"] else f"{from_s:,.0f} s"
    return f"{record.cell_id} was estimated again from {since}"
