"""The fused estimator's measurement equation: the voltage that a Gaussian expects, its Jacobian and its errors."""

import math
from typing import NamedTuple

from estimators.circuit.equations import (
    BEND,
    BEND_RATE,
    BRANCH,
    HYSTERESIS,
    MOST_WEAR,
    NEW_SOH,
    OCV,
    SERIES,
    SIGN,
    STRANDED_POWER,
    Circuit,
    place_soc,
)
from estimators.filtering.compiled import Record, internal
from estimators.health.ageing.equations import place_knot
from estimators.health.ageing.prior import BEND_SHARE, CHARGING, DRAINING, HYSTERESIS_V
from estimators.health.ageing.prior import CURVE as CORRECTION
from estimators.interface import Floats
from estimators.methods.fused.blocks import MIDDLE, QUICK, QUICKEST, SLOW, Block, lags
from estimators.methods.fused.gaussian import project
from estimators.methods.fused.prior import FULL_POINT, LEAST_KNEE_V, SURFACE_SOC, Prior
from estimators.methods.fused.state import (
    BIAS,
    CURVE,
    FAST_RESISTANCE,
    MIDDLE_RESISTANCE,
    OFFSET,
    ORDER,
    POLARISATION,
    SCALE,
    SLOW_RESISTANCE,
    SOC,
)
from estimators.methods.fused.tuning import Tuning

SIGMA_POINT = math.sqrt(3)  # the central difference's step, in standard deviations: the best for a Gaussian
LEAST_STEP = 0.006  # and in SoC at least, which is about the tables' own step
BEND_NOISE = 2.5  # times what a straight line misses of the curve, which repeats from block to block
LEAST_RESISTANCE = 0.05  # the lowest factor on a resistance
NOISY_RESISTANCE = 0.3  # a factor that is estimated below this still has the errors of this one
HIGHEST_SOC = 1.003  # the count is cut off here,
OVERFILLED_SOC = 1.25  # but runs on to here while a plateau charges, so that the knee shows how far off it was
KNEE_SHARE, KNEE_BEYOND_V = 0.45, 0.14  # a voltage is on the knee from this share of it, up to so far beyond it
KNEE_STD, KNEE_SOC_PER_V = 0.01, 0.15  # of the SoC there, and how much lower that is for each V of overpotential
KNEE_SPAN = 0.05  # some surface charge may last for this much discharge
KNEE_SLOPE_V = 6.0  # for each capacity: it turns that SoC into volts, so that likelihoods compare
SURFACE_NOISE = 0.25  # the share of the surface charge that is uncertain
LEAST_HYSTERESIS_V = 0.008  # a fit on discharges alone may find none
MIDDLE_PER_SLOW = 3.0  # the middle branch's current varies so much more than the slow one's


class Terms(NamedTuple):
    """The circuit's voltage at one SoC, in parts. The three branches' are before the learned factors."""

    rest_v: float
    surface_v: float
    fast_v: float
    middle_v: float
    slow_v: float
    load_v: float
    """Those three together, after the factors."""


@internal
def _coefficient(prior: Prior, family: int, block: Block, point: int, up: float, channel: int) -> float:
    tables, layer = prior.tables, block.layer
    cold = tables[family, layer, point, channel] * (1 - up) + tables[family, layer, point + 1, channel] * up
    warm = tables[family, layer + 1, point, channel] * (1 - up) + tables[family, layer + 1, point + 1, channel] * up
    return cold + block.warm * (warm - cold)


@internal
def _along(values: Floats, first: int, knots: Floats, soc: float) -> float:
    """A line through learned values, of which the first is at that place."""
    knot, up, _ = place_knot(knots, *place_soc(soc))
    return values[first + knot] * (1 - up) + values[first + knot + 1] * up


@internal
def _terms(gaussian: Record, battery: Record, block: Block, circuit: Circuit, prior: Prior, soc: float) -> Terms:
    family, (point, up), regressors = gaussian.family, place_soc(soc), battery.block_regressors
    rest_v = fast_v = middle_v = slow_v = lagging_ohm = 0.0
    for channel in range(SLOW + 1):
        coefficient = _coefficient(prior, family, block, point, up, channel)
        if channel == OCV or channel == SIGN or channel == HYSTERESIS:  # noqa: SIM109  (a tuple would be searched)
            rest_v += coefficient * regressors[channel]
            continue
        term_v = coefficient * block.drops[channel] * regressors[channel]
        lagging_ohm += coefficient * block.drops[channel] * lags(circuit, channel)
        if channel <= QUICKEST:
            fast_v += term_v
        elif channel < SLOW:
            middle_v += term_v
        else:
            slow_v = term_v
    if family == block.family:
        # Above the foot of a knee the correction stays level, as the knee is read apart.
        top = SURFACE_SOC if prior.surface_v[family, -1] > LEAST_KNEE_V else OVERFILLED_SOC
        found, surface, current_a = block.found, soc + block.lead_soc, regressors[MIDDLE]
        rest_v += _along(found, CORRECTION, prior.knots, min(surface, top))
        rest_v += found[HYSTERESIS_V] * regressors[HYSTERESIS] - _coefficient(prior, family, block, point, up, OCV)
        rest_v += _coefficient(prior, family, block, *place_soc(surface), OCV)
        further = _along(found, CHARGING if current_a > 0 else DRAINING, prior.load_knots, soc)
        further += found[BEND_SHARE] * (2 / (1 + abs(current_a) / circuit.capacity_ah / BEND_RATE) - 1)
        middle_v += lagging_ohm * further * current_a
    surface_v = prior.surface_v[family, point] * (1 - up) + prior.surface_v[family, point + 1] * up
    load_v = gaussian.belief[FAST_RESISTANCE] * fast_v + gaussian.belief[MIDDLE_RESISTANCE] * middle_v
    return Terms(rest_v, surface_v, fast_v, middle_v, slow_v, load_v + gaussian.belief[SLOW_RESISTANCE] * slow_v)


@internal
def _drop_v(prior: Prior, family: int, block: Block, point: int, up: float, channel: int, circuit: Circuit) -> float:
    """What a channel drops for a small, steady current of 1C."""
    per_rate = 1 / BEND_RATE if channel == BEND else circuit.capacity_ah
    return _coefficient(prior, family, block, point, up, channel) * block.drops[channel] * per_rate


@internal
def linearise(gaussian: Record, battery: Record, block: Block, circuit: Circuit, prior: Prior, tuning: Tuning) -> None:
    """Set the Jacobian, the innovation and its variance, by central differences around the Gaussian's `belief`."""
    family, jacobian, belief = gaussian.family, gaussian.jacobian, gaussian.belief
    soc = belief[SOC] - block.lead
    step = max(SIGMA_POINT * math.sqrt(gaussian.belief_variance[SOC]), LEAST_STEP)
    centre = _terms(gaussian, battery, block, circuit, prior, soc)
    above = _terms(gaussian, battery, block, circuit, prior, soc + step)
    below = _terms(gaussian, battery, block, circuit, prior, soc - step)
    rise_v = above.rest_v - centre.rest_v + tuning.shape_trust * (above.load_v - centre.load_v)
    fall_v = centre.rest_v - below.rest_v + tuning.shape_trust * (centre.load_v - below.load_v)
    bend_v = (rise_v - fall_v) / (2 * SIGMA_POINT**2)

    point, up = place_soc(soc)
    fast_v = 0.0
    for channel in (SERIES, BEND, QUICKEST):
        fast_v += _drop_v(prior, family, block, point, up, channel, circuit)
    quick_v = _drop_v(prior, family, block, point, up, QUICK, circuit)
    middle_v = _drop_v(prior, family, block, point, up, MIDDLE, circuit)
    slow_v = _drop_v(prior, family, block, point, up, SLOW, circuit) * max(belief[SLOW_RESISTANCE], NOISY_RESISTANCE)

    jacobian[SOC], jacobian[SCALE], jacobian[POLARISATION] = (rise_v + fall_v) / (2 * step), 0.0, slow_v
    steady_v = belief[FAST_RESISTANCE] * fast_v + belief[MIDDLE_RESISTANCE] * (quick_v + middle_v) + slow_v
    jacobian[OFFSET] = -steady_v if block.offset_h else 0.0
    jacobian[FAST_RESISTANCE], jacobian[MIDDLE_RESISTANCE] = centre.fast_v, centre.middle_v
    jacobian[SLOW_RESISTANCE] = centre.slow_v
    bias_v, sag_v = _bias_v(gaussian, battery, block, circuit, prior, tuning, soc, centre)
    curve_v = prior.curve_stds_v[family, point] * (1 - up) + prior.curve_stds_v[family, point + 1] * up
    if family == block.family:
        curve_v = min(
            curve_v, math.hypot(_along(block.curve_stds_v, 0, prior.knots, soc), tuning.learned_curve * curve_v)
        )
        bias_v *= tuning.learned_bias
    jacobian[BIAS], jacobian[CURVE] = bias_v, curve_v

    # The regressors already have the believed offset taken out.
    predicted_v = centre.rest_v + centre.load_v + bend_v + jacobian[OFFSET] * (belief[OFFSET] - battery.offset)
    predicted_v += bias_v * belief[BIAS] + curve_v * belief[CURVE] + jacobian[POLARISATION] * belief[POLARISATION]
    for row in range(ORDER):
        predicted_v += jacobian[row] * (gaussian.mean[row] - belief[row])
    innovation_v = block.voltage_v - predicted_v
    left_v = min(max(innovation_v, 0.0), above.surface_v)  # any part of the surface charge may be left
    gaussian.innovation, gaussian.load_v = innovation_v - left_v, centre.load_v

    # What the middle branch held before a jump is unknown until it has forgotten it.
    unknown = gaussian.jumped and math.exp(-battery.search_s / circuit.time_constants_s[MIDDLE - BRANCH])
    white_variance = (
        tuning.white_v**2
        + tuning.white_scatter**2 * battery.scatter_v2
        + (tuning.white_load * centre.load_v) ** 2
        + (0.0 if battery.searching else (tuning.white_bias * bias_v) ** 2)
        + (tuning.white_sag * sag_v) ** 2
        + (SURFACE_NOISE * left_v) ** 2
        + (BEND_NOISE * bend_v) ** 2
        + (unknown * middle_v * MIDDLE_PER_SLOW) ** 2 * gaussian.covariance[POLARISATION, POLARISATION]
    )
    gaussian.highest_soc, gaussian.on_knee, knee_v = HIGHEST_SOC, 0.0, prior.surface_v[family, -1]
    if knee_v > LEAST_KNEE_V:
        load_v, full_v = max(centre.load_v, 0.0), _coefficient(prior, family, block, FULL_POINT, 0.0, OCV)
        above_v, margin_v = block.voltage_v - full_v - load_v, load_v / 2 + 2 * tuning.bias_cold_v * block.cold_k
        if block.settled and KNEE_SHARE * knee_v + margin_v < above_v < knee_v + KNEE_BEYOND_V:
            white_variance, gaussian.on_knee = _read_knee(gaussian, load_v), 1.0
        elif block.charging:
            gaussian.highest_soc = OVERFILLED_SOC
    project(gaussian, white_variance)


@internal
def _read_knee(gaussian: Record, load_v: float) -> float:
    """A voltage on the knee says that the battery is all but full, and no more. Gives the white noise's variance.

    It counts once: read as a curve, block after block, it would say that SoC stands still while charge flows.
    """
    std = KNEE_STD + KNEE_SOC_PER_V * load_v / 2
    soc = 1 - KNEE_SOC_PER_V * load_v
    known = gaussian.belief_variance[SOC] < std**2 and soc - KNEE_SPAN < gaussian.belief[SOC] < soc + 2 * std
    for row in range(ORDER):
        gaussian.jacobian[row] = gaussian.jacobian[row] if row in (BIAS, CURVE) and not known else 0.0
    gaussian.jacobian[SOC] = 0.0 if known else KNEE_SLOPE_V
    gaussian.innovation = gaussian.jacobian[SOC] * (soc - gaussian.mean[SOC])
    return (KNEE_SLOPE_V * std) ** 2


@internal
def _bias_v(
    gaussian: Record, battery: Record, block: Block, circuit: Circuit, prior: Prior, tuning: Tuning, soc: float,
    terms: Terms,
) -> tuple[float, float]:  # fmt: skip
    """The standard deviation of the voltage error that differs from run to run, and the sag."""
    family, (point, up) = gaussian.family, place_soc(soc)
    cold_v, warm_v = prior.bias_v[family, block.layer, point], prior.bias_v[family, block.layer + 1, point]
    polarisation_v = terms.load_v - gaussian.belief[FAST_RESISTANCE] * terms.fast_v
    novelty = min(abs(math.log(battery.resistance)), 1.0)
    # Near empty, a loaded cell's surface runs out before its bulk does, and a worn cell stops with charge left in it.
    wear = min(max(NEW_SOH - 1 / battery.scale, 0.0), MOST_WEAR)
    ahead = tuning.sag_span * max(-polarisation_v, 0.0) + wear * max(1 - soc, 0.0) ** STRANDED_POWER
    lower = _terms(gaussian, battery, block, circuit, prior, soc - ahead)
    sag_v = terms.rest_v + terms.load_v - lower.rest_v - lower.load_v
    hysteresis_v = max(_coefficient(prior, family, block, point, up, HYSTERESIS), LEAST_HYSTERESIS_V)
    variance = (
        (cold_v + block.warm * (warm_v - cold_v)) ** 2
        + (tuning.bias_polarisation**2 + (tuning.bias_novelty * novelty) ** 2 + wear**2) * polarisation_v**2
        + tuning.bias_scatter**2 * battery.slow_scatter_v2
        + (tuning.bias_sag * sag_v) ** 2
        + (tuning.bias_cold_v * block.cold_k) ** 2
        + (tuning.bias_extrapolation_v * block.beyond_k) ** 2
        + (battery.hysteresis_std**2 + (tuning.bias_hysteresis * block.unusual) ** 2) * hysteresis_v**2
    )
    return math.sqrt(variance), sag_v
