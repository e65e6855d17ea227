"""One block through the filter: the track alone, or else the search, and the passage from each to the other."""

import math

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.anchors import contradicts_offset, pin_full, renew_offset
from estimators.methods.fused.blocks import BLOCK_S, SLOW, empty_block, take_block
from estimators.methods.fused.breaks import NO_JUMP, at_leap, has_leapt, learn_from_break, when_astray
from estimators.methods.fused.diagnosis import note_fit, note_use
from estimators.methods.fused.equations import HUBER_STDS, IMPOSSIBLE_STDS, correct, innovation_stds, predict
from estimators.methods.fused.faults import STILL_RATE, Spikes, note_idling, reweigh, spikes_of
from estimators.methods.fused.hypotheses import HOLD_S, SETTLING_S, advance_search
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import LEAP, SWAP, Jump, Workspace, close_search, open_search
from estimators.methods.fused.state import BIAS, FAST_RESISTANCE, HELD, OFFSET, SCALE, SOC, load, store
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import KNEE_SPAN, linearise

IMPOSSIBLE_BIAS = 4.0  # a bias of so many standard deviations has taken up a voltage that the track cannot explain
LONGEST_SEARCH = 0.7  # the span after which a search ends, sure or not, as it costs ten times the track
TAIL_SOC = 0.9  # no charge tapers below this
LEAST_FACTOR = 0.05  # keeps a believed scale or resistance positive


@internal
def filter_block(
    work: Workspace, battery: Record, circuit: Circuit, prior: Prior, tuning: Tuning, temperature_c: float, jump: Jump
) -> None:
    """Predict and correct by the open block. A `jump` with a cause, at a start or a gap, opens a search on it."""
    block = work.block
    spikes = _prepare(work, battery, circuit, prior, tuning, temperature_c, jump)
    if battery.searching:
        jump, innovation_v, stds = _follow_search(work, battery, spikes, circuit, prior, tuning)
    else:
        jump, innovation_v, stds = _follow_track(work, battery, spikes, circuit, prior, tuning, jump)
    if jump.cause:
        open_search(work, battery, block, spikes, circuit, prior, tuning, jump)
        stds = advance_search(work, battery, block, spikes, circuit, prior, tuning, True).least_stds
    if battery.pin_due:
        _end_full_charge(work, battery, spikes, prior)
    if not battery.searching:
        _keep_track(battery, work.track)
    battery.scale, battery.resistance = max(battery.scale, LEAST_FACTOR), max(battery.resistance, LEAST_FACTOR)
    note_fit(battery, block, prior, innovation_v, stds > IMPOSSIBLE_STDS, jump.cause > 0)
    note_use(battery, block)
    empty_block(battery)


@internal
def _prepare(
    work: Workspace, battery: Record, circuit: Circuit, prior: Prior, tuning: Tuning, temperature_c: float, jump: Jump
) -> Spikes:
    """Take the block's means, load the track, and give the priors of the sensor's offset and of the scale."""
    take_block(work.block, battery, circuit, prior, temperature_c, not jump.cause)
    battery.age_s = BLOCK_S if jump.cause else battery.age_s + work.block.seconds
    load(work.track, battery.hypotheses[HELD])
    # The tail of a charge at constant voltage is small and steady too, but is no reading at rest.
    tail = battery.soc > TAIL_SOC and battery.last_rate > STILL_RATE and (battery.was_full or _tapers(battery, circuit))
    new_idle = not (jump.cause or tail) and note_idling(battery)
    if new_idle and not battery.searching and contradicts_offset(battery, circuit.fitted_ah):
        renew_offset(work.track, battery, tuning)
    spikes = spikes_of(battery, tuning, work.block.scale_variance > 0)
    if jump.cause:
        _end_search(work, battery, spikes, prior)
    return spikes


@internal
def _tapers(battery: Record, circuit: Circuit) -> bool:
    return battery.regressors[SLOW] / circuit.fitted_ah > battery.last_rate + STILL_RATE


@internal
def _follow_track(
    work: Workspace, battery: Record, spikes: Spikes, circuit: Circuit, prior: Prior, tuning: Tuning, jump: Jump
) -> tuple[Jump, float, float]:
    """Correct the track, unless SoC may have jumped. Gives that jump, and the innovation in V and in deviations."""
    track, block = work.track, work.block
    predict(track, battery, block, circuit, tuning)
    if jump.cause:
        return jump, 0.0, 0.0
    reweigh(track, spikes)
    linearise(track, battery, block, circuit, prior, tuning)
    innovation_v, stds = (0.0, 0.0) if track.on_knee else (track.innovation, innovation_stds(track))
    if track.on_knee and abs(1 - track.belief[SOC]) > HUBER_STDS * math.sqrt(track.belief_variance[SOC]) + KNEE_SPAN:
        jump = at_leap(battery, True)
    elif not track.on_knee and has_leapt(battery, innovation_v, track.load_v):
        jump = at_leap(battery, block.paused or block.skipped)
    elif stds > IMPOSSIBLE_STDS or abs(track.belief[BIAS]) > IMPOSSIBLE_BIAS:
        jump = when_astray(track.belief[BIAS])
    else:
        correct(track, battery, block, spikes)
    return jump, innovation_v, stds


@internal
def _follow_search(
    work: Workspace, battery: Record, spikes: Spikes, circuit: Circuit, prior: Prior, tuning: Tuning
) -> tuple[Jump, float, float]:
    """The same for all hypotheses. The search ends when it has found the SoC, or when none of them fits any more."""
    block, jump = work.block, NO_JUMP
    fit = advance_search(work, battery, block, spikes, circuit, prior, tuning, False)
    holding = battery.search_cause >= SWAP and battery.search_s < HOLD_S
    leapt = has_leapt(battery, fit.innovation_v, fit.load_v) and not (holding and battery.search_cause == LEAP)
    lost = battery.search_s >= SETTLING_S and (leapt or fit.least_stds > IMPOSSIBLE_STDS)
    if lost and holding and not leapt:  # no SoC explains the voltage, so the search is dropped and the count kept
        load(work.track, battery.hypotheses[HELD])
        jump = at_leap(battery, False)
    elif lost or fit.found or battery.search_span > LONGEST_SEARCH:
        _end_search(work, battery, spikes, prior)
        if lost:
            jump = at_leap(battery, block.paused or block.skipped) if leapt else when_astray(fit.bias)
    battery.search_s, battery.search_span = battery.search_s + block.seconds, battery.search_span + block.span
    return jump, fit.innovation_v, fit.least_stds


@internal
def _end_search(work: Workspace, battery: Record, spikes: Spikes, prior: Prior) -> None:
    if battery.searching:
        learn_from_break(work.track, battery, close_search(work, battery, spikes, len(prior.family_shares)))
        reweigh(work.track, spikes)


@internal
def _end_full_charge(work: Workspace, battery: Record, spikes: Spikes, prior: Prior) -> None:
    _end_search(work, battery, spikes, prior)
    pin_full(work.track)
    reweigh(work.track, spikes)
    battery.pin_due = 0.0


@internal
def _keep_track(battery: Record, track: Record) -> None:
    store(track, battery.hypotheses[HELD])
    battery.soc, battery.soc_variance = track.belief[SOC], track.belief_variance[SOC]
    battery.scale, battery.scale_variance = track.belief[SCALE], track.belief_variance[SCALE]
    battery.offset, battery.offset_variance = track.belief[OFFSET], track.belief_variance[OFFSET]
    battery.evidence_scale = track.mean[SCALE]
    battery.resistance, battery.family = track.mean[FAST_RESISTANCE], track.family
