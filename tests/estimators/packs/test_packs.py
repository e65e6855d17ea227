"""Each cell against its pack, on simulated packs with known faults."""

import re
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgauge import estimate_pack, read_log
from estimators.errors import DataError, StateError
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.interface import Recording
from estimators.models.starter import starter_model
from estimators.packs import PackEstimator
from estimators.packs.simulator import Fault, Pack, simulate_pack

NMC, LFP = starter_model("nmc", 100), starter_model("lfp", 100)
CAR = Pack(24, capacity_ah=100, balancing=False)


@cache
def simulated(pack, periods, seed=0):
    made = list(islice(simulate_pack(pack, seed, 0.95), periods))
    return Recording.joined([period.recording for period in made]), made[-1]


def found(recording, model=NMC):
    return estimate_pack(recording, model)[2]


def named(pack):
    return [(event.cell, event.finding) for event in pack.events]


def with_cells(recording, cells_v, rows=slice(None)):
    """The pack's voltage follows, as when the cells have really changed."""
    change_v = np.nansum(cells_v - recording.cell_voltages_v, axis=1)
    return replace(recording, voltage_v=recording.voltage_v + change_v, cell_voltages_v=cells_v)[rows]


def idle(cells=8, seconds=600, rows_a_stamp=3):
    """Several rows to a time stamp, and next to no current."""
    random, time_s = np.random.default_rng(1), np.repeat(np.arange(float(seconds)), rows_a_stamp)
    cells_v = (3.8 + random.normal(0, 0.003, cells) + random.normal(0, 0.0003, (len(time_s), cells))).round(4)
    current_a, unknown = random.normal(0, 0.2, len(time_s)).round(1), np.full(len(time_s), np.nan)
    return Recording("idle", time_s, cells_v.sum(axis=1), current_a, unknown, unknown, cell_voltages_v=cells_v)


@pytest.fixture(scope="module")
def bench():
    """Five hours of driving and charging."""
    return simulated(Pack(12, capacity_ah=100, duty="bench", step_s=10), 2)[0]


def test_each_fault_is_named_once_and_measured():
    faults = (Fault(3, leak=0.04), Fault(8, capacity=0.9), Fault(14, resistance=1.5), Fault(20, charge=0.045))
    recording, truth = simulated(replace(CAR, faults=faults), 25)
    _, rows, pack = estimate_pack(recording, NMC)
    wanted = [
        (3, "self_discharge"),
        (3, "low_charge"),
        (8, "low_capacity"),
        (14, "high_resistance"),
        (20, "high_charge"),
    ]
    assert sorted(named(pack)) == sorted(wanted)
    cells = pack.cells
    assert cells.leak_a[2] == pytest.approx(0.04 * 100 / 720, rel=0.25)
    assert cells.capacity_ratio == pytest.approx(truth.capacity_ah / truth.capacity_ah.mean(), abs=0.015)
    assert cells.resistance_ratio == pytest.approx(truth.resistance / np.median(truth.resistance), abs=0.07)
    error = cells.soc_difference - (truth.soc - truth.soc.mean())
    assert np.mean(np.abs(error) < 1.96 * cells.soc_difference_std) >= 0.9
    assert np.median(cells.soc_difference_std) < 0.003
    assert rows.weakest_cell[-1] == 8
    assert (rows.soc_min[-1], rows.soc_max[-1]) == pytest.approx((cells.soc.min(), cells.soc.max()), abs=1e-6)
    (leak,) = (each.detail for each in pack.diagnoses if each.finding == "self_discharge")
    assert re.fullmatch(
        r"cell 3 loses about [456]\.\d mA against the pack, or [34]\.\d % a month, and is [234]\.\d .*", leak
    )


@pytest.mark.parametrize(
    ("pack", "model"),
    [
        (Pack(48, capacity_ah=100), NMC),
        (Pack(14, "nmc", 100, "storage", 120, resolution_v=0.01), NMC),
        (Pack(16, "lfp", 100, "storage", 120), LFP),
    ],
)
def test_busbars_a_warm_end_balancing_and_coarse_readings_in_turn_are_ordinary(pack, model):
    assert named(found(simulated(pack, 40, seed=5)[0], model)) == []


def test_a_high_cell_that_the_balancer_bleeds_does_not_leak_and_its_finding_ends():
    pack = found(simulated(replace(CAR, balancing=True, faults=(Fault(5, charge=0.045),)), 60)[0])
    assert (named(pack), pack.findings) == ([(5, "high_charge")], ())


def test_a_leak_that_begins_late_is_found_and_dated():
    recording, _ = simulated(replace(CAR, faults=(Fault(7, leak=0.15, from_s=30 * 86400),)), 45)
    pack = found(recording)
    assert 30 < pack.times_s[named(pack).index((7, "self_discharge"))] / 86400 < 38


def test_a_soft_short_is_found_and_measured_within_a_day():
    short = Pack(12, capacity_ah=100, duty="bench", step_s=10, balancing=False, faults=(Fault(8, leak=1.8),))
    pack = found(simulated(short, 8)[0])
    assert (8, "self_discharge") in named(pack)
    assert pack.cells.leak_a[7] == pytest.approx(1.8 * 100 / 720, rel=0.25)


def test_a_small_iron_phosphate_cell_shows_at_the_ends_of_its_curve():
    recording, _ = simulated(Pack(8, "lfp", 100, "storage", 120, faults=(Fault(2, capacity=0.88),)), 40)
    _, rows, pack = estimate_pack(recording, LFP)
    assert (2, "low_capacity") in named(pack)
    assert {cell for cell, _ in named(pack)} == {2} == {rows.weakest_cell[-1]}


@pytest.mark.parametrize(("cells", "to_v"), [(2, 3.5), (4, 0.0), (4, 1.2), (84, 3.68), (84, 0.0), (84, -0.4)])
def test_a_collapse_in_an_idle_pack_is_reported_at_once(cells, to_v):
    recording = idle(cells)
    cells_v = recording.cell_voltages_v.copy()
    cells_v[recording.time_s >= 300, 1] = to_v
    estimates, rows, pack = estimate_pack(with_cells(recording, cells_v), NMC)
    assert named(pack)[0] == (2, "abrupt_change")
    assert 300 < pack.times_s[0] <= 320
    assert "abrupt_change" in pack.findings
    assert rows.weakest_cell[pack.events[0].row] == 2
    if cells == 4:  # the screen had set this sample aside
        assert estimates.flags[pack.events[0].row] & Flag.VOLTAGE_DIP


def test_an_abrupt_change_under_load_ends_an_hour_after_the_cell_is_back(bench):
    cells_v = bench.cell_voltages_v.copy()
    cells_v[200:230, 4] -= 0.6
    assert "abrupt_change" in found(with_cells(bench, cells_v, slice(500))).findings
    pack = found(with_cells(bench, cells_v))
    assert named(pack)[0] == (5, "abrupt_change")
    assert pack.times_s[0] - bench.time_s[200] <= 30
    assert pack.findings == ()


@pytest.mark.parametrize("pulse_s", [40, 3000])
def test_a_bad_joint_that_a_load_reveals_is_a_resistance_and_not_abrupt(pulse_s):
    recording = idle(seconds=3000, rows_a_stamp=1)
    current_a = recording.current_a + 30.0 * ((recording.time_s - 100) % (2 * pulse_s + 200) < pulse_s)
    ohms = np.where(np.arange(8) == 2, 0.012, 0.001)
    loaded = with_cells(replace(recording, current_a=current_a), recording.cell_voltages_v + np.outer(current_a, ohms))
    assert named(found(loaded)) == [(3, "high_resistance")]


def open_wire(cells_v):
    cells_v[300:, 4] -= 0.9
    cells_v[300:, 5] += 0.9


def open_from_the_start(cells_v):
    cells_v[:, 4:6] += [0.5, -0.5]


def stuck(cells_v):
    cells_v[300:, 4] = cells_v[300, 4]


def dead(cells_v):
    cells_v[300:, 4] = 0.0


def loose(cells_v):
    cells_v[300::20, 4] -= 0.8


@pytest.mark.parametrize(
    ("spoil", "cells", "words"),
    [
        (open_wire, [5, 6], "open sense wire"),
        (open_from_the_start, [5, 6], "open sense wire"),
        (stuck, [5], "while others moved"),
        (dead, [5], "no possible reading"),
        (loose, [5], "loose contact"),
    ],
)
def test_a_sensors_fault_is_not_blamed_on_its_cell(bench, spoil, cells, words):
    spoil(cells_v := bench.cell_voltages_v.copy())
    pack = found(replace(bench, cell_voltages_v=cells_v))
    assert sorted(named(pack)) == [(cell, "sensor_fault") for cell in cells]
    assert words in pack.events[0].detail


def test_a_sensors_fault_ends_once_it_is_mended(bench):
    open_wire(cells_v := bench.cell_voltages_v.copy())
    cells_v[600:] = bench.cell_voltages_v[600:]
    pack = found(replace(bench, cell_voltages_v=cells_v))
    assert (len(pack.events), pack.findings) == (2, ())


def test_missing_readings_placeholders_a_glitch_and_millivolts_cost_next_to_nothing(bench):
    cells_v, random = 1000 * bench.cell_voltages_v, np.random.default_rng(0)
    cells_v[random.random(cells_v.shape) < 0.1] = np.nan
    cells_v[random.random(cells_v.shape) < 0.02] = 65535
    cells_v[500:502, :7], cells_v[900, 3] = 0.0, 1700
    pack, whole = found(replace(bench, cell_voltages_v=cells_v)), found(bench)
    assert named(pack) == []
    assert pack.cells.soc_difference == pytest.approx(whole.cells.soc_difference, abs=0.003)


def test_the_extremes_show_the_range_and_a_low_cell():
    recording, truth = simulated(replace(CAR, faults=(Fault(9, charge=-0.07),)), 6)
    cells_v = recording.cell_voltages_v
    extremes = replace(recording, cell_voltages_v=None, min_cell_v=cells_v.min(axis=1), max_cell_v=cells_v.max(axis=1))
    estimates, rows, pack = estimate_pack(extremes, NMC)
    assert named(pack) == [(None, "low_charge")]
    assert rows.soc_max[-1] - rows.soc_min[-1] == pytest.approx(np.ptp(truth.soc), abs=0.02)
    assert rows.usable_ah[-1] < 100 * (estimates.soc[-1] - 0.04)
    assert (rows.weakest_cell[-1], len(pack.cells.cell)) == (0, 0)


def stepped(recording, cuts):
    estimator, packs = Estimator(NMC), PackEstimator(NMC)
    states, loads, state, parts = estimator.start(), packs.start(), packs.start_pack(recording.cells_in_series), []
    for rows in np.split(np.arange(len(recording)), sorted(cuts)):
        piece = recording[rows]
        step = estimator.advance(states, piece.samples)
        states, (loads, described) = step.states, packs.follow(loads, piece.samples, step)
        packs.step(state := np.frombuffer(state.tobytes()).copy(), described, piece.cell_voltages_v)
        parts.append(np.array(packs.estimates(described, recording.cells_in_series)))
    return state, np.concatenate(parts, axis=1), packs.cells(state)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 700), max_size=5))
def test_batches_and_restores_change_no_bit_so_no_row_sees_a_later_one(bench, cuts):
    cells_v = bench.cell_voltages_v.copy()
    cells_v[400:, 2] -= 0.4
    recording = with_cells(bench, cells_v, slice(700))
    (whole_state, whole, _), (state, cut, _) = stepped(recording, []), stepped(recording, cuts)
    assert state.tobytes() == whole_state.tobytes()
    np.testing.assert_array_equal(cut, whole)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 149), st.integers(1, 60), st.integers(0, 14), st.floats() | st.floats(-6, 6))))
def test_no_readings_leave_a_figure_that_is_not_finite(bench, damage):
    log = bench[:150]
    columns = np.column_stack((log.time_s, log.voltage_v, log.current_a, log.cell_voltages_v))
    for row, length, column, value in damage:
        columns[row : row + length, column] = value
    time_s, voltage_v, current_a = columns[:, :3].T
    damaged = replace(log, time_s=time_s, voltage_v=voltage_v, current_a=current_a, cell_voltages_v=columns[:, 3:])
    _, rows, cells = stepped(damaged, [])
    assert np.isfinite(cells).all()
    assert np.isfinite(rows[3:5]).all()


def test_real_packs_one_sound_and_one_that_a_small_cell_empties(shared_data):
    sound = found(read_log(shared_data / "field/lab4s.parquet"), starter_model("nmc", 5.2))
    assert named(sound) == []
    _, rows, poor = estimate_pack(read_log(shared_data / "field/lfp4s.parquet"), starter_model("lfp", 90))
    assert rows.weakest_cell[-1] == 4
    assert rows.usable_ah[-1] < 3
    assert -0.15 < poor.cells.soc_difference[3] < -0.015  # at 2.6 V, while the others are just off their plateau


def test_wrong_sizes_are_refused_by_name():
    packs = PackEstimator(NMC)
    with pytest.raises(DataError, match="2 to 1,024"):
        packs.start_pack(1025)
    with pytest.raises(DataError, match=r"shape \(0, 4\), not \(0, 5\)"):
        packs.step(packs.start_pack(4), np.zeros(0), np.zeros((0, 5)))
    with pytest.raises(StateError, match="pack/0"):
        packs.adopt_pack(packs.start_pack(4), "pack/0/abc")
