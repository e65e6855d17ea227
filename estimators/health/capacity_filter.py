"""A Kalman filter on capacity, its fade for each cycle, and the current sensor's offset.

Each measurement is a span: charge counted = capacity × change of SoC + offset × hours.
"""

import math

from estimators.filtering.compiled import inlined, internal
from estimators.filtering.kalman import update
from estimators.interface import Floats

# The three filtered quantities; the error that spans have in common, in Ah; the side of the last outlier; the cycles
# so far and at the last span; and the covariance, row by row.
CAPACITY, FADE, OFFSET, BIAS, SUSPECT, CYCLES, MEASURED_CYCLES, COVARIANCE = range(8)
ORDER = 3
SIZE = COVARIANCE + ORDER * ORDER
FADE_VARIANCE = COVARIANCE + ORDER * FADE + FADE
_MEAN, _CROSS, WORK_SHAPE = ORDER, ORDER + 1, (ORDER + 2, ORDER)  # scratch rows, after the covariance's

# Standard deviations, as shares of the rated capacity.
FIRST_STD = 0.1  # of a cell that has not been measured
_WIDEST_STD = 2 * FIRST_STD  # the filter's prior, which the first span must be free to overrule
_FIRST_FADE_STD = 0.007  # for each cycle: wide enough for a cell that is worn out in fifty
_OFFSET_STD = 0.004  # for each hour: a sensor's offset of C/250
WANDER, _FADE_WANDER = 0.006, 0.0006  # process noise for each root cycle: capacity rebounds after rests, and fade bends
_OFFSET_WANDER = 0.05 * _OFFSET_STD  # process noise for each span

_LEAST_CYCLES = 0.1  # of process noise between two spans, however close
_MOST_CYCLES_AHEAD = 10.0  # the filter trusts its fade no further than this
_DUE_CYCLES, _MOST_FADE = 2.0, 0.1  # a report carries it on for at most these cycles, and this share of the capacity
_OUTLIER_VARIANCES = 9  # a span beyond three standard deviations is believed only when a second agrees,
_EXACT_OUTLIER = 0.2  # but the defining test is at once, within this share of the rated capacity
_LEAST_SOH, MOST_SOH = 0.05, 1.5  # no working cell lies outside
_BIAS_SHARE, _EXACT_BIAS_SHARE = 0.7, 1.3  # times a span's standard deviation: the error that every like span repeats


@inlined
def drift_variance(cycles: float, fade_ah: float, rated_ah: float) -> float:
    """How far a capacity may have moved in the `cycles` since it was measured."""
    return min((WANDER * rated_ah) ** 2 * cycles + (fade_ah * cycles) ** 2, (_WIDEST_STD * rated_ah) ** 2)


@inlined
def sure_fade_ah(filtered_ah: float, variance: float) -> float:
    """The fade for each cycle, shrunk to nothing unless it stands out from its own noise."""
    fade_ah = min(filtered_ah, 0.0)
    return fade_ah * max(1 - variance / fade_ah**2, 0.0) if fade_ah else 0.0


@inlined
def faded(capacity_ah: float, cycles: float, fade_ah: float) -> float:
    """A capacity that was measured `cycles` ago, carried forward no further than the next evidence is usually due."""
    return capacity_ah + max(fade_ah * min(cycles, _DUE_CYCLES), -_MOST_FADE * capacity_ah)


@internal
def measure(
    state: Floats, work: Floats, rated_ah: float, counted_ah: float, span: float, hours: float, std_ah: float,
    exact: bool,
) -> bool:  # fmt: skip
    """Take in a span, unless it is a first outlier. An `exact` one is the test that defines capacity.

    `work` is scratch space of `WORK_SHAPE`.
    """
    cycles = state[CYCLES] - state[MEASURED_CYCLES]
    ahead = min(cycles, _MOST_CYCLES_AHEAD)
    mean, covariance = work[_MEAN], work
    for row in range(ORDER):
        mean[row] = state[row]
        for column in range(ORDER):
            covariance[row, column] = state[COVARIANCE + ORDER * row + column]
    if state[CAPACITY] == 0:
        mean[CAPACITY], covariance[CAPACITY, CAPACITY] = rated_ah, (_WIDEST_STD * rated_ah) ** 2
        covariance[FADE, FADE] = (_FIRST_FADE_STD * rated_ah) ** 2
        covariance[OFFSET, OFFSET] = (_OFFSET_STD * rated_ah) ** 2
    else:
        mean[CAPACITY] += ahead * mean[FADE]
        for other in range(ORDER):
            covariance[CAPACITY, other] += ahead * covariance[FADE, other]
        for other in range(ORDER):
            covariance[other, CAPACITY] += ahead * covariance[other, FADE]
        covariance[CAPACITY, CAPACITY] += (WANDER * rated_ah) ** 2 * max(cycles, _LEAST_CYCLES)
        covariance[FADE, FADE] += (_FADE_WANDER * rated_ah) ** 2 * ahead
        covariance[OFFSET, OFFSET] += (_OFFSET_WANDER * rated_ah) ** 2
    innovation_ah = counted_ah - mean[CAPACITY] * span - mean[OFFSET] * hours
    # Tests that all run one way cannot tell offset from capacity, so they use what is known of it and leave it be.
    if exact:
        hours = covariance[CAPACITY, OFFSET] = covariance[OFFSET, CAPACITY] = 0.0
        covariance[FADE, OFFSET] = covariance[OFFSET, FADE] = 0.0
    variance = std_ah**2 + span**2 * covariance[CAPACITY, CAPACITY] + hours**2 * covariance[OFFSET, OFFSET]
    variance += 2 * span * hours * covariance[CAPACITY, OFFSET]
    if innovation_ah**2 > _OUTLIER_VARIANCES * variance:
        side = math.copysign(1.0, innovation_ah * span)
        if state[SUSPECT] != side and not (exact and abs(innovation_ah) < _EXACT_OUTLIER * rated_ah):
            state[SUSPECT] = side
            return False
        covariance[CAPACITY, CAPACITY] += (innovation_ah / span) ** 2
        variance += innovation_ah**2
    cross = work[_CROSS]
    for row in range(ORDER):
        cross[row] = covariance[row, CAPACITY] * span + covariance[row, OFFSET] * hours
        state[row] = mean[row]
        for column in range(ORDER):
            state[COVARIANCE + ORDER * row + column] = covariance[row, column]
    update(state, state[COVARIANCE:], cross, variance, innovation_ah, ORDER)
    state[CAPACITY] = min(max(state[CAPACITY], _LEAST_SOH * rated_ah), MOST_SOH * rated_ah)
    # The same SoC points come round again with the same errors, and no number of spans averages those away.
    bias_ah = (_EXACT_BIAS_SHARE if exact else _BIAS_SHARE) * std_ah / abs(span)
    state[BIAS] += min(abs(cross[CAPACITY] * span) / variance, 1.0) * (bias_ah - state[BIAS])
    state[SUSPECT], state[MEASURED_CYCLES] = 0.0, state[CYCLES]
    return True
