"""The search: a Gaussian sum that finds a battery's place on the curve, at a start, after a gap, or once lost.

Its first hypothesis says that the count held. The others say that SoC jumped, and tile the range that the voltage
allows. At its end they are merged into the track again.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.blocks import BLOCK, SLOW, Block
from estimators.methods.fused.faults import Spikes, density, reweigh
from estimators.methods.fused.gaussian import renew, set_marginal
from estimators.methods.fused.prior import LEAST_KNEE_V, Prior
from estimators.methods.fused.state import (
    BIAS,
    CURVE,
    GAUSSIAN,
    HELD,
    HYPOTHESES,
    LOG_WEIGHT,
    ORDER,
    POLARISATION,
    SCAN,
    SCAN_POINTS,
    SOC,
    UNUSED,
    load,
    store,
)
from estimators.methods.fused.tuning import Tuning
from estimators.methods.fused.voltage import linearise
from estimators.signals.counting import FULL_STD
from estimators.signals.regimes import OFFSET_REST_RATE

START, GAP, SWAP, LOST, LEAP = 1.0, 2.0, 3.0, 4.0, 5.0
"""Why a search begins. In the last three the voltage became impossible: after a pause, slowly, or at once."""

PLAUSIBLE_LOG = 6.0  # a SoC gets no hypothesis if its log likelihood is this far below the best one's
ANYWHERE_SHARE = 0.1  # of jumps, those that go further than the unseen time allows, as when the battery is swapped
FAR_REACH = 1 / 3  # a jump with this standard deviation may end anywhere
RESTED_SHARE = 0.35  # a battery that reads no load may only pause, and has this share of a working one's polarisation
READING_SHARE = 0.25  # one reading of a restless load says this much of its mean
READING_STD_SHARE = 0.1  # and adds this share of itself to that mean's standard deviation
KNEE_SOC, SUNK_SHARE = 0.9, 0.1  # if a SoC below this is plausible too, a full start is this much less likely
LEAST_FAMILY_SHARE = 1e-3  # no family is given up for good


class Jump(NamedTuple):
    """The prior of a jump in SoC: its chance, its standard deviation, and the share of jumps that end at full."""

    cause: float
    """0 where nothing suggests one."""
    probability: float
    reach: float
    full_share: float


WORKSPACE = np.dtype([("track", GAUSSIAN), ("hypothesis", GAUSSIAN), ("scan", SCAN), ("block", BLOCK)])
Workspace = Record
"""Working copies, as a `WORKSPACE`. Nothing in them lasts from one block to the next."""


@internal
def guess_slow_rate(rate: float, prior: Prior, tuning: Tuning) -> tuple[float, float]:
    """The slow branch's current in a battery of unknown past that now reads `rate`, and its deviation, all in C."""
    working = RESTED_SHARE + (1 - RESTED_SHARE) * min(abs(rate) / OFFSET_REST_RATE, 1.0)
    usual = (1 - READING_SHARE) * prior.usual_rate + READING_SHARE * min(rate, 0.0)
    return working * usual, working * tuning.start_rate_std + READING_STD_SHARE * abs(rate)


@internal
def _believe_mean(gaussian: Record) -> None:
    for row in range(ORDER):
        gaussian.belief[row], gaussian.belief_variance[row] = gaussian.mean[row], gaussian.covariance[row, row]


@internal
def _copy(track: Record, hypothesis: Record, family: int) -> None:
    hypothesis.family, hypothesis.jumped = family, 0.0
    for row in range(ORDER):
        hypothesis.mean[row] = track.mean[row]
        for column in range(ORDER):
            hypothesis.covariance[row, column] = track.covariance[row, column]


@internal
def _jump_to(work: Workspace, family: int, soc: float, std: float, slow_error: float, slow_std: float) -> None:
    """Make the hypothesis that SoC jumped to around `soc`. A `slow_std` of 0 keeps the slow branch as it was."""
    _copy(work.track, work.hypothesis, family)
    work.hypothesis.jumped = 1.0
    renew(work.hypothesis, SOC, 0.0, soc, std**2)
    renew(work.hypothesis, BIAS, 0.0, 0.0, 1.0)
    renew(work.hypothesis, CURVE, 0.0, 0.0, 1.0)
    if slow_std:
        renew(work.hypothesis, POLARISATION, 0.0, slow_error, slow_std**2)


@internal
def open_search(
    work: Workspace, battery: Record, block: Block, spikes: Spikes, circuit: Circuit, prior: Prior, tuning: Tuning,
    jump: Jump,
) -> None:  # fmt: skip
    """Fill the search from the predicted track, around the SoCs that could give the block's voltage."""
    track, hypothesis, scan, families = work.track, work.hypothesis, work.scan, len(prior.family_shares)
    battery.searching, battery.search_cause, battery.search_s, battery.search_span = 1.0, jump.cause, 0.0, 0.0
    battery.hysteresis_std = max(battery.hysteresis_std, math.sqrt(jump.probability / 2))
    slow_rate, slow_std = guess_slow_rate(np.float64(battery.last_rate), prior, tuning)
    known_rate, slow_std = battery.regressors[SLOW] / circuit.capacity_ah, 0.0 if jump.cause >= SWAP else slow_std
    reweigh(track, spikes)
    soc, variance = track.belief[SOC], track.belief_variance[SOC]

    for family in range(families):
        for point in range(SCAN_POINTS + 1):
            _jump_to(work, family, point / SCAN_POINTS, FULL_STD, slow_rate - known_rate, slow_std)
            _believe_mean(hypothesis)
            linearise(hypothesis, battery, block, circuit, prior, tuning)
            square = hypothesis.innovation**2 / hypothesis.innovation_variance
            scan.log_likelihood[family, point] = math.log(battery.family_shares[family]) - square / 2
    _find_ranges(scan, families)

    # Each plausible family gets a tile. Then come the single points, and last the widest tiles are divided.
    free, slot = HYPOTHESES - 1, HELD + 1
    for family in range(families):
        free -= scan.tiles[family]
    for family in range(families):
        hinted = jump.cause == START and jump.probability < 1 and family != track.family
        if hinted and scan.tiles[family] and free:
            _copy(track, hypothesis, family)
            hypothesis.log_weight = math.log(battery.family_shares[family] * (1 - jump.probability))
        elif scan.high[family] == 1 and jump.full_share and free:
            _jump_to(work, family, 1.0, FULL_STD, -known_rate, slow_std)
            # Few logs open on a full battery whose knee has gone, and a plateau cannot tell.
            sunk = jump.cause == START and prior.surface_v[family, -1] > LEAST_KNEE_V and scan.low[family] < KNEE_SOC
            share = jump.full_share * (SUNK_SHARE if sunk else 1.0)
            hypothesis.log_weight = math.log(battery.family_shares[family] * jump.probability * share)
        else:
            continue
        store(hypothesis, battery.hypotheses[slot])
        slot, free = slot + 1, free - 1
    _divide_widest(scan, families, free)

    held = 1 - jump.probability
    for family in range(families):
        width = (scan.high[family] - scan.low[family]) / max(scan.tiles[family], 1)
        # A track that is wider than a tile shares its weight with the tiles, which keep what its SoC says of the rest.
        shared = (1 - jump.probability) / 2 if family == track.family and 0 < width**2 < variance else 0.0
        held -= shared
        for tile in range(scan.tiles[family]):
            middle = scan.low[family] + (tile + 0.5) * width
            near = density(middle - soc, jump.reach**2 + variance) if jump.reach < FAR_REACH else 1.0
            jumping = jump.probability * (1 - jump.full_share) * (ANYWHERE_SHARE + (1 - ANYWHERE_SHARE) * near)
            staying = shared and shared * density(middle - soc, variance)
            _jump_to(work, family, middle, width / 2, slow_rate - known_rate, slow_std)
            if staying > jumping:
                _copy(track, hypothesis, family)
                set_marginal(hypothesis, SOC, middle + track.mean[SOC] - soc, (width / 2) ** 2)
            hypothesis.log_weight = math.log(battery.family_shares[family] * (jumping + staying) * width)
            store(hypothesis, battery.hypotheses[slot])
            slot += 1
    _copy(track, hypothesis, track.family)
    hypothesis.log_weight = math.log(held * battery.family_shares[track.family]) if held > 0 else UNUSED
    store(hypothesis, battery.hypotheses[HELD])


@internal
def _find_ranges(scan: Record, families: int) -> None:
    """Each family's range of plausible SoC, and one tile if it has any."""
    best = -math.inf
    for family in range(families):
        for point in range(SCAN_POINTS + 1):
            best = max(best, scan.log_likelihood[family, point])
    for family in range(families):
        scan.low[family], scan.high[family] = 1.0, 0.0
        for point in range(SCAN_POINTS + 1):
            if not scan.log_likelihood[family, point] < best - PLAUSIBLE_LOG:
                scan.low[family] = min(scan.low[family], (point - 1) / SCAN_POINTS)
                scan.high[family] = min((point + 1) / SCAN_POINTS, 1.0)
        scan.tiles[family] = scan.high[family] > scan.low[family]


@internal
def _divide_widest(scan: Record, families: int, free: int) -> None:
    for _ in range(free):
        widest, width = 0, 0.0
        for family in range(families):
            if scan.tiles[family] and (scan.high[family] - scan.low[family]) / scan.tiles[family] > width:
                widest, width = family, (scan.high[family] - scan.low[family]) / scan.tiles[family]
        scan.tiles[widest] += 1


@internal
def close_search(work: Workspace, battery: Record, spikes: Spikes, families: int) -> float:
    """Merge the likeliest family's hypotheses into the track, by their moments. Gives the chance that SoC jumped."""
    track, hypothesis, scan = work.track, work.hypothesis, work.scan
    family, total, jumped = _weigh_families(work, battery, spikes, families), 0.0, 0.0
    for slot in range(HYPOTHESES):
        if scan.weight[slot] > 0 and scan.family[slot] == family:
            load(hypothesis, battery.hypotheses[slot])
            if not total:
                _copy(hypothesis, track, family)
            total += scan.weight[slot]
            share = scan.weight[slot] / total
            jumped += share * (hypothesis.jumped - jumped)
            for row in range(ORDER):
                for column in range(ORDER):
                    apart = (hypothesis.mean[row] - track.mean[row]) * (hypothesis.mean[column] - track.mean[column])
                    others = (1 - share) * (track.covariance[row, column] + share * apart)
                    track.covariance[row, column] = others + share * hypothesis.covariance[row, column]
            for row in range(ORDER):
                track.mean[row] += share * (hypothesis.mean[row] - track.mean[row])
    battery.searching = 0.0
    return jumped


@internal
def _weigh_families(work: Workspace, battery: Record, spikes: Spikes, families: int) -> int:
    """Put the hypotheses' weights in the scan, keep each family's share of them, and give the largest family."""
    hypothesis, scan = work.hypothesis, work.scan
    best, total, largest = -math.inf, 0.0, 0
    for slot in range(HYPOTHESES):
        scan.weight[slot], scan.family[slot] = UNUSED, 0
        if battery.hypotheses[slot, LOG_WEIGHT] > UNUSED / 2:
            load(hypothesis, battery.hypotheses[slot])
            reweigh(hypothesis, spikes)
            scan.weight[slot], scan.family[slot] = hypothesis.log_weight + hypothesis.log_evidence, hypothesis.family
            best = max(best, scan.weight[slot])
    for family in range(families):
        battery.family_shares[family] = 0.0
    for slot in range(HYPOTHESES):
        scan.weight[slot] = math.exp(scan.weight[slot] - best)
        battery.family_shares[scan.family[slot]] += scan.weight[slot]
        total += scan.weight[slot]
    for family in range(families):
        battery.family_shares[family] = max(battery.family_shares[family] / total, LEAST_FAMILY_SHARE)
        if battery.family_shares[family] > battery.family_shares[largest]:
            largest = family
    return largest
