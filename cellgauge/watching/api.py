"""The JSON API of a store. Its description in OpenAPI is made from the same table as its routes."""

import asyncio
import math
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

from aiohttp import web
from sqlalchemy import Connection

from cellgauge.store import reading, schema
from cellgauge.store.database import Database
from cellgauge.store.status import FIELDS, STATUSES, date_of
from cellgauge.store.statuses import Statuses
from cellgauge.watching.web import json_response, refusal, whole_number
from estimators.flags import flag_names

PAGE_ROWS, MOST_ROWS = 100, 1000
_TYPES = {float: "number", int: "integer", str: "string", bool: "boolean"}
_TEXT, _NUMBER, _DATE = (
    {"type": ["string", "null"]},
    {"type": ["number", "null"]},
    {"type": ["string", "null"], "format": "date-time"},
)
_NAMES = {"type": "array", "items": {"type": "string"}}


def _properties(table: Any, names: Any = None) -> dict[str, Any]:
    columns = [
        each for each in table.c if each.name not in ("battery", "day") and (names is None or each.name in names)
    ]
    return {each.name: {"type": [_TYPES[each.type.python_type], "null"]} for each in columns}


_FINDING = _properties(schema.findings) | {"since": _DATE, "until": _DATE}
_CELL: dict[str, Any] = dict.fromkeys(schema.CELL_FIGURES, _NUMBER)
_SCHEMAS = {
    "Status": _properties(schema.batteries, FIELDS)
    | {"status": {"enum": list(STATUSES)}, "why": _TEXT, "first_seen": _DATE, "last_seen": _DATE}
    | {"findings": {"type": "array", "items": {"$ref": "#/components/schemas/Finding"}}},
    "Day": _properties(schema.days) | {"date": _DATE},
    "Sample": _properties(schema.history) | {"date": _DATE, "flags": _NAMES},
    "Finding": _FINDING,
    "Event": {"cell_id": _TEXT, "event": _TEXT, "time_s": _NUMBER, "date": _DATE},
    "Cell": _CELL | {"findings": _NAMES},
    "CellDay": _CELL | {"time_s": _NUMBER, "date": _DATE},
    "Service": {"troubles": _NAMES, "rejected": {"type": "integer"}, "rejected_by_reason": {"type": "object"}}
    | {"newest_rejections": {"type": "array", "items": {"type": "object"}}},
}


class _Asked(NamedTuple):
    row: dict[str, Any]
    from_s: float | None
    limit: int
    cell: int


class _List(NamedTuple):
    """A list of one battery. `read` gives at least its first `limit` rows."""

    summary: str
    item: str
    read: Callable[[Connection, _Asked], reading.Rows]
    is_timed: bool = False


_LISTS = {
    "days": _List(
        "Health at the end of each day, oldest first",
        "Day",
        lambda c, a: reading.days(c, a.row, None, a.from_s, a.limit),
        True,
    ),
    "history": _List(
        "A sample for every five minutes, oldest first",
        "Sample",
        lambda c, a: reading.history(c, a.row, a.from_s, a.limit),
        True,
    ),
    "findings": _List(
        "The findings that hold, and then those that have ended",
        "Finding",
        lambda c, a: reading.findings(c, a.row, a.limit),
    ),
    "events": _List("What people have recorded", "Event", lambda c, a: reading.events(c, a.row)),
    "cells": _List("A pack's cells now", "Cell", lambda c, a: reading.cells(c, a.row)),
    "cells/{cell}": _List(
        "One cell on up to 1,000 days, oldest first",
        "CellDay",
        lambda c, a: reading.cell_days(c, a.row, a.cell, MOST_ROWS),
    ),
}


class Api:
    def __init__(self, database: Database, statuses: Statuses, troubles: Callable[[], dict[str, Any]]) -> None:
        self._database, self._statuses, self._troubles = database, statuses, troubles

    def routes(self) -> list[Any]:
        one = "/api/batteries/{id:[^/]+}"
        routes = [web.get("/api/batteries", self._all), web.get(one, self._one), web.get("/api/service", self._service)]
        routes += [web.get(f"{one}/{path}", partial(self._list, each)) for path, each in _LISTS.items()]
        return routes + [web.get(path, self._described) for path in ("/api/openapi.json", "/openapi.json")]

    async def _described(self, request: web.Request) -> web.Response:
        return json_response(openapi())

    async def _service(self, request: web.Request) -> web.Response:
        return json_response(self._troubles())

    async def _all(self, request: web.Request) -> web.Response:
        found = self._statuses.ranked
        if request.query.get("status") not in (None, *STATUSES):
            raise refusal(web.HTTPBadRequest, f"status is one of {', '.join(STATUSES)}")
        for name in ("status", "type"):
            found = [each for each in found if each[name] == request.query[name]] if name in request.query else found
        response = _page(request, found)
        response.headers["X-Total-Count"] = str(len(found))
        return response

    async def _one(self, request: web.Request) -> web.Response:
        return json_response(_known(request, self._statuses.by_id))

    async def _list(self, kind: _List, request: web.Request) -> web.Response:
        def read() -> reading.Rows:
            with self._database.reading() as connection:
                return kind.read(connection, _Asked(row, from_s, sum(_window(request)) + 1, cell))

        row, from_s = _known(request, self._statuses.rows), _time_s(request.query.get("from"))
        cell = whole_number("cell", request.match_info.get("cell", "1"), 1, row["series"] or 1)
        return _page(request, await asyncio.to_thread(read), partial(_shown, row["dated"]))


def _known(request: web.Request, table: dict[str, Any]) -> Any:
    if (found := table.get(request.match_info["id"])) is None:
        raise refusal(web.HTTPNotFound, "there is no such battery")
    return found


def _shown(dated: bool, row: dict[str, Any]) -> dict[str, Any]:
    row = {"date": date_of(row["time_s"], dated)} | row if "time_s" in row else row
    return row | {"flags": flag_names(row["flags"] or 0)} if "flags" in row else row


def _window(request: web.Request) -> tuple[int, int]:
    offset, limit = request.query.get("offset", "0"), request.query.get("limit", str(PAGE_ROWS))
    return whole_number("offset", offset, 0, 10**6), whole_number("limit", limit, 1, MOST_ROWS)


def _page(request: web.Request, rows: list[Any], shown: Callable[[Any], Any] = lambda row: row) -> web.Response:
    offset, limit = _window(request)
    response = json_response(list(map(shown, rows[offset : offset + limit])))
    if len(rows) > offset + limit:
        response.headers["Link"] = f'<{request.rel_url.update_query(offset=offset + limit)}>; rel="next"'
    return response


def _time_s(text: str | None) -> float | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text) if "-" in text[1:] else None
        time_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else float(text)
    except ValueError:
        time_s = math.nan
    if not math.isfinite(time_s):
        raise refusal(web.HTTPBadRequest, "from is a date like 2026-03-01T12:00, or seconds on the battery's clock")
    return time_s


def openapi() -> dict[str, Any]:
    """The API's description, in OpenAPI 3.1."""

    def parameter(name: str, place: str, text: str, **kind: Any) -> dict[str, Any]:
        return {"name": name, "in": place, "description": text, "required": place == "path", "schema": kind}

    def operation(summary: str, item: str, parameters: list[Any], is_list: bool = True) -> dict[str, Any]:
        body: dict[str, Any] = {"$ref": f"#/components/schemas/{item}"}
        answer = {
            "description": summary,
            "content": {"application/json": {"schema": {"type": "array", "items": body} if is_list else body}},
        }
        link = {"Link": {"description": 'The next page, as rel="next", if there is one', "schema": {"type": "string"}}}
        error = {"description": "An object whose `error` names the cause"}
        answers = {"200": answer | ({"headers": link} if is_list else {}), "4XX": error}
        return {"get": {"summary": summary, "parameters": parameters + paging * is_list, "responses": answers}}

    paging = [
        parameter("offset", "query", "Rows to skip", type="integer", minimum=0, maximum=10**6, default=0),
        parameter("limit", "query", "Rows to give", type="integer", minimum=1, maximum=MOST_ROWS, default=PAGE_ROWS),
    ]
    battery = parameter("id", "path", "The battery's id, percent-encoded", type="string")
    cell = parameter("cell", "path", "The cell's number", type="integer", minimum=1)
    since = parameter("from", "query", "A date in ISO 8601, or seconds on the battery's clock", type="string")
    filters = [
        parameter("status", "query", "Only these", enum=list(STATUSES)),
        parameter("type", "query", "Only these", type="string"),
    ]
    paths = {
        "/api/batteries": operation("The batteries, worst first. X-Total-Count has their number", "Status", filters),
        "/api/batteries/{id}": operation("One battery", "Status", [battery], is_list=False),
        "/api/service": operation("What is going wrong, and what was rejected", "Service", [], is_list=False),
    }
    for path, each in _LISTS.items():
        own = [battery, *[cell] * ("{cell}" in path), *[since] * each.is_timed]
        paths[f"/api/batteries/{{id}}/{path}"] = operation(each.summary, each.item, own)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "cellgauge",
            "version": version("cellgauge"),
            "description": "Units are s, V, A, °C, Ah and Wh. SoC and SoH are fractions.",
        },
        "paths": paths,
        "security": [{}, {"token": []}, {"password": []}],
        "components": {
            "schemas": {name: {"type": "object", "properties": each} for name, each in _SCHEMAS.items()},
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "password": {"type": "http", "scheme": "basic"},
            },
        },
    }
