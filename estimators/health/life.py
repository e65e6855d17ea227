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

LEAST_CYCLES = 3.0
_INDEPENDENT_POINTS = 6
"""A history's departures from any smooth curve last long, so it is worth only a few independent points."""
_SHAPE_ERROR = 0.03
_LIFE_SPREAD = 0.2
_TRAINED_SHARE = 0.3


class Fades(NamedTuple):
    end_ah: float
    rated_ah: float
    shapes: Floats
    """Each rises from 0, new, to 1 at the end of life."""
    shares: Floats
    new_ah: float
    usual_life: float
    """Of the training cells, in cycles, or 0 if there were none."""
    life_spread: float

    @classmethod
    def of(cls, part: Part | None, rated_ah: float, end_of_life: float) -> Self:
        age, end_ah = np.linspace(0, 1, SHAPE_POINTS), end_of_life * rated_ah
        common = [(1 - knee) * age**power + knee * age**4 for power in (0.7, 1.0) for knee in (0, 0.3, 0.6)]
        common.append(age**1.5)
        own, log_lives, new_ah = [], [], []
        courses = part.array("fades", None, 2, SHAPE_POINTS) if part and "fades" in part.arrays else np.zeros((0, 2, 0))
        for cycles, capacity_ah in courses:
            if (life := _crossing(cycles, capacity_ah, end_ah)) > 0:
                before = cycles < life
                course_ah = np.interp(age * life, [*cycles[before], life], [*capacity_ah[before], end_ah])
                own.append((capacity_ah[0] - course_ah) / (capacity_ah[0] - end_ah))
                log_lives.append(math.log(life))
                new_ah.append(capacity_ah[0])
        shares = [(1 - _TRAINED_SHARE) / len(common)] * len(common) + [_TRAINED_SHARE / len(own) for _ in own]
        shapes = (end_ah, rated_ah, np.array(common + own), np.array(shares))
        if not own:
            return cls(*shapes, rated_ah, 0.0, 1.0)
        # A few cells understate how far lives differ, so their spread is pooled with a usual one.
        spread = math.sqrt((2 * _LIFE_SPREAD**2 + 1.5 * len(own) * np.var(log_lives)) / (len(own) + 1))
        return cls(*shapes, float(np.mean(new_ah)), math.exp(np.mean(log_lives)), spread)


def _crossing(cycles: Floats, capacity_ah: Floats, end_ah: float) -> float:
    """When a falling course reaches `end_ah`; if it got half of the way, by the slope of its last third. Else 0."""
    if capacity_ah[-1] <= end_ah < capacity_ah[0]:
        return float(np.interp(-end_ah, -capacity_ah, cycles))
    third = 2 * len(cycles) // 3
    if not 0 < capacity_ah[-1] - end_ah < capacity_ah[0] - capacity_ah[-1] or capacity_ah[third] <= capacity_ah[-1]:
        return 0.0
    cycles_for_each_ah = (cycles[-1] - cycles[third]) / (capacity_ah[third] - capacity_ah[-1])
    return float(cycles[-1] + (capacity_ah[-1] - end_ah) * cycles_for_each_ah)


@compiled
def remember(history: Floats, cycles: float, capacity_ah: float, std_ah: float) -> None:
    """Add to the bin of this age. When the bins run out, neighbours merge, so they always span the whole life."""
    history[_WIDTH] = history[_WIDTH] or 0.5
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
            weights[count] = 0.1 + (ages[count] / max(cycles, 1e-9)) ** 5  # the recent past says most
            total += weights[count]
            height_square += weights[count] * heights[count] ** 2
            count += 1
    if count < 3 or ages[count - 1] - ages[0] < LEAST_CYCLES:
        return math.nan, math.nan, math.nan
    fallen_ah = (heights[0] + heights[1] - heights[count - 2] - heights[count - 1]) / 2
    if fades.usual_life == 0 and fallen_ah < 1.5 * max(std_ah, 0.01 * fades.rated_ah):
        return math.nan, math.nan, math.nan
    # A cell that is first seen well below a new one's capacity has part of the usual life behind it.
    unspent = min(max((heights[0] + 0.08 * fades.rated_ah) / (fades.new_ah - fades.end_ah), 0.1), 1.0)
    shortest, chances, guesses = 0.01 * cycles, np.empty(_LIVES), np.empty(_LIVES)
    stride = math.log(max(40 * cycles, 5 * fades.usual_life) / shortest) / (_LIVES - 1)
    floor = (_SHAPE_ERROR * heights[0]) ** 2 + (0.002 * fades.rated_ah) ** 2 + (0.3 * std_ah) ** 2
    for index in range(_LIVES):
        left = shortest * math.exp(stride * index)
        life, likelihood = cycles + left, 0.0
        for shape in range(len(fades.shapes)):
            shape_square = product = 0.0
            for point in range(count):
                share = 1 - _along(fades.shapes, shape, ages[point] / life)
                shape_square += weights[point] * share * share
                product += weights[point] * share * heights[point]
            misfit = (height_square - max(product, 0.0) ** 2 / max(shape_square, 1e-12)) / total
            likelihood += fades.shares[shape] / (1 + misfit / floor) ** (_INDEPENDENT_POINTS // 2)
        prior = 0.1 / 5  # a tenth of the belief lies flat over five e-folds of life
        if fades.usual_life > 0:
            spread = fades.life_spread + 0.5 * (1 - unspent)
            surprise = math.log(life / (fades.usual_life * unspent)) / spread
            prior += 0.9 * 0.375 / spread * (1 + surprise**2 / 4) ** -2.5  # Student's t
        chances[index] = prior * likelihood * left / life
        # The median under these weights has the least error as a share of the cell's life.
        guesses[index] = chances[index] / life
    low, high = _percentile(chances, 0.05), _percentile(chances, 0.95)
    best = max(_percentile(guesses, 0.5), low)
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
