"""A trained Gaussian process with the ARD squared-exponential kernel, and its prediction."""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, internal
from estimators.interface import Floats
from estimators.model import Part

LOWEST_EXPONENT = -200.0  # of a kernel; below it, products would be slow subnormals
_ARRAY_FIELDS = 4  # a `Process` begins with this many arrays, and the rest are settings


class Process(NamedTuple):
    """The exact and the sparse form alike: a weighted sum of kernels at some points."""

    points: Floats
    """One column for each point, in the inputs' own units."""
    length_scales: Floats
    weights: Floats
    explained: Floats
    """Lower triangular. The squared length of its product with the kernels is what the data take off the variance."""
    mean: float
    signal_variance: float
    noise_variance: float

    @classmethod
    def of(cls, part: Part, inputs: int) -> Self:
        points = part.array("points", inputs, None)
        size = points.shape[1]
        process = cls(
            points,
            part.array("length_scales", inputs),
            part.array("weights", size),
            part.array("explained", size, size),
            *(part.number(name) for name in cls._fields[_ARRAY_FIELDS:]),
        )
        if min(process.length_scales.min(), process.signal_variance, process.noise_variance) <= 0:
            raise ModelError("the model's length scales and variances must be positive; fit it again")
        return process

    def as_part(self, **settings: float) -> Part:
        values = self._asdict()
        arrays = {name: values.pop(name) for name in self._fields[:_ARRAY_FIELDS]}
        return Part(values | settings, arrays)


@internal
def mean_at(process: Process, inputs: Floats, kernels: Floats) -> float:
    """Equation 11. Leaves equation 3, without its amplitude, in `kernels` for the two functions below."""
    points, weights = process.points, process.weights
    kernels[:] = 0.0
    for axis in range(len(points)):
        value, scale = inputs[axis], -0.5 / process.length_scales[axis] ** 2
        for point in range(len(kernels)):
            kernels[point] += scale * (value - points[axis, point]) ** 2
    total = 0.0
    for point in range(len(kernels)):
        kernels[point] = math.exp(max(kernels[point], LOWEST_EXPONENT))
        total += weights[point] * kernels[point]
    return process.mean + total


@internal
def latent_variance(process: Process, kernels: Floats) -> float:
    """Equation 12 without the noise: how little the training data say about this input."""
    explained, total = process.explained, 0.0
    for row in range(len(kernels)):
        product = 0.0
        for column in range(row + 1):
            product += explained[row, column] * kernels[column]
        total += product * product
    return max(process.signal_variance - total, 0.0)


@internal
def slope_at(process: Process, inputs: Floats, kernels: Floats, axis: int) -> float:
    """The mean's derivative by one input."""
    points, weights, total = process.points, process.weights, 0.0
    for point in range(len(kernels)):
        total += weights[point] * kernels[point] * (points[axis, point] - inputs[axis])
    return total / process.length_scales[axis] ** 2


@compiled
def predict(process: Process, inputs: Floats) -> tuple[Floats, Floats]:
    """The mean and the latent variance for each row of inputs."""
    means, variances, kernels = np.empty(len(inputs)), np.empty(len(inputs)), np.empty(len(process.weights))
    for row in range(len(inputs)):
        means[row] = mean_at(process, inputs[row], kernels)
        variances[row] = latent_variance(process, kernels)
    return means, variances
