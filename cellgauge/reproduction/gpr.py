"""Sahinoglu et al. (2017), Table III: GPR and its comparison methods on drive cycles."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.svm import SVR

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import blank_model, drive_part, estimate, with_method
from cellgauge.reproduction.table import Row, Table
from estimators.health.sparse_bayes import fit_sparse_bayes
from estimators.interface import Floats, Recording
from estimators.methods.gpr.process import predict
from estimators.methods.gpr.training import choose_kernel, condition
from estimators.model import Model

SAMPLES = 3000
_REGULAR, _ONE_TAP, _TWO_TAPS, _AUTOREGRESSIVE = (0.760, 2.250), (0.2853, 0.8177), (0.630, 0.820), (0.2419, 0.8119)

Learner = Callable[[Floats, Floats], Callable[[Floats], Floats]]


def protocol(data: DataFolder) -> tuple[Model, Recording, Recording]:
    """A blank model, and the samples for training and for the test."""
    train, test = (
        drive_part(data.recording("inr20r", name))[:SAMPLES] for name in ("train/fuds80_25C", "test/us0680_25C")
    )
    return blank_model([train], data.capacity_ah("inr20r")), train, test


def reproduce(data: DataFolder) -> list[Table]:
    blank, train, test = protocol(data)
    regular = with_method(blank, "gpr", [train])

    def run(name: str, **options: Any) -> Floats:
        return estimate(with_method(regular, name, [train], **options), name, test).soc

    readings = run("gpr")
    found = [
        ("gpr, exact", _REGULAR, run("gpr", inducing_points=SAMPLES)),
        ("gpr", _REGULAR, readings),
        ("gpr-recurrent, one tap", _ONE_TAP, run("gpr-recurrent")),
        ("gpr-recurrent, two taps", _TWO_TAPS, run("gpr-recurrent", taps=2)),
        ("gpr-autoregressive", _AUTOREGRESSIVE, run("gpr-autoregressive")),
        ("One tap, trained as in the paper", _ONE_TAP, _plain_recurrence(train, test, readings[0])),
        *_comparisons(train, test),
    ]
    start_points, unrested_mv = 100 * abs(readings[0] - test.soc[0]), 1000 * (train.voltage_v[0] - test.voltage_v[0])
    rows = []
    for method, (paper_rmse, paper_maximum), soc in found:
        errors = 100 * np.abs(soc - test.soc)
        rows.append(Row(method, "RMSE, points", paper_rmse, float(np.sqrt(np.mean(errors**2)))))
        rows.append(Row(method, "maximum error, points", paper_maximum, float(errors.max())))
        if method.startswith("gpr-"):
            rows.append(Row(method, "RMSE after 300 samples, points", None, float(np.sqrt(np.mean(errors[300:] ** 2)))))
    return [
        Table(
            "GPR (Sahinoglu et al. 2017, Table III)",
            f"INR 18650-20R at 25 °C. Trained on the first {SAMPLES} drive samples of FUDS, tested on those of US06. "
            "No method is told the starting SoC.",
            rows,
            [
                "The temperature is the chamber's and never changes, so it has no say. The paper's simulated and "
                "constant-current data (Tables I and II) are not at hand.",
                "Hyperparameters come from L-BFGS on a subset of the rows. All but the exact row use inducing points.",
                "Our recurrent forms count charge, are trained on feedback made wrong on purpose, and weigh each "
                "correction by its variance. Their delays are 30 s, not one sample.",
                f"Regular GPR starts the others {start_points:.1f} points off, as this US06 run begins "
                f"{unrested_mv:.0f} mV below FUDS at the same SoC. The paper's maxima show a start within 0.82.",
                "The SVM has the paper's quadratic kernel and the network its 6 units. The RVM has a Gaussian kernel, "
                "not a polynomial one. Their other settings are chosen on held-out blocks of FUDS.",
            ],
        )
    ]


def _plain_recurrence(train: Recording, test: Recording, first_soc: float) -> Floats:
    """Section IV as printed: trained on the true previous SoC, and run on its own."""
    inputs = np.column_stack([train.voltage_v[1:], train.current_a[1:], train.soc[:-1]])
    steps = np.diff(train.soc)  # the previous SoC is the prior mean, which keeps the fit well conditioned
    process = condition(choose_kernel(inputs, steps, np.random.default_rng(0)), inputs, steps)
    soc = [first_soc]
    for voltage_v, current_a in zip(test.voltage_v[1:], test.current_a[1:], strict=True):
        soc.append(soc[-1] + predict(process, np.array([[voltage_v, current_a, soc[-1]]]))[0][0])
    return np.array(soc)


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
