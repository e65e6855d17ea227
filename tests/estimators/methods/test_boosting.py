import numpy as np
import pytest

from estimators.errors import DataError
from estimators.estimator import Estimator
from estimators.interface import Samples
from estimators.methods.boosting import Xgboost
from estimators.methods.boosting.features import HISTORY_SIZE, features_of
from estimators.methods.boosting.forest import Forest, predict, train
from estimators.signals import steps_of
from tests.estimators.runs import estimate, rmse


@pytest.fixture(scope="module")
def paper_form(learned, logs):
    return Estimator(
        learned.with_part("xgboost", Xgboost.fit(learned, logs, lambda line: None, form="paper")), "xgboost"
    )


@pytest.mark.parametrize("rows", [1, 40, 1000])
def test_the_compiled_trees_agree_with_xgboost(rows):
    """Few rows give shallow trees, and rounding puts values on the thresholds."""
    features = np.random.default_rng(0).normal(size=(1000, 4)).round(1).astype(np.float32)
    booster = train(features[:rows], np.sin(features[:rows].sum(axis=1)), 20)
    np.testing.assert_allclose(
        predict(Forest.from_booster(booster), features), booster.inplace_predict(features), atol=1e-5
    )


@pytest.mark.parametrize("step_s", [0.1, 1.0, 10.0])
def test_the_papers_smoothing_takes_the_same_time_at_any_rate(paper_form, step_s):
    time_s = np.arange(0, 30.01, step_s)
    samples = Samples.of(time_s, np.full(len(time_s), 3.8), np.zeros(len(time_s)))
    reading = paper_form.step(paper_form.start(), samples)[1].soc[0]
    found = paper_form.step(paper_form.start(initial_soc=0.1), samples)[1].soc[-1]
    assert found == pytest.approx(reading + (0.1 - reading) * 0.97**30)


def test_history_beats_the_papers_form(learned, paper_form, drive):
    assert rmse(estimate(Estimator(learned, "xgboost"), drive), drive) < rmse(estimate(paper_form, drive), drive) < 0.06


def test_the_features_take_the_ohmic_drop_off_the_voltage(learned, drive):
    steps = steps_of(learned, drive)
    features = features_of(np.zeros((1, HISTORY_SIZE)), steps._replace(voltage_v=3.7 + 0.05 * steps.current_a), 0.0)
    np.testing.assert_allclose(features[300:, [4, 5, 7, 9]], 3.7, atol=0.005)


def test_an_unknown_form_is_named(learned, logs):
    with pytest.raises(DataError, match="history or paper"):
        Xgboost.fit(learned, logs, print, form="deep")
