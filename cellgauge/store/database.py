"""The connection to a store, its transactions, and errors that name their cause."""

import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, CursorResult, create_engine, event, exc, inspect, make_url, select, text

from cellgauge.store import migrations, schema
from estimators.errors import CellgaugeError

LOCK_WAIT_S = 60  # a writer holds SQLite's lock for milliseconds, so a longer wait is for a program that hangs
CONNECT_S = 10
MOST_KEYS = 500  # in one statement
ATTEMPTS = 20  # of one change, each of which another writer overtook
_UPGRADE_LOCK = 0x63656C6C  # any number that all releases share
_WAL_PAUSE_S = 0.05

Location = str | os.PathLike[str]
Result = TypeVar("Result")


class StoreError(CellgaugeError):
    """A store cannot be opened, read or written."""


class Overtaken(Exception):
    """Another writer has changed a battery since it was read. Nothing was written."""


class Database:
    """An open store. Raises `StoreError` if there is none at `location` and it is not to `create` one."""

    def __init__(self, location: Location, create: bool = True) -> None:
        self.location, self.path = os.fspath(location), None
        if re.match(r"[a-z][a-z0-9+]+://", self.location):
            url = _postgresql_url(self.location)
            self.name = url.set(query={}).render_as_string(hide_password=True)
            self._engine = create_engine(url, connect_args={"connect_timeout": CONNECT_S}, pool_pre_ping=True)
        else:
            self.name, self.path = self.location, _sqlite_file(self.location, create)
            self._engine = create_engine(URL.create("sqlite", database=str(self.path)), creator=self._connect_sqlite)
            event.listen(self._engine, "begin", _begin_sqlite)
        try:
            self._prepare(create)
        except BaseException:
            self.close()
            raise

    @cached_property
    def identity(self) -> str:
        """Some letters and digits that no other store has."""
        with self.reading() as connection:
            return str(connection.scalar(select(schema.version.c.identity)))

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A transaction that sees the store as it was at one moment."""
        options = {} if self.path else {"isolation_level": "REPEATABLE READ"}
        with self._explained(), self._engine.connect() as connection, connection.execution_options(**options).begin():
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends, or else has changed nothing."""
        with self._explained(), self._engine.connect() as connection, connection.execution_options(writes=True).begin():
            yield connection

    def retrying(self, change: Callable[[], Result]) -> Result:
        """Run a change that reads and then writes, again if another writer came between the two."""
        for _ in range(ATTEMPTS):
            try:
                return change()
            except Overtaken:
                continue
        raise StoreError(f"{self.name}: another program keeps writing the same batteries; try again when it has ended")

    def scrub(self) -> None:
        """Leave no copy of deleted rows in SQLite's journal. PostgreSQL reuses their space when it vacuums."""
        if self.path:
            with self._explained(), self._engine.raw_connection() as raw:
                raw.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _connect_sqlite(self) -> sqlite3.Connection:
        connection = sqlite3.connect(str(self.path), LOCK_WAIT_S, isolation_level=None, check_same_thread=False)
        try:
            for pragma in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
                connection.execute(f"PRAGMA {pragma}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _use_journal(self) -> None:
        """With a write-ahead log, readers and a writer do not wait for each other. SQLite has no queue for this."""
        give_up_s = time.monotonic() + LOCK_WAIT_S
        with self._explained(), self._engine.raw_connection() as raw:
            while True:
                try:
                    raw.cursor().execute("PRAGMA journal_mode = WAL").close()
                    return
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > give_up_s:
                        raise
                time.sleep(_WAL_PAUSE_S)

    def _prepare(self, create: bool) -> None:
        with self.reading() as connection:
            if self._checked_version(connection, create) == migrations.present_version():
                return
        if self.path:
            self._use_journal()
        with self.writing() as connection:
            if not self.path:
                connection.execute(text(f"SELECT pg_advisory_xact_lock({_UPGRADE_LOCK})"))
            if (version := self._checked_version(connection, create)) != migrations.present_version():
                migrations.upgrade(connection, version)

    def _checked_version(self, connection: Connection, create: bool) -> int | None:
        version, present = migrations.version_of(connection), migrations.present_version()
        if version is None:
            tables = set(inspect(connection).get_table_names())
            if taken := sorted(tables if self.path else tables & schema.metadata.tables.keys()):
                raise StoreError(f"{self.name} is another program's database: it has the table {taken[0]!r}")
            if not (create or self.path):
                raise StoreError(f"{self.name} holds no store; `cellgauge ingest` makes one")
        elif version > present:
            raise StoreError(
                f"{self.name} has store version {version}, and this cellgauge reads up to version {present}; "
                "upgrade cellgauge"
            )
        return version

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except exc.IntegrityError as error:  # two writers have made the same row, or one has deleted its battery
            raise Overtaken from error
        except (exc.DBAPIError, sqlite3.Error) as error:
            cause = " ".join(str(getattr(error, "orig", error)).split())
            if "locked" in cause:
                cause = f"another program has kept it locked for {LOCK_WAIT_S} s"
            elif "disk I/O" in cause:
                cause += "; the disk may be full"
            raise StoreError(f"{self.name}: {cause}. What was saved before is whole") from error


def _begin_sqlite(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


def _postgresql_url(location: str) -> URL:
    scheme = location.partition("://")[0]
    if scheme.partition("+")[0] not in ("postgresql", "postgres"):
        raise StoreError(f"a store is a file's path or a postgresql:// URL, not a {scheme}:// URL")
    try:
        return make_url(location).set(drivername="postgresql+psycopg")
    except (exc.ArgumentError, ValueError):  # whose text would repeat the password
        raise StoreError("the store's URL must be like postgresql://USER@HOST:PORT/DATABASE") from None


def _sqlite_file(location: str, create: bool) -> Path:
    path = Path(location).expanduser().absolute()
    if path.is_dir():
        raise StoreError(f"{location or '.'} is a folder; a store is a file, such as {Path(location) / 'fleet.db'}")
    if not (path.exists() or create):
        raise StoreError(f"there is no store at {location}; `cellgauge ingest` makes one")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def insert(connection: Connection, table: Any, rows: list[dict[str, Any]]) -> None:
    """Any number of rows, none too."""
    if rows:
        connection.execute(table.insert(), rows)


def execute_many(connection: Connection, statement: Any, rows: list[dict[str, Any]]) -> None:
    """For rows of plain values with the same names. It skips SQLAlchemy's work on each value, which is most of it."""
    compiled = statement.compile(connection, column_keys=list(rows[0]))
    values = list(map(itemgetter(*compiled.positiontup), rows)) if compiled.positional else rows
    connection.exec_driver_sql(str(compiled), values)


def in_parts(keys: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """As many at a time as one statement takes."""
    return (keys[first : first + MOST_KEYS] for first in range(0, len(keys), MOST_KEYS))


def by_cell_id(found: CursorResult[Any]) -> dict[str, dict[str, Any]]:
    """Rows of `batteries`."""
    names = list(found.keys())
    place = names.index("cell_id")
    return {row[place]: dict(zip(names, row, strict=True)) for row in found.all()}
