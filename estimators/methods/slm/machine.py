"""The sparse learning machine: a constant and a few Gaussian features, chosen one by one (the paper's section III).

Rows are multiplied by the root of their weight over c, which makes M₀ of equation 22 the identity. Equation 24 is then
M⁻¹ = I − Σ q qᵀ with one vector q for each chosen feature, and a candidate's worth takes one pass over the window.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import compiled, inlined
from estimators.interface import Floats
from estimators.model import Model

Singles = NDArray[np.float32]

FEATURES = 4
POPULATION, GENERATIONS = 8, 20  # the paper's
OLDEST_WEIGHT, NEWEST_WEIGHT = 5.5, 10.0  # the span of the paper's weights
# A feature: its centre and its width in scaled SoC and current, which are its genes, and then its weight.
CENTRE_SOC, CENTRE_CURRENT, WIDTH_SOC, WIDTH_CURRENT, WEIGHT = range(5)
GENES, FEATURE_SIZE = WEIGHT, WEIGHT + 1
# A trained machine: the middle and half the span of each input, the constant, and then the features.
MIDDLE_SOC, REACH_SOC, MIDDLE_CURRENT, REACH_CURRENT, CONSTANT, FIRST_FEATURE = range(6)
SIZE = FIRST_FEATURE + FEATURES * FEATURE_SIZE
HOLDING, FADING = 1.0, math.inf
"""How far out scaled inputs may lie. Beyond the scales the value at their edge holds, or the features fade away."""

_LOWEST, _HIGHEST = (-1.0, -1.0, 0.5, 0.3), (1.0, 1.0, 4.0, 4.0)  # of each gene
_MUTATION, _CROSSOVER = (0.08, 0.08, 0.8, 0.8), (0.2, 0.2, 0.6, 0.6)  # differential evolution's F and CR for each
# The rows of the search's table, which has a column for each sample.
_SOC, _CURRENT, _ROOT_WEIGHT, _UNEXPLAINED, _FIRST_Q, _SECOND_Q, _THIRD_Q, _FOURTH_Q = range(8)
_LANES = 16  # the table is padded to a multiple of this
_LEAST_SOC_REACH, _LEAST_RATE_REACH, _LEAST_REACH_V = 0.0005, 0.05, 1e-9  # see `_span`

# `_weigh` keeps these for each member, side by side: its genes, and its products with itself, the target and each q.
_X, _Y, _X_SCALE, _Y_SCALE, _SQUARE, _TARGET, _Q0, _Q1, _Q2, _Q3, _LANES_END = range(0, 11 * POPULATION, POPULATION)
_ONE, _HALF, _SIXTH, _TWENTY_FOURTH, _EIGHTH = (np.float32(1 / parts) for parts in (1, 2, 6, 24, 8))

# One draw of random bits serves a whole member: a byte for each gene, then the gene that must cross, then the others.
_BYTE, _BYTE_VALUES = 8, 256
_FORCED_GENE_AT, _OTHERS_AT = GENES * _BYTE, GENES * _BYTE + 2
_SAMPLE_BITS, _MEMBER_BITS = 16, 10
_SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SPLITMIX_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)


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
    table = np.zeros((_FIRST_Q + FEATURES, (count + _LANES - 1) // _LANES * _LANES), np.float32)
    roots, residual, feature = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):  # equation 56, onto −1 to 1
        weight = OLDEST_WEIGHT + (NEWEST_WEIGHT - OLDEST_WEIGHT) * row / max(count - 1, 1)
        table[_SOC, row], table[_CURRENT, row] = _scaled(machine, soc[row], current_a[row], HOLDING)
        table[_ROOT_WEIGHT, row] = roots[row] = math.sqrt(weight / settings.regularisation)
        residual[row] = roots[row] * (target[row] - middle) / reach
    scaled = residual.copy()

    # The search is in single precision; what it finds is weighed in double. The constant is feature 0.
    columns, q = np.empty((FEATURES + 1, count)), np.empty((FEATURES + 1, count))
    population = np.empty((2 * POPULATION, GENES + 1), np.float32)
    random = np.uint64(seed)
    for chosen in range(FEATURES + 1):
        at = FIRST_FEATURE + (chosen - 1) * FEATURE_SIZE
        if chosen:
            best, random = _evolve(table, count, population, random)
            for gene in range(GENES):
                machine[at + gene] = population[best, gene]
        for row in range(count):
            height = _height(machine, at, table[_SOC, row], table[_CURRENT, row]) if chosen else 1.0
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
                table[_UNEXPLAINED, row], table[_FIRST_Q + chosen, row] = residual[row], q[chosen, row]
    machine[CONSTANT] = middle + reach * _dot(columns, 0, residual)
    for chosen in range(FEATURES):  # equation 34
        machine[FIRST_FEATURE + chosen * FEATURE_SIZE + WEIGHT] = reach * _dot(columns, chosen + 1, residual)


@compiled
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


@compiled
def _height(machine: Floats, at: int, x: float, y: float) -> float:
    across = (x - machine[at + CENTRE_SOC]) / machine[at + WIDTH_SOC]
    along = (y - machine[at + CENTRE_CURRENT]) / machine[at + WIDTH_CURRENT]
    return math.exp(-0.5 * (across * across + along * along))


@compiled
def _span(values: Floats, least_reach: float) -> tuple[float, float]:
    """The middle and half the span. The floor keeps the noise of a window at rest from being magnified."""
    low = high = values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    return (low + high) / 2, max((high - low) / 2, least_reach)


@compiled
def _dot(rows: Floats, row: int, other: Floats) -> float:
    total = 0.0
    for column in range(len(other)):
        total += rows[row, column] * other[column]
    return total


@compiled
def _evolve(table: Singles, count: int, population: Singles, random: np.uint64) -> tuple[int, np.uint64]:
    """Differential evolution of one feature (section III C). Gives the best row of `population`.

    A row holds a member's genes and its worth; the second half of the rows holds the trials.
    """
    for member in range(POPULATION):
        random, bits = _draw(random)
        sample = _pick(bits, _SAMPLE_BITS, count)
        population[member, CENTRE_SOC] = table[_SOC, sample]
        population[member, CENTRE_CURRENT] = table[_CURRENT, sample]
        for gene in range(WIDTH_SOC, GENES):
            share = _byte(bits, gene) / (_BYTE_VALUES - 1)
            population[member, gene] = _LOWEST[gene] + share * (_HIGHEST[gene] - _LOWEST[gene])
    _weigh(table, population, np.int64(0))  # a bare number would be compiled for on its own
    for _ in range(GENERATIONS):
        for member in range(POPULATION):
            random, bits = _draw(random)
            first, second, third = _three_others(member, bits >> _OTHERS_AT)
            for gene in range(GENES):
                low, high, mutation = _LOWEST[gene], _HIGHEST[gene], _MUTATION[gene]
                mutant = population[first, gene] + mutation * (population[second, gene] - population[third, gene])
                inside = (low <= mutant) & (mutant <= high)
                mutant = mutant if inside else low + mutation * (high - low)  # equation 37
                forced = ((bits >> _FORCED_GENE_AT) & (GENES - 1)) == gene
                crossed = (_byte(bits, gene) < _BYTE_VALUES * _CROSSOVER[gene]) | forced
                population[POPULATION + member, gene] = mutant if crossed else population[member, gene]  # equation 38
        _weigh(table, population, np.int64(POPULATION))
        for member in range(POPULATION):  # equation 39
            winner = member + POPULATION * (population[POPULATION + member, GENES] > population[member, GENES])
            for gene in range(GENES + 1):
                population[member, gene] = population[winner, gene]
    best = 0
    for member in range(POPULATION):
        best = member if population[member, GENES] > population[best, GENES] else best
    return best, random


@compiled
def _weigh(table: Singles, population: Singles, first: np.int64) -> None:
    """Equation 33, the net contribution of each of a population of candidates.

    The loop over members uses SIMD. Reordering the sums instead would let two processes choose different features.
    """
    lanes = np.zeros(_LANES_END, np.float32)
    for member in range(POPULATION):
        for gene in range(GENES):
            value = population[first + member, gene]
            lanes[gene * POPULATION + member] = value if gene < WIDTH_SOC else _EIGHTH / value
    for row in range(table.shape[1]):
        x, y, root = table[_SOC, row], table[_CURRENT, row], table[_ROOT_WEIGHT, row]
        b, q0, q1 = table[_UNEXPLAINED, row], table[_FIRST_Q, row], table[_SECOND_Q, row]
        q2, q3 = table[_THIRD_Q, row], table[_FOURTH_Q, row]
        for member in range(len(population) // 2):
            across = (x - lanes[_X + member]) * lanes[_X_SCALE + member]
            along = (y - lanes[_Y + member]) * lanes[_Y_SCALE + member]
            # exp(−32 t) as a series in t, squared five times. The limits of the genes keep t below 0.95.
            t = across * across + along * along
            height = _ONE - t * (_ONE - t * (_HALF - t * (_SIXTH - t * _TWENTY_FOURTH)))
            height *= height
            height *= height
            height *= height
            height *= height
            height *= height * root
            lanes[_SQUARE + member] += height * height
            lanes[_TARGET + member] += height * b
            lanes[_Q0 + member] += height * q0
            lanes[_Q1 + member] += height * q1
            lanes[_Q2 + member] += height * q2
            lanes[_Q3 + member] += height * q3
    for member in range(POPULATION):
        left = lanes[_SQUARE + member]
        for earlier in range(_Q0, _LANES_END, POPULATION):
            left -= lanes[earlier + member] ** 2
        population[first + member, GENES] = lanes[_TARGET + member] ** 2 / (_ONE + abs(left))


@inlined
def _byte(bits: int, index: int) -> int:
    return (bits >> (_BYTE * index)) & (_BYTE_VALUES - 1)


@inlined
def _pick(bits: int, width: int, count: int) -> int:
    """A number below `count`, from the lowest `width` of some random bits."""
    return ((bits & ((1 << width) - 1)) * count) >> width


@inlined
def _three_others(member: int, bits: int) -> tuple[int, int, int]:
    """Three members that differ from each other and from `member`. Seven is prime, so no stride meets itself."""
    others = POPULATION - 1
    first, stride = _pick(bits, _MEMBER_BITS, others), 1 + _pick(bits >> _MEMBER_BITS, _MEMBER_BITS, others - 1)
    second = (first + stride) % others
    third = (second + stride * (1 + _pick(bits >> (2 * _MEMBER_BITS), _BYTE, others - 2))) % others
    return (member + 1 + first) % POPULATION, (member + 1 + second) % POPULATION, (member + 1 + third) % POPULATION


@compiled
def _draw(random: np.uint64) -> tuple[np.uint64, int]:
    """SplitMix64: the generator's next state, and 63 random bits."""
    random += _SPLITMIX_STEP
    bits = (random ^ (random >> _SPLITMIX_SHIFTS[0])) * _SPLITMIX_FACTORS[0]
    bits = (bits ^ (bits >> _SPLITMIX_SHIFTS[1])) * _SPLITMIX_FACTORS[1]
    return random, int(np.int64((bits ^ (bits >> _SPLITMIX_SHIFTS[2])) >> np.uint64(1)))
