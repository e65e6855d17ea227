from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from estimators.errors import DataError, ModelError
from estimators.health import HealthEstimator, evidence_names, fit_checkups, fit_health, reason_text, with_entropy
from estimators.health.entropy import sample_entropy
from estimators.health.paper.forecast import linear_life
from estimators.health.paper.regression import POINTS, EntropyRegression
from estimators.health.sparse_bayes import fit_sparse_bayes
from estimators.model import Part
from estimators.models.store import load_model, save_model
from tests.estimators import bench_tests as bench
from tests.estimators.runs import together


@pytest.mark.parametrize("order", [1, 2, 3])
def test_sample_entropy_is_the_papers_table(order):
    series = np.random.default_rng(order).normal(size=200).cumsum()
    templates = np.lib.stride_tricks.sliding_window_view(series, order + 1)
    close = np.abs(templates[:, None] - templates) <= 0.1 * series.std()
    shorter, longer = (close[:, :, :length].all(axis=2).sum() - len(templates) for length in (order, order + 1))
    assert sample_entropy(series, order) == pytest.approx(-np.log(longer / shorter))


def test_sample_entropy_at_its_edges():
    assert sample_entropy(np.ones(20)) == 0
    assert np.isnan(sample_entropy(np.arange(20), tolerance=0.5))
    with pytest.raises(DataError):
        sample_entropy([1, np.nan, 2, 3, 4])


def test_sparse_bayes_is_sparse_and_knows_its_noise():
    rng = np.random.default_rng(0)
    inputs, unseen = rng.uniform(-3, 3, (2, 150))
    targets = 5 + np.sinc(inputs) + rng.normal(0, 0.05, 150)
    fitted = fit_sparse_bayes(inputs, targets, 0.8)
    mean, std = fitted.predict(unseen)
    assert len(fitted.centres) <= 12
    assert np.abs(mean - 5 - np.sinc(unseen)).mean() < 0.02
    assert std.mean() == pytest.approx(0.05, rel=0.2)
    noise_alone = stats.norm.logpdf(targets, 5 + np.sinc(inputs), 0.05).sum()
    assert noise_alone - 40 < fitted.log_evidence < noise_alone + 10


def ramps(heights_v):
    return heights_v[:, None] * np.linspace(0, 1, POINTS)


def test_temperature_is_an_input_where_it_shifts_the_entropy():
    capacity_ah, celsius = np.random.default_rng(0).uniform(0.7, 1, 90), np.repeat([10.0, 22.0, 35.0], 30)
    sequences, cells = ramps(2 - capacity_ah - 0.01 * celsius) ** 2, np.arange(90) % 3
    aware, blind = (
        EntropyRegression.fit(sequences, each, capacity_ah, cells).read(sequences, each)[0]
        for each in (celsius, np.full(90, 25.0))
    )
    assert np.abs(aware - capacity_ah).mean() < 0.015
    assert np.abs(blind - capacity_ah).mean() > 0.03


def test_outside_its_training_data_the_regression_widens_and_then_declines():
    capacity_ah = np.linspace(0.8, 1, 30)
    fitted = EntropyRegression.fit(ramps(1 / capacity_ah) ** 2, np.full(30, 25.0), capacity_ah, np.arange(30) % 3)
    true_ah = np.array([0.9, 0.7, 0.3, 0.9])
    found_ah, std_ah = fitted.read(ramps(1 / true_ah) ** 2, np.array([25.0, 25, 25, 5]))
    assert found_ah[0] == pytest.approx(0.9, abs=0.01)
    assert abs(found_ah[1] - 0.7) < 1.96 * std_ah[1]
    assert std_ah[1] > 3 * std_ah[0]
    assert np.isnan(found_ah[2:]).all()


def test_the_bootstrap_brackets_a_straight_fade():
    cycles = np.arange(100)
    left = linear_life(cycles, 1 - 0.001 * cycles + np.random.default_rng(0).normal(0, 0.005, 100))
    assert len(left) == 100
    assert 170 < left.min() < 201 < left.max() < 240
    assert np.isinf(linear_life(cycles, 0.9 + 0.0001 * cycles)).all()


def quiet(line):
    pass


def life_of(capacities_ah):
    """Its discharges have a ripple that grows with wear. A voltage that only ever flattens has an entropy of zero."""
    life = bench.life(capacities_ah)
    drawing = life.current_a < 0
    depth = np.resize(np.linspace(0, 1, 201)[1:], drawing.sum())
    life.voltage_v[drawing] -= 0.03 * (2 / np.repeat(capacities_ah, 200)) ** 3 * np.sin(20 * np.pi * depth) ** 2
    return life


@pytest.fixture(scope="module")
def default():
    """Knows made-up whole lives and check-ups."""
    lives = [life_of(np.linspace(2, 1.3, cycles)) for cycles in (14, 17)]
    model = bench.BARE.with_part("health", fit_health(bench.BARE, lives, quiet))
    checkups = [each for cell in "abc" for each in bench.checkups(cell, np.linspace(2, 1.4, 10))]
    return model.with_part("health", fit_checkups(model, checkups, quiet)), lives, checkups


@pytest.fixture(scope="module")
def health(default):
    return HealthEstimator(with_entropy(*default))


def checkup(capacity_ah):
    pulses = bench.checkups("z", [capacity_ah])[0].pulses
    pieces = [(bench.rest(each.voltage_v[0], 30), (1.0, each.voltage_v, each.current_a)) for each in pulses]
    return bench.recording("check-up", *(piece for pair in pieces for piece in pair))


def stream(health, recording):
    return health.step(health.start(), recording.samples)


def test_a_check_up_gives_health_by_entropy(health):
    found = stream(health, checkup(1.6))[1]
    assert "waiting for a pulse" in reason_text(found.reason[0])
    assert np.isnan(found.soh[0])
    assert evidence_names(found.evidence[-1]) == ("entropy",)
    assert found.soh[-1] == pytest.approx(0.8, abs=0.02)
    assert abs(found.soh[-1] - 0.8) < 1.96 * found.soh_std[-1] < 0.1
    assert found.updated[-1]


def test_a_life_gives_health_and_the_bootstrap_forecast(health):
    """It outlasts the history, which is thinned on the way."""
    true_ah = np.linspace(2, 1.55, 90)
    found = stream(health, life_of(true_ah))[1]
    assert {evidence_names(bits) for bits in np.unique(found.evidence)} == {(), ("entropy",)}
    assert found.soh[-1] == pytest.approx(true_ah[-1] / 2, abs=0.02)
    assert found.rul_cycles[-1] == pytest.approx(30, abs=8)
    assert found.rul_cycles_low[-1] < 25 < 35 < found.rul_cycles_high[-1]
    assert np.isnan(found.rul_cycles[found.equivalent_cycles < 2]).all()


def test_a_discharge_unlike_those_fitted_gives_no_figure(health):
    gentle = bench.recording("gentle", bench.rest(4.195), bench.run(1.8, 1, 0, -0.5))
    assert np.isnan(stream(health, gentle)[1].soh).all()


def test_the_interval_covers_a_count_that_plainly_disagrees(health):
    """The cell has lost a fifth of its capacity, but none of the curve's first half shows it."""
    cycle = life_of([2.0])
    late = (np.arange(len(cycle)) > 115) & (cycle.current_a < 0)
    cycle = replace(cycle, time_s=(np.diff(cycle.time_s, prepend=0) * np.where(late, 0.58, 1)).cumsum())
    found = stream(health, cycle)[1]
    assert found.soh[-1] > 0.95
    assert found.soh[-1] - 1.96 * found.soh_std[-1] < 0.8


@pytest.mark.parametrize("rows", [7, 400])
def test_batching_restoring_and_other_cells_change_nothing(health, rows, tmp_path):
    cells = [life_of(np.linspace(2, 1.7, 4)), checkup(1.6)[:0], checkup(1.6)]
    save_model(health.model, tmp_path / "model")
    restored, states, parts = HealthEstimator(load_model(tmp_path / "model")), health.start(3), []
    for first in range(0, len(cells[0]), rows):
        samples = together([cell[first : first + rows] for cell in cells])
        states, found = restored.step(np.frombuffer(states.tobytes()).reshape(3, -1), samples)
        parts.append([np.array(found, float)[:, start:end] for start, end in pairwise(samples.bounds)])
    assert np.isfinite(states).all()
    for cell, own in zip(cells, zip(*parts, strict=True), strict=True):
        np.testing.assert_allclose(np.hstack(own), np.array(stream(health, cell)[1], float), rtol=1e-9)


def test_a_cell_carries_over_between_the_two_methods(default, health):
    life, plain = life_of(np.linspace(2, 1.7, 8)), HealthEstimator(default[0])
    (state,), found = stream(health, life[:-1])
    later = HealthEstimator(health.model, 0.8)
    again = later.step(later.adopt(state)[None], life[-1:].samples)[1]
    assert again.soh[0] == found.soh[-1]
    assert 0 < again.rul_cycles[0] < found.rul_cycles[-1]
    assert "full_cycle" in evidence_names(plain.step(plain.adopt(state)[None], life[-1:].samples)[1].evidence[0])
    from_plain = health.adopt(stream(plain, life[:-1])[0][0])
    assert np.isnan(health.step(from_plain[None], life[-1:].samples)[1].soh[0])


@pytest.mark.parametrize("life", [life_of(np.full(10, 2.0)), bench.life(np.linspace(2, 1.3, 10))])
def test_logs_whose_capacity_or_entropy_never_changes_are_refused(default, life):
    with pytest.raises(DataError, match="needs check-ups, or logs of cells as they age"):
        with_entropy(default[0], [life])


def test_a_damaged_entropy_part_is_refused(health):
    part = health.model.part("entropy")
    damaged = [{**part.arrays, key: values[..., 1:]} for key, values in part.arrays.items()]
    for arrays in [*damaged, {**part.arrays, "pulse_kinds": part.arrays["pulse_kinds"] + 1}, {}]:
        with pytest.raises(ModelError):
            HealthEstimator(health.model.with_part("entropy", Part(part.settings, arrays)))
