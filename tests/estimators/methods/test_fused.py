"""What the default estimator does beyond the conformance suite. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from estimators import simulator, training
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.methods import circuit_filter
from estimators.methods.fused.state import BATTERY, HELD, ORDER, STATE_SIZE
from estimators.simulator import CAPACITY_AH, Cell
from tests.estimators.runs import estimate, rmse

DAY_S = 86_400


@pytest.fixture(scope="module")
def fused(model):
    return Estimator(model, "fused")


def coverage(estimates, recording):
    return np.mean(np.abs(estimates.soc - recording.soc) <= 1.96 * estimates.soc_std)


def test_a_true_hint_is_kept(fused, drive):
    found = estimate(fused, drive, 0.9)
    assert rmse(found, drive) < 0.001
    assert coverage(found, drive) > 0.95


def test_a_wrong_hint_that_one_sample_cannot_refute_is_soon_given_up(model, drive):
    part = model.part("fused")
    rough = replace(part, settings={**part.settings, "tuning": {"white_v": 0.2}})
    found = estimate(Estimator(model.with_part("fused", rough)), drive, 0.4)
    assert rmse(found, drive, first=300) < 0.01


def test_an_offset_that_begins_during_a_drive_is_found_at_the_next_stops(fused):
    run = simulator.simulate(5000, seed=5).recording
    found = estimate(fused, replace(run, current_a=run.current_a + 0.125 * (run.time_s > 1500)), 1.0)
    assert np.abs(found.soc - run.soc).max() < 0.01
    assert found.flags[-1] & Flag.CURRENT_OFFSET


@pytest.mark.parametrize("sign", [1, -1])
def test_an_offset_is_learned_and_flagged(fused, sign):
    run = simulator.simulate(5000, Cell(current_offset_a=sign * CAPACITY_AH / 20), seed=5).recording
    found = estimate(fused, run)
    assert rmse(found, run) < 0.006  # counting alone would be 4 points off
    assert (found.flags[3000:] & Flag.CURRENT_OFFSET).all()


@pytest.mark.parametrize("gain", [0.95, 1.05])
def test_a_gain_error_is_learned(fused, gain):
    run = simulator.simulate(5000, seed=5).recording
    assert rmse(estimate(fused, replace(run, current_a=run.current_a * gain)), run) < 0.006


def test_an_offset_that_begins_late_is_caught(fused):
    run = simulator.simulate(2 * DAY_S, seed=5, soc_window=(0.3, 0.8), rest_s=7200).recording
    found = estimate(fused, replace(run, current_a=run.current_a + 0.1 * (run.time_s > DAY_S)))
    assert np.abs(found.soc - run.soc).max() < 0.04
    assert rmse(found, run, first=DAY_S + 20_000) < 0.005
    assert found.flags[-1] & Flag.CURRENT_OFFSET


def test_an_offset_that_goes_away_is_forgotten(fused):
    run = simulator.simulate(DAY_S, seed=5, soc_window=(0.3, 0.8), rest_s=3600).recording
    found = estimate(fused, replace(run, current_a=run.current_a + 0.125 * (run.time_s < DAY_S / 2)))
    assert found.flags[DAY_S // 2 - 1] & Flag.CURRENT_OFFSET
    assert not (found.flags[-DAY_S // 4 :] & Flag.CURRENT_OFFSET).any()
    assert rmse(found, run, first=-DAY_S // 4) < 0.005


@pytest.mark.parametrize("name", ["fused", "cdkf", "ekf"])
def test_thirty_days_of_a_small_offset_with_no_full_charge(model, name):
    cell = Cell(soh=0.98, resistance=1.1, current_offset_a=CAPACITY_AH / 200)
    run = simulator.simulate(30 * DAY_S, cell, seed=6, initial_soc=0.7, step_s=2, soc_window=(0.3, 0.8), rest_s=14_400)
    found = estimate(Estimator(model, name), run.recording)
    assert not (found.flags & Flag.FULL).any()
    assert np.abs(found.soc - run.recording.soc).max() < 0.03  # counting alone would drift by 360 points
    assert coverage(found, run.recording) > 0.9


def test_soc_keeps_its_accuracy_as_the_cell_fades(fused):
    run = simulator.simulate(4 * DAY_S, Cell(fade_per_cycle=0.008), seed=8, step_s=2)
    assert run.soh[-1] < 0.8
    last_day = slice(-DAY_S // 2, None)
    error = (estimate(fused, run.recording).soc - run.recording.soc)[last_day]
    assert np.sqrt(np.mean(error**2)) < 0.012


def test_what_it_learned_of_the_sensor_survives_a_gap(fused):
    run = simulator.simulate(5000, Cell(current_offset_a=0.125), seed=5).recording
    states, _ = fused.step(fused.start(), run[:4000].samples)
    _, found = fused.step(states, replace(run[1000:1100], time_s=run.time_s[1000:1100] + 40_000).samples)
    assert (found.flags & Flag.CURRENT_OFFSET).all()
    assert found.soc[-1] == pytest.approx(run.soc[1099], abs=0.02)


def covariances(name, state):
    if name != "fused":
        return [state[-(circuit_filter.ORDER**2) :].reshape(circuit_filter.ORDER, circuit_filter.ORDER)]
    lower, count = np.zeros((ORDER,) * 2), ORDER * (ORDER + 1) // 2
    lower[np.tril_indices(ORDER)] = state[-STATE_SIZE:].view(BATTERY)["hypotheses"][0, HELD, -count:]
    return [lower + np.tril(lower, -1).T]


@pytest.mark.parametrize("name", ["fused", "cdkf", "ekf"])
def test_millions_of_uneven_steps_leave_no_covariance_indefinite(model, name):
    run = simulator.simulate(3_000_000, Cell(current_offset_a=0.01), seed=9).recording
    rng = np.random.default_rng(0)
    rows = np.cumsum(rng.choice([1, 2, 7, 60, 900], 2_000_000, p=[0.9, 0.08, 0.019, 0.00095, 0.00005]))
    run = run[rows[rows < len(run)]]
    run = replace(run, time_s=run.time_s + rng.uniform(0, 0.999, len(run)))
    assert len(run) > 1_900_000
    estimator = Estimator(model, name)
    states, errors = estimator.start(), []
    for first in range(0, len(run), 20_000):
        states, found = estimator.step(states, run[first : first + 20_000].samples)
        errors.append(rmse(found, run[first : first + 20_000]))
        assert covariances(name, states[0])
        for covariance in covariances(name, states[0]):
            assert np.linalg.eigvalsh(covariance).min() >= -1e-14 * covariance.max()
    assert np.mean(errors[-20:]) < 0.01


def test_the_voltage_counts_for_little_below_the_soc_that_the_training_logs_reached():
    logs = [log[: int(np.argmax(log.soc < 0.4))] for log in simulator.laboratory() if log.soc.min() < 0.4]
    estimator = Estimator(training.fit(logs, CAPACITY_AH, ["fused"]))
    run = simulator.simulate(9000, seed=5).recording
    run = run[: int(np.argmin(run.soc))]
    assert run.soc[-1] < 0.1
    collapsing = replace(run, voltage_v=run.voltage_v - np.interp(run.soc, [0.15, 0.3], [0.3, 0.0]))
    assert np.abs(estimate(estimator, collapsing, 1.0).soc - run.soc).max() < 0.02
