"""What the learned methods share. The conformance suite holds what all estimators do."""

from dataclasses import replace

import numpy as np
import pytest

from estimators import simulator
from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.methods.learning.delays import with_past
from estimators.methods.learning.training_set import TrainingSet
from estimators.model import Model, Part
from estimators.models.preparation import envelope_of
from estimators.registry import REGISTRY, method_class
from estimators.signals import steps_of
from tests.estimators.runs import estimate, rmse


@pytest.mark.parametrize("step_s", [0.1, 1.0, 1.5, 10.0])
def test_delays_are_in_seconds(learned, drive, step_s):
    steps = steps_of(learned, drive[:400])
    found = with_past(np.zeros((1, 3)), steps._replace(dt_s=np.full(400, step_s)), (np.arange(400) * step_s,), 2, 1.0)
    assert found[-1] == pytest.approx(399 * step_s - np.arange(3))


def test_logs_are_held_out_whole_where_others_cover_their_temperature(learned, drive):
    training = TrainingSet.of(
        learned, [replace(drive, temperature_c=np.full(len(drive), c)) for c in (0.0, 20.0, 40.0, 41.0)]
    )
    assert [set(training.fold[training.log == log]) for log in range(4)] == [{-1}, {0}, {1}, {2}]


def test_no_row_is_predicted_by_a_learner_that_saw_it(learned, drive):
    training = TrainingSet.of(learned, [drive])
    assert training.within_logs
    assert (training.held_out(lambda shown: lambda asked: shown[asked].astype(float)) == 0).all()


def test_too_few_samples_are_refused(learned, drive):
    with pytest.raises(DataError, match="100 usable samples"):
        TrainingSet.of(learned, [drive[:50]])


def test_sheds_a_start_that_is_50_points_off(learned, name, drive):
    assert rmse(estimate(Estimator(learned, name), drive, 0.4), drive, first=300) < 0.04


def test_intervals_hold_under_a_sensor_offset(learned, name):
    drive = simulator.simulate(3000, simulator.Cell(current_offset_a=0.1), seed=5, initial_soc=0.9).recording
    found = estimate(Estimator(learned, name), drive, 0.9)
    assert np.mean(np.abs(found.soc - drive.soc) < 1.96 * found.soc_std) > 0.85
    assert found.soc_std.mean() < 0.08


@pytest.mark.parametrize("load", ["drive", "constant"])
def test_fits_one_short_log_with_no_temperature(learned, name, drive, load):
    log = replace(drive[:2000:10], temperature_c=np.full(200, np.nan))
    if load == "constant":
        soc = np.linspace(0.9, 0.9 - 1990 / 3600, 200)
        log = replace(log, voltage_v=3.3 + 0.8 * soc, current_a=np.full(200, -learned.capacity_ah), soc=soc)
    model = Model(learned.capacity_ah, envelope_of([log]), {"circuit": learned.part("circuit")})
    for each in (*REGISTRY[name].needs, name):
        if part := method_class(each).fit(model, [log], lambda line: None):
            model = model.with_part(each, part)
    assert rmse(estimate(Estimator(model, name), log, log.soc[0]), log) < 0.05


def test_a_model_with_anything_missing_or_cut_short_is_refused(learned, name):
    part = learned.part(name)
    damaged = [Part(part.settings, {**part.arrays, key: values[..., 1:]}) for key, values in part.arrays.items()]
    damaged += [
        Part({**part.settings, key: "?"}, part.arrays)
        for key in part.settings
        if not key.endswith(("_rmse", "start_mae"))
    ]
    for each in damaged:
        with pytest.raises(ModelError):
            Estimator(learned.with_part(name, each), name)


@pytest.mark.parametrize("feature", [-1, 11, 256])
def test_trees_that_would_read_out_of_bounds_are_refused(learned, feature):
    part = learned.part("xgboost")
    damaged = Part(part.settings, {**part.arrays, "features": np.full(part.arrays["features"].shape, feature)})
    with pytest.raises(ModelError, match="outside"):
        Estimator(learned.with_part("xgboost", damaged), "xgboost")
