"""What the plots share: the time axis, the look of a panel, and text that the font can draw."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from scipy.ndimage import median_filter

from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S, Floats, Ints

WIDTH_INCHES = 11.0
_HOUR_S, _DAY_S = 3600, 86400
_HOURS_FROM_S, _DAYS_FROM_S = 1e4, 3e5  # the time axis takes a larger unit once it spans about three of it
_LARGEST_TIME_S = 1e15  # beyond any clock, and small enough that sums cannot overflow
# A line is broken at a gap that is both wide enough to see and far longer than the log's usual step.
_GAPS_PER_WIDTH, _GAP_STEPS = 200, 100


class Clock(NamedTuple):
    """A log's time as it is drawn."""

    times: Floats
    label: str
    stretch: Ints
    """For each row, how many gaps that are wide enough to see lie before it."""

    is_dated: bool = False
    """Whether `times` are matplotlib's dates."""

    def label_axis(self, panel: Axes) -> None:
        """Name the time axis, and write its ticks as dates if it has them."""
        panel.set_xlabel(self.label)
        if self.is_dated:
            locator = dates.AutoDateLocator()
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))

    @property
    def limits(self) -> tuple[float, float]:
        """From the first time to the last."""
        return self.times[0], self.times[-1] if self.times[-1] > self.times[0] else self.times[0] + 1

    def broken(self, rows: Ints, *series: Floats) -> list[Floats]:
        """The rows' times and these series of theirs, with NaN at each gap, so that no line is drawn across it."""
        gaps = np.flatnonzero(np.diff(self.stretch[rows])) + 1
        return [np.insert(values, gaps, np.nan) for values in (self.times[rows], *series)]


def dress(panel: Axes, label: str) -> None:
    """Label a panel, and give it the look of all the others."""
    panel.set_ylabel(label)
    panel.grid(alpha=0.25)
    panel.margins(x=0.005)
    panel.spines[["top", "right"]].set_visible(False)


def clock_of(time_s: Floats, origin_s: float = math.nan, gap_steps: int = _GAP_STEPS) -> Clock:
    """Dates, or else time since the start. It stands still where the log's is missing, stray or set back."""
    steps_s, timed = np.zeros(len(time_s)), np.flatnonzero(np.abs(time_s) < _LARGEST_TIME_S)
    steps_s[timed[1:]] = np.diff(median_filter(time_s[timed], 3, mode="nearest")).clip(0)
    span_s = steps_s.sum()
    unit, seconds = (
        ("days", _DAY_S) if span_s > _DAYS_FROM_S else ("h", _HOUR_S) if span_s > _HOURS_FROM_S else ("min", 60)
    )
    gaps = steps_s > max(span_s / _GAPS_PER_WIDTH, gap_steps * np.median(steps_s) if span_s else 0)
    first_s = np.nan_to_num(origin_s) + time_s[timed[0]] if len(timed) else math.nan
    if first_s > EARLIEST_UNIX_S and first_s + span_s < LATEST_UNIX_S:
        first = dates.date2num(np.datetime64(round(first_s), "s"))
        return Clock(first + steps_s.cumsum() / _DAY_S, "Date, UTC", gaps.cumsum(), is_dated=True)
    return Clock(steps_s.cumsum() / seconds, f"Time, {unit}", gaps.cumsum())


def drawable(text: str) -> str:
    """The text, with an escape for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    return "".join(
        each if each.isprintable() and font.get_char_index(ord(each)) else ascii(each)[1:-1] for each in text
    )
