"""What is known of a fleet's capacities before the joint fit. All are shares of the rated capacity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.fleet.gathering import Battery
from estimators.health.ageing.calibration import CAPACITIES
from estimators.health.ageing.capacity import USUAL_FADE, WALK
from estimators.health.ageing.tracker import INITIAL_STD
from estimators.interface import Floats

TEST_STD = 0.008  # what a capacity test repeats to, from one day and one load to the next
FIRST, FIRST_STD, FADE_STD, FADE_WALK = 0.9, 0.15, 0.001, 2e-5
"""A history before any evidence: its first capacity, its fade in a cycle, and that fade's walk for each root cycle."""
REFUTED = 0.08  # a stated SoH that is this far from the first figure after it is not that battery's

SHARED_PART = 0.85  # of a generic figure's standard deviation, which comes of the type and not of the battery
ALIKE_CAPACITY = 0.2  # that error is about the same over this much fade
UNSEEN_SLOPE = 0.2  # and grows by this much for each unit of capacity beyond those that the fleet had
OWN_STD = 0.025  # the rest of a generic figure's error
_NEAR_CAPACITY, _JITTER = 0.03, 1e-6


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats

    def given(self, count: int, readings: Floats, stds: Floats) -> "Gaussian":
        """Of the first `count` variables, after a reading of each of the others."""
        own, read = slice(count), slice(count, None)
        gain = np.linalg.solve(self.covariance[read, read] + np.diag(stds**2), self.covariance[read, own]).T
        mean = self.mean[own] + gain @ (readings - self.mean[read])
        return Gaussian(mean, self.covariance[own, own] - gain @ self.covariance[read, own])


class SharedError:
    """The error that the generic model's figures have in all batteries alike, as a Gaussian process over capacity.

    No log can show it. A test does, at about the capacity that it found.
    """

    def __init__(self, batteries: Sequence[Battery]) -> None:
        figures = np.array([(each.soh, each.soh_std) for battery in batteries for each in battery.snapshots])
        soh, std = figures[np.isfinite(figures[:, 0])].T
        self._stds = np.full(len(CAPACITIES), FIRST_STD)
        if len(soh):
            nearest = CAPACITIES.clip(soh.min(), soh.max())
            weights = np.exp(-(((nearest[:, None] - soh) / _NEAR_CAPACITY) ** 2) / 2) + _JITTER
            self._stds = SHARED_PART * (weights @ std) / weights.sum(axis=1)
        tests = np.array([(test.soh, test.snapshot.soh) for battery in batteries for test in battery.tests])
        self._tested, figure = tests.reshape(-1, 2).T
        seen = np.concatenate((soh, self._tested))
        self._stds += UNSEEN_SLOPE * np.abs(CAPACITIES - CAPACITIES.clip(seen.min(initial=1), seen.max(initial=0)))
        compared = np.isfinite(figure)
        self._errors = self._after(CAPACITIES, figure[compared], (figure - self._tested)[compared], OWN_STD).mean

    def corrected(self, soh: Floats) -> Floats:
        """Generic figures, less the error that the tests have shown."""
        return soh - np.interp(soh, CAPACITIES, self._errors)

    def left(self, soh: Floats) -> Floats:
        """The covariance of what the tests leave of it, at these capacities."""
        tested = np.unique(self._tested.round(2))
        return self._after(soh, tested, np.zeros(len(tested)), TEST_STD).covariance

    def _after(self, soh: Floats, tested: Floats, errors: Floats, std: float) -> Gaussian:
        both = np.concatenate((soh, tested))
        stds = np.interp(both, CAPACITIES, self._stds)
        covariance = np.outer(stds, stds) * np.exp(-(((both[:, None] - both) / ALIKE_CAPACITY) ** 2) / 2)
        return Gaussian(np.zeros(len(both)), covariance).given(len(soh), errors, np.full(len(tested), std))


def history(battery: Battery, ages: Floats, initial_soh: float | None, shared: SharedError) -> Gaussian:
    """The battery's capacities at these ages: by its tests if it has any, and else by its own generic figures."""
    figures = np.array(
        [(each.age_cycles, each.soh, each.soh_std) for each in battery.snapshots if each.soh > 0]
    ).reshape(-1, 3)
    figures[:, 1] = shared.corrected(figures[:, 1])
    readings = [(test.age_cycles, test.soh, TEST_STD) for test in battery.tests] or figures.tolist()
    if initial_soh is not None and not (len(figures) and abs(figures[0, 1] - initial_soh) > REFUTED):
        readings.append((0.0, initial_soh, INITIAL_STD))
    read_ages, soh, stds = np.array(readings).reshape(-1, 3).T
    both = np.concatenate((ages, read_ages))
    both -= both.min()
    early, late = np.minimum.outer(both, both), np.maximum.outer(both, both)
    covariance = FIRST_STD**2 + FADE_STD**2 * early * late + WALK**2 * early
    covariance += FADE_WALK**2 * early**2 * (late / 2 - early / 6) + _JITTER * np.eye(len(both))
    return Gaussian(FIRST + USUAL_FADE * both, covariance).given(len(ages), soh, stds)
