"""Capacity from one kind of voltage sequence: its sample entropy and, as in section IV-B, its temperature."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.health.entropy import TOLERANCE, sample_entropy
from estimators.health.sparse_bayes import SparseBayes, fit_sparse_bayes
from estimators.interface import Floats, Ints
from estimators.model import Part

POINTS = 600
"""The paper's Nc. Every sequence is resampled to this many."""
OWN_STD = 0.0
"""In place of a tolerance in volts: r is a share of each sequence's own standard deviation."""

_WIDTHS = (2.0, 1.0, 4.0)  # the candidates for the basis width, in standard deviations of the inputs
_MOST_CENTRES = 36  # the paper's count of examples, which is ample for one or two inputs
_TRIAL_ROUNDS, _LAST_ROUNDS = 40, 1000  # predictions settle long before the needless vectors have been pruned
_CHAMBER_RIPPLE_C = 8  # a narrower range of temperatures is no input, and a sequence this far outside it is not read
_LEAST_RANGE = 1e-9  # of the entropies: with a tolerance wider than the sequences, all are zero
_FOLDS, _FEWEST_ROWS = 4, 4  # of cells, and the rows to fit on when one is left out
_CELL_STD, _PRIOR_CELLS = 0.03, 0.5
"""The share of the capacity by which another cell is taken to differ, and what that adds to the count of cells."""
_FURTHEST_STDS = 6  # an entropy this far outside the training data is not of the same kind of sequence
_INPUTS = 2


class Scales(NamedTuple):
    """The numbers of a regression, other than its basis and its weights."""

    tolerance_v: float
    lowest_entropy: float
    highest_entropy: float
    entropy_std: float
    coldest_c: float
    warmest_c: float
    per_degree: float
    """What a temperature is multiplied by as an input; 0 if it is none."""
    capacity_std_ah: float
    """That of the training data, by which an extrapolation may be off for each `entropy_std`."""
    cell_variance: float
    """What cells that were left out add to equation 11, in Ah²."""


class EntropyRegression(NamedTuple):
    """A sparse Bayesian model, with the scaling of its inputs."""

    scales: Scales
    machine: SparseBayes

    def inputs(self, entropies: Floats, temperature_c: Floats) -> Floats:
        """The rows that the machine sees. Its basis fades outside the training data, so the value at the edge holds."""
        return _inputs(self.scales, entropies, temperature_c)

    def read(self, sequences: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
        """The capacity and its standard deviation in Ah, for each row of voltages; NaN where it cannot be told."""
        scales, entropies = self.scales, entropies_of(sequences, self.scales.tolerance_v)
        outside = np.maximum(scales.lowest_entropy - entropies, entropies - scales.highest_entropy).clip(0)
        outside /= scales.entropy_std
        outside_c = np.maximum(scales.coldest_c - temperature_c, temperature_c - scales.warmest_c)
        known = (outside < _FURTHEST_STDS) & (outside_c < _CHAMBER_RIPPLE_C)
        capacity_ah, std_ah = self.machine.predict(self.inputs(np.nan_to_num(entropies), temperature_c))
        std_ah = np.sqrt(std_ah**2 + scales.cell_variance + (outside * scales.capacity_std_ah) ** 2)
        return np.where(known, capacity_ah, np.nan), np.where(known, std_ah, np.nan)

    @classmethod
    def fit(cls, sequences: Floats, temperature_c: Floats, capacity_ah: Floats, cells: Ints) -> Self | None:
        """Fit to rows of `POINTS` voltages. None if their entropy never varies.

        The paper gives neither the basis width nor the unit of r = 0.1: the volt, a sequence's own standard deviation,
        or the usual standard deviation or range of such sequences. The marginal likelihood chooses both.
        """
        units_v = (OWN_STD, 1.0, sequences.std(axis=1).mean(), np.ptp(sequences, axis=1).mean())
        fits = []
        for unit_v in units_v:
            entropies = entropies_of(sequences, TOLERANCE * unit_v)
            if np.isfinite(entropies).all() and np.ptp(entropies) > _LEAST_RANGE:
                scales = _scales(TOLERANCE * unit_v, entropies, temperature_c, capacity_ah)
                inputs = _inputs(scales, entropies, temperature_c)
                fits.append((_machine(inputs, capacity_ah, _WIDTHS[0]), scales, inputs))
        if not fits:
            return None
        machine, scales, inputs = max(fits, key=lambda fit: fit[0].log_evidence)
        machines = [machine, *(_machine(inputs, capacity_ah, width) for width in _WIDTHS[1:])]
        width = max(machines, key=lambda each: each.log_evidence).width
        machine = _machine(inputs, capacity_ah, width, _LAST_ROUNDS)
        return cls(scales._replace(cell_variance=_cell_variance(machine, inputs, capacity_ah, cells)), machine)

    @property
    def error_ah(self) -> float:
        """The RMS error to expect on another cell."""
        return math.sqrt(self.machine.noise_variance + self.scales.cell_variance)


def entropies_of(sequences: Floats, tolerance_v: float) -> Floats:
    """The sample entropy of each row."""
    return np.array(
        [sample_entropy(row, tolerance=None if tolerance_v == OWN_STD else tolerance_v) for row in sequences]
    )


def stacked(regressions: Sequence[EntropyRegression]) -> dict[str, Floats]:
    """The arrays that `regressions_of` reads. Machines with fewer vectors are filled out with weights of zero."""
    count, size = len(regressions), max(1, *(len(each.machine.centres) for each in regressions))
    centres, weights = np.zeros((count, size, _INPUTS)), np.zeros((count, size + 1))
    covariances = np.zeros((count, size + 1, size + 1))
    for index, (_, machine) in enumerate(regressions):
        first = size - len(machine.centres)
        centres[index, first:], weights[index, first:] = machine.centres, machine.weights
        covariances[index, first:, first:] = machine.covariance
    return {
        "scales": np.array([each.scales for each in regressions]),
        "widths": np.array([each.machine.width for each in regressions]),
        "noise_variances": np.array([each.machine.noise_variance for each in regressions]),
        "centres": centres,
        "weights": weights,
        "covariances": covariances,
    }


def regressions_of(part: Part, count: int) -> list[EntropyRegression]:
    """Raises `ModelError` unless `part` holds `count` whole regressions."""
    centres = part.array("centres", count, None, _INPUTS)
    size, widths, noises = centres.shape[1] + 1, part.array("widths", count), part.array("noise_variances", count)
    scales = [Scales(*row) for row in part.array("scales", count, len(Scales._fields)).tolist()]
    if min(*widths, *noises, *(each.entropy_std for each in scales)) <= 0 or min(s.cell_variance for s in scales) < 0:
        raise ModelError("the entropy model's widths and variances must be positive; fit it again")
    weights, covariances = part.array("weights", count, size), part.array("covariances", count, size, size)
    machines = zip(centres, widths.tolist(), weights, covariances, noises.tolist(), strict=True)
    return [
        EntropyRegression(each, SparseBayes(*machine, math.nan)) for each, machine in zip(scales, machines, strict=True)
    ]


def _scales(tolerance_v: float, entropies: Floats, temperature_c: Floats, capacity_ah: Floats) -> Scales:
    per_degree = 1 / temperature_c.std() if np.ptp(temperature_c) > _CHAMBER_RIPPLE_C else 0.0
    entropy = (entropies.min(), entropies.max(), entropies.std())
    return Scales(tolerance_v, *entropy, temperature_c.min(), temperature_c.max(), per_degree, capacity_ah.std(), 0.0)


def _inputs(scales: Scales, entropies: Floats, temperature_c: Floats) -> Floats:
    return np.column_stack(
        (
            entropies.clip(scales.lowest_entropy, scales.highest_entropy) / scales.entropy_std,
            temperature_c.clip(scales.coldest_c, scales.warmest_c) * scales.per_degree,
        )
    )


def _machine(inputs: Floats, capacity_ah: Floats, width: float, rounds: int = _TRIAL_ROUNDS) -> SparseBayes:
    return fit_sparse_bayes(inputs, capacity_ah, width, most_centres=_MOST_CENTRES, most_rounds=rounds)


def _cell_variance(machine: SparseBayes, inputs: Floats, capacity_ah: Floats, cells: Ints) -> float:
    """Equation 11 takes the errors for independent, though most of one belongs to its cell."""
    numbers, squares = np.unique(cells, return_inverse=True)[1], []
    for fold in np.unique(numbers % _FOLDS):
        shown = numbers % _FOLDS != fold
        if shown.sum() >= _FEWEST_ROWS:
            asked = inputs[~shown].clip(inputs[shown].min(axis=0), inputs[shown].max(axis=0))
            found_ah = _machine(inputs[shown], capacity_ah[shown], machine.width).predict(asked)[0]
            squares += ((found_ah - capacity_ah[~shown]) ** 2).tolist()
    count, square = (numbers.max() + 1, np.mean(squares)) if squares else (1, machine.noise_variance)
    variance = (count * square + (_CELL_STD * capacity_ah.mean()) ** 2) / (count + _PRIOR_CELLS)
    return max(float(variance) - machine.noise_variance, 0.0)
