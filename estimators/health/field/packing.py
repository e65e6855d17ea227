"""A state keeps only the lower triangle of a covariance."""

from estimators.filtering.compiled import inlined
from estimators.interface import Floats


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


@inlined
def unpack(triangle: Floats, covariance: Floats, order: int) -> None:
    for row in range(order):
        for column in range(row + 1):
            covariance[row * order + column] = covariance[column * order + row] = triangle[
                row * (row + 1) // 2 + column
            ]


@inlined
def pack(covariance: Floats, triangle: Floats, order: int) -> None:
    for row in range(order):
        for column in range(row + 1):
            triangle[row * (row + 1) // 2 + column] = covariance[row * order + column]
