"""Packs that change, readings that are wrong, and the life of a finding. All packs are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge import estimate_pack
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S, Fault, Pack
from estimators.packs.state import MOST_DATED
from tests.estimators.packs.test_packs import CAR, LFP, NMC, found, idle, named, simulated, with_cells

HOUSE = Pack(12, "lfp", 100, "storage", 120)
AT_S = 8 * DAY_S


def changed(pack, *faults, days=20, seed=2):
    return simulated(replace(pack, faults=faults), days, seed)


@pytest.mark.parametrize(("pack", "model"), [(CAR, NMC), (HOUSE, LFP)])
def test_a_blown_fuse_reopens_a_capacity_that_was_well_known(pack, model):
    recording, truth = changed(pack, Fault(5, capacity=0.8, resistance=1.25, at_s=AT_S))
    log = found(recording, model)
    error = log.cells.capacity_ratio[4] - truth.capacity_ah[4] / truth.capacity_ah.mean()
    assert abs(error) < min(0.06, 1.96 * log.cells.capacity_ratio_std[4])
    assert ((5, "low_capacity") in named(log), {cell for cell, _ in named(log)}, log.weakest_cell) == (True, {5}, 5)
    assert min(log.times_s) > AT_S


def test_a_joint_that_loosens_is_urgent_and_is_not_taken_for_anything_else():
    (joint,) = found(changed(CAR, Fault(9, resistance=3.5, at_s=AT_S))[0]).diagnoses
    assert (joint.cell, joint.finding, joint.severity, joint.until) == (9, "high_resistance", "urgent", None)
    assert AT_S < joint.since < AT_S + DAY_S
    assert "joints" in joint.action


def test_a_replaced_cells_finding_ends_and_keeps_the_evidence_of_its_start():
    log = found(changed(CAR, Fault(4, capacity=0.75), Fault(4, capacity=4 / 3, at_s=AT_S, matched=True))[0])
    (small,) = (each for each in log.diagnoses if each.finding == "low_capacity")
    assert small.since < AT_S < small.until < AT_S + 4 * DAY_S
    assert small.detail == log.events[named(log).index((4, "low_capacity"))].detail
    assert (log.findings, log.cannot_tell) == ((), None)


def test_renumbered_cells_take_their_findings_along():
    recording = changed(CAR, Fault(2, capacity=0.85))[0]
    cells_v, later = recording.cell_voltages_v.copy(), recording.time_s > AT_S
    cells_v[later] = np.roll(cells_v[later], 12, axis=1)
    holding = [each[:2] for each in found(replace(recording, cell_voltages_v=cells_v)).diagnoses if not each.until]
    assert holding == [(14, "low_capacity")]


@pytest.mark.parametrize(("pack", "model", "reading_v"), [(CAR, NMC, -0.09), (HOUSE, LFP, 0.035)])
def test_a_good_cell_behind_a_bad_channel_ends_as_a_sensors_fault(pack, model, reading_v):
    log = found(changed(pack, Fault(6, reading_v=reading_v))[0], model)
    assert log.findings == ("sensor_fault",)
    assert abs(log.cells.soc_difference[5]) < 0.025
    assert int(log.diagnoses[0].detail.split()[3]) == pytest.approx(1000 * abs(reading_v), abs=6)


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_that_is_really_low_is_not_excused_by_its_sensor(seed):
    log = found(changed(CAR, Fault(6, charge=-0.1), seed=seed)[0])
    assert [each for each in named(log) if each[1] != "outlier"] == [(6, "low_charge")]


def test_cells_that_stand_apart_in_a_short_log_are_not_passed_over():
    recording = idle(seconds=1800, rows_a_stamp=1)
    cells_v = recording.cell_voltages_v - 0.06 * (np.arange(8) == 3)
    log = found(with_cells(replace(recording, current_a=recording.current_a - 8), cells_v))
    assert [each[:2] for each in log.diagnoses] == [(4, "outlier")]
    assert "mV low" in log.diagnoses[0].detail


def test_a_balancers_current_in_the_sense_leads_and_rows_in_order_of_voltage_name_no_cell():
    recording, random = changed(CAR, days=8)[0], np.random.default_rng(0)
    cells_v = recording.cell_voltages_v.copy()
    cells_v[(np.arange(len(cells_v)) // 10) % 7 == 3, 9:12] += [0.04, -0.08, 0.04]
    listed = random.random(len(cells_v)) < 0.04
    cells_v[listed] = np.sort(recording.cell_voltages_v[listed], axis=1)
    assert {finding for _, finding in named(found(replace(recording, cell_voltages_v=cells_v)))} <= {"sensor_fault"}


def test_a_finding_that_holds_has_todays_evidence_and_the_time_of_its_start():
    log = found(changed(CAR, Fault(3, leak=0.1))[0])
    made = named(log).index((3, "self_discharge"))
    (today,) = (each for each in log.diagnoses if each.finding == "self_discharge")
    behind = [float(each.detail.split()[-5]) for each in (log.events[made], today)]
    assert behind[0] < 3 < behind[1] == pytest.approx(6.5, abs=1.5)
    assert today.since == log.times_s[made]


def test_a_lost_parallel_string_is_a_fault_of_the_pack_until_it_is_back():
    recording = changed(HOUSE, days=36)[0].mean_cell()
    both = (recording.time_s < 10 * DAY_S) | (recording.time_s > 22 * DAY_S)
    halved = replace(recording, current_a=recording.current_a * np.where(both, 1, 0.5))
    (fault,) = found(halved, LFP).diagnoses
    assert (fault.cell, fault.finding) == (None, "pack_fault")
    assert 10 * DAY_S < fault.since < 22 * DAY_S < fault.until
    assert not found(recording, LFP).diagnoses


def test_a_model_that_does_not_fit_cannot_tell():
    _, rows, log = estimate_pack(changed(CAR, days=5)[0], LFP)
    assert "does not fit" in log.cannot_tell
    assert np.isnan([rows.max_discharge_w[-1], rows.balancing_gain_wh[-1]]).all()
    assert rows.energy_wh_low[-1] == 0


def test_more_findings_than_can_be_dated_are_all_reported():
    count, time_s = 3 * MOST_DATED, np.arange(0.0, 1500, 10)
    cells_v = np.random.default_rng(0).normal(3.7, 0.001, (len(time_s), count))
    voltage_v, cells_v[20:, : MOST_DATED + 2] = cells_v.sum(axis=1), np.nan
    log = found(Recording("", time_s, voltage_v, 0 * time_s, np.nan * time_s, np.nan * time_s, cell_voltages_v=cells_v))
    assert (len(log.diagnoses), sum(each.since is None for each in log.diagnoses)) == (MOST_DATED + 2, 2)
