"""The Kalman filter on the capacity, as a share of the rated one. Every kind of evidence is a reading for it:

    reading = capacity − lag · fade + σ (β + white noise)

Each source has its own β of unit variance. It is the error that every reading of that source repeats, so no number of
them averages it away, while a better source measures it. A fit against the *reference* also has the reference's error.
"""

import math

import numpy as np

from estimators.filtering.compiled import Record, inlined, internal
from estimators.filtering.kalman import project, renew_bias, update

COUNTED, FITTED, CURVE, PULSES, STATED = range(5)
SOURCES = STATED + 1
WHITE_SHARES = (0.1, 0.3, 0.3, 0.1, 0.0)
"""By source: the white noise, as a share of σ."""
CAPACITY, FADE, REFERENCE, BIAS = range(4)
"""The states. `FADE` is the change in a cycle, and `REFERENCE` the true capacity when the reference was taken."""
ORDER = BIAS + SOURCES

UNKNOWN_STD = 1.0  # the filter starts from nothing; `among_batteries` brings in what batteries in use are like
USUAL_FADE, FADE_STD, FADE_WALK = -2e-4, 0.005, 1e-4  # a life of 1,000 cycles; the walk is for each root cycle
WALK, TEST_WALK = 0.004, 0.006  # of the capacity; what a test delivers also rebounds after each rest
MOST_CYCLES_AHEAD = 10.0  # the filter trusts its own fade no further, and then takes the usual one
BIAS_CYCLES = 300.0  # in which ageing renews each source's error
OUTLIER_STDS, AGREEING_CYCLES = 3.0, 0.5  # a reading beyond the first is believed only if one so much later agrees,
MOST_REBOUND = 0.15  # but a count is at once if it contradicts no other, or if counts repeat and it is within this
SCATTER_STEP, LEAST_SCATTER, MOST_SCATTER_STDS = 1.25, 0.0005, 1.5
"""Counts repeat on a cycler, and scatter under varied loads. That is tracked in such steps, between these bounds."""
KNEE_STDS, MOST_KNEE = 2.0, 0.08  # two readings in a row that are too low by between these show a quicker fade
SURE_STD = 0.025  # a count as good as this defines the capacity, so no other source can measure its β
LEAST_CAPACITY, MOST_CAPACITY = 0.05, 2.5

POPULATION = ((0.28, 0.89, 0.06), (0.26, 0.76, 0.08), (0.14, 0.6, 0.1), (0.05, 0.8, 0.35))
"""The capacities of batteries in use, over a new one's, as a mixture: shares, means and standard deviations."""
NEW, NEW_CYCLES = (0.27, 0.985, 0.035), 200.0  # and those that are as good as new, which none stays for long
AS_FITTED_ODDS, AS_FITTED_STD, AS_FITTED_CYCLES = 1.0, 0.008, 20.0
"""That a battery is as new as the cells of its fitted model, to within so much; the odds fade over so many cycles."""

FILTER = np.dtype(
    [
        ("mean", "f8", (ORDER,)),
        ("covariance", "f8", (ORDER * ORDER,)),
        ("cycles", "f8"),  # of ageing, by use and by time, since the last reading
        ("least_variance", "f4"),  # that of the best lasting error so far, grown with its age
        ("suspect", "f4"),  # the side of a first outlier
        ("suspect_cycles", "f4"),  # since then
        ("scatter", "f4"),  # of the counts; 0 before the first
        ("surprise", "f4"),  # the last innovation, in standard deviations
        ("stds", "f4", (SOURCES,)),  # each source's last σ
        ("weights", "f4", (SOURCES,)),  # and its share in the figure
    ],
    align=True,
)


@internal
def reopen(state: Record, capacity: float) -> None:
    """Forget all that was read."""
    for row in range(ORDER):
        state.mean[row] = capacity if row == CAPACITY else USUAL_FADE if row == FADE else 0.0
        for column in range(ORDER):
            state.covariance[row * ORDER + column] = row == column
    state.covariance[CAPACITY * (ORDER + 1)], state.covariance[FADE * (ORDER + 1)] = UNKNOWN_STD**2, FADE_STD**2
    state.cycles, state.least_variance, state.suspect, state.surprise = 0.0, UNKNOWN_STD**2, 0.0, 0.0
    for source in range(SOURCES):
        state.weights[source] = 0.0


@internal
def narrow_fade(state: Record, std: float) -> None:
    """Make the fade at least as well known as this."""
    factor = min(std / math.sqrt(state.covariance[FADE * (ORDER + 1)]), 1.0)
    for other in range(ORDER):
        state.covariance[FADE * ORDER + other] *= factor
        state.covariance[other * ORDER + FADE] *= factor


@inlined
def _drift(state: Record) -> tuple[float, float, float]:
    """Since the last reading: the cycles at the filter's own fade, the change in the others, and a variance."""
    ahead = min(state.cycles, MOST_CYCLES_AHEAD)
    change = USUAL_FADE * (state.cycles - ahead)
    return ahead, change, WALK**2 * state.cycles + change**2


@internal
def _predict(state: Record, walk_variance: float) -> None:
    mean, covariance, (ahead, change, variance) = state.mean, state.covariance, _drift(state)
    mean[CAPACITY] += ahead * mean[FADE] + change
    for other in range(ORDER):
        covariance[CAPACITY * ORDER + other] += ahead * covariance[FADE * ORDER + other]
    for other in range(ORDER):
        covariance[other * ORDER + CAPACITY] += ahead * covariance[other * ORDER + FADE]
    covariance[CAPACITY * (ORDER + 1)] += variance + walk_variance
    covariance[FADE * (ORDER + 1)] += FADE_WALK**2 * ahead + walk_variance * (FADE_STD / TEST_WALK) ** 2 / ORDER
    for source in range(SOURCES):
        _renew_bias(state, source, math.exp(-state.cycles / BIAS_CYCLES))
    state.least_variance, state.cycles = state.least_variance + variance, 0.0


@internal
def _renew_bias(state: Record, source: int, kept: float) -> None:
    renew_bias(state.mean, state.covariance, BIAS + source, kept, ORDER)


@internal
def read(state: Record, work: Record, source: int, reading: float, std: float, lag: float, relative: bool) -> bool:
    """Take a reading that is `lag` cycles old, unless it is a first outlier. A `relative` one is of the change since
    the reference."""
    mean, covariance, jacobian = state.mean, state.covariance, work.jacobian
    cycles, state.suspect_cycles = state.cycles, state.suspect_cycles + state.cycles
    _predict(state, TEST_WALK**2 * max(state.cycles, 1.0) if source == COUNTED else 0.0)
    # A reading that is much better or worse than the last one has seen other things, and errs in other ways.
    _renew_bias(state, source, min(std, state.stds[source]) / max(std, state.stds[source]))
    state.stds[source] = std
    for row in range(ORDER):
        jacobian[row] = std if row == BIAS + source and not (source == COUNTED and std < SURE_STD) else 0.0
    jacobian[CAPACITY], jacobian[FADE], jacobian[REFERENCE] = 1.0, -lag, -1.0 * relative
    innovation = reading
    for row in range(ORDER):
        innovation -= jacobian[row] * mean[row]
    white = (WHITE_SHARES[source] * std) ** 2
    if source == COUNTED:
        state.scatter = min(state.scatter or std, MOST_SCATTER_STDS * std)
        white += state.scatter**2 * (std > TEST_WALK)  # a count under the defining test has none
        factor = SCATTER_STEP**2 if abs(innovation) > state.scatter + TEST_WALK else 1 / SCATTER_STEP
        state.scatter = max(state.scatter * factor, LEAST_SCATTER)
    variance = project(covariance, jacobian, white, work.cross, ORDER)
    surprise, state.surprise = state.surprise, innovation / math.sqrt(variance)
    if max(surprise, state.surprise) < -KNEE_STDS and cycles > AGREEING_CYCLES and innovation > -MOST_KNEE:
        _allow_knee(state, innovation, 2 * cycles, lag)
    elif innovation**2 > OUTLIER_STDS**2 * (variance + std**2):
        side = math.copysign(1.0, innovation)
        if state.suspect != side:
            state.suspect, state.suspect_cycles = side, 0.0
        agreed = state.suspect_cycles > AGREEING_CYCLES
        better = state.weights[COUNTED] < 1 / 2 or (state.scatter < TEST_WALK and abs(innovation) < MOST_REBOUND)
        if not (agreed or (source == COUNTED and better)):
            if source == FITTED:  # it rests on several cycles, so it is no glitch
                state.least_variance = max(state.least_variance, (innovation / OUTLIER_STDS) ** 2)
            return False
        covariance[CAPACITY * (ORDER + 1)] += innovation**2
        state.least_variance += innovation**2
    before = covariance[CAPACITY * (ORDER + 1)]
    variance = project(covariance, jacobian, white, work.cross, ORDER)
    update(mean, covariance, work.cross, variance, innovation, ORDER)
    mean[CAPACITY], state.suspect = min(max(mean[CAPACITY], LEAST_CAPACITY), MOST_CAPACITY), 0.0
    kept = covariance[CAPACITY * (ORDER + 1)] / before
    for other in range(SOURCES):
        state.weights[other] = kept * state.weights[other] + (1 - kept) * (other == source)
    lasting = std**2 + relative * covariance[REFERENCE * (ORDER + 1)]
    state.least_variance = min(state.least_variance, lasting)
    return True


@internal
def _allow_knee(state: Record, fall: float, cycles: float, lag: float) -> None:
    """The fade may have grown by enough to make a reading fall so far in so many cycles."""
    variance, since = (fall / cycles) ** 2, cycles + lag
    state.covariance[CAPACITY * (ORDER + 1)] += since**2 * variance
    state.covariance[CAPACITY * ORDER + FADE] += since * variance
    state.covariance[FADE * ORDER + CAPACITY] += since * variance
    state.covariance[FADE * (ORDER + 1)] += variance


@internal
def take_reference(state: Record, lag: float) -> float:
    """Make the capacity of `lag` cycles ago the reference's, by copying that state. Gives it."""
    mean, covariance = state.mean, state.covariance
    _predict(state, 0.0)
    mean[REFERENCE] = mean[CAPACITY] - lag * mean[FADE]
    for other in range(ORDER):
        covariance[REFERENCE * ORDER + other] = (
            covariance[CAPACITY * ORDER + other] - lag * covariance[FADE * ORDER + other]
        )
    for other in range(ORDER):
        covariance[other * ORDER + REFERENCE] = (
            covariance[other * ORDER + CAPACITY] - lag * covariance[other * ORDER + FADE]
        )
    _renew_bias(state, FITTED, 0.0)
    return mean[REFERENCE]


@internal
def present(state: Record) -> tuple[float, float]:
    """The capacity and its variance by the readings alone."""
    ahead, change, variance = _drift(state)
    fade, fade_variance = min(state.mean[FADE], 0.0), state.covariance[FADE * (ORDER + 1)]
    sure_fade = fade * fade**2 / (fade**2 + fade_variance)  # a fade within its own noise is not carried forward
    own = max(state.covariance[CAPACITY * (ORDER + 1)], state.least_variance)
    capacity = max(state.mean[CAPACITY] + ahead * sure_fade + change, LEAST_CAPACITY)
    return capacity, own + variance + ahead**2 * (fade_variance + fade**2)


@internal
def among_batteries(capacity: float, variance: float, new: float, cycles: float, fitted: bool) -> tuple[float, float]:
    """The capacity and its standard deviation, given also what batteries in use are like.

    `cycles` are those since the battery was met, and `fitted` says whether its model is of its own type.
    """
    total = first = second = 0.0
    as_fitted = (fitted * AS_FITTED_ODDS * math.exp(-cycles / AS_FITTED_CYCLES), 1.0, AS_FITTED_STD)
    as_new = (NEW[0] * math.exp(-cycles / NEW_CYCLES), NEW[1], NEW[2])
    for share, mean, std in (*POPULATION, as_new, as_fitted):
        apart, spread = new * mean - capacity, variance + std**2
        weight, shift = share * math.exp(-(apart**2) / spread / 2) / math.sqrt(spread), apart * variance / spread
        total, first = total + weight, first + weight * shift
        second += weight * (shift**2 + variance * std**2 / spread)
    return capacity + first / total, math.sqrt(second / total - (first / total) ** 2)
