"""Usable charge, energy and time to empty, against what simulated batteries go on to deliver."""

from itertools import islice

import numpy as np
import pytest

from cellgauge import estimate_pack
from estimators import simulator
from estimators.interface import Recording
from estimators.packs.simulator import Fault, Pack, simulate_pack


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
