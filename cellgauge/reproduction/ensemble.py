"""Ogundana et al. (2024), Tables 2 to 5: the CDKF, NARX and their ensemble."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import estimate
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.flags import Flag
from estimators.interface import PERCENT, Recording
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM
from estimators.model import Model

CELL, SECOND_CELL = "a123_18650", "a123_sister"
_OFFSET = 0.5  # of the wrong start
_GAIN = 1.05  # of a faulty current sensor


class Figures(NamedTuple):
    """The paper's, in points and seconds."""

    mean_errors: Mapping[str, tuple[float, float]]
    """From a true start, and from the wrong one."""
    converged_s: float
    converged_error: float


ON_FUDS = Figures({"cdkf": (1.17, 2.13), "narx": (1.59, 0.75), "cdkf-narx": (0.51, 0.74)}, 136, 0.2)
AT_20_C = Figures({"cdkf": (0.71, 1.74), "narx": (0.42, 0.32), "cdkf-narx": (0.21, 0.40)}, 123, 0.11)


def reproduce(data: DataFolder) -> Table:
    train, fuds, capacity_ah = data.recordings(CELL, "train"), data.recordings(CELL, "test"), data.capacity_ah(CELL)
    second, without_fuds = data.recordings(SECOND_CELL, "test"), both_forms(train, capacity_ah)
    on_all = both_forms([*train, *fuds], capacity_ah)
    rows = rows_of("second cell", AT_20_C, on_all, second) + rows_of("first cell", ON_FUDS, without_fuds, fuds)
    misread = [replace(test, current_a=_GAIN * test.current_a) for test in fuds]
    network, count = (
        [estimate(without_fuds[0], name, log, log.soc[0]).soc for log in misread] for name in ("narx", "coulomb")
    )
    truth = [log.soc.clip(0, 1) for log in fuds]
    wrong, apart = (
        PERCENT * np.abs(np.concatenate(network) - np.concatenate(other)).mean() for other in (truth, count)
    )
    return Table(
        "CDKF-NARX ensemble (Ogundana et al. 2024, Tables 2 to 5)",
        'A123 18650 (LFP), from full. "Second cell" is the paper\'s protocol: trained on all three drive cycles of one '
        'cell and tested on another, here on its DST at 20 °C, beside the paper\'s FUDS at 20 °C. "First cell" is '
        f"trained without FUDS and tested on it, as a mean over {len(fuds)} temperatures, beside the paper's means. "
        "Converged means that the slope of the 3σ bound is below 0.0001.",
        rows,
        [
            "Of the second cell only that one run is at hand, so the weights come from training logs held out in turn. "
            "The −10 °C runs, with the paper's largest NARX error, are missing.",
            "The CDKF has one form, on our circuit. It checks the starting SoC against the first voltage, and a full "
            "LFP cell refutes 50 % at once; on the flat middle of its curve, convergence takes far longer.",
            "The paper's GRU, LSTM and BiLSTM, with mean errors of 5 to 28 points, are not run.",
        ],
        [
            "The reference is counted charge, and from it the published network learns to count, though no count is "
            f"written into it. With the current read {PERCENT * (_GAIN - 1):.0f} % high, its mean error on the first "
            f"cell is {wrong:.2f} points, and its mean distance from plain counting {apart:.2f}. A true start and a "
            "good sensor flatter it, here as in the paper.",
            "From 50 points off, the published network keeps the error that the CDKF had on converging, and this CDKF "
            "converges sooner than the paper's, and less exactly.",
        ],
    )


def both_forms(train: Sequence[Recording], capacity_ah: float) -> tuple[Model, Model]:
    """The published one, and ours."""
    published, ours = (
        training.fit(train, capacity_ah, ["cdkf-narx"], options={"narx": {"form": form}})
        for form in (PAPER_FORM, DEFAULT_FORM)
    )
    return published, ours


def rows_of(cell: str, paper: Figures, models: Sequence[Model], tests: Sequence[Recording]) -> list[Row]:
    rows = []
    for start, (words, offset) in enumerate((("a true start", 0.0), ("50 points off", _OFFSET))):
        for name, figures in paper.mean_errors.items():
            errors = (_mean_error(model, name, tests, offset) for model in models)
            rows.append(Row(f"{name}, {cell}", f"mean error from {words}, points", figures[start], *errors))
    seconds, points = np.transpose([np.mean([_converged(model, test) for test in tests], axis=0) for model in models])
    rows.append(Row(f"cdkf-narx, {cell}", "time to converge, s", paper.converged_s, *seconds.tolist()))
    rows.append(Row(f"cdkf-narx, {cell}", "error on converging, points", paper.converged_error, *points.tolist()))
    return rows


def _mean_error(model: Model, name: str, tests: Sequence[Recording], offset: float) -> float:
    errors = [np.abs(estimate(model, name, test, test.soc[0] - offset).soc - test.soc).mean() for test in tests]
    return PERCENT * float(np.mean(errors))


def _converged(model: Model, test: Recording) -> tuple[float, float]:
    """When the ensemble first drops its flag after the wrong start, and its error then in points."""
    found = estimate(model, "cdkf-narx", test, test.soc[0] - _OFFSET)
    settled = np.flatnonzero(found.flags & Flag.CONVERGING == 0)
    row = settled[0] if len(settled) else -1
    return test.time_s[row] - test.time_s[0], PERCENT * abs(found.soc[row] - test.soc[row])
