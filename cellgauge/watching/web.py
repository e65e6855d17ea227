"""The live page's server. It sorts, searches and pages, so the browser holds one page of cells however many exist."""

import ipaddress
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from cellgauge.watching.fleet import SORT_KEYS, STATUSES, TRACE, Cell, Fleet
from estimators.errors import CellgaugeError
from streams.metrics.packs import worst_cells

PAGE_ROWS = 50
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/pack.js": ("pack.js", "text/javascript"),
    "/text.js": ("text.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@asynccontextmanager
async def serving(fleet: Fleet, host: str, port: int, caption: str) -> AsyncIterator[str]:
    """Serve the page, and give its address. `caption` says where the data come from."""
    site = _Site(fleet, caption, _is_loopback(host))
    app = web.Application(middlewares=[site.guard])
    app.add_routes([web.get(path, site.file) for path in _FILES])
    app.add_routes([web.get("/api/fleet", site.fleet), web.get("/api/cell", site.cell)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise CellgaugeError(
                f"cannot serve the page on {host}:{port}: {error.strerror or error}; --web-port 0 takes a free port"
            ) from error
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


class _Site:
    def __init__(self, fleet: Fleet, caption: str, local: bool) -> None:
        self._fleet, self._caption, self._local = fleet, caption, local

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Otherwise a web site could read the fleet through a visitor's browser, by pointing its own name at loopback.
        if self._local and not _is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="This page answers to localhost only; see --web-host.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def file(self, request: web.Request) -> web.Response:
        name, content_type = _FILES[request.path]
        body = (files("cellgauge.watching") / "page" / name).read_bytes()
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def fleet(self, request: web.Request) -> web.Response:
        query, fleet = request.query, self._fleet
        sort, page = query.get("sort", "status"), query.get("page", "0")
        if sort not in ("status", *SORT_KEYS) or not page.isdecimal() or len(page) > 9:
            raise web.HTTPBadRequest(text=f"page is a number, and sort is one of status, {', '.join(SORT_KEYS)}")
        cells = fleet.ranked(sort, query.get("descending") == "true", query.get("search", "").strip())
        number = min(int(page), max(len(cells) - 1, 0) // PAGE_ROWS)
        return _json(
            caption=self._caption,
            trouble=fleet.trouble,
            cells=len(fleet.cells),
            packs=sum(cell.pack is not None for cell in fleet.cells.values()),
            statuses=fleet.counts(),
            rejected=fleet.rejected,
            matches=len(cells),
            page=number,
            page_rows=PAGE_ROWS,
            rows=[_row(cell) for cell in cells[number * PAGE_ROWS : (number + 1) * PAGE_ROWS]],
        )

    async def cell(self, request: web.Request) -> web.Response:
        if (cell := self._fleet.cells.get(request.query.get("id", ""))) is None:
            return _json(cell_id=None)
        trace = {name: cell.trace[column :: len(TRACE)].tolist() for column, name in enumerate(TRACE)}
        pack = cell.whole_pack()
        worst = [each.cell for each in worst_cells(pack, len(pack.cells))] if pack else []
        history = {"trace": trace, "health_trace": cell.health_trace, "flags_seen": cell.flags_seen}
        return _json(**_row(cell), **history, pack=pack, worst=worst, findings=cell.findings)


def _row(cell: Cell) -> dict[str, Any]:
    now_s = time.time()
    return {
        "cell_id": cell.cell_id,
        "status": STATUSES[cell.status(now_s)],
        "status_text": cell.status_text(now_s),
        "silent_s": max(now_s - cell.heard_s, 0),
        "charge": cell.charge,
        "health": cell.health,
    }


def _json(**fields: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(fields), content_type="application/json")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
