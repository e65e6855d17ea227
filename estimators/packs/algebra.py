"""Order statistics without allocation, and covariances stored as their Cholesky factors."""

import math

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import Record, internal
from estimators.interface import Floats

MAD_TO_STD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation
_LEAST_PIVOT = 1e-24  # keeps a factor finite where rounding has left a variance at zero


@internal
def select(values: Floats, count: int, rank: int) -> float:
    """The value of that rank, from 0, among the first `count`. It ends in that place, with none larger before it.

    Hoare's selection, in Wirth's form.
    """
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank]


@internal
def middle_pair(values: Floats, count: int) -> tuple[float, float]:
    """The two middle ones of the first `count` values, which are reordered. Of an odd count, the middle one twice."""
    if count == 0:
        return 0.0, 0.0
    lower = upper = select(values, count, count // 2)
    if count % 2 == 0:
        lower = values[0]
        for index in range(1, count // 2):
            lower = max(lower, values[index])
    return lower, upper


@internal
def median(values: Floats, count: int) -> float:
    """Of the first `count` values, which are reordered; 0 of none."""
    lower, upper = middle_pair(values, count)
    return (lower + upper) / 2


@internal
def load(gaussian: Record, root: NDArray[np.float32], order: int) -> None:
    """Set the working covariance to L Lᵀ, from L's lower triangle, row by row."""
    covariance = gaussian.covariance
    for row in range(order):
        for column in range(row + 1):
            total, own, other = 0.0, row * (row + 1) // 2, column * (column + 1) // 2
            for inner in range(column + 1):
                total += np.float64(root[own + inner]) * np.float64(root[other + inner])
            covariance[row * order + column] = covariance[column * order + row] = total


@internal
def store(gaussian: Record, root: NDArray[np.float32], order: int) -> None:
    """The reverse of `load`."""
    covariance, exact = gaussian.covariance, gaussian.root
    for row in range(order):
        for column in range(row + 1):
            total = covariance[row * order + column]
            for inner in range(column):
                total -= exact[row * order + inner] * exact[column * order + inner]
            entry = math.sqrt(max(total, _LEAST_PIVOT)) if row == column else total / exact[column * order + column]
            exact[row * order + column] = root[row * (row + 1) // 2 + column] = entry


@internal
def variance_of(root: NDArray[np.float32], first: int, second: int, share: float) -> float:
    """The variance of state `first` plus `share` times the later state `second`, from a stored factor."""
    total = 0.0
    for column in range(second + 1):
        entry = share * root[second * (second + 1) // 2 + column]
        if column <= first:
            entry += root[first * (first + 1) // 2 + column]
        total += entry * entry
    return total


@internal
def variance(root: NDArray[np.float32], state: int) -> float:
    """The variance of one state, from a stored factor."""
    return variance_of(root, state, state, 0.0)
