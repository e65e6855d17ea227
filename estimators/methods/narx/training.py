"""Algorithm 1: a network for each temperature, trained in open loop and then in closed loop."""

from typing import NamedTuple

import numpy as np

from estimators.interface import Floats, Ints
from estimators.methods.learning.course import Course, Mask
from estimators.methods.narx.network import WEIGHTS, Lesson, levenberg_marquardt, mean_square

MOST_NETWORKS = 8
SAME_TEMPERATURE_C = 4.0
RESTARTS = 3
_BLOCK_ROWS = 200
_VALIDATE_EVERY = 6
_OPEN_ROWS, _CLOSED_BLOCKS = 3000, 60
_FEEDBACK_ERRORS = (0.05, 0.15, 0.5)


class Material(NamedTuple):
    """A course with the networks' inputs."""

    course: Course
    measured: Floats
    trail: Floats

    def lesson(self, blocks: list[Ints], closed: bool, rng: np.random.Generator) -> Lesson:
        """The feedback starts wrong, which the paper recommends in closing: else a network only learns to repeat it."""
        if closed:
            blocks = [
                blocks[index] for index in np.resize(rng.permutation(len(blocks)), _CLOSED_BLOCKS)[: 3 * len(blocks)]
            ]
            rows, opened = np.concatenate(blocks), np.concatenate([block == block[0] for block in blocks])
        else:
            rows = rng.choice(np.concatenate(blocks), min(_OPEN_ROWS, 2 * sum(map(len, blocks))))
            opened = np.ones(len(rows), bool)
        steps, soc = self.course.steps, self.course.soc[rows]
        given = np.clip(soc + rng.normal(0, rng.choice(_FEEDBACK_ERRORS, len(rows))), -0.1, 1.02)
        moved = steps.charge_ah[rows] / steps.capacity_ah[rows]
        return Lesson(self.measured[rows], soc, moved, self.trail[rows], given, opened)


def train_networks(material: Material, among: Mask) -> tuple[Floats, Floats]:
    """The temperatures, rising, and a row of weights for each."""
    course, rng = material.course, np.random.default_rng(0)
    blocks = _blocks(course, among, rng)
    celsius = np.array([np.median(course.steps.temperature_c[course.log == log]) for log in range(course.log[-1] + 1)])
    temperatures_c = _temperatures(celsius[np.unique(course.log[among & course.loaded])])
    nearest = np.abs(celsius[:, None] - temperatures_c).argmin(axis=1)
    groups = {group: [b for b in blocks if nearest[course.log[b[0]]] == group] for group in np.unique(nearest)}
    groups = {group: own for group, own in groups.items() if own}
    return temperatures_c[list(groups)], np.array([_train(material, own, rng) for own in groups.values()])


def _temperatures(celsius: Floats) -> Floats:
    """Merge the two closest groups of logs until all are well apart, and few enough."""
    groups = [[value] for value in np.sort(celsius)]
    while len(groups) > 1:
        gaps = np.diff([np.mean(group) for group in groups])
        if gaps.min() > SAME_TEMPERATURE_C and len(groups) <= MOST_NETWORKS:
            break
        closest = int(gaps.argmin())
        groups[closest] += groups.pop(closest + 1)
    return np.array([np.mean(group) for group in groups])


def _blocks(course: Course, among: Mask, rng: np.random.Generator) -> list[Ints]:
    """Unbroken runs of rows, in order of time. Those of slow logs are thinned by their weight."""
    rows = np.flatnonzero(among)
    runs = np.split(rows, np.flatnonzero((np.diff(rows) > 1) | course.steps.begins[rows[1:]]) + 1)
    length = min(_BLOCK_ROWS, max(len(rows) // 24, 2))
    blocks = [block for run in runs for block in np.array_split(run, -(-len(run) // length))]
    return [block for block in blocks if rng.random() < course.weight[block[0]]]


def _train(material: Material, blocks: list[Ints], rng: np.random.Generator) -> Floats:
    # The paper's one split in time would leave the low SoC of a single discharge unseen, so the split repeats.
    validation = blocks[_VALIDATE_EVERY // 2 :: _VALIDATE_EVERY] or blocks
    training = [block for index, block in enumerate(blocks) if index % _VALIDATE_EVERY != _VALIDATE_EVERY // 2]
    lesson, check = material.lesson(training, False, rng), material.lesson(validation, False, rng)
    starts = [rng.normal(0, 0.3, WEIGHTS) for _ in range(RESTARTS)]
    tries = [levenberg_marquardt(start, lesson, lambda w: mean_square(w, lesson), 12) for start in starts]
    weights = min(tries, key=lambda w: mean_square(w, lesson))
    weights = levenberg_marquardt(weights, lesson, lambda w: mean_square(w, check), 60)
    lesson, check = material.lesson(training, True, rng), material.lesson(validation, True, rng)
    return levenberg_marquardt(weights, lesson, lambda w: mean_square(w, check), 20)
