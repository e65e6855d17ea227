"""Mends the times of one battery or series, a stretch at a time. Each class takes finite seconds and gives them."""

import numpy as np

from cellgauge.logs.clocks.dates import DAY_S
from estimators.interface import Floats

_LONGEST_TURNING_SHARE = 1 / 6
"""A step back is a midnight if it then lasts under four hours, and a new year if under two months."""


class Turning:
    """For times that begin again after `period_s`: a time of day, or a date without its year."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._latest_s, self._turns = period_s, np.nan, 0

    def __call__(self, time_s: Floats) -> Floats:
        onward_s = np.diff(time_s, prepend=self._latest_s) + self._period_s
        turns = self._turns + np.cumsum((onward_s >= 0) & (onward_s < _LONGEST_TURNING_SHARE * self._period_s))
        self._latest_s, self._turns = time_s[-1], turns[-1]
        return time_s + turns * self._period_s


class Rebooting:
    """For a clock that counts from 1970, or another midnight long past, between a reboot and being set.

    Rows before `unset_s` keep their own steps, and follow the row before them. `origin_s` is the Unix time of time 0.
    """

    def __init__(self, unset_s: float, origin_s: float, usual_step_s: float) -> None:
        self._unset_s, self._origin_s, self._usual_step_s = unset_s, origin_s, usual_step_s
        self._latest_s = self._latest_written_s = np.nan

    def __call__(self, written_s: Floats) -> Floats:
        time_s = written_s.copy()
        for first, end in np.flatnonzero(np.diff(written_s < self._unset_s, prepend=False, append=False)).reshape(
            -1, 2
        ):
            earlier_s = time_s[first - 1] if first else self._latest_s
            next_s = written_s[end] if end < len(written_s) else np.nan
            run_s = written_s[first:end]
            since_boot_s = min((run_s[0] + self._origin_s) % DAY_S, self._usual_step_s)
            goes_on = not first and self._latest_written_s < self._unset_s
            steps_s = np.diff(run_s, prepend=self._latest_written_s if goes_on else run_s[0] - since_boot_s)
            elapsed_s = np.cumsum(np.where((steps_s < 0) | (steps_s > DAY_S), self._usual_step_s, steps_s))
            if np.isnan(earlier_s):  # the log begins so
                earlier_s = next_s - elapsed_s[-1] - self._usual_step_s
            time_s[first:end] = np.minimum(earlier_s + elapsed_s, np.inf if np.isnan(next_s) else next_s)
        self._latest_s, self._latest_written_s = time_s[-1], written_s[-1]
        return time_s


class Spreading:
    """For date-times coarser than the rows: those of one stamp are spread evenly over its `resolution_s`."""

    def __init__(self, resolution_s: float, usual_rows: float) -> None:
        self._resolution_s, self._usual_rows = resolution_s, usual_rows
        self._latest_s = self._latest_stamp_s = np.nan

    def __call__(self, stamps_s: Floats) -> Floats:
        # The last row given stands in front, in case its stamp goes on.
        stamps_s = np.append(self._latest_stamp_s, stamps_s)
        firsts = np.flatnonzero(np.diff(stamps_s, prepend=np.nan) != 0)
        counts = np.diff(firsts, append=len(stamps_s))
        starts_s = np.append(self._latest_s, stamps_s[firsts[1:]])
        shares = np.append(counts[:-1], max(counts[-1], self._usual_rows))  # the last stamp may go on as well
        steps_s = (stamps_s[firsts] + self._resolution_s - starts_s) / shares
        places = np.arange(len(stamps_s)) - np.repeat(firsts, counts)
        time_s = np.round(np.repeat(starts_s, counts) + places * np.repeat(steps_s, counts), 6)
        self._latest_s, self._latest_stamp_s = time_s[-1], stamps_s[-1]
        return time_s[1:]
