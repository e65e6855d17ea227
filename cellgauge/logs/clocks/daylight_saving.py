"""Undoes the changes of daylight saving in local times."""

from collections.abc import Hashable, Mapping
from datetime import timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from cellgauge.logs.clocks.dates import EPOCH, HOUR_S, YEAR_S
from cellgauge.logs.errors import LogError
from estimators.interface import Floats

ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland"),
    *("America/Santiago", "America/Mexico_City", "America/Sao_Paulo", "Asia/Jerusalem", "Africa/Cairo", "Asia/Beirut"),
)
"""One zone for each widespread rule of when the clocks change."""
_JITTER_S = 60.0
"""A smaller step back is a clock being corrected."""
_MOST_STEPS_SKIPPED = 3
"""A leap is a change to summer time only if, without its hour, it is no longer than so many usual steps."""
_LONGEST_USUAL_STEP_S = HOUR_S / 3
"""Among rows that are further apart, an hour's leap is nothing special."""
_QUARTER_HOUR_S = 900
_LATEST_S = 1000 * YEAR_S


def zone_named(name: str) -> ZoneInfo:
    """The zone of a name in the tz database. Raises `LogError` if there is none."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise LogError(f"--time-zone {name} is not known; give a name such as Europe/Oslo, or UTC") from error


@lru_cache(maxsize=65_536)
def _offsets_at(zone: ZoneInfo, local_s: float) -> tuple[float, float]:
    """The offset from UTC before and after a change that makes this local time occur twice or never; else twice."""
    moment = EPOCH + timedelta(seconds=min(max(local_s, 0), _LATEST_S))
    before, after = ((zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds() for fold in (0, 1))
    return before, after


def _offsets_s(zone: ZoneInfo, local_s: Floats) -> Floats:
    quarters, index = np.unique(local_s // _QUARTER_HOUR_S, return_inverse=True)  # clocks change on no other minute
    return np.array([_offsets_at(zone, quarter * _QUARTER_HOUR_S) for quarter in quarters.tolist()])[index].T


def _explains(zone: ZoneInfo, earlier_s: float, later_s: float) -> bool:
    """Whether the zone's clocks changed between two successive rows."""
    (first, first_after), (second, second_after) = _offsets_at(zone, earlier_s), _offsets_at(zone, later_s)
    if later_s < earlier_s:
        return first > first_after and second > second_after
    return first == first_after < second == second_after


class DaylightSaving:
    """One pass over local times. Without a `zone`, it takes the first whose change of clocks the times show."""

    def __init__(self, zone: ZoneInfo | None) -> None:
        self.zone = zone
        self._first_offset_s: float | None = None
        self._latest_s: dict[Hashable, float] = {}
        self._turned_back_s: dict[Hashable, float] = {}

    def shifts_s(self, runs: Mapping[Hashable, Floats]) -> dict[Hashable, Floats]:
        """What to add to each battery's or series' next local times, which are finite seconds since 1970."""
        runs = {key: np.append(self._latest_s.get(key, local_s[0]), local_s) for key, local_s in runs.items()}
        self._latest_s |= {key: local_s[-1] for key, local_s in runs.items()}
        self.zone = self.zone or next(filter(None, map(_zone_shown, runs.values())), None)
        if self.zone is None:
            return {}
        shifts_s = {}
        for key, local_s in runs.items():
            before, after = _offsets_s(self.zone, local_s)
            if self._first_offset_s is None:
                self._first_offset_s = before[0]
            repeated = before > after
            turns_back = repeated & (np.diff(local_s, prepend=local_s[0]) < -_JITTER_S)
            turned_s = np.maximum.accumulate(np.where(turns_back, local_s, self._turned_back_s.get(key, -np.inf)))
            self._turned_back_s[key] = turned_s[-1]
            second_time = repeated & (local_s - turned_s < before - after)
            shifts_s[key] = (self._first_offset_s - np.where(second_time, after, before))[1:]
        return shifts_s


def _zone_shown(local_s: Floats) -> ZoneInfo | None:
    steps_s = np.diff(local_s)
    telling = (steps_s >= -HOUR_S) & (steps_s < -_JITTER_S)
    if (steps_s > HOUR_S).any() and (usual_s := np.median(steps_s[steps_s > 0])) <= _LONGEST_USUAL_STEP_S:
        telling |= (steps_s > HOUR_S) & (steps_s <= HOUR_S + _MOST_STEPS_SKIPPED * usual_s)
    changes = ((local_s[row], local_s[row + 1]) for row in np.flatnonzero(telling))
    return next((zone for change in changes for zone in map(ZoneInfo, ZONES) if _explains(zone, *change)), None)
