"""Makes a store's tables, and brings those of an earlier release up to date."""

import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING

from sqlalchemy import Connection, inspect, select

from cellgauge.store import schema

if TYPE_CHECKING:
    from alembic.operations import Operations

_IDENTITY_BYTES = 5  # so that an MQTT client's id has the 23 characters that every broker takes

STEPS: list[Callable[["Operations"], None]] = []
"""Step k turns version k + 1 into the next. All that are due run in one transaction."""


def present_version() -> int:
    """The one that this release writes."""
    return len(STEPS) + 1


def version_of(connection: Connection) -> int | None:
    """None if the database holds no store."""
    if not inspect(connection).has_table(schema.version.name):
        return None
    return connection.scalar(select(schema.version.c.version))


def upgrade(connection: Connection, version: int | None) -> None:
    """From that version, or from nothing."""
    if version is None:
        schema.metadata.create_all(connection, checkfirst=False)
        connection.execute(schema.version.insert().values(version=0, identity=secrets.token_hex(_IDENTITY_BYTES)))
    else:
        from alembic.migration import MigrationContext
        from alembic.operations import Operations

        for step in STEPS[version - 1 :]:
            step(Operations(MigrationContext.configure(connection)))
    connection.execute(schema.version.update().values(version=present_version()))
