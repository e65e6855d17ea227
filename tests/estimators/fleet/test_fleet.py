"""Models of fleets. All logs here are simulated, but for those of the last test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from estimators import simulator, training
from estimators.battery import BatteryEstimator
from estimators.errors import DataError, ModelError
from estimators.fleet import gathering, sorting
from estimators.fleet.capacities import Gaussian
from estimators.fleet.gathering import Gatherer
from estimators.fleet.inputs import CapacityTest, Piece, Source
from estimators.fleet.joint import Evidence
from estimators.model import Part
from estimators.simulator import CAPACITY_AH
from tests.estimators.fleet.fleets import DAY_S, bare, battery, errors, measured

STARTER = cellgauge.starter_model("nmc", CAPACITY_AH)


def fit(logs, estimators=("fused",), chemistry="nmc", **arguments):
    lines = []
    return training.fit(logs, CAPACITY_AH, estimators, lines.append, chemistry=chemistry, **arguments), "\n".join(lines)


@pytest.fixture(scope="module")
def fleet():
    return [battery(seed) for seed in range(5)]


@pytest.fixture(scope="module")
def others():
    return [battery(seed, 1.5, soh, 0.0) for seed, soh in enumerate((0.99, 0.95, 0.91, 0.87), 10)]


@pytest.fixture(scope="module")
def untested(fleet):
    return fit([*map(bare, fleet)], initial_soh=1)


@pytest.fixture(scope="module")
def tested(fleet):
    return fit(
        [*map(bare, fleet)], initial_soh=1, tests=[measured(each, row) for each in fleet[:3] for row in (25_000, -1)]
    )


def test_a_fleet_beats_the_starter_and_tests_beat_the_fleet(untested, tested, others):
    found = [errors(model, others) for model in (STARTER, untested[0], tested[0])]
    assert all((error < width).all() for error, width in found[1:])
    assert found[0][1].mean() > found[1][1].mean() > found[2][1].mean()
    assert found[2][0].mean() < min(0.01, found[0][0].mean() / 2)


def test_an_error_that_all_share_stays_in_the_interval_until_tests_show_it(fleet):
    """Every sensor reads 4 % high, so every figure from the logs alone is too large."""

    def misread(simulation):
        return simulation._replace(
            recording=replace(simulation.recording, current_a=1.04 * simulation.recording.current_a)
        )

    logs, worn = [bare(misread(each)) for each in fleet], [misread(battery(20, 1.5, 0.88, 0.0))]
    error, width = errors(fit(logs)[0], worn)
    assert error < width
    assert width > 0.06
    error, width = errors(fit(logs, tests=[measured(each, row) for each in fleet[:3] for row in (25_000, -1)])[0], worn)
    assert error < min(width, 0.015)


def test_age_and_cycles_alone_change_no_figure(tested):
    """A battery that does not fade keeps its SoH through more cycles than wore out the whole fleet."""
    lasting = battery(30, 20, 0.98, 0.0)
    health = cellgauge.estimate_health(replace(lasting.recording, time_s=lasting.recording.time_s + 3e8), tested[0])
    assert np.abs(health.soh[10_000:] - lasting.soh[-1]).max() < 0.02


def test_a_battery_that_ages_in_another_way_is_not_read_by_its_resistance(tested):
    """It has lost capacity and gained no resistance, unlike all of the fleet."""
    odd = simulator.simulate(130_000, simulator.Cell(soh=0.8), step_s=2, initial_soc=0.8, soc_window=(0.3, 0.85))
    error, width = errors(tested[0], [odd])
    assert error < min(width, 0.05)


def test_the_fleets_curve_gives_a_better_soc(tested, others):
    for name in ("fused", "cdkf", "ekf"):
        misses = []
        for model in (STARTER, tested[0]):
            found = [cellgauge.estimate(each.recording[:400], model, name) for each in others]
            miss = np.abs([own.soc - each.recording.soc[:400] for own, each in zip(found, others, strict=True)])
            misses.append(miss[:, 15:].mean())
        assert misses[1] < misses[0]
        assert np.mean(miss < [1.96 * own.soc_std for own in found]) > 0.9


def test_the_report_gives_the_error_left_out_and_the_best_next_test(untested, tested):
    assert "which no test has checked" in untested[1]
    assert "on batteries left out, SoH is 0." in tested[1]
    assert "with 6 capacity tests" in tested[1]


def test_the_next_test_is_of_a_battery_unlike_the_tested_ones(fleet):
    young = [battery(seed, 3) for seed in (40, 41, 42)]
    _, lines = fit([*map(bare, (*young, fleet[0]))], initial_soh=1, tests=[*map(measured, young)])
    assert "a test of pack0," in lines


def test_a_battery_of_another_type_is_named_and_does_no_harm(fleet, untested, others):
    odd = bare(battery(50))
    odd = replace(odd, voltage_v=odd.voltage_v + 0.06 * np.sin(12 * battery(50).recording.soc))
    model, lines = fit([*map(bare, fleet), odd], initial_soh=1)
    assert "pack50: left out, as not of this type" in lines
    assert "not of this type" not in untested[1]
    assert errors(model, others)[0] == pytest.approx(errors(untested[0], others)[0], abs=0.005)


def test_a_lost_parallel_string_is_not_taken_for_the_types_ageing(fleet):
    log = bare(fleet[0])
    halved = replace(log, current_a=np.where(log.time_s > 6 * DAY_S, 0.5, 1) * log.current_a)
    model, lines = fit([halved, *map(bare, fleet[1:3])], initial_soh=1)
    assert "pack0: used only up to a sudden change" in lines
    assert model.part("fleet").arrays["seen"][2, 0] > 0.8


def test_a_long_log_that_never_reaches_the_cut_off_is_a_field_log():
    log = simulator.simulate(80_000, simulator.Cell(soh=0.85), step_s=5, soc_window=(0.3, 1)).recording
    assert "fleet" in fit([replace(log, soc=None)])[0].parts


def test_used_cells_that_are_each_met_once():
    sohs = np.random.default_rng(0).uniform(0.7, 1, 30)
    cells = [battery(seed, 0.09, soh, 0.0) for seed, soh in enumerate(sohs)]
    assert "fleet" in fit([*map(bare, cells[:20])])[0].parts
    error, width = errors(fit([*map(bare, cells[:20])], tests=[*map(measured, cells[:10])])[0], cells[20:])
    assert error.mean() < 0.015
    assert np.mean(error < width) >= 0.9


def test_pieces_give_the_model_that_whole_logs_do(fleet, untested):
    def source(log):
        return Source(log.name, lambda: (Piece(log[first : first + 7001]) for first in range(0, len(log), 7001)))

    shares = []
    model, _ = fit([source(bare(each)) for each in fleet], initial_soh=1, progress=shares.append)
    assert model.part("fleet").arrays["mean"] == pytest.approx(untested[0].part("fleet").arrays["mean"], abs=1e-3)
    assert shares == sorted(shares)
    assert shares[-1] > 0.95


def test_what_is_kept_of_a_fleet_is_bounded(monkeypatch, fleet):
    monkeypatch.setattr(gathering, "MOST_BATTERIES", 3)
    monkeypatch.setattr(gathering, "MOST_SNAPSHOTS", 40)
    gatherer = Gatherer(STARTER, None, [measured(fleet[4])])
    for each in fleet:
        gatherer.add(bare(each), np.nan)
    batteries = gatherer.finish()
    assert [each.name for each in batteries] == ["pack0", "pack1", "pack2", "pack4"]
    assert all(5 <= len(each.snapshots) <= 11 for each in batteries)
    ages = np.array([snapshot.age_cycles for snapshot in batteries[0].snapshots])
    assert np.diff(ages).max() < ages[-1] / 4


def test_a_field_log_is_not_read_whole_to_be_sorted(monkeypatch, fleet):
    monkeypatch.setattr(sorting, "HEAD_ROWS", (15_000, 40_000))
    log, read = bare(fleet[0]), []

    def pieces():
        for first in range(0, len(log), 1000):
            read.append(first)
            yield Piece(log[first : first + 1000])

    found = sorting.sort_logs([Source("pack", pieces)], CAPACITY_AH, False, lambda share: None)
    assert (len(found.field_sources), len(found.bench), len(read)) == (1, 0, 16)


def test_a_laboratorys_logs_beside_field_logs_give_the_circuit(fleet, model, others):
    mixed, _ = fit([*simulator.laboratory(), *map(bare, fleet[:3])], initial_soh=1)
    assert np.array_equal(mixed.part("circuit").arrays["table"], model.part("circuit").arrays["table"])
    error, width = errors(mixed, others)
    assert (error < width).all()
    assert error.mean() < 0.02


def test_the_learned_methods_are_taught_by_the_fleets_model(fleet, others):
    model, _ = fit([bare(each)[:6000] for each in fleet[:2]], ["gpr"])
    log = others[0].recording
    found = cellgauge.estimate(log, model, "gpr")
    assert np.abs(found.soc - log.soc).mean() < 0.07
    assert np.mean(np.abs(found.soc - log.soc) < 1.96 * found.soc_std) > 0.9


def test_the_model_survives_its_folder_and_any_batching(tested, others, tmp_path):
    cellgauge.save_model(tested[0], tmp_path / "model")
    log, estimator = others[1].recording, BatteryEstimator(cellgauge.load_model(tmp_path / "model"))
    states = estimator.start()
    parts = [estimator.advance(states, log[first : first + 777].samples) for first in range(0, len(log), 777)]
    soh = np.concatenate([part.health.soh for part in parts])
    assert np.array_equal(soh, cellgauge.estimate_health(log, tested[0]).soh, equal_nan=True)
    soc = np.concatenate([part.charge[0].estimates.soc for part in parts])
    assert np.array_equal(soc, cellgauge.estimate(log, tested[0]).soc)


def test_a_battery_moves_from_the_starter_to_its_fleets_model(tested, others):
    (log, soh), (before, after) = (others[2].recording, others[2].soh[-1]), map(BatteryEstimator, (STARTER, tested[0]))
    states = before.start()
    before.advance(states, log[:3000].samples)
    adopted = [
        row[None] for row in after.adopt({name: part[0] for name, part in zip(before.layouts, states, strict=True)})
    ]
    health = after.advance(adopted, log[3000:].samples).health
    assert abs(health.soh[-1] - soh) < 1.96 * health.soh_std[-1] < 0.05


@pytest.mark.parametrize("name", ["covariances", "weights", "points", "shared_stds"])
def test_a_damaged_fleet_is_refused(tested, name):
    part = tested[0].part("fleet")
    damaged = -part.arrays[name] if name == "covariances" else part.arrays[name][..., :-1]
    with pytest.raises(ModelError):
        BatteryEstimator(tested[0].with_part("fleet", Part(part.settings, {**part.arrays, name: damaged})))


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        (CapacityTest("pack9", 0.0, 2.4), "no log has a battery of that name. The logs have pack0"),
        (CapacityTest("pack0", 400 * DAY_S, 2.4), "more than half a year"),
        (CapacityTest("pack0", np.nan, 2.4, 1.7e9), "the log has none"),
    ],
)
def test_tests_that_cannot_be_placed_are_named(fleet, test, cause):
    log = bare(fleet[0])[:5000]
    with pytest.raises(DataError, match=cause):
        fit([log], tests=[test])
    assert "a capacity test is left out" in fit([log], tests=[test, measured(fleet[0], 4000)])[1]


def test_logs_that_teach_nothing_are_refused(fleet):
    with pytest.raises(DataError, match="check --chemistry"):
        fit([bare(fleet[0])], chemistry="lfp")
    with pytest.raises(DataError, match="across a tenth of the capacity"):
        fit([bare(fleet[0])[:10]], initial_soh=1)
    with pytest.raises(DataError, match="initial_soh is a fraction"):
        fit([bare(fleet[0])], initial_soh=95)


def test_evidence_is_bayes_rule_even_where_it_says_nothing():
    prior, reading = Gaussian(np.array([1.0, 2.0]), np.array([[4.0, 1.0], [1.0, 2.0]])), 3.0
    found = Evidence(np.diag([1.0, 0.0]), np.array([reading, 0.0])).after(prior)
    assert found.mean == pytest.approx([2.6, 2.4])
    assert found.covariance == pytest.approx(np.array([[0.8, 0.2], [0.2, 1.8]]))


def test_real_cells_left_out(shared_data):
    folder, options = shared_data / "use/calce_mid", cellgauge.ReadOptions(current_sign="charge-positive")
    truth = pd.read_csv(folder / "truth.csv").rename(columns={"battery": "cell"})
    tests = truth[truth.cell.isin(["CS2_35", "CS2_37"])].iloc[::17]
    logs = [folder / f"{name}.parquet" for name in tests.cell.unique()]
    model = cellgauge.fit(logs, 1.1, "fused", chemistry="lco", read_options=options, initial_soh=1, capacities=tests)
    log, own = cellgauge.read_log(folder / "CS2_36.parquet", options), truth[truth.cell == "CS2_36"].iloc[2:]
    health, rows = cellgauge.estimate_health(log, model), log.time_s.searchsorted(own.time_s) - 1
    error = np.abs(health.soh[rows] - own.capacity_ah / 1.1)
    assert error.mean() < 0.02
    assert np.mean(error < 1.96 * health.soh_std[rows]) > 0.85
