"""Algorithm 1 as printed: open loop on the true earlier SoC, then closed loop if the network drifts."""

from typing import NamedTuple

import numpy as np

from estimators.filtering.compiled import compiled
from estimators.interface import Floats, Ints
from estimators.methods.learning.recursion import BROKEN, Recurrence, mean_current_a
from estimators.methods.learning.tracker import HIGHEST_SOC, LOWEST_SOC
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.methods.narx.bank import Networks
from estimators.methods.narx.network import MEASURED, WEIGHTS, differentiate, levenberg_marquardt, linear_start
from estimators.methods.narx.training import BLOCK_ROWS, FEWEST_BLOCKS, VALIDATE_EVERY, network_of_each_log
from estimators.model import Model

ACCEPTABLE_MAE = 0.005
"""Line 13's range, which the paper leaves open: the mean error that it reports for the ensemble."""
_OPEN_ROUNDS, _CLOSED_ROUNDS = 30, 20  # of Levenberg-Marquardt
_OPEN_ROWS, _CLOSED_TICKS = 6000, 30_000  # bound a round's time


class Rows(NamedTuple):
    """Rows in order of time. The feedback is `fed_back` where `opened`, and else the network's own output."""

    measured: Floats
    steady: Floats
    ticks: Ints
    soc: Floats
    fed_back: Floats
    opened: Mask

    def at(self, rows: Ints) -> "Rows":
        return Rows._make(column[rows] for column in self)

    def in_open_loop(self, rows: Ints) -> "Rows":
        return self.at(rows)._replace(ticks=np.ones(len(rows), np.int64), opened=np.ones(len(rows), bool))

    def in_closed_loop(self, rows: Ints) -> "Rows":
        """Each unbroken run starts from its true SoC."""
        chosen = self.at(rows)
        opened = (np.diff(rows, prepend=-2) > 1) | (chosen.ticks == BROKEN)
        fed_back = np.column_stack((chosen.soc, chosen.soc))
        return chosen._replace(ticks=np.where(opened, 0, chosen.ticks), fed_back=fed_back, opened=opened)


@compiled
def errors_and_jacobian(weights: Floats, rows: Rows) -> tuple[Floats, Floats]:
    """The errors, and their derivatives by the weights through both feedbacks (real-time recurrent learning)."""
    errors, jacobian = np.empty(len(rows.soc)), np.empty((len(rows.soc), WEIGHTS))
    soc = earlier = 0.0
    direct, of_soc, of_earlier = np.empty(WEIGHTS), np.zeros(WEIGHTS), np.zeros(WEIGHTS)
    for row in range(len(errors)):
        if rows.opened[row]:
            soc, earlier = rows.fed_back[row, 0], rows.fed_back[row, 1]
            of_soc[:] = of_earlier[:] = 0.0
        for tick in range(rows.ticks[row]):
            measured = rows.measured[row] if tick == rows.ticks[row] - 1 else rows.steady[row]
            output, slope, earlier_slope = differentiate(weights, measured, soc, earlier - soc, direct)
            soc, earlier = min(max(output, LOWEST_SOC), HIGHEST_SOC), soc
            for index in range(WEIGHTS):
                total = direct[index] + (slope - earlier_slope) * of_soc[index] + earlier_slope * of_earlier[index]
                of_soc[index], of_earlier[index] = total if soc == output else 0.0, of_soc[index]
        errors[row] = soc - rows.soc[row]
        for index in range(WEIGHTS):
            jacobian[row, index] = of_soc[index]
    return errors, jacobian


def train_published(model: Model, training: TrainingSet) -> tuple[Networks, Floats]:
    """A network for each temperature, and the errors in closed loop, from true starts, on rows that were held out."""
    recurrence, steps = Recurrence.of(training), training.steps
    blank = Networks.untrained(model, training, recurrence.period_s)
    every = Rows(
        blank.inputs(np.zeros((len(steps.bounds) - 1, MEASURED)), steps),
        blank.steady_inputs(steps.voltage_v, mean_current_a(steps)),
        recurrence.ticks,
        training.soc,
        recurrence.fed_back,
        np.zeros(len(training.soc), bool),
    )
    known: dict[bytes, Floats] = {}  # leaving out a log changes the network of its own temperature only

    def trained(among: Mask) -> tuple[Networks, Ints]:
        shown = among & recurrence.examples
        shown = shown if shown.any() else recurrence.examples
        temperatures_c, nearest = network_of_each_log(training, shown)
        groups = np.unique(nearest[training.log[shown]])
        weights = []
        for group in groups:
            own = nearest[training.log] == group
            if (key := np.packbits(own & shown).tobytes()) not in known:
                known[key] = _train(every, np.flatnonzero(own & shown), np.flatnonzero(own & among & training.loaded))
            weights.append(known[key])
        networks = blank._replace(temperatures_c=temperatures_c[groups], weights=np.array(weights))
        return networks, np.abs(temperatures_c[nearest, None] - networks.temperatures_c).argmin(axis=1)

    def learn(among: Mask) -> Predictor:
        networks, nearest = trained(among)

        def from_true_starts(asked: Ints) -> Floats:
            errors = np.empty(len(training.soc))
            for log in np.unique(training.log[asked]):
                rows = np.flatnonzero(training.log == log)
                errors[rows] = errors_and_jacobian(networks.weights[nearest[log]], every.in_closed_loop(rows))[0]
            return errors[asked]

        return from_true_starts

    errors = training.held_out(learn)[training.fold >= 0]
    return trained(np.ones(len(training.soc), bool))[0], errors


def _train(every: Rows, examples: Ints, running: Ints) -> Floats:
    """`examples` are the rows for the open loop, and `running` those, in runs, for the closed one."""
    rng = np.random.default_rng(0)
    rows = every.in_open_loop(np.sort(rng.permutation(examples)[:_OPEN_ROWS]))
    weights = _descend(linear_start(rows.measured, rows.fed_back, rows.soc, rng), rows, _OPEN_ROUNDS)
    rows = every.in_closed_loop(running[np.cumsum(np.abs(every.ticks[running])) <= _CLOSED_TICKS])
    if len(rows.soc) and np.abs(errors_and_jacobian(weights, rows)[0]).mean() > ACCEPTABLE_MAE:  # lines 12 to 14
        weights = _descend(weights, rows, _CLOSED_ROUNDS)
    return weights


def _descend(weights: Floats, rows: Rows, rounds: int) -> Floats:
    """Line 7's blocks of time decide when to stop. Weight decay would cost the precision that the feedback needs."""
    block = np.arange(len(rows.soc)) // min(BLOCK_ROWS, max(len(rows.soc) // FEWEST_BLOCKS, 1))
    validating = block % VALIDATE_EVERY == VALIDATE_EVERY // 2

    def linearise(weights: Floats) -> tuple[Floats, Floats]:
        errors, jacobian = errors_and_jacobian(weights, rows)
        return errors[~validating], jacobian[~validating]

    def validate(weights: Floats) -> float:
        return float(np.sum(errors_and_jacobian(weights, rows)[0][validating] ** 2))

    return levenberg_marquardt(weights, linearise, validate, rounds, decay=0.0)
