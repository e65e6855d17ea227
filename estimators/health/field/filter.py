"""A Kalman filter that lays counted charge against the depth of discharge that voltages show.

    depth = size · u(v − (1 + ρ) η − m h; slip) + lead · i_slow + Σ cₖ φₖ        capacity = size · (1 − slip)

Charge is in capacities of the model's cell. The voltage is the regressor, and the count is what it explains. That
keeps the equation all but linear, so shallow cycles, which tell nothing of the capacity, leave it where it was.
"""

import math
from typing import Any

import numpy as np

from estimators.circuit.equations import (
    CHANNELS,
    HYSTERESIS,
    OCV,
    SIGN,
    Circuit,
    coefficient,
    place_soc,
    place_temperature,
)
from estimators.filtering.compiled import internal
from estimators.filtering.kalman import project, update
from estimators.health.field.electrodes import MODES, Electrodes, depth_at
from estimators.interface import ROOM_TEMPERATURE_C, Floats

(
    DEPTH,  # the charge drawn since full
    OFFSET,  # what the current sensor reads too high, in C
    SIZE,  # of the electrodes, against the model's; a sensor's gain is in it too
    SLIP,  # the share of the rest that lost lithium cuts off
    FADE,  # of the capacity, for each cycle
    RESISTANCE,  # ρ
    LEAD,  # hours of the slow current by which the particles' surface runs ahead of their bulk
    HYSTERESIS_V,  # m, in V: the hysteresis beyond the model's
    MODE,
) = range(9)
ORDER = MODE + MODES

Record = Any
"""One element of a numpy record array, whose fields are attributes."""
WORKSPACE = np.dtype([("covariance", "f8", (ORDER * ORDER,)), ("jacobian", "f8", (ORDER,)), ("cross", "f8", (ORDER,))])

# Priors.
USUAL_SIZE, USUAL_SLIP = 1.0, 0.02  # most batteries are met with a little wear
OFFSET_STD, SIZE_STD, SLIP_STD, FADE_STD = 0.005, 0.14, 0.07, 0.002
RESISTANCE_STD, LEAD_STD, HYSTERESIS_STD = 0.5, 0.08, 0.005
UNKNOWN_VARIANCE = 1e3  # of a depth that could be anything
FIRST_VARIANCE = SIZE_STD**2 + SLIP_STD**2

# Random walks for each root cycle.
DAYS_PER_CYCLE = 5.0  # so many days age a cell about as much as a cycle does
SIZE_WALK, SLIP_WALK, FADE_WALK = 0.0015, 0.002, 0.00003
SLIP_SHARE = 0.5  # of the fade
OFFSET_WALK, RESISTANCE_WALK, LEAD_WALK, HYSTERESIS_WALK = 1e-4, 0.03, 0.005, 0.0003
CURVE_CYCLES = 300.0  # in which the curve's error renews itself, as ageing bends it in other ways too
RESISTANCE_PER_ROOT_K = 0.02  # for the model's law of temperature is not the battery's
COUNT_WALK = 0.003  # for each root capacity that passes

# A reading's standard deviation. These add in squares, and are set high as neighbouring readings err alike.
LOAD_SHARE = 0.25  # of the overpotential
LEAD_H = 0.05  # times the slow current
BEST_READING_STD, SHIFT_SHARE = 0.008, 0.5  # of SoC, and a share of the curve's shift for what its modes leave out
FULL_STD = 0.008
WORST_STD = 0.025  # a voltage that leaves SoC more open than this is not read
DIFFUSION_PER_K = 0.035  # by which the lead grows in the cold

HUBER_STDS, JUMP_STDS = 2.5, 5.0  # an innovation beyond the first counts less; beyond the second, the count has jumped
LEAST_SLIP = -0.03  # no cell gains lithium; and a knee that was moved out of sight would never be corrected
LEAST_SIZE, MOST_SLIP, RESISTANCES = 0.05, 0.6, (-0.9, 10.0)  # keep the equations defined
_SIGMA, _SLIP_STEP = math.sqrt(3), 0.02  # of central differences: Gauss and Hermite's, and one in the slip
_OUTER_WEIGHT = 1 / 6
NOT_RESISTIVE = (OCV, SIGN, HYSTERESIS)  # among the circuit's channels


@internal
def start(mean: Floats, covariance: Floats) -> None:
    stds = (
        math.sqrt(UNKNOWN_VARIANCE),
        OFFSET_STD,
        SIZE_STD,
        SLIP_STD,
        FADE_STD,
        RESISTANCE_STD,
        LEAD_STD,
        HYSTERESIS_STD,
    )
    for row in range(ORDER):
        mean[row] = 0.0
        for column in range(ORDER):
            covariance[row * ORDER + column] = 0.0
        covariance[row * ORDER + row] = stds[row] ** 2 if row < MODE else 1.0
    mean[DEPTH], mean[SIZE], mean[SLIP] = 0.5, USUAL_SIZE, USUAL_SLIP


@internal
def _add(mean: Floats, covariance: Floats, target: int, source: int, factor: float) -> None:
    """x[target] += factor · x[source]."""
    mean[target] += factor * mean[source]
    for other in range(ORDER):
        covariance[target * ORDER + other] += factor * covariance[source * ORDER + other]
    for other in range(ORDER):
        covariance[other * ORDER + target] += factor * covariance[other * ORDER + source]


@internal
def widen(covariance: Floats, index: int, variance: float) -> None:
    covariance[index * ORDER + index] += variance


@internal
def predict(mean: Floats, covariance: Floats, hours: float, cycles: float, warming_k: float) -> None:
    """The time update but for the count: `hours` of logged current, and `cycles` of ageing."""
    _add(mean, covariance, DEPTH, OFFSET, hours)
    _add(mean, covariance, SIZE, FADE, -(1 - SLIP_SHARE) * cycles)
    _add(mean, covariance, SLIP, FADE, SLIP_SHARE * cycles)
    walks = (0.0, OFFSET_WALK, SIZE_WALK, SLIP_WALK, FADE_WALK, RESISTANCE_WALK, LEAD_WALK, HYSTERESIS_WALK)
    kept = math.exp(-cycles / CURVE_CYCLES)
    for row in range(MODE):
        widen(covariance, row, walks[row] ** 2 * cycles)
    for row in range(MODE, ORDER):
        _add(mean, covariance, row, row, kept - 1)
        widen(covariance, row, 1 - kept**2)
    covariance[RESISTANCE * ORDER + RESISTANCE] += RESISTANCE_PER_ROOT_K**2 * warming_k


@internal
def capacity(mean: Floats, work: Record) -> tuple[float, float]:
    """The capacity and its variance. It leaves their Jacobian and cross covariance in `work`."""
    for row in range(ORDER):
        work.jacobian[row] = 0.0
    work.jacobian[SIZE], work.jacobian[SLIP] = 1 - mean[SLIP], -mean[SIZE]
    return mean[SIZE] * (1 - mean[SLIP]), project(work.covariance, work.jacobian, 0.0, work.cross, ORDER)


@internal
def take_capacity(mean: Floats, work: Record, measured: float, variance: float) -> None:
    """Take a figure that may rest on the same charge. The filter ends no surer than the surer of the two was."""
    own, own_variance = capacity(mean, work)
    if (measured - own) ** 2 > HUBER_STDS**2 * (own_variance + variance):
        work.covariance[SIZE * ORDER + SIZE] += (measured - own) ** 2
        own_variance = capacity(mean, work)[1]
    if own_variance > variance:
        update(mean, work.covariance, work.cross, own_variance**2 / (own_variance - variance), measured - own, ORDER)
        _bound(mean, work.covariance)


@internal
def read_full(mean: Floats, work: Record) -> tuple[float, float]:
    """As `read`, at the end of a charge."""
    for row in range(ORDER):
        work.jacobian[row] = 1.0 if row == DEPTH else 0.0
    return -mean[DEPTH], FULL_STD**2


@internal
def read(
    mean: Floats, work: Record, circuit: Circuit, electrodes: Electrodes, family: int, voltage_v: float,
    regressors: Floats, slow_rate: float, temperature_c: float,
) -> tuple[float, float, float]:  # fmt: skip
    """The innovation of a voltage, its noise's variance, and the SoC that it shows, or NaN. Sets the Jacobian."""
    size, slip, side = mean[SIZE], mean[SLIP], regressors[HYSTERESIS]
    soc = 1 - mean[DEPTH] / (size * (1 - slip))
    load_v = open_v = 0.0
    for _ in range(2):  # the circuit is looked up at the SoC that the count gives, and then at the voltage's
        load_v, other_v = _overpotentials(circuit, regressors, soc, temperature_c, electrodes.usual_c)
        open_v = voltage_v - (1 + mean[RESISTANCE]) * load_v - other_v - mean[HYSTERESIS_V] * side
        soc = 1 - depth_at(electrodes, family, slip, open_v) / (1 - slip)
    noise_v2 = electrodes.level_v**2 + (LOAD_SHARE * load_v) ** 2 * max(1 + mean[RESISTANCE], 1.0) ** 2
    blur_v2 = noise_v2 + load_v**2 * work.covariance[RESISTANCE * ORDER + RESISTANCE]
    blur_v = math.sqrt(blur_v2 + side**2 * work.covariance[HYSTERESIS_V * ORDER + HYSTERESIS_V])
    depth, per_v, bend = _blurred(electrodes, family, slip, open_v, blur_v)
    if math.hypot(per_v * blur_v, bend) > WORST_STD:
        return 0.0, 0.0, math.nan
    per_slip = _blurred(electrodes, family, slip + _SLIP_STEP, open_v, blur_v)[0]
    per_slip = (per_slip - _blurred(electrodes, family, slip - _SLIP_STEP, open_v, blur_v)[0]) / (2 * _SLIP_STEP)
    lead_rate = slow_rate * math.exp(DIFFUSION_PER_K * (ROOM_TEMPERATURE_C - temperature_c))
    jacobian, point = work.jacobian, place_soc(soc)[0]
    jacobian[DEPTH], jacobian[OFFSET], jacobian[FADE] = 1.0, 0.0, 0.0
    jacobian[SIZE], jacobian[SLIP], jacobian[LEAD] = -depth, -size * per_slip, -lead_rate
    jacobian[RESISTANCE], jacobian[HYSTERESIS_V] = size * per_v * load_v, size * per_v * side
    shown = size * depth + mean[LEAD] * lead_rate
    for mode in range(MODES):
        jacobian[MODE + mode] = -electrodes.modes[family, point, mode]
        shown += mean[MODE + mode] * electrodes.modes[family, point, mode]
    variance = per_v**2 * noise_v2 + 2 * bend**2 + (LEAD_H * lead_rate) ** 2 + BEST_READING_STD**2
    return shown - mean[DEPTH], variance + (SHIFT_SHARE * electrodes.shift_stds[family, point]) ** 2, soc


@internal
def _overpotentials(
    circuit: Circuit, regressors: Floats, soc: float, temperature_c: float, usual_c: float
) -> tuple[float, float]:
    """What the resistances add to the curve at its usual temperature, and what hysteresis and warmth do."""
    point, up = place_soc(soc)
    layer, warm = place_temperature(circuit, usual_c)
    load_v, other_v = 0.0, -coefficient(circuit.table, layer, warm, point, up, OCV)
    layer, warm = place_temperature(circuit, temperature_c)
    for channel in range(CHANNELS):
        term_v = coefficient(circuit.table, layer, warm, point, up, channel) * regressors[channel]
        load_v, other_v = (load_v + term_v, other_v) if channel not in NOT_RESISTIVE else (load_v, other_v + term_v)
    return load_v, other_v


@internal
def _blurred(
    electrodes: Electrodes, family: int, slip: float, open_v: float, std_v: float
) -> tuple[float, float, float]:
    """For an uncertain voltage: the mean of u, its slope in 1/V, and what the curve's bend adds to that mean."""
    middle = depth_at(electrodes, family, slip, open_v)
    above = depth_at(electrodes, family, slip, open_v + _SIGMA * std_v)
    below = depth_at(electrodes, family, slip, open_v - _SIGMA * std_v)
    bend = _OUTER_WEIGHT * (above + below - 2 * middle)
    return middle + bend, (above - below) / (2 * _SIGMA * std_v), bend


@internal
def correct(mean: Floats, work: Record, innovation: float, variance: float, broken: bool, parked: bool) -> float:
    """The measurement update. Gives the innovation in standard deviations, or 0 if a gap explains it.

    Where the count is `broken`, or the reading refutes it, it starts anew. Merely widened, it would tell that much SoC
    can pass with little charge, and so shrink the capacity. A reading refutes it sooner if the battery was `parked`.
    """
    total = project(work.covariance, work.jacobian, variance, work.cross, ORDER)
    stds = abs(innovation) / math.sqrt(total)
    explained = broken or (parked and stds > HUBER_STDS)
    if explained or stds > JUMP_STDS:
        work.covariance[DEPTH * ORDER + DEPTH] += UNKNOWN_VARIANCE
        total = project(work.covariance, work.jacobian, variance, work.cross, ORDER)
    elif stds > HUBER_STDS:
        total *= stds / HUBER_STDS
    update(mean, work.covariance, work.cross, total, innovation, ORDER)
    _bound(mean, work.covariance)
    return 0.0 if explained else stds


@internal
def _bound(mean: Floats, covariance: Floats) -> None:
    """The slip is projected onto its bounds, so that the states that it had made up for move with it."""
    pull = (min(max(mean[SLIP], LEAST_SLIP), MOST_SLIP) - mean[SLIP]) / covariance[SLIP * ORDER + SLIP]
    for row in range(ORDER):
        mean[row] += pull * covariance[row * ORDER + SLIP]
    mean[SIZE] = max(mean[SIZE], LEAST_SIZE)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], RESISTANCES[0]), RESISTANCES[1])
