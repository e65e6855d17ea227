"""A model folder of format version 1 opens whole.

Release 0.1.0's is `tests/estimators/model-v1`. Those of 0.2.0 were fitted for `fused`, on the simulated cell:

- `model-fitted`: on laboratory logs at three temperatures, with a health part from two cells' lives.
- `model-field`: on three days of partial cycles with no reference, which a starter labelled.
- `model-tuned`: the first without health, whose setting `tuning` names every key. Each is a tenth under its usual
  value, but `interval_factor` is 3.
"""

import json

import numpy as np
import pytest

import cellgauge
from estimators import simulator
from tests.estimators.runs import rmse
from tests.released.kept import MODEL, V0_1, V0_2

ESTIMATORS = json.loads((V0_1 / "surface.json").read_text(encoding="utf-8"))["python"]["estimators.registry.REGISTRY"]
FITTED, FIELD, TUNED = (V0_2 / f"model-{name}" for name in ("fitted", "field", "tuned"))
RUNS = [(MODEL, fact.removeprefix("holds ")) for fact in ESTIMATORS]
RUNS += [(folder, name) for folder in (FITTED, FIELD, TUNED) for name in ("fused", "cdkf", "coulomb", "slm-ukf")]


def name_of(value):
    return getattr(value, "name", value)


@pytest.mark.parametrize(("folder", "name"), RUNS, ids=name_of)
def test_each_estimator_runs_on_it(drive, tmp_path, folder, name):
    """Through today's format too, so that no migration loses a part on its way back to the disk."""
    model = cellgauge.load_model(folder)
    cellgauge.save_model(model, tmp_path)
    first, again = (cellgauge.estimate(drive, each, name, 0.9) for each in (model, cellgauge.load_model(tmp_path)))
    assert rmse(first, drive) < 0.04
    assert again.soc.tolist() == first.soc.tolist()


@pytest.mark.parametrize("folder", [MODEL, FITTED], ids=name_of)
def test_health_runs_on_it(folder):
    health = cellgauge.HealthEstimator(cellgauge.load_model(folder))
    life = simulator.simulate(120_000, simulator.Cell(fade_per_cycle=0.012), seed=5, step_s=10)
    _, found = health.step(health.start(), life.recording.samples)
    assert found.soh[-1] == pytest.approx(life.soh[-1], abs=0.03)
    assert found.rul_cycles[-1] > 0


def test_a_model_from_field_logs_still_allows_for_its_labels_error(drive):
    found = cellgauge.estimate(drive, cellgauge.load_model(FIELD))
    assert np.mean(np.abs(found.soc - drive.soc) < 1.96 * found.soc_std) > 0.9


def test_a_models_tuning_still_counts(drive):
    usual, tuned = (cellgauge.estimate(drive, cellgauge.load_model(each)).soc_std for each in (FITTED, TUNED))
    assert np.median(tuned / usual) > 1.5
