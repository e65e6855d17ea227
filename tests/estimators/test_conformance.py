"""What every estimator in the registry must do, in each of its forms. All data are simulated."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import simulator, training
from estimators.errors import DataError, StateError
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import Samples
from estimators.methods.learning.forms import PUBLISHED
from estimators.models.store import load_model, save_model
from estimators.registry import REGISTRY
from tests.estimators.runs import estimate, in_published_forms, rmse, together, with_values


@pytest.fixture(scope="module")
def models():
    logs = simulator.laboratory((20.0, 25.0, 35.0))
    ours = training.fit(logs, simulator.CAPACITY_AH)
    return {"": ours, "published": in_published_forms(ours, logs[1:2])}


@pytest.fixture(scope="module", params=[*REGISTRY, *(f"{name}:published" for name in PUBLISHED)])
def estimator(request, models):
    name, _, form = request.param.partition(":")
    return Estimator(models[form], name)


@pytest.fixture(scope="module")
def faulty(drive):
    """A drive with a bad reading, a repeat, a late sample and a gap."""
    rows = np.r_[0:300, 299, 300:400, 350, 400:500, 900:1300]
    return with_values(drive[rows], voltage_v={150: np.nan, 151: 1e6}, current_a={200: np.inf})


def assert_same(found, expected):
    np.testing.assert_allclose(found.soc, expected.soc, rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.soc_std, expected.soc_std, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(found.flags, expected.flags)


def joined(parts):
    return type(parts[0])(*(np.concatenate(column) for column in zip(*parts, strict=True)))


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 902), max_size=12))
def test_batching_changes_nothing(estimator, faulty, cuts):
    states, parts = estimator.start(), []
    edges = [0, *sorted(cuts), len(faulty)]
    for first, end in pairwise(edges):
        states, estimates = estimator.step(states, faulty[first:end].samples)
        parts.append(estimates)
    assert_same(joined(parts), estimate(estimator, faulty))


def test_one_sample_at_a_time_changes_nothing(estimator, faulty):
    states, parts = estimator.start(initial_soc=0.9), []
    for row in range(220):
        states, estimates = estimator.step(states, faulty[row : row + 1].samples)
        parts.append(estimates)
    assert_same(joined(parts), estimate(estimator, faulty[:220], 0.9))


def test_saving_and_restoring_midway_changes_nothing(estimator, faulty, tmp_path):
    states, before = estimator.step(estimator.start(), faulty[:333].samples)
    save_model(estimator.model, tmp_path / "model")
    restored = Estimator(load_model(tmp_path / "model"), estimator.name)
    assert restored.layout == estimator.layout
    _, after = restored.step(np.frombuffer(states.tobytes()).reshape(1, -1), faulty[333:].samples)
    assert_same(joined([before, after]), estimate(estimator, faulty))


def test_cells_never_affect_each_other(estimator, drive, faulty):
    broken = replace(drive[:200], voltage_v=np.full(200, np.nan), current_a=np.full(200, 1e300))
    cells, hints = [faulty, drive[:0], broken, drive[1000:1400]], [np.nan, 0.3, np.nan, 0.7]
    _, found = estimator.step(estimator.start(4, hints), together(cells))
    assert_same(found, joined([estimate(estimator, cell, hint) for cell, hint in zip(cells, hints, strict=True)]))


def test_a_step_leaves_its_arguments_alone(estimator, faulty):
    states, samples = estimator.start(), faulty.samples
    copies = [array.copy() for array in (states, *samples)]
    estimator.step(states, samples)
    for array, copy in zip((states, *samples), copies, strict=True):
        np.testing.assert_array_equal(array, copy)


def readings(low, high):
    return st.one_of(st.floats(low, high), st.floats(low, high), st.floats())


@settings(max_examples=40)
@given(
    rows=st.lists(st.tuples(readings(-5, 4000), readings(1.5, 5), readings(-50, 50), readings(-39, 99)), max_size=60)
)
def test_any_input_gives_finite_estimates_in_range(estimator, drive, rows):
    dt_s, voltage_v, current_a, temperature_c = np.array(rows, dtype=float).reshape(-1, 4).T
    time_s = np.where(np.abs(dt_s) <= 4000, np.where(np.abs(dt_s) <= 4000, dt_s, 0).cumsum(), dt_s)
    states, estimates = estimator.step(estimator.start(), Samples.of(time_s, voltage_v, current_a, temperature_c))
    _, after = estimator.step(states, replace(drive[:60], time_s=drive.time_s[:60] + 3e5).samples)
    assert np.isfinite(states).all()
    for found in (estimates, after):
        assert ((found.soc >= 0) & (found.soc <= 1)).all()
        assert ((found.soc_std > 0) & (found.soc_std <= 0.5)).all()


@pytest.mark.parametrize("rate", ["1 Hz", "10 Hz", "0.1 Hz", "uneven"])
def test_follows_a_drive_at_any_sample_rate(estimator, drive, rate):
    if rate == "10 Hz":
        time_s = np.arange(0, drive.time_s[-1], 0.1)
        drive = replace(drive[np.ceil(time_s - 1e-6).astype(int)], time_s=time_s)
    elif rate == "0.1 Hz":
        drive = drive[::10]
    elif rate == "uneven":
        drive = drive[np.flatnonzero(np.random.default_rng(0).random(len(drive)) < 0.4)]
    estimates = estimate(estimator, drive, drive.soc[0])
    assert rmse(estimates, drive) < 0.04
    assert np.mean(np.abs(estimates.soc - drive.soc) <= 1.96 * estimates.soc_std) > 0.75


def test_starts_from_the_voltage(estimator, drive):
    late = drive[1500:]
    assert rmse(estimate(estimator, late), late, first=300) < 0.05


def test_one_absurd_reading_is_set_aside_and_costs_nothing(estimator, drive):
    found = estimate(estimator, with_values(drive, voltage_v={500: 1e6, 900: 0.0, 1300: np.nan}, current_a={1700: 1e6}))
    assert (found.flags[[500, 900, 1300]] & Flag.BAD_VOLTAGE).all()
    assert found.flags[1700] & Flag.BAD_CURRENT
    assert rmse(found, drive) < rmse(estimate(estimator, drive), drive) + 0.002


def test_a_short_dip_does_not_empty_the_cell(estimator, drive):
    found = estimate(estimator, with_values(drive, voltage_v=dict.fromkeys(range(800, 808), 2.3)))
    assert (found.flags[800:808] & Flag.VOLTAGE_DIP).all()
    assert np.abs(found.soc[800:830] - found.soc[799]).max() < 0.06


def test_a_finished_charge_reads_full(estimator):
    cycle = simulator.simulate(8000, simulator.Cell(current_offset_a=-0.02), seed=3, initial_soc=0.3).recording
    found = estimate(estimator, cycle)
    end = np.argmax(cycle.soc) + 1
    assert found.flags[end] & Flag.FULL
    assert found.soc[end] == 1.0
    assert found.soc[end + 30] > 0.97


def test_recovers_from_a_gap_of_days(estimator, drive):
    rows = np.r_[0:500, 2000:3000]
    broken = replace(drive[rows], time_s=drive.time_s[rows] + (rows >= 2000) * 3 * 86400.0)
    found = estimate(estimator, broken, drive.soc[0])
    assert (found.flags[500:503] & Flag.GAP).any()
    assert found.soc_std[500:503].max() > found.soc_std[499]
    assert rmse(found, broken, first=1000) < 0.05


def test_a_temperature_far_from_the_training_data_widens_the_interval(estimator, drive):
    found = estimate(estimator, replace(drive, temperature_c=drive.temperature_c - 45))
    assert (found.flags & Flag.TEMPERATURE_OUT_OF_RANGE).all()
    assert found.soc_std.min() > 0.04


def test_takes_over_another_estimators_soc(estimator, drive):
    other = Estimator(estimator.model, "coulomb")
    states, before = other.step(other.start(initial_soc=0.9), drive[:1000].samples)
    _, after = estimator.step(estimator.adopt(states[0])[None], drive[1000:1010].samples)
    assert after.soc[0] == pytest.approx(before.soc[-1], abs=0.06 if estimator.name == "gpr" else 0.01)


def test_refuses_a_state_or_hint_that_cannot_be(estimator, drive):
    with pytest.raises(StateError, match="shape"):
        estimator.step(estimator.start(2), drive.samples)
    with pytest.raises(DataError, match="fraction"):
        estimator.start(initial_soc=80)
