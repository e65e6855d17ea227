"""Gaussian elimination on a symmetric matrix, of which the upper triangle is kept. Zeros cost nothing."""

import numpy as np

from estimators.filtering.compiled import compiled, internal
from estimators.interface import Floats


@internal
def eliminate(matrix: Floats, first: int, end: int) -> None:
    """Take the pivots from `first` to `end`. All of them leave the U of Uᵀ D⁻¹ U, where D is U's diagonal.

    A further column is a right-hand side. Below the last pivot is the precision of the later unknowns alone.
    """
    width = np.uint64(matrix.shape[1])
    for pivot in range(first, end):
        for row in range(pivot + 1, len(matrix)):
            if matrix[pivot, row]:
                factor, target, source = matrix[pivot, row] / matrix[pivot, pivot], matrix[row], matrix[pivot]
                for column in range(np.uint64(row), width):  # unsigned, so that it runs in SIMD lanes
                    target[column] -= factor * source[column]


@internal
def substitute(matrix: Floats, solution: Floats) -> None:
    """After all pivots, solve for the right-hand side."""
    size = len(matrix)
    for row in range(size - 1, -1, -1):
        total = matrix[row, size]
        for column in range(row + 1, size):
            total -= matrix[row, column] * solution[column]
        solution[row] = total / matrix[row, row]


@compiled
def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, by sweeping."""
    size = len(matrix)
    swept, source = np.empty((size, size)), np.empty(size)
    for row in range(size):
        for column in range(row, size):
            swept[row, column] = swept[column, row] = matrix[row, column]
    for pivot in range(size):
        reciprocal, swept[pivot, pivot] = 1 / swept[pivot, pivot], 1.0
        for column in range(size):
            source[column] = swept[pivot, column] * reciprocal
        for row in range(size):
            factor, swept[row, pivot] = swept[row, pivot], 0.0
            for column in range(size):
                swept[row, column] -= factor * source[column]
        for column in range(size):
            swept[pivot, column] = source[column]
    return swept
