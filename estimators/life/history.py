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
SECONDS_PER_CYCLE = 5 * 86_400.0
"""Five days age a cell about as much as a cycle does."""
LEAST_FADE = 0.002
"""In SoH. A smaller fall is as likely to come from the room's temperature."""
REPEATABILITY = 0.003
"""Standard deviation of a measured SoH, assumed until the history's own scatter outweighs it."""
_ASSUMED_POINTS = 2  # how many points that assumption is worth
_SIGNIFICANT = 3.0  # standard errors
_POINTS_PER_NEIGHBOUR = 12  # so that a running median never spans more than a sixth of the history
_MOST_NEIGHBOURS = 4
_SPIKE = 0.01  # SoH; noise and rebounds after a rest mostly stay within this of the running median
_STEP, _STEP_SCATTERS = 0.015, 6.0  # a step is larger than the first, in SoH, and than so many times the scatter
_STEP_SIDE, _LEAST_SIDE = 10, 3  # points on each side of it, through which a line is laid
_MOST_STEPS = 3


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

    def without_steps(self) -> "History":
        """With the earlier points moved to the level of the later ones at each step, as when a BMS recalibrates.

        A step is a lasting change between two points, after which the fade goes on as before. A knee and a rebound
        both change the rate, so they stay.
        """
        soh = self.soh
        if len(soh) < _STEP_SIDE + _LEAST_SIDE:
            return self
        jumps = np.abs(np.diff(soh))
        jumps[: _STEP_SIDE - 1], jumps[1 - _LEAST_SIDE :] = 0, 0
        for first in np.argsort(jumps)[-_MOST_STEPS:] + 1:
            if jumps[first - 1] > _STEP and (step := _step(self.cycles, soh, int(first))):
                soh = soh + step * (np.arange(len(soh)) < first)
        return self if soh is self.soh else History(self.cycles, soh)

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


def _step(cycles: Floats, soh: Floats, first: int) -> float:
    """The step before that point, or 0 if what happens there is none."""
    sides, moment = (
        (slice(first - _STEP_SIDE, first), slice(first, first + _STEP_SIDE)),
        cycles[first - 1 : first + 1].mean(),
    )
    (before, level), (after, new_level) = lines = [np.polyfit(cycles[side] - moment, soh[side], 1) for side in sides]
    misses = np.concatenate(
        [soh[side] - np.polyval(line, cycles[side] - moment) for side, line in zip(sides, lines, strict=True)]
    )
    step, bend = new_level - level, (after - before) * (cycles[sides[1]][-1] - moment)
    usual = before * (cycles[first] - cycles[first - 1])
    return float(step) if abs(step) > max(_STEP, _STEP_SCATTERS * misses.std(), 3 * abs(bend), 3 * abs(usual)) else 0.0


def _falls(cycles: Floats, soh: Floats, least_fade: float) -> bool:
    if len(cycles) < 2:
        return False
    time, change = (cycles - cycles.mean()) / (cycles[-1] - cycles[0]), soh - soh.mean()
    fall = -(time @ change) / (time @ time)
    residual = change + fall * time
    variance = (residual @ residual + _ASSUMED_POINTS * REPEATABILITY**2) / (len(soh) - 2 + _ASSUMED_POINTS)
    return bool(fall > max(least_fade, _SIGNIFICANT * math.sqrt(variance / (time @ time))))
