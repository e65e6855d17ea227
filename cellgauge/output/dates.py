"""Unix times as dates. All are in UTC, and a log's local time counts as that unless its zone was given."""

import numpy as np
from numpy.typing import NDArray

from estimators.interface import LATEST_UNIX_S, MILLI_PER_UNIT, Floats


def iso_dates(unix_s: Floats, unit: str = "s") -> NDArray[np.str_]:
    """In ISO 8601 to the second, or to the "ms"; empty where a time is missing or is no date."""
    known = np.abs(unix_s) < LATEST_UNIX_S
    moments = (np.where(known, unix_s, 0) * MILLI_PER_UNIT).round().astype("datetime64[ms]")
    return np.where(known, np.datetime_as_string(moments.astype(f"datetime64[{unit}]"), timezone="UTC"), "")


def iso_date(unix_s: float | None) -> str | None:
    """One of those, or None."""
    return None if unix_s is None else str(iso_dates(np.array([unix_s]))[0]) or None
