"""Remaining life from a bounded history of capacities, by weighing shapes of fade that may bend into a knee.

A hypothesis is a shape and a life: capacity = end of life + amplitude × (1 − shape(age / life)). The shapes are a
straight line, a fade that slows, several knees, and the training cells' own. Those cells' lives are the prior.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.filtering.compiled import compiled, inlined
from estimators.interface import Floats
from estimators.model import Part

BINS, SHAPE_POINTS, _LIVES = 28, 65, 72
_WIDTH, _WEIGHTS, _CYCLES, _CAPACITIES = 0, 1, 1 + BINS, 1 + 2 * BINS
SIZE = 1 + 3 * BINS
FADE_CYCLES, FADE_CAPACITY = range(2)  # the rows of each training cell's fade in a model
_FIRST_BIN_CYCLES = 0.5

END_OF_LIFE = 0.7  # the SoH that remaining life is counted to, unless another is given
LEAST_CYCLES = 3.0  # of history before a forecast,
_FEWEST_BINS = 3  # in this many bins
_LEAST_FALL_STDS, _LEAST_FALL_STD = (
    1.5,
    0.01,
)  # with no training cells, a fade must stand out from noise of at least 1 %
_INDEPENDENT_POINTS = 6
"""A history's departures from a smooth curve are strongly correlated, so it is worth only a few independent points."""
_SHAPE_ERROR = 0.03  # how far a true fade lies from the best shape, as a share of the whole fade,
_LEAST_ERROR, _MEASURED_ERROR_SHARE = 0.002, 0.3  # with a share of the rated capacity, and of its standard deviation
_OLD_WEIGHT, _RECENCY_POWER = 0.1, 5
"""The recent past says most: a bin weighs this, plus its share of age to this power."""

# The common shapes: (1 − knee) age^power + knee age^4, and one that speeds up evenly.
_POWERS, _KNEES, _KNEE_POWER, _SPEEDING_POWER = (0.7, 1.0), (0, 0.3, 0.6), 4, 1.5
_TRAINED_SHARE = 0.3  # of the prior on shapes, for the training cells' own
_LAST_PARTS = 3  # a fade that stops short is extended by the slope of its last third

# The prior on the logarithm of life: Student's t around the training cells' lives, and a flat part.
_USUAL_LOG_LIFE_STD, _USUAL_CELLS = 0.2, 2  # lives of one type differ by about a fifth, which counts as two cells
_SAMPLE_INFLATION = 1.5  # on the variance of the training cells' own, as they were aged alike
_STUDENT_DEGREES, _STUDENT_PEAK = 4, 0.375  # degrees of freedom, and that distribution's density at 0
_STUDENT_POWER = -(_STUDENT_DEGREES + 1) / 2
_FLAT_SHARE, _FLAT_E_FOLDS = 0.1, 5
_NEW_MARGIN, _LEAST_UNSPENT = 0.08, 0.1
"""A cell first seen within this share of new is new; any has a tenth of life left."""
_SPENT_LOG_STD = 0.5  # added for the share of life that was spent unseen

# The lives that are tried, and those reported.
_SHORTEST_AGES, _LONGEST_AGES, _LONGEST_USUAL_LIVES = 0.01, 40, 5  # what is left, in multiples of age and of usual life
_LOW, _MEDIAN, _HIGH = 0.05, 0.5, 0.95
_TINY_CYCLES, _TINY_SQUARE = 1e-9, 1e-12  # guard divisions


class Fades(NamedTuple):
    end_ah: float
    rated_ah: float
    shapes: Floats
    """Each rises from 0, new, to 1 at the end of life."""
    shares: Floats
    new_ah: float
    usual_life: float
    """Of the training cells, in cycles, or 0 if there were none."""
    log_life_std: float

    @classmethod
    def of(cls, part: Part | None, rated_ah: float, end_of_life: float) -> Self:
        age, end_ah = np.linspace(0, 1, SHAPE_POINTS), end_of_life * rated_ah
        common = [(1 - knee) * age**power + knee * age**_KNEE_POWER for power in _POWERS for knee in _KNEES]
        common.append(age**_SPEEDING_POWER)
        own, log_lives, new_ah = [], [], []
        curves = part.array("fades", None, 2, SHAPE_POINTS) if part and "fades" in part.arrays else np.zeros((0, 2, 0))
        for cycles, capacity_ah in curves:
            if (life := _crossing(cycles, capacity_ah, end_ah)) > 0:
                before = cycles < life
                curve_ah = np.interp(age * life, [*cycles[before], life], [*capacity_ah[before], end_ah])
                own.append((capacity_ah[0] - curve_ah) / (capacity_ah[0] - end_ah))
                log_lives.append(math.log(life))
                new_ah.append(capacity_ah[0])
        shares = [(1 - _TRAINED_SHARE) / len(common)] * len(common) + [_TRAINED_SHARE / len(own) for _ in own]
        shapes = (end_ah, rated_ah, np.array(common + own), np.array(shares))
        if not own:
            return cls(*shapes, rated_ah, 0.0, 1.0)
        # A few cells understate how far lives differ, so their variance is pooled with a usual one.
        squares = _USUAL_CELLS * _USUAL_LOG_LIFE_STD**2 + _SAMPLE_INFLATION * len(own) * np.var(log_lives)
        log_std = math.sqrt(squares / (len(own) + _USUAL_CELLS - 1))
        return cls(*shapes, float(np.mean(new_ah)), math.exp(np.mean(log_lives)), log_std)


def _crossing(cycles: Floats, capacity_ah: Floats, end_ah: float) -> float:
    """When a falling capacity reaches `end_ah`; if it got half of the way, by the slope of its last third. Else 0."""
    if capacity_ah[-1] <= end_ah < capacity_ah[0]:
        return float(np.interp(-end_ah, -capacity_ah, cycles))
    third = (_LAST_PARTS - 1) * len(cycles) // _LAST_PARTS
    if not 0 < capacity_ah[-1] - end_ah < capacity_ah[0] - capacity_ah[-1] or capacity_ah[third] <= capacity_ah[-1]:
        return 0.0
    cycles_for_each_ah = (cycles[-1] - cycles[third]) / (capacity_ah[third] - capacity_ah[-1])
    return float(cycles[-1] + (capacity_ah[-1] - end_ah) * cycles_for_each_ah)


@compiled
def remember(history: Floats, cycles: float, capacity_ah: float, std_ah: float) -> None:
    """Add to the bin of this age. When the bins run out, neighbours merge, so they always span the whole life."""
    history[_WIDTH] = history[_WIDTH] or _FIRST_BIN_CYCLES
    while cycles >= BINS * history[_WIDTH]:
        history[_WIDTH] *= 2
        for column in range(_WEIGHTS, SIZE, BINS):
            for index in range(BINS):
                pair = column + 2 * index
                history[column + index] = history[pair] + history[pair + 1] if 2 * index < BINS else 0.0
    index, weight = int(cycles / history[_WIDTH]), std_ah**-2
    history[_WEIGHTS + index] += weight
    history[_CYCLES + index] += weight * cycles
    history[_CAPACITIES + index] += weight * capacity_ah


@compiled
def forecast(history: Floats, fades: Fades, cycles: float, std_ah: float) -> tuple[float, float, float]:
    """The cycles left: the 5th percentile, the best guess and the 95th. NaN until there is a fade to go by."""
    ages, heights, weights = np.empty(BINS), np.empty(BINS), np.empty(BINS)
    count, total, height_square = 0, 0.0, 0.0
    for index in range(BINS):
        weight = history[_WEIGHTS + index]
        if weight > 0:
            ages[count] = history[_CYCLES + index] / weight
            heights[count] = history[_CAPACITIES + index] / weight - fades.end_ah
            weights[count] = _OLD_WEIGHT + (ages[count] / max(cycles, _TINY_CYCLES)) ** _RECENCY_POWER
            total += weights[count]
            height_square += weights[count] * heights[count] ** 2
            count += 1
    if count < _FEWEST_BINS or ages[count - 1] - ages[0] < LEAST_CYCLES:
        return math.nan, math.nan, math.nan
    fallen_ah = (heights[0] + heights[1] - heights[count - 2] - heights[count - 1]) / 2
    if fades.usual_life == 0 and fallen_ah < _LEAST_FALL_STDS * max(std_ah, _LEAST_FALL_STD * fades.rated_ah):
        return math.nan, math.nan, math.nan
    # A cell that is first seen well below a new one's capacity has part of the usual life behind it.
    unspent = min(max((heights[0] + _NEW_MARGIN * fades.rated_ah) / (fades.new_ah - fades.end_ah), _LEAST_UNSPENT), 1.0)
    shortest, chances, guesses = _SHORTEST_AGES * cycles, np.empty(_LIVES), np.empty(_LIVES)
    stride = math.log(max(_LONGEST_AGES * cycles, _LONGEST_USUAL_LIVES * fades.usual_life) / shortest) / (_LIVES - 1)
    floor = (
        (_SHAPE_ERROR * heights[0]) ** 2 + (_LEAST_ERROR * fades.rated_ah) ** 2 + (_MEASURED_ERROR_SHARE * std_ah) ** 2
    )
    for index in range(_LIVES):
        left = shortest * math.exp(stride * index)
        life, likelihood = cycles + left, 0.0
        for shape in range(len(fades.shapes)):
            shape_square = product = 0.0
            for point in range(count):
                share = 1 - _along(fades.shapes, shape, ages[point] / life)
                shape_square += weights[point] * share * share
                product += weights[point] * share * heights[point]
            misfit = (height_square - max(product, 0.0) ** 2 / max(shape_square, _TINY_SQUARE)) / total
            likelihood += fades.shares[shape] / (1 + misfit / floor) ** (_INDEPENDENT_POINTS // 2)
        prior = _FLAT_SHARE / _FLAT_E_FOLDS
        if fades.usual_life > 0:
            log_std = fades.log_life_std + _SPENT_LOG_STD * (1 - unspent)
            deviation = math.log(life / (fades.usual_life * unspent)) / log_std
            tail = (1 + deviation**2 / _STUDENT_DEGREES) ** _STUDENT_POWER
            prior += (1 - _FLAT_SHARE) * _STUDENT_PEAK / log_std * tail
        chances[index] = prior * likelihood * left / life
        # The median under these weights has the least error as a share of the cell's life.
        guesses[index] = chances[index] / life
    low, high = _percentile(chances, _LOW), _percentile(chances, _HIGH)
    best = max(_percentile(guesses, _MEDIAN), low)
    return shortest * math.exp(stride * low), shortest * math.exp(stride * best), shortest * math.exp(stride * high)


@inlined
def _along(shapes: Floats, shape: int, age: float) -> float:
    position = min(max(age, 0.0), 1.0) * (SHAPE_POINTS - 1)
    point = min(max(int(position), 0), SHAPE_POINTS - 2)
    return shapes[shape, point] + (position - point) * (shapes[shape, point + 1] - shapes[shape, point])


@compiled
def _percentile(chances: Floats, share: float) -> float:
    wanted = 0.0
    for chance in chances:
        wanted += share * chance
    for index in range(len(chances)):
        if wanted < chances[index]:
            return index - 0.5 + wanted / chances[index]
        wanted -= chances[index]
    return math.nan
