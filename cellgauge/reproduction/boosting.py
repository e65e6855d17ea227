"""İpek and Yılmaz (2021), Table 3: XGBoost with and without smoothing, and the EKF."""

import numpy as np

from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import drive_part, estimate, with_method
from cellgauge.reproduction.table import Row, Table
from estimators import training
from estimators.methods.boosting.forest import predict
from estimators.methods.boosting.method import Xgboost, paper_features


def reproduce(data: DataFolder) -> list[Table]:
    train, test = [data.recording("inr20r", "train/dst80_25C")], data.recording("inr20r", "test/us0680_25C")
    model = training.fit(train, data.capacity_ah("inr20r"), ["ekf", "xgboost"])
    paper_form = with_method(model, "xgboost", [drive_part(train[0])], form="paper")
    unsmoothed = predict(Xgboost(paper_form).forest, paper_features(test.voltage_v, test.current_a))
    found = [
        ("xgboost, paper's form, not smoothed", (98.81, 0.05), unsmoothed),
        ("xgboost, paper's form", (99.43, 0.02), estimate(paper_form, "xgboost", test).soc),
        ("xgboost", (99.43, 0.02), estimate(model, "xgboost", test).soc),
        ("ekf", (99.93, 0.00327), estimate(model, "ekf", test).soc),
    ]
    rows = []
    for method, (paper_r2, paper_mse), soc in found:
        mse = float(np.mean((soc - test.soc) ** 2))
        rows.append(Row(method, "R², %", paper_r2, 100 * (1 - mse / float(test.soc.var())), higher_is_better=True))
        rows.append(Row(method, "100 × mean squared error", paper_mse, 100 * mse))
    return [
        Table(
            "XGBoost (İpek and Yılmaz 2021, Table 3)",
            "INR 18650-20R at 25 °C. Trained on the whole DST run and tested on the whole US06 run. "
            "No method is told the starting SoC.",
            rows,
            [
                "The paper does not name its test profile or its settings. Its form has the library's defaults.",
                "The paper trains from 95 to 45 % and tests from 98 to 28 %, at 23 °C. Ours go from 80 % to empty.",
                "The default form adds temperature and averages over the last minutes, and counts charge between "
                "readings. It stands beside the paper's smoothed figure.",
                "Our EKF runs on our circuit, fitted to the same DST run, and not on the paper's two-RC circuit.",
            ],
        )
    ]
