"""Training logs as the learned methods see them: screened, end to end, and split into folds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from estimators.errors import DataError
from estimators.interface import Floats, Ints, Recording, Steps, floats
from estimators.model import Model
from estimators.signals import steps_of
from estimators.signals.regimes import is_slow_test

Mask = NDArray[np.bool_]
Predictor = Callable[[Ints], Floats]
"""Gives a learner's output at some rows of a training set."""

FOLDS = 3  # each costs one more training of the learner
FEWEST_ROWS = 100  # fewer leave a fold next to nothing to learn from
TEMPERATURE_BLUR_C = 2.0
"""A cell warms as it discharges. Unless its temperature is blurred, a learner reads SoC off the thermometer."""
_BLOCKS = 30  # of time in a log that is not held out whole, so that each fold sees all of its SoC
_SLOW_WEIGHT = 0.1  # of a slow test's rows
_MOST_CUT_CHANCE = 0.02  # for each row, so that a sparse log is not cut to single rows
_SAME_C, _NEAR_C = 3, 25
"""A log is covered from one side by another up to `_NEAR_C` away, and from both by one within `_SAME_C`."""
_LEAST_COVERED_SHARE = 0.15  # of the rows, for whole logs to measure the error on


class TrainingSet(NamedTuple):
    steps: Steps
    """Each log is one cell."""
    soc: Floats
    log: Ints
    fold: Ints
    """Logs whose temperature others cover are held out whole; failing any, blocks of time are. The rest has -1."""
    weight: Floats
    """Low in slow logs, such as a C/20 test, which would otherwise decide all that is learned near rest."""
    within_logs: bool
    """Whether the folds are blocks of time, which hide what differs from one log to the next."""

    @classmethod
    def of(cls, model: Model, recordings: Sequence[Recording]) -> Self:
        logs = [(steps_of(model, recording), recording.soc) for recording in recordings]
        logs = [(steps, soc) for steps, soc in logs if len(steps.rows)]
        lengths = [len(steps.rows) for steps, _ in logs]
        if sum(lengths) < FEWEST_ROWS:
            raise DataError(f"the learned methods need {FEWEST_ROWS} usable samples or more, not {sum(lengths)}")
        slow = np.array([is_slow_test(steps.current_a, model.capacity_ah) for steps, _ in logs])
        slow &= np.dot(~slow, lengths) >= FEWEST_ROWS
        celsius = {int(log): float(np.median(logs[log][0].temperature_c)) for log in np.flatnonzero(~slow)}
        whole = _covered(celsius, lengths)
        folds = [np.full(length, -1) for length in lengths]
        for rank, log in enumerate(whole or celsius):
            folds[log][:] = (rank if whole else np.arange(lengths[log]) * _BLOCKS // lengths[log]) % FOLDS
        columns = {name: np.concatenate([getattr(steps, name) for steps, _ in logs]) for name in Steps._fields}
        return cls(
            Steps(**columns | {"bounds": np.cumsum([0, *lengths])}),
            floats(np.concatenate([soc[steps.rows] for steps, soc in logs])),
            np.repeat(np.arange(len(logs)), lengths),
            np.concatenate(folds),
            np.repeat(np.where(slow, _SLOW_WEIGHT, 1.0), lengths),
            not whole,
        )

    @property
    def loaded(self) -> Mask:
        """The rows that are not in slow logs."""
        return self.weight == 1

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        """Up to `count` different rows, in order, each as likely as its weight says."""
        keys = rng.exponential(size=len(self.soc)) / self.weight
        return np.sort(np.argsort(keys)[: min(count, int(self.weight.sum()))])

    def cut(self, every_s: float, rng: np.random.Generator) -> Steps:
        """The steps of cells that begin afresh at random times, `every_s` apart on average."""
        chance = np.minimum(self.steps.dt_s / every_s, _MOST_CUT_CHANCE)
        return self.steps._replace(begins=self.steps.begins | (rng.random(len(chance)) < chance))

    def whole_logs(self, rows: Ints) -> Ints:
        """Every row of the logs that these rows are in."""
        return np.flatnonzero(np.isin(self.log, self.log[rows]))

    def steps_at(self, rows: Ints) -> Steps:
        """The rows of some whole logs as the steps of one cell, which begins afresh with each."""
        columns = {name: column[rows] for name, column in self.steps._asdict().items() if name != "bounds"}
        return Steps(**columns, bounds=np.array([0, len(rows)]))

    def blurred_temperature(self, rng: np.random.Generator) -> Floats:
        """Leaves a temperature that never changes as it is."""
        blur_c = min(TEMPERATURE_BLUR_C, float(np.ptp(self.steps.temperature_c)))
        return self.steps.temperature_c + rng.normal(0, blur_c, len(self.soc))

    def held_out(self, learn: Callable[[Mask], Predictor]) -> Floats:
        """Each row's output from a learner that was not shown its fold; NaN where it is in none."""
        rows = [np.flatnonzero(self.fold == fold) for fold in range(self.fold.max() + 1)]
        found = np.concatenate([learn(self.fold != fold)(held) for fold, held in enumerate(rows)])
        outputs = np.full((len(self.soc), *found.shape[1:]), np.nan)
        outputs[np.concatenate(rows)] = found
        return outputs


def _covered(celsius: dict[int, float], lengths: list[int]) -> list[int]:
    """From cold to warm, the logs that can be left out without making the rest extrapolate; none if they are few."""
    covered = []
    for log in sorted(celsius, key=celsius.__getitem__):
        warmer_by = [value - celsius[log] for other, value in celsius.items() if other != log]
        if any(-_NEAR_C < gap < _SAME_C for gap in warmer_by) and any(-_SAME_C < gap < _NEAR_C for gap in warmer_by):
            covered.append(log)
    share = sum(lengths[log] for log in covered) / sum(lengths[log] for log in celsius)
    return covered if share > _LEAST_COVERED_SHARE else []
