"""Thin a battery's samples to blocks of a few percent of charge. The newest blocks are its *digest*, which is fitted.

Charge is in rated capacities and a rate in C. A block holds measurements only, so it serves any model.
"""

import math

import numpy as np

from estimators.circuit.equations import BEND_RATE
from estimators.filtering.compiled import Record, inlined, internal
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Floats, Steps
from estimators.signals.regimes import OFFSET_REST_RATE

QUICK_S, SLOW_S = 60.0, 900.0
"""The time constants of the two lagged currents: charge transfer with the electrolyte, and diffusion in the solid."""
HYSTERESIS_CHARGE = 0.04  # the charge over which hysteresis changes sides
OPENING_S = 200.0  # after a break, the unknown polarisation from before it fades in this time

BLOCK_CHARGE = 0.025  # the curve is nearly straight over this much
FIRST_BLOCK_S, LONGEST_BLOCK_S = 900.0, 8 * SECONDS_PER_HOUR  # the limit doubles while blocks end by it, as at rest
PARKED_STD = 0.003  # of the charge that a battery moves unseen as it falls asleep and wakes
MOST_PARKED_V = 0.06  # with more room than this, the voltage vouches for nothing
MOST_UNSEEN = 0.02  # a gap under load that may hide more charge breaks the count
PARKED_V, PARKED_V_PER_RATE = 0.02, 0.15
"""A voltage may move this far across a gap in which nothing flowed, and so much more for each C of load around it."""
STALE_S = 30 * 24 * SECONDS_PER_HOUR  # after so long a gap, the battery has aged too much for one fit
DROP_V = 0.1  # what 1C drops in a usual cell
UNLOGGED_GAPS, UNLOGGED_SHARE = 30.0, 0.15
"""If that share of the last so many gaps hid a trip, the others hide small ones, which would pass for lost capacity."""

VOLTAGE, RATE, BEND, QUICK, SLOW, HYSTERESIS, TEMPERATURE, OPENING, CHARGE, HOURS, COUNT_STD, KIND = range(12)
"""A block's columns. Those before `CHARGE` are means. That, the logged hours and the count's
standard deviation are since the block before."""
COLUMNS = KIND + 1
BROKEN, PARKED, STALE, FULL, TAPERED = 1, 2, 4, 8, 16
"""The bits of a kind. Before the block the count broke, or it survived a gap, or all earlier blocks became useless.
A full block has no voltage to fit, and marks the end of a charge. A tapered one has some of that charge's tail."""
UNITS = np.array([2e-4, 1e-3, 1e-4, 1e-3, 1e-3, 1e-3, 0.01, 1e-3, 2e-5, 1e-3, 1e-5, 1])
"""Of the columns as a digest stores them, in 16 bits."""
MOST_BLOCKS = 256
"""Three to seven cycles: enough to meet each part of the curve several times, and too few for much ageing."""

OPEN_BLOCK = np.dtype(
    [
        ("now", "f4", (CHARGE,)),  # at the newest sample
        ("sums", "f4", (COUNT_STD,)),
        ("charge", "f4"),  # since the mean of the block before
        ("hours", "f4"),
        ("variance", "f4"),
        ("moved", "f4"),  # since this block began
        ("seconds", "f4"),
        ("samples", "f4"),
        ("limit_s", "f4"),
        ("kind", "f4"),
        ("was_full", "f4"),
        ("unlogged", "f4"),  # the share of the recent gaps that hid a trip
    ]
)
MOST_UNITS, _SIGN = 0x7FEF, 0x8000
_FULL, _GAP, _RESTARTED, _FROZEN = map(int, (Flag.FULL, Flag.GAP, Flag.RESTARTED, Flag.FROZEN))


@inlined
def thin(block: Record, steps: Steps, step: int, rated_ah: float, closed: Floats, count: int) -> int:
    """Add a step. Blocks that it closes, three at most, go into `closed` from row `count`. Gives the new count."""
    dt_s, flags, now = steps.dt_s[step], steps.flags[step], block.now
    rate, charge = steps.current_a[step] / rated_ah, steps.charge_ah[step] / rated_ah
    gap, full, begins = flags & _GAP != 0, flags & _FULL != 0, not block.limit_s or flags & _RESTARTED != 0
    filled, block.was_full = block.was_full and (gap or not full), full
    if gap or filled or begins:
        count = _close(block, closed, count)
    if filled:
        block.kind += FULL
        _add(block)
        count = _close(block, closed, count)

    kind = BROKEN if begins else _kind_of_gap(block, steps, step, rated_ah) if gap else 0
    kind |= BROKEN | STALE if flags & _RESTARTED or dt_s > STALE_S else 0
    if kind & BROKEN:
        now[QUICK], now[SLOW], now[OPENING] = rate, rate, 1.0
        now[HYSTERESIS] = math.copysign(min(abs(rate) / OFFSET_REST_RATE, 1.0), rate)
        block.kind, block.limit_s, block.charge, block.hours = kind, FIRST_BLOCK_S, 0.0, 0.0
    else:
        held, unseen = 0.0 if kind == PARKED else rate, steps.charge_std_ah[step] / rated_ah
        block.variance += (min(unseen, max(abs(charge), PARKED_STD)) if kind == PARKED else unseen) ** 2
        now[QUICK] += _gained(dt_s / QUICK_S) * (held - now[QUICK])
        now[SLOW] += _gained(dt_s / SLOW_S) * (held - now[SLOW])
        now[OPENING] -= _gained(dt_s / OPENING_S) * now[OPENING]
        now[HYSTERESIS] += _gained(abs(charge) / HYSTERESIS_CHARGE) * (math.copysign(1.0, charge) - now[HYSTERESIS])
        block.kind = int(block.kind) | kind | TAPERED * full
        block.charge, block.moved = block.charge + charge, block.moved + charge
        block.hours += 0.0 if kind else dt_s / SECONDS_PER_HOUR
        block.seconds += 0.0 if kind else dt_s
    now[VOLTAGE], now[RATE], now[TEMPERATURE] = steps.voltage_v[step], rate, steps.temperature_c[step]
    now[BEND] = rate / (1 + abs(rate) / BEND_RATE)
    _add(block)
    if abs(block.moved) >= BLOCK_CHARGE or block.seconds >= block.limit_s:
        block.limit_s = min(2 * block.limit_s, LONGEST_BLOCK_S) if block.seconds >= block.limit_s else FIRST_BLOCK_S
        count = _close(block, closed, count)
    return count


@internal
def _gained(spans: float) -> float:
    """1 − exp(−spans) to within 0.02, at a fraction of its cost."""
    return 1 - 1 / (1 + spans * (1 + spans * (1 / 2 + spans / 6)))


@internal
def _kind_of_gap(block: Record, steps: Steps, step: int, rated_ah: float) -> int:
    """A battery was parked if it had no steady load before the gap, and its voltage is still the same."""
    now, rate = block.now, steps.current_a[step] / rated_ah
    if steps.charge_std_ah[step] < MOST_UNSEEN * rated_ah and steps.charge_ah[step]:
        return 0
    if steps.flags[step] & _FROZEN:
        return BROKEN
    before = (now[RATE] + now[QUICK] + now[SLOW]) / 2
    change_v = steps.voltage_v[step] - now[VOLTAGE] - DROP_V * (rate - before)
    room_v = PARKED_V + PARKED_V_PER_RATE * (abs(rate) + abs(before))
    if (
        abs(now[RATE]) > OFFSET_REST_RATE
        and (abs(now[RATE] - now[SLOW]) < abs(now[RATE]) / 2 or room_v > MOST_PARKED_V)
    ) or room_v > 2 * MOST_PARKED_V:
        return BROKEN
    moved = abs(change_v) > room_v
    block.unlogged += ((moved and change_v < 0) - block.unlogged) / UNLOGGED_GAPS
    return BROKEN if moved or block.unlogged > UNLOGGED_SHARE else PARKED


@internal
def _add(block: Record) -> None:
    for column in range(CHARGE):
        block.sums[column] += block.now[column]
    block.sums[CHARGE] += block.charge
    block.sums[HOURS] += block.hours
    block.samples += 1


@internal
def _close(block: Record, closed: Floats, count: int) -> int:
    if not block.samples:
        return count
    for column in range(COUNT_STD):
        closed[count, column], block.sums[column] = block.sums[column] / block.samples, 0.0
    closed[count, COUNT_STD], closed[count, KIND] = math.sqrt(block.variance), block.kind
    block.charge, block.hours = block.charge - closed[count, CHARGE], block.hours - closed[count, HOURS]
    block.samples = block.seconds = block.moved = block.variance = block.kind = 0.0
    return count + 1


@internal
def remember(memory: Record, block: Floats) -> None:
    """Add a block to the digest, which is a ring."""
    memory.count = 0 if int(block[KIND]) & STALE else memory.count
    for column in range(COLUMNS):
        memory.blocks[memory.next, column] = packed(block[column] / UNITS[column])
    memory.next, memory.count = (memory.next + 1) % MOST_BLOCKS, min(memory.count + 1, MOST_BLOCKS)


@inlined
def recall(memory: Record, age: int, column: int) -> float:
    """A column of the block that has `age` newer ones after it."""
    return unpacked(memory.blocks[(memory.next - 1 - age) % MOST_BLOCKS, column]) * UNITS[column]


@inlined
def packed(units: float) -> int:
    """As a sign and a bounded size. Four of these never spell a NaN, so a state stays a row of finite numbers."""
    return int(min(abs(units) + 1 / 2, MOST_UNITS)) + _SIGN * (units < 0)


@inlined
def unpacked(stored: int) -> float:
    return _SIGN - np.float64(stored) if stored >= _SIGN else np.float64(stored)
