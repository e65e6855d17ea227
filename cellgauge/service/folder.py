"""Ingests a folder again and again."""

import logging
from contextlib import suppress
from pathlib import Path

from cellgauge.ingestion.finding import Found, find_batches
from cellgauge.ingestion.running import changed_files, redo_battery, take_batch
from cellgauge.ingestion.storing import Settings, stamp_of
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database

log = logging.getLogger(__name__)


class Folder:
    """A file that was refused is tried again when it or another file of its battery has changed."""

    def __init__(
        self, path: Path, database: Database, settings: Settings, troubles: Troubles, table: Path | None
    ) -> None:
        self._skipped = [table.absolute()] if table else []
        self._path, self._database, self._settings, self._troubles = path, database, settings, troubles
        self._refused: dict[str, set[tuple[Path, str]]] = {}
        self._told: dict[str, set[str]] = {}

    def look(self) -> None:
        """Raises `StoreError`."""
        for batch in find_batches([self._path], None, self._skipped):
            due = changed_files(self._database, batch)
            stamps = set(map(_stamped, due.files))
            if stamps <= self._refused.get(batch.name, set()):
                continue
            tally = take_batch(self._database, self._settings, due)
            self._refused[batch.name] = stamps if tally.errors else set()
            for error in set(tally.errors) - self._told.get(batch.name, set()):
                self._troubles.reject(str(self._path), "unusable_file", error)
            self._told[batch.name] = set(tally.errors)
            for cell_id in tally.batteries:
                tally.lines += redo_battery(self._database, self._settings, cell_id).lines
            for line in tally.lines:
                log.info("%s", line.strip())


def _stamped(found: Found) -> tuple[Path, str]:
    with suppress(OSError):
        return found.path, stamp_of(found.path)
    return found.path, ""
