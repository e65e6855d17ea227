"""Zhang et al. (2020), Table 3 and Figure 6: the sparse learning machine against its peers, and its UKF."""

from collections.abc import Callable

import numpy as np
from sklearn.svm import SVR

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import estimate
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.interface import Floats, Recording
from estimators.methods.slm import PAPER, WindowLearner, machine
from estimators.methods.slm.window import RETRAIN_EVERY
from estimators.model import Model
from estimators.registry import DEFAULT

CELL, START = "a123_18650", 0.7
CONVERGED = 0.002
"""The top of the band of errors that the paper reports after convergence."""

Learner = Callable[[Floats, Floats, Floats], Floats]
"""From a window's inputs and voltages, and the inputs that follow, to the voltages that follow."""


def reproduce(data: DataFolder) -> list[Table]:
    test, capacity_ah = data.recording(CELL, "test/fuds_25C"), data.capacity_ah(CELL)
    model = training.fit(data.recordings(CELL, "train"), capacity_ah, ["slm-ukf"])
    return [filter_table(model, test), learner_table(test, capacity_ah)]


def filter_table(model: Model, test: Recording) -> Table:
    learner = WindowLearner(model)
    labels = estimate(model, DEFAULT, test, START).soc
    as_paper = learner.step(learner.start(1, START), test.samples, test.soc)[1]
    as_stream = learner.step(learner.start(1, START), test.samples, labels)[1]
    converged = np.maximum.accumulate(np.abs(as_paper.soc - test.soc) < CONVERGED)
    scored = converged & (test.soc >= 0) if converged.any() else test.soc >= 0
    rows = []
    for method, found, paper in (
        ("slm-ukf, labelled with the reference", as_paper, (1.35, 9.28, 0.025)),
        ("slm-ukf, labelled as in the stream", as_stream, (None, None, None)),
    ):
        rows += _voltage_rows(method, paper[:2], found.residual_v, test)
        rows.append(Row(method, "SoC RMSE once converged, points", paper[2], _rms((found.soc - test.soc)[scored])))
    return Table(
        "Sparse learning machine with UKF (Zhang et al. 2020, Figure 6)",
        "A123 18650, FUDS at 25 °C from full, started at 0.7 and retrained every 10 samples. SoC is scored from the "
        f"sample where the reference-labelled filter first comes within 0.2 points, {np.argmax(converged)} here.",
        rows,
        [
            "The paper's 5 Ah LFP cell and its 23,170 samples are not public.",
            "Labelled with the reference, the filter is told the answer: the figure shows how closely it follows its "
            f"labels, and is no accuracy that a user can have. In the stream the labels are those of {DEFAULT}.",
            "Our machine learns what the open-circuit voltage and the instant drop of a circuit fitted on the training "
            "logs leave over. The next table shows it without that help.",
            "The window holds 16 samples, not 10, and c is 0.03, not 3.2; both were chosen on the training logs.",
            "The filter's Q and R are not fixed: they and the floor under its variance follow from the labels.",
        ],
    )


def learner_table(test: Recording, capacity_ah: float) -> Table:
    def sparse(inputs: Floats, voltage_v: Floats, following: Floats) -> Floats:
        learned = np.zeros(machine.SIZE)
        machine.train(learned, inputs[:, 0].copy(), inputs[:, 1].copy(), voltage_v, capacity_ah, PAPER, 1)
        return np.array([machine.predict(learned, soc, current_a) for soc, current_a in following])

    rows = []
    for method, paper, learner in (
        ("sparse learning machine alone", (1.35, 9.28), sparse),
        ("LS-SVM", (1.26, 56.97), _scaled(_least_squares_svm)),
        ("SVR", (2.2, 12.6), _scaled(lambda x, y, following: SVR(C=10, epsilon=0.01).fit(x, y).predict(following))),
    ):
        rows += _voltage_rows(method, paper, _residuals(learner, test), test)
    return Table(
        "The window's learners (Zhang et al. 2020, Table 3)",
        "The same log. Each learner is fitted to the raw voltage of 10 samples, from reference SoC and current, and "
        "predicts the next 10. The machine has the paper's settings.",
        rows,
        [
            "This small cell's voltage jumps by a third of its range with the load, and 10 samples often lack the "
            "currents that follow them. No learner can know those jumps from its window alone.",
            "The LS-SVM is tuned on each window by leaving one out. The SVR is not tuned.",
            "The paper's variants tuned by differential evolution, and its machine of 10 features, are not run.",
        ],
    )


def _residuals(learner: Learner, test: Recording) -> Floats:
    inputs, residual_v = np.column_stack((test.soc, test.current_a)), np.full(len(test), np.nan)
    for end in range(PAPER.window, len(test), RETRAIN_EVERY):
        past, following = slice(end - PAPER.window, end), slice(end, end + RETRAIN_EVERY)
        residual_v[following] = test.voltage_v[following] - learner(
            inputs[past], test.voltage_v[past], inputs[following]
        )
    return residual_v


def _scaled(learner: Learner) -> Learner:
    """Equation 56 on each window, and inputs held at its edges, as the machine has them."""

    def scaled(inputs: Floats, voltage_v: Floats, following: Floats) -> Floats:
        low, span = inputs.min(axis=0), np.maximum(np.ptp(inputs, axis=0), 1e-9)
        low_v, span_v = voltage_v.min(), max(np.ptp(voltage_v), 1e-9)
        ahead = np.clip((following - low) / span, 0, 1)
        return low_v + span_v * learner((inputs - low) / span, (voltage_v - low_v) / span_v, ahead)

    return scaled


def _least_squares_svm(inputs: Floats, target: Floats, following: Floats) -> Floats:
    """Equations 9 and 10 with a bias. A left-out sample's error is its multiplier over the inverse's diagonal."""
    count, fits = len(target), []
    distances = ((np.vstack((inputs, following))[:, None] - inputs) ** 2).sum(axis=2)
    for width in (0.25, 0.5, 1.0, 2.0):
        kernel = np.exp(-distances / (2 * width**2))
        for regularisation in (1e-3, 1e-2, 1e-1, 1.0):
            system = np.ones((count + 1, count + 1))
            system[0, 0], system[1:, 1:] = 0.0, kernel[:count] + regularisation * np.eye(count)
            inverse = np.linalg.inv(system)
            solution = inverse[:, 1:] @ target
            left_out = solution[1:] / inverse.diagonal()[1:]
            fits.append((left_out @ left_out, solution[0] + kernel[count:] @ solution[1:]))
    return min(fits, key=lambda fit: fit[0])[1]


def _voltage_rows(method: str, paper: tuple[float | None, ...], residual_v: Floats, test: Recording) -> list[Row]:
    shares = residual_v[np.isfinite(residual_v)] / np.ptp(test.voltage_v)
    return [
        Row(method, "one-step voltage RMSE, % of range", paper[0], _rms(shares)),
        Row(method, "largest voltage error, % of range", paper[1], 100 * float(np.abs(shares).max())),
    ]


def _rms(shares: Floats) -> float:
    """In hundredths."""
    return 100 * float(np.sqrt(np.mean(shares**2)))
