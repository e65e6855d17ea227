"""A stated SoH, sudden changes, the sensor's errors, and the cost of fitting. The cells are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgauge
from estimators.errors import DataError
from estimators.health import HealthEstimator, evidence_names
from estimators.health.ageing import algebra, digest
from estimators.health.ageing.prior import GAIN
from estimators.health.ageing.tracker import AgeingTracker
from estimators.interface import Samples
from estimators.models.starter import starter_model
from estimators.signals import Screen, steps_of
from tests.estimators import bench_tests as bench
from tests.estimators.health.daily_use import DAY_S, NMC, RATED_AH, STEP_S, health, used


def known_of(log):
    known, places = AgeingTracker(NMC).follow_new(steps_of(NMC, log)).aged
    return known[places]


def test_a_stated_soh_is_the_first_figure_and_the_fade_is_followed_from_it():
    size = np.linspace(1.04, 0.85, 60)
    log = used(NMC, 60, size=size)
    log = replace(log, voltage_v=log.voltage_v + 0.05 * (log.soc - 0.6))  # a steeper curve than the starter's
    followed, met = health(NMC, log, initial_soh=1.04), health(NMC, log)
    assert followed.soh[0] == pytest.approx(1.04, abs=0.02)
    assert evidence_names(followed.evidence[0]) == ("initial_soh",)
    assert followed.soh[-1] == pytest.approx(size[-1], abs=min(0.04, 2 * followed.soh_std[-1]))
    assert followed.soh_std[-1] < met.soh_std[-1]


def test_a_stated_soh_that_the_log_refutes_is_dropped():
    found = health(NMC, used(NMC, 10, size=0.6, window=(0.08, 0.95)), initial_soh=1.0)
    assert found.soh[-1] == pytest.approx(0.6, abs=0.06)
    assert "initial_soh" not in evidence_names(found.evidence[-1])


@pytest.mark.parametrize("soh", [0.0, 85.0, -1.0])
def test_an_impossible_stated_soh_is_refused(soh):
    with pytest.raises(DataError, match="initial_soh is a fraction"):
        HealthEstimator(NMC).start(initial_soh=soh)


def test_a_stated_soh_grows_uncertain_while_nothing_checks_it():
    found = health(NMC, used(NMC, 300, size=np.linspace(1, 0.9, 300), window=(0.6, 0.7)), initial_soh=1.0)
    assert found.soh_std[-1] > 2 * found.soh_std[0]
    assert abs(found.soh[-1] - 0.9) < 2 * found.soh_std[-1]


@pytest.mark.parametrize(("before", "after"), [(1.0, 0.5), (0.5, 1.0)], ids=["a string drops out", "it comes back"])
def test_a_sudden_change_reopens_the_estimate(before, after):
    size = np.where(np.arange(30) < 25, before, after)
    log = used(NMC, 30, size=size, growth=1 / size - 1, window=(0.15, 0.9))
    found, days = health(NMC, log), log.time_s // DAY_S
    assert found.soh[days == 24] == pytest.approx(before, abs=0.08)
    assert found.soh[days >= 28] == pytest.approx(after, abs=0.08)
    assert known_of(log)["changes"][-1] == 1


def test_steady_ageing_and_the_seasons_are_no_sudden_change():
    days = np.arange(120)
    log = used(NMC, 120, size=1 - 0.003 * days, growth=days / 120, celsius=18 + 14 * np.sin(days / 3))
    assert known_of(log)["changes"][-1] == 0


@pytest.mark.parametrize("gain", [0.85, 1.2])
def test_a_sensor_that_reads_one_direction_wrongly_is_found_out(gain):
    log = used(NMC, 15, size=0.9, window=(0.1, 0.9), rest_rows=300)
    log = replace(log, time_s=STEP_S * np.arange(len(log)))  # in a gap, lost charge would explain it as well
    known = known_of(replace(log, current_a=np.where(log.current_a > 0, gain, 1) * log.current_a))[-1]
    assert known["found"][GAIN] == pytest.approx(1 - 1 / gain, abs=0.03)
    assert known["capacity"] == pytest.approx(0.9, abs=0.04)


def test_a_slow_discharge_is_not_taken_for_a_sensors_offset():
    log = bench.recording("slow", *bench.cycle(2.0), *bench.cycle(2.0), bench.rest(4.195), bench.run(2.0, 1, 0, -0.1))
    assert health(starter_model("nmc", 2.0), log).soh[-1] == pytest.approx(1.0, abs=0.03)


def test_the_long_tail_of_a_charge_is_not_taken_for_a_reading_at_rest():
    tail = (60.0, np.full(240, 4.2), np.geomspace(0.05, 0.02, 240))
    log = bench.recording("tails", *[*bench.cycle(2.0), tail] * 8)
    model = starter_model("nmc", 2.0)
    known, places = AgeingTracker(model).follow_new(steps_of(model, log)).aged
    assert known["fits"][places[-1]] > 5
    assert not known["offset"][places].any()
    assert not (cellgauge.estimate(log, model).flags & cellgauge.Flag.CURRENT_OFFSET).any()


def test_a_figure_that_was_too_high_does_not_stay():
    found = health(NMC, used(NMC, 40, size=0.9, window=(0.1, 0.9)), initial_soh=1.15)
    assert found.soh[-1] == pytest.approx(0.9, abs=min(0.06, 2 * found.soh_std[-1]))


def test_a_cut_off_from_which_the_voltage_recovers_is_not_empty():
    """At 1C behind 0.4 Ω, the cell meets 2.7 V with a tenth of its charge left."""
    early = bench.run(2.0, 1, 0.11, -2.0, ohm=0.4)
    log = bench.recording("early", bench.rest(4.2), early, bench.rest(3.5))
    assert log.voltage_v.min() < 2.7
    assert np.isnan(health(bench.BARE, log).soh).all()


def test_a_fleet_under_one_load_is_not_fitted_all_at_once():
    log, count, tracker, screen = used(NMC, 12), 40, AgeingTracker(NMC), Screen(NMC)
    time_s, _, current_a, temperature_c = (np.tile(column, count) for column in log.samples[:4])
    voltage_v = (log.voltage_v + np.random.default_rng(0).normal(0, 0.002, (count, 1))).ravel()
    samples = Samples.of(time_s, voltage_v, current_a, temperature_c, lengths=[len(log)] * count)
    steps = screen.sort(np.zeros((count, screen.state_size)), samples)[0]
    known, places = tracker.follow(tracker.start(count), np.zeros((count, tracker.memory_size)), steps).aged
    fitted = np.diff(known["fits"][places].reshape(count, -1))[:, len(log) // 2 :]
    assert fitted.sum(axis=1).min() >= 2
    assert fitted.sum(axis=0).max() <= count / 5


def test_a_steady_charge_alone_is_evidence():
    log = used(NMC, 1, size=0.8, window=(0.1, 0.9))[300:]
    rate = np.full(100, 0.8 * 0.8 * 60 / 100)
    soc = 0.1 + np.cumsum(rate) / 60 / 0.8
    rested = log.current_a == 0
    voltage_v = np.interp(soc, log.soc[rested], log.voltage_v[rested]) + 0.12 * rate
    found = HealthEstimator(NMC).step(
        HealthEstimator(NMC).start(), Samples.of(60.0 * np.arange(100), voltage_v, RATED_AH * rate)
    )[1]
    assert found.soh[-1] == pytest.approx(0.8, abs=min(0.07, 2 * found.soh_std[-1]))


@given(st.lists(st.floats(-1e9, 1e9), min_size=4, max_size=4))
def test_packed_numbers_keep_their_value_and_never_spell_a_nan(values):
    stored = np.array([digest.packed(value) for value in values], np.uint16)
    assert np.isfinite(stored.view(np.float64)).all()
    expected = np.clip(values, -digest.MOST_UNITS, digest.MOST_UNITS)
    assert [digest.unpacked(each) for each in stored] == pytest.approx(expected, abs=0.5)


def test_the_solver_agrees_with_numpy():
    random = np.random.default_rng(0)
    root, side, solution = random.normal(size=(9, 12)), random.normal(size=9), np.empty(9)
    matrix = root @ root.T
    np.testing.assert_allclose(algebra.inverse(np.triu(matrix)), np.linalg.inv(matrix), atol=1e-9)
    system = np.column_stack((np.triu(matrix), side))
    algebra.eliminate(system, 0, 9)
    algebra.substitute(system, solution)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, side), atol=1e-9)
