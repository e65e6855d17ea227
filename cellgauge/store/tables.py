"""A store in Python: its tables as data frames."""

from collections.abc import Sequence
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import msgspec
import numpy as np
from sqlalchemy import Executable, Table, func, select

from cellgauge.store import schema
from cellgauge.store.database import Database, Location
from cellgauge.store.packing import unpack_table
from cellgauge.store.schema import batteries
from cellgauge.store.status import FIELDS, fleet_status
from estimators.flags import flag_names
from estimators.frames import data_frame, names_of

if TYPE_CHECKING:
    import pandas

_LONGEST_S = 9e9  # pandas counts nanoseconds in 64 bits


class Store:
    """An open store, from `open_store`. Close it when done, or use it in a `with` block.

    Each table takes a battery's id, or None for all batteries, and has a `cell_id` column. Times are in `time_s`, on
    the battery's clock, and in `date`, in UTC, where its logs have dates. An unknown id raises `StoreError`.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def __repr__(self) -> str:
        return f"<Store {self._database.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        """Let go of its file or its server."""
        self._database.close()

    def status(self, ids: Sequence[str] = ()) -> list[dict[str, Any]]:
        """What `cellgauge status --json` prints: all batteries or those with these ids, worst first."""
        return fleet_status(self._database, [ids] if isinstance(ids, str) else ids)

    def batteries(self) -> "pandas.DataFrame":
        """The same as a table: each battery's description, newest figures and status."""
        found = self.status()
        frame = data_frame({name: [each[name] for each in found] for name in FIELDS})
        numbers = [name for name in FIELDS if name in batteries.c and batteries.c[name].type.python_type is float]
        return frame.astype(
            dict.fromkeys(numbers, float) | dict.fromkeys(("first_seen", "last_seen"), "datetime64[s, UTC]")
        )

    def types(self) -> "pandas.DataFrame":
        """Each type and rated capacity, its count of batteries, and its model's fingerprint unless that is generic."""
        models, keys = schema.models, (batteries.c.type, batteries.c.rated_ah)
        joined = batteries.outerjoin(models, (models.c.type == keys[0]) & (models.c.rated_ah == keys[1]))
        columns = (*keys, func.count().label("batteries"), models.c.fingerprint.label("model"))
        return data_frame(
            self._columns(select(*columns).select_from(joined).group_by(*keys, models.c.fingerprint).order_by(*keys))
        )

    def days(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """SoC, health and remaining life at the last sample of each day."""
        return _dated(self._of(schema.days, cell_id, "time_s"), "time_s")

    def history(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """The first sample of every five minutes, with its SoC and flags."""
        columns = self._of(schema.history, cell_id, "time_s")
        return _dated(columns | {"flags": names_of(np.array(columns["flags"], np.int64), flag_names)}, "time_s")

    def samples(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """Every sample, without the voltages of its cells."""
        from cellgauge.store.record import Record
        from cellgauge.store.samples import COLUMNS, HOLDS

        records = [Record(self._database, each["cell_id"]) for each in self.status(cell_id or ())]
        days = [(record, table) for record in records for table in record.samples.since(-np.inf)]
        columns = {name: [record.row[name] for record, _ in days] for name in ("cell_id", "dated")}
        return _dated(_spread(columns, [table for _, table in days], COLUMNS[:HOLDS]), "time_s")

    def cells(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """A pack's cells at the last sample of each day, with the columns of a `CellTable`."""
        from estimators.packs import CellTable, finding_names

        columns = self._of(schema.cells, cell_id, "time_s")
        columns = _spread(columns, list(map(unpack_table, columns.pop("data"))), CellTable._fields)
        columns["cell"] = columns["cell"].astype(np.int64)
        return _dated(columns | {"findings": names_of(columns["findings"].astype(np.int64), finding_names)}, "time_s")

    def findings(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """Every finding. One that holds has today's evidence, and one that has ended has that of its beginning."""
        columns = self._of(schema.findings, cell_id, "since_s")
        today = {
            (each["cell_id"], own["cell"], own["finding"]): own
            for each in self.status(cell_id or ())
            for own in each["findings"]
        }
        for row, key in enumerate(zip(columns["cell_id"], columns["cell"], columns["finding"], strict=True)):
            for name in ("severity", "action", "detail") if columns["until_s"][row] is None and key in today else ():
                columns[name][row] = today[key][name]
        return _dated(columns, "since_s", "until_s").astype({"cell": "Int64"})

    def events(self, cell_id: str | None = None) -> "pandas.DataFrame":
        """What people have recorded, in the order of that, with a column for each field that an event has."""
        columns = self._of(schema.events, cell_id, "id")
        messages = [msgspec.json.decode(message) for message in columns.pop("message")]
        names = dict.fromkeys(["event", *(name for message in messages for name in message if name not in columns)])
        columns["time_s"] = [time_s if abs(time_s) < _LONGEST_S else None for time_s in columns["time_s"]]
        return _dated(columns | {name: [each.get(name) for each in messages] for name in names}, "time_s").drop(
            columns=["id", "origin"]
        )

    def _columns(self, query: Executable) -> dict[str, Any]:
        with self._database.reading() as connection:
            result = connection.execute(query)
            names, rows = list(result.keys()), result.all()
        return {name: [row[place] for row in rows] for place, name in enumerate(names)}

    def _of(self, table: Table, cell_id: str | None, order: str) -> dict[str, Any]:
        own = [column for column in table.c if column.name not in ("battery", "day")]
        query = select(batteries.c.cell_id, batteries.c.dated, *own).join_from(table, batteries)
        if cell_id is not None:
            self.status(cell_id)
            query = query.where(batteries.c.cell_id == cell_id)
        columns = self._columns(query.order_by(batteries.c.cell_id, table.c[order]))
        numbers = [column.name for column in own if column.type.python_type is float and table is not schema.findings]
        return columns | {name: np.array(columns[name], float) for name in numbers}


def _spread(columns: dict[str, Any], tables: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """A row for each row of the tables."""
    tables = [table[:, : len(names)] for table in tables]
    counts, joined = [len(table) for table in tables], np.concatenate([np.zeros((0, len(names))), *tables])
    repeated = {
        name: np.repeat(np.array(column, object if name == "cell_id" else None), counts)
        for name, column in columns.items()
    }
    return repeated | dict(zip(names, joined.T, strict=True))


def _dated(columns: dict[str, Any], *names: str) -> "pandas.DataFrame":
    """The table, with dates beside these columns of times."""
    dated, cell_ids, dates = np.array(columns.pop("dated"), np.bool_), columns.pop("cell_id"), {}
    for name in names:
        columns[name] = time_s = np.array(columns[name], float)
        known = dated & (np.abs(time_s) < _LONGEST_S)
        moments = (1000 * np.where(known, time_s, 0)).round().astype("datetime64[ms]")
        dates["date" if name == "time_s" else name.removesuffix("_s")] = np.where(
            known, moments, np.datetime64("NaT", "ms")
        )
    frame = data_frame({"cell_id": cell_ids} | dates | columns)
    return frame.assign(**{name: frame[name].dt.tz_localize("UTC") for name in dates})


def open_store(store: Location) -> Store:
    """Open a store, to read its tables.

    Args:
        store: The path of an SQLite file, which is made if it is not there, or a `postgresql://` URL.

    Returns:
        The store. One of an earlier release is brought up to date first.

    Raises:
        StoreError: It cannot be reached, is no store, or is of a later release.
    """
    return Store(Database(store))
