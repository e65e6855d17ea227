"""Algorithm 1: a network for each temperature, trained in open loop and then in closed loop."""

from typing import NamedTuple

import numpy as np

from estimators.interface import Floats, Ints
from estimators.methods.learning.tracker import HIGHEST_SOC, LOWEST_SOC
from estimators.methods.learning.training_set import Mask, TrainingSet
from estimators.methods.narx.network import (
    FIRST_WEIGHT_STD,
    WEIGHTS,
    TrainingSequence,
    errors_and_jacobian,
    levenberg_marquardt,
    mean_square,
)

MOST_NETWORKS = 8  # bounds the fit's time
SAME_TEMPERATURE_C = 4.0  # logs this close share a network: a cell warms by as much under load
RESTARTS = 3  # from random weights, as training can end in a poor local minimum
_RESTART_ROUNDS, _OPEN_ROUNDS, _CLOSED_ROUNDS = 12, 60, 20  # of Levenberg-Marquardt
BLOCK_ROWS, FEWEST_BLOCKS = 200, 24  # a block is several time constants of the closed loop, if the logs allow
VALIDATE_EVERY = 6  # one block in this many is kept for early stopping
_OPEN_ROWS, _CLOSED_BLOCKS = 3000, 60  # the most in a training sequence,
_OPEN_REPEATS, _CLOSED_REPEATS = 2, 3  # and how often it may use the same data, each time with another wrong feedback
_FEEDBACK_ERRORS = (0.05, 0.15, 0.5)  # standard deviations of the wrong feedback, from a drift to a wrong start


class NetworkInputs(NamedTuple):
    """A training set with the networks' inputs."""

    training: TrainingSet
    measured: Floats
    trail: Floats

    def sequence(self, blocks: list[Ints], closed: bool, rng: np.random.Generator) -> TrainingSequence:
        """The feedback starts wrong, which the paper recommends in closing: else a network only learns to repeat it."""
        if closed:
            blocks = [
                blocks[index]
                for index in np.resize(rng.permutation(len(blocks)), _CLOSED_BLOCKS)[: _CLOSED_REPEATS * len(blocks)]
            ]
            rows, opened = np.concatenate(blocks), np.concatenate([block == block[0] for block in blocks])
        else:
            rows = rng.choice(np.concatenate(blocks), min(_OPEN_ROWS, _OPEN_REPEATS * sum(map(len, blocks))))
            opened = np.ones(len(rows), bool)
        steps, soc = self.training.steps, self.training.soc[rows]
        given = np.clip(soc + rng.normal(0, rng.choice(_FEEDBACK_ERRORS, len(rows))), LOWEST_SOC, HIGHEST_SOC)
        moved = steps.charge_ah[rows] / steps.capacity_ah[rows]
        return TrainingSequence(self.measured[rows], soc, moved, self.trail[rows], given, opened)


def train_networks(inputs: NetworkInputs, among: Mask) -> tuple[Floats, Floats]:
    """The temperatures, rising, and a row of weights for each."""
    training, rng = inputs.training, np.random.default_rng(0)
    blocks = _blocks(training, among, rng)
    temperatures_c, nearest = network_of_each_log(training, among)
    groups = {group: [b for b in blocks if nearest[training.log[b[0]]] == group] for group in np.unique(nearest)}
    groups = {group: own for group, own in groups.items() if own}
    return temperatures_c[list(groups)], np.array([_train(inputs, own, rng) for own in groups.values()])


def network_of_each_log(training: TrainingSet, among: Mask) -> tuple[Floats, Ints]:
    """The temperatures that the rows `among` deserve a network for, rising, and which is nearest to each log."""
    celsius = np.array(
        [np.median(training.steps.temperature_c[training.log == log]) for log in range(training.log[-1] + 1)]
    )
    temperatures_c = _temperatures(celsius[np.unique(training.log[among & training.loaded])])
    return temperatures_c, np.abs(celsius[:, None] - temperatures_c).argmin(axis=1)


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


def _blocks(training: TrainingSet, among: Mask, rng: np.random.Generator) -> list[Ints]:
    """Unbroken runs of rows, in order of time. Those of slow logs are thinned by their weight."""
    rows = np.flatnonzero(among)
    runs = np.split(rows, np.flatnonzero((np.diff(rows) > 1) | training.steps.begins[rows[1:]]) + 1)
    length = min(BLOCK_ROWS, max(len(rows) // FEWEST_BLOCKS, 2))
    blocks = [block for run in runs for block in np.array_split(run, -(-len(run) // length))]
    return [block for block in blocks if rng.random() < training.weight[block[0]]]


def _train(inputs: NetworkInputs, blocks: list[Ints], rng: np.random.Generator) -> Floats:
    # The paper's one split in time would leave the low SoC of a single discharge unseen, so the split repeats.
    validation = blocks[VALIDATE_EVERY // 2 :: VALIDATE_EVERY] or blocks
    fitting = [block for index, block in enumerate(blocks) if index % VALIDATE_EVERY != VALIDATE_EVERY // 2]
    sequence, check = inputs.sequence(fitting, False, rng), inputs.sequence(validation, False, rng)
    starts = [rng.normal(0, FIRST_WEIGHT_STD, WEIGHTS) for _ in range(RESTARTS)]
    tries = [_descend(start, sequence, sequence, _RESTART_ROUNDS) for start in starts]
    weights = _descend(min(tries, key=lambda w: mean_square(w, sequence)), sequence, check, _OPEN_ROUNDS)
    sequence, check = inputs.sequence(fitting, True, rng), inputs.sequence(validation, True, rng)
    return _descend(weights, sequence, check, _CLOSED_ROUNDS)


def _descend(weights: Floats, sequence: TrainingSequence, check: TrainingSequence, rounds: int) -> Floats:
    return levenberg_marquardt(
        weights, lambda w: errors_and_jacobian(w, sequence), lambda w: mean_square(w, check), rounds
    )
