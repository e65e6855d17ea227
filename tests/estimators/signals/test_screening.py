"""The faults that the screen recognises, seen through the default estimator. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from estimators import simulator
from estimators.estimator import Estimator
from estimators.flags import Flag, flag_names
from estimators.interface import Recording
from estimators.signals import steps_of
from tests.estimators.runs import estimate, rmse, with_values


@pytest.fixture(scope="module")
def run(model):
    estimator = Estimator(model)
    return lambda recording, initial_soc=None: estimate(estimator, recording, initial_soc)


def rows_with(estimates, flag):
    return np.flatnonzero(estimates.flags & flag).tolist()


def test_flags_have_lower_case_names():
    assert flag_names(Flag.GAP | Flag.CONVERGING) == ("converging", "gap")


def test_a_sound_cycle_raises_no_fault(model):
    cycle = simulator.simulate(25_000, seed=2).recording
    steps = steps_of(model, cycle)
    assert len(steps.rows) == len(cycle)
    assert set(steps.flags) == {0, Flag.FULL}
    np.testing.assert_allclose(steps.charge_ah[1:], cycle.current_a[1:] / 3600)


@pytest.mark.parametrize(("first", "end"), [(140, 200), (0, 60), (10, 20), (500, 2500)])
def test_a_resent_run_changes_nothing(run, drive, first, end):
    found, after = run(drive[np.r_[0:end, first:3000]]), 2 * end - first
    assert rows_with(found, Flag.LATE) == list(range(end, after - 1))
    assert rows_with(found, Flag.REPEATED) == [after - 1]
    np.testing.assert_array_equal(found.soc[after:], run(drive).soc[end:])


def test_a_step_change_logged_at_the_same_time_is_kept(model, drive):
    steps = steps_of(model, with_values(drive[:10], time_s={5: 4.0}))
    assert steps.dt_s.tolist() == [0, 1, 1, 1, 1, 0, 2, 1, 1, 1]


@pytest.mark.parametrize("time_s", [np.nan, np.inf, 4e9, 1e300, 5000.0, 400.0])
def test_one_stray_time_does_not_silence_the_cell(run, drive, time_s):
    found = run(with_values(drive, time_s={100: time_s}), 0.9)
    assert not (found.flags[104:] & (Flag.LATE | Flag.BAD_TIME)).any()
    assert rmse(found, drive, first=400) < 0.005


@pytest.mark.parametrize(("first_s", "restart"), [(0, 1500), (0, 100), (1.7e9, 100)])
def test_a_clock_that_restarts_is_followed(run, drive, first_s, restart):
    found = run(replace(drive, time_s=drive.time_s + np.where(drive.time_s < restart, first_s, -restart)), 0.9)
    assert rows_with(found, Flag.CLOCK_RESET) == [restart + 2]
    assert rmse(found, drive) < 0.002


def test_a_clock_set_back_a_little_widens_the_interval_by_what_it_hid(run, drive):
    found = run(replace(drive, time_s=drive.time_s - 300.5 * (drive.time_s >= 1000)), 0.9)
    assert rows_with(found, Flag.LATE) == list(range(1000, 1300))
    assert found.soc_std[1300] > 2 * found.soc_std[999]
    assert rmse(found, drive, first=1600) < 0.01


@pytest.fixture(scope="module")
def day():
    return simulator.simulate(8 * 3600, seed=3, initial_soc=0.9, step_s=10).recording


@pytest.mark.parametrize("first_s", [0, 1.7e9])
@pytest.mark.parametrize(
    ("live", "sent"),
    [
        (np.r_[0:60, 1300:1500], np.r_[0:60, 1300:1400, 60:1300, 1400:1500]),
        (np.r_[0:900, 2000:2200], np.r_[0:900, 2000:2100, 890:2000, 2100:2200]),  # from the last that was acknowledged
        (np.r_[0:500, 1700:1900], np.r_[0:500, 1700:1800, 500:700, 1800, 700:1000, 1801, 1000:1700, 1802:1900]),
        (np.r_[0:1900], np.r_[0:1800, 600:1000, 1800:1900]),  # no gap: they had all been sent before
    ],
)
def test_hours_of_buffered_samples_after_newer_ones_change_nothing(run, day, first_s, live, sent):
    day = replace(day, time_s=day.time_s + first_s)
    found, newest = run(day[sent]), sent == np.maximum.accumulate(sent)
    assert rows_with(found, Flag.LATE) == np.flatnonzero(~newest).tolist()
    np.testing.assert_array_equal(found.soc[newest], run(day[live]).soc)
    np.testing.assert_array_equal(found.soc_std[newest], run(day[live]).soc_std)


@pytest.mark.parametrize("sent", [np.r_[0:60, 1300, 60:1300, 1301:1400], np.r_[1300:1400, 0:1300, 1400:1500]])
def test_a_buffer_that_follows_one_sample_or_precedes_the_first_is_late(run, day, sent):
    found = run(replace(day, time_s=day.time_s + 1.7e9)[sent])
    assert rows_with(found, Flag.LATE) == np.flatnonzero(sent < np.maximum.accumulate(sent)).tolist()


@pytest.mark.parametrize("shifts_h", [(0, -8), (9, 0)], ids=["to another zone", "after a false leap"])
def test_a_clock_that_is_put_right_by_hours_is_followed(run, day, shifts_h):
    shift_s = 3600 * np.repeat([0, *shifts_h], [1000, 500, len(day) - 1500])
    assert rows_with(run(replace(day, time_s=day.time_s + 1.7e9 + shift_s)), Flag.CLOCK_RESET) == [1502]


def test_a_gap_of_minutes_is_not_counted_as_one_reading(run, drive):
    rows = np.r_[0:600, 900:3000]
    found = run(drive[rows], 0.9)
    assert rows_with(found, Flag.GAP) == [600]
    assert found.soc_std[600] > 2 * found.soc_std[599]
    assert rmse(found, drive[rows], first=900) < 0.005


def test_a_constant_current_logged_seldom_is_no_gap(model, drive):
    time_s = np.r_[0:100, 700, 1300].astype(float)
    steady = replace(drive[:102], time_s=time_s, current_a=np.full(102, -1.0), voltage_v=4 - time_s / 1e4)
    steps = steps_of(model, steady)
    assert not steps.flags.any()
    assert steps.charge_ah.sum() == pytest.approx(-1300 / 3600)


def test_frozen_readings_are_not_counted(run, drive):
    first = 500 + int(np.argmax(drive.current_a[500:] < -3))
    rows = np.arange(len(drive))
    rows[first : first + 900] = first
    found = run(replace(drive[rows], time_s=drive.time_s), 0.9)
    frozen = rows_with(found, Flag.FROZEN)
    assert frozen[0] < first + 60
    assert frozen[-1] == first + 899
    assert (np.abs(found.soc - drive.soc) <= 1.96 * found.soc_std)[first + 120 : first + 900].all()
    assert rmse(found, drive, first=first + 1200) < 0.01


def test_a_coarse_sensor_is_not_taken_for_frozen(model):
    cycle = simulator.simulate(12_000, simulator.Cell(current_noise_a=0, voltage_noise_v=0), seed=2).recording
    coarse = replace(cycle, voltage_v=cycle.voltage_v.round(2), current_a=cycle.current_a.round(1))
    assert not (steps_of(model, coarse).flags & Flag.FROZEN).any()


def test_a_lost_voltage_sensor_leaves_the_count_running(run, drive):
    found = run(with_values(drive, voltage_v=dict.fromkeys(range(1000, 2000), np.nan)), 0.9)
    assert rmse(found, drive) < 0.002
    unchecked = 0.05 * (drive.soc[999] - drive.soc[1999])
    assert found.soc_std[1999] == pytest.approx(np.hypot(found.soc_std[999], unchecked), rel=0.02)


@pytest.mark.parametrize(
    ("reading", "flag"),
    [
        (np.nan, Flag.NO_TEMPERATURE),
        (-127.0, Flag.BAD_TEMPERATURE),
        (85.0, Flag.BAD_TEMPERATURE),
        (0.0, Flag.BAD_TEMPERATURE),
    ],
)
def test_an_unplugged_probe_keeps_the_last_temperature(model, drive, reading, flag):
    steps = steps_of(model, with_values(drive, temperature_c=dict.fromkeys(range(1000, 2000), reading)))
    assert np.flatnonzero(steps.flags & flag).tolist() == list(range(1000, 2000))
    assert (steps.temperature_c[1000:2000] == drive.temperature_c[999]).all()


def test_a_log_without_temperature_is_estimated_and_flagged(run, drive):
    found = run(replace(drive, temperature_c=drive.temperature_c * np.nan))
    assert (found.flags & Flag.NO_TEMPERATURE).all()
    assert rmse(found, drive) < 0.01


@pytest.mark.parametrize(
    ("volts", "amps", "flag"),
    [
        (1, -1, Flag.WRONG_SIGN),
        (1000, 1, Flag.WRONG_UNITS),
        (1, 1000, Flag.WRONG_UNITS),
        (1000, 1000, Flag.WRONG_UNITS),
    ],
)
def test_a_wrong_sign_or_unit_is_named_and_undone(run, drive, volts, amps, flag):
    found = run(replace(drive, voltage_v=drive.voltage_v * volts, current_a=drive.current_a * amps))
    assert (found.flags[300:] & flag).all()
    assert rmse(found, drive, first=600) < 0.01


def test_a_mended_sign_is_believed_again(run, drive):
    found = run(replace(drive, current_a=drive.current_a * np.where(drive.time_s < 1000, -1, 1)))
    assert not (found.flags[1600:] & Flag.WRONG_SIGN).any()
    assert rmse(found, drive, first=2000) < 0.01


def test_a_reversed_constant_current_is_named_from_the_drift(model, drive):
    time_s = np.arange(2000.0)
    steady = replace(drive[:2000], current_a=np.full(2000, 2.0), voltage_v=4 - time_s / 4000)
    assert steps_of(model, steady).flags[-1] & Flag.WRONG_SIGN


def test_the_start_of_a_charge_makes_no_jump(run):
    cycle = simulator.simulate(
        5000, simulator.Cell(resistance=1.2), seed=3, initial_soc=0.5, soc_window=(0.3, 1)
    ).recording
    start = int(np.argmax(np.convolve(cycle.current_a > 2.4, np.ones(100), "valid") == 100))
    error = (run(cycle).soc - cycle.soc)[start - 1 : start + 120]
    assert np.ptp(error) < 0.003


def test_an_overload_is_flagged_and_widens_the_interval(run, drive):
    heavy = with_values(drive, current_a=dict.fromkeys(range(500, 560), -20.0))
    found = run(heavy, 0.9)
    assert set(rows_with(found, Flag.RATE_OUT_OF_RANGE)) == set(range(500, 560))
    assert found.soc_std[559] > 0.02


def with_a_gap(model, after_v):
    """Ten minutes of rest at 3.7 V, a day unseen, and a rest at `after_v`."""
    time_s = np.r_[0:600, 87_000:87_010].astype(float)
    voltage_v, unknown = np.where(time_s < 600, 3.7, after_v), np.full(610, np.nan)
    return steps_of(model, Recording("parked", time_s, voltage_v, np.zeros(610), np.full(610, 25.0), unknown))


def test_a_cell_that_was_parked_through_a_gap_keeps_its_count(model):
    steps = with_a_gap(model, 3.705)
    assert steps.flags[600] & Flag.GAP
    assert steps.charge_ah[600] == 0
    assert 0 < steps.charge_std_ah[600] < 0.02 * simulator.CAPACITY_AH


@pytest.mark.parametrize("after_v", [3.6, 3.8])
def test_a_voltage_that_moved_in_a_gap_shows_that_the_cell_was_used(model, after_v):
    assert with_a_gap(model, after_v).charge_std_ah[600] > 0.2 * simulator.CAPACITY_AH
