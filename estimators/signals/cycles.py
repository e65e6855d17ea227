"""Find where raw recordings are full and empty, before there is a model of the cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import Floats, Ints, Recording, Steps
from estimators.model import Envelope, Model
from estimators.signals import steps_of
from estimators.signals.counting import REST_RATE

KNEE_SHARE = 2.7 / 4.2
"""Below this share of the charge voltage the curve is all but vertical. Counting stops there, so that cells which
are taken down to different cut-offs can be compared."""
LEAST_LIFE_CYCLES = 8
_LFP_TOP_V, _LFP_FULL_V = 3.7, 3.42


class Trace(NamedTuple):
    """A screened recording. All but `steps.rows` index the steps."""

    steps: Steps
    charge_ah: Floats
    stretch: Ints
    """Goes up by one wherever a gap breaks the count of charge."""
    resting: NDArray[np.bool_]
    full: NDArray[np.bool_]


class Discharges(NamedTuple):
    """Each run from full to the cut-off: its first and last step, its mean current and its first temperature."""

    first: Ints
    last: Ints
    capacity_ah: Floats
    current_a: Floats
    temperature_c: Floats


class Survey(NamedTuple):
    traces: list[Trace]
    top_v: float
    """The highest voltage at a small current: the charge voltage, if the cell is ever full."""
    full_v: float
    """A cell that rests above this is full. Infinite if the recordings never show a full cell."""
    empty_v: float


def survey(recordings: Sequence[Recording], capacity_ah: float) -> Survey:
    """Screen the recordings of one cell type, and mark where the cell is full."""
    model = Model(capacity_ah, _rough_envelope(recordings, capacity_ah))
    screened = [steps_of(model, recording) for recording in recordings]
    top_v = model.envelope.max_voltage_v - 0.03
    traces = [_trace(steps, capacity_ah) for steps in screened]
    full_v = _full_voltage(traces, top_v, capacity_ah)
    for trace in traces:
        steps = trace.steps
        charged = (steps.flags & Flag.FULL > 0) | (trace.resting & (steps.voltage_v >= max(full_v, top_v - 0.025)))
        trace.full[:] = charged & np.isfinite(full_v)
    lows = [low for trace in traces if (low := _cut_off(trace, capacity_ah)) < 0.8 * top_v]
    return Survey(traces, top_v, full_v, max([*lows, KNEE_SHARE * top_v]))


def full_discharges(trace: Trace, empty_v: float) -> Discharges:
    """The runs from full to `empty_v` whose charge was counted all the way."""
    steps, found = trace.steps, []
    fulls = np.flatnonzero(trace.full)
    lows = np.flatnonzero((steps.voltage_v <= empty_v + 0.005) & (steps.current_a < 0) & ~trace.resting)
    begun, earliest = np.unique(np.searchsorted(fulls, lows), return_index=True)
    for number, last in zip(begun, lows[earliest], strict=True):
        first = fulls[number - 1] if number else last
        rows = slice(first + 1, last + 1)
        loaded_s = steps.dt_s[rows] * ~trace.resting[rows]
        if trace.stretch[first] != trace.stretch[last] or loaded_s.sum() < 300:
            continue
        fall_v = steps.voltage_v[last - 1] - steps.voltage_v[last]
        overshoot = np.clip((empty_v - steps.voltage_v[last]) / max(fall_v, 1e-9), 0, 1)
        capacity_ah = trace.charge_ah[first] - trace.charge_ah[last] + overshoot * steps.charge_ah[last]
        current_a = np.average(steps.current_a[rows], weights=loaded_s)
        if capacity_ah > 0:
            found.append((first, last, capacity_ah, current_a, steps.temperature_c[rows][np.argmax(loaded_s > 0)]))
    table = np.array(found).reshape(-1, 5)
    # A cut-off that a stray load spike tripped gives far less than its neighbours.
    usual = [np.median(table[max(row - 3, 0) : row + 4, 2]) for row in range(len(table))]
    table = table[table[:, 2] > 0.8 * np.array(usual)]
    return Discharges(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), *table[:, 2:].T)


def _rough_envelope(recordings: Sequence[Recording], capacity_ah: float) -> Envelope:
    tops, lows = [], []
    for recording in recordings:
        good = (recording.voltage_v > 1) & (recording.voltage_v < 5) & np.isfinite(recording.current_a)
        voltage_v, current_a = recording.voltage_v[good], recording.current_a[good]
        if len(voltage_v) >= 10:
            # The median of five neighbours is deaf to stray readings.
            smooth_v = np.median(np.lib.stride_tricks.sliding_window_view(voltage_v, 5), axis=1)
            gentle = np.abs(current_a[2:-2]) < capacity_ah / 8
            tapering = gentle & (current_a[2:-2] > REST_RATE * capacity_ah)
            held = tapering.sum() > 100 and np.ptp(np.percentile(smooth_v[tapering], [25, 75])) < 0.02
            top_v = np.median(smooth_v[tapering]) if held else smooth_v[gentle].max(initial=voltage_v[0])
            tops.append(max(top_v, voltage_v[0]) if not held else top_v)
            lows.append(smooth_v.min())
    if not tops:
        raise DataError("the logs hold fewer than 10 readings between 1 and 5 V; give the voltage of a single cell")
    return Envelope(float(min(lows)), float(max(tops)) + 0.03, -40.0, 100.0, 25.0, capacity_ah, 10 * capacity_ah)


def _trace(steps: Steps, capacity_ah: float) -> Trace:
    resting = np.abs(steps.current_a) < REST_RATE * capacity_ah
    # Nothing happened in a gap that the cell entered and left at rest, at the same voltage.
    idle = resting & np.roll(resting, 1) & (np.abs(steps.voltage_v - np.roll(steps.voltage_v, 1)) < 0.05)
    lost = (steps.flags & Flag.GAP > 0) & (steps.charge_std_ah > 0.02 * capacity_ah) & ~idle
    return Trace(steps, steps.charge_ah.cumsum(), (lost | steps.begins).cumsum(), resting, np.zeros_like(resting))


def _full_voltage(traces: Sequence[Trace], top_v: float, capacity_ah: float) -> float:
    voltage_v = np.concatenate([trace.steps.voltage_v for trace in traces])
    if len(voltage_v) == 0:
        return np.inf
    # Iron phosphate leaves its plateau only in the last percent, and sinks back by 0.15 V once it rests.
    if _LFP_FULL_V < top_v < _LFP_TOP_V and 2.9 < np.median(voltage_v) < 3.42:
        return _LFP_FULL_V
    swing_ah = max(np.ptp(trace.charge_ah) for trace in traces if len(trace.charge_ah))
    charged = any((trace.steps.flags & Flag.FULL).any() for trace in traces)
    credible = top_v > 4.07 or swing_ah > 0.9 * capacity_ah or (charged and swing_ah > 0.7 * capacity_ah)
    return top_v - 0.05 if credible else np.inf


def _cut_off(trace: Trace, capacity_ah: float) -> float:
    """The voltage that this recording's deep discharges all reach."""
    voltage_v = trace.steps.voltage_v
    starts = np.flatnonzero(trace.full & ~np.roll(trace.full, -1))
    if len(starts) == 0:
        return np.inf
    lows = np.minimum.reduceat(np.where(trace.steps.current_a < -REST_RATE * capacity_ah, voltage_v, np.inf), starts)
    deep = lows[lows < min(lows.min() + 0.5, 0.8 * voltage_v[starts[0]])]
    return float(np.percentile(deep, 95)) if len(deep) >= LEAST_LIFE_CYCLES / 2 else np.inf
