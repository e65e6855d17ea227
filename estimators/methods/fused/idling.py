"""What a current reading that stands still near zero says about the sensor's offset. Rates are in C."""

import math

from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.methods.fused.bank import add_twin, normalise
from estimators.methods.fused.hypothesis import SOUND_OFFSET_STD, add_doubt, at, observe_directly
from estimators.methods.fused.layout import KIND, LOG_WEIGHT, OFFSET, OFFSET_SENSOR, UNLIKE, UNUSED
from estimators.signals.regimes import OFFSET_REST_RATE

STILL_RATE = 0.003
MENDED_LOG_WEIGHT = -2.0


@internal
def weigh_zero(bank: Floats, work: Floats) -> None:
    """The reading stands at zero. It would be a coincidence if a load had just cancelled an offset.

    If the best hypothesis holds to one, it gets a twin without, as the offset may have gone or never been.
    """
    best = normalise(bank)
    slot = add_twin(bank, best, MENDED_LOG_WEIGHT) if abs(bank[best, OFFSET]) > STILL_RATE else -1
    if slot >= 0:
        observe_directly(bank[slot], OFFSET, 0.0, SOUND_OFFSET_STD, work)
        bank[slot, KIND] = UNLIKE
    for slot in range(len(bank)):
        if bank[slot, KIND] != UNUSED:
            variance = bank[slot, at(OFFSET, OFFSET)] + STILL_RATE**2
            fit = STILL_RATE / math.sqrt(variance) * math.exp(-0.5 * bank[slot, OFFSET] ** 2 / variance)
            bank[slot, LOG_WEIGHT] += math.log(fit + 0.05)


@internal
def propose_offset(bank: Floats, rate: float, standby_rate: float, least_log_weight: float, work: Floats) -> None:
    """A load has stopped at a small reading. Add the hypothesis that this is the offset, for the voltage to judge.

    It may as well be a true standby load, so none is added for the one that the training logs had.
    """
    offset, std = rate - standby_rate / 2, STILL_RATE + abs(standby_rate) / 2
    if abs(offset) < std + STILL_RATE:
        return
    parent = -1
    for slot in range(len(bank)):
        if bank[slot, KIND] == OFFSET_SENSOR:
            if bank[slot, at(OFFSET, OFFSET)] < 2 * std**2 and abs(bank[slot, OFFSET] - offset) < 2 * std:
                return
            if parent < 0 or bank[slot, LOG_WEIGHT] > bank[parent, LOG_WEIGHT]:
                parent = slot
    best = normalise(bank)
    if parent < 0 or bank[parent, LOG_WEIGHT] < least_log_weight:
        parent = add_twin(bank, best, least_log_weight)
        if parent >= 0:
            add_doubt(bank[parent], OFFSET_SENSOR)
    if parent >= 0:
        # Against a standby load that could be anywhere within the rest rate.
        variance = bank[parent, at(OFFSET, OFFSET)] + std**2
        density = math.exp(-0.5 * (offset - bank[parent, OFFSET]) ** 2 / variance) / math.sqrt(2 * math.pi * variance)
        log_weight = bank[parent, LOG_WEIGHT] + math.log(4 * OFFSET_REST_RATE * density + 1e-9)
        slot = add_twin(bank, parent, log_weight)
        if slot >= 0:
            observe_directly(bank[slot], OFFSET, offset, std, work)
