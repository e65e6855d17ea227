"""Sends the queued notices through Apprise. Many at once go as one message."""

import logging
import time
from collections.abc import Sequence
from typing import Any

from sqlalchemy import select

from cellgauge.service.config import ConfigError
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database, in_parts
from cellgauge.store.schema import outbox
from cellgauge.store.sources import digest

BURST, REFILL_S = 10, 120.0  # so many messages may go at once to one target, and then one in each such time
MOST_SINGLE = 5  # more than these, waiting together, go as one
LISTED = 20  # in such a message
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 600.0
_LEVELS = {"urgent": "failure", "service": "warning", "watch": "info", "ended": "success"}  # as Apprise calls them


class Target:
    """One URL of Apprise. It holds secrets, so the store has only its `key`, and the log only its `name`."""

    def __init__(self, url: str, number: int, troubles: Troubles) -> None:
        import apprise

        logging.getLogger("apprise").disabled = True  # it would repeat the URL
        self.key, self.name = digest(url), f"Notification target {number}"
        self._apprise, self._troubles = apprise.Apprise(), troubles
        if not self._apprise.add(url):
            raise ConfigError(f"{self.name} is not a URL that Apprise knows; see its list of services")
        self._allowance, self._counted_s = float(BURST), time.monotonic()
        self._next_s, self._wait_s = 0.0, _FIRST_RETRY_S

    def deliver(self, database: Database) -> None:
        """Send what waits, if that is allowed now. A message leaves the queue only when it has been sent."""
        now_s = time.monotonic()
        self._allowance = min(self._allowance + (now_s - self._counted_s) / REFILL_S, BURST)
        self._counted_s = now_s
        if now_s < self._next_s or self._allowance < 1:
            return
        with database.reading() as connection:
            waiting = connection.execute(select(outbox).where(outbox.c.target == self.key).order_by(outbox.c.id)).all()
        for group in [waiting] if len(waiting) > min(MOST_SINGLE, self._allowance) else [[row] for row in waiting]:
            level, title, body = _message(group)
            if not self._apprise.notify(body, title, _LEVELS[level], body_format="text"):
                self._troubles.begin(self.name, f"{self.name} does not take messages, so they wait")
                self._next_s, self._wait_s = now_s + self._wait_s, min(2 * self._wait_s, _LONGEST_RETRY_S)
                return
            self._troubles.end(self.name)
            self._allowance, self._wait_s, keys = self._allowance - 1, _FIRST_RETRY_S, [row.id for row in group]
            with database.writing() as connection:
                for some in in_parts(keys):
                    connection.execute(outbox.delete().where(outbox.c.id.in_(some)))


def _message(rows: Sequence[Any]) -> tuple[str, str, str]:
    """Its level, title and body."""
    rows = sorted(rows, key=lambda row: list(_LEVELS).index(row.level))
    if len(rows) == 1:
        return rows[0].level, rows[0].title, rows[0].body
    batteries = len({row.battery for row in rows})
    lines = [row.body for row in rows[:LISTED]]
    lines += [f"There are {len(rows) - LISTED:,} more; `cellgauge status` has them all."] * (len(rows) > LISTED)
    title = f"{len(rows):,} changes in {batteries:,} {'battery' if batteries == 1 else 'batteries'}"
    return rows[0].level, title, "\n".join(lines)
