"""The demo's page. It is that of `serve`, on a store that lasts as long as the demo."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import Self

from aiokafka import ConsumerRecord

from cellgauge.service.recording import Recorder
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database
from cellgauge.store.statuses import Statuses
from cellgauge.watching.stored import StoredView
from cellgauge.watching.web import Access, serving
from streams.kafka.topics import Topics

_NEVER_SILENT_S = 1e10  # the logs are replayed, so their dates say nothing of the present


class Page:
    """It is served at `address` within an `async with` block."""

    def __init__(self, folder: Path, topics: Topics, host: str, port: int, caption: str) -> None:
        self._folder, self._topics, self._access, self._caption = folder, topics, Access(host, port), caption

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            database, troubles = stack.enter_context(closing(Database(self._folder / "demo.db"))), Troubles()
            self._recorder, self._statuses = (
                Recorder(database, self._topics, _NEVER_SILENT_S, troubles),
                Statuses(database),
            )
            view = StoredView(database, self._statuses, troubles.summary, self._caption)
            self.address = await stack.enter_async_context(serving(view, self._access))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def take(self, records: Sequence[ConsumerRecord]) -> None:
        self._recorder.take(records)
        if self._recorder.is_due(True):
            self._recorder.save()
            self._statuses.refresh()
