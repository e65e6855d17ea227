"""Forecasts as dates."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cellgauge.logs.clocks.dates import DAY_S
from estimators.interface import Floats
from estimators.life import History
from estimators.life.history import SECONDS_PER_CYCLE

RECENT_DAYS = 365.0  # the rate of use is taken over so long, which evens out the seasons
LATEST_DATE = np.datetime64("2200-01-01")  # stands for any later one, which spreadsheets and pandas may not hold

Dates = NDArray[np.datetime64]


class Calendar(NamedTuple):
    """One row for each cell. Unknown numbers are NaN, and unknown dates NaT.

    Attributes:
        last_date: Where the history ends.
        rul_days_low: The 5th percentile of the days from then to the end of life.
        rul_days: The best figure for them.
        rul_days_high: Their 95th percentile.
        days_per_cycle: The recent rate of use, by which cycles became days.
        by_date: Whether the table had no cycles, so that the forecast was made on its dates.
    """

    last_date: Dates
    rul_days_low: Floats
    rul_days: Floats
    rul_days_high: Floats
    days_per_cycle: Floats
    by_date: bool

    @classmethod
    def of(
        cls, histories: Sequence[History], dates_s: Sequence[Floats], cycles_left: Floats, by_date: bool
    ) -> Self | None:
        """None if no history has a date. `cycles_left` has the rows low, best and high."""
        last_days, days_per_cycle = np.array(list(map(_use, histories, dates_s))).T
        if np.isnan(last_days).all():
            return None
        if by_date:
            days_per_cycle[:] = SECONDS_PER_CYCLE / DAY_S
        low, best, high = np.where(cycles_left == 0, 0, cycles_left * days_per_cycle)
        return cls(np.floor(last_days).astype("datetime64[D]"), low, best, high, days_per_cycle, by_date)

    def days(self) -> Floats:
        """The days left, as the rows low, best and high."""
        return np.array([self.rul_days_low, self.rul_days, self.rul_days_high])

    def ends(self) -> Dates:
        """The dates of the end of life, in the same rows."""
        return np.minimum(self.last_date + self.days().round().astype("timedelta64[D]"), LATEST_DATE)

    def columns(self) -> dict[str, Any]:
        """The further columns of the command's CSV file, by name."""
        low, best, high = self.ends()
        days = {name: getattr(self, name) for name in ("last_date", "rul_days", "rul_days_low", "rul_days_high")}
        return days | {"end_date": best, "end_date_low": low, "end_date_high": high}


def _use(history: History, dates_s: Floats) -> tuple[float, float]:
    """The day of the last point, counted from 1970, and the days that a cycle has taken of late."""
    cycles, days = history.cycles[np.isfinite(dates_s)], dates_s[np.isfinite(dates_s)] / DAY_S
    if len(days) < 2:
        return days[0] if len(days) and cycles[0] == history.cycles[-1] else np.nan, np.nan
    first = max(int(np.argmax(days > days[-1] - RECENT_DAYS)) - 1, 0)
    days_per_cycle = (days[-1] - days[first]) / (cycles[-1] - cycles[first])
    if days_per_cycle <= 0:
        return days[-1], np.nan
    return days[-1] + days_per_cycle * (history.cycles[-1] - cycles[-1]), days_per_cycle
