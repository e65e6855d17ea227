"""Health from ordinary use. The cells are simulated."""

from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from estimators.circuit.equations import SOC_GRID
from estimators.errors import DataError
from estimators.health import HealthEstimator, Reason, evidence_names, reason_text
from estimators.interface import Recording
from estimators.models import library
from estimators.models.starter import curve_starter, starter_model
from tests.estimators.health.daily_use import DAY_S, LFP, NMC, RATED_AH, health, used

INSIDE = (SOC_GRID > -0.001) & (SOC_GRID < 1.001)


@pytest.mark.parametrize("offset_a", [0.0, 0.3, -0.3])
def test_partial_cycles_with_gaps_and_an_offset_give_a_capacity(offset_a):
    log = used(NMC, 12, size=0.8)
    found = health(NMC, replace(log, current_a=log.current_a + offset_a))
    assert found.soh[-1] == pytest.approx(0.8, abs=found.soh_std[-1])  # the prior still pulls
    assert 0.03 < found.soh_std[-1] < 0.11  # a starter's curve may be another, however many cycles agree
    assert evidence_names(found.evidence[-1]) == ("soc_points",)
    assert found.updated.sum() < 50


def test_lost_lithium_is_found_though_the_upper_curve_hardly_changes():
    found = health(NMC, used(NMC, 150, slip=np.linspace(0, 0.15, 150), window=(0.08, 0.95)))
    assert found.soh[-1] == pytest.approx(0.85, abs=0.03)


def test_a_winter_of_shallow_cycles_leaves_the_capacity_where_it_was():
    summer, winter = used(NMC, 20, size=0.9, window=(0.1, 0.9)), used(NMC, 90, size=0.9, window=(0.1, 0.25))
    log = Recording.joined([summer, replace(winter, time_s=winter.time_s + 20 * DAY_S)])
    assert health(NMC, log).soh[-1] == pytest.approx(0.9, abs=0.04)


def test_trips_that_the_log_lacks_are_not_taken_for_fade():
    log = used(NMC, 30)
    row = np.arange(len(log)) % 600
    found = health(NMC, log[(row < 300) & (row % 60 < 36)])  # and no charge is logged either
    assert not abs(found.soh[-1] - 1) > 1.96 * found.soh_std[-1]
    assert found.soh[-1] > 0.85 or found.reason[-1] == Reason.UNLOGGED_USE


@pytest.mark.parametrize(
    ("model", "window", "words"), [(NMC, (0.6, 0.75), "half the capacity"), (LFP, (0.4, 0.85), "a full charge")]
)
def test_use_that_tells_nothing_gets_a_reason_that_names_what_would(model, window, words):
    found = health(model, used(model, 20, size=0.8, window=window))
    assert np.isnan([found.soh, found.soh_energy]).all()
    assert words in reason_text(found.reason[-1])


def test_a_battery_that_is_only_ever_cold_waits_for_warmth():
    log = used(NMC, 10, celsius=3.0)
    assert "12 °C" in reason_text(health(NMC, log[np.arange(len(log)) % 6 < 5]).reason[-1])


def test_winter_is_not_ageing_and_ageing_is_not_winter():
    days = np.arange(200)
    celsius = 15 + 12 * np.cos(2 * np.pi * days / 400) + 4 * np.sin(days)
    sound, aged = (
        health(NMC, used(NMC, 200, celsius=celsius, growth=end * days / 199, per_k=0.04)) for end in (0, 0.4)
    )
    assert sound.resistance_growth[-1] == pytest.approx(0, abs=0.06)
    assert aged.resistance_growth[-1] == pytest.approx(0.4, abs=min(0.15, 1.96 * aged.resistance_growth_std[-1]))
    assert sound.reference_resistance_ohm[-1] == pytest.approx(sound.reference_resistance_ohm[1000], rel=0.1)
    assert abs(sound.reference_resistance_ohm[-1] - 0.12 / RATED_AH) < 1.96 * sound.reference_resistance_ohm_std[-1]
    # 40 % more of 0.12 V at 1C costs 16 mV of 3.7 V at C/3.
    assert aged.soh_energy[-1] / aged.soh[-1] == pytest.approx(1 - 0.016 / 3.7, abs=0.002)


def test_without_a_thermometer_growth_is_given_loosely():
    log = used(NMC, 3)
    blind = replace(log, temperature_c=np.full(len(log), np.nan))
    assert health(NMC, blind).resistance_growth_std[-1] > 0.2 > 3 * health(NMC, log).resistance_growth_std[-1]


def test_any_chemistry_reads_the_curve_of_the_family_that_is_found():
    model, log = starter_model("auto", RATED_AH), used(LFP, 8, size=0.85, window=(0.03, 0.997))
    assert cellgauge.estimate_health(log, model).soh[-1] == pytest.approx(0.85, abs=0.05)
    assert health(model, log).soh[-1] == cellgauge.estimate_health(log, model).soh[-1]
    estimator = HealthEstimator(model)
    with pytest.raises(DataError, match="families"):
        estimator.step(estimator.start(), log.samples, np.full(len(log), 9))


@pytest.mark.parametrize("family", library.families("sodium-ion"), ids=lambda family: family.name)
def test_sodium_ion_is_neither_empty_at_lithiums_knee_nor_full_by_another_familys_curve(family):
    own = curve_starter(SOC_GRID[INSIDE], family.curve_v[INSIDE], RATED_AH, at_rest=True)
    log = used(own, 12, size=0.85, window=(0.03, 0.997))
    for model in (starter_model("sodium-ion", RATED_AH), own):
        found = cellgauge.estimate_health(log, model)
        assert found.soh[-1] == pytest.approx(0.85, abs=min(0.06, 2 * found.soh_std[-1]))


def test_batches_change_nothing_and_another_model_keeps_the_figures():
    log, estimator = used(NMC, 40, size=0.8, growth=np.linspace(0, 0.3, 40)), HealthEstimator(NMC)
    whole, states, parts = health(NMC, log), estimator.start(), []
    for rows in np.array_split(np.arange(len(log)), 173):
        states, found = estimator.step(states, log[rows].samples)
        parts.append(found.columns())
    for name, column in whole.columns().items():
        np.testing.assert_array_equal(column, np.concatenate([part[name] for part in parts]), name)

    other, later = HealthEstimator(starter_model("nca", RATED_AH)), used(NMC, 1, size=0.8, growth=0.3)
    after = other.step(other.adopt(states[0])[None], replace(later, time_s=later.time_s + 40 * DAY_S).samples)[1]
    assert after.soh == pytest.approx(whole.soh[-1], abs=0.04)
    assert after.resistance_growth == pytest.approx(whole.resistance_growth[-1], abs=0.02)


def test_nonsense_leaves_the_state_finite():
    random, estimator = np.random.default_rng(0), HealthEstimator(NMC)
    columns = [np.array(column) for column in used(NMC, 10).samples[:4]]
    for column in columns:
        column[random.integers(len(column), size=300)] = random.choice([np.nan, np.inf, -1e300, 0, 3, 90, 1e9], 300)
    states, found = estimator.step(estimator.start(), cellgauge.Samples.of(*columns))
    assert np.isfinite(states).all()
    assert (np.isnan(found.soh) == (found.reason > 0)).all()
