import json
from dataclasses import replace

import numpy as np
import pytest

from cellgauge.logs import read_log
from estimators.errors import DataError
from estimators.models.labelling import label
from estimators.simulator import CAPACITY_AH, Cell, simulate
from tests.estimators import bench_tests as bench


def bare(recording):
    return replace(recording, soc=np.full(len(recording), np.nan))


def labelled(*recordings, capacity_ah=CAPACITY_AH):
    return label([bare(each) for each in recordings], capacity_ah, lambda line: None)


@pytest.mark.parametrize(
    ("seconds", "initial_soc", "ambient_c", "within"),
    [(4000, 1.0, 25, 0.002), (5000, 1.0, -15, 0.01), (14_000, 0.6, 25, 0.015), (5700, 0.7, 25, 0.03)],
    ids=["full start", "cut short by cold", "back from a later charge", "cut-off alone"],
)
def test_labels_follow_the_true_soc(seconds, initial_soc, ambient_c, within):
    true = simulate(seconds, Cell(ambient_c=ambient_c), initial_soc=initial_soc).recording
    assert np.abs(labelled(true)[0].soc - true.soc).max() < within


def test_a_rested_start_is_read_off_another_logs_slow_discharge():
    slow = bench.recording("slow", bench.rest(4.2), bench.run(2.0, 1, 0, -0.1, ohm=0.07))
    partial = bench.recording("partial", bench.rest(4.0), bench.run(2.0, 0.8, 0.5, -2.0))
    soc = labelled(slow, partial, capacity_ah=2.0)[1].soc
    assert soc[[0, -1]] == pytest.approx([0.8, 0.5], abs=0.01)


def test_whole_life_logs_use_each_cycles_capacity():
    life = bench.life(np.linspace(2.0, 1.4, 10))
    soc = labelled(life, capacity_ah=2.0)[0].soc
    assert soc[life.voltage_v < 2.701] == pytest.approx(np.zeros(10), abs=0.005)


def test_nothing_is_counted_across_a_gap_under_load():
    true = simulate(4000).recording
    soc = labelled(true[(true.time_s < 1500) | (true.time_s > 2500)])[0].soc
    assert np.isfinite(soc[:1500]).all()
    assert np.isnan(soc[1500:]).all()


def test_a_given_reference_is_kept():
    given = simulate(500, initial_soc=0.6).recording
    assert label([given, bare(simulate(500).recording)], CAPACITY_AH, lambda line: None)[0] is given


def test_logs_that_are_never_full_or_empty_are_refused_with_the_cure():
    with pytest.raises(DataError, match="Charge the cell fully"):
        labelled(simulate(1500, initial_soc=0.7).recording)


def test_a_capacity_far_too_small_is_named():
    with pytest.raises(DataError, match="capacity is 1 Ah"):
        labelled(simulate(6000).recording, capacity_ah=1.0)


@pytest.mark.parametrize("cell", ["inr20r", "a123_18650", "pan18650pf"])
def test_public_logs_get_their_own_reference_back(shared_data, cell):
    folder = shared_data / "soc" / cell
    true = [read_log(path) for path in sorted((folder / "train").iterdir())]
    found = labelled(*true, capacity_ah=json.loads((folder / "cell.json").read_text())["capacity_ah"])
    for ours, theirs in zip(found, true, strict=True):
        assert np.isfinite(ours.soc).mean() > 0.98
        assert np.nanmax(np.abs(ours.soc - theirs.soc)) < 0.01
