"""The `xgboost` estimator, with its features, against one call of XGBoost for each row. The data are simulated."""

import sys

import numpy as np

from benchmarks.speed.timing import compare, cpu_seconds
from cellgauge.reproduction.runs import blank_model, with_method
from estimators import simulator
from estimators.estimator import Estimator
from estimators.interface import Samples
from estimators.methods.boosting.features import HISTORY_SIZE, features_of, usual_resistance
from estimators.methods.boosting.forest import Forest, predict, train
from estimators.methods.boosting.method import FORMS
from estimators.signals import steps_of

CELLS = 1000


def main() -> bool:
    logs = simulator.laboratory((25.0,))
    model = with_method(blank_model(logs, simulator.CAPACITY_AH), "xgboost", logs)
    steps = steps_of(model, logs[0])
    features = features_of(np.zeros((1, HISTORY_SIZE)), steps, usual_resistance(steps))
    booster = train(features, logs[0].soc[steps.rows], **FORMS["history"])
    np.testing.assert_allclose(
        predict(Forest.from_booster(booster), features), booster.inplace_predict(features), atol=1e-5
    )

    estimator, drive = Estimator(model, "xgboost"), simulator.simulate(3000, seed=7, initial_soc=0.9).recording
    row_s = cpu_seconds(lambda: booster.inplace_predict(features[:1]))
    batch_s = cpu_seconds(lambda: booster.inplace_predict(features), len(features))
    one, samples = estimator.start(), drive.samples
    log_s = cpu_seconds(lambda: estimator.step(one, samples), len(drive))
    fleet = Samples.of(*drive[:CELLS].samples[:4], lengths=[1] * CELLS)
    running, following = estimator.step(estimator.start(CELLS), fleet)[0], fleet._replace(time_s=fleet.time_s + 1)
    fleet_s = cpu_seconds(lambda: estimator.step(running, following), CELLS)
    met = compare("xgboost with features, a sample of a log", log_s, "inplace_predict, one row", row_s, target=50)
    met &= compare(
        f"the same, one sample from each of {CELLS} cells", fleet_s, "inplace_predict, one row", row_s, target=50
    )
    compare("xgboost with features, a sample of a log", log_s, "inplace_predict batched, no features", batch_s)
    return met


if __name__ == "__main__":
    sys.exit(not main())
