"""Records what people know of a battery, and brings its estimates into line with that."""

import math
import time
from typing import Any

import msgspec
from sqlalchemy import Connection, select

from cellgauge.store import schema
from cellgauge.store.course import held_after
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.models import completed
from cellgauge.store.record import Record, UnknownBattery
from cellgauge.store.redoing import lost_file, redo
from cellgauge.store.sources import digest
from estimators.errors import DataError
from estimators.health.common import checked_test
from streams.messages.events import CapacityTest, CellReplaced, Describe, Event, Forget, Reset, Retire

_TICK_S = 0.001  # the least time after a sample
_OF_ONE_BATTERY = (
    "initial_soc",
    "initial_soh",
    "in_service",
    "first_s",
    "heard_unix_s",
    "voltage_v",
    "current_a",
    "temperature_c",
)


def record_event(
    database: Database,
    event: Event,
    is_date: bool | None = None,
    origin: str | None = None,
    newcomer: Description | None = None,
) -> list[str]:
    """Gives lines for the user. `is_date` says how the user gave the event's time, if it has one.

    `origin` is kept for `has_event`, and `newcomer` describes a battery that the store does not know.

    Raises:
        StoreError: The battery is unknown, and the event is no description.
        DataError: The event does not suit the battery.
    """
    if isinstance(event, Forget):
        database.retrying(lambda: _forget(database, event.cell_id))
        return []
    lines = database.retrying(lambda: _record(Record(database, event.cell_id), event, is_date, origin, newcomer))
    line = redo(database, event.cell_id)
    return lines + ([line] if line and not isinstance(event, Reset) else [])


def described(database: Database, before: Description, event: Describe) -> Description:
    """With what the event says, and what follows from its type."""
    after = before.changed_by(event)
    if event.type and (event.type != before.type or not before.rated_ah):
        return completed(database, after, event.capacity_ah, event.chemistry)
    return after


def _record(
    record: Record, event: Event, is_date: bool | None, origin: str | None, newcomer: Description | None
) -> list[str]:
    row, lines = record.row, list[str]()
    if record.id is None and not isinstance(event, Describe):
        raise UnknownBattery(record.database, event.cell_id)
    if row["stream"] and isinstance(event, CellReplaced | Reset):
        raise DataError(
            f"the workers estimate {event.cell_id!r}, so they must hear of this; use --broker in place of --store"
        )
    if row["stream"] and not isinstance(event, Retire):
        lines.append(f"the workers estimate {event.cell_id}, and do not hear of this unless you use --broker")
    now_s, time_s = max(record.last_s + _TICK_S, record.born_s), getattr(event, "time_s", None)
    if time_s is not None and is_date and row["dated"] is False:
        raise DataError(f"the logs of {event.cell_id!r} have no dates; give the time on their clock with --time-s")
    time_s = now_s if time_s is None else time_s
    if time_s < record.born_s:
        raise DataError(f"that is before the last reset of {event.cell_id!r}, when the id was another battery's")
    match event:
        case Describe():
            before = newcomer if newcomer and record.id is None else record.description
            record.describe(described(record.database, before, event))
        case CapacityTest():
            checked_test(event.capacity_ah, row["rated_ah"] or event.capacity_ah)
        case CellReplaced():
            if row["series"] and not 1 < record.series >= event.cell:
                advice = "; for a new battery, use reset" * (record.series == 1)
                raise DataError(
                    f"{event.cell_id!r} has {record.series} in series, so no cell {event.cell} to replace{advice}"
                )
            if time_s < now_s and (lost := lost_file(record, time_s)):
                lines.append(f"{lost} is gone, so the new cell is learned from the next sample on, and not from then")
                time_s = now_s
        case Reset():
            begin_life(row, time_s, event.time_s is None)
        case Retire():
            row["retired"] = True
    if not row["stream"] and (isinstance(event, CapacityTest | CellReplaced | Reset) or not row["samples"]):
        # Redoing from beyond the newest sample reads no samples, and only shows the event in the figures.
        record.outdate(time_s)

    def also(connection: Connection, key: int) -> None:
        values = {"battery": key, "time_s": time_s, "recorded_unix_s": time.time(), "origin": origin}
        connection.execute(schema.events.insert().values(message=msgspec.json.encode(event).decode(), **values))
        if isinstance(event, Reset):
            end_life(connection, key, time_s)

    record.save(also)
    return lines


def has_event(database: Database, cell_id: str, origin: str) -> bool:
    """Whether one was recorded with that origin."""
    query = select(schema.events.c.id).join(schema.batteries).where(schema.batteries.c.cell_id == cell_id)
    with database.reading() as connection:
        return connection.scalar(query.where(schema.events.c.origin == origin).limit(1)) is not None


def begin_life(row: dict[str, Any], time_s: float, is_now: bool) -> None:
    """Change a row of `batteries` for the battery that has its id from that time on. Its clock may begin at 0 again."""
    if row["dated"] is False and is_now and row["samples"]:
        row["shift_s"] = float(schema.DAY_S * math.ceil(time_s / schema.DAY_S))
    row |= dict.fromkeys(_OF_ONE_BATTERY) | {"born_s": time_s, "retired": False}


def end_life(connection: Connection, key: int, time_s: float) -> None:
    """Drop the old battery's states, and end its findings."""
    findings, held = schema.findings, (schema.findings.c.battery == key, held_after(time_s))
    connection.execute(schema.states.delete().where(schema.states.c.battery == key))
    connection.execute(findings.delete().where(*held, findings.c.since_s >= time_s))
    connection.execute(findings.update().where(*held).values(until_s=time_s))


def delete_battery(connection: Connection, cell_id: str) -> bool:
    """All its rows. Gives whether it had any."""
    connection.execute(schema.sources.delete().where(schema.sources.c.name == digest(cell_id)))
    return bool(connection.execute(schema.batteries.delete().where(schema.batteries.c.cell_id == cell_id)).rowcount)


def _forget(database: Database, cell_id: str) -> None:
    with database.writing() as connection:
        if not delete_battery(connection, cell_id):
            raise UnknownBattery(database, cell_id)
    database.scrub()
