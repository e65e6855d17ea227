"""Give recordings a reference SoC from their own full and empty points and the charge counted between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import Floats, Ints, Recording, Report
from estimators.signals.cycles import Survey, Trace, full_discharges, survey
from estimators.signals.regimes import LEAST_LIFE_CYCLES, LFP_HIGHEST_TOP_V, SETTLED_REST_S, SMALL_STEP_H, is_slow_test

LONGEST_COUNT = 3.0
"""Capacities of throughput after which a count has drifted too far to be a label."""
_RANGE_PERCENTILES = (1, 99)
_LOWEST_SOC, _HIGHEST_SOC = -0.3, 1.3  # a count whose percentiles lie outside has the wrong capacity, sign or unit
_MIDDLE_SOC, _FURTHEST_SOC = 0.5, 0.62  # a count that runs 12 points past empty or full has lost some charge

_OPENING_ROWS = 200  # whose load steps give the resistance at a log's start
_LEAST_OHM_AH = 0.06  # resistance times capacity that is taken off the first voltage in any case
_SLOW_OHM_AH = 0.15  # the same under a slow discharge, where all polarisation has built up
_CURVE_BINS, _WIDEST_HOLE_BINS = 50, 8  # of SoC; straight lines across a wider hole are no open-circuit curve
_REST_ERROR_V, _WIDEST_SOC = 0.01, 0.04  # a rest is an anchor if this error either way spans less SoC than that

_OXIDE_EMPTY_V = 3.05  # no cell that is charged higher than iron phosphate has much left here
_LFP_LOWEST_TOP_V, _LFP_EMPTY_V = 3.1, 2.75  # nor has one that reaches the first voltage at the second
_LEAST_DRAWN_SOC = 0.3  # before a low voltage is taken for empty, and not for a heavy pulse
_CURE = (
    "Charge the cell fully (constant current, then constant voltage until the current is below C/20), start the log, "
    "and then discharge it to its cut-off; or add a SoC column."
)


class _RestCurve(NamedTuple):
    voltage_v: Floats
    soc: Floats


def label(recordings: Sequence[Recording], capacity_ah: float, report: Report) -> list[Recording]:
    """Fill `soc` in the recordings that have none. It stays NaN on rows for which nothing tells it."""
    wanted = [number for number, recording in enumerate(recordings) if not np.isfinite(recording.soc).any()]
    if not wanted:
        return list(recordings)
    found = survey(recordings, capacity_ah)
    socs = [recording.soc[trace.steps.rows] for recording, trace in zip(recordings, found.traces, strict=True)]
    sources = dict.fromkeys(wanted, "")
    for number in wanted:
        if len(socs[number]):
            socs[number], sources[number] = _from_full(found.traces[number], found, capacity_ah)
    curve = _rest_curve(found.traces, socs, capacity_ah)
    labelled = list(recordings)
    for number in wanted:
        recording, trace, soc = recordings[number], found.traces[number], socs[number]
        if len(soc) and not np.isfinite(soc).any():
            soc, sources[number] = _without_full(trace, found, curve, capacity_ah)
        column = np.full(len(recording), np.nan)
        column[trace.steps.rows] = soc
        labelled[number] = replace(recording, soc=column)
        if np.isfinite(column).any():
            report(
                f"{recording.name}: SoC {np.nanmin(column):.2f} to {np.nanmax(column):.2f} on "
                f"{np.isfinite(column).mean():.0%} of the rows, counted from {sources[number]}"
            )
        else:
            report(f"{recording.name}: left out, as the cell is never full or empty in it")
    known = np.concatenate([recording.soc[np.isfinite(recording.soc)] for recording in labelled])
    if len(known) == 0:
        raise DataError(f"the logs have no SoC column, and the cell is never full or empty in them. {_CURE}")
    for number in wanted:
        _check_range(labelled[number], capacity_ah)
    return labelled


def _check_range(recording: Recording, capacity_ah: float) -> None:
    soc = recording.soc[np.isfinite(recording.soc)]
    low, high = np.percentile(soc, _RANGE_PERCENTILES) if len(soc) else (0, 1)
    if low < _LOWEST_SOC or high > _HIGHEST_SOC:
        raise DataError(
            f"{recording.name}: counted SoC runs from {soc.min():.2f} to {soc.max():.2f}. Check that the capacity is "
            f"{capacity_ah:g} Ah, and that the current is in A and positive while the cell charges."
        )


def _from_full(trace: Trace, found: Survey, capacity_ah: float) -> tuple[Floats, str]:
    full, every = trace.full.copy(), np.arange(len(trace.full))
    starts_full = _first_open_circuit_v(trace, capacity_ah) >= found.full_v
    cycles = full_discharges(trace, found.empty_v)
    if len(cycles.last) >= LEAST_LIFE_CYCLES:
        full[0] |= starts_full
        present_ah = cycles.capacity_ah[np.searchsorted(cycles.first, every, side="right").clip(1) - 1]
        soc = _count(trace, np.flatnonzero(full), 1.0, present_ah)
        # A count that runs far past empty or full has lost charge, anywhere since the cell was last full.
        since_full = full.cumsum()
        soc[np.isin(since_full, since_full[np.abs(soc - _MIDDLE_SOC) > _FURTHEST_SOC])] = np.nan
        return soc, f"its {len(cycles.last)} full cycles, each with its own capacity"
    # A charge with no hold at the top leaves the cell short of full, so it restarts no count that is under way.
    sure = full & (trace.steps.flags & Flag.FULL > 0)
    sure[0] = starts_full
    soc = _count(trace, np.flatnonzero(sure), 1.0, capacity_ah)
    soc = np.where(np.isnan(soc), _count(trace, np.flatnonzero(full), 1.0, capacity_ah), soc)
    return soc, "its full start" if starts_full else "a full charge"


def _without_full(trace: Trace, found: Survey, curve: _RestCurve, capacity_ah: float) -> tuple[Floats, str]:
    """Anchor on a rested voltage that other recordings explain, or else on the cut-off."""
    steps, rested = trace.steps, _rest_ends(trace)
    if len(curve.soc) > 1:
        low, middle, high = (
            np.interp(steps.voltage_v[rested] + shift_v, curve.voltage_v, curve.soc, np.nan, np.nan)
            for shift_v in (-_REST_ERROR_V, 0.0, _REST_ERROR_V)
        )
        width = np.nan_to_num(high - low, nan=np.inf)
        if width.min(initial=np.inf) < _WIDEST_SOC:
            best = width.argmin()
            return _count(trace, rested[best : best + 1], middle[best], capacity_ah), "a rested voltage"
    lowest = np.argmin(steps.voltage_v, keepdims=True)
    drawn_ah = trace.charge_ah[: lowest[0] + 1].max() - trace.charge_ah[lowest[0]]
    empty = steps.voltage_v[lowest[0]] < cut_off_v(found.top_v) and drawn_ah > _LEAST_DRAWN_SOC * capacity_ah
    return _count(trace, lowest[: int(empty)], 0.0, capacity_ah), "its cut-off, taken as empty"


def cut_off_v(top_v: float) -> float:
    """The voltage below which a cell that is charged to `top_v` has little left, or 0 for an unknown kind of cell."""
    return _OXIDE_EMPTY_V if top_v > LFP_HIGHEST_TOP_V else _LFP_EMPTY_V if top_v > _LFP_LOWEST_TOP_V else 0.0


def _count(trace: Trace, anchors: Ints, anchor_soc: float, capacity_ah: Floats | float) -> Floats:
    """Count on from the last anchor, or else back from the next, but never across a gap."""
    soc = np.full(len(trace.charge_ah), np.nan)
    if len(anchors) == 0:
        return soc
    throughput_ah = np.abs(trace.steps.charge_ah).cumsum()
    following = np.searchsorted(anchors, np.arange(len(soc)), side="right")
    for anchor in (anchors[following.clip(max=len(anchors) - 1)], anchors[following.clip(1) - 1]):
        near = np.abs(throughput_ah - throughput_ah[anchor]) < LONGEST_COUNT * capacity_ah
        counted = anchor_soc + (trace.charge_ah - trace.charge_ah[anchor]) / capacity_ah
        soc = np.where(near & (trace.stretch == trace.stretch[anchor]), counted, soc)
    return soc


def _first_open_circuit_v(trace: Trace, capacity_ah: float) -> float:
    """The first voltage without the drop across the resistance that the first current steps show."""
    voltage_v, current_a = trace.steps.voltage_v[:_OPENING_ROWS], trace.steps.current_a[:_OPENING_ROWS]
    jump_v, jump_a = np.diff(voltage_v), np.diff(current_a)
    large = np.abs(jump_a) > capacity_ah / SMALL_STEP_H
    resistance_ohm = jump_v[large] @ jump_a[large] / (jump_a[large] @ jump_a[large]) if large.any() else 0.0
    return float(voltage_v[0] - current_a[0] * max(resistance_ohm, _LEAST_OHM_AH / capacity_ah))


def _rest_ends(trace: Trace) -> Ints:
    """The last step of each long rest, and of a rest that the recording opens with."""
    seconds = trace.steps.dt_s.cumsum()
    rested_s = seconds - np.maximum.accumulate(np.where(trace.resting, -np.inf, seconds))
    return np.flatnonzero((rested_s >= SETTLED_REST_S) & ~np.append(trace.resting[1:], False))


def _rest_curve(traces: Sequence[Trace], socs: Sequence[Floats], capacity_ah: float) -> _RestCurve:
    """SoC by voltage, from the labelled steps that rest or discharge slowly. Empty if they are too few."""
    points = []
    for trace, soc in zip(traces, socs, strict=True):
        current_a = trace.steps.current_a
        usable = np.zeros(len(soc), np.bool_)
        if is_slow_test(current_a, capacity_ah):
            usable = current_a < 0
        usable[_rest_ends(trace)] = True
        points.append(np.stack((trace.steps.voltage_v - current_a * _SLOW_OHM_AH / capacity_ah, soc))[:, usable])
    voltage_v, soc = np.concatenate(points, axis=1)
    bins = np.round(soc * _CURVE_BINS)
    filled = np.unique(bins[np.isfinite(bins)])
    if len(filled) <= 1 or np.diff(filled).max() > _WIDEST_HOLE_BINS:
        return _RestCurve(np.zeros(0), np.zeros(0))
    curve_v, curve_soc = (np.array([np.median(column[bins == each]) for each in filled]) for column in (voltage_v, soc))
    return _RestCurve(np.maximum.accumulate(curve_v), curve_soc)
