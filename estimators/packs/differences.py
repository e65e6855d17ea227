"""Each cell's slow differences from its pack: a Kalman filter for each cell, after Plett's delta filters (EVS24, 2009).

Over a block of samples, a cell's mean voltage differs from the median cell's by

    d = S (charge + swing (z − 1)) + resistance η + offset + σ bias + white noise

where z is the pack's SoC, η its overpotential, and S the slope of its curve between the two cells. Between blocks the
charge falls by the leak. The bias stands for what the model gets wrong for hours at a time, so σ is large where the
curve is flat or not yet learned, and under load.
"""

import math

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.filtering.kalman import project, renew_bias, update_by_reciprocal
from estimators.interface import SECONDS_PER_HOUR, Floats
from estimators.packs import curve
from estimators.packs.algebra import MAD_TO_STD, load, median, store
from estimators.packs.prior import KNEE_SLOPE_V, Prior
from estimators.packs.state import (
    ABRUPT_CHANGE,
    BIAS,
    CELL_ORDER,
    CHARGE,
    HYSTERESIS,
    LEAK,
    MEAN,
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
SHORT_LEAK = 0.003  # a leak beyond this is a short, which may change by as much again in a day
RESISTANCE_STD, RESISTANCE_DRIFT = 0.3, 0.01
OFFSET_STD_V, MOST_OFFSET_V = 0.0015, 0.003  # cell monitors are specified to 2 or 3 mV

# The bias.
BIAS_V = 0.0007  # the entropic voltage of a few degrees, and the drift of a voltmeter
BIAS_HYSTERESIS_SHARE = 0.15  # cells stand at different places in their hysteresis
BIAS_LOAD_SHARE, BIAS_RESISTANCE_SHARE = 0.03, 0.25  # of the pack's overpotential, and of the cell's difference in it
LEAST_SLOPE_ERROR, MOST_SLOPE_ERROR = 0.1, 0.3  # as shares
BEND_ERROR = 0.5  # and more where the curve bends between two cells, for each factor of e in its slope
KNEE_ERROR, MOST_KNEE_SHARE = 2.5, 0.35
"""A cell goes further into the curve's ends than its pack, whose slope there may be several times the learned one. So
the error is this many times the predicted difference, up to this share of the measured one."""
FLAT_SLOPE_V = 0.06  # a slope's error in V for each capacity, which on a plateau is as large as the slope
VOLTAGE_ERROR_V = 0.015  # of the open-circuit voltage at which the slope is looked up
BIAS_CHARGE_PER_SLOPE, MOST_BIAS_CHARGE = 0.001, 0.006  # the steeper its curve, the less alike in shape are two cells'
BIAS_SOC, BIAS_SPAN_V, BIAS_DAYS = 0.15, 0.15, 2.0  # the bias is correlated over this much SoC or voltage, this long
WHITE_V, WHITE_LOAD_SHARE = 0.0005, 0.02  # a block's own error, and as a share of the change in overpotential
EXTREME_STDS = 2.5  # how far out the highest of a hundred readings lies

# A block beyond the gate is left out. Several in a row show a jump, of charge or of resistance in proportion to these.
GATE_STDS, JUMP_BLOCKS = 4.0, 3
JUMP_CHARGE, JUMP_RESISTANCE = 0.01, 0.7
LEAST_JUMP_LOAD_V = 0.01  # under a smaller load, resistance is not suspected
SHORTEST_LEAK_DAYS = 0.25  # charge that falls again may have leaked since it last did, but in no less than this
MOST_SWING, MOST_LEAK, MOST_RESISTANCE = 3.0, 5.0, 100.0  # far beyond any working cell; they keep the figures finite
LEAST_SWING, LEAST_RESISTANCE = -0.6, -0.9

ROOM_STDS, BEYOND_SOC = 2.0, 0.04  # on the pack's SoC; and how far beyond the model's ends a cell may stand
FEWEST_FOR_SCATTER = 6  # cells, for their median innovation to say anything of the noise


@internal
def begin(cells: Records) -> None:
    """Give every cell the prior."""
    stds = (CHARGE_STD, SWING_STD, LEAK_STD, RESISTANCE_STD, OFFSET_STD_V, 1.0)
    for number in range(len(cells)):
        cells[number].fell = 1.0
        for state in range(CELL_ORDER):
            cells[number].root[state * (state + 3) // 2] = stds[state]


@inlined
def depth(pack: Record, soc: float) -> float:
    """The regressor of the swing: z − 1, in rated capacities."""
    return (soc - 1) * pack.capacity


@inlined
def charge_at(pack: Record, cell: Record, soc: float) -> float:
    """A cell's difference in charge when the pack is at this SoC."""
    return cell.mean[CHARGE] + cell.mean[SWING] * depth(pack, soc)


@inlined
def load_of(pack: Record, number: int, load_v: float) -> float:
    """The regressor of the resistance. The extremes move apart under load, whichever its sign."""
    return (number - MEAN) * abs(load_v) if pack.extremes else load_v


@inlined
def trusted(cell: Record) -> bool:
    """Whether the cell has readings in this block, from a sensor that is believed."""
    return cell.block_weight > 0 and not cell.findings & 1 << SENSOR_FAULT


@internal
def advance(
    prior: Prior, pack: Record, cells: Records, work: Records, values: Floats, gaussian: Record, days: float
) -> None:
    """Take in the block that has just closed, `days` after the one before. Its sums have become means."""
    rest_v = curve.open_circuit_v(pack, pack.block_v, pack.block_rates)
    travel = max(abs(pack.block_soc - pack.filtered_soc) / BIAS_SOC, abs(rest_v - pack.filtered_v) / BIAS_SPAN_V)
    kept = math.exp(-travel - days / BIAS_DAYS)
    for number in range(len(cells)):
        cells[number].mean[CHARGE] -= cells[number].mean[LEAK] * days
        cells[number].steady_days += days
    scatter_v = _innovations(prior, pack, cells, work, values, rest_v)

    slope = curve.slope_v(pack, rest_v, rest_v)
    lower = curve.slope_v(pack, rest_v - VOLTAGE_ERROR_V, rest_v - VOLTAGE_ERROR_V)
    upper = curve.slope_v(pack, rest_v + VOLTAGE_ERROR_V, rest_v + VOLTAGE_ERROR_V)
    slope_variance = LEAST_SLOPE_ERROR**2 + curve.slope_std(pack, rest_v) ** 2 + math.log(upper / lower) ** 2 / 4
    hysteresis_v = pack.terms_v[HYSTERESIS]
    bias_variance = BIAS_V**2 + (BIAS_HYSTERESIS_SHARE * hysteresis_v) ** 2 + pack.resolution_v**2 / 12
    if pack.extremes:  # what scatters the readings also drives the extremes apart
        bias_variance += EXTREME_STDS**2 * pack.block_rows / pack.block_weight
    load_change_v = abs(pack.block_load_v - pack.filtered_load_v) if pack.blocks else 0.0
    white_variance = WHITE_V**2 + scatter_v**2 + (WHITE_LOAD_SHARE * load_change_v) ** 2

    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        load(gaussian, cell.root, CELL_ORDER)
        _predict_covariance(gaussian.covariance, days, cell.mean[LEAK])
        renew_bias(cell.mean, gaussian.covariance, BIAS, kept, CELL_ORDER)
        own.filtered = False
        if trusted(cell):
            error = min(slope_variance, MOST_SLOPE_ERROR**2) + (FLAT_SLOPE_V / own.slope_v) ** 2
            error += min(BEND_ERROR * abs(math.log(own.slope_v / slope)), MOST_SLOPE_ERROR) ** 2
            within = cell.block_square / cell.block_weight - (cell.block_sum_v / cell.block_weight) ** 2
            noise = white_variance + 1 / cell.block_weight + max(within, 0.0) / pack.block_rows
            noise += (BIAS_RESISTANCE_SHARE * cell.mean[RESISTANCE] * load_change_v) ** 2
            _correct(pack, cell, own, gaussian, load_of(pack, number, pack.block_load_v), error, bias_variance, noise)
        store(gaussian, cell.root, CELL_ORDER)
    _centre(pack, cells, values)
    pack.blocks, pack.filtered_v = pack.blocks + 1, rest_v
    pack.filtered_s, pack.filtered_soc, pack.filtered_load_v = pack.block_s, pack.block_soc, pack.block_load_v


@internal
def _predict_covariance(covariance: Floats, days: float, leak: float) -> None:
    leak_drift = max(LEAK_DRIFT, leak - SHORT_LEAK)
    for other in range(CELL_ORDER):
        covariance[CHARGE * CELL_ORDER + other] -= days * covariance[LEAK * CELL_ORDER + other]
    for other in range(CELL_ORDER):
        covariance[other * CELL_ORDER + CHARGE] -= days * covariance[other * CELL_ORDER + LEAK]
    covariance[CHARGE * (CELL_ORDER + 1)] += CHARGE_DRIFT**2 * days + leak_drift**2 * days**3 / 3
    covariance[SWING * (CELL_ORDER + 1)] += SWING_DRIFT**2 * days
    covariance[LEAK * (CELL_ORDER + 1)] += leak_drift**2 * days
    covariance[RESISTANCE * (CELL_ORDER + 1)] += RESISTANCE_DRIFT**2 * days


@internal
def _innovations(prior: Prior, pack: Record, cells: Records, work: Records, values: Floats, rest_v: float) -> float:
    """Find each cell's slope, and its innovation but for the bias. Gives their robust standard deviation."""
    count = 0
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        if trusted(cell):
            own.voltage_v = cell.block_sum_v / cell.block_weight - cell.mean[OFFSET]
            # No cell is far beyond empty or full, which bounds the slope where a load hides the curve's end.
            room = (pack.block_soc if own.voltage_v < 0 else 1 - pack.block_soc) + ROOM_STDS * pack.soc_std + BEYOND_SOC
            least_v = abs(own.voltage_v) / (room * pack.capacity)
            own.slope_v = max(curve.slope_v(pack, rest_v, rest_v + own.voltage_v), least_v)
            own.innovation_v = values[count] = own.voltage_v - own.slope_v * charge_at(pack, cell, pack.block_soc)
            count += 1
    # What all cells share is the error of the reference.
    shared_v = work[MEAN].innovation_v if pack.extremes and trusted(cells[MEAN]) else median(values, count)
    for index in range(count):
        values[index] = abs(values[index] - shared_v)
    for number in range(len(cells)):
        work[number].innovation_v -= shared_v
    return MAD_TO_STD * median(values, count) if count >= FEWEST_FOR_SCATTER else 0.0


@internal
def _correct(
    pack: Record,
    cell: Record,
    own: Record,
    gaussian: Record,
    load_v: float,
    slope_error_variance: float,
    bias_variance: float,
    noise: float,
) -> None:
    mean, covariance, jacobian, cross = cell.mean, gaussian.covariance, gaussian.jacobian, gaussian.cross
    slope_v = own.slope_v
    jacobian[CHARGE], jacobian[SWING], jacobian[LEAK] = slope_v, slope_v * depth(pack, pack.block_soc), 0.0
    predicted_v = abs(slope_v * charge_at(pack, cell, pack.block_soc))
    bias_variance += load_v**2 * (BIAS_LOAD_SHARE**2 + (BIAS_RESISTANCE_SHARE * mean[RESISTANCE]) ** 2)
    bias_variance += (slope_v * min(BIAS_CHARGE_PER_SLOPE * slope_v, MOST_BIAS_CHARGE)) ** 2
    bias_variance += (slope_v * pack.soc_std) ** 2 * (mean[SWING] ** 2 + covariance[SWING * (CELL_ORDER + 1)])
    innovation_v = innovation_variance = 0.0
    for attempt in range(2):
        # The slope's error is a share of the difference, which may lie off the predicted one, up to the measured.
        jacobian[BIAS] = jacobian[RESISTANCE] = jacobian[OFFSET] = 0.0
        off_square = min(project(covariance, jacobian, 0.0, cross, CELL_ORDER), own.innovation_v**2)
        bias_std_v = math.sqrt(bias_variance + slope_error_variance * (predicted_v**2 + off_square))
        if slope_v > KNEE_SLOPE_V:
            knee_v = KNEE_ERROR * (predicted_v + slope_v * MOST_BIAS_CHARGE)
            bias_std_v = max(bias_std_v, min(knee_v, MOST_KNEE_SHARE * abs(own.voltage_v)))
        # As far as the bias changes in size, it has another cause.
        kept = min(bias_std_v, cell.bias_std_v) / max(bias_std_v, cell.bias_std_v)
        renew_bias(mean, covariance, BIAS, kept, CELL_ORDER)
        jacobian[RESISTANCE], jacobian[OFFSET], jacobian[BIAS], cell.bias_std_v = load_v, 1.0, bias_std_v, bias_std_v
        innovation_v = own.innovation_v - bias_std_v * mean[BIAS]
        innovation_variance = project(covariance, jacobian, noise, cross, CELL_ORDER)
        if attempt or innovation_v**2 <= GATE_STDS**2 * innovation_variance:
            break
        if not _has_jumped(cell, innovation_v, load_v):
            return
        _allow_jump(cell, covariance, slope_v, load_v, innovation_v)
        cell.surprises = 0
    if abs(load_v) + BIAS_V >= abs(cell.surprise_load_v) / 2:  # a rest cannot refute what a load showed
        cell.surprises = 0
    cell.fitted_load_v, own.filtered = load_v, True
    update_by_reciprocal(mean, covariance, cross, innovation_variance, innovation_v, CELL_ORDER)
    # Errors that every cycle repeats would pass for an offset, so it is projected back to what a voltmeter can have.
    excess = (mean[OFFSET] - min(max(mean[OFFSET], -MOST_OFFSET_V), MOST_OFFSET_V)) / covariance[
        OFFSET * (CELL_ORDER + 1)
    ]
    for state in range(CELL_ORDER):
        mean[state] -= excess * covariance[OFFSET * CELL_ORDER + state]
    mean[SWING] = min(max(mean[SWING], LEAST_SWING), MOST_SWING)
    mean[LEAK] = min(max(mean[LEAK], -MOST_LEAK), MOST_LEAK)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], LEAST_RESISTANCE), MOST_RESISTANCE)


@internal
def _has_jumped(cell: Record, innovation_v: float, load_v: float) -> bool:
    """Count a block beyond the gate. It bears out the one before if it has its sign, or changed sign with the load."""
    side = 1 if innovation_v > 0 else -1
    alike = cell.surprises * side > 0 or cell.surprise_load_v * load_v < 0
    cell.surprises, cell.surprise_load_v = side * (abs(cell.surprises) + 1 if alike else 1), load_v
    return abs(cell.surprises) >= JUMP_BLOCKS or cell.findings & 1 << ABRUPT_CHANGE != 0


@internal
def _allow_jump(cell: Record, covariance: Floats, slope_v: float, load_v: float, innovation_v: float) -> None:
    """Widen the states that can have jumped. Resistance is suspected as far as a load has just come on."""
    new_load_v = min(abs(load_v), abs(load_v - cell.fitted_load_v))
    if innovation_v * load_v < 0 or new_load_v < LEAST_JUMP_LOAD_V:
        new_load_v = 0.0
    scale = innovation_v**2 / ((slope_v * JUMP_CHARGE) ** 2 + (new_load_v * JUMP_RESISTANCE) ** 2)
    covariance[CHARGE * (CELL_ORDER + 1)] += scale * JUMP_CHARGE**2
    if innovation_v < 0 and cell.fell:
        covariance[LEAK * (CELL_ORDER + 1)] += scale * (JUMP_CHARGE / max(cell.steady_days, SHORTEST_LEAK_DAYS)) ** 2
    cell.steady_days, cell.fell = 0.0, innovation_v < 0
    if new_load_v:
        covariance[RESISTANCE * (CELL_ORDER + 1)] += scale * (JUMP_RESISTANCE * new_load_v / load_v) ** 2


@internal
def _centre(pack: Record, cells: Records, values: Floats) -> None:
    """Only differences are measured, so keep the median cell's at zero: in charge, at the present SoC."""
    for state in (SWING, LEAK, RESISTANCE, CHARGE):
        for number in range(len(cells)):
            cell = cells[number]
            values[number] = charge_at(pack, cell, pack.block_soc) if state == CHARGE else cell.mean[state]
        centre = values[MEAN] if pack.extremes else median(values, len(cells))
        for number in range(len(cells)):
            cells[number].mean[state] -= centre
    for number in range(len(cells)):
        mean = cells[number].mean
        mean[SWING], mean[RESISTANCE] = max(mean[SWING], LEAST_SWING), max(mean[RESISTANCE], LEAST_RESISTANCE)
