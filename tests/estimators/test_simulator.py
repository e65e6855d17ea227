import numpy as np
import pytest

from estimators.simulator import CAPACITY_AH, EMPTY_V, FULL_V, Cell, simulate


def test_charge_is_conserved_and_the_cell_stays_within_its_limits():
    run = simulate(12_000, Cell(current_noise_a=0, voltage_noise_v=0), seed=1).recording
    np.testing.assert_allclose(run.soc, 1 + np.cumsum(run.current_a) / 3600 / CAPACITY_AH, atol=1e-9)
    assert EMPTY_V - 0.3 < run.voltage_v.min() < run.voltage_v.max() < FULL_V + 0.01
    assert run.soc.min() < 0.05


def test_load_warms_the_cell_and_rest_cools_it():
    run = simulate(8000, seed=1, soc_window=(0.5, 1.0), rest_s=6000).recording
    assert run.temperature_c.max() > 26
    assert run.temperature_c[-1] == pytest.approx(25, abs=0.2)


def test_cells_of_a_batch_differ_and_a_seed_repeats():
    assert Cell().varied(1) == Cell().varied(1) != Cell().varied(2)
    first, second = (simulate(500, Cell().varied(1), seed=3).recording for _ in range(2))
    np.testing.assert_array_equal(first.voltage_v, second.voltage_v)


def test_a_cell_fades_with_its_throughput():
    run = simulate(50_000, Cell(fade_per_cycle=0.01), seed=1)
    cycles = np.abs(run.recording.current_a).sum() / 7200 / CAPACITY_AH
    assert run.soh[-1] == pytest.approx(1 - 0.01 * cycles, abs=0.001)
