"""Remaining life in a stream: a bounded history of each cell's capacity, forecast anew as evidence comes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from estimators.filtering.compiled import inlined
from estimators.interface import SECONDS_PER_HOUR, Floats, Ints
from estimators.life import Forecaster, History
from estimators.life.stored import stored_peers
from estimators.model import Model

END_OF_LIFE = 0.7  # the SoH that remaining life is counted to, unless another is given

# A history is the width of its bins, and for each bin the sums of weights, weighted cycles and weighted capacities.
# The sums are in single precision, two to a slot.
BINS = 28
_WIDTH, _SUMS = 0, 1
HISTORY_SIZE = _SUMS + 3 * BINS // 2
_FIRST_BIN_CYCLES = 0.5
_SAME_CYCLE = 1e-6  # a share of the age, just above those sums' rounding

# An outlook is the cycle of the last forecast, and those of the end of life: low, best and high, or zeros.
OUTLOOK_SIZE = 4
_FORECAST_CYCLES, _ENDS = 0, slice(1, OUTLOOK_SIZE)
_FORECAST_EVERY_CYCLES, _FORECAST_EVERY_SHARE = 0.3, 0.005  # a forecast is costly: it waits for both, the second of age
_LEAST_FADE_STDS, _BEST_SOH_STD = 1.5, 0.01
"""Filtered capacities err alike for many cycles, so a fade must exceed their standard deviation, of at least 1 %."""
_ENDED_STDS = (-1.645, 0.0, 1.645)  # the low bound, the best figure and the high bound are 0 from so far beyond the end
_SMOOTH_DEGREE, _WANDERING_FACTOR = 3, 2.0
"""True fade is about a cubic. Estimates wander by so many times their scatter around one, which takes up the rest."""

# The rate of use is a ratio of two sums that forget alike.
USE_SIZE = 2
_USED_CYCLES, _USED_DAYS = range(USE_SIZE)
_USE_MEMORY_DAYS = 30.0  # spans the rhythm of weeks, and follows the seasons
_LEAST_USE_CYCLES, _LEAST_USE_DAYS = 1.0, 1.0  # less tells nothing of a habit; an idle cell ages by the calendar
_SECONDS_PER_DAY = 24 * SECONDS_PER_HOUR


class Ageing(NamedTuple):
    """For each sample, what remaining life rests on."""

    cycles: Floats
    soh: Floats
    soh_std: Floats
    fresh: NDArray[np.bool_]
    """True where the SoH rests on new evidence."""
    adopted: NDArray[np.bool_]
    """True on the first sample of a cell whose SoH came from another model."""
    cycles_per_day: Floats


class LifeTracker:
    """Evidence is rare beside samples, so this part is plain Python, and runs the forecaster that tables get."""

    def __init__(self, model: Model, end_of_life: float) -> None:
        self._forecaster, self._rated_ah = Forecaster(end_of_life, stored_peers(model)), model.capacity_ah

    def track(self, outlooks: Floats, histories: Floats, bounds: Ints, ageing: Ageing) -> dict[str, Floats]:
        """Advance each cell's outlook and history in place. Gives the columns of remaining life, by name."""
        ends = np.repeat(outlooks[:, _ENDS].T, bounds[1:] - bounds[:-1], axis=1)
        if len(rows := np.flatnonzero(ageing.fresh | ageing.adopted)):
            cells = bounds.searchsorted(rows, "right") - 1
            stops = np.minimum(np.append(rows[1:], bounds[-1]), bounds[cells + 1])
            for cell, row, stop in zip(cells, rows.tolist(), stops, strict=True):
                self._update(outlooks[cell], histories[cell], ageing, row)
                ends[:, row:stop] = outlooks[cell, _ENDS, None]
        beyond = self._forecaster.end_of_life - ageing.soh
        ended = np.array([beyond >= stds * ageing.soh_std for stds in _ENDED_STDS])
        return life_columns(ends, ageing.cycles, ended, ageing.cycles_per_day)

    def _update(self, outlook: Floats, history: Floats, ageing: Ageing, row: int) -> None:
        cycles, soh, std = float(ageing.cycles[row]), float(ageing.soh[row]), float(ageing.soh_std[row])
        if ageing.fresh[row]:
            _remember(history, cycles, soh * self._rated_ah, std * self._rated_ah)
        elif outlook[_FORECAST_CYCLES] > cycles - 1:  # an adopted figure is as old as its last forecast
            cycles = outlook[_FORECAST_CYCLES]
        waited = cycles - outlook[_FORECAST_CYCLES] >= max(_FORECAST_EVERY_CYCLES, _FORECAST_EVERY_SHARE * cycles)
        if waited or ageing.adopted[row]:
            sums = _sums(history).astype(np.float64)
            ages, capacity_ah = sums[1:, sums[0] > 0] / sums[0, sums[0] > 0]
            earlier = ages < cycles - _SAME_CYCLE * max(cycles, 1.0)
            points = History(np.append(ages[earlier], cycles), np.append(capacity_ah[earlier] / self._rated_ah, soh))
            low, best, high, _ = self._forecaster.forecast(
                _straightened(points, std), _LEAST_FADE_STDS * max(std, _BEST_SOH_STD), std
            )
            outlook[_FORECAST_CYCLES] = cycles
            outlook[_ENDS] = (cycles + low, cycles + best, cycles + high) if best >= 0 else 0


def _straightened(points: History, std: float) -> History:
    """A filter lags and catches up, which looks like a knee. So bends count as far as they exceed its wandering."""
    if std <= _BEST_SOH_STD or len(points.soh) <= 2 * _SMOOTH_DEGREE or not points.span:
        return points
    line, smooth = (Polynomial.fit(*points, degree)(points.cycles) for degree in (1, _SMOOTH_DEGREE))
    wandering = min(_WANDERING_FACTOR * float(np.std(points.soh - smooth)), std - _BEST_SOH_STD)
    bends = float(np.std(points.soh - line))
    kept = 1 - (wandering / bends) ** 2 if bends > wandering else 0.0
    return History(points.cycles, line + kept * (points.soh - line))


def life_columns(ends: Floats, cycles: Floats, ended: NDArray[np.bool_], cycles_per_day: Floats) -> dict[str, Floats]:
    """The columns of remaining life, from three rows of the cycle at which it ends: low, best and high, or zeros.

    `ended` says where none is left, for all three rows or for each.
    """
    left, ended = np.maximum(ends - cycles, 0), np.broadcast_to(ended, ends.shape)
    left[:, ends[2] == 0] = np.nan
    left[ended & (ended[1] | np.isfinite(left[1]))] = 0
    days = np.where(left == 0, 0, left / cycles_per_day)
    names = ("rul_cycles_low", "rul_cycles", "rul_cycles_high", "rul_days_low", "rul_days", "rul_days_high")
    return dict(zip(names, (*left, *days), strict=True))


def _sums(history: Floats) -> NDArray[np.float32]:
    return history[_SUMS:].view(np.float32).reshape(-1, BINS)


def _remember(history: Floats, cycles: float, capacity_ah: float, std_ah: float) -> None:
    """Add to the bin of this age. When the bins run out, neighbours merge, so they always span the whole life."""
    sums = _sums(history)
    history[_WIDTH] = history[_WIDTH] or _FIRST_BIN_CYCLES
    while cycles >= BINS * history[_WIDTH]:
        history[_WIDTH] *= 2
        sums[:, : BINS // 2] = sums[:, ::2] + sums[:, 1::2]
        sums[:, BINS // 2 :] = 0
    sums[:, int(cycles / history[_WIDTH])] += np.array((1, cycles, capacity_ah)) / std_ah**2


@inlined
def note_use(use: Floats, dt_s: float, cycles: float) -> None:
    """Add a step's time and cycles to the sums. A gap counts as time without use."""
    lost = -math.expm1(-dt_s / (_USE_MEMORY_DAYS * _SECONDS_PER_DAY))
    use[_USED_CYCLES] = (1 - lost) * (use[_USED_CYCLES] + cycles)
    use[_USED_DAYS] += lost * (_USE_MEMORY_DAYS - use[_USED_DAYS])


@inlined
def cycles_per_day(use: Floats) -> float:
    cycles, days = use[_USED_CYCLES], use[_USED_DAYS]
    return cycles / days if cycles >= _LEAST_USE_CYCLES and days >= _LEAST_USE_DAYS else math.nan
