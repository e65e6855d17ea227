"""Differential evolution of one Gaussian feature (the paper's section III C), with each member in a lane of its own."""

import math

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import inlined, internal
from estimators.methods.slm.lanes import WIDTH, Lanes, converted, load, numbered, repeated, store, taken, where

Singles = NDArray[np.float32]

POPULATION, GENERATIONS = WIDTH, 20  # the paper's
# A population has a column for each member. Its rows are the genes, which are a feature's centre and width in scaled
# SoC and current, and then its worth.
CENTRE_SOC, CENTRE_CURRENT, WIDTH_SOC, WIDTH_CURRENT, _WORTH = range(5)
GENES = _WORTH
# The rows of the table, which has a column for each sample. A q is zero until its feature is chosen.
SOC, CURRENT, ROOT_WEIGHT, UNEXPLAINED, FIRST_Q, _SECOND_Q, _THIRD_Q, _FOURTH_Q = range(8)

_LOWEST, _HIGHEST = (-1.0, -1.0, 0.5, 0.3), (1.0, 1.0, 4.0, 4.0)  # of each gene
_MUTATION, _CROSSOVER = (0.08, 0.08, 0.8, 0.8), (0.2, 0.2, 0.6, 0.6)  # differential evolution's F and CR for each
_HALF, _SIXTH, _TWENTY_FOURTH, _EIGHTH = (np.float32(1 / parts) for parts in (2, 6, 24, 8))

# One draw of random bits serves a whole member: a byte for each gene, then the gene that must cross, then the others.
_BYTE, _BYTE_VALUES = 8, 256
_CROSSING_BYTES = tuple(math.ceil(_BYTE_VALUES * share) for share in _CROSSOVER)
_FORCED_GENE_AT, _OTHERS_AT = GENES * _BYTE, GENES * _BYTE + 2
_SAMPLE_BITS, _MEMBER_BITS = 16, 10
_SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SPLITMIX_SHIFTS = 30, 27, 31


@internal
def evolve(table: Singles, population: Singles, trials: Singles, heights: Singles, seed: int, feature: int) -> int:
    """Fill `population` with candidates for a machine's feature, counted from 0, and give the best one's column.

    `trials` is room for a second population, and `heights` for each member's value at each sample.
    """
    first_draw = feature * (GENERATIONS + 1)
    bits = _draw(seed, first_draw)
    sample = _pick(bits, _SAMPLE_BITS, table.shape[1])
    store(population, CENTRE_SOC, taken(table[SOC], sample))
    store(population, CENTRE_CURRENT, taken(table[CURRENT], sample))
    for gene in range(WIDTH_SOC, GENES):
        share = converted(_byte(bits, gene), np.float64) / (_BYTE_VALUES - 1)
        store(population, gene, converted(_LOWEST[gene] + share * (_HIGHEST[gene] - _LOWEST[gene]), np.float32))
    _weigh(table, population, heights)
    for generation in range(GENERATIONS):
        bits = _draw(seed, first_draw + 1 + generation)
        others = _three_others(converted(bits >> _OTHERS_AT, np.uint32))
        # Written out, as a loop would pick the others' genes through memory and not by shuffling a register.
        store(trials, CENTRE_SOC, _trial(population, CENTRE_SOC, others, bits))
        store(trials, CENTRE_CURRENT, _trial(population, CENTRE_CURRENT, others, bits))
        store(trials, WIDTH_SOC, _trial(population, WIDTH_SOC, others, bits))
        store(trials, WIDTH_CURRENT, _trial(population, WIDTH_CURRENT, others, bits))
        _weigh(table, trials, heights)
        better = load(population, _WORTH) < load(trials, _WORTH)
        for row in range(GENES + 1):  # equation 39
            store(population, row, where(better, load(trials, row), load(population, row)))
    best = 0
    for member in range(POPULATION):
        best = member if population[_WORTH, member] > population[_WORTH, best] else best
    return best


@inlined
def _trial(population: Singles, gene: int, others: tuple[Lanes, Lanes, Lanes], bits: Lanes) -> Lanes:
    """One gene of each member's trial: a mutant of three others where it crosses, and else its own."""
    low, high, mutation, own = _LOWEST[gene], _HIGHEST[gene], _MUTATION[gene], load(population, gene)
    difference = converted(taken(own, others[1]) - taken(own, others[2]), np.float64)
    mutant = converted(taken(own, others[0]), np.float64) + mutation * difference
    mutant = where((low <= mutant) & (mutant <= high), mutant, low + mutation * (high - low))  # equation 37
    forced = ((bits >> _FORCED_GENE_AT) & (GENES - 1)) == gene
    return where((_byte(bits, gene) < _CROSSING_BYTES[gene]) | forced, converted(mutant, np.float32), own)  # 38


@inlined
def _weigh(table: Singles, population: Singles, heights: Singles) -> None:
    """Equation 33, the net contribution of each member."""
    centre_x, centre_y = load(population, CENTRE_SOC), load(population, CENTRE_CURRENT)
    scale_x, scale_y = _EIGHTH / load(population, WIDTH_SOC), _EIGHTH / load(population, WIDTH_CURRENT)
    # Three passes, since a processor overlaps the rows of a short loop but not those of a long one.
    for row in range(table.shape[1]):
        across, along = (table[SOC, row] - centre_x) * scale_x, (table[CURRENT, row] - centre_y) * scale_y
        store(heights, row, across * across + along * along)
    for row in range(table.shape[1]):
        # exp(−32 t) as a series in t, squared five times. The limits of the genes keep t below 0.95.
        t = load(heights, row)
        store(heights, row, 1 - t * (1 - t * (_HALF - t * (_SIXTH - t * _TWENTY_FOURTH))))
    square = target = q0 = q1 = q2 = q3 = repeated(np.float32(0))  # a feature's products with itself and with these
    for row in range(table.shape[1]):
        height = load(heights, row)
        height = height * height
        height = height * height
        height = height * height
        height = height * height
        height = height * (height * table[ROOT_WEIGHT, row])
        square, target = square + height * height, target + height * table[UNEXPLAINED, row]
        q0, q1 = q0 + height * table[FIRST_Q, row], q1 + height * table[_SECOND_Q, row]
        q2, q3 = q2 + height * table[_THIRD_Q, row], q3 + height * table[_FOURTH_Q, row]
    left = square - q0 * q0 - q1 * q1 - q2 * q2 - q3 * q3
    store(population, _WORTH, target * target / (1 + where(left < 0, 0 - left, left)))


@inlined
def _byte(bits: Lanes, index: int) -> Lanes:
    return (bits >> (_BYTE * index)) & (_BYTE_VALUES - 1)


@inlined
def _pick(bits: Lanes, width: int, count: int) -> Lanes:
    """A number below `count`, from the lowest `width` of some random bits."""
    return ((bits & ((1 << width) - 1)) * count) >> width


@inlined
def _three_others(bits: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """For each member, three that differ from it and from each other. Seven is prime, so no stride meets itself."""
    others, after = POPULATION - 1, converted(numbered(), np.uint32) + 1
    first, stride = _pick(bits, _MEMBER_BITS, others), 1 + _pick(bits >> _MEMBER_BITS, _MEMBER_BITS, others - 1)
    second = (first + stride) % others
    third = (second + stride * (1 + _pick(bits >> (2 * _MEMBER_BITS), _BYTE, others - 2))) % others
    return (after + first) % POPULATION, (after + second) % POPULATION, (after + third) % POPULATION


@inlined
def _draw(seed: int, draw: int) -> Lanes:
    """63 random bits for each member: the next numbers of SplitMix64, after so many draws from `seed`."""
    bits = seed + (numbered() + (1 + draw * POPULATION)) * _SPLITMIX_STEP
    bits = (bits ^ (bits >> _SPLITMIX_SHIFTS[0])) * _SPLITMIX_FACTORS[0]
    bits = (bits ^ (bits >> _SPLITMIX_SHIFTS[1])) * _SPLITMIX_FACTORS[1]
    return (bits ^ (bits >> _SPLITMIX_SHIFTS[2])) >> 1
