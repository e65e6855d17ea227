"""Learn from whole-life logs: the test that defines capacity, partial curves, and the course of the fade."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from estimators.filtering.compiled import compiled
from estimators.health import curves
from estimators.health.capacity import CapacityTracker, Track, alike
from estimators.health.life import SHAPE_POINTS
from estimators.health.regression import ERROR, stacked
from estimators.health.regression_fitting import Recipe, fit_regression
from estimators.interface import Floats, Ints, Recording, Report, Steps
from estimators.model import Model, Part
from estimators.signals import steps_of
from estimators.signals.cycles import LEAST_LIFE_CYCLES, Discharges, full_discharges, survey

LEAST_FADE = 0.03
MOST_FADES = 12
LOWEST_SOH = 0.5
"""Curves are fitted above this. Further down they change their shape, and no one needs to know."""
CURVE_RECIPE = Recipe(whitening=1.0, width=0.0, penalty=1e-4)
_DISCHARGE_WINDOWS = [(0, 3), (0, 7), (0, 11), (0, 15)]
_CHARGE_WINDOWS = [(last - length, last) for length in (3, 6) for last in range(15, length - 1, -2)]


def fit_health(model: Model, recordings: Sequence[Recording], report: Report) -> Part | None:
    """The "health" part, from raw logs of cells as they age. It keeps what `model` has learned from check-ups."""
    long = [recording for recording in recordings if _throughput_ah(recording) > LEAST_LIFE_CYCLES * model.capacity_ah]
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
    tracker = CapacityTracker(model.with_part("health", Part(settings, arrays)))
    grid = curves.Grid.of(model.capacity_ah, found.full_v, found.empty_v)
    examples, fades = defaultdict(list), []
    for cell, (recording, cycles, ends) in enumerate(lives):
        steps = steps_of(model, recording)
        track = tracker.track(np.zeros((1, tracker.state_size)), steps)
        ages = track.cycles[np.searchsorted(steps.rows, ends).clip(max=len(steps.rows) - 1)]
        fades.append(_course(ages, cycles.capacity_ah))
        for step, window, features in _pieces(grid, steps, track):
            # A charge is labelled by the discharge that follows it, and a discharge by itself.
            cycle = min(np.searchsorted(ends, steps.rows[step]), len(ends) - 1)
            if (
                abs(ages[cycle] - track.cycles[step]) < 1.2
                and cycles.capacity_ah[cycle] > LOWEST_SOH * model.capacity_ah
            ):
                example = (steps.current_a[step], track.steady_c[step], cell, cycles.capacity_ah[cycle], *features)
                examples[window].append(example)
    fades.sort(key=lambda course: course[0, -1])
    arrays["fades"] = np.array(fades)[np.unique(np.linspace(0, len(fades) - 1, MOST_FADES).round().astype(int))]
    arrays |= _fit_curves({window: np.array(rows) for window, rows in examples.items()})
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


def _throughput_ah(recording: Recording) -> float:
    finite = np.isfinite(recording.time_s) & np.isfinite(recording.current_a)
    return float(np.abs(recording.current_a[finite][1:]) @ np.diff(recording.time_s[finite]).clip(0, 3600)) / 3600


def _fade(capacity_ah: Floats) -> float:
    return float(1 - np.median(capacity_ah[-3:]) / np.median(capacity_ah[:3]))


def _usual(conditions: Floats) -> Floats:
    """The pairs of current and temperature that many rows are like."""
    found: list[Floats] = []
    while len(conditions):
        sample = conditions[:: len(conditions) // 50 + 1]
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
        found[row] = alike(conditions[row, 0], conditions[row, 1], usual[0], usual[1])
    return found


def _course(cycles: Floats, capacity_ah: Floats) -> Floats:
    """Cycles and capacity along a life, without the rebounds that follow rests."""
    ages = np.linspace(0, cycles[-1], SHAPE_POINTS)
    return np.stack((ages, np.interp(ages, cycles, isotonic_regression(capacity_ah, increasing=False).x)))


def _pieces(grid: curves.Grid, steps: Steps, track: Track) -> Iterator[tuple[int, tuple[bool, int, int], Floats]]:
    """Each complete window, found by the code that will find it in a stream."""
    state, step = np.zeros(curves.SIZE), -1
    while True:
        step, passed = _next_point(state, grid, steps, track, step + 1)
        if passed < 0:
            return
        charging = bool(steps.current_a[step] > 0)
        for first, last in _CHARGE_WINDOWS if charging else _DISCHARGE_WINDOWS:
            if last == passed and state[curves.EARLIEST] <= first:
                yield step, (charging, first, last), curves.curve_features(state, first, last)


@compiled
def _next_point(state: Floats, grid: curves.Grid, steps: Steps, track: Track, start: int) -> tuple[int, int]:
    for step in range(start, len(steps.dt_s)):
        passed = curves.follow(
            state, grid, steps.voltage_v[step], steps.current_a[step], steps.charge_ah[step], track.depth_ah[step],
            track.steady_s[step],
        )  # fmt: skip
        if passed >= 0:
            return step, passed
    return 0, -1


def _fit_curves(examples: dict[tuple[bool, int, int], Floats]) -> dict[str, Floats]:
    windows, regressions = [], []
    for (_, first, last), table in sorted(examples.items()):
        conditions = table[:, :2].copy()
        for usual in _usual(conditions):
            rows = table[_like(conditions, usual)]
            cells, capacity_ah, features = rows[:, 2].astype(np.int64), rows[:, 3], rows[:, 4:]
            if len(rows) >= 2 * LEAST_LIFE_CYCLES:
                fitted = fit_regression(features, capacity_ah, cells, CURVE_RECIPE)
                if fitted.scalars[0, ERROR] < 0.9 * np.log(capacity_ah).std():
                    windows.append((first, last, *usual))
                    regressions.append(fitted)
    return {"curve_windows": np.array(windows), **stacked("curve", regressions)} if windows else {}
