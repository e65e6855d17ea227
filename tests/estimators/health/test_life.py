"""Remaining life in a stream of simulated cycles."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from cellgauge.estimation import rows_of
from estimators import simulator
from estimators.health import HealthEstimates, HealthEstimator
from estimators.interface import Samples
from tests.estimators import bench_tests as bench

LIFE = 60
DAY_S = 86400


def capacities(life, cycles):
    """Slow fade and then a knee, which reaches 70 % at `life`."""
    age = np.arange(cycles) / life
    return 2 - 0.2 * age - 0.4 * age**4


def peers():
    lives = (52, 56, 59, 62, 65, 70)
    return {
        "cell": np.repeat(lives, [life + 3 for life in lives]),
        "cycle": np.concatenate([np.arange(life + 3) for life in lives]),
        "capacity_ah": np.concatenate([capacities(life, life + 3) for life in lives]),
    }


def stream(model, recording):
    estimator = HealthEstimator(model)
    return estimator.step(estimator.start(), recording.samples)[1]


@pytest.fixture(scope="module")
def recording():
    return bench.life(capacities(LIFE, 35))


@pytest.fixture(scope="module")
def helped():
    return cellgauge.add_peers(bench.BARE, peers())


def test_a_stream_and_a_table_of_its_capacities_agree(recording, helped):
    table = {"cycle": np.arange(35), "capacity_ah": capacities(LIFE, 35)}
    for model, older in ((bench.BARE, None), (helped, peers())):
        expected, found = cellgauge.forecast(table, 2.0, peers=older), stream(model, recording)
        assert found.rul_cycles[-1] == pytest.approx(expected.rul_cycles[0], abs=0.1 * LIFE)
    assert found.rul_cycles[-1] == pytest.approx(LIFE - 34, abs=4)
    assert found.rul_cycles_low[-1] < LIFE - 34 < found.rul_cycles_high[-1]


def test_days_follow_the_rate_of_use(recording, helped):
    busy = stream(helped, recording)
    days = (recording.time_s[-1] - recording.time_s[0]) / DAY_S
    assert busy.rul_days[-1] == pytest.approx(busy.rul_cycles[-1] * days / 35, rel=0.05)
    assert busy.rul_days_low[-1] < busy.rul_days[-1] < busy.rul_days_high[-1]
    assert np.isnan(busy.rul_days[recording.time_s < recording.time_s[0] + DAY_S]).all()

    resting = np.flatnonzero((recording.current_a[1:] == 0) & (recording.current_a[:-1] == 0))[-3]
    for parked_days, slower in ((10, (2, 6)), (400, None)):
        time_s = recording.time_s + parked_days * DAY_S * (np.arange(len(recording)) > resting)
        parked = stream(helped, replace(recording, time_s=time_s))
        assert parked.rul_cycles[-1] == pytest.approx(LIFE - 34, abs=4)
        ratio = parked.rul_days[-1] / busy.rul_days[-1]
        assert slower[0] < ratio < slower[1] if slower else np.isnan(ratio)


def test_no_column_depends_on_batches_neighbours_or_later_samples(recording, helped):
    estimator, pieces = HealthEstimator(helped), []
    states = estimator.start(3)
    for rows in np.array_split(np.arange(len(recording) - 500), 23):
        columns = (np.tile(column, 2) for column in recording[rows].samples[:4])
        states, found = estimator.step(states, Samples.of(*columns, lengths=[len(rows), 0, len(rows)]))
        pieces.append(rows_of(found, slice(len(rows), None)).columns())
    for name, column in stream(helped, recording).columns().items():
        np.testing.assert_array_equal(column[:-500], np.concatenate([piece[name] for piece in pieces]))


def test_an_adopted_cell_keeps_its_history_and_its_rate_of_use(recording, helped):
    old, new = HealthEstimator(bench.BARE), HealthEstimator(helped)
    states, before = old.step(old.start(), recording[:-1].samples)
    after = new.step(new.adopt(states[0])[None], recording[-1:].samples)[1]
    assert after.rul_cycles[0] == pytest.approx(stream(helped, recording).rul_cycles[-1], abs=2)
    assert after.rul_days[0] / after.rul_cycles[0] == pytest.approx(before.rul_days[-1] / before.rul_cycles[-1], 0.01)


def test_the_estimates_unpack_into_eleven_and_carry_the_rest_along(recording):
    found = rows_of(stream(bench.BARE, recording), slice(-2, None))
    assert len([*found]) == 11
    assert (found.rul_days > 0).all()
    for same in (pickle.loads(pickle.dumps(found)), copy.copy(found), found._replace(soh=found.soh / 2)):
        assert same.rul_days.tolist() == found.rul_days.tolist()
    assert np.isnan(HealthEstimates(*found).rul_days).all()
    with pytest.raises(ValueError, match="rul_weeks"):
        found._replace(rul_weeks=found.soh)


def test_an_uncertain_soh_just_past_the_end_writes_no_battery_off():
    log = simulator.simulate(40_000, simulator.Cell(soh=0.8), initial_soc=0.8, step_s=10, soc_window=(0.35, 0.8))
    model = cellgauge.starter_model("nmc", simulator.CAPACITY_AH)
    soh = cellgauge.estimate_health(log.recording, model).soh[-1]
    near, far = (
        cellgauge.estimate_health(log.recording, model, soh + 0.01),
        cellgauge.estimate_health(log.recording, model, 0.8, initial_soh=0.7),
    )
    assert (near.rul_cycles_low[-1], near.rul_cycles[-1]) == (0, 0)
    assert near.rul_cycles_high[-1] > 100
    assert far.rul_cycles_high[0] == 0
