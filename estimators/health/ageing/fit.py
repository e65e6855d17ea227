"""Fit a window: a grid finds where each stretch lies on the curve, and robust Gauss-Newton steps do the rest."""

import math
from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import Record, Records, compiled, internal
from estimators.health.ageing.algebra import eliminate, inverse, substitute
from estimators.health.ageing.equations import KNOT_TERMS, SHIFT, TERMS, count_terms, drop_factors, evaluate, moved_soc
from estimators.health.ageing.prior import CAPACITY, GAIN, HIDDEN_LOAD, LAGGING, OFFSET, OHMIC, ORDER, SHAPE, Prior
from estimators.interface import Floats, Ints

TOP, SHARE, TRANSIENT = range(3)
"""What each stretch has of its own: its highest SoC, and a share on its overpotential, lasting and at first."""
OWN_MEANS = (0.8, 0.0, 0.0)
TOP_STD, SHARE_STD, TRANSIENT_STD = 0.4, 0.02, 0.25
SHARE_PER_STEP = 0.07  # more for each 10 K from the window's mean temperature, as no law of temperature is exact
OWN = len(OWN_MEANS)
SOUND_STDS, FAULTY_STDS = (0.005, 0.001, 0.001, 0.01, 0.0001), (0.12, 0.008, 0.005, 0.7, 0.008)
"""From `GAIN` to `HIDDEN_LOAD`. A fit starts with the wide ones, and narrows them as far as it needs none."""
IDLE_RATE, LEAST_IDLE_H = 0.0015, 2.0  # a sensor that reads so little for so long may hide a load, but has no offset
FULL_STD, BEYOND_STD = 0.006, 0.02  # of SoC: at the end of a charge, and of a row below empty
DEGREES = 4.0  # of freedom, of the residuals' Student's t distribution
FIRST_ROUGHNESS_V, MOST_ROUGHNESS_V, NEIGHBOURS = 0.004, 0.03, 6

TOPS = np.linspace(1.02, 0.13, 34)
FACTOR_STDS = np.linspace(-2.5, 2.5, 13)
"""The grid: a stretch's highest SoC, and the logarithm of a factor on all drops in standard deviations."""
GRID_STRIDE, GRID_NOISES, MOST_GRID_SQUARE = 3, 5.0, 1e3  # it reads every third row, and forgives much

FURTHER_STEPS, FIXED_STD = 3, 1e-3  # of a refit; and of a capacity that is given
MOST_STEPS, WIDE_STEPS, NOISE_STEPS = 12, 3, 6
"""The sensor's priors are wide for `WIDE_STEPS`. After `NOISE_STEPS` the noise is fixed, and the steps shrink."""
LATE_STEP_SHARE, SETTLED_COST = 0.7, 0.1
MOST_SOC_STEP, MOST_LOG_STEP = 0.08, 0.4  # within these, the equations are about linear


class Belief(NamedTuple):
    """A Gaussian on the shape, as it is at one capacity."""

    mean: Floats
    covariance: Floats
    capacity: float


class Fit(NamedTuple):
    found: Floats
    covariance: Floats
    own: Floats
    """By stretch."""
    top_slopes: Floats
    """How the stretches' highest SoCs move with `found`, in their mean."""
    mean: Floats
    precision: Floats
    """Those of the prior."""
    misfit: float
    """The chi-square of the rows, for each."""
    strain: float
    """That of `found` under its prior."""


@compiled
def fit(prior: Prior, family: int, rows: Records, belief: Belief, fade: float, capacity: float, std: float) -> Fit:
    """With `belief` carried over `fade` of ageing, and a capacity within `std` of that one. It fills the `rows`."""
    mean, covariance, path = np.zeros(ORDER), np.zeros((ORDER, ORDER)), prior.path[family]
    for row in range(SHAPE):
        mean[row] = belief.mean[row] + path[row] * (belief.capacity - capacity) / prior.new
        covariance[row, CAPACITY] = -path[row] * std**2 / prior.new
        for column in range(SHAPE):
            aged = fade**2 * prior.covariances[family, 1, row, column] + prior.covariances[family, 2, row, column]
            covariance[row, column] = belief.covariance[row, column] + aged
            covariance[row, column] += path[row] * path[column] * (std / prior.new) ** 2
    for row in range(GAIN, CAPACITY):
        covariance[row, row] = 1.0  # their priors are applied at each step
    mean[CAPACITY], covariance[CAPACITY, CAPACITY] = capacity, std**2
    found, own = mean.copy(), np.zeros((rows[-1].stretch + 1, OWN))
    search(prior, family, rows, found, math.sqrt(covariance[OHMIC, OHMIC]), own)
    return _solve(prior, family, rows, mean, inverse(covariance), found, own, 0.0)


@compiled
def refit(prior: Prior, family: int, rows: Records, first: Fit, capacity: float, noise_share: float) -> Fit:
    """Go on from a fit of these rows, at a given capacity and with a share of its noise."""
    found, mean, precision = first.found.copy(), first.mean.copy(), first.precision.copy()
    variance = first.covariance[CAPACITY, CAPACITY]
    apart = min(max(capacity - found[CAPACITY], -2 * math.sqrt(variance)), 2 * math.sqrt(variance))
    for row in range(ORDER):
        found[row] += first.covariance[row, CAPACITY] / variance * apart
    for row in range(SHAPE):
        mean[row] -= prior.path[family, row] * (found[CAPACITY] - mean[CAPACITY]) / prior.new
    mean[CAPACITY] = found[CAPACITY]
    precision[CAPACITY, CAPACITY] += FIXED_STD**-2
    return _solve(prior, family, rows, mean, precision, found, first.own, noise_share)


@compiled
def search(prior: Prior, family: int, rows: Records, found: Floats, factor_std: float, own: Floats) -> float:
    """Put the grid's best point into `found` and `own`, and give its cost."""
    places, jacobian = np.zeros(TERMS, np.int64), np.zeros(TERMS)
    products, growths = np.ones((len(own), len(TOPS), len(FACTOR_STDS))), np.empty(len(FACTOR_STDS))
    for factor in range(len(growths)):
        growths[factor] = math.expm1(FACTOR_STDS[factor] * factor_std)
    weight = (GRID_NOISES * prior.noise[family, 0]) ** -2
    for index in range(0, len(rows), GRID_STRIDE):
        row = rows[index]
        (ohmic, lagging), moved = drop_factors(row, found), moved_soc(row, found)
        for top in range(len(TOPS)):
            row.soc = TOPS[top] + moved
            evaluate(prior, family, row, found, ohmic, lagging, places, jacobian)
            residual_v, load_v, product = row.residual_v, row.load_v, products[row.stretch, top]
            for factor in range(len(growths)):
                product[factor] *= 1 + min(weight * (residual_v - growths[factor] * load_v) ** 2, MOST_GRID_SQUARE)
    least, best, tops = math.inf, 0, np.zeros((len(growths), len(own)), np.int64)
    for factor in range(len(growths)):
        cost = FACTOR_STDS[factor] ** 2
        for stretch in range(len(own)):
            for top in range(len(TOPS)):
                if products[stretch, top, factor] < products[stretch, tops[factor, stretch], factor]:
                    tops[factor, stretch] = top
            cost += math.log(products[stretch, tops[factor, stretch], factor])
        if cost < least:
            least, best = cost, factor
    for stretch in range(len(own)):
        own[stretch, TOP] = TOPS[tops[best, stretch]]
    found[OHMIC] += FACTOR_STDS[best] * factor_std
    found[LAGGING] += FACTOR_STDS[best] * factor_std / 2
    return least


@compiled
def _solve(
    prior: Prior,
    family: int,
    rows: Records,
    mean: Floats,
    precision: Floats,
    found: Floats,
    own: Floats,
    noise_share: float,
) -> Fit:
    """The unknowns are each stretch's own and then `found`. The last column of the normal equations is the gradient.

    With a `noise_share`, it goes on from an earlier solution, and keeps that share of the rows' noise.
    """
    first, places, jacobian = own.size, np.zeros(TERMS, np.int64), np.zeros(TERMS)
    normal = np.empty((first + ORDER, first + ORDER + 1))
    step = np.empty(first + ORDER)
    marginal = np.empty((ORDER, ORDER))
    strain = misfit = 0.0
    own_stds, sensor_stds = _own_stds(rows, len(own)), np.empty(CAPACITY - GAIN)
    for term in range(KNOT_TERMS, TERMS):
        places[term] = term - SHIFT
    for index in range(len(rows) if noise_share else 0):
        rows[index].std_v *= noise_share
    for turn in range(NOISE_STEPS if noise_share else 0, NOISE_STEPS + FURTHER_STEPS if noise_share else MOST_STEPS):
        _widen_sensor(rows, found, turn < WIDE_STEPS, sensor_stds)
        strain, misfit = _take_priors(mean, precision, found, own, own_stds, sensor_stds, normal), 0.0
        for index in range(len(rows)):
            row = rows[index]
            share = _linearise(prior, family, row, found, own[row.stretch], places, jacobian)
            if turn < NOISE_STEPS:
                least_v, load, shift, rough = prior.noise[family]
                variance = least_v**2 + (load * row.load_v) ** 2 + (shift**2 + row.count_variance) * row.slope_v**2
                row.std_v = (
                    math.sqrt(FULL_STD**2 + row.count_variance)
                    if row.full
                    else math.sqrt(variance + (rough * (row.roughness_v if turn else FIRST_ROUGHNESS_V)) ** 2)
                )
            misfit += _take_row(row, share, places, jacobian, normal) / len(rows)
            _hold_within(row, found, places, jacobian, normal)
        if turn < NOISE_STEPS:
            _measure_roughness(rows)
        eliminate(normal, 0, first)
        for place in range(ORDER):
            for other in range(place, ORDER):
                marginal[place, other] = normal[first + place, first + other]
        eliminate(normal, first, len(normal))
        substitute(normal, step)
        _take_step(step, LATE_STEP_SHARE if turn > NOISE_STEPS else 1.0, found, own)
        saving = 0.0
        for place in range(len(normal)):
            saving += normal[place, -1] ** 2 / normal[place, place]
        if turn > WIDE_STEPS and saving < SETTLED_COST:
            break
    return Fit(found, inverse(marginal), own, _top_slopes(normal), mean, precision, misfit, strain)


@compiled
def _top_slopes(normal: Floats) -> Floats:
    """From the rows of the stretches' own unknowns, once those are eliminated."""
    first, slopes, own = len(normal) - ORDER, np.zeros(ORDER), np.empty(OWN)
    for base in range(0, first, OWN):
        for column in range(ORDER):
            for row in range(OWN - 1, -1, -1):
                own[row] = -normal[base + row, first + column]
                for later in range(row + 1, OWN):
                    own[row] -= normal[base + row, base + later] * own[later]
                own[row] /= normal[base + row, base + row]
            slopes[column] += own[TOP] * OWN / first
    return slopes


@compiled
def _own_stds(rows: Records, stretches: int) -> Floats:
    stds, usual = np.zeros((stretches, OWN)), 0.0
    for index in range(len(rows)):
        usual += rows[index].cold / len(rows)
    for index in range(len(rows)):
        own = stds[rows[index].stretch]
        own[TOP], own[TRANSIENT] = TOP_STD, TRANSIENT_STD
        own[SHARE] = max(own[SHARE], math.hypot(SHARE_STD, SHARE_PER_STEP * (rows[index].cold - usual)))
    return stds


@internal
def _widen_sensor(rows: Records, found: Floats, wide: bool, stds: Floats) -> None:
    """The sensor's errors all make charge in and out differ, and look alike. So their priors widen together."""
    idle_h = 0.0
    for index in range(1, len(rows)):
        idle = abs(rows[index].rate) < IDLE_RATE and rows[index].stretch == rows[index - 1].stretch
        idle_h += idle * (rows[index].hours - rows[index - 1].hours)
    fault, impossible = 0.0, OFFSET if idle_h > LEAST_IDLE_H else HIDDEN_LOAD
    for error in range(len(stds)):
        fault += (found[GAIN + error] / FAULTY_STDS[error]) ** 2
    share = 1.0 if wide else min(math.sqrt(fault), 1.0)
    for error in range(len(stds)):
        stds[error] = math.hypot(SOUND_STDS[error], share * FAULTY_STDS[error] * (GAIN + error != impossible))


@internal
def _take_priors(
    mean: Floats, precision: Floats, found: Floats, own: Floats, own_stds: Floats, sensor_stds: Floats, normal: Floats
) -> float:
    """Start the normal equations with the priors, and give the chi-square of `found`."""
    first, cost = own.size, 0.0
    for row in range(len(normal)):
        for column in range(normal.shape[1]):
            normal[row, column] = 0.0
    for place in range(first):
        weight = own_stds[place // OWN, place % OWN] ** -2
        distance = OWN_MEANS[place % OWN] - own[place // OWN, place % OWN]
        normal[place, place], normal[place, -1] = weight, weight * distance
    for row in range(ORDER):
        for column in range(ORDER):
            normal[first + row, first + column] = precision[row, column]
            normal[first + row, -1] += precision[row, column] * (mean[column] - found[column])
        cost += normal[first + row, -1] * (mean[row] - found[row])
    for row in range(GAIN, CAPACITY):
        normal[first + row, first + row] += sensor_stds[row - GAIN] ** -2
        normal[first + row, -1] -= found[row] * sensor_stds[row - GAIN] ** -2
    return cost


@internal
def _linearise(
    prior: Prior, family: int, row: Record, found: Floats, own: Floats, places: Ints, jacobian: Floats
) -> float:
    """Fill the row and its Jacobian. Gives the stretch's own factor on the overpotential there."""
    (ohmic, lagging), share = drop_factors(row, found), 1 + own[SHARE] + own[TRANSIENT] * row.opening
    row.soc = own[TOP] + moved_soc(row, found)
    evaluate(prior, family, row, found, share * ohmic, share * lagging, places, jacobian)
    count_terms(row, found, jacobian)
    if row.full:
        _measure_soc(row, 1.0, found, jacobian)
    return share


@internal
def _take_row(row: Record, share: float, places: Ints, jacobian: Floats, normal: Floats) -> float:
    """Add a row to the normal equations, and give its cost."""
    weight, first, base = 1 / (row.std_v**2 + row.residual_v**2 / DEGREES), len(normal) - ORDER, OWN * row.stretch
    own = (row.slope_v, row.load_v / share, row.load_v / share * row.opening)
    for term in range(OWN + TERMS):
        pull = weight * (own[term] if term < OWN else jacobian[term - OWN])
        line = normal[base + term if term < OWN else first + places[term - OWN]]
        for other in range(term, OWN):
            line[base + other] += pull * own[other]
        for other in range(max(term - OWN, 0), TERMS):
            line[first + places[other]] += pull * jacobian[other]
        line[-1] += pull * row.residual_v
    return DEGREES * math.log1p((row.residual_v / row.std_v) ** 2 / DEGREES)


@internal
def _hold_within(row: Record, found: Floats, places: Ints, jacobian: Floats, normal: Floats) -> None:
    """Nothing delivers more than it holds, so a row below empty also measures a SoC of 0."""
    if row.soc < 0:
        kept = (row.residual_v, row.slope_v, row.load_v, row.std_v)
        _measure_soc(row, 0.0, found, jacobian)
        row.std_v = BEYOND_STD
        _take_row(row, 1.0, places, jacobian, normal)
        row.residual_v, row.slope_v, row.load_v, row.std_v = kept


@internal
def _measure_soc(row: Record, soc: float, found: Floats, jacobian: Floats) -> None:
    row.residual_v, row.slope_v, row.load_v = soc - row.soc, 1.0, 0.0
    for term in range(TERMS):
        jacobian[term] = 0.0
    count_terms(row, found, jacobian)


@internal
def _measure_roughness(rows: Records) -> None:
    """The mean change of the residual from row to row around each, which grows with what the equations leave out."""
    for index in range(len(rows)):
        total_v, count = FIRST_ROUGHNESS_V / 2, 1 / 2
        for other in range(max(index - NEIGHBOURS, 0) + 1, min(index + NEIGHBOURS + 1, len(rows))):
            before, row = rows[other - 1], rows[other]
            if before.stretch == row.stretch == rows[index].stretch and not (row.full or before.full):
                total_v, count = total_v + min(abs(row.residual_v - before.residual_v), MOST_ROUGHNESS_V), count + 1
        rows[index].roughness_v = total_v / count


@internal
def _take_step(step: Floats, share: float, found: Floats, own: Floats) -> None:
    first = own.size
    excess = max(abs(step[first + OHMIC]), abs(step[first + LAGGING])) / MOST_LOG_STEP
    excess = max(excess, abs(step[first + CAPACITY]) / found[CAPACITY] / MOST_SOC_STEP, 1.0)
    for stretch in range(len(own)):
        excess = max(excess, abs(step[OWN * stretch + TOP]) / MOST_SOC_STEP)
    for place in range(first):
        own[place // OWN, place % OWN] += step[place] * share / excess
    for place in range(ORDER):
        found[place] += step[first + place] * share / excess
