"""The default's regressions from features to capacity: a linear trend plus radial basis functions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.interface import Floats
from estimators.model import Part

FEATURES = 32
LEVEL, ERROR, REACH = range(3)


class Regressions(NamedTuple):
    """Several regressions, stacked and padded with zeros. Each predicts the logarithm of a capacity in Ah."""

    means: Floats
    projections: Floats
    """From centred features to the space of the centres, in which a basis function has a width of 1."""
    slopes: Floats
    centres: Floats
    weights: Floats
    scalars: Floats
    """The constant, the error on cells left out, and the squared radius that holds the training data."""

    @classmethod
    def of(cls, part: Part | None, prefix: str, count: int) -> Self:
        tails = [(FEATURES,), (FEATURES, FEATURES), (FEATURES,), (1, FEATURES), (1,), (3,)]
        if part is None or count == 0:
            return cls(*(np.zeros((0, *tail)) for tail in tails))
        size = part.array(f"{prefix}_weights", count, None).shape[1]
        tails[3:5] = (size, FEATURES), (size,)
        return cls(
            *(part.array(f"{prefix}_{name}", count, *tail) for name, tail in zip(cls._fields, tails, strict=True))
        )


def stacked(prefix: str, regressions: Sequence[Regressions]) -> dict[str, Floats]:
    """The arrays under which `Regressions.of` finds these."""
    arrays = {}
    for name, pieces in zip(Regressions._fields, zip(*regressions, strict=True), strict=True):
        stack = np.zeros((len(pieces), *np.max([piece.shape[1:] for piece in pieces], axis=0)))
        for layer, piece in zip(stack, pieces, strict=True):
            layer[: piece.shape[1]] = piece[0]
        arrays[f"{prefix}_{name}"] = stack
    return arrays


@compiled
def predict(regressions: Regressions, index: int, features: Floats) -> tuple[float, float]:
    """Capacity and its standard deviation in Ah. That widens outside the training data, and is infinite far outside."""
    point = np.zeros(FEATURES)
    for feature in range(FEATURES):
        centred = features[feature] - regressions.means[index, feature]
        for axis in range(FEATURES):
            point[axis] += centred * regressions.projections[index, feature, axis]
    total, radius = regressions.scalars[index, LEVEL], 0.0
    for axis in range(FEATURES):
        total += point[axis] * regressions.slopes[index, axis]
        radius += point[axis] ** 2
    for centre in range(regressions.centres.shape[1]):
        distance = 0.0
        for axis in range(FEATURES):
            distance += (point[axis] - regressions.centres[index, centre, axis]) ** 2
        total += regressions.weights[index, centre] * math.exp(-0.5 * distance)
    beyond = radius / regressions.scalars[index, REACH]
    std = math.exp(total) * regressions.scalars[index, ERROR] * math.sqrt(max(beyond, 1.0))
    return math.exp(total), std if beyond < 40 and std > 0 else math.inf
