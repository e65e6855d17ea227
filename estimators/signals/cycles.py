"""Find where raw recordings are full and empty, before there is a model of the cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import ROOM_TEMPERATURE_C, SECONDS_PER_HOUR, Floats, Ints, Recording, Steps
from estimators.model import Envelope, Model
from estimators.signals.regimes import (
    FULL_BELOW_TOP_V,
    HIGHEST_CUT_OFF_SHARE,
    JUST_CHARGED_BELOW_TOP_V,
    KNEE_SHARE,
    LEAST_LIFE_CYCLES,
    LFP_FULL_V,
    LFP_HIGHEST_TOP_V,
    REST_RATE,
    SHORTEST_DISCHARGE_S,
    at_rest,
    is_slow,
    parked_by_voltage,
)
from estimators.signals.screen import steps_of
from estimators.signals.sensors import HIGHEST_TEMPERATURE_C, LOWEST_TEMPERATURE_C

_CELL_LOW_V, _CELL_HIGH_V = 1, 5  # a single cell of any chemistry works between these
_FEWEST_READINGS = 10
_SMOOTHED_ROWS = 5  # the median of this many neighbours is deaf to stray readings
_HELD_ROWS, _HELD_RANGE_V = 100, 0.02  # a taper is a hold if it has this many rows and this interquartile range
_QUARTILES = (25, 75)
_HEADROOM_V = 0.03  # of the rough envelope over the top voltage, for a charger's overshoot
_ROUGH_DISCHARGE_RATE = 10  # the rough envelope's largest C-rate: generous, since the true one is not yet known
_LONGEST_ROW_S = 600  # a longer interval is a gap, and adds no more to the throughput
_LOST_SOC = 0.02  # a gap breaks the count if it leaves this standard deviation of SoC

_LFP_LOWEST_MEDIAN_V = 2.9  # logs of iron phosphate spend most of their time between this and its full voltage
_SURE_TOP_V = 4.07  # a top above this is a charge voltage, however little the logs discharge
_SURE_SWING, _CHARGED_SWING = 0.9, 0.7
"""A lower top is one if the logs span this share of the capacity, or the second share with a CC-CV charge."""

_DEEP_WITHIN_V = 0.5  # a discharge is deep if it comes this near the lowest
_CUT_OFF_PERCENTILE = 95  # of the deep discharges' last voltages, which nearly all of them then reach
_CUT_OFF_TOLERANCE_V = 0.005  # a tester may stop this far short of its cut-off
_LEAST_FALL_V = 1e-9  # guards a division
_NEIGHBOURS, _LEAST_NEIGHBOUR_SHARE = 3, 0.8
"""A cut-off that a stray load spike tripped gives under this share of what so many discharges on each side give."""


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


def throughput_ah(recording: Recording) -> float:
    """The charge that a raw log moved, either way."""
    finite = np.isfinite(recording.time_s) & np.isfinite(recording.current_a)
    seconds = np.diff(recording.time_s[finite]).clip(0, _LONGEST_ROW_S)
    return float(np.abs(recording.current_a[finite][1:]) @ seconds) / SECONDS_PER_HOUR


def survey(recordings: Sequence[Recording], capacity_ah: float) -> Survey:
    """Screen the recordings of one cell type, and mark where the cell is full."""
    recordings = [recording.mean_cell() for recording in recordings]
    model = Model(capacity_ah, _rough_envelope(recordings, capacity_ah))
    screened = [steps_of(model, recording) for recording in recordings]
    top_v = model.envelope.max_voltage_v - _HEADROOM_V
    traces = [_trace(steps, capacity_ah) for steps in screened]
    full_v = _full_voltage(traces, top_v, capacity_ah)
    for trace in traces:
        steps = trace.steps
        rests_full = trace.resting & (steps.voltage_v >= max(full_v, top_v - JUST_CHARGED_BELOW_TOP_V))
        charged = (steps.flags & Flag.FULL > 0) | rests_full
        trace.full[:] = charged & np.isfinite(full_v)
    lows = [low for trace in traces if (low := _cut_off(trace, capacity_ah)) < HIGHEST_CUT_OFF_SHARE * top_v]
    return Survey(traces, top_v, full_v, max([*lows, KNEE_SHARE * top_v]))


def full_discharges(trace: Trace, empty_v: float) -> Discharges:
    """The runs from full to `empty_v` whose charge was counted all the way."""
    steps, found = trace.steps, []
    fulls = np.flatnonzero(trace.full)
    lows = np.flatnonzero((steps.voltage_v <= empty_v + _CUT_OFF_TOLERANCE_V) & (steps.current_a < 0) & ~trace.resting)
    begun, earliest = np.unique(np.searchsorted(fulls, lows), return_index=True)
    for number, last in zip(begun, lows[earliest], strict=True):
        first = fulls[number - 1] if number else last
        rows = slice(first + 1, last + 1)
        loaded_s = steps.dt_s[rows] * ~trace.resting[rows]
        if trace.stretch[first] != trace.stretch[last] or loaded_s.sum() < SHORTEST_DISCHARGE_S:
            continue
        fall_v = steps.voltage_v[last - 1] - steps.voltage_v[last]
        overshoot = np.clip((empty_v - steps.voltage_v[last]) / max(fall_v, _LEAST_FALL_V), 0, 1)
        capacity_ah = trace.charge_ah[first] - trace.charge_ah[last] + overshoot * steps.charge_ah[last]
        current_a = np.average(steps.current_a[rows], weights=loaded_s)
        if capacity_ah > 0:
            found.append((first, last, capacity_ah, current_a, steps.temperature_c[rows][np.argmax(loaded_s > 0)]))
    firsts, lasts, *measured = np.array(found).reshape(-1, len(Discharges._fields)).T
    every = Discharges(firsts.astype(np.int64), lasts.astype(np.int64), *measured)
    usual_ah = [
        np.median(every.capacity_ah[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS + 1]) for row in range(len(found))
    ]
    whole = every.capacity_ah > _LEAST_NEIGHBOUR_SHARE * np.array(usual_ah)
    return Discharges._make(column[whole] for column in every)


def _rough_envelope(recordings: Sequence[Recording], capacity_ah: float) -> Envelope:
    tops, lows = [], []
    for recording in recordings:
        good = (
            (recording.voltage_v > _CELL_LOW_V)
            & (recording.voltage_v < _CELL_HIGH_V)
            & np.isfinite(recording.current_a)
        )
        voltage_v, current_a = recording.voltage_v[good], recording.current_a[good]
        if len(voltage_v) >= _FEWEST_READINGS:
            smooth_v = np.median(np.lib.stride_tricks.sliding_window_view(voltage_v, _SMOOTHED_ROWS), axis=1)
            centre_a = current_a[_SMOOTHED_ROWS // 2 : -(_SMOOTHED_ROWS // 2)]
            slow = is_slow(centre_a, capacity_ah)
            tapering = slow & (centre_a > REST_RATE * capacity_ah)
            held = tapering.sum() > _HELD_ROWS and np.ptp(np.percentile(smooth_v[tapering], _QUARTILES)) < _HELD_RANGE_V
            top_v = np.median(smooth_v[tapering]) if held else smooth_v[slow].max(initial=voltage_v[0])
            tops.append(max(top_v, voltage_v[0]) if not held else top_v)
            lows.append(smooth_v.min())
    if not tops:
        raise DataError(
            f"the logs hold fewer than {_FEWEST_READINGS} readings between {_CELL_LOW_V} and {_CELL_HIGH_V} V; "
            "give the voltage of a single cell"
        )
    return Envelope(
        min_voltage_v=float(min(lows)),
        max_voltage_v=float(max(tops)) + _HEADROOM_V,
        min_temperature_c=LOWEST_TEMPERATURE_C,
        max_temperature_c=HIGHEST_TEMPERATURE_C,
        usual_temperature_c=ROOM_TEMPERATURE_C,
        max_charge_a=capacity_ah,
        max_discharge_a=_ROUGH_DISCHARGE_RATE * capacity_ah,
    )


def _trace(steps: Steps, capacity_ah: float) -> Trace:
    resting, change_v = at_rest(steps.current_a, capacity_ah), steps.voltage_v - np.roll(steps.voltage_v, 1)
    parked = parked_by_voltage(np.roll(steps.current_a, 1), steps.current_a, change_v, capacity_ah)
    lost = (steps.flags & Flag.GAP > 0) & (steps.charge_std_ah > _LOST_SOC * capacity_ah) & ~parked
    return Trace(steps, steps.charge_ah.cumsum(), (lost | steps.begins).cumsum(), resting, np.zeros_like(resting))


def _full_voltage(traces: Sequence[Trace], top_v: float, capacity_ah: float) -> float:
    voltage_v = np.concatenate([trace.steps.voltage_v for trace in traces])
    if len(voltage_v) == 0:
        return np.inf
    if LFP_FULL_V < top_v < LFP_HIGHEST_TOP_V and _LFP_LOWEST_MEDIAN_V < np.median(voltage_v) < LFP_FULL_V:
        return LFP_FULL_V
    swing_ah = max(np.ptp(trace.charge_ah) for trace in traces if len(trace.charge_ah))
    charged = any((trace.steps.flags & Flag.FULL).any() for trace in traces)
    credible = top_v > _SURE_TOP_V or swing_ah > (_CHARGED_SWING if charged else _SURE_SWING) * capacity_ah
    return top_v - FULL_BELOW_TOP_V if credible else np.inf


def _cut_off(trace: Trace, capacity_ah: float) -> float:
    """The voltage that this recording's deep discharges all reach."""
    voltage_v = trace.steps.voltage_v
    starts = np.flatnonzero(trace.full & ~np.roll(trace.full, -1))
    if len(starts) == 0:
        return np.inf
    lows = np.minimum.reduceat(np.where(trace.steps.current_a < -REST_RATE * capacity_ah, voltage_v, np.inf), starts)
    deep = lows[lows < min(lows.min() + _DEEP_WITHIN_V, HIGHEST_CUT_OFF_SHARE * voltage_v[starts[0]])]
    return float(np.percentile(deep, _CUT_OFF_PERCENTILE)) if len(deep) >= LEAST_LIFE_CYCLES / 2 else np.inf
