"""SoC on a real cell late in life, and the fitted capacity that its wear is measured from."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge.logs import read_log
from estimators import training
from estimators.circuit import Circuit
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.models.labelling import label
from tests.estimators.runs import estimate


@pytest.fixture(scope="module")
def nasa(shared_data):
    """A model of B0006, the whole life of B0005 with its own counted SoC, and the labelled rows of its second half."""
    sister, log = (read_log(shared_data / f"soh/nasa/{cell}.bdf.parquet") for cell in ("B0006", "B0005"))
    log = replace(log, soc=label([log], 2.0, print)[0].soc.clip(0, 1))
    rows = np.flatnonzero(np.isfinite(log.soc))
    return training.fit([sister], 2.0, ["fused", "cdkf", "ekf"]), log, rows[len(rows) // 2 :]


@pytest.mark.parametrize(("name", "limit"), [("fused", 0.04), ("cdkf", 0.05), ("ekf", 0.05)])
def test_soc_is_followed_on_a_worn_cell(nasa, name, limit):
    model, log, rows = nasa
    found = estimate(Estimator(model, name), log)
    assert np.sqrt(np.mean((found.soc - log.soc)[rows] ** 2)) < limit


def test_wear_widens_the_interval_and_is_not_blamed_on_the_sensor(nasa):
    model, log, rows = nasa
    found = estimate(Estimator(model, "fused"), log)
    assert np.mean((np.abs(found.soc - log.soc) <= 1.96 * found.soc_std)[rows]) > 0.9
    assert np.mean(found.flags[rows] & Flag.CURRENT_OFFSET > 0) < 0.02


def test_the_circuit_remembers_the_capacity_of_the_cell_it_was_fitted_on(shared_data):
    log = read_log(shared_data / "soh/nasa/B0029.bdf.parquet")  # rated 2 Ah; the laboratory measured 1.84 when new
    assert Circuit.of(training.fit([log], 2.0, ["coulomb"])).fitted_ah == pytest.approx(1.82, abs=0.05)


def test_a_restless_load_on_a_new_cell_leaves_the_rated_capacity(shared_data):
    log = read_log(shared_data / "soc/inr20r/train/fuds80_25C.bdf.csv")
    assert Circuit.of(training.fit([log], 2.0, ["coulomb"])).fitted_ah == 2.0
