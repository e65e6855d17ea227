"""The capacity of a cell whose laboratory logs have no reference. They are simulated."""

from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from estimators import training
from estimators.models.campaign import label_campaign
from estimators.simulator import CAPACITY_AH, laboratory, simulate
from tests.estimators import bench_tests as bench


def discharge(capacity_ah, current_a, last_soc=0.0):
    return bench.recording("test", bench.rest(4.2), bench.run(capacity_ah, 1, last_soc, current_a))


@pytest.mark.parametrize("held_ah", [1.8, 2.0, 2.16])
def test_labels_are_fractions_of_what_the_cell_holds(held_ah):
    labelled, std = label_campaign([discharge(held_ah, -0.1), discharge(held_ah, -1.0, 0.5)], 2.0, lambda line: None)
    assert [each.soc[-1] for each in labelled] == pytest.approx([0, 0.5], abs=0.01)
    assert 0.005 < std < 0.02


def test_logs_that_never_reach_the_cut_off_or_disagree_leave_the_capacity_uncertain():
    lines = []
    labelled, std = label_campaign([discharge(1.8, -1.0, 0.3)], 2.0, lines.append)
    assert labelled[0].soc[-1] == pytest.approx(1 - 0.7 * 0.9, abs=0.01)
    assert std > 0.03
    assert "missing: a warm discharge" in lines[0]
    assert label_campaign([discharge(1.7, -0.1), discharge(2.0, -0.1)], 2.0, lines.append)[1] > 0.06


@pytest.mark.parametrize("rated_ah", [0.92 * CAPACITY_AH, 1.08 * CAPACITY_AH])
def test_a_wrong_rating_gives_a_right_model_with_an_interval_that_holds(rated_ah):
    model = training.fit([replace(each, soc=None) for each in laboratory()], rated_ah, ["fused"])
    log = simulate(4500, seed=3).recording
    for name in ("fused", "cdkf"):
        found = cellgauge.estimate(log, model, name)
        assert np.abs(found.soc - log.soc).max() < 0.025
        assert np.mean(np.abs(found.soc - log.soc) < 1.96 * found.soc_std) > 0.9
