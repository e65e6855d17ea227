"""A Kalman filter on capacity, its fade for each cycle, and the current sensor's offset.

Each measurement is a span: charge counted = capacity × change of SoC + offset × hours.
"""

import math

import numpy as np

from estimators.filtering.compiled import compiled, inlined
from estimators.interface import Floats

CAPACITY, FADE, OFFSET, BIAS, SUSPECT, CYCLES, MEASURED_CYCLES, COVARIANCE = range(8)
SIZE = COVARIANCE + 9

# In parts of the rated capacity, and for each cycle.
FIRST_STD, _FIRST_FADE_STD, _OFFSET_STD = 0.1, 0.007, 0.004
WANDER, _FADE_WANDER = 0.006, 0.0006
_MOST_CYCLES_AHEAD = 10.0


@inlined
def drift_variance(cycles: float, fade_ah: float, rated_ah: float) -> float:
    """How far a capacity may have moved in the `cycles` since it was measured."""
    return min((WANDER * rated_ah) ** 2 * cycles + (fade_ah * cycles) ** 2, (2 * FIRST_STD * rated_ah) ** 2)


@inlined
def sure_fade_ah(state: Floats) -> float:
    """The fade for each cycle, shrunk to nothing unless it stands out from its own noise."""
    fade_ah = min(state[FADE], 0.0)
    return fade_ah * max(1 - state[COVARIANCE + 4 * FADE] / fade_ah**2, 0.0) if fade_ah else 0.0


@inlined
def faded(capacity_ah: float, cycles: float, fade_ah: float) -> float:
    """A capacity that was measured `cycles` ago, carried forward no further than the next evidence is usually due."""
    return capacity_ah + max(fade_ah * min(cycles, 2.0), -0.1 * capacity_ah)


@compiled
def measure(
    state: Floats, rated_ah: float, counted_ah: float, span: float, hours: float, std_ah: float, exact: bool
) -> bool:
    """Take in a span, unless it is a first outlier. An `exact` one is the test that defines capacity."""
    cycles = state[CYCLES] - state[MEASURED_CYCLES]
    ahead = min(cycles, _MOST_CYCLES_AHEAD)
    mean, spread = np.empty(3), np.empty((3, 3))
    for row in range(3):
        mean[row] = state[row]
        for column in range(3):
            spread[row, column] = state[COVARIANCE + 3 * row + column]
    if state[CAPACITY] == 0:
        mean[CAPACITY], spread[CAPACITY, CAPACITY] = rated_ah, (2 * FIRST_STD * rated_ah) ** 2
        spread[FADE, FADE], spread[OFFSET, OFFSET] = (_FIRST_FADE_STD * rated_ah) ** 2, (_OFFSET_STD * rated_ah) ** 2
    else:
        mean[CAPACITY] += ahead * mean[FADE]
        for other in range(3):
            spread[CAPACITY, other] += ahead * spread[FADE, other]
        for other in range(3):
            spread[other, CAPACITY] += ahead * spread[other, FADE]
        spread[CAPACITY, CAPACITY] += (WANDER * rated_ah) ** 2 * max(cycles, 0.1)
        spread[FADE, FADE] += (_FADE_WANDER * rated_ah) ** 2 * ahead
        spread[OFFSET, OFFSET] += (0.05 * _OFFSET_STD * rated_ah) ** 2
    miss = counted_ah - mean[CAPACITY] * span - mean[OFFSET] * hours
    # Tests that all run one way cannot tell offset from capacity, so they use what is known of it and leave it be.
    if exact:
        hours = spread[CAPACITY, OFFSET] = spread[OFFSET, CAPACITY] = spread[FADE, OFFSET] = spread[OFFSET, FADE] = 0.0
    variance = std_ah**2 + span**2 * spread[CAPACITY, CAPACITY] + hours**2 * spread[OFFSET, OFFSET]
    variance += 2 * span * hours * spread[CAPACITY, OFFSET]
    if miss**2 > 9 * variance:
        side = math.copysign(1.0, miss * span)
        if state[SUSPECT] != side and not (exact and abs(miss) < 0.2 * rated_ah):
            state[SUSPECT] = side
            return False
        spread[CAPACITY, CAPACITY] += (miss / span) ** 2
        variance += miss**2
    shared = np.empty(3)
    for row in range(3):
        shared[row] = spread[row, CAPACITY] * span + spread[row, OFFSET] * hours
    for row in range(3):
        state[row] = mean[row] + shared[row] * miss / variance
        for column in range(3):
            state[COVARIANCE + 3 * row + column] = spread[row, column] - shared[row] * shared[column] / variance
    state[CAPACITY] = min(max(state[CAPACITY], 0.05 * rated_ah), 1.5 * rated_ah)
    # The same SoC points come round again with the same errors, and no number of spans averages those away.
    bias_ah = (1.3 if exact else 0.7) * std_ah / abs(span)
    state[BIAS] += min(abs(shared[CAPACITY] * span) / variance, 1.0) * (bias_ah - state[BIAS])
    state[SUSPECT], state[MEASURED_CYCLES] = 0.0, state[CYCLES]
    return True
