"""Fill the bank with the likeliest accounts of a cell that is met for the first time, or after a long gap."""

import math

import numpy as np

from estimators.circuit.equations import (
    BRANCH,
    CHANNELS,
    FULL_SHARE,
    HYSTERESIS,
    SERIES,
    SIGN,
    Circuit,
    coefficient,
    place_soc,
    set_current,
    voltage_error,
    wear_error,
)
from estimators.filtering.compiled import internal
from estimators.interface import Floats
from estimators.methods.fused.hypothesis import SOUND_OFFSET_STD, Block, add_doubt, at, copy
from estimators.methods.fused.layout import (
    GAIN_SENSOR,
    HYPOTHESIS_SIZE,
    KIND,
    KINDS,
    LASTING,
    LOG_WEIGHT,
    MIDDLE_ERROR,
    OFFSET,
    OFFSET_SENSOR,
    OWN_HYSTERESIS,
    QUICK_ERROR,
    RESISTANCE,
    SCALE,
    SLOW_ERROR,
    SOC,
    SOUND,
    UNLIKE,
    UNUSED,
)
from estimators.methods.fused.noise import Noise, Tuning
from estimators.methods.fused.observation import observe
from estimators.signals.regimes import OFFSET_REST_RATE

TILE, MOST_TILES = 0.15, 6
DISSENT_LOG_WEIGHT = -10.0
_RESTED, _WORKING, _CHARGED = range(3)
_MIDDLE, _SLOW = BRANCH + 2, BRANCH + 3


@internal
def begin(
    circuit: Circuit,
    noise: Noise,
    tuning: Tuning,
    bank: Floats,
    drive: Floats,
    block: Block,
    current_a: float,
    hint: tuple[float, float, float],
    slopes: Floats,
    work: Floats,
) -> None:
    """Weigh every pairing of kind, recent past and SoC on one sample, and keep the best.

    `hint` is a SoC, its standard deviation and the chance that it holds. What is known of the sensors stays.
    """
    for channel in range(CHANNELS):
        drive[channel] = 0.0
    drive[SIGN], drive[BRANCH], drive[BRANCH + 1] = -1.0, 0.9 * current_a, 0.6 * current_a
    set_current(drive, current_a, circuit.capacity_ah)
    rate = current_a / circuit.capacity_ah
    low, high = _plausible(circuit, noise, block, drive, abs(rate) < OFFSET_REST_RATE)
    tiles = min(max(math.ceil((high - low) / TILE), 1), MOST_TILES)
    trust = 0.0 if math.isnan(hint[0]) else hint[2]
    candidates, count = np.zeros((KINDS * 3 * (tiles + 2), HYPOTHESIS_SIZE)), 0
    tiled = np.zeros((1, len(candidates)))
    for kind in range(SOUND, KINDS):
        # Sensor faults take long to tell apart, so they get fewer, wider starts.
        pieces = tiles if kind == SOUND else (tiles + 2) // 3
        width = (high - low) / pieces
        for piece in range(pieces + 2):
            soc, std, weight = low + (piece + 0.5) * width, 0.5 * width, (1 - trust) * width
            if piece == pieces:
                soc, std, weight = hint[0], hint[1], trust
            elif piece == pieces + 1:
                soc, std, weight = 1.0, 0.002, (1 - trust) * FULL_SHARE
            for past in range(3):
                if past == _CHARGED:
                    share = 1.0 if soc > 0.97 else 0.0
                else:
                    share = 0.0 if soc > 0.995 else 0.5 if abs(rate) < OFFSET_REST_RATE else 1.0 * (past == _WORKING)
                if weight * share > 0:
                    tiled[0, count] = piece < pieces
                    own, count = candidates[count], count + 1
                    _inherit(noise, tuning, bank, own, kind)
                    _set_past(noise, own, past, rate, circuit.capacity_ah)
                    own[SOC], own[at(SOC, SOC)] = soc, std**2
                    likelihood, _ = observe(circuit, noise, tuning, own, block, drive, slopes, work)
                    own[LOG_WEIGHT] += math.log(weight * share) + likelihood
    _keep_best(candidates, bank, work)
    _keep_dissent(candidates, tiled, bank)


@internal
def _keep_best(candidates: Floats, bank: Floats, taken: Floats) -> None:
    """Each kind's best candidate gets a head start, as one sample says little about the sensors."""
    for kind in range(KINDS):
        taken[kind] = 0.0
    for slot in range(len(bank)):
        best, best_score = len(candidates) - 1, -math.inf  # the last row is always unused
        for index in range(len(candidates)):
            kind = int(candidates[index, KIND])
            score = candidates[index, LOG_WEIGHT] + (0.0 if taken[kind] else 8.0)
            if kind != UNUSED and score > best_score:
                best, best_score = index, score
        copy(candidates[best], bank[slot])
        taken[int(candidates[best, KIND])], candidates[best, KIND] = 1.0, UNUSED


@internal
def _keep_dissent(candidates: Floats, tiled: Floats, bank: Floats) -> None:
    """A hint and a full start can fill the bank. Its last place then goes to the best account that needs neither."""
    best = -1
    for index in range(len(candidates)):
        if tiled[0, index] and candidates[index, KIND] == UNUSED:
            return
        dissents = tiled[0, index] and abs(candidates[index, SOC] - bank[0, SOC]) > TILE / 3
        if dissents and (best < 0 or candidates[index, LOG_WEIGHT] > candidates[best, LOG_WEIGHT]):
            best = index
    if best >= 0 and candidates[best, LOG_WEIGHT] > bank[0, LOG_WEIGHT] + DISSENT_LOG_WEIGHT:
        copy(candidates[best], bank[len(bank) - 1])


@internal
def _inherit(noise: Noise, tuning: Tuning, bank: Floats, own: Floats, kind: int) -> None:
    """Offset, scale, resistance and weight from the bank's best hypothesis of this kind, or else from the priors."""
    best, seasoned = -1, False
    for slot in range(len(bank)):
        seasoned |= bank[slot, KIND] != UNUSED
        if bank[slot, KIND] == kind and (best < 0 or bank[slot, LOG_WEIGHT] > bank[best, LOG_WEIGHT]):
            best = slot
    own[at(LASTING, LASTING)] = 1.0
    if best >= 0:
        own[KIND], own[LOG_WEIGHT] = kind, max(bank[best, LOG_WEIGHT], -7.0)
        for row in range(OFFSET, RESISTANCE + 1):
            own[row] = bank[best, row]
            for column in range(OFFSET, row + 1):
                own[at(row, column)] = bank[best, at(row, column)]
        return
    own[at(OFFSET, OFFSET)] = SOUND_OFFSET_STD**2
    own[at(SCALE, SCALE)] = tuning.sound_scale**2 + (noise.make_std / 25) ** 2
    own[at(RESISTANCE, RESISTANCE)] = (tuning.resistance * noise.resistance_std) ** 2 + noise.make_std**2
    add_doubt(own, kind)
    odds = (
        tuning.offset_odds if kind == OFFSET_SENSOR else tuning.gain_odds if kind == GAIN_SENSOR else tuning.unlike_odds
    )
    own[LOG_WEIGHT] = (0.0 if kind == SOUND else math.log(odds)) - (7.0 if seasoned else 0.0)


@internal
def _set_past(noise: Noise, own: Floats, past: int, rate: float, capacity_ah: float) -> None:
    """The hysteresis and the branches of a cell that has rested, is at work, or has just been charged."""
    usual, spread = noise.usual_drive, noise.drive_spread
    own[OWN_HYSTERESIS] = 1.0 if past == _CHARGED else usual[HYSTERESIS]
    hysteresis_std = 1.0 if own[KIND] == UNLIKE else 0.1 if past == _CHARGED else spread[HYSTERESIS]
    own[at(OWN_HYSTERESIS, OWN_HYSTERESIS)] = hysteresis_std**2
    middle = slow = 0.03
    if past == _WORKING:
        own[MIDDLE_ERROR] = 0.8 * usual[_MIDDLE] / capacity_ah + 0.2 * rate
        own[SLOW_ERROR] = 0.95 * usual[_SLOW] / capacity_ah + 0.05 * rate
        middle = math.hypot(1.5 * spread[_MIDDLE] / capacity_ah, 0.2 * rate)
        slow = math.hypot(2.0 * spread[_SLOW] / capacity_ah, 0.15 * rate)
    own[at(QUICK_ERROR, QUICK_ERROR)] = (1.5 * middle) ** 2
    own[at(MIDDLE_ERROR, MIDDLE_ERROR)], own[at(SLOW_ERROR, SLOW_ERROR)] = middle**2, slow**2
    own[at(SLOW_ERROR, MIDDLE_ERROR)] = 0.6 * middle * slow


@internal
def _plausible(circuit: Circuit, noise: Noise, block: Block, drive: Floats, resting: bool) -> tuple[float, float]:
    """The range of SoC that could give this voltage, generously."""
    misses, least = np.zeros((1, 101)), math.inf
    for index in range(101):
        point, up = place_soc(index / 100)
        miss_v, variance = block.voltage_v, voltage_error(circuit.error_v, block.layer, block.warm, index / 100) ** 2
        variance += wear_error(circuit.table, block.layer, block.warm, index / 100, block.voltage_v, block.wear) ** 2
        for channel in range(CHANNELS):
            size, term = coefficient(circuit.table, block.layer, block.warm, point, up, channel), drive[channel]
            if channel == HYSTERESIS or channel >= _MIDDLE:
                term = noise.usual_drive[channel] * (0.5 if resting and channel != HYSTERESIS else 1.0)
            if channel >= HYSTERESIS:
                extra = 0.2 if channel == HYSTERESIS else 0.2 * abs(drive[SERIES])
                variance += (size * (noise.drive_spread[channel] + extra)) ** 2
            elif channel == SERIES:
                variance += (size * term * 2 * noise.make_std) ** 2
            miss_v -= size * term
        misses[0, index] = miss_v**2 / variance
        least = min(least, misses[0, index])
    low, high = 1.0, 0.0
    for index in range(101):
        if not misses[0, index] > least + 6:
            low, high = min(low, index / 100), max(high, index / 100)
    return low - 0.01, min(high + 0.01, 1.0)
