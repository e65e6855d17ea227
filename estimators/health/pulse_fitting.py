"""Learn capacity from reference performance tests, or check-ups: pulses at set SoCs, beside a measured capacity."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.errors import DataError
from estimators.filtering.threads import one_thread
from estimators.health import pulses
from estimators.health.pulses import POINTS, REST_VOLTAGE, TEMPERATURE, Pulses
from estimators.health.regression import ERROR, FEATURES, stacked
from estimators.health.regression_fitting import Recipe, fit_regression, principal_axes
from estimators.interface import PERCENT, Floats, Ints, Report
from estimators.model import Model, Part

LEAST_CHECKUPS = 8  # to fit a regression and test it on folds
_LEAST_SOH, _MOST_SOH = 0.3, 1.5  # a median outside is of another cell, or in another unit
_LEAST_FADE = 0.03  # a share of the capacity; less is within a test's scatter
_CHAMBER_RIPPLE_C = 8  # a narrower range of temperatures would only be fitted as noise
_MARGIN_C = 5  # beyond the check-ups' temperatures, within which a pulse is still read
_PEAK_RANK = 3  # a pulse's peak is its third largest reading, which is no spike
_SHORT_POINTS = 3  # a pulse may end just under this many points early
_EDGE_SHARE = 0.1  # of the peak: a larger change of current begins new blocks,
_BLOCK_STARTS = np.array([0, 1, 2, 4, 7, 12, 20, 30, 44, 64])  # at these points after it
_DISCRIMINANT_RIDGE = 1e-4  # on standardised variances, which are zero for unused features
_WHITENING = 0.1  # see `Recipe`
PULSE_RECIPE = Recipe(_WHITENING, width=1.2, penalty=0.02)
Kind = tuple[int, float]


class Pulse(NamedTuple):
    """From the last sample at rest, through the pulse, to the end of the rest after it."""

    time_s: Floats
    voltage_v: Floats
    """Starts at 0 where only the change was recorded."""
    current_a: Floats
    soc: float
    temperature_c: float = np.nan


class Checkup(NamedTuple):
    cell: str
    capacity_ah: float
    pulses: Sequence[Pulse]


@one_thread()
def fit_checkups(model: Model, checkups: Sequence[Checkup], report: Report) -> Part:
    """The "health" part, from check-ups. It keeps what `model` has learned from whole-life logs."""
    every = [pulse for checkup in checkups for pulse in checkup.pulses]
    capacity_ah = np.array([checkup.capacity_ah for checkup in checkups])
    if len(checkups) < LEAST_CHECKUPS or not every:
        raise DataError(
            f"health needs at least {LEAST_CHECKUPS} check-ups with pulses and a capacity, not {len(checkups)}"
        )
    if not _LEAST_SOH < np.median(capacity_ah) / model.capacity_ah < _MOST_SOH or not capacity_ah.min() > 0:
        raise DataError(
            f"the check-ups' capacities, {capacity_ah.min():g} to {capacity_ah.max():g} Ah, do not suit a cell of "
            f"{model.capacity_ah:g} Ah"
        )
    if np.ptp(capacity_ah) < _LEAST_FADE * model.capacity_ah:
        raise DataError("the check-ups' capacities differ by less than 3 %; add check-ups of cells that have aged")
    step_s = float(np.median([pulse.time_s[-1] - pulse.time_s[0] for pulse in every])) / (POINTS - 1)
    found = [_by_kind(checkup, step_s, model.capacity_ah) for checkup in checkups]
    counts = Counter(kind for each in found for kind in each)
    kinds = sorted(
        kind for kind, count in counts.most_common(pulses.MOST_KINDS) if count >= max(LEAST_CHECKUPS, len(found) / 2)
    )
    if not kinds:
        raise DataError("no pulse of one current, length and SoC recurs in half of the check-ups")
    currents_a = np.array(
        [np.median([_currents(each[kind], step_s) for each in found if kind in each], axis=0) for kind in kinds]
    )
    edges = _edges(currents_a)
    table = np.full((len(found), len(kinds), FEATURES), np.nan)
    for row, each in zip(table, found, strict=True):
        for index, kind in enumerate(kinds):
            if kind in each:
                row[index] = _features(each[kind], step_s, edges, model)
    present = np.isfinite(table[:, :, 0])
    coldest_c, warmest_c = np.nanmin(table[:, :, TEMPERATURE]), np.nanmax(table[:, :, TEMPERATURE])
    if warmest_c - coldest_c < _CHAMBER_RIPPLE_C:
        table[:, :, TEMPERATURE] = 0.0
    discriminants = _discriminants(table, present)
    table[:, :, REST_VOLTAGE] = 0.0  # it tells of the SoC, which no check-up in the field will hit exactly
    cells = np.unique([checkup.cell for checkup in checkups], return_inverse=True)[1]
    regressions = [
        fit_regression(table[rows, index], capacity_ah[rows], cells[rows], PULSE_RECIPE)
        for index, rows in enumerate(present.T)
    ]
    single = np.array([regression.scalars[0, ERROR] for regression in regressions])
    # A missing pulse is rare, and stands at its kind's mean.
    whole = np.where(present[:, :, None], table, np.nanmean(table, axis=0)).reshape(len(table), -1)
    variances, axes = principal_axes(whole)
    # With fewer check-ups than features most axes are chance, and stretching them would drown the real ones.
    floor = _WHITENING * len(kinds) ** 0.5 * max(whole.shape[1] / len(whole), 1.0) ** 2
    joint = axes[:, :FEATURES] / np.sqrt(variances[:FEATURES] + floor)
    regressions.append(fit_regression(whole @ joint, capacity_ah, cells, PULSE_RECIPE._replace(whitening=None)))
    report(
        f"health: {len(checkups)} check-ups of {cells.max() + 1} cells, {len(kinds)} kinds of pulse; capacity within "
        f"{single.min():.1%} to {single.max():.1%} from one, {regressions[-1].scalars[0, ERROR]:.1%} from all"
    )
    settings = {
        "pulse_step_s": step_s,
        "pulse_coldest_c": float(coldest_c) - _MARGIN_C,
        "pulse_warmest_c": float(warmest_c) + _MARGIN_C,
    }
    arrays = {
        "pulse_currents_a": currents_a,
        "pulse_edges": edges,
        "pulse_kinds": np.array(kinds, np.float64),
        "pulse_discriminants": discriminants,
        "pulse_joint": joint.reshape(len(kinds), FEATURES, FEATURES),
        **stacked("pulse", regressions),
    }
    earlier = model.parts.get("health", Part())
    return Part({**earlier.settings, **settings}, {**earlier.arrays, **arrays})


def checkup_capacities(model: Model, checkups: Sequence[Checkup]) -> tuple[Floats, Floats]:
    """Capacity and its standard deviation, in Ah, from each check-up's pulses and their stated SoC; NaN if none fit."""
    fitted = Pulses.of(model.part("health"))
    capacities_ah, stds_ah = np.full((2, len(checkups)), np.nan)
    for number, checkup in enumerate(checkups):
        state = np.zeros(pulses.SIZE)
        for kind, pulse in known_pulses(model, checkup).items():
            features = _features(pulse, fitted.step_s, fitted.edges, model)
            capacity_ah, std_ah = pulses.merge(state, fitted, kind, features, 0.0)
            if np.isfinite(std_ah):
                capacities_ah[number], stds_ah[number] = capacity_ah, std_ah
    return capacities_ah, stds_ah


def known_pulses(model: Model, checkup: Checkup) -> dict[int, Pulse]:
    """Those of a check-up's pulses that are of a kind that `model` was fitted on, by that kind's index."""
    part = model.part("health")
    indices = {(int(soc), rate): index for index, (soc, rate) in enumerate(part.array("pulse_kinds", None, 2).tolist())}
    found = _by_kind(checkup, part.number("pulse_step_s"), model.capacity_ah)
    return {indices[kind]: pulse for kind, pulse in found.items() if kind in indices}


def _by_kind(checkup: Checkup, step_s: float, rated_ah: float) -> dict[Kind, Pulse]:
    """The pulses of the usual length, by SoC in percent and by peak rate to within about a sixth."""
    kinds = {}
    for pulse in checkup.pulses:
        peak = np.sort(np.abs(pulse.current_a))[-min(_PEAK_RANK, len(pulse.current_a))] / rated_ah
        if peak > 0 and pulse.time_s[-1] - pulse.time_s[0] > (POINTS - _SHORT_POINTS) * step_s:
            rate = np.sign(pulse.current_a.sum()) * 2 ** (round(2 * np.log2(peak)) / 2)
            kinds[round(PERCENT * pulse.soc), float(rate)] = pulse
    return kinds


def _currents(pulse: Pulse, step_s: float) -> Floats:
    return np.interp(pulse.time_s[0] + step_s * np.arange(POINTS), pulse.time_s, pulse.current_a)


def _features(pulse: Pulse, step_s: float, edges: Ints, model: Model) -> Floats:
    voltage_v = np.interp(pulse.time_s[0] + step_s * np.arange(POINTS), pulse.time_s, pulse.voltage_v)
    temperature_c = pulse.temperature_c if np.isfinite(pulse.temperature_c) else model.envelope.usual_temperature_c
    return pulses.pulse_features(voltage_v, float(temperature_c), edges)


def _edges(currents_a: Floats) -> Ints:
    """Blocks that start anew at each change of current, and widen as the response slows."""
    jumps = np.abs(np.diff(currents_a, axis=1)) > _EDGE_SHARE * np.abs(currents_a).max(axis=1, keepdims=True)
    changes = np.flatnonzero(jumps.any(axis=0)) + 1
    starts = [1, *changes[np.diff(changes, prepend=-1) > 1].clip(2)] if len(changes) else [1]
    edges = {POINTS}
    for start, end in zip(starts, [*starts[1:], POINTS], strict=True):
        edges |= set(start + _BLOCK_STARTS[(start + _BLOCK_STARTS < end - 1) | (_BLOCK_STARTS == 0)])
    ordered = np.array(sorted(edges), np.int64)
    return ordered[np.unique(np.linspace(0, len(ordered) - 1, min(len(ordered), pulses.MOST_BLOCKS + 1)).astype(int))]


def _discriminants(table: Floats, present: np.ndarray) -> Floats:
    """Fisher's linear discriminant between the kinds."""
    means = np.nanmean(table, axis=0)
    variances, axes = principal_axes((table - means)[present])
    whitening = axes / np.sqrt(variances + _DISCRIMINANT_RIDGE)
    coefficients = means @ whitening @ whitening.T
    return np.column_stack((coefficients, -0.5 * np.sum(coefficients * means, axis=1)))
