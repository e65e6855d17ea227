"""Usable charge, energy and time to empty, against what simulated batteries go on to deliver."""

from itertools import islice

import numpy as np
import pytest

from cellgauge import estimate_pack, read_log, starter_model
from estimators import simulator
from estimators.interface import Recording
from estimators.packs.simulator import Fault, Pack, full_energy_wh, simulate_pack


def delivered(log, first, last):
    hours = np.diff(log.time_s[first : last + 1]) / 3600
    current_a, voltage_v = -log.current_a[first + 1 : last + 1], log.voltage_v[first + 1 : last + 1]
    return current_a @ hours, (current_a * voltage_v) @ hours, 3600 * hours.sum()


@pytest.mark.parametrize("ambient_c", [10, 25])
def test_a_cell_delivers_what_was_said(model, ambient_c):
    log = simulator.simulate(9000, simulator.Cell(ambient_c=ambient_c), seed=3).recording
    found, empty = estimate_pack(log, model)[1], int(log.voltage_v.argmin())
    usable_ah, energy_wh, time_s = delivered(log, 2500, empty)
    assert (found.usable_ah[2500], found.energy_wh[2500]) == pytest.approx((usable_ah, energy_wh), rel=0.04)
    assert found.time_to_empty_s[2500] == pytest.approx(time_s, rel=0.2)
    assert np.isnan(found.time_to_empty_s[empty + 600 :]).all()  # resting, then charging
    assert not found.weakest_cell.any()


def test_a_pack_delivers_what_its_weakest_cell_allows(model):
    pack = Pack(6, duty="bench", step_s=5, faults=(Fault(4, charge=-0.2),))
    log = Recording.joined([period.recording for period in islice(simulate_pack(pack, initial_soc=0.8), 1)])
    estimates, found, _ = estimate_pack(log, model)
    usable_ah, energy_wh, _ = delivered(log, 240, int(log.soc.argmin()))
    assert found.weakest_cell[240] == 4
    assert found.usable_ah[240] == pytest.approx(usable_ah, abs=0.05 * 2.5)
    assert found.energy_wh[240] / found.usable_ah[240] == pytest.approx(energy_wh / usable_ah, rel=0.02)
    assert found.usable_ah[240] < 0.8 * 2.5 * estimates.soc[240]


@pytest.mark.parametrize(("fault", "name"), [({"charge": -0.1}, "balancing"), ({"capacity": 0.85}, "replacement")])
def test_a_gain_is_what_the_mended_pack_delivers_more(fault, name):
    pack = Pack(12, capacity_ah=100, balancing=False, faults=(Fault(3, **fault),))
    periods = list(islice(simulate_pack(pack, 4), 20))
    found = estimate_pack(Recording.joined([each.recording for each in periods]), starter_model("nmc", 100))[1]
    capacity_ah = periods[-1].capacity_ah
    missing_ah = (1 - periods[-1].soc) * capacity_ah
    present_wh = full_energy_wh(pack, missing_ah, capacity_ah)
    if name == "balancing":
        missing_ah[:] = 0
    else:
        missing_ah[2], capacity_ah[2] = np.median(missing_ah), np.median(capacity_ah)
    gain_wh = getattr(found, f"{name}_gain_wh")
    assert gain_wh[-1] == pytest.approx(full_energy_wh(pack, missing_ah, capacity_ah) - present_wh, rel=0.1)


def test_on_a_plateau_no_gain_is_claimed():
    log = next(simulate_pack(Pack(8, "lfp", 100), initial_soc=0.55)).recording[:30]
    _, found, pack = estimate_pack(log, starter_model("lfp", 100))
    assert np.isnan(found.balancing_gain_wh).all()
    assert "does not show the cells' charge" in pack.cannot_tell


@pytest.mark.parametrize("side", [-1, 1])
def test_the_power_takes_a_cell_to_its_limit_in_ten_seconds(model, side):
    time_s, open_v = np.arange(60.0), np.interp(0.6, simulator.OCV_SOC, simulator.OCV_V)
    found = estimate_pack(
        Recording("", time_s, open_v + 0 * time_s, 0 * time_s, 25 + 0 * time_s, time_s * np.nan), model
    )
    limit_v = model.envelope.max_voltage_v if side > 0 else model.envelope.min_voltage_v
    current_a = side * (found[1].max_charge_w if side > 0 else found[1].max_discharge_w)[-1] / limit_v
    branches = ((simulator.QUICK_OHM, simulator.QUICK_S), (simulator.SLOW_OHM, simulator.SLOW_S))
    ohm = simulator.SERIES_OHM + sum(own * (1 - np.exp(-10 / tau_s)) for own, tau_s in branches)
    moved_v = np.interp(0.6 + current_a / 360 / simulator.CAPACITY_AH, simulator.OCV_SOC, simulator.OCV_V) - open_v
    assert moved_v + ohm * current_a == pytest.approx(limit_v - open_v, rel=0.1)


def test_a_cell_with_a_bad_joint_limits_its_packs_power(model):
    def power_w(*faults):
        log = next(simulate_pack(Pack(6, duty="bench", step_s=5, faults=faults))).recording
        return estimate_pack(log, model)[1].max_discharge_w[500]

    assert 0.4 < power_w(Fault(2, resistance=2.5)) / power_w() < 0.7


def test_in_frost_a_starters_interval_holds_real_discharges(shared_data):
    for name in ("us06_-20C", "hwfet_-20C", "us06_-10C"):
        log = read_log(shared_data / f"soc-more/samsung_30t/test/{name}.bdf.csv")
        found = estimate_pack(log, starter_model("nmc", 3.0, without=["samsung_30t"]))[1]
        row = int(log.voltage_v.argmin()) // 2
        assert (
            found.energy_wh_low[row] <= delivered(log, row, int(log.voltage_v.argmin()))[1] <= found.energy_wh_high[row]
        )
