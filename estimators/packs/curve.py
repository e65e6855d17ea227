"""The slope of the pack's own voltage curve, and its resistance, learned from its median voltage and counted charge.

Between two blocks, the voltage moves by

    Δv = S(u) Δq + Σ θj Δxj

where u is the open-circuit voltage, q the counted charge, and xj the model's ohmic, quick, slow and hysteresis terms.
S is the model's slope times exp g(u), with g linear between knots. An extended Kalman filter follows g and θ. Nothing
here rests on an estimate of SoC, so neither its errors nor its jumps reach the slope.
"""

import math

from estimators.circuit.equations import place_soc
from estimators.filtering.compiled import inlined, internal
from estimators.filtering.kalman import project, update
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.packs.algebra import load, store, variance
from estimators.packs.prior import KNEE_SLOPE_V, TYPICAL_SOC, VOLTAGE_STEP, Prior
from estimators.packs.state import CURVE_ORDER, HYSTERESIS, KNOTS, TERMS, Record

SLOPE_STD = 0.5  # of g: makes of one chemistry differ in local slope by a factor of about 1.6
SLOPE_SPAN = 2.0  # knots over which that difference is correlated
TERM_STD = 0.6  # of θ, as a share of the model's ohmic drop; for hysteresis, of its own term
LEAST_HYSTERESIS_V = 0.003  # that a model may have missed
SLOPE_DRIFT, TERM_DRIFT = 0.003, 0.005  # random walks, for each step: the first for wear, the second for temperature
MOST_LOG_FACTOR = 2.5  # a slope stays within a factor of 12 of the model's
LEAST_OHMIC_SHARE = 0.05  # of the model's: no cell is without resistance

STEP_CHARGE, STEP_LOAD_V = 0.015, 0.01  # a step is measured once either has moved this far, well clear of the noise
LONGEST_STEP_S = 6 * SECONDS_PER_HOUR  # over more, a sensor's offset may have counted most of it
OFFSET_RATE = 0.002  # the standard deviation of that offset, in C
STEP_NOISE_V, STEP_NOISE_SHARE = 0.002, 0.2  # the error of a step, and as a share of each of its two parts
MOST_INNOVATION = 2.0  # in standard deviations; a larger one counts as this
ANOTHER_KIND_V = 0.15  # at half charge, the layered oxides lie within this of each other
SECANT_STEP_V, MOST_SECANT_STEPS = 0.015, 40


@internal
def begin(prior: Prior, pack: Record, gaussian: Record) -> None:
    """Set the curve to the model's."""
    covariance, terms_v = gaussian.covariance, prior.terms_v
    covariance[:] = 0.0
    for knot in range(KNOTS):
        pack.curve[knot] = 0.0
        for other in range(KNOTS):
            covariance[knot * CURVE_ORDER + other] = SLOPE_STD**2 * math.exp(-abs(knot - other) / SLOPE_SPAN)
    for term in range(TERMS):
        pack.curve[KNOTS + term] = terms_v[pack.family, term]
        covariance[(KNOTS + term) * (CURVE_ORDER + 1)] = (TERM_STD * _scale_v(terms_v, pack.family, term)) ** 2
    store(gaussian, pack.curve_root, CURVE_ORDER)
    pack.curve_family, pack.curve_begun, pack.anchored = pack.family, 1, 0


@internal
def is_of_another_kind(prior: Prior, pack: Record) -> bool:
    """Whether the family that the mean cell now follows is too unlike the learned curve's for that to be kept."""
    half = place_soc(TYPICAL_SOC)[0]
    return abs(prior.curves_v[pack.family, half] - prior.curves_v[pack.curve_family, half]) > ANOTHER_KIND_V


@inlined
def _scale_v(terms_v: Floats, family: int, term: int) -> float:
    if term == HYSTERESIS:
        return max(terms_v[family, term], LEAST_HYSTERESIS_V)
    return max(terms_v[family, 0], terms_v[family, term])


@internal
def overpotential_v(pack: Record, rates: Floats) -> float:
    """The voltage across the resistances."""
    total_v = 0.0
    for term in range(HYSTERESIS):
        total_v += pack.curve[KNOTS + term] * rates[term]
    return total_v


@internal
def open_circuit_v(pack: Record, voltage_v: float, rates: Floats) -> float:
    """A voltage less its overpotential and hysteresis."""
    return voltage_v - overpotential_v(pack, rates) - pack.curve[KNOTS + HYSTERESIS] * rates[HYSTERESIS]


@internal
def drop_v(pack: Record) -> float:
    """The overpotential of a lasting load of 1C, at the present temperature."""
    total_v = 0.0
    for term in range(HYSTERESIS):
        total_v += pack.curve[KNOTS + term]
    return pack.warmth * total_v


@inlined
def _place(knots: Floats, family: int, voltage_v: float) -> tuple[int, int, float]:
    """A voltage's point in the tables, the knot below it, and the share of the one above."""
    point = int(min(max(voltage_v / VOLTAGE_STEP + 0.5, 0.0), knots.shape[1] - 1.0))
    knot = min(int(knots[family, point]), KNOTS - 2)
    return point, knot, knots[family, point] - knot


@internal
def slope_v(prior: Prior, pack: Record, first_v: float, second_v: float) -> float:
    """The slope of the chord between two open-circuit voltages, in V for each rated capacity."""
    count, charge = int(min(abs(second_v - first_v) / SECANT_STEP_V, MOST_SECANT_STEPS)) + 1, 0.0
    slopes_v, knots = prior.slopes_v, prior.knots
    for part in range(count):
        point, knot, up = _place(knots, pack.curve_family, first_v + (second_v - first_v) * (part + 0.5) / count)
        factor = pack.curve[knot] * (1 - up) + pack.curve[knot + 1] * up
        charge += math.exp(-factor) / slopes_v[pack.curve_family, point]
    return count / charge


@internal
def slope_std(prior: Prior, pack: Record, voltage_v: float) -> float:
    """The standard deviation of the slope at a voltage, as a share."""
    _, knot, up = _place(prior.knots, pack.curve_family, voltage_v)
    return math.sqrt(variance(pack.curve_root, knot) * (1 - up) + variance(pack.curve_root, knot + 1) * up)


@internal
def learn(prior: Prior, pack: Record, gaussian: Record) -> None:
    """Take in the block that has just closed, whose sums have become means."""
    charge, load_v = pack.block_count - pack.anchor_count, overpotential_v(pack, pack.block_rates)
    load_change_v = load_v - overpotential_v(pack, pack.anchor_rates)
    if pack.anchored and pack.block_s - pack.anchor_s < LONGEST_STEP_S:
        if abs(charge) < STEP_CHARGE and abs(load_change_v) < STEP_LOAD_V:
            return
        _measure(prior, pack, gaussian, charge, load_change_v)
    pack.anchored, pack.anchor_s, pack.anchor_v, pack.anchor_count = 1, pack.block_s, pack.block_v, pack.block_count
    pack.anchor_variance = 1 / pack.block_weight
    for term in range(TERMS):
        pack.anchor_rates[term] = pack.block_rates[term]


@internal
def _measure(prior: Prior, pack: Record, gaussian: Record, charge: float, load_change_v: float) -> None:
    first_v = open_circuit_v(pack, pack.anchor_v, pack.anchor_rates)
    second_v = open_circuit_v(pack, pack.block_v, pack.block_rates)
    slope = slope_v(prior, pack, first_v, second_v)
    _, knot, up = _place(prior.knots, pack.curve_family, (first_v + second_v) / 2)
    jacobian, covariance, curve, terms_v = gaussian.jacobian, gaussian.covariance, pack.curve, prior.terms_v
    load(gaussian, pack.curve_root, CURVE_ORDER)
    for index in range(KNOTS):
        jacobian[index] = 0.0
        covariance[index * (CURVE_ORDER + 1)] += SLOPE_DRIFT**2
    jacobian[knot], jacobian[knot + 1] = slope * charge * (1 - up), slope * charge * up
    for term in range(TERMS):
        jacobian[KNOTS + term] = pack.block_rates[term] - pack.anchor_rates[term]
        covariance[(KNOTS + term) * (CURVE_ORDER + 1)] += (TERM_DRIFT * _scale_v(terms_v, pack.family, term)) ** 2
    miscounted = OFFSET_RATE * (pack.block_s - pack.anchor_s) / SECONDS_PER_HOUR
    noise = STEP_NOISE_V**2 + pack.anchor_variance + 1 / pack.block_weight + (slope * miscounted) ** 2
    noise += STEP_NOISE_SHARE**2 * ((slope * charge) ** 2 + (load_change_v * max(slope / KNEE_SLOPE_V, 1.0)) ** 2)
    innovation_variance = project(covariance, jacobian, noise, gaussian.cross, CURVE_ORDER)
    limit_v = MOST_INNOVATION * math.sqrt(innovation_variance)
    innovation_v = min(max(second_v - first_v - slope * charge, -limit_v), limit_v)
    update(curve, covariance, gaussian.cross, innovation_variance, innovation_v, CURVE_ORDER)
    store(gaussian, pack.curve_root, CURVE_ORDER)
    for index in range(KNOTS):
        curve[index] = min(max(curve[index], -MOST_LOG_FACTOR), MOST_LOG_FACTOR)
    for term in range(TERMS):
        curve[KNOTS + term] = max(curve[KNOTS + term], LEAST_OHMIC_SHARE * terms_v[pack.family, 0] * (term == 0))
