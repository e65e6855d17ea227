"""What a fleet has taught about the fit's own error: a Gaussian process from what a fit found to what it missed.

`estimators.fleet` trains it. Its inputs are what a window measured, and never the battery's age or count of cycles.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import Records, compiled, internal
from estimators.interface import Floats
from estimators.model import Part

READ, COLD, CHARGE_RATE, DRAIN_RATE, FEATURES = range(5)
"""A *point* is a fit as the process sees it: its capacity, the conditions of use, and from `FEATURES` on its shape."""

# The kernel's standard deviations, as shares of the rated capacity.
OFFSET_STD, SLOPE_STD = 0.03, 0.4  # an error of all fits, and one in proportion to their capacity
LINEAR_STD, LOCAL_STD = 0.01, 0.03  # one that is linear in the shape, and one that like shapes share
ALIKE_COLD, ALIKE_RATE = 2.0, 0.67  # in steps of 10 K and in C: fits under conditions further apart err in other ways
SCATTER_STD, FIT_STD_SHARE = 0.012, 0.2  # what no other fit shares: so much, and a share of the fit's own deviation

CAPACITIES = np.linspace(0.2, 1.4, 61)
"""Over the rated one, for `Calibration.shared_stds`."""
_LOWEST, _STEP = CAPACITIES[0], CAPACITIES[1] - CAPACITIES[0]
_SETTINGS = ("usual_capacity", "usual_std", "least_span", "error_factor", "count_std", "fade_std", "place_std")


class Calibration(NamedTuple):
    """It has no `points` unless the model was learned from a fleet."""

    centre: Floats
    projection: Floats
    """A point's features are its shape less `centre`, times this."""
    points: Floats
    weights: Floats
    precision: Floats
    """The inverse of the covariance of the errors at `points`."""
    shared_stds: Floats
    """By capacity: the error that all the fleet's figures may share, which only tests can show."""
    usual_capacity: float
    usual_std: float
    """Of a fit of the fleet's. A less certain one gets a wider interval."""
    least_span: float
    """The range of SoC that makes a fit evidence, where the fleet's tests have shown that it is enough."""
    error_factor: float
    """On the process's standard deviation, from the errors on batteries that were left out."""
    count_std: float
    """How far the fleet's tests lay from the full discharges that were counted in its use."""
    fade_std: float
    """How much a capacity may change in a cycle. It only says how soon a figure grows old."""
    place_std: float
    """How far along SoC the type's whole curve may lie from the true one."""

    @classmethod
    def of(cls, part: Part | None, shape: int) -> Self:
        """For shapes of that size. Raises `ModelError` if the part is damaged."""
        if part is None:
            flat, square = np.zeros(0), np.zeros((0, 0))
            return cls(flat, square, square, flat, square, flat, 0.0, 0.0, math.inf, 0.0, 0.0, 0.0, 0.0)
        points, settings = part.array("points", None, FEATURES + shape), [part.number(name) for name in _SETTINGS]
        if min(settings) < 0:
            raise ModelError("the model's fleet has settings that no fit gives; fit it again")
        arrays = part.array("centre", shape), part.array("projection", shape, shape), points
        learned = part.array("weights", len(points)), part.array("precision", len(points), len(points))
        return cls(*arrays, *learned, part.array("shared_stds", len(CAPACITIES)), *settings)


@compiled
def point_of(calibration: Calibration, rows: Records, found: Floats, capacity: float) -> Floats:
    """For a fit of `rows` that found this shape and capacity."""
    point = np.zeros(FEATURES + len(calibration.centre))
    point[READ] = capacity - calibration.usual_capacity
    for index in range(len(rows)):
        row = rows[index]
        point[COLD] += row.cold / ALIKE_COLD / len(rows)
        point[CHARGE_RATE if row.rate > 0 else DRAIN_RATE] += row.rate / ALIKE_RATE / len(rows)
    for place in range(len(calibration.centre)):
        for feature in range(len(calibration.centre)):
            point[FEATURES + feature] += (found[place] - calibration.centre[place]) * calibration.projection[
                place, feature
            ]
    return point


@internal
def _covariance(point: Floats, other: Floats) -> float:
    conditions = apart = product = 0.0
    for place in range(COLD, FEATURES):
        conditions += (point[place] - other[place]) ** 2
    for place in range(FEATURES, len(point)):
        apart, product = apart + (point[place] - other[place]) ** 2, product + point[place] * other[place]
    by_shape = LINEAR_STD**2 * product + LOCAL_STD**2 * math.exp(-apart / 2)
    return OFFSET_STD**2 + SLOPE_STD**2 * point[READ] * other[READ] + by_shape * math.exp(-conditions / 2)


@compiled
def covariances(points: Floats, point: Floats) -> Floats:
    """Of the fit's error at `point` with that at each of `points`."""
    found = np.empty(len(points))
    for other in range(len(points)):
        found[other] = _covariance(point, points[other])
    return found


@compiled
def corrected(calibration: Calibration, point: Floats, fit_std: float) -> tuple[float, float]:
    """The capacity, and its standard deviation apart from the error that the fleet shares."""
    links = covariances(calibration.points, point)
    capacity, variance = calibration.usual_capacity + point[READ], _covariance(point, point)
    for row in range(len(links)):
        capacity += links[row] * calibration.weights[row]
        for column in range(len(links)):
            variance -= links[row] * calibration.precision[row, column] * links[column]
    variance = max(variance, 0.0) + SCATTER_STD**2 + (FIT_STD_SHARE * fit_std) ** 2
    unusual = max(fit_std - calibration.usual_std, 0.0) ** 2
    return capacity, math.sqrt(calibration.error_factor**2 * variance + unusual)


@internal
def shared_std(calibration: Calibration, capacity: float) -> float:
    stds = calibration.shared_stds
    position = min(max((capacity - _LOWEST) / _STEP, 0.0), len(stds) - 1.0)
    below = min(int(position), len(stds) - 2)
    return stds[below] + (position - below) * (stds[below + 1] - stds[below])
