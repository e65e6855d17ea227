"""The capacity of the cell in a laboratory's logs that have no reference SoC. It is seldom just the rated one."""

import math
from collections.abc import Sequence

import numpy as np

from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Recording, Report
from estimators.models.circuit_runs import SAME_CAPACITY
from estimators.models.labelling import cut_off_v, label
from estimators.signals.cycles import Trace, full_discharges, survey
from estimators.signals.regimes import LEAST_LIFE_CYCLES, is_slow_test, polarisation_of

RATED_STD = 0.08  # how far cells lie from their rating; this and what follows are shares of it
UNSEEN_STD = 0.04  # the same for a new cell, which is assumed if no log shows its capacity
LEFT_BEHIND, LEFT_BEHIND_STD = 0.03, 0.02  # at the cut-off, for each C of polarisation
TEST_STD, STD_PER_K = 0.012, 0.0005  # tests on other days or sister cells differ; and more, away from room temperature
MOST_POLARISATION, PLAUSIBLE = 2.0, (0.6, 1.3)
NEAR_CUT_OFF_V = 0.15  # a log has reached the cut-off if it comes this near to the lowest voltage of all
LAST_S = 300.0  # its load there is the mean over this long


def label_campaign(recordings: Sequence[Recording], rated_ah: float, report: Report) -> tuple[list[Recording], float]:
    """As `label`, with the capacity that the logs show. Also gives that capacity's standard deviation, as a share.

    That is 0 where a reference, or each cycle of a whole life, defines the capacity.
    """
    if any(np.isfinite(recording.soc).any() for recording in recordings):
        return label(recordings, rated_ah, report), 0.0
    found = survey(recordings, rated_ah)
    if any(len(full_discharges(trace, found.empty_v).last) >= LEAST_LIFE_CYCLES for trace in found.traces):
        return label(recordings, rated_ah, report), 0.0
    lowest_v = min(trace.steps.voltage_v.min(initial=math.inf) for trace in found.traces)
    empty_v = min(lowest_v + NEAR_CUT_OFF_V, cut_off_v(found.top_v))
    kinds: dict[bool, list[tuple[float, float]]] = {}
    for recording, trace in zip(label(recordings, rated_ah, lambda line: None), found.traces, strict=True):
        if reading := _reading(recording, trace, rated_ah, empty_v):
            kinds.setdefault(is_slow_test(trace.steps.current_a, rated_ah), []).append(reading)
    if not kinds:
        report(f"missing: a warm discharge from full to the cut-off, so the capacity is taken to be {rated_ah:g} Ah")
        return label(recordings, rated_ah, report), UNSEEN_STD
    # The logs of one kind err alike, so together they are no better than their best.
    readings = np.array([(_mean(np.array(each)), min(std for _, std in each)) for each in kinds.values()])
    capacity = _mean(np.vstack((readings, (1.0, RATED_STD))))
    apart = np.average((readings[:, 0] - capacity) ** 2, weights=readings[:, 1] ** -2)
    unlike = max(_unlike(np.array(each)) for each in kinds.values())
    std = math.sqrt(1 / (readings[:, 1] ** -2).sum() + apart / len(readings) + unlike)
    if abs(capacity - 1) < SAME_CAPACITY:
        capacity, std = 1.0, math.hypot(std, capacity - 1)
    report(f"SoC is a fraction of {capacity * rated_ah:.4g} Ah, which the discharges to the cut-off show to {std:.1%}")
    return label(recordings, capacity * rated_ah, report), std


def _mean(readings: np.ndarray) -> float:
    """Of rows of a value and its standard deviation."""
    return float(np.average(readings[:, 0], weights=readings[:, 1] ** -2))


def _unlike(readings: np.ndarray) -> float:
    """The variance among such rows beyond their own, as when the logs are of cells that differ."""
    return max(
        float(np.average((readings[:, 0] - _mean(readings)) ** 2 - readings[:, 1] ** 2, weights=readings[:, 1] ** -2)),
        0.0,
    )


def _reading(recording: Recording, trace: Trace, rated_ah: float, empty_v: float) -> tuple[float, float] | None:
    """What the log's deepest discharge to the cut-off says of the capacity, and its standard deviation."""
    steps = trace.steps
    depths = np.nan_to_num(1 - recording.soc[steps.rows]) * (steps.voltage_v < empty_v)
    if not len(depths) or depths[end := int(depths.argmax())] == 1:  # such a log was counted from its cut-off
        return None
    time_s = steps.dt_s.cumsum()
    first = max(int(time_s.searchsorted(time_s[end] - LAST_S)) - 1, 0)
    rate = (trace.charge_ah[first] - trace.charge_ah[end]) / rated_ah / max(time_s[end] - time_s[first], 1.0)
    polarisation = polarisation_of(abs(rate) * SECONDS_PER_HOUR, steps.temperature_c[end])
    capacity = depths[end] + LEFT_BEHIND * polarisation
    if polarisation > MOST_POLARISATION or not PLAUSIBLE[0] < capacity < PLAUSIBLE[1]:
        return None
    unusual_k = abs(steps.temperature_c[end] - ROOM_TEMPERATURE_C)
    return capacity, TEST_STD + LEFT_BEHIND_STD * polarisation + STD_PER_K * unusual_k
