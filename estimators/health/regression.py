"""The default's regressions from features to capacity: a linear trend plus radial basis functions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.interface import Floats
from estimators.model import Part

FEATURES = 32
_SCALARS = 3
LEVEL, ERROR, REACH = range(_SCALARS)
_FURTHEST = 40  # times the training data's squared radius; further out, a regression says nothing


class Regressions(NamedTuple):
    """Several regressions, stacked and padded with zeros. Each predicts the logarithm of a capacity in Ah."""

    means: Floats
    projections: Floats
    """From centred features to the space of the centres, in which a basis function has a width of 1."""
    slopes: Floats
    """The linear trend's coefficients."""
    centres: Floats
    weights: Floats
    scalars: Floats
    """The constant, the error on cells left out, and the squared radius that holds the training data."""

    @classmethod
    def of(cls, part: Part | None, prefix: str, count: int) -> Self:
        if part is None or count == 0:
            return cls(**{name: np.zeros((0, *shape)) for name, shape in _shapes(1).items()})
        shapes = _shapes(part.array(f"{prefix}_weights", count, None).shape[1])
        return cls(**{name: part.array(f"{prefix}_{name}", count, *shape) for name, shape in shapes.items()})


def _shapes(centres: int) -> dict[str, tuple[int, ...]]:
    """Of one regression's arrays."""
    return {
        "means": (FEATURES,),
        "projections": (FEATURES, FEATURES),
        "slopes": (FEATURES,),
        "centres": (centres, FEATURES),
        "weights": (centres,),
        "scalars": (_SCALARS,),
    }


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
    return math.exp(total), std if beyond < _FURTHEST and std > 0 else math.inf
