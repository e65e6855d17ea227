"""The fused estimator's loop over samples. It counts charge at each, and runs the bank once for each block."""

import math

import numpy as np

from estimators.circuit.equations import BRANCH, CHANNELS, SERIES, Circuit, place_temperature, relax, stored, wear_of
from estimators.filtering.compiled import compiled, internal
from estimators.flags import Flag
from estimators.interface import Estimates, Floats, Steps
from estimators.methods.fused import layout
from estimators.methods.fused.bank import RIVALS, add_rival, follow_capacity, merge, moments, normalise, pin_full
from estimators.methods.fused.hypothesis import Block, predict
from estimators.methods.fused.idling import STILL_RATE, propose_offset, weigh_zero
from estimators.methods.fused.layout import HYPOTHESES, HYPOTHESIS_SIZE, KIND, LOG_WEIGHT, ORDER, UNUSED
from estimators.methods.fused.noise import Noise, Tuning
from estimators.methods.fused.observation import observe
from estimators.methods.fused.start import begin
from estimators.signals.counting import IGNORANT_STD
from estimators.signals.regimes import OFFSET_REST_RATE

BLOCK_S = 4.75
RIVAL_EVERY_S = 300.0
HINT_TRUST = 0.997
LOST_STD = 0.05
"""A gap that leaves SoC this unsure is met as a new start."""
LEAST_STD = 0.001
FLAGGED_OFFSET = 0.015

_FULL, _GAP, _CONVERGING, _OFFSET = (int(flag) for flag in (Flag.FULL, Flag.GAP, Flag.CONVERGING, Flag.CURRENT_OFFSET))


def run(circuit: Circuit, noise: Noise, tuning: Tuning, states: Floats, steps: Steps) -> Estimates:
    estimates = Estimates.blank(len(steps.dt_s))
    banks = states[:, layout.BANK :].reshape(len(states), HYPOTHESES, HYPOTHESIS_SIZE).copy()
    _advance(circuit, noise, tuning, states, banks, steps, estimates, np.empty(ORDER), np.empty(ORDER))
    states[:, layout.BANK :] = banks.reshape(len(states), HYPOTHESES * HYPOTHESIS_SIZE)
    return estimates


@compiled
def _advance(
    circuit: Circuit,
    noise: Noise,
    tuning: Tuning,
    states: Floats,
    banks: Floats,
    steps: Steps,
    estimates: Estimates,
    slopes: Floats,
    work: Floats,
) -> None:
    for cell in range(len(states)):
        state, bank = states[cell], banks[cell]
        kept, sums = state[layout.KEPT :], state[layout.SUMS :]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, current_a, capacity_ah = steps.dt_s[step], steps.current_a[step], steps.capacity_ah[step]
            charge_ah, unseen = steps.charge_ah[step], steps.charge_std_ah[step] / capacity_ah
            full = steps.flags[step] & _FULL != 0 and state[layout.CAPACITY] > 0
            starts = steps.begins[step] and not full
            if state[layout.WAS_FULL] and not full:
                # The cell takes a little more while it is flagged as full, so the count is judged when that is over.
                pin_full(bank, work)
                _close_block(state, bank)
            if not starts and capacity_ah != state[layout.CAPACITY]:
                follow_capacity(bank, capacity_ah / state[layout.CAPACITY], work)
            if starts or unseen > LOST_STD or state[layout.SOC_VARIANCE] >= 1:
                # After a gap that ends at rest, the likeliest story is that nothing happened.
                moved_std = 0.01 if abs(current_a) < OFFSET_REST_RATE * capacity_ah else unseen
                soc = state[layout.MEAN_SOC] + state[layout.BLOCK_MOVED] + charge_ah / capacity_ah
                trust = 1 - min(unseen / IGNORANT_STD, 1.0) / 2
                hint = (soc, math.sqrt(state[layout.SOC_VARIANCE] + moved_std**2), trust)
                if starts:
                    hint = (steps.hint_soc[step], steps.hint_std[step], HINT_TRUST)
                    for slot in range(HYPOTHESES):
                        bank[slot, KIND] = UNUSED
                layer, warm = place_temperature(circuit, steps.temperature_c[step])
                doubt = (0.3 * current_a / capacity_ah / 3600) ** 2  # of the quick branches under this load
                voltage_v, wear = steps.voltage_v[step], wear_of(circuit, capacity_ah)
                block = Block(0.0, voltage_v, layer, warm, 0.0, 0.0, 0.0, 0.0, doubt, 1.0, wear, math.nan)
                begin(circuit, noise, tuning, bank, state, block, current_a, hint, slopes, work)
                state[layout.AGE_S], state[layout.MISFIT], state[layout.LAST_RATE] = 0.0, 1.0, current_a / capacity_ah
                _close_block(state, bank)
            else:
                likely_ah = charge_ah
                if dt_s > 0 and not steps.flags[step] & _GAP:
                    # One reading of a restless load says less about its interval than its neighbours and it together.
                    restless = min(unseen * capacity_ah * 3600 / dt_s / (0.2 * circuit.usual_current_a), 1.0) ** 2
                    towards_a = tuning.lag * (state[SERIES] - current_a) + tuning.shrink * (
                        state[BRANCH + 2] - current_a
                    )
                    likely_ah += restless * towards_a * min(dt_s, 30.0) / 3600
                relax(circuit, state, kept, dt_s, current_a, likely_ah)
                for channel in range(CHANNELS):
                    sums[channel] += state[channel]
                state[layout.BLOCK_COUNT] += 1
                state[layout.BLOCK_SECONDS] += dt_s
                state[layout.BLOCK_VOLTAGE] += steps.voltage_v[step]
                state[layout.BLOCK_MOVED] += stored(circuit, likely_ah) / capacity_ah
                state[layout.BLOCK_MOVED_SUM] += state[layout.BLOCK_MOVED]
                state[layout.BLOCK_NET] += charge_ah / capacity_ah
                state[layout.BLOCK_THROUGHPUT] += abs(charge_ah) / capacity_ah
                state[layout.BLOCK_VARIANCE] += unseen**2
                if state[layout.BLOCK_SECONDS] >= BLOCK_S or full:
                    _filter_block(circuit, noise, tuning, state, bank, steps.temperature_c[step], slopes, work)
                    _close_block(state, bank)
            state[layout.WAS_FULL], state[layout.CAPACITY] = full, capacity_ah
            moved = state[layout.BLOCK_MOVED] * (1 + state[layout.MEAN_SCALE])
            std = noise.width * math.sqrt(state[layout.SOC_VARIANCE] + state[layout.BLOCK_VARIANCE] + LEAST_STD**2)
            estimates.soc[step] = (
                state[layout.MEAN_SOC] + moved - state[layout.MEAN_OFFSET] * state[layout.BLOCK_SECONDS] / 3600
            )
            estimates.soc_std[step] = std
            if state[layout.AGE_S] < (300.0 if std > 0.01 else 10.0):
                estimates.flags[step] |= _CONVERGING
            if abs(state[layout.MEAN_OFFSET]) > FLAGGED_OFFSET:
                estimates.flags[step] |= _OFFSET


@internal
def _filter_block(
    circuit: Circuit,
    noise: Noise,
    tuning: Tuning,
    state: Floats,
    bank: Floats,
    temperature_c: float,
    slopes: Floats,
    work: Floats,
) -> None:
    count, seconds, moved = state[layout.BLOCK_COUNT], state[layout.BLOCK_SECONDS], state[layout.BLOCK_MOVED]
    drive = state[layout.SUMS :]
    for channel in range(CHANNELS):
        drive[channel] /= count
    layer, warm = place_temperature(circuit, temperature_c)
    block = Block(
        seconds=seconds,
        voltage_v=state[layout.BLOCK_VOLTAGE] / count,
        layer=layer,
        warm=warm,
        moved=moved,
        lead=moved - state[layout.BLOCK_MOVED_SUM] / count,
        net=state[layout.BLOCK_NET],
        throughput=state[layout.BLOCK_THROUGHPUT],
        count_variance=state[layout.BLOCK_VARIANCE],
        misfit=state[layout.MISFIT],
        wear=wear_of(circuit, state[layout.CAPACITY]),
        shared_soc=state[layout.MEAN_SOC],
    )
    # On a worn cell, or one of another make, more of the misfit is the circuit's own and says nothing of the sensors.
    best_miss, temper = 1.0, tuning.temper / (1 + 4 * noise.make_std + 20 * block.wear)
    for slot in range(HYPOTHESES):
        if bank[slot, KIND] != UNUSED:
            predict(circuit, noise, tuning, bank[slot], block, work)
            likelihood, miss = observe(circuit, noise, tuning, bank[slot], block, drive, slopes, work)
            if bank[slot, LOG_WEIGHT] == 0 and miss >= 0:
                best_miss = min(miss, 9.0)
            bank[slot, LOG_WEIGHT] += temper * likelihood
    # All share one measure of misfit, so that none can win by expecting little of itself.
    state[layout.MISFIT] = min(
        max(block.misfit * (1 + min(seconds / tuning.misfit_s, 0.1) * (best_miss - 1)), 1.0), 400.0
    )
    rate, mean_rate = block.net * 3600 / max(seconds, 1.0), block.throughput * 3600 / max(seconds, 1.0)
    still = (
        mean_rate < min(abs(rate) + STILL_RATE, OFFSET_REST_RATE) and abs(rate - state[layout.LAST_RATE]) < STILL_RATE
    )
    state[layout.STILL_BLOCKS], state[layout.LAST_RATE] = state[layout.STILL_BLOCKS] + 1 if still else 0.0, rate
    if state[layout.STILL_BLOCKS] == 1 and abs(rate) < STILL_RATE:
        weigh_zero(bank, work)
    elif state[layout.STILL_BLOCKS] == 1 and abs(state[BRANCH + 2]) > 1.5 * OFFSET_REST_RATE * circuit.capacity_ah:
        propose_offset(bank, rate, noise.standby_rate, math.log(tuning.sudden_odds), work)
    state[layout.AGE_S] += seconds
    state[layout.RIVAL_S] += seconds
    if state[layout.RIVAL_S] >= RIVAL_EVERY_S:
        state[layout.RIVAL_S], state[layout.RIVAL_TURN] = 0.0, (int(state[layout.RIVAL_TURN]) + 1) % RIVALS
        merge(bank)
        add_rival(bank, int(state[layout.RIVAL_TURN]))


@internal
def _close_block(state: Floats, bank: Floats) -> None:
    normalise(bank)
    for index in range(layout.SUMS, layout.MEAN_SOC):
        state[index] = 0.0
    soc, variance, state[layout.MEAN_OFFSET], state[layout.MEAN_SCALE] = moments(bank)
    state[layout.MEAN_SOC], state[layout.SOC_VARIANCE] = soc, variance
