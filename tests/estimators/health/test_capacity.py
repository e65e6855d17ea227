from dataclasses import replace

import numpy as np
import pytest

from estimators.circuit.equations import OCV, SOC_GRID, Circuit
from estimators.health.ageing.tracker import AgeingTracker
from estimators.model import Part
from estimators.signals import steps_of
from estimators.simulator import CAPACITY_AH, Cell, simulate
from tests.estimators import bench_tests as bench


def tracked(model, recording):
    known, places = AgeingTracker(model).follow_new(steps_of(model, recording)).aged
    return model.capacity_ah * known["capacity"][places], model.capacity_ah * known["capacity_std"][places]


def test_gives_the_models_capacity_until_there_is_evidence(model, drive):
    assert tracked(model, drive[:1000])[0] == pytest.approx(Circuit.of(model).fitted_ah)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        (Cell(soh=0.8), {}),
        (Cell(soh=0.8), {"soc_window": (0.3, 0.8)}),
        (Cell(soh=0.8), {"step_s": 10, "rest_s": 400}),
        (Cell(soh=0.8, current_offset_a=0.04), {"soc_window": (0.3, 0.9)}),
        (Cell(soh=0.8, current_offset_a=-0.04), {"soc_window": (0.3, 0.9)}),
        (Cell(fade_per_cycle=0.01), {"soc_window": (0.2, 1.0)}),
    ],
    ids=["full", "partial", "sparse", "reads high", "reads low", "ageing"],
)
def test_finds_the_capacity_in_driving(model, cell, options):
    recording, soh = simulate(80_000, cell, **options)
    capacity_ah, std_ah = tracked(model, recording)
    error_ah = abs(capacity_ah[-1] - soh[-1] * CAPACITY_AH)
    # This simulator's worn cell keeps a new one's curve and resistance, which the estimator does not expect.
    assert error_ah < min(0.06 * CAPACITY_AH, 1.5 * std_ah[-1])
    assert std_ah[-1] < 0.06 * CAPACITY_AH


def test_a_cold_cell_keeps_the_models_capacity(model):
    capacity_ah = tracked(model, simulate(80_000, Cell(ambient_c=-10)).recording)[0]
    assert capacity_ah == pytest.approx(Circuit.of(model).fitted_ah)


def test_a_full_discharge_needs_no_circuit():
    assert tracked(bench.BARE, bench.life([1.7]))[0][-1] == pytest.approx(1.7, rel=0.01)


@pytest.mark.parametrize(("current_a", "celsius"), [(-1.0, -10.0), (-8.0, 25.0)], ids=["cold", "heavy"])
def test_an_early_cut_off_is_not_empty(current_a, celsius):
    early = bench.run(2.0, 1, 0.3, current_a, ohm=-1.0 / current_a)
    recording = bench.recording(
        "early", bench.rest(4.2), (1.0, np.linspace(4.1, 3.2, 5), current_a), early, celsius=celsius
    )
    assert recording.voltage_v.min() < 2.7
    assert (tracked(bench.BARE, recording)[0] == 2.0).all()


def test_rests_on_a_plateau_do_not_move_the_capacity(model):
    circuit = model.part("circuit")
    table = circuit.arrays["table"].copy()
    table[:, :, OCV] = np.interp(SOC_GRID, [0, 0.1, 0.95, 1], [2.8, 3.69, 3.72, 4.19])
    flat = model.with_part("circuit", Part(circuit.settings, {**circuit.arrays, "table": table}))
    discharge = (10.0, np.linspace(3.65, 3.63, 150), -2.5)
    recording = bench.recording("flat", bench.rest(3.715, 120), discharge, bench.rest(3.695, 120), discharge)
    capacity_ah, std_ah = tracked(flat, recording)
    assert (abs(capacity_ah - CAPACITY_AH) < std_ah).all()
    assert capacity_ah[-1] == pytest.approx(CAPACITY_AH, rel=0.01)


def test_charge_missed_in_a_gap_is_not_taken_for_fade(model):
    recording = simulate(40_000, soc_window=(0.2, 1.0)).recording
    holed = recording[(recording.current_a > 0.1) | (np.abs(recording.soc - 0.6) > 0.15)]
    capacity_ah, std_ah = tracked(model, holed)
    assert (abs(capacity_ah - CAPACITY_AH) < std_ah).all()
    assert capacity_ah[len(holed) // 4 :] == pytest.approx(CAPACITY_AH, rel=0.02)


def test_a_logger_that_sleeps_through_rests_still_gives_evidence(model):
    recording = simulate(60_000, Cell(soh=0.8), soc_window=(0.25, 0.85), rest_s=7200).recording
    loaded = np.convolve(np.abs(recording.current_a) > 0.05, np.ones(61), "same") > 0
    capacity_ah, std_ah = tracked(model, recording[loaded])
    assert abs(capacity_ah[-1] - 0.8 * CAPACITY_AH) < std_ah[-1] < 0.06 * CAPACITY_AH


def test_one_wild_span_is_set_aside_and_a_second_believed():
    life = bench.life([2.0, 2.0, 2.0, 1.2, 1.2])
    capacity_ah = tracked(bench.BARE, life)[0]
    ends = np.flatnonzero(life.voltage_v < 2.701)
    assert capacity_ah[ends[3]] == pytest.approx(2.0, rel=0.02)
    assert capacity_ah[-1] == pytest.approx(1.2, rel=0.03)


def test_a_reversed_current_is_undone_first(model):
    recording = simulate(40_000, Cell(soh=0.8)).recording
    capacity_ah = tracked(model, replace(recording, current_a=-recording.current_a))[0]
    assert capacity_ah[-1] == pytest.approx(0.8 * CAPACITY_AH, rel=0.02)
