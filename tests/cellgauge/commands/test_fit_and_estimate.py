"""`cellgauge fit` and `cellgauge estimate`. The logs are simulated."""

import csv
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import cellgauge
from cellgauge.cli import COMMANDS, cli
from cellgauge.estimation import LogEstimation
from cellgauge.logs import Chunk
from cellgauge.output.thinning import Sketch
from estimators import simulator
from tests.cellgauge.files import write_log


def run(*words, **environment):
    return CliRunner().invoke(cli, [str(word) for word in words], env=environment)


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


@pytest.fixture
def log(tmp_path, drive):
    return write_log(tmp_path / "drive.bdf.csv", drive)


def test_estimate_writes_what_the_api_gives_for_every_row(log, model, model_dir, tmp_path):
    done = run("estimate", log, "--model", model_dir, "--out", tmp_path / "out", "--initial-soc", 0.9, "--plot")
    assert done.exit_code == 0, done.output
    rows, expected = (
        read(tmp_path / "out/drive.csv"),
        cellgauge.estimate(cellgauge.read_log(log), model, initial_soc=0.9),
    )
    np.testing.assert_allclose(column(rows, "soc"), expected.soc, atol=1e-9)
    np.testing.assert_allclose(column(rows, "soc_std"), expected.soc_std, atol=1e-9)
    assert column(rows, "time_s").tolist() == list(range(3000))
    assert (rows[0]["flags"], rows[-1]["flags"], rows[-1]["rul_cycles"]) == ("converging", "", "")
    assert (rows[1000]["soh"], float(rows[-1]["soh"])) == ("", pytest.approx(1, abs=float(rows[-1]["soh_std"])))
    assert "SoH" in done.stdout
    assert (tmp_path / "out/drive.png").read_bytes().startswith(b"\x89PNG")


def test_estimate_reports_health_once_there_is_evidence(model_dir, tmp_path):
    life = simulator.simulate(40_000, simulator.Cell(soh=0.85), seed=2, step_s=2)
    done = run(
        "estimate", write_log(tmp_path / "aged.csv", life.recording), "--model", model_dir, "--out", tmp_path / "out"
    )
    last = read(tmp_path / "out/aged.csv")[-1]
    assert float(last["soh"]) == pytest.approx(0.85, abs=0.015)
    assert last["evidence"]
    assert "last SoH" in done.stdout


def test_settings_come_from_variables_and_a_starter_needs_no_model(log, tmp_path):
    done = run(
        "estimate", log, CELLGAUGE_CHEMISTRY="nmc", CELLGAUGE_CAPACITY="2.5", CELLGAUGE_OUT=str(tmp_path / "out")
    )
    assert done.exit_code == 0, done.output
    expected = cellgauge.estimate(cellgauge.read_log(log), cellgauge.starter_model("nmc", 2.5))
    np.testing.assert_allclose(column(read(tmp_path / "out/drive.csv"), "soc"), expected.soc, atol=1e-9)


def test_a_fleets_file_keeps_its_order_and_its_ids_stay_text(model, model_dir, tmp_path, drive):
    cells = {"=cmd()": drive[:200], 'b,"2"': drive[2000:2200]}
    with (tmp_path / "fleet.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["cell_id", "time_s", "voltage_v", "current_a", "temperature_c"])
        for row in range(200):
            writer.writerows([name, *(values[row] for values in cell.samples[:4])] for name, cell in cells.items())
    done = run("estimate", tmp_path / "fleet.csv", "--model", model_dir, "--out", tmp_path / "out")
    assert done.exit_code == 0, done.output
    rows = read(tmp_path / "out/fleet.csv")
    assert [row["cell_id"] for row in rows[:2]] == ["'=cmd()", 'b,"2"']
    for number, cell in enumerate(cells.values()):
        np.testing.assert_allclose(column(rows[number::2], "soc"), cellgauge.estimate(cell, model).soc, atol=1e-9)


def test_a_long_log_is_sketched_evenly_across_chunks(model, drive, monkeypatch):
    monkeypatch.setattr(Sketch, "MOST_ROWS", 500)
    estimation, sketch = LogEstimation(cellgauge.BatteryEstimator(model)), Sketch()
    for first in range(0, len(drive), 333):
        part = drive[first : first + 333]
        chunk = Chunk(*part.samples[:4], part.soc, None, np.arange(len(part)))
        sketch.add(chunk, *estimation.step(chunk)[:2])
    recording, estimates, _ = sketch.parts("drive")
    np.testing.assert_array_equal(recording.time_s, drive.time_s[::8])
    np.testing.assert_array_equal(estimates.soc, cellgauge.estimate(drive, model).soc[::8])


def test_no_result_overwrites_an_input_or_another_result(log, model_dir, tmp_path, drive):
    (tmp_path / "other").mkdir()
    twin = write_log(tmp_path / "other/drive.csv", drive[:100])
    assert run("estimate", log, twin, "--model", model_dir, "--out", tmp_path / "out").exit_code == 0
    assert [len(read(tmp_path / "out" / name)) for name in ("drive.csv", "drive-2.csv")] == [3000, 100]
    before = twin.read_bytes()
    assert "overwrite" in run("estimate", twin, "--model", model_dir, "--out", twin.parent).stderr
    assert twin.read_bytes() == before


def test_one_unreadable_log_does_not_cost_the_others(log, model_dir, tmp_path):
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    done = run("estimate", tmp_path / "notes.csv", log, "--model", model_dir, "--out", tmp_path / "out")
    assert done.exit_code == 1
    assert "notes.csv" in done.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["drive.csv"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "give --model DIR, or --chemistry"),
        (["--chemistry", "nmc"], "--capacity"),
        (["--chemistry", "nmc", "--capacity", "nan"], "finite"),
        (["--model", "nowhere"], "no such folder"),
        (["--chemistry", "nmc", "--capacity", 2, "--initial-soc", 80], "not in the range"),
        (["--chemistry", "nmc", "--capacity", 2, "--estimator", "gpr"], "not fitted for 'gpr'"),
    ],
)
def test_estimate_names_what_is_wrong(log, tmp_path, words, cause):
    done = run("estimate", log, "--out", tmp_path / "out", *words)
    assert done.exit_code in (1, 2)
    assert cause in done.stderr


def test_fit_reports_and_saves_only_what_was_asked_for(tmp_path):
    logs = [write_log(tmp_path / f"{each.name}.csv", each) for each in simulator.laboratory((25.0, 30.0))]
    done = run("fit", *logs, "--capacity", 2.5, "--out", tmp_path / "model", "--estimators", "ekf")
    assert done.exit_code == 0, done.output
    assert "mV on logs left out" in done.stderr
    assert "missing: temperatures outside" in done.stderr
    assert "voltage error" in done.stdout
    assert set(cellgauge.load_model(tmp_path / "model").parts) == {"circuit", "ekf"}


def test_fit_refuses_a_folder_of_other_files_before_it_works(log, tmp_path):
    done = run("fit", log, "--capacity", 2.5, "--out", tmp_path)
    assert done.exit_code == 1
    assert "drive.bdf.csv" in done.stderr
    assert "circuit" not in done.stderr


def test_help_lists_every_command_and_loads_no_heavy_library():
    script = "import sys; from cellgauge.cli import cli; cli(['--help'], standalone_mode=False); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert set(COMMANDS) <= set(output)
    assert not {"numpy", "numba", "faust", "aiokafka", "pyarrow", "rich"} & set(output)


def test_a_pack_is_estimated_as_its_mean_cell_and_refused_without_its_count(drive, model, model_dir, tmp_path):
    pack = replace(drive[:300], voltage_v=4 * drive.voltage_v[:300])
    words = (write_log(tmp_path / "pack.csv", pack), "--model", model_dir)
    for refused in (run("estimate", *words, "--out", tmp_path / "out"), run("evaluate", *words), run("demo", *words)):
        assert refused.exit_code == 1
        assert "--series (likely 4 of NMC" in refused.stderr
    with pytest.raises(cellgauge.CellgaugeError, match="cells_in_series"):
        cellgauge.estimate(pack, model)
    assert run("estimate", *words, "--out", tmp_path / "out", "--series", 4, "--current-holds").exit_code == 0
    expected = cellgauge.estimate(replace(drive[:300], current_holds=True), model)
    np.testing.assert_allclose(column(read(tmp_path / "out/pack.csv"), "soc"), expected.soc, atol=1e-5)


def test_peers_reach_the_result_file_through_fit(tmp_path):
    rows = [f"{life},{cycle},{2500 - 750 * cycle / life}" for life in (40, 45, 50) for cycle in range(0, 60, 4)]
    (tmp_path / "peers.csv").write_text("\n".join(["cell,cycle,capacity_mah", *rows]))
    arguments = "fit", "--peers", tmp_path / "peers.csv", "--capacity", 2.5, "--out", tmp_path / "model"
    assert "--chemistry" in run(*arguments).stderr
    assert "3 peers" in run(*arguments, "--chemistry", "nmc").stderr
    life = simulator.simulate(130_000, simulator.Cell(fade_per_cycle=0.3 / 45), step_s=10)
    done = run(
        "estimate",
        write_log(tmp_path / "a.csv", life.recording),
        "--model",
        tmp_path / "model",
        "--out",
        tmp_path / "out",
    )
    last = {
        name: float(value)
        for name, value in read(tmp_path / "out/a.csv")[-1].items()
        if "rul" in name or "cycles" in name
    }
    assert last["rul_cycles"] + last["equivalent_cycles"] == pytest.approx(45, rel=0.2)
    assert last["rul_days"] == pytest.approx(last["rul_cycles"] / last["equivalent_cycles"] * 130_000 / 86400, rel=0.05)
    assert "days at the present rate of use" in done.stdout
