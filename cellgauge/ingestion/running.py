"""Takes batches of files into a store, in one process or in several."""

import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from sqlalchemy import select

from cellgauge.ingestion.finding import Batch, Found
from cellgauge.ingestion.storing import FileStorer, Settings, stamp_of
from cellgauge.logs import LogError
from cellgauge.store.database import Database
from cellgauge.store.newcomers import update_description
from cellgauge.store.record import Record
from cellgauge.store.redoing import outdated, redo
from cellgauge.store.schema import batteries, files
from cellgauge.store.sources import digest
from estimators.errors import CellgaugeError, DataError, ModelError, StateError

_MOST_REFUSALS = 5  # that are named for one file; a fleet's may have thousands for one cause


@dataclass
class Tally:
    """What some work has done. `lines` are for the user, and `errors` name what was refused."""

    read: int = 0
    unchanged: int = 0
    refused: int = 0
    rows: int = 0
    batteries: set[str] = field(default_factory=set)
    lines: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def add(self, other: Self) -> None:
        """The counts, and not the words."""
        self.read, self.unchanged = self.read + other.read, self.unchanged + other.unchanged
        self.refused, self.rows = self.refused + other.refused, self.rows + other.rows
        self.batteries |= other.batteries


def ingest(database: Database, settings: Settings, batches: Sequence[Batch], jobs: int = 1) -> Iterator[Tally]:
    """Gives a tally for each batch as it ends, and then for each battery that had to be estimated again."""
    yield _update_descriptions(database, settings)
    due = []
    for batch in batches:
        changed = changed_files(database, batch)
        yield Tally(unchanged=len(batch.files) - len(changed.files))
        due += [changed] if changed.files else []
    with Jobs(database, settings, jobs) as pool:
        yield from pool.map(take_batch, due)
        yield from pool.map(redo_battery, outdated(database))


def redo_battery(database: Database, settings: Settings, cell_id: str) -> Tally:
    try:
        return Tally(lines=[line] if (line := redo(database, cell_id)) else [])
    except (DataError, ModelError, StateError) as error:
        return Tally(errors=[f"{cell_id} could not be estimated again: {error}"])


def _update_descriptions(database: Database, settings: Settings) -> Tally:
    def update(cell_id: str) -> None:
        if update_description(record := Record(database, cell_id), settings.newcomer, settings.listing):
            record.save()

    tally = Tally()
    with database.reading() as connection:
        known = set(connection.scalars(select(batteries.c.cell_id))) if settings.listing else set()
    for cell_id in sorted(known & settings.listing.keys()):
        try:
            database.retrying(partial(update, cell_id))
        except (DataError, ModelError) as error:
            tally.errors.append(f"the table of batteries: {error}")
    return tally


def changed_files(database: Database, batch: Batch) -> Batch:
    """Those that the store lacks, or has from before they changed."""
    with database.reading() as connection:
        query = select(files.c.path, files.c.stamp).where(files.c.batch == digest(batch.name)).distinct()
        stored = {(bytes(path), stamp) for path, stamp in connection.execute(query)}

    def is_stored(found: Found) -> bool:
        try:
            return (os.fsencode(found.path), stamp_of(found.path)) in stored
        except OSError:
            return False

    return batch._replace(files=[found for found in batch.files if not is_stored(found)])


def take_batch(database: Database, settings: Settings, batch: Batch) -> Tally:
    """A file that is refused gets a second try if later ones have taught something of its source.

    Each kind of note is given for the first file that has it.
    """
    tally, waiting, said = Tally(), batch.files, set[str]()
    while waiting:
        failed, teachable, tally.errors = list[Found](), 0, []
        for found in waiting:
            try:
                storer = FileStorer(database, settings, found, batch.name)
                try:
                    storer.run()
                finally:
                    tally.rows += storer.rows.total()
                    tally.batteries |= {cell_id for cell_id, count in storer.rows.items() if count}
                errors = [f"{found.path}: {cause}" for cause in storer.refusals.values()]
            except LogError as error:
                errors = [str(error)]
            except OSError as error:
                errors = [f"{found.path}: {error.strerror or error}"]
            else:
                log, is_news = storer.opened.log, storer.opened.is_news and bool(storer.rows)
                teachable = len(failed) if is_news else teachable
                kinds = {re.sub(r"[\d,]+ rows, the first being |\d+", "", note): note for note in log.notes}
                notes = [note for kind, note in kinds.items() if kind not in said] + storer.notes
                lines = [line for line in log.decisions if is_news] + [f"note: {note}" for note in notes]
                if lines := [line for line in dict.fromkeys(lines) if line not in said]:
                    tally.lines += [f"{found.path}:", *(f"  {line}" for line in lines)]
                said.update(lines, kinds)
            more = len(errors) - _MOST_REFUSALS
            tally.errors += errors[:_MOST_REFUSALS] + [f"{found.path}: and {more:,} more batteries"] * (more > 0)
            failed += [found] if errors else []
            tally.read += not errors
        tally.refused, waiting = len(failed), failed if teachable and len(failed) < len(waiting) else []
    return tally


class Jobs:
    """Runs work in so many processes, each with its own connection to the store. One job runs in this process."""

    def __init__(self, database: Database, settings: Settings, count: int) -> None:
        self._database, self._settings, self._count = database, settings, count
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._pool:
            for process in multiprocessing.active_children() if kind else ():
                process.kill()  # which loses nothing
            self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Database, Settings, Any], Tally], tasks: Sequence[Any]) -> Iterable[Tally]:
        """The results, as they come."""
        if self._count == 1 or len(tasks) < 2:
            yield from (work(self._database, self._settings, task) for task in tasks)
            return
        arguments, context = (self._database.location, self._settings), multiprocessing.get_context("spawn")
        self._pool = self._pool or ProcessPoolExecutor(self._count, context, _begin_job, arguments)
        try:
            for done in as_completed([self._pool.submit(_run, work, task) for task in tasks]):
                yield done.result()
        except BrokenProcessPool as error:
            raise CellgaugeError(
                "a job was killed, perhaps for lack of memory; nothing is lost, so run it again"
            ) from error


_job: list[Any] = []


def _begin_job(location: str, settings: Settings) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    _job[:] = location, settings


def _run(work: Callable[[Database, Settings, Any], Tally], task: Any) -> Tally:
    if isinstance(_job[0], str):
        _job[0] = Database(_job[0])
    return work(_job[0], _job[1], task)
