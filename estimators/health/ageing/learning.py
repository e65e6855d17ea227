"""Learn from the digest: when it is fitted, the reference that a fit is laid against, and the test for a change."""

import math

import numpy as np

from estimators.filtering.compiled import Record, Records, compiled, internal
from estimators.health.ageing import calibration, capacity, digest
from estimators.health.ageing.algebra import eliminate
from estimators.health.ageing.equations import moved_soc
from estimators.health.ageing.fit import FIXED_STD, OWN, TOP, Belief, Fit, fit, refit, search
from estimators.health.ageing.prior import (
    CAPACITY,
    CURVE,
    GAIN,
    IDLE_SHARE,
    KNOTS,
    LAGGING,
    OHMIC,
    ORDER,
    SHAPE,
    Prior,
)
from estimators.health.ageing.window import rows_of
from estimators.health.evidence import Evidence, Reason
from estimators.interface import Floats
from estimators.signals.regimes import COLDEST_TEST_C

# Charge either way, in rated capacities.
FIRST_FIT, FIT_SHARE, LONGEST_WAIT = 0.2, 0.3, 2.5  # the next fit waits for this share of all so far, up to a cycle
JITTER = 0.5  # as a share of the wait, so that a fleet under one load does not fall due at once
SURE_PASSED = 5.0  # after a reading within `SURE_STD`, the fits of so much become the reference
LEARNED_PASSED = 1.5  # a fit of less has seen no part of the curve twice
FAMILY_PASSED = 8.0  # until then, each fit chooses the family anew

# A fit as a reading.
USUAL_CAPACITY, FREE_STD = 0.9, 0.2  # its own prior, which keeps it in bounds and is taken out again
USUAL_FADE, LEAST_FADE = 0.125, 0.04  # for the shape's covariance: of a battery of unknown age, and since a reference
FADE_PER_CYCLE = 3e-4  # and what a battery may lose unseen: lost lithium hardly shows in the upper curve
LEAST_STD = 0.012  # for what the equations leave out
LEAST_RANGE = 0.25  # it is evidence if a warm stretch covers so much SoC, or all together twice as much,
WORST_STD = 0.3  # and it is this good. On a flat curve, both are half as strict again.
USUAL_STRAIN = 25.0  # beyond this, its interval grows
WORST_STRAIN, WORST_MISFIT = 100.0, 1.5  # beyond these, the model is wrong, until the strain is usual again
MOST_CAPACITY = 1.3  # of a new cell's; a larger one comes of a wrong model too
SHAPE_NOISE_SHARE = 0.3  # errors that blocks share are part of the shape, so for that the noise need not be set high
REFUTING_STDS = 3.0  # beyond this, a stated SoH is likelier wrong than right, if one in fifty is wrong
SENSOR_STDS = 2.0  # an error of the sensor is clear beyond this
AS_FITTED_SHARE, AS_FITTED_GAIN = 0.02, 0.1
"""A fitted model's own circuit and capacity serve SoC better, until the capacity or the sensor differs by more."""

# The test for a sudden change, as when one of two parallel strings drops out.
TEST_PASSED, TEST_BLOCKS = 0.6, 48
TRIED_FACTORS = (1.0, 0.4, 0.5, 0.63, 0.8, 1.25, 1.6, 2.0, 2.5)  # on the capacity; resistances go the other way
TRIED_DROP_STD = 0.2  # of the logarithm of a further factor on the drops
LEARNED_SHARE = 0.1  # the shape is taken to be the last fit's, with this share of the prior's variance
LEAST_SAVING = 2.0  # in the grid's cost, for another factor than 1 to be fitted
LEAST_CHANGE, CHANGE_STDS, CHANGE_RANGE = 0.25, 4.0, 0.4  # the change must be so large, so clear, and over so much SoC

_CURVES, _NAMED_SHARE = Evidence.DISCHARGE_CURVE | Evidence.CHARGE_CURVE, 0.05  # a source with less weight is not named
EVIDENCE = tuple(map(int, (Evidence.FULL_CYCLE, Evidence.SOC_POINTS, _CURVES, Evidence.PULSES, Evidence.INITIAL_SOH)))
"""By source."""
_FLAT_CURVE, _UNLOGGED_USE, _UNEXPLAINED = map(int, (Reason.FLAT_CURVE, Reason.UNLOGGED_USE, Reason.UNEXPLAINED))
_NO_KNOWN_SOC = int(Reason.NO_KNOWN_SOC)


@compiled
def take_block(prior: Prior, state: Record, memory: Record, work: Record, block: Floats) -> None:
    """Remember a block, and fit the digest if that is due."""
    digest.remember(memory, block)
    passed = abs(block[digest.CHARGE])
    if memory.count == 1:
        state.provisional = 0.0
        state.passed, state.until_fit = 0.0, FIRST_FIT * _jitter(memory)
    state.passed, state.until_unsure = state.passed + passed, state.until_unsure - passed
    state.reference_cycles += passed / 2
    state.until_fit, state.until_test = state.until_fit - passed, state.until_test - passed
    if state.until_test <= 0 and state.known.evidence and state.passed > 2 * TEST_BLOCKS * digest.BLOCK_CHARGE:
        state.until_test = TEST_PASSED * _jitter(memory)
        _test_for_change(prior, state, memory, work)
    if state.until_fit <= 0:
        longest = LONGEST_WAIT if state.known.evidence else TEST_PASSED  # with no figure, there is no test to pay for
        state.until_fit = min(FIT_SHARE * state.passed, longest) * _jitter(memory)
        rows = rows_of(prior, memory, digest.MOST_BLOCKS)
        if len(rows):
            _learn(prior, state, memory, work, rows)


@internal
def _jitter(memory: Record) -> float:
    """A factor near 1, by the last digits of the newest voltage."""
    units = round(digest.recall(memory, 0, digest.VOLTAGE) / digest.UNITS[digest.VOLTAGE])
    return 1 + JITTER * ((units * (math.sqrt(5) - 1) / 2) % 1 - 1 / 2)


@internal
def take_reading(state: Record, work: Record, source: int, reading: float, std: float, evidence: int) -> None:
    """A capacity that was counted, stated, or read off a curve or a pulse."""
    if source == capacity.PULSES and state.filter.weights[source] > 1 - _NAMED_SHARE:
        capacity.reopen(state.filter, reading)  # each has the earlier pulses of its check-up in it
    if capacity.read(state.filter, work, source, reading, std, 0.0, False):
        state.known.readings, state.provisional = state.known.readings + 1, 0.0
        if source == capacity.CURVE:
            state.known.evidence = state.known.evidence & ~EVIDENCE[source] | evidence
        if std < capacity.SURE_STD:
            state.until_unsure = SURE_PASSED


@compiled
def _learn(prior: Prior, state: Record, memory: Record, work: Record, rows: Records) -> None:
    known, calibrated = state.known, len(prior.calibration.points) > 0
    sure = state.until_unsure > 0 and not calibrated
    guess, variance = capacity.present(state.filter)
    relative = state.referenced > 0 and not sure
    if relative:
        fade = math.hypot(math.hypot(memory.capacity - guess, LEAST_FADE), FADE_PER_CYCLE * state.reference_cycles)
        found = fit(prior, known.family, rows, _reference(memory), fade, guess, FREE_STD)
    else:
        if not (sure or known.changes):  # earlier fits may only draw this one towards them, not along with them
            apart = guess / prior.new - USUAL_CAPACITY
            guess = prior.new * (USUAL_CAPACITY + math.copysign(FREE_STD, apart) * (abs(apart) > FREE_STD))
        found = _fit_generic(prior, state, rows, guess)
    (reading, std), (passed, span, covered) = reading_of(found, guess), extent(rows)
    lag = passed / 4  # the mean age of the rows, in cycles
    most_strain = USUAL_STRAIN if known.reason == _UNEXPLAINED else WORST_STRAIN
    most_capacity = MOST_CAPACITY * max(prior.new, guess if sure or relative else 0.0)
    if not (found.strain < most_strain and found.misfit < WORST_MISFIT and found.found[CAPACITY] < most_capacity):
        doubted = (state.provisional or known.reason == _UNEXPLAINED) and not state.referenced
        if doubted and state.filter.weights[capacity.FITTED] > 1 / 2:
            capacity.reopen(state.filter, prior.new)  # what the earlier fits said is then as doubtful
        known.reason, known.passed = _UNEXPLAINED, 0.0
        return
    known.reason = _NO_KNOWN_SOC
    if calibrated:
        point = calibration.point_of(prior.calibration, rows, found.found, found.found[CAPACITY])
        reading, std = calibration.corrected(prior.calibration, point, std)
        std = math.hypot(std, calibration.shared_std(prior.calibration, reading))
    likely, likely_std = capacity.among_batteries(reading, std**2, prior.new, state.cycles, False)
    refuted = (likely - guess) ** 2 > REFUTING_STDS**2 * (likely_std**2 + variance)
    evident = _is_evidence(prior, known.family, max(span, covered / 2) * min(found.found[CAPACITY] / prior.new, 1), std)
    if sure and refuted and evident and passed > LEARNED_PASSED and state.filter.weights[capacity.STATED] > 1 / 2:
        capacity.reopen(state.filter, reading)
        sure, state.until_unsure, state.referenced = False, 0.0, 0.0
    known.pivot_soc, place_std = _place(found)
    known.place_std = math.hypot(place_std, prior.calibration.place_std)
    if sure:
        memory.capacity, state.referenced, state.reference_cycles = capacity.take_reference(state.filter, lag), 1.0, 0.0
        belief, fade = _generic(prior, known.family), abs(1 - guess / prior.new)
        found = fit(prior, known.family, rows, belief, fade, memory.capacity, FIXED_STD)
        _keep_reference(memory, found)
    elif evident:
        if state.provisional:
            capacity.reopen(state.filter, reading)
        state.provisional = memory.count < digest.MOST_BLOCKS and state.filter.least_variance >= capacity.UNKNOWN_STD**2
        reading -= memory.capacity if relative else 0.0
        if calibrated and not state.filter.weights[capacity.FITTED]:
            capacity.narrow_fade(state.filter, prior.calibration.fade_std)
        known.readings += capacity.read(state.filter, work, capacity.FITTED, reading, std, lag, relative)
    describe(prior, state)
    shape = refit(prior, known.family, rows, found, known.capacity, SHAPE_NOISE_SHARE)
    _publish(known, shape, passed)
    _publish_sensor(known, rows, found, shape)


@internal
def _publish_sensor(known: Record, rows: Records, found: Fit, shape: Fit) -> None:
    """The sensor's errors are passed on only where they are clear of their own, as they stand in for each other."""
    gain, share = _net_gain(rows, shape.found), known.found[IDLE_SHARE]
    known.gain = gain * (gain**2 > SENSOR_STDS**2 * found.covariance[GAIN, GAIN])
    clear = share > max(SENSOR_STDS * math.sqrt(found.covariance[IDLE_SHARE, IDLE_SHARE]), 1 / 2)
    known.offset = clear * min(share, 1.0) * rows[0].idle_rate


@internal
def _net_gain(rows: Records, found: Floats) -> float:
    """The gain on charge, less as much of it as the sensor's other errors cancel."""
    error = charged = 0.0
    for index in range(1, len(rows)):
        before, row = rows[index - 1], rows[index]
        if row.stretch == before.stretch:
            error += row.count - before.count - found[CAPACITY] * (moved_soc(row, found) - moved_soc(before, found))
            charged += row.charged - before.charged
    return found[GAIN] * min(max(error / (charged * found[GAIN]), 0.0), 1.0) if charged * found[GAIN] else 0.0


@compiled
def _generic(prior: Prior, family: int) -> Belief:
    return Belief(prior.mean[family], prior.covariances[family, 0], prior.new)


@compiled
def _fit_generic(prior: Prior, state: Record, rows: Records, guess: float) -> Fit:
    """With no reference. It chooses the family, while that is still open."""
    known = state.known
    if len(prior.shares) > 1 and (state.passed < FAMILY_PASSED or known.reason == _UNEXPLAINED):
        least = math.inf
        for family in range(len(prior.shares)):
            found = fit(prior, family, rows, _generic(prior, family), USUAL_FADE, guess, FREE_STD)
            cost = found.strain + found.misfit * len(rows) - 2 * math.log(prior.shares[family])
            if cost < least:
                least, best = cost, family
        if least < math.inf and best != known.family:
            if state.filter.weights[capacity.FITTED] > 1 / 2:  # it was read off another curve
                capacity.reopen(state.filter, guess)
            known.family = best
    fade = max(USUAL_FADE, 1 - guess / prior.new)
    return fit(prior, known.family, rows, _generic(prior, known.family), fade, guess, FREE_STD)


@internal
def _is_evidence(prior: Prior, family: int, span: float, std: float) -> bool:
    """The `span` is a share of a new cell's capacity, or a reading that is far too small would vouch for itself."""
    strictness = 1 + prior.flat[family] / 2
    return span > min(strictness * LEAST_RANGE, prior.calibration.least_span) and strictness * std < WORST_STD


@internal
def reading_of(found: Fit, guess: float) -> tuple[float, float]:
    """What the rows alone say of the capacity, and its standard deviation."""
    precision = 1 / found.covariance[CAPACITY, CAPACITY]
    own = max(precision - FREE_STD**-2, 1.0)
    reading = guess + (found.found[CAPACITY] - guess) * precision / own
    return reading, math.sqrt(max(found.strain / USUAL_STRAIN, 1.0) / own + LEAST_STD**2)


@internal
def _place(found: Fit) -> tuple[float, float]:
    """The SoC that an error of the capacity leaves where it is, and the standard deviation of SoC there."""
    variance = with_capacity = top = 0.0
    for row in range(ORDER):
        with_capacity += found.top_slopes[row] * found.covariance[row, CAPACITY]
        for column in range(ORDER):
            variance += found.top_slopes[row] * found.covariance[row, column] * found.top_slopes[column]
    for stretch in range(len(found.own)):
        top += found.own[stretch, TOP] / len(found.own)
    slope = with_capacity / found.covariance[CAPACITY, CAPACITY]
    return top + slope * found.found[CAPACITY], math.sqrt(max(variance - slope * with_capacity, 0.0))


@internal
def extent(rows: Records) -> tuple[float, float, float]:
    """The charge that passed in fitted rows, and the range of SoC that is warm: in the widest stretch, and in all."""
    passed, span, low, high, lowest, highest = 0.0, 0.0, math.inf, -math.inf, math.inf, -math.inf
    for index in range(len(rows)):
        row = rows[index]
        if index and row.stretch == rows[index - 1].stretch:
            passed += abs(row.count - rows[index - 1].count)
        else:
            low, high = math.inf, -math.inf
        if row.temperature_c >= COLDEST_TEST_C:
            low, high = min(low, row.soc), max(high, row.soc)
        span, lowest, highest = max(span, high - low), min(lowest, low), max(highest, high)
    return passed, span, highest - lowest


@internal
def describe(prior: Prior, state: Record) -> None:
    """Bring the known capacity and its evidence up to date."""
    known, weights, evidence = state.known, state.filter.weights, 0
    for source in range(capacity.SOURCES):
        bits = EVIDENCE[source] & known.evidence if source == capacity.CURVE else EVIDENCE[source]
        evidence |= bits if weights[source] > _NAMED_SHARE else 0
    known.evidence = evidence
    if known.reason in (_NO_KNOWN_SOC, _FLAT_CURVE, _UNLOGGED_USE):
        unlogged, flat = state.unlogged > digest.UNLOGGED_SHARE, 2 * prior.flat[known.family] > 1
        known.reason = _UNLOGGED_USE if unlogged else _FLAT_CURVE if flat else _NO_KNOWN_SOC
    mean, variance = capacity.present(state.filter)
    likely, likely_std = capacity.among_batteries(mean, variance, prior.new, state.cycles, not prior.generic)
    # A regression has its own cells' capacities in it already, and a count needs no others.
    share = weights[capacity.FITTED] + weights[capacity.STATED] if evidence else 1.0
    known.capacity = mean + share * (likely - mean) if evidence else prior.new
    known.capacity_std = share * likely_std + (1 - share) * math.sqrt(variance)
    differs = abs(known.capacity - prior.new) > max(AS_FITTED_SHARE, known.capacity_std)
    differs |= prior.generic or abs(known.gain) > AS_FITTED_GAIN
    learned = evidence > 0 and known.passed > LEARNED_PASSED
    known.shaped = learned and differs
    measured = evidence & ~EVIDENCE[capacity.FITTED] != 0
    if measured or known.shaped or (known.counted_std and evidence and not learned):
        known.counted, known.counted_std = known.capacity, known.capacity_std
    else:
        known.counted = prior.new
        known.counted_std = learned * math.hypot(capacity.AS_FITTED_STD, known.capacity - prior.new)
    known.age_cycles = state.age_cycles
    if prior.generic and len(prior.calibration.points):  # the type's shape is known before the battery's
        known.shaped = 1
        if not known.passed:
            _publish_type(prior, known)


@internal
def _publish_type(prior: Prior, known: Record) -> None:
    fade = 1 - (known.capacity if known.evidence else prior.calibration.usual_capacity) / prior.new
    for row in range(ORDER):
        known.found[row] = prior.mean[0, row] + fade * prior.path[0, row] if row < SHAPE else 0.0
    for knot in range(len(KNOTS)):
        known.curve_stds_v[knot] = math.sqrt(prior.covariances[0, 0, CURVE + knot, CURVE + knot])
    known.found[CAPACITY], known.pivot_soc, known.place_std = known.capacity, 1.0, prior.calibration.place_std


@internal
def _publish(known: Record, found: Fit, passed: float) -> None:
    covariance = found.covariance
    for row in range(ORDER):
        known.found[row] = found.found[row]
    for knot in range(len(KNOTS)):
        known.curve_stds_v[knot] = math.sqrt(covariance[CURVE + knot, CURVE + knot])
    known.passed, known.fits = passed, known.fits + 1


@compiled
def _keep_reference(memory: Record, found: Fit) -> None:
    root, place = found.covariance[:SHAPE, :SHAPE].copy(), 0
    eliminate(root, 0, SHAPE)
    for column in range(SHAPE):
        memory.mean[column], memory.stds[column] = found.found[column], math.sqrt(found.covariance[column, column])
        for row in range(column + 1):
            share = root[row, column] / math.sqrt(root[row, row]) / memory.stds[column]
            memory.root[place], place = digest.packed(digest.MOST_UNITS * share), place + 1


@compiled
def _reference(memory: Record) -> Belief:
    mean, root, covariance, place = np.empty(SHAPE), np.zeros((SHAPE, SHAPE)), np.zeros((SHAPE, SHAPE)), 0
    for column in range(SHAPE):
        mean[column] = memory.mean[column]
        for row in range(column + 1):
            root[row, column] = digest.unpacked(memory.root[place]) * (memory.stds[column] / digest.MOST_UNITS)
            place = place + 1
    for inner in range(SHAPE):
        for row in range(inner, SHAPE):
            for column in range(SHAPE):
                covariance[row, column] += root[inner, row] * root[inner, column]
    return Belief(mean, covariance, memory.capacity)


@compiled
def _test_for_change(prior: Prior, state: Record, memory: Record, work: Record) -> None:
    """If the newest blocks are those of a much larger or smaller battery, forget the others and all that they said."""
    known, rows = state.known, rows_of(prior, memory, TEST_BLOCKS)
    suspected, state.suspected = state.suspected, 0.0
    if not (len(rows) and known.fits):
        return
    own, tried = np.zeros((rows[-1].stretch + 1, OWN)), np.empty(ORDER)
    best, least = 1.0, math.inf
    for factor in TRIED_FACTORS:
        cost = search(prior, known.family, rows, _scaled(known, factor, tried), TRIED_DROP_STD, own)
        cost += LEAST_SAVING * (factor != 1)
        if cost < least:
            best, least = factor, cost
    if best == 1:
        return
    guess = _scaled(known, best, tried)[CAPACITY]
    belief = Belief(tried, LEARNED_SHARE * prior.covariances[known.family, 0], guess)
    reading, std = reading_of(fit(prior, known.family, rows, belief, LEAST_FADE, guess, FREE_STD), guess)
    apart, (_, span, _) = abs(reading - known.capacity), extent(rows)
    if span < CHANGE_RANGE or not apart > max(CHANGE_STDS * std, LEAST_CHANGE * min(reading, known.capacity)):
        return
    if suspected * (reading - known.capacity) <= 0:  # a second test must agree, and comes soon
        state.suspected, state.until_test = reading - known.capacity, TEST_PASSED / 3
    else:
        capacity.reopen(state.filter, max(reading, capacity.LEAST_CAPACITY))
        known.readings += capacity.read(state.filter, work, capacity.FITTED, reading, CHANGE_STDS * std, 0.0, False)
        state.provisional = 1.0
        memory.count, known.changes = min(memory.count, TEST_BLOCKS), known.changes + 1
        state.passed = TEST_BLOCKS * digest.BLOCK_CHARGE
        state.until_fit = state.until_unsure = state.referenced = 0.0


@compiled
def _scaled(known: Record, factor: float, found: Floats) -> Floats:
    """The last fit, for a battery of `factor` times as many cells in parallel."""
    for row in range(ORDER):
        found[row] = known.found[row]
    found[CAPACITY] *= factor
    found[OHMIC] -= math.log(factor)
    found[LAGGING] -= math.log(factor)
    return found
