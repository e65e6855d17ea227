"""İpek and Yılmaz (2021), Table 3: XGBoost with and without smoothing, and the EKF."""

import numpy as np

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import blank_model, drive_part, estimate, with_method
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.interface import PERCENT, Floats, Recording
from estimators.methods.boosting.forest import predict
from estimators.methods.boosting.method import Xgboost, paper_features
from estimators.methods.learning.forms import PAPER_FORM

CELL = "inr20r"
_RAW, _SMOOTHED, _EKF = (98.81, 0.05), (99.43, 0.02), (99.93, 0.00327)  # the paper's R² and mean squared error
_TRAINED_SOC, _TESTED_SOC = (0.27, 0.77), (0.10, 0.80)  # its 45 to 95 % and 28 to 98 %, moved down to fit our runs
_DST_S = 360  # one round of the profile
_LEVEL_A = 0.1  # currents within this of each other are one level


def reproduce(data: DataFolder) -> Table:
    dst, fuds, us06 = (
        data.recording(CELL, name) for name in ("train/dst80_25C", "train/fuds80_25C", "test/us0680_25C")
    )
    capacity_ah, driven = data.capacity_ah(CELL), drive_part(dst)
    model = training.fit([dst], capacity_ah, ["ekf", "xgboost"])
    raw, smoothed = _published(driven, us06, capacity_ah)
    rows = _rows("xgboost", _SMOOTHED, us06, smoothed, estimate(model, "xgboost", us06).soc)
    rows += _rows("xgboost, not smoothed", _RAW, us06, raw)
    odd = (driven.time_s - driven.time_s[0]) // _DST_S % 2 == 1
    narrow, wide = _between(driven, *_TRAINED_SOC), _between(us06, *_TESTED_SOC)
    for protocol, train, test in (
        ("the paper's spans of SoC", narrow, wide),
        ("tested on the rounds of DST left out", driven[~odd], driven[odd]),
        ("trained on FUDS", drive_part(fuds), us06),
    ):
        raw, smoothed = _published(train, test, capacity_ah)
        ours = estimate(with_method(blank_model([train], capacity_ah), "xgboost", [train]), "xgboost", test).soc
        rows.append(_rows(f"xgboost, {protocol}", _SMOOTHED, test, smoothed, ours)[0])
        rows.append(_rows(f"xgboost, {protocol}, not smoothed", _RAW, test, raw)[0])
    rows += [
        row._replace(published=None, ours=row.published)
        for row in _rows("ekf", _EKF, us06, estimate(model, "ekf", us06).soc)
    ]
    best = _rows("", _SMOOTHED, wide, wide.soc.clip(*_TRAINED_SOC))[0].published
    return Table(
        "XGBoost (İpek and Yılmaz 2021, Table 3)",
        "INR 18650-20R at 25 °C, the paper's own cell. Trained on the DST run and tested on the US06 run, each from "
        "80 % to empty, unless a row says otherwise. No method is told the starting SoC.",
        rows,
        [
            "The paper names neither its test profile nor its settings. The published form has the library's defaults.",
            "The paper trains from 95 to 45 % and tests from 98 to 28 %. Our drives begin at 80 %, so the rows with "
            "its spans take those 18 points lower.",
            "Our EKF runs on our circuit, fitted to the same DST run, and not on the paper's two-RC circuit.",
        ],
        [
            f"DST holds {len(np.unique(np.rint(driven.current_a / _LEVEL_A)))} levels of current, and trees do not "
            "interpolate between them. Tested on those levels, or trained on a profile that has all, the published "
            "form reaches the paper's figures.",
            "The paper's spans cannot have been used as it states them. Trees give no SoC outside what they were "
            f"trained on, so with those spans even a flawless one has an R² of {best:.1f} %.",
        ],
    )


def _between(recording: Recording, low: float, high: float) -> Recording:
    return recording[int(np.argmax(recording.soc <= high)) : int(np.argmax(recording.soc < low))]


def _published(train: Recording, test: Recording, capacity_ah: float) -> tuple[Floats, Floats]:
    """The trees' own readings, and the smoothed ones."""
    model = with_method(blank_model([train], capacity_ah), "xgboost", [train], form=PAPER_FORM)
    raw = predict(Xgboost(model).forest, paper_features(test.voltage_v, test.current_a))
    return raw, estimate(model, "xgboost", test).soc


def _rows(method: str, paper: tuple[float, float], test: Recording, *socs: Floats) -> list[Row]:
    squares = [float(np.mean((soc - test.soc) ** 2)) for soc in socs]
    return [
        Row(method, "R², %", paper[0], *(PERCENT * (1 - square / float(test.soc.var())) for square in squares)),
        Row(method, "100 × mean squared error", paper[1], *(PERCENT * square for square in squares)),
    ]
