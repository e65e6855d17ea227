"""Turn raw samples into steps that a method can believe."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.circuit.equations import OCV, SOC_STEP, Circuit
from estimators.filtering.compiled import inlined, internal
from estimators.flags import Flag
from estimators.interface import PLACEHOLDERS, SECONDS_PER_HOUR, Floats, Ints, Recording, SampleColumns, Samples, Steps
from estimators.model import Model
from estimators.signals import slots
from estimators.signals.clock import elapsed, seconds
from estimators.signals.conventions import LONGEST_JUMP_S, current_scale, unwrapped, volts, weigh_sign, weigh_units
from estimators.signals.counting import IGNORANT_STD, SHORTEST_GAP_S, count, count_held, note_recovery, pending
from estimators.signals.regimes import FULL_BELOW_TOP_V, RESTING_DRIFT_V, is_full
from estimators.signals.sensors import (
    CLIPPED_FACTOR,
    CLIPPED_S,
    CLIPPED_STD_SHARE,
    is_clipped,
    is_frozen,
    temperature,
    voltage_fault,
)
from estimators.signals.slots import NO_READING, Limits

LOWEST_VOLTAGE_SHARE, HIGHEST_VOLTAGE_SHARE = 0.5, 1.25
"""Of the lowest and the highest training voltage. A reading outside is the sensor's fault, as no live cell gives it."""
HIGHEST_CURRENT_FACTOR, HIGHEST_CURRENT_RATE = 3.0, 20.0
"""A current is the sensor's fault only above both this many times the largest in training and this C-rate."""

_BAD_CURRENT, _FROZEN, _GAP, _FULL = (int(flag) for flag in (Flag.BAD_CURRENT, Flag.FROZEN, Flag.GAP, Flag.FULL))
_WRONG_SIGN, _WRONG_UNITS, _RESTARTED = (int(flag) for flag in (Flag.WRONG_SIGN, Flag.WRONG_UNITS, Flag.RESTARTED))
_CLIPPED, _UNSIGNED = int(Flag.CURRENT_CLIPPED), int(Flag.UNSIGNED_CURRENT)
_SET_ASIDE = int(Flag.BAD_VOLTAGE | Flag.BAD_CURRENT | Flag.VOLTAGE_DIP | Flag.FROZEN)
_LEAST_PLACEHOLDER = min(map(abs, PLACEHOLDERS))


class Rows(NamedTuple):
    """For each sample: its flags and, if it was set aside, the charge since the cell's last step."""

    flags: Ints
    charge_ah: Floats
    charge_std_ah: Floats


class Screen:
    state_size = slots.SIZE

    def __init__(self, model: Model) -> None:
        envelope, circuit = model.envelope, model.parts.get("circuit")
        full_voltage_v = circuit.number("full_voltage_v") if circuit else envelope.max_voltage_v - FULL_BELOW_TOP_V
        self._limits = Limits(
            capacity_ah=float(model.capacity_ah),
            lowest_voltage_v=LOWEST_VOLTAGE_SHARE * envelope.min_voltage_v,
            highest_voltage_v=HIGHEST_VOLTAGE_SHARE * max(envelope.max_voltage_v, full_voltage_v),
            empty_voltage_v=float(envelope.min_voltage_v),
            full_voltage_v=full_voltage_v,
            highest_current_a=max(
                HIGHEST_CURRENT_FACTOR * max(envelope.max_discharge_a, envelope.max_charge_a),
                HIGHEST_CURRENT_RATE * model.capacity_ah,
            ),
            usual_temperature_c=float(envelope.usual_temperature_c),
            unresolved_soc=_unresolved_soc(model) if circuit else math.inf,
        )

    def advance(self, states: Floats, samples: Samples) -> Steps:
        """Advance `states` (zeros at first) in place, and give the samples that passed."""
        return self.sort(states, samples)[0]

    def sort(self, states: Floats, samples: Samples) -> tuple[Steps, Rows]:
        """As `advance`, and also what became of each sample."""
        size = len(samples.time_s)
        steps = _blank_steps(size, len(samples.bounds) - 1)
        rows = Rows(flags=np.empty(size, np.int64), charge_ah=np.empty(size), charge_std_ah=np.empty(size))
        # A contiguous copy spares a second compilation for callers that pass some columns of a wider state.
        own = np.ascontiguousarray(states)
        _screen(own, self._limits, SampleColumns._make(samples), np.full(size, samples.current_holds), steps, rows)
        states[:] = own
        if (passed := int(steps.bounds[-1])) < size:
            steps = Steps._make([*(column[:passed] for column in steps[:-1]), steps.bounds])
        return steps, rows


def _blank_steps(size: int, cells: int) -> Steps:
    """Room for every sample to pass."""
    return Steps(
        dt_s=np.empty(size),
        voltage_v=np.empty(size),
        current_a=np.empty(size),
        temperature_c=np.empty(size),
        charge_ah=np.empty(size),
        charge_std_ah=np.empty(size),
        capacity_ah=np.empty(size),
        begins=np.empty(size, np.bool_),
        hint_soc=np.empty(size),
        hint_std=np.empty(size),
        flags=np.empty(size, np.int64),
        rows=np.empty(size, np.int64),
        bounds=np.zeros(cells + 1, np.int64),
    )


def _unresolved_soc(model: Model) -> float:
    curve_v = Circuit.of(model).curve(OCV, model.envelope.usual_temperature_c)
    return SOC_STEP * float(np.max(np.searchsorted(curve_v, curve_v + RESTING_DRIFT_V) - np.arange(len(curve_v))))


def steps_of(model: Model, recording: Recording) -> Steps:
    """Screen a whole recording; `recording.soc[steps.rows]` is then each step's reference."""
    return Screen(model).advance(np.zeros((1, slots.SIZE)), recording.samples)


@internal
def _screen(
    states: Floats, limits: Limits, samples: SampleColumns, holds: NDArray[np.bool_], steps: Steps, rows: Rows
) -> None:
    step = 0
    for cell in range(len(samples.bounds) - 1):
        state = states[cell]
        for row in range(samples.bounds[cell], samples.bounds[cell + 1]):
            raw_v, raw_a = _reading(samples.voltage_v[row]), _reading(samples.current_a[row])
            time_s, unit_flags = seconds(samples.time_s[row])
            dt_s, flags = elapsed(state, time_s, raw_v, raw_a)
            flags |= unit_flags
            voltage_v, current_a, temperature_c = state[slots.VOLTAGE], state[slots.CURRENT], 0.0
            blind = state[slots.UNSEEN_SECONDS] > SHORTEST_GAP_S and state[slots.SAME_COUNT] > 0
            if dt_s >= 0:
                voltage_v, current_a, faults = _read(state, limits, dt_s, raw_v, raw_a, holds[row])
                temperature_c, probe = temperature(state, limits, dt_s, samples.temperature_c[row])
                flags |= faults | probe
            charge_ah, charge_std_ah = pending(state, limits, voltage_v, current_a, blind)
            if dt_s >= 0 and not flags & _SET_ASIDE:
                if state[slots.UNSEEN_SECONDS] > SHORTEST_GAP_S:
                    flags |= _GAP
                    state[slots.HOLD_SECONDS] = 0.0
                if is_full(state, limits, dt_s, voltage_v, current_a):
                    flags |= _FULL
                note_recovery(state, limits, voltage_v, current_a)
                first = not state[slots.BEGUN]
                hint_soc, hint_std = _hint(state, limits) if first else (math.nan, math.nan)
                steps.dt_s[step] = 0.0 if first else state[slots.PENDING_SECONDS]
                steps.voltage_v[step] = voltage_v
                steps.current_a[step] = current_a
                steps.temperature_c[step] = temperature_c
                steps.charge_ah[step] = 0.0 if first else charge_ah
                steps.charge_std_ah[step] = 0.0 if first else charge_std_ah
                steps.capacity_ah[step] = limits.capacity_ah
                steps.begins[step], steps.hint_soc[step], steps.hint_std[step] = first, hint_soc, hint_std
                steps.flags[step], steps.rows[step] = flags | (_FROZEN if blind else 0), row
                state[slots.BEGUN], state[slots.VOLTAGE], state[slots.CURRENT] = 1.0, voltage_v, current_a
                state[slots.PENDING_SECONDS] = state[slots.UNSEEN_SECONDS] = 0.0
                state[slots.PENDING_CHARGE] = state[slots.PENDING_VARIANCE] = 0.0
                step += 1
            rows.flags[row], rows.charge_ah[row], rows.charge_std_ah[row] = flags, charge_ah, charge_std_ah
        steps.bounds[cell + 1] = step


@inlined
def _reading(value: float) -> float:
    """The value, or `NO_READING` for one that is not finite or is a placeholder."""
    return (
        value
        if abs(value) < _LEAST_PLACEHOLDER or (abs(value) < NO_READING and value not in PLACEHOLDERS)
        else NO_READING
    )


@inlined
def _read(
    state: Floats, limits: Limits, dt_s: float, raw_v: float, raw_a: float, holds: bool
) -> tuple[float, float, int]:
    """Voltage and current in the project's units and sign, and their flags. Counts the current if it is good.

    Where the current `holds`, the one that flowed since the sample before is that sample's.
    """
    flags, scale, earlier_raw_a = 0, current_scale(state), state[slots.RAW_CURRENT]
    voltage_v = volts(state, limits, raw_v)
    jump_v = voltage_v - state[slots.VOLTAGE] if state[slots.BEGUN] and dt_s <= LONGEST_JUMP_S else math.nan
    signed_a = unwrapped(state, limits, raw_a, jump_v)
    mended, raw_a = _UNSIGNED if signed_a != raw_a else 0, signed_a
    weigh_units(state, limits, raw_a, raw_a - state[slots.RAW_CURRENT], jump_v)
    current_a = raw_a * current_scale(state)
    unchanged = raw_v == state[slots.RAW_VOLTAGE] and raw_a == state[slots.RAW_CURRENT]
    state[slots.RAW_VOLTAGE], state[slots.RAW_CURRENT] = raw_v, raw_a
    state[slots.PENDING_SECONDS] += dt_s
    if not abs(current_a) <= limits.highest_current_a:
        flags, current_a = _BAD_CURRENT, state[slots.CURRENT]
    elif is_frozen(state, limits, dt_s, unchanged, current_a, holds):
        flags = _FROZEN
    seen = (
        flags != _FROZEN and abs(earlier_raw_a * current_scale(state)) <= limits.highest_current_a
        if holds
        else not flags
    )
    if not seen:
        state[slots.UNSEEN_SECONDS] += dt_s
    flags |= voltage_fault(state, limits, dt_s, voltage_v, current_a)
    if not flags and state[slots.BEGUN]:
        weigh_sign(state, limits, state[slots.PENDING_SECONDS], voltage_v, current_a)
        current_a = raw_a * current_scale(state)
    if current_scale(state) != scale:
        # What was counted under the old reading of the current is wrong, so the methods begin again.
        flags |= _RESTARTED if state[slots.BEGUN] else 0
        state[slots.BEGUN] = state[slots.MEAN_CURRENT] = state[slots.MEAN_SQUARE_CURRENT] = state[slots.JITTER] = 0.0
    if not state[slots.BEGUN]:
        state[slots.CURRENT] = current_a
    if not flags and is_clipped(state, limits, voltage_v, current_a):
        mended, charge_ah = mended | _CLIPPED, current_a * min(dt_s, SHORTEST_GAP_S) / SECONDS_PER_HOUR
        state[slots.PENDING_CHARGE] += (CLIPPED_FACTOR - 1) * charge_ah
        peak_ah = max(abs(current_a) * CLIPPED_S / SECONDS_PER_HOUR, abs(charge_ah))
        state[slots.PENDING_VARIANCE] += CLIPPED_STD_SHARE**2 * abs(charge_ah) * peak_ah
    if seen and holds:
        count_held(state, limits, dt_s, earlier_raw_a * current_scale(state), current_a)
    elif seen:
        count(state, limits, dt_s, current_a)
    # Late samples that no repeat of the newest one vouched for may have been new, from a clock set back a little.
    state[slots.PENDING_VARIANCE] += min(abs(state[slots.STRAY_CHARGE] * scale), limits.capacity_ah) ** 2
    state[slots.STRAY_CHARGE] = 0.0
    if state[slots.IN_MILLIAMPS] or state[slots.MILLIVOLT_COUNT]:
        flags |= _WRONG_UNITS
    return voltage_v, current_a, flags | mended | (_WRONG_SIGN if state[slots.REVERSED] else 0)


@inlined
def _hint(state: Floats, limits: Limits) -> tuple[float, float]:
    """The hint, blurred by whatever has flowed since it was given."""
    moved = state[slots.THROUGHPUT] / limits.capacity_ah + state[slots.UNSEEN_SECONDS] / SECONDS_PER_HOUR
    std = math.hypot(state[slots.HINT_STD], moved)
    return (state[slots.HINT_SOC], std) if state[slots.HINT_STD] > 0 and std < IGNORANT_STD else (math.nan, math.nan)
