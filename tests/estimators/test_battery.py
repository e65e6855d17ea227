"""One object advances a battery, and all its results rest on one capacity. The cells are simulated."""

from itertools import islice

import numpy as np
import pytest

import cellgauge
from cellgauge import BatteryEstimator
from estimators.errors import StateError
from estimators.methods.slm import WindowLearner
from estimators.models.starter import starter_model
from estimators.packs.simulator import Pack, simulate_pack
from tests.estimators.health.daily_use import NMC, RATED_AH, used

LOG = used(NMC, 10, size=0.8, window=(0.15, 0.9))


def advanced(battery, log=LOG):
    states = battery.start()
    return states, battery.advance(states, log.samples)


def test_soc_health_and_available_energy_share_one_capacity():
    battery = BatteryEstimator(NMC, ("fused", "coulomb"))
    found, late = advanced(battery)[1], slice(len(LOG) // 2, None)
    capacity_ah, usable_ah = found.health.capacity_ah, battery.packs.estimates(found.described, 1).usable_ah
    assert capacity_ah[-1] == pytest.approx(0.8 * RATED_AH, abs=RATED_AH * found.health.soh_std[-1])
    for charge in found.charge:
        assert charge.capacity_ah[late] == pytest.approx(capacity_ah[late], rel=0.01)
    assert (usable_ah[late] <= (capacity_ah * found.charge[0].estimates.soc)[late] + 1e-9).all()
    assert np.abs(found.charge[0].estimates.soc - LOG.soc)[late].max() < 0.06


def test_the_estimators_of_soc_and_of_health_alone_give_the_same_results():
    found = advanced(BatteryEstimator(NMC))[1]
    np.testing.assert_array_equal(found.charge[0].estimates.soc, cellgauge.estimate(LOG, NMC).soc)
    np.testing.assert_array_equal(found.health.soh, cellgauge.estimate_health(LOG, NMC).soh)


def test_batches_and_restores_change_nothing():
    battery = BatteryEstimator(NMC)
    (final, whole), states, pieces = advanced(battery), battery.start(), []
    for rows in np.array_split(np.arange(len(LOG)), 211):
        pieces.append(battery.advance(states, LOG[rows].samples))
        saved = {layout: np.frombuffer(part.tobytes()) for layout, part in zip(battery.layouts, states, strict=True)}
        states = [row[None].copy() for row in battery.adopt(saved)]
    np.testing.assert_array_equal(whole.health.soh, np.concatenate([each.health.soh for each in pieces]))
    np.testing.assert_array_equal(
        whole.charge[0].estimates.soc_std, np.concatenate([each.charge[0].estimates.soc_std for each in pieces])
    )
    assert [part.tobytes() for part in states] == [part.tobytes() for part in final]


def test_a_log_with_unlogged_trips_gives_the_same_wherever_a_batch_ends():
    """A batch may end just after a gap, or after many, and must not tell its earlier samples of that."""
    battery, log = BatteryEstimator(NMC), LOG[np.flatnonzero(np.arange(len(LOG)) * 40 // len(LOG) % 3)]
    whole = battery.advance(battery.start(), log.samples).health
    for end in np.flatnonzero(np.diff(log.time_s) > 2 * np.median(np.diff(log.time_s))) + 2:
        part = battery.advance(battery.start(), log[:end].samples).health
        for name in ("soh", "soh_std", "reason"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[:end])


@pytest.mark.parametrize("chemistry", ["nmc", "auto"])
def test_a_state_is_finite_and_with_the_window_learners_within_16_kb(chemistry):
    model = starter_model(chemistry, RATED_AH)
    states = advanced(BatteryEstimator(model))[0]
    assert all(np.isfinite(part).all() for part in states)
    assert sum(part.nbytes for part in states) + WindowLearner(model).start().nbytes <= 16_000


def test_states_of_another_shape_are_refused():
    battery = BatteryEstimator(NMC)
    with pytest.raises(StateError, match="shapes"):
        battery.advance(battery.start(2), LOG.samples)


def test_a_packs_capacity_is_its_cells_mean_and_no_cell_delivers_more_than_it_holds():
    made = list(islice(simulate_pack(Pack(8, capacity_ah=RATED_AH, duty="bench", step_s=10), 0, 0.95), 4))
    log = cellgauge.Recording.joined([period.recording for period in made])
    _, reserve, pack = cellgauge.estimate_pack(log, NMC)
    capacity_ah = cellgauge.estimate_health(log, NMC).capacity_ah
    assert pack.cells.capacity_ah.mean() == pytest.approx(capacity_ah[-1], rel=1e-4)
    assert not (reserve.usable_ah > capacity_ah).any()
