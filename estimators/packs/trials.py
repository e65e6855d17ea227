"""When a cell's filter is surprised, explanations are weighed against each other in a *trial*.

Each explanation is a filter of its own, which begins with some of what was known reopened. Its weight is its prior
probability times the likelihood of the blocks since. Meanwhile the cell's own belief is their mixture, so its table
shows the doubt, and a finding needs every plausible explanation to agree.
"""

import math

from estimators.filtering.compiled import Record, Records, inlined, internal
from estimators.interface import HIGHEST_CELL_V, Floats
from estimators.packs import curve, differences
from estimators.packs.algebra import load, store, variance
from estimators.packs.differences import FIRST_STDS, GATE_STDS, OFFSET_STD_V, correct, predict, settle, trusted
from estimators.packs.prior import KNEE_SLOPE_V
from estimators.packs.state import (
    ABRUPT_CHANGE,
    BIAS,
    CELL_ORDER,
    CHARGE,
    EXPLANATIONS,
    LEAK,
    MISREADS,
    OFFSET,
    RESISTANCE,
    SENSOR_FAULT,
    SWING,
    TRIALS,
)

AS_BEFORE, CHARGE_MOVED, LEAK_BEGAN, JOINT_CHANGED, OTHER_CELL, READING_MOVED, READING_WRONG = range(EXPLANATIONS)
"""`OTHER_CELL` is any change of capacity: a fuse has blown, or the cell was replaced or renumbered. By the last, the
reading was wrong all along, and the cell is sound."""
PRIOR_WEIGHTS = (0.5, 0.2, 0.1, 0.1, 0.06, 0.03, 0.01)
USUAL_CHARGE, USUAL_RESISTANCE, USUAL_OFFSET_V = 0.03, 1.0, 0.04  # a larger change than these is ever less likely
SOUND, MASKING_V = 0.02, 1.5
"""For each unit of swing or charge beyond the first, an offset of the second may only take up the model's errors."""
# For `has_checked_reading`. A smaller span of SoC may miss the curve's flattest part.
TELLING_SLOPES, LEAST_TELLING_SLOPE_V, STEADY_RATIO, STEADY_V, STEADY_SPAN = 2.5, 0.1, 1.3, 0.006, 0.6
UNCHECKED_LOG_ODDS = (0.5, 2.0)  # against a wrong reading until then: on a plateau, and on a sloping curve
SLOPING_V = 0.25  # for each capacity; only a plateau is flatter
UNTESTED_RATIO = 2.0  # a resistance is untested while it keeps half its first variance, and twice the charge's share
LEAST_CHARGE, MOST_RESISTANCE = 0.003, 40.0  # of the standard deviation of a change
SHORTEST_LEAK_DAYS, LONGEST_LEAK_DAYS = 0.25, 10.0  # in which a new leak took the charge that is missing
OTHER_STDS = (0.08, 0.1, 0.003, 0.5, OFFSET_STD_V, 1.0)  # a fuse takes a seventh to a half of the capacity
SOUND_STDS = (0.01, 0.015, 0.001, 0.15, OFFSET_STD_V, 1.0)

SURPRISES, STRAINED_BIAS = 2, 3.0  # a trial opens after so many blocks beyond the gate, or if the bias takes up so much
FIRST_APART_V = 0.008  # or when a cell whose reading was never tried stands so far from its pack, beyond its scatter
APART_STDS = 5.0
LEAST_KNOWN_BLOCKS = 150  # until then, a reading has no earlier error to have moved from
DEGREES = 4.0  # of the innovations' Student's t
TEMPER = 0.5  # the power of each block's likelihood, as they err alike
LEAST_NEWS, FULL_RENEWAL, FULL_LOAD_CHANGE_V = 0.1, 0.1, 0.02
"""A block at the same SoC and load as the one before says little. It counts in full once this share of the bias has
been renewed, or the overpotential has changed by this much."""
PLAUSIBLE, DECIDED, LEAST_LOG_WEIGHT = 0.05, 0.995, -30.0
LEAST_BLOCKS, MOST_BLOCKS, MOST_DAYS = 6, 300, 4.0  # a trial lasts the first at least, and ends once both others pass


@inlined
def places(trial: int) -> slice:
    """Of the explanations of a cell's `trial`, which counts from 1."""
    return slice((trial - 1) * EXPLANATIONS, trial * EXPLANATIONS)


@internal
def advance(
    pack: Record, cells: Records, beliefs: Records, work: Records, values: Floats, block: Record, gaussian: Record
) -> None:
    """Take the block that has just closed into every cell's belief."""
    for number in range(len(cells)):
        cell, own = cells[number], work[number]
        cell.steady_days, own.filtered = cell.steady_days + block.days, False
        if cell.trial:
            beliefs[places(cell.trial)][0].days += block.days
            innovation_v, std_v = _weigh(pack, cell, beliefs[places(cell.trial)], own, block, gaussian, True)
        else:
            predict(cell, block, gaussian)
            innovation_v, std_v = correct(pack, cell, own, block, gaussian) if trusted(cell) else (0.0, 1.0)
            settle(cell, gaussian)
            cell.misreads &= _is_the_readings(cell)
        if not trusted(cell):
            continue
        own.filtered, own.surprise_v, own.std_v = abs(innovation_v) <= GATE_STDS * std_v, innovation_v, std_v
        if _is_surprised(cell, own, innovation_v) or (not cell.trial and _is_doubted(pack, cell, own, block)):
            trial = cell.trial or _free_trial(beliefs)
            _open(pack, cell, beliefs[places(trial)], own, block, gaussian)
            _weigh(pack, cell, beliefs[places(trial)], own, block, gaussian, False)
            cell.trial, own.filtered = trial, True
        if cell.trial and _is_over(cell, beliefs[places(cell.trial)]):
            _close(cell, beliefs[places(cell.trial)], gaussian)
    differences.centre(pack, cells, beliefs, values)
    pack.blocks, pack.filtered_v = pack.blocks + 1, block.rest_v
    pack.filtered_s, pack.filtered_soc, pack.filtered_load_v = pack.block_s, pack.block_soc, pack.block_load_v


@internal
def _is_surprised(cell: Record, own: Record, innovation_v: float) -> bool:
    """Count a block beyond the gate. It bears out the one before if it has its sign, or changed sign with the load."""
    if own.filtered:
        if abs(own.load_v) + differences.BIAS_V >= abs(cell.surprise_load_v) / 2:  # a rest cannot refute a load
            cell.surprises = 0
        return False
    side = 1 if innovation_v > 0 else -1
    alike = cell.surprises * side > 0 or cell.surprise_load_v * own.load_v < 0
    cell.surprises, cell.surprise_load_v = side * (abs(cell.surprises) + 1 if alike else 1), own.load_v
    return abs(cell.surprises) > SURPRISES or cell.findings & 1 << ABRUPT_CHANGE != 0


@internal
def _is_doubted(pack: Record, cell: Record, own: Record, block: Record) -> bool:
    """Whether the cell is explained only by straining its bias, or by a reading that nothing has checked."""
    least_v = FIRST_APART_V + APART_STDS * math.sqrt(block.white_variance)
    if abs(cell.mean[BIAS]) > STRAINED_BIAS and abs(cell.mean[BIAS]) * cell.bias_std_v > least_v:
        return True
    return not (cell.tried or pack.extremes) and abs(own.voltage_v) > least_v and pack.blocks < MOST_BLOCKS


@internal
def _free_trial(beliefs: Records) -> int:
    """The last one is for a trial that ends at once, when all others are taken."""
    trial = 1
    while trial < TRIALS and beliefs[places(trial)][0].used:
        trial += 1
    return trial


@internal
def _open(pack: Record, cell: Record, beliefs: Records, own: Record, block: Record, gaussian: Record) -> None:
    """Begin each explanation from the cell's belief, with room for a change of the size that this block shows."""
    covariance, charge = gaussian.covariance, differences.charge_at(pack, cell, pack.block_soc)
    voltage_v = own.voltage_v - cell.mean[RESISTANCE] * own.load_v - cell.mean[OFFSET]
    missed_v = voltage_v - own.slope_v * charge - block.shared_v
    moved, apart = max(abs(missed_v) / own.slope_v, LEAST_CHARGE), abs(own.voltage_v) / own.slope_v
    joint = min(abs(missed_v) / max(abs(own.load_v), differences.BIAS_V), MOST_RESISTANCE)
    # A first load that shows a bad joint needs no change to have happened.
    untested = variance(cell.root, RESISTANCE) / FIRST_STDS[RESISTANCE] ** 2 > max(
        variance(cell.root, CHARGE) / FIRST_STDS[CHARGE] ** 2 * UNTESTED_RATIO, 1 / UNTESTED_RATIO
    )
    misreads = cell.cause == MISREADS and cell.findings & 1 << SENSOR_FAULT != 0
    for explanation in range(EXPLANATIONS):
        belief, size = beliefs[explanation], 0.0
        load(gaussian, cell.root, CELL_ORDER)
        for state in range(CELL_ORDER):
            belief.mean[state] = cell.mean[state]
        belief.bias_std_v, belief.misreads, belief.used = cell.bias_std_v, misreads, 1
        if explanation != AS_BEFORE:
            _reopen(belief, covariance, BIAS, 1.0)
        if explanation == CHARGE_MOVED:
            covariance[CHARGE * (CELL_ORDER + 1)] += moved**2
            size = moved / USUAL_CHARGE
        elif explanation == LEAK_BEGAN:
            leak = moved / min(max(cell.steady_days, SHORTEST_LEAK_DAYS), LONGEST_LEAK_DAYS)
            covariance[CHARGE * (CELL_ORDER + 1)] += moved**2
            covariance[LEAK * (CELL_ORDER + 1)] += leak**2
            covariance[CHARGE * CELL_ORDER + LEAK] -= moved * leak / 2
            covariance[LEAK * CELL_ORDER + CHARGE] -= moved * leak / 2
            size = moved / USUAL_CHARGE if missed_v < 0 or cell.mean[LEAK] * cell.steady_days > moved else math.inf
        elif explanation == JOINT_CHANGED:
            covariance[RESISTANCE * (CELL_ORDER + 1)] += joint**2
            size = 0.0 if untested else joint / USUAL_RESISTANCE
            size = size if missed_v * own.load_v > 0 or joint < 1 + cell.mean[RESISTANCE] else math.inf
        elif explanation == READING_MOVED:
            covariance[OFFSET * (CELL_ORDER + 1)] += missed_v**2
            belief.misreads, size = 1, abs(missed_v) / USUAL_OFFSET_V if pack.blocks > LEAST_KNOWN_BLOCKS else math.inf
        elif explanation in (OTHER_CELL, READING_WRONG):
            for state in range(BIAS):
                _reopen(belief, covariance, state, (OTHER_STDS if explanation == OTHER_CELL else SOUND_STDS)[state])
            belief.misreads = explanation == READING_WRONG
            size = abs(own.voltage_v) / USUAL_OFFSET_V if belief.misreads else apart / FIRST_STDS[CHARGE]
            covariance[OFFSET * (CELL_ORDER + 1)] += own.voltage_v**2 * belief.misreads
            covariance[CHARGE * (CELL_ORDER + 1)] += apart**2 * (1 - belief.misreads)
        possible = not (pack.extremes and explanation >= OTHER_CELL)  # the extremes change cells all the time
        belief.log_weight = max(math.log(PRIOR_WEIGHTS[explanation]) - math.log1p(size**2), LEAST_LOG_WEIGHT)
        belief.used = explanation == AS_BEFORE or (possible and size < math.inf)
        store(gaussian, belief.root, CELL_ORDER)
    if cell.findings & 1 << ABRUPT_CHANGE:
        beliefs[AS_BEFORE].log_weight = LEAST_LOG_WEIGHT
    trial = beliefs[0]
    cell.surprises, cell.tried, trial.blocks, trial.days = 0, 1, 0, 0.0
    trial.least_slope_v, trial.most_slope_v = curve.MOST_SLOPE_V, 0.0
    trial.least_apart_v, trial.most_apart_v = HIGHEST_CELL_V, 0.0
    trial.least_soc = trial.most_soc = pack.block_soc


@internal
def _reopen(belief: Record, covariance: Floats, state: int, std: float) -> None:
    for other in range(CELL_ORDER):
        covariance[state * CELL_ORDER + other] = covariance[other * CELL_ORDER + state] = 0.0
    belief.mean[state], covariance[state * (CELL_ORDER + 1)] = 0.0, std**2


@internal
def _weigh(
    pack: Record, cell: Record, beliefs: Records, own: Record, block: Record, gaussian: Record, later: bool
) -> tuple[float, float]:
    """Take the block into each explanation. Gives the innovation of the least surprised one, and its deviation."""
    innovation_v, std_v, leading = math.inf if trusted(cell) else 0.0, 1.0, _likeliest_fault(beliefs)
    news = min(LEAST_NEWS + (1 - block.kept) / FULL_RENEWAL + block.load_change_v / FULL_LOAD_CHANGE_V, 1.0)
    trial, news = beliefs[0], news if later else 1.0
    for explanation in range(EXPLANATIONS):
        belief = beliefs[explanation]
        if not belief.used:
            continue
        if later:
            predict(belief, block, gaussian)
        else:
            load(gaussian, belief.root, CELL_ORDER)
        if trusted(cell) and (later or explanation != AS_BEFORE or not own.filtered):
            own_v, own_std_v = correct(pack, belief, own, block, gaussian)
        elif trusted(cell):  # the cell's belief had taken this block in already
            own_v, own_std_v = own.surprise_v, own.std_v
        if trusted(cell):
            if abs(own_v) / own_std_v < abs(innovation_v) / std_v:
                innovation_v, std_v = own_v, own_std_v
            surprise = (DEGREES + 1) / 2 * math.log1p((own_v / own_std_v) ** 2 / DEGREES)
            gain = -TEMPER * news * (surprise + math.log(own_std_v))
            if explanation >= READING_MOVED and abs(own.voltage_v - belief.mean[OFFSET]) > abs(belief.mean[OFFSET]):
                gain = min(gain, _likeliest_fault(beliefs) - leading)  # most of the difference is not the reading's
            belief.log_weight += gain
        settle(belief, gaussian)
    if trusted(cell):
        slope_v = max(block.slope_v, LEAST_TELLING_SLOPE_V)
        trial.least_slope_v, trial.most_slope_v = min(trial.least_slope_v, slope_v), max(trial.most_slope_v, slope_v)
        trial.least_soc, trial.most_soc = min(trial.least_soc, pack.block_soc), max(trial.most_soc, pack.block_soc)
        if own.slope_v < KNEE_SLOPE_V:
            apart_v = abs(own.voltage_v - cell.mean[RESISTANCE] * own.load_v)
            trial.least_apart_v, trial.most_apart_v = (
                min(trial.least_apart_v, apart_v),
                max(trial.most_apart_v, apart_v),
            )
    most = _likeliest_fault(beliefs) - UNCHECKED_LOG_ODDS[int(trial.least_slope_v > SLOPING_V)]
    for explanation in range(EXPLANATIONS if has_checked_reading(pack, trial) else READING_MOVED, EXPLANATIONS):
        beliefs[explanation].log_weight = min(beliefs[explanation].log_weight, most)
    _normalise(beliefs)
    trial.blocks = min(trial.blocks + trusted(cell), MOST_BLOCKS)
    _mix(cell, beliefs, gaussian)
    return innovation_v, std_v


@internal
def _likeliest_fault(beliefs: Records) -> float:
    """The highest log-weight among the explanations that trust the reading."""
    highest = -math.inf
    for explanation in range(READING_MOVED):
        highest = max(highest, beliefs[explanation].log_weight) if beliefs[explanation].used else highest
    return highest


@internal
def _normalise(beliefs: Records) -> None:
    highest, total = -math.inf, 0.0
    for explanation in range(EXPLANATIONS):
        highest = max(highest, beliefs[explanation].log_weight) if beliefs[explanation].used else highest
    for explanation in range(EXPLANATIONS):
        total += math.exp(beliefs[explanation].log_weight - highest) if beliefs[explanation].used else 0.0
    for explanation in range(EXPLANATIONS):
        belief = beliefs[explanation]
        belief.log_weight = min(max(belief.log_weight - highest - math.log(total), LEAST_LOG_WEIGHT), 0.0)


@inlined
def has_checked_reading(pack: Record, trial: Record) -> bool:
    """A wrong reading stays the same where the curve is steeper, and a difference in charge does not.

    Until the trial has seen that, the first may not take the lead: it fits well only because it needs no curve. On a
    sloping curve an offset can also fit the curve's own errors, so there the measured difference must have stayed.
    """
    steady = trial.most_apart_v < STEADY_RATIO * trial.least_apart_v + STEADY_V + pack.resolution_v / 2
    telling = trial.most_slope_v > TELLING_SLOPES * trial.least_slope_v
    steady &= trial.most_soc - trial.least_soc > STEADY_SPAN
    return telling and (steady or trial.least_slope_v < SLOPING_V)


@inlined
def weight_of(belief: Record) -> float:
    return math.exp(belief.log_weight) if belief.used else 0.0


@internal
def _mix(cell: Record, beliefs: Records, gaussian: Record) -> None:
    """Make the cell's belief the Gaussian that has the explanations' mean and covariance."""
    mean, mixed, misreads, cell.bias_std_v = gaussian.cross, gaussian.mixed, 0.0, 0.0
    for row in range(CELL_ORDER):
        mean[row] = 0.0
        for explanation in range(EXPLANATIONS):
            mean[row] += weight_of(beliefs[explanation]) * beliefs[explanation].mean[row]
    for place in range(CELL_ORDER**2):
        mixed[place] = 0.0
    for explanation in range(EXPLANATIONS):
        belief, weight = beliefs[explanation], weight_of(beliefs[explanation])
        load(gaussian, belief.root, CELL_ORDER)
        for row in range(CELL_ORDER):
            for column in range(CELL_ORDER):
                apart = (belief.mean[row] - mean[row]) * (belief.mean[column] - mean[column])
                mixed[row * CELL_ORDER + column] += weight * (gaussian.covariance[row * CELL_ORDER + column] + apart)
        misreads, cell.bias_std_v = misreads + weight * belief.misreads, cell.bias_std_v + weight * belief.bias_std_v
    for place in range(CELL_ORDER**2):
        gaussian.covariance[place] = mixed[place]
    for row in range(CELL_ORDER):
        cell.mean[row] = mean[row]
    cell.misreads = misreads > 1 / 2 and _is_the_readings(cell)
    store(gaussian, cell.root, CELL_ORDER)


@inlined
def _is_the_readings(cell: Record) -> bool:
    """Whether the offset is too large to be an error of the model in a cell that really differs."""
    return abs(cell.mean[OFFSET]) > MASKING_V * (max(abs(cell.mean[SWING]), abs(cell.mean[CHARGE])) - SOUND)


@internal
def _is_over(cell: Record, beliefs: Records) -> bool:
    trial, highest = beliefs[0], 0.0
    for explanation in range(EXPLANATIONS):
        highest = max(highest, weight_of(beliefs[explanation]))
    decided = trial.blocks >= LEAST_BLOCKS and highest > DECIDED
    return decided or cell.trial == TRIALS or (trial.blocks >= MOST_BLOCKS and trial.days > MOST_DAYS)


@internal
def _close(cell: Record, beliefs: Records, gaussian: Record) -> None:
    """The cell goes on from the mixture. Its reading is taken for sound, or for wrong, and not for both."""
    for explanation in range(READING_MOVED, EXPLANATIONS):
        beliefs[explanation].used &= cell.misreads
    _normalise(beliefs)
    _mix(cell, beliefs, gaussian)
    if weight_of(beliefs[AS_BEFORE]) < 1 / 2:
        cell.steady_days = beliefs[0].days
    if weight_of(beliefs[OTHER_CELL]) > 1 / 2:
        cell.leak_days = 0.0
    for explanation in range(EXPLANATIONS):
        belief = beliefs[explanation]
        belief.used = belief.misreads = 0
        belief.log_weight = belief.bias_std_v = 0.0
        for place in range(len(belief.root)):
            belief.root[place] = belief.mean[place % CELL_ORDER] = 0.0
    cell.trial = 0
