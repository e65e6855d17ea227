"""Remaining life from a bounded history of capacities, by weighing shapes of fade that may bend into a knee.

A hypothesis is a shape and a life: capacity = end of life + amplitude × (1 − shape(age / life)). The shapes are a
straight line, a square root and knees, and the training cells' own, which also bring their lives as a prior.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.compiled import compiled, inlined
from estimators.interface import Floats
from estimators.model import Part

BINS, SHAPE_POINTS, _LIVES = 28, 65, 72
_WIDTH, _WEIGHTS, _CYCLES, _CAPACITIES = 0, 1, 1 + BINS, 1 + 2 * BINS
SIZE = 1 + 3 * BINS

LEAST_CYCLES = 3.0
_INDEPENDENT_POINTS = 6.0
"""A history's departures from any smooth curve last long, so it is worth only a few independent points."""
_LIFE_SPREAD = 0.2
_TRAINED_SHARE = 0.9


class Fades(NamedTuple):
    end_ah: float
    rated_ah: float
    shapes: Floats
    """Each rises from 0, new, to 1 at the end of life."""
    lives: Floats
    """In cycles, or 0 for a shape that no training cell stands behind."""
    first_ah: Floats

    @classmethod
    def of(cls, part: Part | None, rated_ah: float, end_of_life: float) -> Self:
        age, end_ah = np.linspace(0, 1, SHAPE_POINTS), end_of_life * rated_ah
        rows = [((1 - knee) * age**power + knee * age**6, 0.0, 0.0) for power in (0.65, 1.0) for knee in (0, 0.25, 0.5)]
        if part is not None and "fades" in part.arrays:
            for cycles, capacity_ah in part.array("fades", None, 2, SHAPE_POINTS):
                life = _crossing(cycles, capacity_ah, end_ah)
                if life > 0:
                    course_ah = np.interp(age * life, [*cycles, cycles[-1] + life], [*capacity_ah, capacity_ah[-1]])
                    if life > cycles[-1]:
                        course_ah = np.interp(age * life, [*cycles, life], [*capacity_ah, end_ah])
                    rows.append(((capacity_ah[0] - course_ah) / (capacity_ah[0] - end_ah), life, capacity_ah[0]))
        shapes, lives, first_ah = (np.array(column) for column in zip(*rows, strict=True))
        return cls(end_ah, rated_ah, shapes, lives, first_ah)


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
    """The cycles left: their 5th, 50th and 95th percentile. NaN until a fade shows or the training cells supply one."""
    ages, heights, weights = np.empty(BINS), np.empty(BINS), np.empty(BINS)
    count = 0
    for index in range(BINS):
        weight = history[_WEIGHTS + index]
        if weight > 0:
            ages[count] = history[_CYCLES + index] / weight
            heights[count] = history[_CAPACITIES + index] / weight - fades.end_ah
            weights[count] = 0.15 + (ages[count] / max(cycles, 1e-9)) ** 2  # the recent past says most
            count += 1
    trained, longest = 0, 40 * cycles
    for known in fades.lives:
        trained += 1 if known > 0 else 0
        longest = max(longest, 5 * known)
    if count < 3 or ages[count - 1] - ages[0] < LEAST_CYCLES:
        return math.nan, math.nan, math.nan
    if not trained and heights[0] + heights[1] - heights[count - 2] - heights[count - 1] < 2 * max(
        std_ah, 0.01 * fades.rated_ah
    ):
        return math.nan, math.nan, math.nan
    shortest, chances = 0.01 * cycles, np.zeros(_LIVES)
    stride = math.log(longest / shortest) / (_LIVES - 1)
    floor = (0.003 * fades.rated_ah) ** 2 + (0.3 * std_ah) ** 2
    for shape in range(len(fades.shapes)):
        spent = 0.0
        if fades.lives[shape] > 0:
            # A cell that is first seen well below a new one's capacity joins the shape part of the way along.
            faded = 1 - (heights[0] + 0.08 * fades.rated_ah) / (fades.first_ah[shape] - fades.end_ah)
            while spent < 0.9 and _along(fades.shapes, shape, spent) < faded:
                spent += 1 / 32
        for index in range(_LIVES):
            left = shortest * math.exp(stride * index)
            life = cycles + left
            total = shape_square = product = height_square = 0.0
            for point in range(count):
                share = 1 - _along(fades.shapes, shape, spent + (1 - spent) * ages[point] / life)
                total += weights[point]
                shape_square += weights[point] * share * share
                product += weights[point] * share * heights[point]
                height_square += weights[point] * heights[point] ** 2
            misfit = (height_square - max(product, 0.0) ** 2 / max(shape_square, 1e-12)) / total
            prior = (1 - _TRAINED_SHARE) / 5 / (len(fades.shapes) - trained)  # flat over five e-folds of life
            if fades.lives[shape] > 0:
                surprise = math.log(life / (fades.lives[shape] * (1 - spent))) / _LIFE_SPREAD
                prior = _TRAINED_SHARE / trained * 0.375 / _LIFE_SPREAD * (1 + surprise**2 / 4) ** -2.5  # Student's t
            chances[index] += prior * left / life * (1 + misfit / floor) ** (-_INDEPENDENT_POINTS / 2)
    low, middle, high = _percentile(chances, 0.05), _percentile(chances, 0.5), _percentile(chances, 0.95)
    return shortest * math.exp(stride * low), shortest * math.exp(stride * middle), shortest * math.exp(stride * high)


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
