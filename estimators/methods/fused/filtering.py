"""One block through the filter: the track alone, or else the search, and the passage from each to the other."""

import math

import numpy as np

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import internal
from estimators.methods.fused.anchors import contradicts_offset, pin_full, renew_offset, take_scale
from estimators.methods.fused.blocks import BLOCK_S, empty_block, take_block
from estimators.methods.fused.breaks import at_leap, has_leapt, learn_from_break, when_astray
from estimators.methods.fused.diagnosis import note_fit, note_use
from estimators.methods.fused.equations import HUBER_STDS, IMPOSSIBLE_STDS, correct, innovation_stds, predict
from estimators.methods.fused.faults import note_idling, reweigh, spikes_of
from estimators.methods.fused.hypotheses import HOLD_S, SETTLING_S, advance_search
from estimators.methods.fused.interval import note_stretch
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import LEAP, SWAP, Jump, Workspace, close_search, open_search
from estimators.methods.fused.state import BIAS, FAST_RESISTANCE, OFFSET, ORDER, SCALE, SOC, Record, load, store
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import KNEE_SPAN, linearise

IMPOSSIBLE_BIAS = 4.0  # a bias of so many standard deviations has taken up a voltage that the track cannot explain
LONGEST_SEARCH = 0.7  # the span after which a search ends, sure or not, as only the track learns the curve
LEAST_FACTOR = 0.05  # keeps a believed scale or resistance positive


@internal
def filter_block(
    work: Workspace, battery: Record, circuit: Circuit, prior: Prior, tuning: Tuning, temperature_c: float, jump: Jump
) -> None:
    """Predict and correct by the open block. A `jump` with a cause, at a start or a gap, opens a search on it."""
    track, block = work.track, work.block
    take_block(block, battery, circuit, prior, temperature_c, not jump.cause)
    battery.age_s = BLOCK_S if jump.cause else battery.age_s + block.seconds
    load(track, battery.track[:], ORDER)
    new_idle = not jump.cause and note_idling(battery)
    if new_idle and not battery.searching and contradicts_offset(battery, circuit.fitted_ah):
        renew_offset(track, battery, tuning)
    spikes = spikes_of(battery, tuning)
    if jump.cause and battery.searching:
        learn_from_break(track, battery, close_search(work, battery, block, spikes, circuit, prior, tuning))
    predict(track, battery, block, circuit, tuning)
    if battery.tested_scale and not battery.searching:
        take_scale(track, np.float64(battery.tested_scale), np.float64(battery.tested_variance))
        battery.tested_scale = 0.0

    stds = innovation_v = 0.0
    if battery.searching:
        fit = advance_search(work, battery, block, spikes, circuit, prior, tuning, False)
        stds, innovation_v = fit.least_stds, fit.innovation_v
        holding = battery.search_cause >= SWAP and battery.search_s < HOLD_S
        leapt = has_leapt(battery, innovation_v, fit.load_v) and not (holding and battery.search_cause == LEAP)
        lost = battery.search_s >= SETTLING_S and (leapt or stds > IMPOSSIBLE_STDS)
        if lost and holding and not leapt:
            jump = at_leap(battery, False)  # no SoC explains the voltage, so the search is dropped and the count kept
        elif lost or fit.found or battery.search_span > LONGEST_SEARCH:
            learn_from_break(track, battery, close_search(work, battery, block, spikes, circuit, prior, tuning))
            if lost:
                jump = at_leap(battery, block.paused or block.skipped) if leapt else when_astray(fit.bias)
    elif not jump.cause:
        reweigh(track, spikes)
        linearise(track, track, battery, block, circuit, prior, tuning)
        if not track.on_knee:
            stds, innovation_v = innovation_stds(track), track.innovation
        far = abs(1 - track.belief[SOC]) > HUBER_STDS * math.sqrt(track.belief_variance[SOC]) + KNEE_SPAN
        if track.on_knee and far:
            jump = at_leap(battery, True)
        elif not track.on_knee and has_leapt(battery, innovation_v, track.load_v):
            jump = at_leap(battery, block.paused or block.skipped)
        elif stds > IMPOSSIBLE_STDS or abs(track.belief[BIAS]) > IMPOSSIBLE_BIAS:
            jump = when_astray(track.belief[BIAS])
        else:
            correct(track, battery, spikes)
            _note_track(battery, track)
    if jump.cause:
        open_search(work, battery, block, spikes, circuit, prior, tuning, jump)
        stds = advance_search(work, battery, block, spikes, circuit, prior, tuning, True).least_stds
    else:
        battery.search_s += block.seconds
        battery.search_span += block.span

    if battery.pin_due:
        if battery.searching:
            learn_from_break(track, battery, close_search(work, battery, block, spikes, circuit, prior, tuning))
        pin_full(track)
        reweigh(track, spikes)
        _note_track(battery, track)
    battery.scale, battery.resistance = max(battery.scale, LEAST_FACTOR), max(battery.resistance, LEAST_FACTOR)
    battery.pin_due = 0.0
    store(track, battery.track[:])
    note_fit(battery, block, prior, innovation_v, stds > IMPOSSIBLE_STDS, jump.cause > 0)
    note_use(battery, block)
    note_stretch(battery, block)
    empty_block(battery)


@internal
def _note_track(battery: Record, track: Record) -> None:
    battery.soc, battery.soc_variance = track.belief[SOC], track.belief_variance[SOC]
    battery.scale, battery.scale_variance = track.belief[SCALE], track.belief_variance[SCALE]
    battery.offset, battery.offset_variance = track.belief[OFFSET], track.belief_variance[OFFSET]
    battery.evidence_scale = track.mean[SCALE]
    battery.resistance, battery.family = track.mean[FAST_RESISTANCE], track.family
