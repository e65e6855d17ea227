"""Learn from whole-life logs: the test that defines capacity, partial curves, and the shape of the fade."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import compiled
from estimators.filtering.threads import one_thread
from estimators.health import curves
from estimators.health.ageing.discharges import TEST_CURRENT, TEST_TEMPERATURE, Watched, alike
from estimators.health.ageing.tracker import AgeingTracker
from estimators.health.regression import ERROR, stacked
from estimators.health.regression_fitting import Recipe, fit_regression
from estimators.interface import Floats, Ints, Recording, Report, Steps
from estimators.life import History
from estimators.life.stored import as_fades
from estimators.model import Model, Part
from estimators.signals import steps_of
from estimators.signals.cycles import Discharges, full_discharges, survey, throughput_ah
from estimators.signals.regimes import LEAST_LIFE_CYCLES

LEAST_FADE = 0.03  # a share of the capacity; less is within a test's scatter
LOWEST_SOH = 0.5
"""Curves are fitted above this. Further down they change their shape, and no one needs to know."""
CURVE_RECIPE = Recipe(whitening=1.0, width=0.0, penalty=1e-4)
_DISCHARGE_WINDOWS = [(0, 3), (0, 7), (0, 11), (0, 15)]
_CHARGE_WINDOWS = [(last - length, last) for length in (3, 6) for last in range(15, length - 1, -2)]
_LABEL_CYCLES = 1.2  # a curve is labelled by a discharge that ends within about a cycle of it
_FEWEST_EXAMPLES = 2 * LEAST_LIFE_CYCLES  # of a window, to fit a regression and test it
_USEFUL_ERROR_SHARE = 0.9  # of a constant's error, which a window's regression must beat
_END_CYCLES = 3  # whose median is the capacity at each end of a life
_MOST_CENTRES = 50  # rows tried as the centre of a group of like tests


class _Example(NamedTuple):
    """One window of one curve, and the capacity that the cell then had."""

    current_a: float
    temperature_c: float
    cell: int
    capacity_ah: float
    features: Floats


@one_thread()
def fit_health(model: Model, recordings: Sequence[Recording], report: Report) -> Part | None:
    """The "health" part, from raw logs of cells as they age. It keeps what `model` has learned from check-ups."""
    long = [recording for recording in recordings if throughput_ah(recording) > LEAST_LIFE_CYCLES * model.capacity_ah]
    lives: list[tuple[Recording, Discharges, Ints]] = []
    if long:
        found = survey(long, model.capacity_ah)
        for recording, trace in zip(long, found.traces, strict=True):
            cycles = full_discharges(trace, found.empty_v)
            if len(cycles.last) >= LEAST_LIFE_CYCLES:
                lives.append((recording, cycles, trace.steps.rows[cycles.last]))
    if not any(_fade(cycles.capacity_ah) > LEAST_FADE for _, cycles, _ in lives):
        lack = f"fades by {LEAST_FADE:.0%}" if lives else f"holds {LEAST_LIFE_CYCLES} discharges from full to cut-off"
        report(f"health: no log {lack}, so capacity will come from counted charge alone")
        return None
    settings = {"full_voltage_v": found.full_v, "empty_voltage_v": found.empty_v}
    conditions = np.concatenate([np.column_stack((cycles.current_a, cycles.temperature_c)) for _, cycles, _ in lives])
    arrays = {"tests": _usual(conditions)}
    tracker = AgeingTracker(model.with_part("health", Part(settings, arrays)))
    grid = curves.Grid.of(model.capacity_ah, found.full_v, found.empty_v)
    examples, fades = defaultdict(list), []
    for cell, (recording, cycles, ends) in enumerate(lives):
        steps = steps_of(model, recording)
        _, counted, watched = tracker.follow_new(steps)
        ages = counted[np.searchsorted(steps.rows, ends).clip(max=len(steps.rows) - 1)]
        fades.append(History(ages, cycles.capacity_ah / model.capacity_ah))
        for step, window, features in _pieces(grid, steps, watched):
            # A charge is labelled by the discharge that follows it, and a discharge by itself.
            cycle = min(np.searchsorted(ends, steps.rows[step]), len(ends) - 1)
            if (
                abs(ages[cycle] - counted[step]) < _LABEL_CYCLES
                and cycles.capacity_ah[cycle] > LOWEST_SOH * model.capacity_ah
            ):
                capacity_ah = cycles.capacity_ah[cycle]
                examples[window].append(
                    _Example(steps.current_a[step], watched.steady_c[step], cell, capacity_ah, features)
                )
    arrays["fades"] = as_fades(fades, model.capacity_ah)
    arrays |= _fit_curves(examples)
    capacities = np.concatenate([cycles.capacity_ah for _, cycles, _ in lives]) / model.capacity_ah
    report(
        f"health: {len(capacities)} full cycles of {len(lives)} cells down to {found.empty_v:.2f} V, "
        f"SoH {capacities.max():.0%} to {capacities.min():.0%}"
    )
    if "curve_scalars" in arrays:
        errors = arrays["curve_scalars"][:, ERROR]
        report(f"health: {len(errors)} partial curves tell capacity within {errors.min():.1%} to {errors.max():.1%}")
    earlier = model.parts.get("health", Part())
    kept = {name: values for name, values in earlier.arrays.items() if name.startswith("pulse_")}
    return Part({**earlier.settings, **settings}, kept | arrays)


def _fade(capacity_ah: Floats) -> float:
    return float(1 - np.median(capacity_ah[-_END_CYCLES:]) / np.median(capacity_ah[:_END_CYCLES]))


def _usual(conditions: Floats) -> Floats:
    """The pairs of current and temperature that many rows are like."""
    found: list[Floats] = []
    while len(conditions):
        sample = conditions[:: len(conditions) // _MOST_CENTRES + 1]
        near = np.array([_like(conditions, centre) for centre in sample])
        members = near[near.sum(axis=1).argmax()]
        if found and members.sum() < LEAST_LIFE_CYCLES:
            break
        found.append(np.median(conditions[members], axis=0) if members.any() else conditions[0])
        conditions = conditions[~members]
    return np.array(found)


@compiled
def _like(conditions: Floats, usual: Floats) -> NDArray[np.bool_]:
    found = np.empty(len(conditions), np.bool_)
    for row in range(len(conditions)):
        current_a, temperature_c = conditions[row, TEST_CURRENT], conditions[row, TEST_TEMPERATURE]
        found[row] = alike(current_a, temperature_c, usual[TEST_CURRENT], usual[TEST_TEMPERATURE])
    return found


def _pieces(grid: curves.Grid, steps: Steps, watched: Watched) -> Iterator[tuple[int, tuple[bool, int, int], Floats]]:
    """Each complete window, found by the code that will find it in a stream."""
    state, step = np.zeros(curves.SIZE), -1
    while True:
        step, passed = _next_point(state, grid, steps, watched, step + 1)
        if passed < 0:
            return
        charging = bool(steps.current_a[step] > 0)
        for first, last in _CHARGE_WINDOWS if charging else _DISCHARGE_WINDOWS:
            if last == passed and state[curves.EARLIEST] <= first:
                yield step, (charging, first, last), curves.curve_features(state, first, last)


@compiled
def _next_point(state: Floats, grid: curves.Grid, steps: Steps, watched: Watched, start: int) -> tuple[int, int]:
    for step in range(start, len(steps.dt_s)):
        passed = curves.follow(state, grid, steps, watched, step)
        if passed >= 0:
            return step, passed
    return 0, -1


def _fit_curves(examples: dict[tuple[bool, int, int], list[_Example]]) -> dict[str, Floats]:
    windows, regressions = [], []
    for (_, first, last), found in sorted(examples.items()):
        current_a, temperature_c, cells, capacity_ah, features = map(np.array, zip(*found, strict=True))
        conditions = np.column_stack((current_a, temperature_c))
        for usual in _usual(conditions):
            rows = _like(conditions, usual)
            if rows.sum() >= _FEWEST_EXAMPLES:
                fitted = fit_regression(features[rows], capacity_ah[rows], cells[rows], CURVE_RECIPE)
                if fitted.scalars[0, ERROR] < _USEFUL_ERROR_SHARE * np.log(capacity_ah[rows]).std():
                    windows.append((first, last, *usual))
                    regressions.append(fitted)
    return {"curve_windows": np.array(windows), **stacked("curve", regressions)} if windows else {}
