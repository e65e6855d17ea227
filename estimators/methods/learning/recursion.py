"""The clock of a published recurrence, which takes one step for each sample and knows nothing of time.

Such a method has learned how far SoC moves in one sample of its training logs. So it takes one step, a *tick*, for
each such period that passes: one for each sample at the training logs' rate, and more or fewer at any other.
"""

from typing import NamedTuple, Self

import numpy as np

from estimators.errors import DataError
from estimators.filtering.compiled import compiled
from estimators.interface import SECONDS_PER_HOUR, Floats, Ints, Steps, floats
from estimators.methods.learning.delays import forgets, with_past
from estimators.methods.learning.training_set import FEWEST_ROWS, Mask, TrainingSet

TAPS = 2  # the most earlier estimates that any of them feeds back
MOST_TICKS = 1000  # bounds a sample's cost; a longer step counts as a gap
BROKEN = -1
"""In place of a count of ticks: the step follows a start or a gap, over which no recurrence can run."""


def ticks_of(clocks: Floats, steps: Steps, period_s: float) -> Ints:
    """The ticks in each step, or `BROKEN`. Advances `clocks`, each cell's share of a tick that is owed, in place."""
    owed = clocks.copy()
    ticks = _count_ticks(owed, steps, period_s)
    clocks[:] = owed
    return ticks


@compiled
def _count_ticks(owed: Floats, steps: Steps, period_s: float) -> Ints:
    ticks = np.empty(len(steps.dt_s), np.int64)
    for cell in range(len(owed)):
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            periods = steps.dt_s[step] / period_s
            if forgets(steps, step) or periods > MOST_TICKS:
                ticks[step], owed[cell] = BROKEN, 0.0
            else:
                # Only a whole tick that is owed is made up for, so that a clock's jitter skips no samples.
                nearest = int(periods + 0.5)
                ticks[step] = max(nearest + int(owed[cell] + periods - nearest), 0)
                owed[cell] += periods - ticks[step]
    return ticks


def mean_current_a(steps: Steps) -> Floats:
    """Over each step. It stands in for the samples that a slower log lacks, in all but a step's last tick."""
    return floats(
        np.divide(SECONDS_PER_HOUR * steps.charge_ah, steps.dt_s, out=steps.current_a.copy(), where=steps.dt_s > 0)
    )


class Recurrence(NamedTuple):
    """A training set as a recurrence sees it."""

    period_s: float
    """The usual step of the logs."""
    ticks: Ints
    fed_back: Floats
    """For each row, the true SoC of one period before and of two."""
    examples: Mask
    """The rows to train on: those of loaded logs, as in the papers, that lie a tick or more after the one before."""

    @classmethod
    def of(cls, training: TrainingSet) -> Self:
        """Raises `DataError` if too few rows follow one another without a gap."""
        steps, logs = training.steps, len(training.steps.bounds) - 1
        steps_s = steps.dt_s[training.loaded & (steps.dt_s > 0)]
        period_s = float(np.median(steps_s)) if len(steps_s) else 1.0
        ticks = ticks_of(np.zeros(logs), steps, period_s)
        fed_back = with_past(np.zeros((logs, 1 + TAPS)), steps, (training.soc,), TAPS, period_s)[:, 1:]
        examples = training.loaded & (ticks > 0) & (np.roll(ticks, 1) != BROKEN) & (steps.dt_s > period_s / 2)
        if examples.sum() < FEWEST_ROWS / 2:
            raise DataError(
                f"a published recurrence needs {FEWEST_ROWS // 2} samples or more that follow one another without a "
                f"gap, not {examples.sum()}"
            )
        return cls(period_s, ticks, floats(fed_back), examples)
