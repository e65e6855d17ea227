"""What the records of live batteries need beyond those from files."""

import numpy as np
from sqlalchemy import Connection, case

from cellgauge.store.schema import files
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S, Floats
from estimators.signals.clock import UNIX_TICKS_PER_S


def unix_seconds(times: Floats) -> Floats:
    """With Unix milliseconds, microseconds and nanoseconds as seconds, as the estimators take them."""
    for ticks_per_s in UNIX_TICKS_PER_S if np.fmax.reduce(times, initial=0.0) > LATEST_UNIX_S else ():
        seconds = times / ticks_per_s
        times = np.where((seconds > EARLIEST_UNIX_S) & (seconds < LATEST_UNIX_S), seconds, times)
    return times


def note_live_cells(first_s: float, last_s: float, connection: Connection, battery: int) -> None:
    """The cells' voltages of that time were in no file, so they count as those of one that is gone for good."""
    own = (files.c.battery == battery, files.c.path == b"")
    later = case((files.c.last_s > float(last_s), files.c.last_s), else_=float(last_s))
    if not connection.execute(files.update().where(*own).values(last_s=later)).rowcount:
        blank = dict.fromkeys(("batch", "source", "options", "sign"), "") | {"path": b"", "shift_s": 0.0}
        span = {"first_s": float(first_s), "last_s": float(last_s)}
        connection.execute(files.insert().values(battery=battery, has_cells=True, **blank, **span))
