"""Serves the pages that `cellgauge report` would write now."""

import asyncio
from typing import Any

from aiohttp import web

from cellgauge.report.usage import TemperatureRange
from cellgauge.store.database import Database
from cellgauge.store.statuses import Statuses
from cellgauge.watching.web import refusal


class Reports:
    def __init__(self, database: Database, statuses: Statuses, limits: TemperatureRange | None) -> None:
        self._database, self._statuses, self._limits = database, statuses, limits
        self._turn = asyncio.Lock()  # a page reads all of a battery's samples, so one is made at a time

    def routes(self) -> list[Any]:
        """`/report/?id=ID` leads to a battery's page."""
        return [web.get("/report/{name:[^/]*}", self._file)]

    async def _file(self, request: web.Request) -> web.Response:
        async with self._turn:
            return await asyncio.to_thread(self._answer, request.match_info["name"], request.query.get("id"))

    def _answer(self, name: str, cell_id: str | None) -> web.Response:
        from cellgauge.report import pages, passport

        report = pages.Report(self._database, self._statuses.rows.values(), self._limits)
        headers = {"Content-Security-Policy": f"{pages.POLICY}; frame-ancestors 'none'"}
        if cell_id is None and name in ("", pages.INDEX + pages.PAGE):
            return web.Response(text=report.index(), content_type="text/html", headers=headers)
        for each, stem in report.names.items():
            if each == cell_id or name == stem + pages.PAGE:
                return web.Response(text=report.page(report.dossier(each)), content_type="text/html", headers=headers)
            if name == stem + pages.PASSPORT:
                if cause := passport.refusal(dossier := report.dossier(each)):
                    raise refusal(web.HTTPNotFound, f"it has no passport file: {cause}")
                return web.Response(text=report.passport(dossier), content_type="application/json")
        raise refusal(web.HTTPNotFound, "there is no such battery")
