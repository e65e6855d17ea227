"""The bank of hypotheses: how it is summed up, and how it stays open to change."""

import math

from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.methods.fused.hypothesis import add_doubt, at, copy, observe_directly
from estimators.methods.fused.layout import (
    GAIN_SENSOR,
    HYPOTHESIS_SIZE,
    KIND,
    LOG_WEIGHT,
    OFFSET,
    OFFSET_SENSOR,
    SCALE,
    SOC,
    UNLIKE,
    UNUSED,
)
from estimators.signals.counting import FULL_STD

DEAD_LOG_WEIGHT = -16.0
RIVAL_LOG_WEIGHT = -7.0
RIVALS = 4
TRACKED_CAPACITY_STD = 0.01


@internal
def normalise(bank: Floats) -> int:
    """Scale the weights so that the best is 1, free the hopeless, and give the best one's slot."""
    best, top = 0, -math.inf
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED and bank[slot, LOG_WEIGHT] > top:
            best, top = slot, bank[slot, LOG_WEIGHT]
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED:
            bank[slot, LOG_WEIGHT] -= top
            if not (bank[slot, LOG_WEIGHT] > DEAD_LOG_WEIGHT and bank[slot, at(SOC, SOC)] > 0):
                _free(bank[slot])
    return best


@internal
def _free(own: Floats) -> None:
    for index in range(HYPOTHESIS_SIZE):
        own[index] = 0.0


@internal
def moments(bank: Floats) -> tuple[float, float, float, float]:
    """The mixture's SoC, its variance, and its offset and scale. An empty bank gives a variance of 1."""
    total = soc = square = offset = scale = 0.0
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED:
            weight = math.exp(bank[slot, LOG_WEIGHT])
            total += weight
            soc += weight * bank[slot, SOC]
            square += weight * (bank[slot, SOC] ** 2 + bank[slot, at(SOC, SOC)])
            offset += weight * bank[slot, OFFSET]
            scale += weight * bank[slot, SCALE]
    if not total > 0:
        return 0.5, 1.0, 0.0, 0.0
    return soc / total, max(square / total - (soc / total) ** 2, 0.0), offset / total, scale / total


@internal
def merge(bank: Floats) -> None:
    """Join hypotheses of one kind that have come to say the same."""
    for first in range(len(bank)):
        for second in range(len(bank)):
            kept, dropped = bank[first], bank[second]
            if first != second and kept[KIND] == dropped[KIND] != UNUSED and kept[LOG_WEIGHT] >= dropped[LOG_WEIGHT]:
                distance = 0.0
                for row in range(SCALE + 1):
                    one, other = kept[at(row, row)], dropped[at(row, row)]
                    distance += (kept[row] - dropped[row]) ** 2 / (one + other) + 0.5 * math.log(one / other) ** 2
                if distance < 0.1:
                    kept[LOG_WEIGHT] += math.log1p(math.exp(dropped[LOG_WEIGHT] - kept[LOG_WEIGHT]))
                    _free(dropped)


@internal
def _weakest_below(bank: Floats, log_weight: float) -> int:
    """The slot to give to a new hypothesis of this weight, or -1 if all are worth more."""
    weakest = -1
    for slot in range(len(bank)):
        weight = -math.inf if bank[slot, KIND] == UNUSED else bank[slot, LOG_WEIGHT]
        if weight < log_weight:
            weakest, log_weight = slot, weight
    return weakest


@internal
def add_twin(bank: Floats, parent: int, log_weight: float) -> int:
    """Copy a hypothesis, at this weight, over the weakest. Gives its slot, or -1 if all are worth more."""
    slot = _weakest_below(bank, log_weight)
    if slot >= 0:
        copy(bank[parent], bank[slot])
        bank[slot, LOG_WEIGHT] = log_weight
    return slot


@internal
def add_rival(bank: Floats, turn: int) -> None:
    """Add an unlikely rival to the best hypothesis: a fault that has only just begun, or a SoC that is plain wrong."""
    slot = add_twin(bank, normalise(bank), RIVAL_LOG_WEIGHT)
    if slot >= 0:
        own = bank[slot]
        if turn == 0:
            own[at(SOC, SOC)] += 0.1**2
            own[LOG_WEIGHT] -= 3
        else:
            add_doubt(own, OFFSET_SENSOR if turn == 1 else UNLIKE if turn == 2 else GAIN_SENSOR)


@internal
def pin_full(bank: Floats, work: Floats) -> None:
    """A charge has ended full."""
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED:
            bank[slot, LOG_WEIGHT] += observe_directly(bank[slot], SOC, 1.0, FULL_STD, work)
            bank[slot, SOC] = 1.0


@internal
def follow_capacity(bank: Floats, ratio: float, work: Floats) -> None:
    """The tracked capacity has changed by `ratio`. Weigh that against what each scale had already made up for."""
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED:
            own = bank[slot]
            own[SCALE] = (1 + own[SCALE]) * ratio - 1
            own[at(SCALE, SCALE)] += (ratio - 1) ** 2
            observe_directly(own, SCALE, 0.0, TRACKED_CAPACITY_STD, work)
