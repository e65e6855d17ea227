"""`cellgauge fit` on field logs, its table of capacity tests, and `cellgauge inspect`. The logs are simulated."""

import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import cellgauge
from cellgauge.cli import cli
from cellgauge.forecasting.reading import read_tests
from cellgauge.logs import LogError, open_log
from estimators import simulator
from estimators.errors import ModelError
from estimators.simulator import CAPACITY_AH
from tests.estimators.fleet.fleets import battery, errors

START = pd.Timestamp("2025-03-01 06:00")
FLAGS = ("--chemistry", "nmc", "--capacity", CAPACITY_AH, "--estimators", "fused")


def run(*words):
    return CliRunner().invoke(cli, [str(word) for word in words])


def frame(simulation, series=1):
    log = simulation.recording
    columns = {"timestamp": START + pd.to_timedelta(log.time_s, "s"), "voltage_v": (series * log.voltage_v).round(4)}
    return pd.DataFrame(columns | {"current_a": log.current_a.round(3), "temperature_c": log.temperature_c.round(1)})


@pytest.fixture(scope="module")
def fleet():
    return [battery(seed, 6, fade=0.004) for seed in range(3)]


@pytest.fixture(scope="module")
def fitted(fleet, tmp_path_factory):
    """Packs of four, with tests by date. One file is no log."""
    folder = tmp_path_factory.mktemp("fleet")
    for each in fleet:
        frame(each, 4).to_csv(folder / f"{each.recording.name}.csv", index=False)
    (folder / "notes.csv").write_text("call the supplier\n")
    rows = [(each.recording.name, day, each.soh[(day - 1) * 4320 - 1080]) for each in fleet for day in (4, 7)]
    tests = "".join(f"{name};0{day}.03.2025;{1000 * CAPACITY_AH * soh:.0f}\n" for name, day, soh in rows)
    (folder / "tests.txt").write_text("Battery;Date;Capacity (mAh)\n" + tests)
    flags = ("--series", 4, "--initial-soh", 1, "--capacities", folder / "tests.txt", "--date-order", "dmy")
    return run("fit", *sorted(folder.glob("*.csv")), *FLAGS, *flags, "--out", folder / "model"), folder


def test_packs_with_dated_tests_and_an_unreadable_log(fitted):
    done, folder = fitted
    assert done.exit_code == 0, done.output
    assert "notes: left out: " in done.output
    assert "3 batteries" in done.output
    assert "with 6 capacity tests" in done.output
    error, width = errors(cellgauge.load_model(folder / "model"), [battery(9, 1.5, 0.9, 0.0)])
    assert error < min(width, 0.015)


def test_an_unreadable_log_still_ends_a_laboratorys_fit(fitted, tmp_path):
    frame(simulator.simulate(4000)).to_csv(tmp_path / "drive.csv", index=False)
    done = run("fit", tmp_path / "drive.csv", fitted[1] / "notes.csv", *FLAGS, "--out", tmp_path / "model")
    assert done.exit_code == 1
    assert "notes.csv" in done.output


def test_a_battery_goes_on_from_file_to_file_by_its_id(fleet, tmp_path):
    table = pd.concat([frame(each).assign(cell_id=each.recording.name) for each in fleet]).sort_values("timestamp")
    for day, rows in table.groupby(table.timestamp.dt.day):
        rows.to_parquet(tmp_path / f"{day}.parquet")
    tests, lines = (
        {"cell": ["pack1"], "date": ["2025-03-07 06:00"], "capacity_ah": [CAPACITY_AH * fleet[1].soh[-1]]},
        [],
    )
    logs = sorted(tmp_path.glob("*.parquet"))
    model = cellgauge.fit(logs, CAPACITY_AH, "fused", lines.append, chemistry="nmc", initial_soh=1, capacities=tests)
    assert "fleet: 3 batteries" in lines[0]
    assert model.part("fleet").arrays["seen"][2] == pytest.approx([fleet[1].soh[-1], 1], abs=0.025)


def test_logs_of_one_name_are_different_batteries(fleet, tmp_path):
    for number, each in enumerate(fleet[:2]):
        (tmp_path / str(number)).mkdir()
        frame(each)[:5000].to_parquet(tmp_path / f"{number}/log.parquet")
    done = run("fit", *sorted(tmp_path.glob("*/log.parquet")), *FLAGS, "--out", tmp_path / "model")
    assert "fleet: 2 batteries" in done.output


def test_a_starter_can_be_saved(tmp_path):
    assert run("fit", "--chemistry", "lfp", "--capacity", 280, "--out", tmp_path / "lfp").exit_code == 0
    assert cellgauge.load_model(tmp_path / "lfp").fingerprint == cellgauge.starter_model("lfp", 280).fingerprint


@pytest.mark.parametrize(
    ("columns", "options", "origin"),
    [
        ({"timestamp": ["2025-03-01 06:00:00", "2025-03-01 06:00:10"]}, {}, "2025-03-01 06:00"),
        (
            {"timestamp": ["2025-07-01 06:00:00", "2025-07-01 06:00:10"]},
            {"time_zone": "Europe/Oslo"},
            "2025-07-01 04:00",
        ),
        ({"timestamp": ["2025-03-01T06:00:00+02:00", "2025-03-01T06:00:10+02:00"]}, {}, "2025-03-01 04:00"),
        ({"unix_time_s": [1740808800, 1740808810]}, {}, "1970-01-01"),
        (
            {"test_time_s": [60, 70], "date_time": ["2025-03-01 06:01:00", "2025-03-01 06:01:10"]},
            {},
            "2025-03-01 06:00",
        ),
        ({"time_s": [0, 10]}, {}, None),
    ],
)
def test_a_log_tells_when_its_clock_read_zero(columns, options, origin):
    options = cellgauge.ReadOptions(current_sign="charge-positive", **options)
    chunk = next(open_log(columns | {"voltage_v": [3.7, 3.7], "current_a": [1.0, 1.0]}, options).chunks())
    assert chunk.origin_s == pytest.approx(
        pd.Timestamp(origin, tz="UTC").timestamp() if origin else np.nan, nan_ok=True
    )


@given(
    st.lists(
        st.tuples(st.text("ab=é 1", min_size=1).map("c{}x".format), st.dates(), st.floats(1.5, 2.6)),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%d.%m.%Y", None]),
    st.sampled_from([("capacity_ah", 1), ("Capacity / mAh", 1000), ("SoH (%)", 40)]),
)
def test_tests_are_read_however_they_are_written(rows, date_format, unit):
    rows = [(name, datetime(2020 + day.year % 9, day.month, min(day.day, 28)), held) for name, day, held in rows]
    names, days, held = zip(*rows, strict=True)
    table = pd.DataFrame({"cell": names, "date": [f"{day:{date_format}}" if date_format else day for day in days]})
    table[unit[0]] = unit[1] * np.array(held)
    found = read_tests(table, 2.5, cellgauge.ReadOptions(date_order="dmy"), None, warnings.warn)
    expected = [(name, day.replace(tzinfo=UTC).timestamp(), round(each, 6)) for name, day, each in rows]
    assert sorted((test.cell, test.unix_s, round(test.capacity_ah, 6)) for test in found) == sorted(expected)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"cell": ["a"], "capacity_ah": [2.4]}, "found no time column"),
        ({"time_s": [5], "capacity_ah": [2.4]}, "needs a column 'cell'"),
        ({"cell": ["a"], "date": ["soon"], "capacity_ah": [2.4]}, "'soon'"),
        ({"cell": ["a", "a"], "time_s": [5, 9], "capacity_ah": [2.4, 0.0]}, "row 2: cell 'a' cannot hold 0 Ah"),
        ({"cell": ["a"], "time_s": [5], "capacity_ah": [240.0]}, "check --capacity"),
        ({"cell": ["a"], "time_s": [np.nan], "capacity_ah": [2.4]}, "no row with both"),
    ],
)
def test_a_bad_table_of_tests_is_refused_by_its_cause(table, cause):
    with pytest.raises(LogError, match=cause):
        read_tests(table, 2.5, None, None, lambda line: None)


def test_a_tests_time_may_have_a_unit_and_one_battery_needs_no_name():
    (test,) = read_tests({"time_h": [2], "capacity_ah": [2.4]}, 2.5, None, "car", warnings.warn)
    assert test[:3] == ("car", 7200, pytest.approx(2.4))


def test_inspection_shows_the_simulators_own_curve_and_resistances(model, drive):
    found = cellgauge.inspect_model(model, drive)
    curve, ohms = pd.DataFrame(found.curve).query("0.15 < soc < 0.95"), pd.DataFrame(found.resistances)
    assert curve.ocv_v.to_numpy() == pytest.approx(np.interp(curve.soc, simulator.OCV_SOC, simulator.OCV_V), abs=0.01)
    assert np.trapezoid(curve.dq_dv_ah_per_v, curve.ocv_v) == pytest.approx(np.ptp(curve.soc) * CAPACITY_AH, rel=0.03)
    middle = ohms[ohms.soc == 0.5]
    steady_ohm = simulator.SERIES_OHM + simulator.QUICK_OHM + simulator.SLOW_OHM
    assert np.interp(25, middle.temperature_c, middle.discharge_ohm) == pytest.approx(steady_ohm, rel=0.1)
    assert middle.discharge_ohm.is_monotonic_decreasing
    assert found.rms_v < 0.005 < cellgauge.inspect_model(cellgauge.starter_model("nmc", CAPACITY_AH), drive).rms_v


def test_inspect_writes_a_fleets_ages_and_a_residual(fitted, tmp_path):
    folder = fitted[1]
    done = run("inspect", folder / "pack0.csv", "--series", 4, "--model", folder / "model", "--out", tmp_path)
    assert done.exit_code == 0, done.output
    ohms = pd.read_csv(tmp_path / "resistances.csv").query("soc == 0.5").groupby("soh").discharge_ohm.mean()
    assert len(ohms) == 3
    assert ohms.is_monotonic_decreasing
    assert pd.read_csv(tmp_path / "residual.csv").residual_v.std() < 0.015
    assert (tmp_path / "model.png").read_bytes().startswith(b"\x89PNG")
    assert "must hold nothing else" in run("inspect", "--model", folder / "model", "--out", folder / "model").output


def test_a_model_of_every_chemistry_has_no_curve_to_show():
    with pytest.raises(ModelError, match="name one"):
        cellgauge.plot_model(cellgauge.starter_model("auto", 2.5))
