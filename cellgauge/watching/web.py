"""The page's server. It sorts, searches and pages, so the browser holds one page of batteries however many exist."""

import base64
import hmac
import ipaddress
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, NamedTuple, Protocol

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from estimators.errors import CellgaugeError

PAGE_ROWS = 50
PACKS = "packs"
"""The search that lists the packs."""
SORTS = ("status", "cell_id", "soc", "voltage_v", "current_a", "soh", "rul_cycles")
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_FILES |= {f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "battery", "charts", "pack", "text")}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_HEALTH = "/healthz"
_LONGEST_SPAN_DAYS = 366


class Listing(NamedTuple):
    """What stands above the table, the batteries that match in their order, and what makes a row of one."""

    head: dict[str, Any]
    matches: Sequence[Any]
    row: Callable[[Any], dict[str, Any]]


class View(Protocol):
    """Where the page gets its figures."""

    def routes(self) -> list[Any]:
        """Any further ones."""

    def listing(self, sort: str, descending: bool, search: str) -> Listing: ...

    async def battery(self, cell_id: str, span_days: int, number: int | None) -> dict[str, Any] | None:
        """All about one, with so many days of its samples, and the past of the cell with that number."""


@dataclass(frozen=True)
class Access:
    """Where to serve. With `secrets`, a request needs one of them, as a bearer token or as a password."""

    host: str
    port: int
    secrets: tuple[str, ...] = field(default=(), repr=False)

    @property
    def is_local(self) -> bool:
        return _is_loopback(self.host)


@asynccontextmanager
async def serving(view: View, access: Access) -> AsyncIterator[str]:
    """Serve the page, and give its address."""
    site, host, port = _Site(view, access), access.host, access.port
    app = web.Application(middlewares=[site.guard])
    app.add_routes([*(web.get(path, site.file) for path in _FILES), *view.routes()])
    app.add_routes([web.get("/api/fleet", site.fleet), web.get("/api/cell", site.cell), web.get(_HEALTH, site.health)])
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
    def __init__(self, view: View, access: Access) -> None:
        self._view, self._access = view, access

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._access.secrets:
            if request.path != _HEALTH and not self._is_allowed(request.headers.get("Authorization", "")):
                challenge = {"WWW-Authenticate": 'Basic realm="cellgauge", charset="UTF-8"'}
                raise refusal(web.HTTPUnauthorized, "give the token or the password", headers=challenge)
        # Otherwise a web site could read the fleet through a visitor's browser, by pointing its own name at loopback.
        elif self._access.is_local and not _is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="This page answers to localhost only; see --web-host.")
        try:
            response = await handler(request)
        except CellgaugeError as error:
            raise refusal(web.HTTPServiceUnavailable, str(error)) from None
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    def _is_allowed(self, header: str) -> bool:
        scheme, _, text = header.partition(" ")
        given = text.strip().encode(errors="surrogateescape")
        if scheme.lower() == "basic":  # with any user's name
            try:
                given = base64.b64decode(given, validate=True).partition(b":")[2]
            except ValueError:
                return False
        return any(
            hmac.compare_digest(given, secret.encode(errors="surrogateescape")) for secret in self._access.secrets
        )

    async def health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def file(self, request: web.Request) -> web.Response:
        name, content_type = _FILES[request.path]
        body = (files("cellgauge.watching") / "page" / name).read_bytes()
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def fleet(self, request: web.Request) -> web.Response:
        query = request.query
        if (sort := query.get("sort", "status")) not in SORTS:
            raise refusal(web.HTTPBadRequest, f"sort is one of {', '.join(SORTS)}")
        page = whole_number("page", query.get("page", "0"), 0, 10**9)
        head, matches, row = self._view.listing(
            sort, query.get("descending") == "true", query.get("search", "").strip()
        )
        page = min(page, max(len(matches) - 1, 0) // PAGE_ROWS)
        rows = [row(each) for each in matches[page * PAGE_ROWS : (page + 1) * PAGE_ROWS]]
        return json_response(head | {"matches": len(matches), "page": page, "page_rows": PAGE_ROWS, "rows": rows})

    async def cell(self, request: web.Request) -> web.Response:
        query = request.query
        span_days = whole_number("days", query.get("days", "7"), 1, _LONGEST_SPAN_DAYS)
        number = whole_number("cell", query.get("cell", "0"), 0, 10**4) or None
        return json_response(await self._view.battery(query.get("id", ""), span_days, number) or {"cell_id": None})


def json_response(body: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), content_type="application/json")


def refusal(kind: type[web.HTTPException], cause: str, **options: Any) -> web.HTTPException:
    """An answer to raise, with the cause as JSON."""
    return kind(text=msgspec.json.encode({"error": cause}).decode(), content_type="application/json", **options)


def whole_number(name: str, text: str, least: int, most: int) -> int:
    """A request's parameter."""
    if not (text.isascii() and text.isdecimal() and len(text) <= len(str(most)) and least <= int(text) <= most):
        raise refusal(web.HTTPBadRequest, f"{name} is a whole number from {least} to {most}")
    return int(text)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
