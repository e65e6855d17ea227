"""The status of every battery, kept in memory by a program that runs for long."""

import time
from typing import Any

from sqlalchemy import select

from cellgauge.store.database import Database, by_cell_id, in_parts
from cellgauge.store.schema import batteries
from cellgauge.store.status import rank_of, status_of


class Statuses:
    """One thread refreshes it. Others may read its attributes, which are replaced and never changed.

    Attributes:
        rows: Each battery's row of `batteries`, by its id.
        by_id: Its status.
        ranked: All statuses, worst first.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self.rows: dict[str, dict[str, Any]] = {}
        self.by_id: dict[str, dict[str, Any]] = {}
        self.ranked: list[dict[str, Any]] = []

    def refresh(self, by_the_clock: bool = False) -> tuple[list[str], list[str]]:
        """Gives the ids whose row or status has changed, and those that are gone.

        With `by_the_clock`, it also finds the batteries that have only grown stale.
        """
        known = {(row["id"], row["revision"]) for row in self.rows.values()}
        with self._database.reading() as connection:
            present = connection.execute(select(batteries.c.id, batteries.c.revision, batteries.c.cell_id)).all()
            keys, read = [key for key, revision, _ in present if (key, revision) not in known], dict[str, Any]()
            for some in in_parts(keys):
                query = select(batteries).where(batteries.c.id.in_(some))
                read |= by_cell_id(connection.execute(query))
        if not (read or by_the_clock or len(present) != len(self.rows)):
            return [], []
        rows, now_s = {cell_id: read.get(cell_id) or self.rows[cell_id] for _, _, cell_id in present}, time.time()
        fresh = {cell_id: status_of(row, now_s) for cell_id, row in (rows if by_the_clock else read).items()}
        changed = [
            each for each, status in fresh.items() if each in read or status["status"] != self.by_id[each]["status"]
        ]
        gone, by_id = list(self.rows.keys() - rows.keys()), {each: fresh.get(each) or self.by_id[each] for each in rows}
        self.rows, self.by_id, self.ranked = rows, by_id, sorted(by_id.values(), key=rank_of)
        return changed, gone
