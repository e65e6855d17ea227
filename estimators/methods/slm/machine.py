"""The sparse learning machine: a constant and a few Gaussian features, chosen one by one (the paper's section III).

Rows are multiplied by the root of their weight over c, which makes M₀ of equation 22 the identity. Equation 24 is then
M⁻¹ = I − Σ q qᵀ with one vector q for each chosen feature, and a candidate's worth takes one pass over the window.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.filtering.compiled import compiled, inlined, internal
from estimators.interface import Floats
from estimators.methods.slm import search
from estimators.methods.slm.search import CENTRE_CURRENT, CENTRE_SOC, GENES, POPULATION, WIDTH_CURRENT, WIDTH_SOC
from estimators.model import Model

FEATURES = 4
OLDEST_WEIGHT, NEWEST_WEIGHT = 5.5, 10.0  # the span of the paper's weights
WEIGHT, FEATURE_SIZE = GENES, GENES + 1  # a feature is its genes, and then its weight
# A trained machine: the middle and half the span of each input, the constant, and then the features.
MIDDLE_SOC, REACH_SOC, MIDDLE_CURRENT, REACH_CURRENT, CONSTANT, FIRST_FEATURE = range(6)
SIZE = FIRST_FEATURE + FEATURES * FEATURE_SIZE
HOLDING, FADING = 1.0, math.inf
"""How far out scaled inputs may lie. Beyond the scales the value at their edge holds, or the features fade away."""

_LEAST_SOC_REACH, _LEAST_RATE_REACH, _LEAST_REACH_V = 0.0005, 0.05, 1e-9  # see `_span`


class Settings(NamedTuple):
    window: int
    regularisation: float


class Ranges(NamedTuple):
    """Equation 56's extremes of all the data. Current is scaled onto −1 to 1, and voltage onto 0 to 1."""

    middle_a: float
    reach_a: float
    lowest_v: float
    span_v: float

    @classmethod
    def of(cls, model: Model) -> Self:
        """A stream's extremes are not known beforehand, so these are the training logs'."""
        envelope = model.envelope
        reach_a = max((envelope.max_charge_a + envelope.max_discharge_a) / 2, _LEAST_RATE_REACH * model.capacity_ah)
        span_v = max(envelope.max_voltage_v - envelope.min_voltage_v, _LEAST_REACH_V)
        return cls((envelope.max_charge_a - envelope.max_discharge_a) / 2, reach_a, envelope.min_voltage_v, span_v)


PAPER = Settings(window=10, regularisation=3.2)
STREAM = Settings(window=16, regularisation=0.03)
"""The paper's search, with the window and the regularisation that did best on training logs."""


@compiled
def train(
    machine: Floats, soc: Floats, current_a: Floats, target: Floats, capacity_ah: float, settings: Settings, seed: int
) -> None:
    """Fit `machine` to a window, oldest sample first, on scales that the window itself spans."""
    machine[MIDDLE_SOC], machine[REACH_SOC] = _span(soc, _LEAST_SOC_REACH)
    machine[MIDDLE_CURRENT], machine[REACH_CURRENT] = _span(current_a, _LEAST_RATE_REACH * capacity_ah)
    middle, reach = _span(target, _LEAST_REACH_V)
    _fit(machine, soc, current_a, target, middle, reach, settings, seed)


@compiled
def train_on_ranges(
    machine: Floats, soc: Floats, current_a: Floats, voltage_v: Floats, ranges: Ranges, settings: Settings, seed: int
) -> None:
    """As `train`, on the scales of all the data, as in the paper. The features then fade away from the window's SoC."""
    machine[MIDDLE_SOC] = machine[REACH_SOC] = 0.5
    machine[MIDDLE_CURRENT], machine[REACH_CURRENT] = ranges.middle_a, ranges.reach_a
    _fit(machine, soc, current_a, voltage_v, ranges.lowest_v, ranges.span_v, settings, seed)


@compiled
def _fit(
    machine: Floats, soc: Floats, current_a: Floats, target: Floats, middle: float, reach: float, settings: Settings,
    seed: int,
) -> None:  # fmt: skip
    """The inputs' scales are in `machine` already. The target's zero is `middle`, and its unit `reach`."""
    count = len(target)
    table = np.zeros((search.FIRST_Q + FEATURES, count), np.float32)
    roots, residual, feature = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):  # equation 56, onto −1 to 1
        weight = OLDEST_WEIGHT + (NEWEST_WEIGHT - OLDEST_WEIGHT) * row / max(count - 1, 1)
        table[search.SOC, row], table[search.CURRENT, row] = _scaled(machine, soc[row], current_a[row], HOLDING)
        table[search.ROOT_WEIGHT, row] = roots[row] = math.sqrt(weight / settings.regularisation)
        residual[row] = roots[row] * (target[row] - middle) / reach
    scaled = residual.copy()

    # The search is in single precision; what it finds is weighed in double. The constant is feature 0.
    columns, q = np.empty((FEATURES + 1, count)), np.empty((FEATURES + 1, count))
    population, heights = np.empty((2, GENES + 1, POPULATION), np.float32), np.empty((count, POPULATION), np.float32)
    for chosen in range(FEATURES + 1):
        at = FIRST_FEATURE + (chosen - 1) * FEATURE_SIZE
        if chosen:
            best = search.evolve(table, population[0], population[1], heights, seed, chosen - 1)
            for gene in range(GENES):
                machine[at + gene] = population[0, gene, best]
        for row in range(count):
            height = _height(machine, at, table[search.SOC, row], table[search.CURRENT, row]) if chosen else 1.0
            columns[chosen, row] = feature[row] = roots[row] * height
        for earlier in range(chosen):  # equation 24: M⁻¹ φ
            along = _dot(q, earlier, columns[chosen])
            for row in range(count):
                feature[row] -= along * q[earlier, row]
        scale = 1 / math.sqrt(1 + _dot(columns, chosen, feature))
        for row in range(count):
            q[chosen, row] = scale * feature[row]
        along = _dot(q, chosen, scaled)
        for row in range(count):
            residual[row] -= along * q[chosen, row]  # M⁻¹ y
            if chosen < FEATURES:
                table[search.UNEXPLAINED, row], table[search.FIRST_Q + chosen, row] = residual[row], q[chosen, row]
    machine[CONSTANT] = middle + reach * _dot(columns, 0, residual)
    for chosen in range(FEATURES):  # equation 34
        machine[FIRST_FEATURE + chosen * FEATURE_SIZE + WEIGHT] = reach * _dot(columns, chosen + 1, residual)


@inlined
def predict(machine: Floats, soc: float, current_a: float, edge: float = HOLDING) -> float:
    """Equation 3."""
    x, y = _scaled(machine, soc, current_a, edge)
    total = machine[CONSTANT]
    for at in range(FIRST_FEATURE, SIZE, FEATURE_SIZE):
        total += machine[at + WEIGHT] * _height(machine, at, x, y)
    return total


@inlined
def _scaled(machine: Floats, soc: float, current_a: float, edge: float) -> tuple[float, float]:
    x = min(max((soc - machine[MIDDLE_SOC]) / machine[REACH_SOC], -edge), edge)
    return x, min(max((current_a - machine[MIDDLE_CURRENT]) / machine[REACH_CURRENT], -edge), edge)


@inlined
def _height(machine: Floats, at: int, x: float, y: float) -> float:
    across = (x - machine[at + CENTRE_SOC]) / machine[at + WIDTH_SOC]
    along = (y - machine[at + CENTRE_CURRENT]) / machine[at + WIDTH_CURRENT]
    return math.exp(-0.5 * (across * across + along * along))


@internal
def _span(values: Floats, least_reach: float) -> tuple[float, float]:
    """The middle and half the span. The floor keeps the noise of a window at rest from being magnified."""
    low = high = values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    return (low + high) / 2, max((high - low) / 2, least_reach)


@inlined
def _dot(rows: Floats, row: int, other: Floats) -> float:
    total = 0.0
    for column in range(len(other)):
        total += rows[row, column] * other[column]
    return total
