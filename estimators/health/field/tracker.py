"""Choose the readings that the filter takes, and make one capacity of its figure and that of the anchors."""

import math
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import CHANNELS, Circuit, place_soc, relax, stored
from estimators.filtering.compiled import internal
from estimators.flags import Flag
from estimators.health.capacity import Track
from estimators.health.capacity_filter import FIRST_STD, MOST_SOH, drift_variance, sure_fade_ah
from estimators.health.evidence import Evidence, Reason
from estimators.health.field import filter
from estimators.health.field.electrodes import MODES, Electrodes
from estimators.health.field.filter import DEPTH, FADE, ORDER, SIZE, SLIP, WORKSPACE, Record
from estimators.health.field.packing import pack, packed_size, unpack
from estimators.interface import SECONDS_PER_HOUR, Floats, Ints, Steps
from estimators.model import Model
from estimators.signals.regimes import OFFSET_REST_RATE, RESTING_DRIFT_V, equivalent_cycles

# Readings. Charge is in capacities of the model's cell.
BLOCK_S = 120.0  # a reading is the mean over so long, which evens out a voltage that is out of step with its current
READING_SPAN, READING_H = 0.04, 6.0  # the next is due after so much charge either way, or at rest after so long
SLOW_S = 900.0  # the time constant of diffusion in the particles
RESTED_GAP_S = 1800.0  # the first sample after such a gap is a reading by itself
PARKED_STD_PER_ROOT_DAY = 0.003  # what a parked battery loses to itself and its electronics
MOST_UNSEEN = 0.02  # a gap under load that may hide more breaks the count
DISCHARGING_RATE = 0.02  # after a mean current of this many C a parked voltage recovers, so one that falls shows a trip
UNLOGGED_GAPS, UNLOGGED_SHARE = 30.0, 0.08
"""If that share of the last so many gaps hid a trip, the others hide small ones, which would pass for lost capacity."""

# Reports.
LEAST_RANGE = 0.35  # of SoC, that the readings must have covered
COLDEST_C = 12.0  # a colder one covers none: the cell takes hours to settle, and its curve may be another
SOAK_H = 3.0  # nor does one that its load has only just warmed, so the mean over this long must be as warm
EVIDENT_SHARE = 0.5  # of the prior's variance, that may be left
FIT_READINGS, WORST_FIT = 50.0, 4.0  # over so many readings, the mean square innovation must stay below this
LEAST_SOH = 0.25  # a smaller figure comes of a wrong model
REPORT_CYCLES, REPORT_SHRINK, REPORT_STDS = 1.0, 0.5, 0.5
"""A forecast follows each, so one waits for so many cycles, a variance shrunk so far, or so large a move."""
REPEATED_STD, FADE_STD_SHARE = 0.015, 0.12
"""What no number of readings averages away: a share of the capacity, and one of the fade, whose form is guessed."""
UNSEEN_STD_SHARE, EMPTY_SOC, UNSEEN_PER_CYCLE = 0.15, 0.05, 0.002
"""Nor what lies below the lowest reading: this share of the way to empty. That reading is forgotten at this rate."""
MISFIT_STD, SHIFT_STD_SHARE = 0.06, 0.7
"""Nor a model that suits the battery badly: times the RMS innovation, and the RMS shift learned of the curve."""
TESTED_CYCLES = 3.0  # while full cycles come this often, the capacity is theirs
QUICK_FADE = 0.004  # for each cycle: a cell that is worn out within 75 outruns the filter, which is set for years
YOUNG_CYCLES = 20.0  # such a fade takes this long to show, and a change of source within it would pass for a knee

# Stored in single precision where that will do, as a checkpoint writes each battery whole.
BATTERY = np.dtype(
    [
        ("model", "f8"),  # the key of the one that the filter has run on
        ("mean", "f8", (ORDER,)),
        ("family", "f4"),
        ("triangle", "f4", (packed_size(ORDER),)),
        ("regressors", "f4", (CHANNELS,)),
        ("slow_rate", "f4"),
        ("last_rate", "f4"),
        ("voltage_v", "f4"),
        # Sums over the open block.
        ("block_regressors", "f4", (CHANNELS,)),
        ("block_samples", "f4"),
        ("block_s", "f4"),
        ("block_voltage_v", "f4"),
        ("block_charge", "f4"),
        # Since the last reading.
        ("charge", "f4"),
        ("charge_variance", "f4"),
        ("passed", "f4"),
        ("logged_h", "f4"),
        ("elapsed_h", "f4"),
        ("temperature_c", "f4"),
        ("soaked_c", "f4"),
        ("was_full", "f4"),
        # Since the last one that told the SoC.
        ("parked", "f4"),
        ("broken", "f4"),  # by a gap in which charge passed
        # What the readings have been like.
        ("lowest_soc", "f4"),
        ("highest_soc", "f4"),
        ("fit", "f4"),
        ("unlogged", "f4"),  # the share of the recent gaps that hid a trip
        # The figure that was last given, and the cycles since it and since the last full one.
        ("given_ah", "f4"),
        ("given_std_ah", "f4"),
        ("given_cycles", "f4"),
        ("tested_cycles", "f4"),
        ("fade_ah", "f4"),
        ("source", "f4"),
    ],
    align=True,
)
_ANCHORS, _TEST, _FILTER = 0.0, 1.0, 2.0  # the sources of a figure
_FULL, _GAP, _RESTARTED = int(Flag.FULL), int(Flag.GAP), int(Flag.RESTARTED)
_FULL_CYCLE, _SOC_POINTS = int(Evidence.FULL_CYCLE), int(Evidence.SOC_POINTS)
_FLAT_CURVE, _UNLOGGED_USE, _UNEXPLAINED, _NO_CHEMISTRY = map(
    int, (Reason.FLAT_CURVE, Reason.UNLOGGED_USE, Reason.UNEXPLAINED, Reason.NO_CHEMISTRY)
)
_HOURS_PER_DAY = 24
_PROBED_SOCS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)


class Followed(NamedTuple):
    """For each step."""

    soc: Floats
    """By this filter, and rough."""
    family: Ints
    """Or -1 while that is unknown."""
    reason: Ints
    """A `Reason` why the filter gives no capacity, or 0 if there is nothing special to say."""


class FieldTracker:
    """Needs a model with a circuit. A state may come from any other model: it then keeps its capacity alone.

    Raises:
        ModelError: The circuit is missing or damaged.
    """

    state_size = BATTERY.itemsize // 8

    def __init__(self, model: Model) -> None:
        self.circuit = Circuit.of(model)
        self.electrodes = Electrodes.of(model, self.circuit)
        self.key = float(int(model.fingerprint, 16) + 1)
        self._first_family = -1 if model.any_chemistry else 0  # until one is given

    def refine(self, states: Floats, steps: Steps, track: Track, families: Ints) -> Followed:
        """Advance `states` (zeros at first) in place, and put the one capacity into `track`, where that has evidence.

        Args:
            states: Cells by `state_size`.
            steps: The screened samples.
            track: The anchors' figures for them, from `CapacityTracker`.
            families: For each step, an index into the model's families, or -1 for the same as before.
        """
        own, count = np.ascontiguousarray(states), len(steps.dt_s)
        followed = Followed(np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64))
        batteries, works = own.view(BATTERY).reshape(len(own)).view(np.recarray), np.zeros(1, WORKSPACE)
        _refine(
            batteries,
            works.view(np.recarray),
            np.zeros(CHANNELS),
            self.circuit,
            self.electrodes,
            self.key,
            self._first_family,
            steps,
            families,
            track,
            followed,
        )
        states[:] = own
        return followed


@internal
def _refine(
    batteries: np.ndarray, works: np.ndarray, decay: Floats, circuit: Circuit, electrodes: Electrodes, key: float,
    first_family: int, steps: Steps, families: Ints, track: Track, followed: Followed,
) -> None:  # fmt: skip
    work, new_ah = works[0], circuit.fitted_ah
    for number in range(len(batteries)):
        battery = batteries[number]
        for step in range(steps.bounds[number], steps.bounds[number + 1]):
            dt_s, flags, family = steps.dt_s[step], steps.flags[step], families[step]
            if family < 0 and battery.model != key:
                family = first_family
            if family < 0 and battery.model != key:
                followed.soc[step], followed.family[step], followed.reason[step] = math.nan, -1, _NO_CHEMISTRY
                continue
            if battery.model != key or flags & _RESTARTED or 0 <= family != battery.family:
                if battery.model == key:  # what it had learned is wrong
                    battery.given_ah = 0.0
                elif not battery.given_ah and track.std_ah[step] < FIRST_STD * circuit.capacity_ah / 2:
                    battery.given_ah, battery.given_std_ah = track.capacity_ah[step], track.std_ah[step]
                battery.model, battery.family = key, family if family >= 0 else battery.family
                _begin(battery, work, new_ah)
            relax(circuit, battery.regressors, decay, dt_s, steps.current_a[step], steps.charge_ah[step])
            charge, unseen = stored(circuit, steps.charge_ah[step]) / new_ah, steps.charge_std_ah[step] / new_ah
            gap, full = flags & _GAP != 0, flags & _FULL != 0
            _count(battery, dt_s, steps.voltage_v[step], steps.current_a[step] / new_ah, charge, unseen, gap)
            woken, due = steps.begins[step] or (gap and dt_s > RESTED_GAP_S), False
            if woken or battery.passed > READING_SPAN or battery.elapsed_h > READING_H:
                _gather(battery, dt_s, steps.voltage_v[step])
                due = woken or battery.block_s >= BLOCK_S
            filled, battery.was_full = full and not battery.was_full, full
            if due or filled or track.evidence[step]:
                unpack(battery.triangle, work.covariance, ORDER)
                if due or filled:
                    _take_reading(battery, work, circuit, electrodes, steps.temperature_c[step], filled)
                track.evidence[step] = _choose(battery, work, circuit, electrodes, track, step)
                pack(work.covariance, battery.triangle, ORDER)
            if battery.source == _FILTER:
                track.capacity_ah[step], track.std_ah[step] = battery.given_ah, battery.given_std_ah
                track.fade_ah[step] = battery.fade_ah
            depth = (battery.mean[DEPTH] - battery.charge) / (battery.mean[SIZE] * (1 - battery.mean[SLIP]))
            followed.soc[step], followed.family[step] = 1 - depth, battery.family
            followed.reason[step] = _lack(battery, electrodes)


@internal
def _lack(battery: Record, electrodes: Electrodes) -> int:
    if battery.fit > WORST_FIT:
        return _UNEXPLAINED
    if battery.unlogged > UNLOGGED_SHARE:
        return _UNLOGGED_USE
    return _FLAT_CURVE if electrodes.flat[int(battery.family)] else 0


@internal
def _begin(battery: Record, work: Record, new_ah: float) -> None:
    filter.start(battery.mean, work.covariance)
    if battery.given_ah:
        filter.take_capacity(battery.mean, work, battery.given_ah / new_ah, (battery.given_std_ah / new_ah) ** 2)
    else:
        battery.source = _ANCHORS
    pack(work.covariance, battery.triangle, ORDER)
    battery.lowest_soc, battery.highest_soc, battery.fit = 1.0, 0.0, 0.0
    battery.parked, battery.broken, battery.unlogged = 0.0, 1.0, 0.0
    _clear(battery)


@internal
def _count(
    battery: Record, dt_s: float, voltage_v: float, rate: float, charge: float, unseen: float, gap: bool
) -> None:
    hours = dt_s / SECONDS_PER_HOUR
    if gap and abs(battery.last_rate) < OFFSET_REST_RATE:  # it was parked, unless a later reading says no
        battery.parked = 1.0
        if battery.slow_rate < -DISCHARGING_RATE and abs(rate) < OFFSET_REST_RATE:
            used = voltage_v < battery.voltage_v - RESTING_DRIFT_V
            battery.unlogged += (used - battery.unlogged) / UNLOGGED_GAPS
            battery.broken = battery.broken or used
        battery.broken = battery.broken or battery.unlogged > UNLOGGED_SHARE
        battery.charge_variance += PARKED_STD_PER_ROOT_DAY**2 * hours / _HOURS_PER_DAY
    elif gap and unseen > MOST_UNSEEN:
        battery.broken = 1.0
    else:
        battery.charge_variance += unseen**2
    if gap:
        _clear_block(battery)
    if dt_s > 0:
        battery.slow_rate += min(dt_s / (SLOW_S + dt_s / 2), 1.0) * (charge / hours - battery.slow_rate)
    battery.charge, battery.passed = battery.charge + charge, battery.passed + abs(charge)
    battery.last_rate, battery.voltage_v = rate, voltage_v
    battery.logged_h, battery.elapsed_h = battery.logged_h + (0.0 if gap else hours), battery.elapsed_h + hours


@internal
def _gather(battery: Record, dt_s: float, voltage_v: float) -> None:
    battery.block_samples, battery.block_s = battery.block_samples + 1, battery.block_s + dt_s
    battery.block_voltage_v += voltage_v
    battery.block_charge += battery.charge
    for channel in range(CHANNELS):
        battery.block_regressors[channel] += battery.regressors[channel]


@internal
def _clear_block(battery: Record) -> None:
    battery.block_samples = battery.block_s = battery.block_voltage_v = battery.block_charge = 0.0
    for channel in range(CHANNELS):
        battery.block_regressors[channel] = 0.0


@internal
def _clear(battery: Record) -> None:
    battery.charge = battery.charge_variance = battery.passed = battery.logged_h = battery.elapsed_h = 0.0
    _clear_block(battery)


@internal
def _take_reading(
    battery: Record, work: Record, circuit: Circuit, electrodes: Electrodes, temperature_c: float, full: bool
) -> None:
    mean, family = battery.mean, int(battery.family)
    kept = math.exp(-battery.elapsed_h / SOAK_H) if battery.elapsed_h else 0.0
    battery.soaked_c = temperature_c + kept * (battery.soaked_c - temperature_c)
    cycles = equivalent_cycles(battery.passed, 1.0) + battery.elapsed_h / _HOURS_PER_DAY / filter.DAYS_PER_CYCLE
    filter.predict(mean, work.covariance, battery.logged_h, cycles, abs(temperature_c - battery.temperature_c))
    work.covariance[DEPTH * ORDER + DEPTH] += battery.charge_variance + filter.COUNT_WALK**2 * battery.passed
    battery.temperature_c, battery.lowest_soc = temperature_c, battery.lowest_soc + UNSEEN_PER_CYCLE * cycles
    battery.given_cycles, battery.tested_cycles = battery.given_cycles + cycles, battery.tested_cycles + cycles

    until_reading = battery.charge if full else battery.block_charge / battery.block_samples
    mean[DEPTH] -= until_reading
    if full:
        (innovation, variance), soc = filter.read_full(mean, work), 1.0
    else:
        for channel in range(CHANNELS):
            battery.block_regressors[channel] /= battery.block_samples
        innovation, variance, soc = filter.read(
            mean, work, circuit, electrodes, family, battery.block_voltage_v / battery.block_samples,
            battery.block_regressors, battery.slow_rate, temperature_c,
        )  # fmt: skip
    if not math.isnan(soc):
        stds = filter.correct(mean, work, innovation, variance, battery.broken > 0, battery.parked > 0)
        battery.fit += (min(stds, filter.JUMP_STDS) ** 2 - battery.fit) / FIT_READINGS
        if min(temperature_c, battery.soaked_c) >= COLDEST_C or full:
            battery.lowest_soc, battery.highest_soc = min(battery.lowest_soc, soc), max(battery.highest_soc, soc)
        battery.parked = battery.broken = 0.0
    mean[DEPTH] -= battery.charge - until_reading
    _clear(battery)


@internal
def _systematic_variance(battery: Record, electrodes: Electrodes, share: float) -> float:
    shift_variance = 0.0
    for soc in _PROBED_SOCS:
        shift = 0.0
        for mode in range(MODES):
            shift += battery.mean[filter.MODE + mode] * electrodes.modes[int(battery.family), place_soc(soc)[0], mode]
        shift_variance += shift**2 / len(_PROBED_SOCS)
    unseen_std = UNSEEN_STD_SHARE * max(battery.lowest_soc - EMPTY_SOC, 0.0)
    variance = REPEATED_STD**2 + (FADE_STD_SHARE * (1 - share)) ** 2 + unseen_std**2
    return variance + MISFIT_STD**2 * battery.fit + SHIFT_STD_SHARE**2 * shift_variance


@internal
def _choose(battery: Record, work: Record, circuit: Circuit, electrodes: Electrodes, track: Track, step: int) -> int:
    """The evidence to give now, or 0. The filter and the anchors count the same charge, so only one of them speaks.

    A full cycle measures the capacity itself, and the filter takes it in. A span between rests is read as if the
    curve never changed its shape, so it serves only beside such cycles, in a very quick fade, in the first cycles
    while it is the surer and the filter agrees, or until the filter has a figure.
    """
    new_ah, rated_ah, evidence = circuit.fitted_ah, circuit.capacity_ah, int(track.evidence[step])
    anchored_ah, anchored_std_ah, fade_ah = track.capacity_ah[step], track.std_ah[step], track.fade_ah[step]
    if evidence & _FULL_CYCLE:
        filter.take_capacity(battery.mean, work, anchored_ah / new_ah, (anchored_std_ah / new_ah) ** 2)
        battery.source, battery.tested_cycles = _TEST, 0.0
    elif evidence and min(-fade_ah, (new_ah - anchored_ah) / max(track.cycles[step], 1.0)) > QUICK_FADE * rated_ah:
        work.covariance[SIZE * ORDER + SIZE] += (fade_ah / new_ah) ** 2
        battery.source, battery.tested_cycles = _TEST, 0.0
    share, variance = filter.capacity(battery.mean, work)
    capacity_ah = share * new_ah
    std_ah = new_ah * math.sqrt(variance + _systematic_variance(battery, electrodes, share))
    evident = (
        battery.highest_soc - battery.lowest_soc > LEAST_RANGE and variance < EVIDENT_SHARE * filter.FIRST_VARIANCE
    )
    evident = evident and battery.fit < WORST_FIT and LEAST_SOH < capacity_ah / rated_ah < MOST_SOH
    if evidence and track.cycles[step] < YOUNG_CYCLES and max(anchored_std_ah, abs(anchored_ah - capacity_ah)) < std_ah:
        battery.source, battery.tested_cycles = _TEST, 0.0
    if battery.source == _TEST:
        held = battery.given_std_ah**2 + drift_variance(battery.given_cycles, 0.0, rated_ah)
        due = battery.tested_cycles > TESTED_CYCLES and (evidence > 0 or std_ah**2 < held)
    else:
        due = battery.source == _ANCHORS or battery.given_cycles > REPORT_CYCLES
        due = due or std_ah**2 < REPORT_SHRINK * battery.given_std_ah**2
        due = due or abs(capacity_ah - battery.given_ah) > REPORT_STDS * std_ah
    if evident and due:
        battery.fade_ah = sure_fade_ah(-battery.mean[FADE] * new_ah, work.covariance[FADE * ORDER + FADE] * new_ah**2)
        battery.source, battery.given_ah, battery.given_std_ah, battery.given_cycles = _FILTER, capacity_ah, std_ah, 0.0
        return _SOC_POINTS
    if evidence and battery.source != _FILTER:
        battery.given_ah, battery.given_std_ah, battery.given_cycles = anchored_ah, anchored_std_ah, 0.0
        return evidence
    return 0
