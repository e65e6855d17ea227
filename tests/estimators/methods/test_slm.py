"""The sparse learning machine and the window learner. The data are simulated."""

from dataclasses import replace

import numba
import numpy as np
import pytest

from estimators.errors import DataError, StateError
from estimators.estimator import Estimator
from estimators.interface import Samples
from estimators.methods.slm import PAPER, STREAM, WindowLearner, lanes, machine, search
from tests.estimators.runs import together, with_values


@pytest.fixture(scope="module")
def learner(model):
    return WindowLearner(model)


def run(learner, recording, initial_soc=None):
    return learner.step(learner.start(1, initial_soc), recording.samples, recording.soc)[1]


def assert_same(parts, whole):
    for found, expected in zip(zip(*parts, strict=True), whole, strict=True):
        np.testing.assert_array_equal(np.concatenate(found), expected)


def trained(window, settings):
    learned = np.zeros(machine.SIZE)
    machine.train(learned, window.soc, window.current_a, window.voltage_v, 2.0, settings, 1)
    return learned


def gaussians(inputs, genes):
    return np.exp(-0.5 * (((inputs[:, None] - genes[:, :2]) / genes[:, 2:4]) ** 2).sum(axis=2))


def direct(learned, window, settings):
    """The scaled inputs, the features, and a solver of equation 16 that gives the weights and the cost."""
    inputs = (np.column_stack((window.soc, window.current_a)) - learned[[0, 2]]) / learned[[1, 3]]
    weights = np.linspace(machine.OLDEST_WEIGHT, machine.NEWEST_WEIGHT, len(window)) / settings.regularisation
    target = window.voltage_v - (window.voltage_v.min() + window.voltage_v.max()) / 2

    def solve(genes):
        design = np.column_stack((np.ones(len(window)), gaussians(inputs, genes)))
        solved = np.linalg.solve(np.eye(design.shape[1]) + design.T * weights @ design, design.T * weights @ target)
        return solved, design @ solved - target, solved @ solved + weights @ (design @ solved - target) ** 2

    return learned[machine.FIRST_FEATURE :].reshape(machine.FEATURES, -1), solve


@pytest.mark.parametrize("settings", [PAPER, STREAM])
@pytest.mark.parametrize("first", range(0, 2000, 400))
def test_the_recursion_agrees_with_a_direct_solve(drive, settings, first):
    window = drive[first : first + settings.window]
    learned = trained(window, settings)
    features, solve = direct(learned, window, settings)
    weights, errors_v, _ = solve(features)
    np.testing.assert_allclose(features[:, machine.WEIGHT], weights[1:], atol=1e-6)
    predicted_v = [machine.predict(learned, *row) for row in zip(window.soc, window.current_a, strict=True)]
    np.testing.assert_allclose(predicted_v - window.voltage_v, errors_v, atol=1e-6)


def test_each_evolved_feature_beats_nearly_all_random_ones(drive):
    rng, beaten = np.random.default_rng(0), []
    for first in range(0, 3000, 200):
        window = drive[first : first + STREAM.window]
        features, solve = direct(trained(window, STREAM), window, STREAM)
        for count in range(machine.FEATURES):
            alternatives = rng.uniform((-1, -1, 0.5, 0.3, 0), (1, 1, 4, 4, 0), (30, 5))
            cost = solve(features[: count + 1])[2]
            beaten += [cost <= solve(np.vstack((features[:count], alternative)))[2] for alternative in alternatives]
    assert np.mean(beaten) > 0.9


def test_a_trial_mixes_three_other_members():
    @numba.njit
    def choose(bits, others):
        for draw in range(len(bits)):
            for which, members in enumerate(search._three_others(lanes.load(bits, draw))):
                lanes.store(others[draw], which, members)

    bits = np.random.default_rng(0).integers(0, 1 << 29, (200, search.POPULATION), np.uint32)
    others = np.empty((len(bits), 3, search.POPULATION), np.uint32)
    choose(bits, others)
    for member in range(search.POPULATION):
        assert {len({member, *trial}) for trial in others[:, :, member].tolist()} == {4}
        assert {member, *others[:, :, member].flat} == set(range(search.POPULATION))


def test_retrains_every_ten_samples_and_predicts_the_voltage(learner, drive):
    found = run(learner, drive)
    np.testing.assert_array_equal(found.retrains, np.arange(1, len(drive) + 1) // 10)
    assert np.isnan([found.voltage_v[:10], found.residual_v[:10]]).all()
    np.testing.assert_allclose(found.voltage_v[10:] + found.residual_v[10:], drive.voltage_v[10:])
    assert np.sqrt(np.mean(found.residual_v[10:] ** 2)) < 0.015
    assert learner.start().nbytes <= 3000


def test_a_prediction_has_not_seen_its_own_voltage(learner, drive):
    moved = with_values(drive[:300], voltage_v={299: drive.voltage_v[299] + 0.02})
    assert run(learner, moved).voltage_v[299] == run(learner, drive[:300]).voltage_v[299]


def test_the_filter_finds_its_labels_from_a_wrong_start(learner, drive):
    found = run(learner, drive, initial_soc=0.5)
    assert found.soc[0] == 0.5
    assert np.abs(found.soc - drive.soc)[300:].max() < 0.003


def test_wrong_labels_are_believed_so_their_variance_is_passed_on(learner, drive):
    found = learner.step(learner.start(), drive.samples, drive.soc - 0.1, 0.06)[1]
    assert np.abs(found.soc - (drive.soc - 0.1)).max() < 0.01
    assert found.soc_std.min() >= 0.06


def test_the_filter_begins_afresh_when_its_labels_leap(learner, drive):
    labels = drive.soc[:200] - 0.4 * (np.arange(200) < 55)
    found = learner.step(learner.start(), drive[:200].samples, labels)[1]
    assert np.abs(found.soc - labels).max() < 0.01


def test_slm_ukf_never_claims_more_than_its_labeller(model, drive):
    ours, labeller = (
        each.step(each.start(), drive[700:].samples)[1] for each in (Estimator(model, "slm-ukf"), Estimator(model))
    )
    assert (ours.soc_std >= labeller.soc_std - 1e-12).all()
    assert np.abs(ours.soc - labeller.soc)[300:].max() < 0.01


def test_a_window_at_rest_breaks_nothing(learner):
    samples = Samples.of(np.arange(200.0), np.full(200, 3.7), np.zeros(200))
    found = learner.step(learner.start(), samples, np.full(200, 0.5))[1]
    assert found.retrains[-1] == 20
    np.testing.assert_allclose(found.soc, 0.5, atol=1e-4)
    np.testing.assert_allclose(found.voltage_v[10:], 3.7, atol=1e-4)


def test_bad_samples_and_labels_get_a_row_and_do_no_harm(learner, drive):
    broken = with_values(drive[:400], voltage_v={0: np.nan, 150: 1e6}, soc={1: np.nan, 200: np.inf, 201: np.nan})
    states, found = learner.step(learner.start(), broken.samples, broken.soc)
    assert np.isfinite(states).all()
    assert np.isfinite([found.soc, found.soc_std]).all()
    assert np.isnan(found.voltage_v[150])
    assert np.abs(found.soc - drive.soc[:400])[100:].max() < 0.01


@pytest.mark.parametrize("size", [1, 7, 160])
def test_batching_and_restoring_change_nothing(model, learner, drive, size):
    faulty = with_values(drive[np.r_[0:100, 99, 100:200, 900:1000]], voltage_v={0: np.nan, 70: np.nan})
    states, parts = learner.start(), []
    for first in range(0, len(faulty), size):
        part = faulty[first : first + size]
        states, found = WindowLearner(model).step(np.frombuffer(states.tobytes())[None], part.samples, part.soc)
        parts.append(found)
    assert_same(parts, run(learner, faulty))


def test_cells_never_affect_each_other(learner, drive):
    cells = [drive[:95], drive[:0], replace(drive[:30], voltage_v=np.full(30, np.nan)), drive[1000:1200]]
    found = learner.step(learner.start(4), together(cells), np.concatenate([cell.soc for cell in cells]))[1]
    assert_same([run(learner, cell) for cell in cells], found)


def test_refuses_states_and_labels_that_do_not_fit(learner, drive):
    with pytest.raises(StateError, match="shape"):
        learner.step(learner.start(2), drive.samples, drive.soc)
    with pytest.raises(DataError, match="labels"):
        learner.step(learner.start(), drive.samples, drive.soc[1:])
