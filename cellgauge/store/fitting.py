"""Fits the model of a type from the stored samples of its batteries, and puts it to use."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import select

from cellgauge.store.database import Database, StoreError
from cellgauge.store.models import put_model
from cellgauge.store.record import ALWAYS_S, Record
from cellgauge.store.samples import HOLDS, mean_cell
from cellgauge.store.schema import batteries
from estimators.fleet.inputs import CapacityTest, Piece, Source
from estimators.interface import Recording
from estimators.model import Model
from streams.messages import events

NEAR_S = 30 * 86400.0  # a battery that is not logged loses little in a month


class Fleet(NamedTuple):
    """The batteries of one type and rated capacity, as a fit takes them."""

    rated_ah: float
    chemistry: str
    sources: list[Source]
    tests: list[CapacityTest]
    initial_soh: float | None
    """If all of them have the same."""
    estimators: list[str]
    """Those that they use."""


def fleets_of(database: Database, name: str) -> list[Fleet]:
    """One for each rated capacity in the type. Raises `StoreError` if it has no battery with samples."""
    with database.reading() as connection:
        heard = batteries.c.samples > 0
        query = select(batteries.c.cell_id, batteries.c.rated_ah).where(heard, batteries.c.type == name)
        members = connection.execute(query.order_by(batteries.c.cell_id)).all()
        if not members:
            known = sorted(connection.scalars(select(batteries.c.type).where(heard).distinct()))
            others = f"its types are {', '.join(map(repr, known))}" if known else "it has no samples"
            raise StoreError(f"{database.name} has no samples of the type {name!r}; {others}")
    return [
        _fleet(rated_ah, [Record(database, cell_id) for cell_id, own_ah in members if own_ah == rated_ah])
        for rated_ah in sorted({rated_ah for _, rated_ah in members})
    ]


def use_model(database: Database, name: str, model: Model) -> None:
    """Make it the type's, and mark the health of its batteries as out of date."""
    with database.writing() as connection:
        put_model(connection, name, model)
        own = batteries.update().where(batteries.c.type == name, batteries.c.rated_ah == model.capacity_ah)
        connection.execute(own.values(redo_s=ALWAYS_S, revision=batteries.c.revision + 1))


def _fleet(rated_ah: float, records: Sequence[Record]) -> Fleet:
    chemistries, stated = ({record.row[name] for record in records} for name in ("chemistry", "initial_soh"))
    chemistries -= {None, "auto"}
    tests = [
        CapacityTest(record.cell_id, min(max(time_s, record.row["first_s"]), record.last_s), event.capacity_ah)
        for record in records
        for time_s, event in record.happenings()
        if isinstance(event, events.CapacityTest) and _is_near(record, time_s if event.time_s else None)
    ]
    shared_soh = stated.pop() if len(stated) == 1 else None
    if shared_soh is None:
        tests += [
            CapacityTest(record.cell_id, record.row["first_s"], rated_ah * record.row["initial_soh"])
            for record in records
            if record.row["initial_soh"]
        ]
    sources = [Source(record.cell_id, _pieces_of(record)) for record in records]
    return Fleet(
        rated_ah,
        chemistries.pop() if len(chemistries) == 1 else "auto",
        sources,
        tests,
        shared_soh,
        sorted({record.row["estimator"] for record in records}),
    )


def _is_near(record: Record, time_s: float | None) -> bool:
    """Whether a test shows the capacity that the battery had at some time of its log."""
    return time_s is None or record.row["first_s"] - NEAR_S < time_s < record.last_s + NEAR_S


def _pieces_of(record: Record) -> Callable[[], Iterator[Piece]]:
    def pieces() -> Iterator[Piece]:
        first_s, origin_s = record.row["first_s"], 0.0 if record.row["dated"] else math.nan
        for table in record.samples.since(record.born_s):
            time_s, voltage_v, current_a, temperature_c, _ = mean_cell(table, record.series)
            soc, holds = np.full(len(table), np.nan), bool(table[-1, HOLDS])
            piece = Recording(record.cell_id, time_s, voltage_v, current_a, temperature_c, soc, current_holds=holds)
            yield Piece(piece, origin_s, (piece.time_s[-1] - first_s) / max(record.last_s - first_s, 1.0))

    return pieces
