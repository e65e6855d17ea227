"""What a history alone says of the life that is left, learned from other cell types and from simulated fade.

A small mixture density network (Bishop, 1994) maps the history's shape to a mixture of normals over
log(cycles left / span). It never sees a number of cycles, so it serves any length of life. It was trained on histories
cut evenly over life. `python -m benchmarks.life DATA --refit` makes `prior.npz`.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from estimators.interface import Floats
from estimators.life.density import LOG_LEFT, STUDENT_PEAK, normalised, student
from estimators.life.features import Features

SHIPPED = Path(__file__).with_name("prior.npz")
UNSEEN_TYPE_STD = 0.12
"""Of log(cycles left). Added to each component, so that the bounds hold on types left out of training."""
USUAL_LIFE_CYCLES = (150.0, 1500.0)
"""For a cell of unknown type, lives in this range are equally likely, and those outside it ever less so."""
_SHORT_SCALE, _LONG_SCALE = 1.0, 0.65
"""Of the Student's t in log(life) on either side. A fifteenth of the belief lies above 3000 cycles."""
_DENSE_SPACING = 1 / 12  # closer points say nothing of the plan of check-ups, and may be a stream's bins
_SMOOTH = 0.01  # roughness over fade, below which a history counts as free of noise


class Mixture(NamedTuple):
    """Normals over log(cycles left): a row for each history, and a column for each component."""

    weights: Floats
    means: Floats
    stds: Floats

    def density(self, row: int) -> Floats:
        """On the grid, with every length of life taken to be as likely as any other."""
        distance = (LOG_LEFT - self.means[row, :, None]) / self.stds[row, :, None]
        return normalised((self.weights[row] / self.stds[row]) @ np.exp(-(distance**2) / 2))

    def mean(self) -> Floats:
        return (self.weights * self.means).sum(axis=1)


class Prior(NamedTuple):
    """Networks of two tanh layers, whose mixtures are pooled. The weights' first axis runs over the networks."""

    lowest: Floats
    highest: Floats
    """Each input's range in training. It is clipped to that, and mapped onto −3 to 3."""
    first_weights: Floats
    first_biases: Floats
    second_weights: Floats
    second_biases: Floats
    output_weights: Floats
    output_biases: Floats

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as arrays:
            return cls._make(arrays[name].astype(np.float64) for name in cls._fields)

    def predict(self, features: Features) -> Mixture:
        hidden = np.tanh(scaled(inputs(features), self.lowest, self.highest) @ self.first_weights + self.first_biases)
        hidden = np.tanh(hidden @ self.second_weights + self.second_biases)
        outputs = hidden @ self.output_weights + self.output_biases
        networks, count = outputs.shape[:2]
        logits, means, log_stds = outputs.reshape(networks, count, 3, -1).transpose(2, 1, 0, 3)
        weights = np.exp(logits)
        weights /= networks * weights.sum(axis=2, keepdims=True)
        return Mixture(
            weights.reshape(count, -1),
            means.reshape(count, -1) + np.log(features.span)[:, None],
            np.hypot(np.exp(log_stds), UNSEEN_TYPE_STD).reshape(count, -1),
        )


@cache
def shipped_prior() -> Prior:
    return Prior.load(SHIPPED)


def inputs(features: Features) -> Floats:
    """The history's shape, and how well it was observed."""
    return np.column_stack(
        (
            features.shape(),
            np.log(features.headroom + features.fade),
            np.log(features.roughness / features.fade + _SMOOTH),
            np.log(np.maximum(features.spacing, _DENSE_SPACING)),
            np.log(features.age / features.span),
        )
    )


def scaled(values: Floats, lowest: Floats, highest: Floats) -> Floats:
    return 6 * ((values - lowest) / (highest - lowest)).clip(0, 1) - 3


def usual_lives(log_life: Floats) -> Floats:
    """The density of log(life) for a cell of unknown type."""
    shortest, longest = map(math.log, USUAL_LIFE_CYCLES)
    beyond = (log_life - log_life.clip(shortest, longest)) / np.where(log_life < shortest, _SHORT_SCALE, _LONG_SCALE)
    return student(beyond, 0, 1.0) / ((_SHORT_SCALE + _LONG_SCALE) / 2 + (longest - shortest) * STUDENT_PEAK)
