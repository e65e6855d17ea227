"""A model folder of format version 1 opens whole."""

import json

import pytest

import cellgauge
from estimators import simulator
from tests.estimators.runs import rmse
from tests.released.kept import KEPT, MODEL

ESTIMATORS = json.loads((KEPT / "surface.json").read_text(encoding="utf-8"))["python"]["estimators.registry.REGISTRY"]


@pytest.fixture(scope="module")
def saved_again(tmp_path_factory):
    """Through today's format too, so that no migration loses a part on its way back to the disk."""
    folder = tmp_path_factory.mktemp("released") / "model"
    cellgauge.save_model(cellgauge.load_model(MODEL), folder)
    return folder


@pytest.mark.parametrize("name", [fact.removeprefix("holds ") for fact in ESTIMATORS])
def test_each_estimator_runs_on_it(drive, saved_again, name):
    first, again = (cellgauge.estimate(drive, cellgauge.load_model(each), name, 0.9) for each in (MODEL, saved_again))
    assert rmse(first, drive) < 0.04
    assert again.soc.tolist() == first.soc.tolist()


def test_health_runs_on_it():
    health = cellgauge.HealthEstimator(cellgauge.load_model(MODEL))
    life = simulator.simulate(120_000, simulator.Cell(fade_per_cycle=0.012), seed=5, step_s=10)
    _, found = health.step(health.start(), life.recording.samples)
    assert found.soh[-1] == pytest.approx(life.soh[-1], abs=0.03)
    assert found.rul_cycles[-1] > 0
