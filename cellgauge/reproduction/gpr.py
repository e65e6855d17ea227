"""Sahinoglu et al. (2017), Table III: GPR and its comparison methods on drive cycles."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.svm import SVR

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import blank_model, drive_part, estimate, rms_percent, with_method
from cellgauge.reproduction.table import Row, Table
from estimators.health.sparse_bayes import fit_sparse_bayes
from estimators.interface import PERCENT, Floats, Recording
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM
from estimators.model import Model

SAMPLES = 3000
# The paper's RMSE and maximum error, in points.
_REGULAR = (0.760, 2.250)
_RECURRENT = (
    ("gpr-recurrent, one tap", "gpr-recurrent", 1, (0.2853, 0.8177)),
    ("gpr-recurrent, two taps", "gpr-recurrent", 2, (0.630, 0.820)),
    ("gpr-autoregressive", "gpr-autoregressive", 1, (0.2419, 0.8119)),
)
_PAPER_START_ERROR = 0.0082

Learner = Callable[[Floats, Floats], Callable[[Floats], Floats]]


def protocol(data: DataFolder) -> tuple[Model, Recording, Recording]:
    """A blank model, and the samples for training and for the test."""
    train, test = (
        drive_part(data.recording("inr20r", name))[:SAMPLES] for name in ("train/fuds80_25C", "test/us0680_25C")
    )
    return blank_model([train], data.capacity_ah("inr20r")), train, test


def reproduce(data: DataFolder) -> Table:
    blank, train, test = protocol(data)
    published, ours = (with_method(blank, "gpr", [train], form=form) for form in (PAPER_FORM, DEFAULT_FORM))
    readings = estimate(published, "gpr", test).soc
    start_error = readings[0] - test.soc[0]
    near_soc = test.soc[0] + np.copysign(_PAPER_START_ERROR, start_error)
    rows, true_starts = _rows("gpr", _REGULAR, test, readings, estimate(ours, "gpr", test).soc), []
    for method, name, taps, paper in _RECURRENT:
        as_published = with_method(published, name, [train], form=PAPER_FORM, taps=taps)
        found = (
            estimate(model, name, test).soc for model in (as_published, with_method(ours, name, [train], taps=taps))
        )
        rows += _rows(method, paper, test, *found)
        near, true = (estimate(as_published, name, test, soc).soc for soc in (near_soc, test.soc[0]))
        rows.append(Row(method, "RMSE from the paper's start, points", paper[0], rms_percent(near - test.soc)))
        true_starts.append(f"{rms_percent(true - test.soc):.2f}")
    for method, paper, soc in _comparisons(train, test):
        rows += _rows(method, paper, test, soc)
    return Table(
        "GPR (Sahinoglu et al. 2017, Table III)",
        f"INR 18650-20R at 25 °C, the paper's own cell. Trained on the first {SAMPLES} drive samples of FUDS, tested "
        "on those of US06. No method is told the starting SoC, except in the rows that say so.",
        rows,
        [
            "The temperature is the chamber's and never changes, so it has no say. The paper's simulated and "
            "constant-current data (Tables I and II) are not at hand.",
            "Hyperparameters come from L-BFGS on a subset of the rows, and the processes use inducing points.",
            "The SVM has the paper's quadratic kernel and the network its 6 units. The RVM has a Gaussian kernel, "
            "not a polynomial one. Their other settings are chosen on held-out blocks of FUDS.",
        ],
        [
            f"Regular GPR starts the recurrences {PERCENT * abs(start_error):.1f} points off, as this US06 run begins "
            f"{1000 * (train.voltage_v[0] - test.voltage_v[0]):.0f} mV below FUDS at the same SoC. The paper's three "
            f"maxima are all about {PERCENT * _PAPER_START_ERROR:g}, which marks its start; the rows from the paper's "
            "start are given that error.",
            f"From the true start, the three published forms have an RMSE of {', '.join(true_starts)} points.",
        ],
    )


def _rows(method: str, paper: tuple[float, float], test: Recording, *socs: Floats) -> list[Row]:
    return [
        Row(method, "RMSE, points", paper[0], *(rms_percent(soc - test.soc) for soc in socs)),
        Row(
            method, "maximum error, points", paper[1], *(PERCENT * float(np.abs(soc - test.soc).max()) for soc in socs)
        ),
    ]


def _comparisons(train: Recording, test: Recording) -> Iterator[tuple[str, tuple[float, float], Floats]]:
    shown, asked = (np.column_stack([log.voltage_v, log.current_a]) for log in (train, test))
    shown, asked = ((inputs - shown.mean(axis=0)) / shown.std(axis=0) for inputs in (shown, asked))
    targets = (train.soc - train.soc.mean()) / train.soc.std()
    held = np.arange(len(targets)) // 100 % 3 == 1

    def held_out_error(learner: Learner) -> float:
        return float(np.mean((learner(shown[~held], targets[~held])(shown[held]) - targets[held]) ** 2))

    candidates: list[tuple[str, tuple[float, float], list[Learner]]] = [
        ("Support vector machine", (0.7111, 2.0562), [partial(_svm, cost) for cost in (0.01, 0.1, 1.0)]),
        ("Relevance vector machine", (0.7194, 2.0499), [partial(_rvm, width) for width in (2.0, 4.0, 8.0)]),
        ("Neural network", (0.7643, 2.3437), [partial(_network, decay) for decay in (0.1, 1.0, 10.0)]),
    ]
    for method, paper, learners in candidates:
        best = min(learners, key=held_out_error)
        yield method, paper, train.soc.mean() + train.soc.std() * best(shown, targets)(asked)


def _svm(cost: float, inputs: Floats, targets: Floats) -> Callable[[Floats], Floats]:
    return SVR(kernel="poly", degree=2, coef0=1.0, C=cost).fit(inputs, targets).predict


def _rvm(width: float, inputs: Floats, targets: Floats) -> Callable[[Floats], Floats]:
    machine = fit_sparse_bayes(inputs, targets, width, most_centres=100)
    return lambda asked: machine.predict(asked)[0]


def _network(decay: float, inputs: Floats, targets: Floats) -> Callable[[Floats], Floats]:
    network = MLPRegressor(
        hidden_layer_sizes=(6,), activation="tanh", solver="lbfgs", alpha=decay, max_iter=5000, random_state=0
    )
    return network.fit(inputs, targets).predict
