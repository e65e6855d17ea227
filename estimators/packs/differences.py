"""A cell's slow differences from its pack, by a Kalman filter after Plett's delta filters (EVS24, 2009).

Over a block of samples, a cell's mean voltage differs from the median cell's by

    d = S (charge + swing (z − 1)) + resistance η + offset + σ bias + white noise

where z is the pack's SoC, η its overpotential, and S the slope of its curve between the two cells. Between blocks the
charge falls by the leak. The bias stands for what the model gets wrong for hours at a time, so σ is large where the
curve is flat or not yet learned, and under load.

A *belief* is such a filter: a cell's own, or one of the explanations that `trials` weighs for it.
"""

import math

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.filtering.kalman import project, renew_bias, update_by_reciprocal
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.packs import curve
from estimators.packs.algebra import MAD_TO_STD, load, median, store
from estimators.packs.prior import KNEE_SLOPE_V
from estimators.packs.state import (
    BIAS,
    CELL_ORDER,
    CHARGE,
    HYSTERESIS,
    LEAK,
    MEAN,
    MISREADS,
    OFFSET,
    RESISTANCE,
    SENSOR_FAULT,
    SWING,
)

SECONDS_PER_DAY = 24 * SECONDS_PER_HOUR

# Each state's standard deviation at first, and its random walk in a day. The priors cover faulty cells too.
CHARGE_STD, CHARGE_DRIFT = 0.08, 2e-4  # balancing moves charge by a few tenths of a percent in a month
SWING_STD, SWING_DRIFT = 0.04, 3e-4
LEAK_STD, LEAK_DRIFT = 0.01, 5e-5  # with the drift of charge, a new leak is followed in about a week
LEAK_DRIFT_SHARE = 0.05  # a short also drifts by this share of itself; a sudden change is left to a trial
RESISTANCE_STD, RESISTANCE_DRIFT = 0.3, 0.01
OFFSET_STD_V, MOST_OFFSET_V = 0.0015, 0.003  # sound cell monitors are specified to 2 or 3 mV
FIRST_STDS = (CHARGE_STD, SWING_STD, LEAK_STD, RESISTANCE_STD, OFFSET_STD_V, 1.0)

# The bias.
BIAS_V = 0.0007  # the entropic voltage of a few degrees, and the drift of a voltmeter
BIAS_HYSTERESIS_SHARE = 0.15  # cells stand at different places in their hysteresis
BIAS_LOAD_SHARE, BIAS_RESISTANCE_SHARE = 0.03, 0.25  # of the pack's overpotential, and of the cell's difference in it
BIAS_OFFSET_SHARE = 0.05  # of the error of a reading that is wrong
LEAST_SLOPE_ERROR, MOST_SLOPE_ERROR = 0.1, 0.3  # as shares
BEND_ERROR = 0.5  # and more where the curve bends between two cells, for each factor of e in its slope
KNEE_ERROR, MOST_KNEE_SHARE = 2.5, 0.35
"""A cell goes further into the curve's ends than its pack, whose slope there may be several times the learned one. So
the error is this many times the predicted difference, up to this share of the measured one."""
FLAT_SLOPE_V = 0.06  # a slope's error in V for each capacity, which on a plateau is as large as the slope
VOLTAGE_ERROR_V = 0.015  # of the open-circuit voltage at which the slope is looked up
FAR_V = 0.03  # cells that are further apart may stand on a knee and on a plateau, which hides how far the one is
BIAS_CHARGE_PER_SLOPE, MOST_BIAS_CHARGE = 0.001, 0.006  # the steeper its curve, the less alike in shape are two cells'
BIAS_SOC, BIAS_SPAN_V, BIAS_DAYS = 0.15, 0.15, 2.0  # the bias is correlated over this much SoC or voltage, this long
WHITE_V, WHITE_LOAD_SHARE = 0.0005, 0.02  # a block's own error, and as a share of the change in overpotential
EXTREME_STDS = 2.5  # how far out the highest of a hundred readings lies

GATE_STDS = 4.0  # a block beyond this is left out
MOST_SWING, MOST_LEAK, MOST_RESISTANCE = 3.0, 5.0, 100.0  # far beyond any working cell; they keep the figures finite
LEAST_SWING, LEAST_RESISTANCE = -0.6, -0.9

ROOM_STDS, BEYOND_SOC = 2.0, 0.04  # on the pack's SoC; and how far beyond the model's ends a cell may stand
FEWEST_FOR_SCATTER = 6  # cells, for their median innovation to say anything of the noise


@internal
def begin(cells: Records) -> None:
    """Give every cell the prior."""
    for number in range(len(cells)):
        for state in range(CELL_ORDER):
            cells[number].root[state * (state + 3) // 2] = FIRST_STDS[state]


@inlined
def depth(pack: Record, soc: float) -> float:
    """The regressor of the swing: z − 1, in rated capacities."""
    return (soc - 1) * pack.capacity


@inlined
def charge_at(pack: Record, belief: Record, soc: float) -> float:
    """A cell's difference in charge when the pack is at this SoC."""
    return belief.mean[CHARGE] + belief.mean[SWING] * depth(pack, soc)


@inlined
def load_of(pack: Record, number: int, load_v: float) -> float:
    """The regressor of the resistance. The extremes move apart under load, whichever its sign."""
    return (number - MEAN) * abs(load_v) if pack.extremes else load_v


@inlined
def trusted(cell: Record) -> bool:
    """Whether the cell has readings in this block that can be used. A steady error of its voltmeter is allowed for."""
    return cell.block_weight > 0 and (cell.cause == MISREADS or not cell.findings & 1 << SENSOR_FAULT)


@internal
def describe_block(pack: Record, cells: Records, work: Records, values: Floats, block: Record, days: float) -> None:
    """Work out what all beliefs share of the block that has just closed, `days` after the one before."""
    block.days, block.rest_v = days, curve.open_circuit_v(pack, pack.block_v, pack.block_rates)
    rest_v, count = block.rest_v, 0
    block.travel = abs(pack.block_soc - pack.filtered_soc)
    block.kept = math.exp(-max(block.travel / BIAS_SOC, abs(rest_v - pack.filtered_v) / BIAS_SPAN_V) - days / BIAS_DAYS)
    block.slope_v = curve.slope_v(pack, rest_v, rest_v)
    lower = curve.slope_v(pack, rest_v - VOLTAGE_ERROR_V, rest_v - VOLTAGE_ERROR_V)
    upper = curve.slope_v(pack, rest_v + VOLTAGE_ERROR_V, rest_v + VOLTAGE_ERROR_V)
    block.slope_variance = LEAST_SLOPE_ERROR**2 + curve.slope_std(pack, rest_v) ** 2 + math.log(upper / lower) ** 2 / 4
    block.bias_variance = (
        BIAS_V**2 + (BIAS_HYSTERESIS_SHARE * pack.terms_v[HYSTERESIS]) ** 2 + pack.resolution_v**2 / 12
    )
    if pack.extremes:  # what scatters the readings also drives the extremes apart
        block.bias_variance += EXTREME_STDS**2 * pack.block_rows / pack.block_weight
    block.load_change_v = abs(pack.block_load_v - pack.filtered_load_v) if pack.blocks else 0.0

    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        if trusted(cell):
            own.load_v, mean_v = load_of(pack, number, pack.block_load_v), cell.block_sum_v / cell.block_weight
            own.voltage_v, voltage_v = mean_v + cell.mean[RESISTANCE] * own.load_v, mean_v - cell.mean[OFFSET]
            own.noise = (
                1 / cell.block_weight + max(cell.block_square / cell.block_weight - mean_v**2, 0.0) / pack.block_rows
            )
            own.slope_v = _chord_v(pack, rest_v, voltage_v)
            charge = charge_at(pack, cell, pack.block_soc) - cell.mean[LEAK] * days
            own.innovation_v = values[count] = voltage_v - own.slope_v * charge
            count += 1
    # What all cells share is the error of the reference.
    block.shared_v = work[MEAN].innovation_v if pack.extremes and trusted(cells[MEAN]) else median(values, count)
    for index in range(count):
        values[index] = abs(values[index] - block.shared_v)
    scatter_v = MAD_TO_STD * median(values, count) if count >= FEWEST_FOR_SCATTER else 0.0
    block.white_variance = (
        WHITE_V**2 + max(scatter_v**2, pack.resolution_v**2 / 24) + (WHITE_LOAD_SHARE * block.load_change_v) ** 2
    )


@internal
def _chord_v(pack: Record, rest_v: float, voltage_v: float) -> float:
    """The slope between the pack and a cell that stands so far above it.

    No cell is far beyond empty or full, which bounds the slope where a load hides the curve's end.
    """
    room = (pack.block_soc if voltage_v < 0 else 1 - pack.block_soc) + ROOM_STDS * pack.soc_std + BEYOND_SOC
    return max(curve.slope_v(pack, rest_v, rest_v + voltage_v), abs(voltage_v) / (room * pack.capacity))


@internal
def predict(belief: Record, block: Record, gaussian: Record) -> None:
    """Bring a belief up to the block. Its covariance is then in `gaussian`, until `settle`."""
    load(gaussian, belief.root, CELL_ORDER)
    covariance, days, leak_drift = (
        gaussian.covariance,
        block.days,
        max(LEAK_DRIFT, LEAK_DRIFT_SHARE * belief.mean[LEAK]),
    )
    belief.mean[CHARGE] -= belief.mean[LEAK] * days
    for other in range(CELL_ORDER):
        covariance[CHARGE * CELL_ORDER + other] -= days * covariance[LEAK * CELL_ORDER + other]
    for other in range(CELL_ORDER):
        covariance[other * CELL_ORDER + CHARGE] -= days * covariance[other * CELL_ORDER + LEAK]
    covariance[CHARGE * (CELL_ORDER + 1)] += CHARGE_DRIFT**2 * days + leak_drift**2 * days**3 / 3
    covariance[SWING * (CELL_ORDER + 1)] += SWING_DRIFT**2 * days
    covariance[LEAK * (CELL_ORDER + 1)] += leak_drift**2 * days
    covariance[RESISTANCE * (CELL_ORDER + 1)] += RESISTANCE_DRIFT**2 * days
    renew_bias(belief.mean, covariance, BIAS, block.kept, CELL_ORDER)


@inlined
def settle(belief: Record, gaussian: Record) -> None:
    store(gaussian, belief.root, CELL_ORDER)


@internal
def correct(pack: Record, belief: Record, own: Record, block: Record, gaussian: Record) -> tuple[float, float]:
    """Take in a cell's block, unless it lies beyond the gate. Gives the innovation and its standard deviation, in V."""
    mean, covariance, jacobian, cross = belief.mean, gaussian.covariance, gaussian.jacobian, gaussian.cross
    voltage_v, load_v = own.voltage_v - mean[RESISTANCE] * own.load_v - mean[OFFSET], own.load_v
    slope_v = _chord_v(pack, block.rest_v, voltage_v)
    predicted_v = slope_v * charge_at(pack, belief, pack.block_soc)
    innovation_v = voltage_v - predicted_v - block.shared_v
    jacobian[CHARGE], jacobian[SWING] = slope_v, slope_v * depth(pack, pack.block_soc)
    jacobian[LEAK] = jacobian[BIAS] = jacobian[RESISTANCE] = jacobian[OFFSET] = 0.0

    error = min(block.slope_variance, MOST_SLOPE_ERROR**2) + (FLAT_SLOPE_V / slope_v) ** 2
    error += min(BEND_ERROR * abs(math.log(slope_v / block.slope_v)), MOST_SLOPE_ERROR) ** 2
    variance = block.bias_variance + load_v**2 * (BIAS_LOAD_SHARE**2 + (BIAS_RESISTANCE_SHARE * mean[RESISTANCE]) ** 2)
    variance += (slope_v * min(BIAS_CHARGE_PER_SLOPE * slope_v, MOST_BIAS_CHARGE)) ** 2
    variance += (slope_v * pack.soc_std) ** 2 * (mean[SWING] ** 2 + covariance[SWING * (CELL_ORDER + 1)])
    variance += (BIAS_OFFSET_SHARE * mean[OFFSET]) ** 2
    # The slope's error is a share of the difference, which may lie off the predicted one, up to the measured.
    off_square = min(project(covariance, jacobian, 0.0, cross, CELL_ORDER), innovation_v**2)
    bias_std_v = math.sqrt(variance + error * (predicted_v**2 + off_square))
    if slope_v > KNEE_SLOPE_V:
        knee_v = KNEE_ERROR * (abs(predicted_v) + slope_v * MOST_BIAS_CHARGE)
        bias_std_v = max(bias_std_v, min(knee_v, MOST_KNEE_SHARE * abs(voltage_v)))
    if abs(voltage_v) > FAR_V:
        least, most = curve.charges_between(pack, block.rest_v, voltage_v, VOLTAGE_ERROR_V)
        shown_v = abs(voltage_v)
        hidden_v = slope_v * most - shown_v if innovation_v * voltage_v < 0 else (shown_v - slope_v * least) / 2
        bias_std_v = math.hypot(bias_std_v, max(hidden_v, 0.0))

    # As far as the bias changes in size, it has another cause.
    kept = min(bias_std_v, belief.bias_std_v) / max(bias_std_v, belief.bias_std_v)
    renew_bias(mean, covariance, BIAS, kept, CELL_ORDER)
    jacobian[RESISTANCE], jacobian[OFFSET], jacobian[BIAS], belief.bias_std_v = load_v, 1.0, bias_std_v, bias_std_v
    innovation_v -= bias_std_v * mean[BIAS]
    noise = block.white_variance + own.noise + (BIAS_RESISTANCE_SHARE * mean[RESISTANCE] * block.load_change_v) ** 2
    variance = project(covariance, jacobian, noise, cross, CELL_ORDER)
    if innovation_v**2 <= GATE_STDS**2 * variance:
        update_by_reciprocal(mean, covariance, cross, variance, innovation_v, CELL_ORDER)
        _bound(belief, covariance)
    return innovation_v, math.sqrt(variance)


@internal
def _bound(belief: Record, covariance: Floats) -> None:
    """Errors that every cycle repeats would pass for an offset, so that is projected back to a sound voltmeter's."""
    mean = belief.mean
    excess_v = 0.0 if belief.misreads else mean[OFFSET] - min(max(mean[OFFSET], -MOST_OFFSET_V), MOST_OFFSET_V)
    for state in range(CELL_ORDER if excess_v else 0):
        mean[state] -= excess_v * covariance[OFFSET * CELL_ORDER + state] / covariance[OFFSET * (CELL_ORDER + 1)]
    mean[SWING] = min(max(mean[SWING], LEAST_SWING), MOST_SWING)
    mean[LEAK] = min(max(mean[LEAK], -MOST_LEAK), MOST_LEAK)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], LEAST_RESISTANCE), MOST_RESISTANCE)


@internal
def centre(pack: Record, cells: Records, beliefs: Records, values: Floats) -> None:
    """Only differences are measured, so keep the median cell's at zero: in charge, at the present SoC."""
    for state in (SWING, LEAK, RESISTANCE, CHARGE):
        for number in range(len(cells)):
            cell = cells[number]
            values[number] = charge_at(pack, cell, pack.block_soc) if state == CHARGE else cell.mean[state]
        middle = values[MEAN] if pack.extremes else median(values, len(cells))
        for number in range(len(cells)):
            cells[number].mean[state] -= middle
        for number in range(len(beliefs)):
            beliefs[number].mean[state] -= middle * beliefs[number].used
    for number in range(len(cells)):
        mean = cells[number].mean
        mean[SWING], mean[RESISTANCE] = max(mean[SWING], LEAST_SWING), max(mean[RESISTANCE], LEAST_RESISTANCE)
