"""What the screen makes of vehicles' clocks, placeholders, and loggers that report on change. Data are simulated."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import Recording, Samples
from estimators.signals import steps_of
from tests.estimators.runs import with_values

UNIX_S = 1.765e9


def held(time_s, current_a):
    size = len(time_s)
    columns = (time_s, np.full(size, 3.7), current_a, np.full(size, 25), np.full(size, np.nan))
    return Recording("held", *(np.array(column, float) for column in columns), current_holds=True)


def test_a_current_that_holds_is_counted_until_the_next_row_and_silence_is_no_gap(model):
    steps = steps_of(model, held([0, 10, 3610, 3620, 500_000], [0, -1, 0.36, 0, -2]))
    assert_allclose(steps.charge_ah, [0, 0, -1, 0.001, 0])
    assert not steps.flags.any()
    assert steps.charge_std_ah[2] < 0.11
    assert steps.charge_std_ah[4] == 0


def test_a_held_current_ends_at_a_missing_one_or_where_it_cannot_have_lasted(model):
    steps = steps_of(model, held([0, 360, 4000, 400_000], [-1, np.nan, -1, 0]))
    assert steps.rows.tolist() == [0, 2, 3]
    assert_allclose(steps.charge_ah, [0, -0.1, 0])
    assert (steps.flags[1:] & Flag.GAP).all()


def test_samples_unpack_into_five_and_keep_whether_the_current_holds():
    samples = Samples.of([0, 1], [3.7, 3.7], [0, 0], current_holds=True)
    assert len(samples) == 5
    assert pickle.loads(pickle.dumps(samples._replace(time_s=samples.time_s + 1))).current_holds
    with pytest.raises(DataError, match="current_holds"):
        Samples.of([0, 1], [3.7, 3.7], [0, 0], current_holds=[True])


def test_a_pack_is_screened_as_its_mean_cell_in_which_a_placeholder_is_no_reading(model, drive):
    pack = replace(drive[:20], voltage_v=16 * drive.voltage_v[:20], cells_in_series=16)
    pack.voltage_v[10:13] = 65535  # a sixteenth of which would be a cell's voltage in mV
    steps = steps_of(model, pack)
    assert_array_equal(steps.voltage_v, np.delete(drive.voltage_v[:20], [10, 11, 12]))
    with pytest.raises(DataError, match=r"shape \(20, 16\)"):
        replace(pack, cell_voltages_v=np.zeros((20, 15)))


def test_placeholders_in_the_current_are_not_taken_for_milliamperes(model, drive):
    steps = steps_of(model, with_values(drive[:200], current_a=dict.fromkeys(range(100, 120), 6553.5)))
    assert len(steps.rows) == 180
    assert not (steps.flags & Flag.WRONG_UNITS).any()


@pytest.mark.parametrize("ticks_per_s", [1e3, 1e6, 1e9])
def test_unix_ticks_are_converted_and_flagged(model, drive, ticks_per_s):
    steps = steps_of(model, replace(drive, time_s=(UNIX_S + drive.time_s) * ticks_per_s))
    assert_allclose(steps.dt_s[1:], 1, atol=1e-6)
    assert (steps.flags & Flag.WRONG_UNITS).all()


@pytest.mark.parametrize("first", [0, 100])
@pytest.mark.parametrize("count", [1, 2, 5, 60])
def test_rows_of_1970_make_no_gap_of_decades(model, drive, first, count):
    time_s = UNIX_S + drive.time_s[:300]
    time_s[first : first + count] = 20 + np.arange(count)
    steps = steps_of(model, replace(drive[:300], time_s=time_s))
    assert len(steps.rows) >= 298
    assert steps.dt_s.sum() == pytest.approx(299, abs=2)
    assert steps.charge_ah.sum() == pytest.approx(drive.current_a[1:300].sum() / 3600, abs=0.003)


def test_parking_for_weeks_is_a_gap_and_no_bad_time(model, drive):
    steps = steps_of(model, replace(drive[:20], time_s=drive.time_s[:20] + 5e6 * (np.arange(20) >= 10)))
    assert steps.flags.tolist() == [0] * 10 + [Flag.GAP] + [0] * 9


@pytest.mark.parametrize("bad_c", [[85.0] * 5, [0.0] * 50, [-30.0], [70.0] * 3])
def test_a_bad_first_temperature_does_not_stick(model, drive, bad_c):
    temperature_c = np.r_[bad_c, np.full(100 - len(bad_c), 25.0)]
    steps = steps_of(model, replace(drive[:100], temperature_c=temperature_c))
    assert (steps.temperature_c[len(bad_c) + 3 :] == 25).all()
