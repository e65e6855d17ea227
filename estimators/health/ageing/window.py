"""The digest as a fit reads it: rows, in *stretches* over which the count of charge is unbroken."""

import math

import numpy as np

from estimators.circuit.equations import BEND_RATE
from estimators.filtering.compiled import Record, Records, compiled, internal
from estimators.health.ageing import digest
from estimators.health.ageing.digest import recall
from estimators.health.ageing.prior import Prior
from estimators.interface import ROOM_TEMPERATURE_C
from estimators.signals.regimes import OFFSET_REST_RATE

LONGEST_STRETCH, WORST_COUNT_STD = 2.5, 0.035  # of charge; a count drifts, so each stretch gets a SoC of its own
LEAST_RANGE = 0.08  # a stretch that covers less is spent on finding that SoC
MOST_STRETCHES = 24  # bounds the cost
COLD_STEP_K, DIFFUSION_PER_STEP = 10.0, 0.35  # the lead of the surface grows by this share for each such step
STEADY_BEND = 0.001  # a block is idle if its mean of the bent current is this near to the bend of its mean
TAIL_BLOCKS = 2  # of a taper, before it is known to be one
WIDEST_DEAD_BAND = 1 / 40  # C; monitors show currents below C/50 or less as zero

_MEANS = ("voltage_v", "rate", "bend", "quick", "slow", "hysteresis", "temperature_c", "opening", "idle_rate")
_SUMS = ("count", "charged", "hours", "gaps", "idled", "quiet_h")  # since the stretch's fullest row
_FITTED = (
    "count_variance",
    "cold",
    "diffusion",
    "warm",
    "soc",
    "load_v",
    "slope_v",
    "residual_v",
    "roughness_v",
    "std_v",
)
ROW = np.dtype(
    [*((name, "f8") for name in (*_MEANS, *_SUMS, *_FITTED)), ("layer", "i8"), ("stretch", "i8"), ("full", "i8")]
)


@compiled
def rows_of(prior: Prior, memory: Record, most_blocks: int) -> Records:
    """Of so many of the newest blocks. The newest stretch comes first, and each runs forward in time."""
    blocks = min(memory.count, most_blocks)
    rows, size, stretches, newest = np.zeros(blocks, ROW), 0, 0, 0
    while newest < blocks and stretches < MOST_STRETCHES:
        oldest, passed, variance = newest, 0.0, 0.0
        while oldest < blocks - 1 and not _kind(memory, oldest) & digest.BROKEN:
            passed += abs(recall(memory, oldest, digest.CHARGE))
            variance += recall(memory, oldest, digest.COUNT_STD) ** 2
            if passed > LONGEST_STRETCH or variance > WORST_COUNT_STD**2:
                break
            oldest += 1
        own = rows[size : size + oldest - newest + 1]
        if _fill(prior, memory, oldest, own, stretches) > LEAST_RANGE:
            size, stretches = size + len(own), stretches + 1
        newest = oldest + 1
    return rows[:size]


@internal
def _kind(memory: Record, age: int) -> int:
    return int(recall(memory, age, digest.KIND))


@internal
def _idle_rate(memory: Record, age: int, otherwise: float) -> float:
    """A block's current, if that is small and steady, and not the tail of a charge at constant voltage."""
    rate = recall(memory, age, digest.RATE)
    for newer in range(max(age - TAIL_BLOCKS, 0), age + 1):
        if rate > STEADY_BEND and _kind(memory, newer) & digest.TAPERED:
            return otherwise
    steady = abs(recall(memory, age, digest.BEND) - rate / (1 + abs(rate) / BEND_RATE)) < STEADY_BEND
    return rate if steady and abs(rate) < OFFSET_REST_RATE and not _kind(memory, age) & digest.FULL else otherwise


@internal
def _fill(prior: Prior, memory: Record, oldest: int, rows: Records, stretch: int) -> float:
    """Fill a stretch's rows, and give the range of charge that they cover."""
    count = charged = hours = gaps = idled = quiet_h = idle_rate = lowest = variance = 0.0
    fullest, last_layer = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), prior.tables.shape[1] - 1
    for index in range(len(rows) - 1, -1, -1):  # each row has that of the next rest, or else of the last
        later = rows[index + 1].idle_rate if index < len(rows) - 1 else math.nan
        rows[index].idle_rate = _idle_rate(memory, oldest - index, later)
    for index in range(len(rows)):
        row, age = rows[index], oldest - index
        idle_rate = row.idle_rate = idle_rate if math.isnan(row.idle_rate) else row.idle_rate
        if index:
            charge, logged_h = recall(memory, age, digest.CHARGE), recall(memory, age, digest.HOURS)
            hours, idled = hours + logged_h, idled + logged_h * idle_rate
            quiet_h += logged_h * (abs(charge) < WIDEST_DEAD_BAND * logged_h)
            variance += recall(memory, age, digest.COUNT_STD) ** 2
            count, charged = count + charge, charged + max(charge, 0.0)
            gaps += _kind(memory, age) & digest.PARKED != 0
        row.count, row.charged, row.hours, row.gaps, row.idled = count, charged, hours, gaps, idled
        row.quiet_h = quiet_h
        lowest, fullest = (
            min(lowest, count),
            (count, charged, hours, gaps, idled, quiet_h) if count > fullest[0] else fullest,
        )
        row.voltage_v, row.rate = recall(memory, age, digest.VOLTAGE), recall(memory, age, digest.RATE)
        row.quick, row.slow = recall(memory, age, digest.QUICK), recall(memory, age, digest.SLOW)
        row.bend, row.hysteresis = recall(memory, age, digest.BEND), recall(memory, age, digest.HYSTERESIS)
        row.opening, row.temperature_c = recall(memory, age, digest.OPENING), recall(memory, age, digest.TEMPERATURE)
        row.stretch, row.full = stretch, _kind(memory, age) & digest.FULL
        position = min(max((row.temperature_c - prior.first_temperature_c) / prior.temperature_step_c, 0), last_layer)
        row.layer = min(int(position), last_layer - 1)
        row.warm, row.cold = position - row.layer, (ROOM_TEMPERATURE_C - row.temperature_c) / COLD_STEP_K
        row.diffusion = math.exp(DIFFUSION_PER_STEP * row.cold)
    for index in range(len(rows)):
        row = rows[index]
        row.count, row.charged = row.count - fullest[0], row.charged - fullest[1]
        row.quiet_h, row.count_variance = row.quiet_h - fullest[5], variance / 2
        row.hours, row.gaps, row.idled = row.hours - fullest[2], row.gaps - fullest[3], row.idled - fullest[4]
    return fullest[0] - lowest
