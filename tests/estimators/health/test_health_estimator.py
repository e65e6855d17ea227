from dataclasses import replace

import numpy as np
import pytest

from estimators.errors import DataError, ModelError, StateError
from estimators.health import HealthEstimator, evidence_names, fit_checkups, fit_health, reason_text
from estimators.health.paper.forecast import linear_life
from estimators.health.pulse_fitting import checkup_capacities
from estimators.interface import Samples
from estimators.model import Part
from estimators.models.store import load_model, save_model
from estimators.simulator import Cell, simulate
from tests.estimators import bench_tests as bench


def quiet(line):
    pass


@pytest.fixture(scope="module")
def aged():
    """Knows whole lives and check-ups, and has no circuit."""
    part = fit_health(bench.BARE, [bench.life(bench.knee(cycles)) for cycles in (36, 44)], quiet)
    model = bench.BARE.with_part("health", part)
    checkups = [each for cell in "abc" for each in bench.checkups(cell, np.linspace(2, 1.4, 10))]
    return model.with_part("health", fit_checkups(model, checkups, quiet))


def stream(model, recording, end_of_life=0.7):
    estimator = HealthEstimator(model, end_of_life)
    return estimator.step(estimator.start(), recording.samples)[1]


def checkup_pieces(capacity_ah):
    for pulse in bench.checkups("z", [capacity_ah])[0].pulses:
        yield bench.rest(pulse.voltage_v[0], 30)
        yield 1.0, pulse.voltage_v, pulse.current_a


def test_without_evidence_there_is_a_reason_and_no_figure(model, drive):
    found = stream(model, drive[:1200])
    assert np.isnan([found.soh, found.soh_std, found.capacity_ah, found.rul_cycles]).all()
    assert "no evidence" in reason_text(found.reason[-1])
    assert evidence_names(found.evidence[-1]) == ()
    assert found.updated[0]
    assert found.updated.sum() == 2
    assert found.resistance_ohm[-1] == pytest.approx(0.03, rel=0.15)


def test_a_cell_that_ages_quickly_shows_it_within_ten_cycles(model):
    recording, soh = simulate(110_000, Cell(fade_per_cycle=0.015), soc_window=(0.2, 1.0))
    found = stream(model, recording)
    cycles = found.equivalent_cycles[-1]
    assert cycles < 10
    assert found.soh[-1] == pytest.approx(soh[-1], abs=min(0.03, found.soh_std[-1]))
    assert found.rul_cycles_low[-1] < (soh[-1] - 0.7) / (1 - soh[-1]) * cycles < found.rul_cycles_high[-1]
    assert reason_text(found.reason[-1]) is None
    assert evidence_names(found.evidence[-1]) == ("soc_points",)


def test_a_cell_that_does_not_age_gets_no_forecast(model):
    assert np.isnan(stream(model, simulate(100_000, soc_window=(0.2, 0.9)).recording).rul_cycles).all()


def test_follows_a_whole_life_through_faults(aged):
    true_ah = bench.knee(40)
    life = bench.life(true_ah)
    ends = np.flatnonzero(life.voltage_v < 2.701)
    voltage_v, time_s = life.voltage_v.copy(), life.time_s.copy()
    voltage_v[ends - 50], voltage_v[ends - 90], voltage_v[ends - 120] = 0.0, 8.3, np.nan
    time_s[ends[10] - 204 :] += 3 * 86400
    found = stream(aged, replace(life, voltage_v=voltage_v, time_s=time_s))
    assert found.capacity_ah[ends] == pytest.approx(true_ah, rel=0.01)
    assert found.updated[ends].all()
    assert found.equivalent_cycles[-1] == pytest.approx(len(true_ah), abs=0.5)
    assert found.rul_cycles[-1] == 0


def test_the_forecast_follows_a_knee_where_a_line_does_not(aged):
    true_ah = bench.knee(40)[:30]
    found = stream(aged, bench.life(true_ah))
    assert found.rul_cycles[-1] == pytest.approx(11, abs=4)
    assert found.rul_cycles_low[-1] < 11 < found.rul_cycles_high[-1]
    assert np.median(linear_life(np.arange(30), true_ah / 2)) > 25
    assert stream(aged, bench.life(true_ah), end_of_life=0.8).rul_cycles[-1] < found.rul_cycles[-1] - 2


@pytest.mark.parametrize(
    ("pieces", "name"),
    [
        ([bench.rest(4.195), bench.run(1.6, 1, 0.6, -2.0)], "discharge_curve"),
        ([bench.rest(3.6), bench.run(1.6, 0.2, 0.85, 1.5)], "charge_curve"),
        (list(checkup_pieces(1.6)), "pulses"),
    ],
)
def test_a_fresh_estimator_reads_partial_evidence(aged, pieces, name):
    found = stream(aged, bench.recording(name, *pieces))
    assert evidence_names(found.evidence[-1]) == (name,)
    assert found.capacity_ah[-1] == pytest.approx(1.6, rel=0.02)


@pytest.mark.parametrize(("current_a", "celsius"), [(-1.0, 25.0), (-2.0, 5.0)])
def test_a_curve_unlike_the_training_ones_is_not_read(aged, current_a, celsius):
    run = bench.recording("other", bench.rest(4.195), bench.run(1.6, 1, 0.6, current_a), celsius=celsius)
    assert np.isnan(stream(aged, run).soh).all()


def test_driving_is_not_taken_for_a_checkup(aged, drive):
    assert np.isnan(stream(aged, drive).soh).all()


def test_a_stream_and_a_table_of_the_same_pulses_agree(aged):
    streamed = stream(aged, bench.recording("pulses", *checkup_pieces(1.7))).capacity_ah[-1]
    assert streamed == pytest.approx(checkup_capacities(aged, bench.checkups("z", [1.7]))[0][0], rel=1e-3)


def test_batches_neighbours_and_a_saved_model_change_nothing(aged, tmp_path):
    cycles = [piece for capacity_ah in (1.9, 1.85, 1.8, 1.75, 1.7) for piece in bench.cycle(capacity_ah)]
    recording = bench.recording("mixed", *cycles, *checkup_pieces(1.7))
    whole = stream(aged, recording)
    assert np.isfinite(whole.rul_cycles[-1])
    save_model(aged, tmp_path / "model")
    estimator = HealthEstimator(load_model(tmp_path / "model"))
    assert estimator.layout == HealthEstimator(aged).layout
    assert estimator.state_size * 8 <= 13_000
    states, pieces = estimator.start(3), []
    for rows in np.array_split(np.arange(len(recording)), 397):
        columns = (np.tile(column, 2) for column in recording[rows].samples[:4])
        states, found = estimator.step(states, Samples.of(*columns, lengths=[len(rows), 0, len(rows)]))
        pieces.append([column[len(rows) :] for column in found])
    for column, parts in zip(whole, zip(*pieces, strict=True), strict=True):
        np.testing.assert_array_equal(column, np.concatenate(parts))
    assert np.isfinite(states).all()


def test_health_carries_over_to_a_refitted_model(aged):
    life, old = bench.life([1.8, 1.75, 1.7]), HealthEstimator(bench.BARE)
    states, before = old.step(old.start(), life[:-1].samples)
    new = HealthEstimator(replace(aged, capacity_ah=2.1))
    after = new.step(new.adopt(states[0])[None], life[-1:].samples)[1]
    assert after.updated[0]
    assert after.soh[0] * 2.1 == pytest.approx(before.capacity_ah[-1], rel=0.005)


def test_nonsense_samples_leave_the_state_finite(aged):
    rng, estimator = np.random.default_rng(0), HealthEstimator(aged)
    columns = [np.array(column) for column in bench.life(bench.knee(10)).samples[:4]]
    for column in columns:
        column[rng.integers(len(column), size=150)] = rng.choice([np.nan, np.inf, -1e300, 0, 3, 1e9], 150)
    states, found = estimator.step(estimator.start(), Samples.of(*columns))
    assert np.isfinite(states).all()
    assert (np.isnan(found.soh) == (found.reason > 0)).all()


def test_logs_without_ageing_give_no_part_and_say_why(drive):
    lines = []
    assert fit_health(bench.BARE, [drive], lines.append) is None
    assert fit_health(bench.BARE, [bench.life([2.0] * 9)], lines.append) is None
    assert "8 discharges" in lines[0]
    assert "fades by 3%" in lines[1]


@pytest.mark.parametrize(
    ("capacities_ah", "cause"),
    [([2.0, 1.5], "at least 8"), ([2.0] * 9, "less than 3 %"), (np.linspace(2000, 1500, 9), "do not suit")],
)
def test_checkups_that_cannot_teach_are_refused(capacities_ah, cause):
    with pytest.raises(DataError, match=cause):
        fit_checkups(bench.BARE, bench.checkups("a", capacities_ah), quiet)


@pytest.mark.parametrize("name", ["curve_windows", "pulse_edges"])
def test_indices_out_of_range_in_a_model_are_refused(aged, name):
    part = aged.part("health")
    with pytest.raises(ModelError, match="fit it again"):
        HealthEstimator(aged.with_part("health", Part(part.settings, {**part.arrays, name: part.arrays[name] + 200})))


def test_wrong_arguments_are_refused(drive):
    with pytest.raises(DataError, match=r"such as 0\.7"):
        HealthEstimator(bench.BARE, 70)
    with pytest.raises(StateError):
        HealthEstimator(bench.BARE).step(np.zeros((1, 5)), drive.samples)
    with pytest.raises(StateError):
        HealthEstimator(bench.BARE).adopt(np.zeros(5))
