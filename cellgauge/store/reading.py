"""One battery's past as plain rows, for the page, the API and reports. `row` is its row of `batteries`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Select, select

from cellgauge.store import schema
from cellgauge.store.packing import unpack_table
from cellgauge.store.status import date_of

Row = Mapping[str, Any]
Rows = list[dict[str, Any]]
_NEVER_S = 1e17  # the store's stand-in for "from the first sample" lies beyond this


def _rows(connection: Connection, query: "Select[Any]") -> Rows:
    result = connection.execute(query)
    names = list(result.keys())
    return [dict(zip(names, each, strict=True)) for each in result]


def _within(table: Any, row: Row, from_s: float | None, names: Sequence[str] | None = None) -> "Select[Any]":
    columns = (
        [each for each in table.c if each.name not in ("battery", "day")] if names is None else table.c[tuple(names)]
    )
    query = select(*columns).where(table.c.battery == row["id"])
    order = table.c.day if "day" in table.c else table.c.time_s
    return (query if from_s is None else query.where(table.c.time_s >= from_s)).order_by(order)


def days(
    connection: Connection, row: Row, names: Sequence[str] | None, from_s: float | None, limit: int | None = None
) -> Rows:
    """These columns, or all, oldest first."""
    return _rows(connection, _within(schema.days, row, from_s, names).limit(limit))


def history(connection: Connection, row: Row, from_s: float | None, limit: int | None = None) -> Rows:
    """Oldest first."""
    return _rows(connection, _within(schema.history, row, from_s).limit(limit))


def findings(connection: Connection, row: Row, limit: int | None = None) -> Rows:
    """Those that hold, gravest first and with today's evidence; and then those that have ended, newest first."""
    table, names = schema.findings, ("cell", "finding", "since_s", "until_s", "severity", "action", "detail")
    query = select(*table.c[names]).where(table.c.battery == row["id"], table.c.until_s.is_not(None))
    found = [dict(zip(names, each, strict=True)) for each in json.loads(row["findings"] or "[]")]
    found += _rows(connection, query.order_by(table.c.until_s.desc(), table.c.cell).limit(limit))
    return [
        each | {end: date_of(each[f"{end}_s"], row["dated"]) for end in ("since", "until")} for each in found[:limit]
    ]


def events(connection: Connection, row: Row) -> Rows:
    """In the order in which they were recorded, each with the time where it stands among the samples."""
    table = schema.events
    query = select(table.c.message, table.c.time_s).where(table.c.battery == row["id"]).order_by(table.c.id)
    return [
        json.loads(message) | {"time_s": time_s, "date": date_of(time_s, row["dated"] and abs(time_s) < _NEVER_S)}
        for message, time_s in connection.execute(query)
    ]


def cells(connection: Connection, row: Row) -> Rows:
    """A pack's newest table, with a row for each cell. Their findings are those that hold now."""
    table = schema.cells
    query = select(table.c.data).where(table.c.battery == row["id"], table.c.time_s >= (row["born_s"] or -_NEVER_S))
    data, holding = connection.scalar(query.order_by(table.c.day.desc()).limit(1)), json.loads(row["findings"] or "[]")
    found = [_cell(each) for each in unpack_table(data).tolist()] if data else []
    return [each | {"findings": [name for cell, name, *_ in holding if cell == each["cell"]]} for each in found]


def cell_days(connection: Connection, row: Row, number: int, most: int) -> Rows:
    """One cell at the end of each day since the last reset, or of so many days that are evenly spread."""
    table = schema.cells
    own = (table.c.battery == row["id"], table.c.time_s >= (row["born_s"] or -_NEVER_S))
    numbers = connection.scalars(select(table.c.day).where(*own).order_by(table.c.day.desc())).all()
    query = select(table.c.time_s, table.c.data).where(*own, table.c.day.in_(numbers[:: len(numbers) // most + 1]))
    tables = ((time_s, unpack_table(data)) for time_s, data in connection.execute(query.order_by(table.c.day)))
    return [
        {"time_s": time_s, **_cell(each[number - 1].tolist())} for time_s, each in tables if 0 < number <= len(each)
    ]


def _cell(figures: list[float]) -> dict[str, Any]:
    return dict(zip(schema.CELL_FIGURES, figures, strict=False)) | {"cell": int(figures[0])}
