import numpy as np
import pytest
from scipy import stats

from estimators.errors import DataError
from estimators.health.entropy import sample_entropy
from estimators.health.paper import EntropyModel, linear_life
from estimators.health.sparse_bayes import fit_sparse_bayes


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


def test_temperature_is_needed_where_it_shifts_the_entropy():
    rng = np.random.default_rng(0)
    capacity_ah, celsius = rng.uniform(0.7, 1, 90), np.repeat([10.0, 22.0, 35.0], 30)
    entropies = np.column_stack((rng.normal(size=90), 2 - capacity_ah - 0.01 * celsius))
    aware = EntropyModel(entropies, capacity_ah, celsius).predict(entropies, celsius)[0]
    blind = EntropyModel(entropies, capacity_ah).predict(entropies)[0]
    assert np.abs(aware - capacity_ah).mean() < 0.005
    assert np.abs(blind - capacity_ah).mean() > 0.03


def test_the_bootstrap_brackets_a_straight_fade():
    cycles = np.arange(100)
    left = linear_life(cycles, 1 - 0.001 * cycles + np.random.default_rng(0).normal(0, 0.005, 100))
    assert len(left) == 100
    assert 170 < left.min() < 201 < left.max() < 240
    assert np.isinf(linear_life(cycles, 0.9 + 0.0001 * cycles)).all()
