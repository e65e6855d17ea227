from dataclasses import replace

import numpy as np
import pytest

from estimators import simulator
from estimators.errors import ModelError
from estimators.estimator import Estimator
from estimators.health import HealthEstimator
from estimators.interface import Samples
from estimators.models.starter import starter_model
from estimators.registry import CHEMISTRIES
from tests.estimators.runs import estimate, rmse


@pytest.fixture(scope="module")
def discharge():
    return simulator.simulate(4500, seed=4).recording


@pytest.mark.parametrize("resistance", [0.5, 1.0, 2.0])
def test_follows_a_simulated_cell_of_another_make(resistance):
    run = simulator.simulate(4000, simulator.Cell(resistance=resistance), seed=4).recording
    found = estimate(Estimator(starter_model("nmc", simulator.CAPACITY_AH)), run)
    assert rmse(found, run) < 0.04
    assert np.mean(np.abs(found.soc - run.soc) <= 1.96 * found.soc_std) > 0.9


@pytest.mark.parametrize("name", ["coulomb", "ekf", "cdkf", "fused"])
def test_a_cell_forty_times_the_size_reads_the_same(discharge, name):
    small = estimate(Estimator(starter_model("nca", 2.5), name), discharge)
    large = estimate(Estimator(starter_model("nca", 100), name), replace(discharge, current_a=40 * discharge.current_a))
    np.testing.assert_allclose(large.soc, small.soc, atol=1e-6)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
@pytest.mark.parametrize("name", ["coulomb", "cdkf", "fused"])
@pytest.mark.parametrize("celsius", [0, 25])
def test_a_rested_full_cell_reads_full_and_carries_its_credit(chemistry, name, celsius):
    model = starter_model(chemistry, 3.0)
    if chemistry == "auto" and name != "fused":
        with pytest.raises(ModelError, match="name the chemistry"):
            Estimator(model, name)
        return
    estimator = Estimator(model, name)
    full_v = {"lfp": 3.55, "sodium-ion": 4.08}.get(chemistry, 4.18)
    _, found = estimator.step(estimator.start(), Samples.of(0, full_v, 0, celsius))
    assert found.soc[0] > 0.9
    assert model.part("circuit").settings["fitted_on"]


def test_an_unknown_chemistry_or_capacity_is_refused():
    with pytest.raises(ModelError, match="nmc, nca, lfp"):
        starter_model("lead", 2.0)
    with pytest.raises(ModelError, match="positive"):
        starter_model("nmc", 0.0)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_every_starter_serves_health(chemistry, drive):
    health = HealthEstimator(starter_model(chemistry, simulator.CAPACITY_AH))
    assert health.step(health.start(), drive.samples)[1].equivalent_cycles[-1] > 0.1
