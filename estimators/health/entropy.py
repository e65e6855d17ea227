"""Sample entropy, as in table II of Hu et al. (2016)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError
from estimators.filtering.compiled import compiled
from estimators.interface import Floats, floats

ORDER, TOLERANCE = 2, 0.1  # the paper's m and r


def sample_entropy(series: ArrayLike, order: int = ORDER, tolerance: float | None = None) -> float:
    """`tolerance` is in the series' unit, and a tenth of its standard deviation unless given.

    The result is infinite if no match extends by a point, and NaN if nothing matches at all.
    """
    values = floats(series)
    if values.ndim != 1 or order < 1 or len(values) < order + 2 or not np.isfinite(values).all():
        raise DataError(f"sample entropy of order {order} needs a flat series of at least {order + 2} finite values")
    return entropy(values, order, TOLERANCE * float(values.std()) if tolerance is None else float(tolerance))


@compiled
def entropy(values: Floats, order: int, tolerance: float) -> float:
    """Pairs of templates that lie `lag` apart share their comparisons, and each pass has no branch, so it is SIMD."""
    count = len(values)
    close, run = np.empty(count, np.uint8), np.empty(count, np.uint8)
    shorter = longer = 0
    for lag in range(1, count - order):
        later, pairs = values[lag:], count - order - lag
        for index in range(count - lag):
            close[index] = run[index] = abs(values[index] - later[index]) <= tolerance
        for shift in range(1, order):
            shifted = close[shift:]
            for index in range(pairs):
                run[index] &= shifted[index]
        shifted = close[order:]
        for index in range(pairs):
            shorter += run[index]
            longer += run[index] & shifted[index]
    return -math.log(longer / shorter) if longer else math.inf if shorter else math.nan
