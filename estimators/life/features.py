"""The shape of a history in a few numbers, whatever its length and the spacing of its check-ups."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from estimators.interface import Floats
from estimators.life.history import LEAST_FADE, History

SEGMENTS = 32
"""A history is averaged over this many equal parts of its span."""
_EDGES = np.linspace(0, 1, SEGMENTS + 1)
_WINDOWS = ((0, 4), (4, 8), (8, 16), (16, 24), (24, 32), (28, 32), (16, 32), (30, 32))
"""The segments over which rates of fade are taken. The names below index them."""
THIRD_QUARTER, LAST_QUARTER, LAST_EIGHTH, LAST_HALF = 3, 4, 5, 6
RECENT = slice(LAST_QUARTER, None)
LEAST_HEADROOM = 0.001  # SoH; keeps its logarithm finite
_LAG = 0.01  # SoH; the most by which averages may hide a sudden drop at the end


def _line(first: int, end: int) -> Floats:
    """Weights on the segments that give a least-squares line's value at the history's end, and its slope."""
    weights, centres = np.zeros((2, SEGMENTS)), _EDGES[first:end] + 0.5 / SEGMENTS
    weights[:, first:end] = np.linalg.pinv(np.column_stack((np.ones(end - first), centres - 1)))
    return weights


_RATE_WEIGHTS = -np.array([_line(*window)[1] for window in _WINDOWS]).T
_PRESENT_WEIGHTS = _line(SEGMENTS - 3, SEGMENTS)[0]


class Features(NamedTuple):
    """One row for each history. Levels are in SoH."""

    age: Floats
    """The last cycle."""
    span: Floats
    """Cycles from the first point to the last."""
    headroom: Floats
    """From the present SoH down to the end of life."""
    fade: Floats
    """From the highest SoH down to the present one, and never 0."""
    rise: Floats
    """From the first SoH up to the highest."""
    rates: Floats
    """SoH lost per span, in a column for each window."""
    roughness: Floats
    """RMS third difference of the segments, past the first eighth."""
    spacing: Floats
    """The gap between points around a random moment, as a share of the span."""

    @classmethod
    def of(cls, histories: Sequence[History], end_of_life: float) -> Self:
        """Each history needs two points or more."""
        segments, spacing, latest = map(np.array, zip(*map(_averaged, histories), strict=True))
        segments[:, -1] = np.minimum(segments[:, -1], latest + _LAG)
        present = np.minimum(segments @ _PRESENT_WEIGHTS, latest + _LAG)
        highest = np.maximum(segments.max(axis=1), present)
        return cls(
            age=np.array([history.cycles[-1] for history in histories]),
            span=np.array([history.span for history in histories]),
            headroom=np.maximum(present - end_of_life, LEAST_HEADROOM),
            fade=highest - present + LEAST_FADE,
            rise=highest - segments[:, 0],
            rates=segments @ _RATE_WEIGHTS,
            roughness=np.sqrt(np.mean(np.diff(segments[:, SEGMENTS // 8 :], 3) ** 2, axis=1)),
            spacing=spacing,
        )

    def shape(self) -> Floats:
        """Columns of order 1 that do not change when time is stretched."""
        fade, headroom = self.fade[:, None], self.headroom[:, None]
        return np.column_stack(
            (
                np.log(headroom),
                np.log(fade),
                np.arcsinh(self.rates / fade),
                np.arcsinh(10 * self.rates[:, RECENT] / headroom),  # logarithmic unless the end is ten spans away
                self.rise / self.fade,
            )
        )


def _averaged(history: History) -> tuple[Floats, float, float]:
    """Each segment's mean of the lines that join the points; their spacing; and the latest SoH."""
    time, soh = (history.cycles - history.cycles[0]) / history.span, history.soh
    gaps = time[1:] - time[:-1]
    area = np.concatenate(([0], (gaps * (soh[1:] + soh[:-1]) / 2).cumsum()))
    before = time.searchsorted(_EDGES, "right") - 1
    area = area[before] + (_EDGES - time[before]) * (soh[before] + np.interp(_EDGES, time, soh)) / 2
    return (area[1:] - area[:-1]) * SEGMENTS, gaps @ gaps, history.latest_soh()
