"""The default estimator with no model of the cell, and with the faults that owners report. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from estimators import simulator, training
from estimators.circuit.equations import Circuit
from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import PLACEHOLDERS, Recording
from estimators.methods.fused.prior import LEAST_KNEE_V, Prior
from estimators.methods.fused.tuning import FITTED
from estimators.model import Model, Part
from estimators.models.starter import starter_model
from estimators.simulator import CAPACITY_AH, Cell
from tests.estimators import house
from tests.estimators.runs import estimate, rmse

DAY_S = 86_400


@pytest.fixture(scope="module")
def nmc():
    return Estimator(starter_model("nmc", CAPACITY_AH))


@pytest.fixture(scope="module")
def lfp():
    return Estimator(starter_model("lfp", house.CAPACITY_AH))


@pytest.fixture(scope="module")
def discharge():
    return simulator.simulate(5000, seed=3).recording


@pytest.fixture(scope="module")
def week():
    return house.run(house.solar(6))


def held(found, log, first=0):
    return np.mean((np.abs(found.soc - log.soc) <= 1.96 * found.soc_std)[first:])


def share(found, flag):
    return np.mean(found.flags & flag > 0)


def joined(first, second, pause_s):
    second = replace(second, time_s=second.time_s - second.time_s[0] + first.time_s[-1] + pause_s)
    names = ("time_s", "voltage_v", "current_a", "temperature_c", "soc")
    return Recording("", *(np.concatenate((getattr(first, name), getattr(second, name))) for name in names))


def test_a_starter_that_has_seen_some_cycles_finds_its_place_better(nmc):
    """The cell's curve lies 60 mV above the simulator's at half charge, and so some way from the library's."""

    def bent(log):
        return replace(log, voltage_v=log.voltage_v + 0.06 * np.sin(np.pi * log.soc.clip(0, 1)))

    past = bent(simulator.simulate(50_000, seed=1).recording)
    later = bent(simulator.simulate(2500, seed=2, initial_soc=0.65).recording[300:])
    fresh, taught = estimate(nmc, later), estimate(nmc, joined(past, later, DAY_S))
    error = np.abs(taught.soc[len(past) :] - later.soc)[300:]
    assert error.mean() < min(0.02, rmse(fresh, later, first=300) / 2)
    assert taught.soc_std[-1] < fresh.soc_std[-1]
    assert held(fresh, later) > 0.9


def worn(window):
    return simulator.simulate(DAY_S, Cell(soh=0.8), initial_soc=0.8, step_s=5, soc_window=window).recording.samples


def test_the_capacity_of_a_worn_cell_is_learned_from_partial_cycles(model):
    estimator = Estimator(model)
    stepped = estimator.advance(estimator.start(), worn((0.25, 0.85)))
    assert abs(stepped.capacity_ah[-1] - 2.0) < min(0.1, stepped.capacity_std_ah[-1])
    assert not share(stepped.estimates, Flag.MODEL_MISMATCH)


def test_a_starter_cannot_tell_wear_from_another_curve_until_the_cycles_are_deep(nmc):
    partial, deep = (nmc.advance(nmc.start(), worn(window)) for window in ((0.25, 0.85), (0.03, 1.0)))
    assert partial.capacity_std_ah[-1] > 0.15
    assert abs(partial.capacity_ah[-1] - 2.0) < 2 * partial.capacity_std_ah[-1]
    assert abs(deep.capacity_ah[-1] - 2.0) < min(0.1, 2 * deep.capacity_std_ah[-1])


def test_a_house_battery_is_followed_and_the_knee_anchors_it(lfp, week):
    found = estimate(lfp, week[300:])
    assert held(found, week[300:]) > 0.9
    assert rmse(found, week[300:], first=house.DAY) < 0.03
    assert found.soc_std[house.DAY :].mean() < found.soc_std[:100].mean() / 3


def test_shallow_cycles_on_the_plateau_leave_soc_and_capacity_open(lfp):
    log = house.run(np.tile(np.repeat([7.0, 0.0, -7.0, 0.0], 60), 20), soc=0.48)
    stepped = lfp.advance(lfp.start(), log.samples)
    assert held(stepped.estimates, log) > 0.9
    assert stepped.capacity_std_ah[-1] > 0.08 * house.CAPACITY_AH


def test_a_winter_of_shallow_cycles_near_empty_leaves_the_capacity_alone(lfp):
    day_a = np.concatenate((6 * np.sin(np.linspace(0, np.pi, 360)), np.zeros(1080)))
    day_a[360:660] = -day_a.sum() / 300
    day = house.run(np.tile(day_a, 2), soc=0.05)[house.DAY :]
    columns = (np.tile(each, 150) for each in (day.voltage_v, day.current_a, day.temperature_c, day.soc))
    winter = Recording("", np.arange(150 * house.DAY) * house.STEP_S, *columns)
    # The sensor's noise now and then hides its offset in a reading of exactly zero.
    winter = replace(winter, current_a=np.random.default_rng(0).normal(winter.current_a + 0.2, 0.1).round(1))
    stepped = lfp.advance(lfp.start(), winter.samples)
    assert stepped.capacity_ah[-1] == pytest.approx(stepped.capacity_ah[20 * house.DAY], rel=0.05)
    assert not share(stepped.estimates, Flag.MODEL_MISMATCH)


def test_the_interval_allows_for_years_of_ageing_that_the_voltage_does_not_show(model, discharge):
    found = estimate(Estimator(model), joined(discharge[:1000], discharge[1000:], 2 * 365 * DAY_S))
    assert found.soc_std[-1] > 0.05 > 5 * estimate(Estimator(model), discharge).soc_std[-1]


def test_only_a_plateau_ends_in_a_knee(model, lfp):
    """A cold cell's logs reach far above its curve, and its charger holds that voltage long before it is full."""
    envelope = model.envelope._replace(max_voltage_v=model.envelope.max_voltage_v + 0.15)
    for each, has_knee in ((Model(model.capacity_ah, envelope, model.parts), False), (lfp.model, True)):
        assert (Prior.of(each, Circuit.of(each), FITTED).surface_v.max() > LEAST_KNEE_V) == has_knee


def test_the_count_survives_parking_on_the_plateau(lfp):
    log = house.run(np.tile(np.repeat([-12.0, 0.0], [40, 20]), 6))
    parked = replace(log, time_s=log.time_s + 3 * DAY_S * (np.arange(len(log)) // 60))
    found = estimate(lfp, parked)
    assert share(found, Flag.GAP)
    assert abs(found.soc[-1] - log.soc[-1]) < 0.04
    assert found.soc_std[-1] < 0.08


def test_a_charge_while_the_logger_slept_is_seen(nmc, discharge):
    log = joined(discharge[:3000], simulator.simulate(600, seed=2, initial_soc=0.9).recording, 8 * 3600)
    assert np.abs(estimate(nmc, log).soc - log.soc)[3060:].max() < 0.05


@pytest.mark.parametrize("pause_s", [20, 60])
def test_a_swapped_battery_is_found_and_named(model, discharge, pause_s):
    log = joined(discharge[:3500], discharge[:900], pause_s)
    found = estimate(Estimator(model), log)
    assert np.abs(found.soc - log.soc)[-800:].max() < 0.02
    assert share(found, Flag.SOC_JUMP)
    assert not share(found, Flag.MODEL_MISMATCH)


def test_minutes_of_false_voltages_do_not_move_the_count(model, discharge):
    false_v = np.random.default_rng(0).uniform(0.6, 0.9, len(discharge)) * (np.abs(discharge.time_s - 2600) < 240)
    found = estimate(Estimator(model), replace(discharge, voltage_v=discharge.voltage_v + false_v))
    assert np.abs(found.soc - discharge.soc).max() < 0.03


def test_a_load_that_reads_as_zero_is_counted_and_named(model):
    """C/110 for three days: the voltage is that of the simulator's curve, and the sensor says nothing."""
    time_s = np.arange(0.0, 3 * DAY_S, 120)
    soc = 0.95 - time_s / 3600 / 110
    ocv_v = np.interp(soc, simulator.OCV_SOC, simulator.OCV_V)
    log = Recording("", time_s, ocv_v, 0 * time_s, 0 * time_s + 25, soc)
    found = estimate(Estimator(model), log)
    assert rmse(found, log) < 0.02
    assert found.flags[-1] & Flag.HIDDEN_LOAD


def test_a_battery_that_truly_rests_at_zero_stays_where_it_is(lfp):
    log = house.run(np.repeat([-20.0, 0.0], [120, 5 * house.DAY]))
    found = estimate(lfp, log)
    assert held(found, log) > 0.95
    assert not found.flags[-1] & Flag.HIDDEN_LOAD


def test_a_clipped_sensor_is_named_and_a_constant_current_is_not(model, discharge):
    restless_a = discharge.current_a.clip(-3.0, 3.0)
    found = estimate(Estimator(model), replace(discharge, current_a=restless_a))
    assert 0.02 < share(found, Flag.CURRENT_CLIPPED) <= np.mean(restless_a == -3.0)
    assert held(found, discharge) > 0.9
    charge = simulator.simulate(3000, Cell(current_noise_a=0.0, voltage_noise_v=0.003), initial_soc=0.0).recording
    assert not share(estimate(Estimator(model), charge), Flag.CURRENT_CLIPPED)


@pytest.mark.parametrize("span_a", [655.36, 6553.6])
def test_an_unsigned_current_is_unwrapped(lfp, week, span_a):
    """The register's last count is also what a logger writes for no reading, so those samples are set aside."""
    sent_a = (week.current_a % span_a).round(2)
    found, last = estimate(lfp, replace(week, current_a=sent_a)), np.isin(sent_a, PLACEHOLDERS)
    assert last.any()
    np.testing.assert_allclose(found.soc, estimate(lfp, week).soc, atol=0.015)
    assert np.array_equal(found.flags & Flag.UNSIGNED_CURRENT > 0, (week.current_a < 0) & ~last)


def test_a_true_fast_charge_is_not_unwrapped():
    """60 A into a 20 Ah pack lies just under a register's span, but the voltage answers it."""
    time_s = np.arange(100.0)
    current_a = 60.0 * (time_s > 50)
    log = Recording("", time_s, 3.6 + 0.002 * current_a, current_a, 0 * time_s + 25, 0 * time_s)
    assert not share(estimate(Estimator(starter_model("nmc", 20.0)), log), Flag.UNSIGNED_CURRENT)


def test_readings_that_freeze_under_a_light_load_widen_the_interval(lfp, week):
    rows = np.arange(len(week))
    stuck = np.where((rows > 1100) & (rows < 1800), 1100, rows)
    found = estimate(lfp, replace(week, voltage_v=week.voltage_v[stuck], current_a=week.current_a[stuck]))
    assert (found.flags[1300:1800] & Flag.FROZEN).all()
    assert held(found, week) > 0.9


def test_a_reversed_sign_is_found_in_a_house_battery(lfp, week):
    found = estimate(lfp, replace(week, current_a=-week.current_a))
    assert (found.flags[house.DAY :] & Flag.WRONG_SIGN).all()
    assert rmse(found, week, first=2 * house.DAY) < 0.03


@pytest.mark.parametrize("lag", [1, 3, -3, 6])
def test_a_current_out_of_step_is_no_reversed_sign(model, discharge, lag):
    jumpy_a = discharge.current_a + np.random.default_rng(0).normal(0, 0.6, len(discharge))
    log = replace(discharge, voltage_v=discharge.voltage_v + 0.03 * (jumpy_a - discharge.current_a))
    found = estimate(Estimator(model), replace(log, current_a=np.roll(jumpy_a, lag))[10:-10])
    assert not share(found, Flag.WRONG_SIGN | Flag.MODEL_MISMATCH)
    assert rmse(found, log[10:-10], first=300) < 0.03


@pytest.mark.parametrize(
    ("chemistry", "capacity_ah"), [("lfp", CAPACITY_AH), ("nmc", 1000 * CAPACITY_AH), ("nmc", 2.2 * CAPACITY_AH)]
)
def test_a_model_that_cannot_be_this_cells_is_flagged(chemistry, capacity_ah):
    log = simulator.simulate(12_000, seed=3).recording
    found = estimate(Estimator(starter_model(chemistry, capacity_ah)), log)
    mismatched = found.flags & Flag.MODEL_MISMATCH > 0
    assert mismatched.mean() > 0.3
    assert found.soc_std[mismatched].min() >= 0.3


def test_iron_phosphate_under_a_nickel_starter_is_flagged(week):
    found = estimate(Estimator(starter_model("nmc", house.CAPACITY_AH)), week)
    assert share(found, Flag.MODEL_MISMATCH) > 0.5


@pytest.mark.parametrize("hint", [False, True])
def test_auto_finds_the_chemistry(discharge, week, hint):
    for log, capacity_ah, name in ((discharge, CAPACITY_AH, "nmc"), (week[200:], house.CAPACITY_AH, "lfp")):
        estimator = Estimator(starter_model("auto", capacity_ah))
        stepped = estimator.advance(estimator.start(initial_soc=log.soc[0] if hint else None), log.samples)
        assert estimator.families[stepped.family[-1]] == name
        assert rmse(stepped.estimates, log, first=len(log) // 2) < 0.05


@pytest.fixture(scope="module")
def commuting():
    """Partial cycles every 10 s, with no reference, and with the rests left out of the log."""
    log = simulator.simulate(
        3 * DAY_S, Cell(soh=0.92), initial_soc=0.8, step_s=10, soc_window=(0.3, 0.8), rest_s=20_000
    )
    log = log.recording
    awake = np.convolve(np.abs(log.current_a) > 0.1, np.ones(21), "same") > 0
    return log[awake]


def test_a_field_log_fits_a_model_that_owns_to_its_labels_error(commuting):
    lines = []
    model = training.fit([replace(commuting, soc=np.nan * commuting.soc)], CAPACITY_AH, ["fused"], lines.append)
    assert any("most like that of nmc" in line for line in lines)
    log = simulator.simulate(2500, Cell(soh=0.92), seed=5, initial_soc=0.75).recording[100:]
    for name in ("fused", "cdkf"):
        found = estimate(Estimator(model, name), log)
        assert rmse(found, log, first=300) < 0.05
        assert held(found, log) > 0.9


def test_a_field_log_of_another_chemistry_is_refused(commuting):
    with pytest.raises(DataError, match="check --chemistry"):
        training.fit([replace(commuting, soc=np.nan * commuting.soc)], CAPACITY_AH, ["fused"], chemistry="lfp")


def test_an_unknown_noise_setting_is_refused(model):
    part = model.part("fused")
    with pytest.raises(ModelError, match="may only name"):
        Estimator(model.with_part("fused", Part({**part.settings, "tuning": {"luck": 1}}, part.arrays)))
