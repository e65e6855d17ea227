"""The upkeep of a store that takes live samples."""

import time
from collections.abc import Iterator
from functools import partial

from sqlalchemy import select

from cellgauge.store.database import Database
from cellgauge.store.record import Record
from cellgauge.store.redoing import outdated, redo
from cellgauge.store.schema import DAY_S, batteries, recent
from estimators.errors import DataError, ModelError, StateError

LONGEST_S = 5.0  # of one turn, so that new samples never wait long


def tidy(database: Database) -> Iterator[str]:
    """Pack the samples of days that have ended, and redo what is out of date. Gives lines for the log."""
    end_s = time.monotonic() + LONGEST_S
    with database.reading() as connection:
        query = select(batteries.c.cell_id, recent.c.day).join_from(recent, batteries).distinct()
        ended = connection.execute(query.where((recent.c.day + 1) * float(DAY_S) <= batteries.c.last_s)).all()
    for cell_id, day in ended:
        if time.monotonic() < end_s:
            database.retrying(partial(_pack_day, database, cell_id, day))
    for cell_id in outdated(database):
        try:
            if time.monotonic() < end_s and (line := redo(database, cell_id)):
                yield line
        except (DataError, ModelError, StateError) as error:
            yield f"{cell_id} could not be estimated again: {error}"


def _pack_day(database: Database, cell_id: str, day: int) -> None:
    if (record := Record(database, cell_id)).id is not None:
        record.samples[day] = record.samples[day]
        record.save()
