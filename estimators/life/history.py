"""A cell's capacity over its cycles, and what can be read off it without a forecast."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimators.interface import Floats

LEAST_CYCLES = 3.0
"""The shortest span that can show a trend."""
MOST_CYCLES = 1e6
"""The greatest age, and the most cycles left, that a forecast deals in."""
LEAST_FADE = 0.002
"""In SoH. A smaller fall is as likely to come from the room's temperature."""
REPEATABILITY = 0.003
"""Standard deviation of a measured SoH, assumed until the history's own scatter outweighs it."""
_ASSUMED_POINTS = 2  # how many points that assumption is worth
_SIGNIFICANT = 3.0  # standard errors
_POINTS_PER_NEIGHBOUR = 12  # so that a running median never spans more than a sixth of the history
_MOST_NEIGHBOURS = 4
_SPIKE = 0.01  # SoH; noise and rebounds after a rest mostly stay within this of the running median


class History(NamedTuple):
    """`cycles` rise strictly, and count from when the cell was new. `soh` is capacity over rated capacity."""

    cycles: Floats
    soh: Floats

    @property
    def span(self) -> float:
        return float(self.cycles[-1] - self.cycles[0])

    def until(self, cycle: float) -> "History":
        count = np.searchsorted(self.cycles, cycle, "right")
        return History(self.cycles[:count], self.soh[:count])

    def latest_soh(self) -> float:
        """The last SoH; where points are dense, the median of the last few."""
        count = 2 * min(len(self.soh) // _POINTS_PER_NEIGHBOUR // 2, 2) + 1
        return float(sorted(self.soh[-count:])[count // 2])

    def smoothed(self) -> Floats:
        """A running median of the SoH. It leaves a monotone or sparse history as it is."""
        return running_median(self.soh, min(len(self.soh) // _POINTS_PER_NEIGHBOUR, _MOST_NEIGHBOURS))

    def despiked(self) -> "History":
        smooth = self.smoothed()
        return History(self.cycles, np.where(np.abs(self.soh - smooth) > _SPIKE, smooth, self.soh))

    def life(self, end_of_life: float) -> float:
        """The cycle at which the smoothed SoH first falls to `end_of_life`; NaN if it never does, or begins there."""
        smooth = self.smoothed()
        first = int(np.argmax(smooth <= end_of_life))
        pair = [first, first - 1]
        return float(np.interp(end_of_life, smooth[pair], self.cycles[pair])) if first else math.nan

    def fades(self, least_fade: float = LEAST_FADE) -> bool:
        """Whether a line through all of it, or through its later half, falls by `least_fade` and beyond its scatter."""
        halves = (slice(None), slice(len(self.soh) // 2, None))
        return self.span >= LEAST_CYCLES and any(
            _falls(self.cycles[rows], self.soh[rows], least_fade) for rows in halves
        )


def running_median(values: Floats, neighbours: int) -> Floats:
    """The median of each value and its `neighbours` on either side. The ends are repeated."""
    if not neighbours:
        return values
    padded = values[np.arange(-neighbours, len(values) + neighbours).clip(0, len(values) - 1)]
    return np.sort(sliding_window_view(padded, 2 * neighbours + 1))[:, neighbours]


def _falls(cycles: Floats, soh: Floats, least_fade: float) -> bool:
    if len(cycles) < 2:
        return False
    time, change = (cycles - cycles.mean()) / (cycles[-1] - cycles[0]), soh - soh.mean()
    fall = -(time @ change) / (time @ time)
    residual = change + fall * time
    variance = (residual @ residual + _ASSUMED_POINTS * REPEATABILITY**2) / (len(soh) - 2 + _ASSUMED_POINTS)
    return bool(fall > max(least_fade, _SIGNIFICANT * math.sqrt(variance / (time @ time))))
