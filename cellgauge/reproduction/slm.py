"""Zhang et al. (2020), Table 3 and Figure 6: the sparse learning machine against its peers, and its UKF."""

from collections.abc import Callable

import numpy as np
from sklearn.svm import SVR

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import estimate, rms_percent, with_method
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.circuit.equations import CHANNELS, SOC_GRID, Circuit, regressor_series
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Floats, Recording
from estimators.methods.learning.forms import PAPER_FORM
from estimators.methods.slm import PAPER, WindowEstimates, WindowLearner
from estimators.methods.slm.window import RETRAIN_EVERY
from estimators.model import Model
from estimators.registry import DEFAULT

CELLS = (("20 Ah", "atl_lfp", "test/dyn40_25C"), ("1 Ah", "a123_18650", "test/fuds_25C"))
START, PAPER_SAMPLES = 0.7, 23_170
CONVERGED = 0.002
"""The top of the band of errors that the paper reports after convergence."""
_MACHINE, _LS_SVM, _SVR, _PAPER_SOC_RMSE = (1.35, 9.28), (1.26, 56.97), (2.2, 12.6), 0.025

Learner = Callable[[Floats, Floats, Floats], Floats]
"""From a window's inputs and voltages, and the inputs that follow, to the voltages that follow."""


def reproduce(data: DataFolder) -> Table:
    runs = [
        (
            size,
            training.fit(data.recordings(cell, "train"), data.capacity_ah(cell), ["slm-ukf"]),
            data.recording(cell, log),
        )
        for size, cell, log in CELLS
    ]
    (large, _, large_test), (small, model, test) = runs
    rows = [row for size, fitted, log in runs for row in filter_rows(f"slm-ukf, {size}", fitted, log)]
    gentle = _at_the_papers_rate(model, test)
    rows += filter_rows(f"slm-ukf, {small}, simulated at the paper's rate", model, gentle, np.ptp(test.voltage_v))[:3]
    jumps = [_error_in_jumps(*run) for run in (runs[0][1:], (model, test), (model, gentle))]
    inside = [_within_the_window(*run[1:]) for run in runs]
    return Table(
        "Sparse learning machine with UKF (Zhang et al. 2020, Table 3 and Figure 6)",
        f"Two LFP cells at 25 °C from full: a dynamic test of the {large} one, and FUDS on the {small} one. The filter "
        f"starts at {START}. The window is labelled with the reference, as in the paper, unless a row says otherwise. "
        f"SoC is scored from where the filter first comes within {PERCENT * CONVERGED:g} points of its labels.",
        rows + peer_rows(large, large_test),
        [
            "The paper's 5 Ah LFP cell is not public. Voltage errors are shares of each measured log's range.",
            "Labelled with the reference, the filter is told the answer: the figure shows how closely it follows its "
            f"labels, and is no accuracy that a user can have. In the stream the labels are those of {DEFAULT}.",
            "The LS-SVM is tuned on each window by leaving one out, and the SVR is not tuned. The paper's variants "
            "tuned by differential evolution, and its machine of 10 features, are not run.",
        ],
        [
            "Ten samples often lack the currents that follow them, and no learner knows those from its window alone. "
            "Where the current lies within the window's, the published machine's RMSE is "
            + " and ".join(
                f"{rmse:.1f} % ({run[0]}, {share:.0%} of the samples)"
                for run, (rmse, share) in zip(runs, inside, strict=True)
            )
            + ". The larger cell is no easier, as it is driven to 4C.",
            f"The paper's discharge takes {PAPER_SAMPLES:,} samples, and this FUDS {len(test):,}. The simulated rows "
            "repeat it at that lower rate, with voltages from the fitted circuit. The SoC error falls with the "
            "distance by which the window trails the cell.",
            f"On all three logs the published machine's RMSE is {min(jumps):.1f} to {max(jumps):.1f} times the RMS "
            "jump of the voltage between samples. So the paper's figure says more of its load than of its machine: it "
            f"needs jumps under {_MACHINE[0] / min(jumps):.1f} % of the range.",
        ],
    )


def filter_rows(method: str, model: Model, test: Recording, range_v: float | None = None) -> list[Row]:
    """The voltage's errors, and the SoC's under both kinds of label, for the published form and ours."""
    models, streamed = (_published(model), model), estimate(model, DEFAULT, test, START).soc
    found = [_run(each, test, test.soc) for each in models]
    as_paper = (_soc_rmse(each, test, test.soc) for each in found)
    as_stream = (_soc_rmse(_run(each, test, streamed), test, streamed) for each in models)
    return [
        *_voltage_rows(method, _MACHINE, range_v or np.ptp(test.voltage_v), *(each.residual_v for each in found)),
        Row(method, "SoC RMSE, points", _PAPER_SOC_RMSE, *as_paper),
        Row(method, "SoC RMSE, labelled as in the stream, points", None, *as_stream),
    ]


def peer_rows(size: str, test: Recording) -> list[Row]:
    """The paper's comparison methods, each fitted to the raw voltage of one window to predict the next."""
    svr = _scaled(lambda inputs, target, following: SVR(C=10, epsilon=0.01).fit(inputs, target).predict(following))
    return [
        *_voltage_rows(
            f"LS-SVM, {size}", _LS_SVM, np.ptp(test.voltage_v), _residuals(_scaled(_least_squares_svm), test)
        ),
        *_voltage_rows(f"SVR, {size}", _SVR, np.ptp(test.voltage_v), _residuals(svr, test)),
    ]


def _published(model: Model) -> Model:
    return with_method(model, "slm-ukf", [], form=PAPER_FORM)


def _run(model: Model, test: Recording, labels: Floats) -> WindowEstimates:
    learner = WindowLearner(model)
    return learner.step(learner.start(1, START), test.samples, labels)[1]


def _soc_rmse(found: WindowEstimates, test: Recording, labels: Floats) -> float:
    converged = np.maximum.accumulate(np.abs(found.soc - labels) < CONVERGED)
    return rms_percent((found.soc - test.soc)[(converged | ~converged.any()) & (test.soc >= 0)])


def _error_in_jumps(model: Model, test: Recording) -> float:
    residual_v = _run(_published(model), test, test.soc).residual_v
    return rms_percent(residual_v[np.isfinite(residual_v)]) / rms_percent(np.diff(test.voltage_v))


def _within_the_window(model: Model, test: Recording) -> tuple[float, float]:
    """The published machine's RMSE at currents that its window spans, in % of the range, and the share of those."""
    residual_v = _run(_published(model), test, test.soc).residual_v
    currents_a, residual_v = (
        column[: len(test) // PAPER.window * PAPER.window].reshape(-1, PAPER.window)
        for column in (test.current_a, residual_v)
    )
    past_a, next_a = currents_a[:-1], currents_a[1:]
    inside = (next_a >= past_a.min(axis=1, keepdims=True)) & (next_a <= past_a.max(axis=1, keepdims=True))
    inside &= np.isfinite(residual_v[1:])
    return rms_percent(residual_v[1:][inside] / np.ptp(test.voltage_v)), float(inside.mean())


def _at_the_papers_rate(model: Model, test: Recording) -> Recording:
    """A simulated log: the load of `test`, scaled down and repeated to draw the same charge in the paper's time."""
    circuit, celsius = Circuit.of(model), float(np.median(test.temperature_c))
    current_a, dt_s = np.resize(test.current_a, PAPER_SAMPLES), np.ones(PAPER_SAMPLES)
    current_a *= (test.soc[-1] - test.soc[0]) * model.capacity_ah * SECONDS_PER_HOUR / current_a.sum()
    charge_ah = current_a / SECONDS_PER_HOUR
    soc = test.soc[0] + charge_ah.cumsum() / model.capacity_ah
    coefficients = np.column_stack([np.interp(soc, SOC_GRID, circuit.curve(each, celsius)) for each in range(CHANNELS)])
    voltage_v = (coefficients * regressor_series(circuit, dt_s, current_a, charge_ah, 1.0)).sum(axis=1)
    return Recording("simulated", dt_s.cumsum(), voltage_v, current_a, np.full(PAPER_SAMPLES, celsius), soc)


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


def _voltage_rows(method: str, paper: tuple[float, float], range_v: float, *residuals_v: Floats) -> list[Row]:
    shares = [each[np.isfinite(each)] / range_v for each in residuals_v]
    return [
        Row(method, "voltage RMSE, % of range", paper[0], *map(rms_percent, shares)),
        Row(
            method,
            "largest voltage error, % of range",
            paper[1],
            *(PERCENT * float(np.abs(each).max()) for each in shares),
        ),
    ]
