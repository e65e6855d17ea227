"""`estimate` on packs: the three files and the plot."""

import csv
import re

import numpy as np
import pytest
from click.testing import CliRunner

import cellgauge
from cellgauge import packs
from cellgauge.cli import cli
from estimators.packs.simulator import Fault
from tests.streams.pipeline import pack


def write(path, recordings, extremes=False):
    """Several packs' rows take turns, under their ids."""
    (first, *_), rows = recordings.values(), []
    names = ["min_cell_v", "max_cell_v"] if extremes else [f"cell_{k}_v" for k in range(1, first.cells_in_series + 1)]
    for row in range(len(first)):
        for name, each in recordings.items():
            cells_v = each.cell_voltages_v[row]
            readings = (cells_v.min(), cells_v.max()) if extremes else cells_v
            rows.append([*[name] * bool(name), each.time_s[row], each.voltage_v[row], each.current_a[row], *readings])
    with path.open("w", newline="") as file:
        header = [*["cell_id"] * (len(recordings) > 1), "time_s", "pack_voltage_v", "current_a", *names]
        csv.writer(file).writerows([header, *rows])
    return path


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def estimate(model_dir, folder, *words):
    return CliRunner().invoke(cli, ["estimate", *map(str, words), "--model", str(model_dir), "--out", str(folder)])


@pytest.fixture(scope="module")
def faulty():
    return pack(Fault(3, resistance=1.8))[:400]


def test_a_pack_gets_its_rows_cells_findings_and_plot(model, model_dir, faulty, tmp_path):
    log = write(tmp_path / "bus.csv", {"": faulty})
    result = estimate(model_dir, tmp_path / "out", log, "--plot")
    assert result.exit_code == 0, result.output
    assert "high_resistance: cell 3, with its joints, has" in result.stdout
    _, expected, whole = cellgauge.estimate_pack(cellgauge.read_log(log), model)
    rows, cells, (event,) = (read(tmp_path / "out" / f"bus{kind}.csv") for kind in ("", ".cells", ".events"))
    for name, column in expected.columns().items():
        np.testing.assert_allclose([float(row[name] or "nan") for row in rows], column, atol=1e-6)
    assert [cell["findings"] for cell in cells] == ["", "", "high_resistance", *[""] * 5]
    np.testing.assert_allclose([float(cell["leak_a_std"]) for cell in cells], whole.cells.leak_a_std, atol=1e-8)
    assert (float(event["time_s"]), event["cell"]) == (whole.times_s[0], "3")
    assert (tmp_path / "out" / "bus.cells.png").read_bytes().startswith(b"\x89PNG")


def test_a_fleets_packs_are_kept_apart_and_their_ids_stay_text(model_dir, faulty, tmp_path):
    log = write(tmp_path / "fleet.csv", {"sound": pack(Fault(1), seed=1)[:400], "=bad": faulty})
    assert estimate(model_dir, tmp_path / "out", log).exit_code == 0
    assert [(each["cell_id"], each["cell"]) for each in read(tmp_path / "out/fleet.events.csv")] == [("'=bad", "3")]
    assert [each["cell_id"] for each in read(tmp_path / "out/fleet.cells.csv")] == ["sound"] * 8 + ["'=bad"] * 8


def test_extremes_give_the_range_but_no_cells(model_dir, faulty, tmp_path):
    log = write(tmp_path / "car.csv", {"": faulty}, extremes=True)
    assert estimate(model_dir, tmp_path / "out", log, "--series", 8).exit_code == 0
    last = read(tmp_path / "out/car.csv")[-1]
    assert float(last["soc_min"]) <= float(last["soc"]) <= float(last["soc_max"])
    assert (last["weakest_cell"], read(tmp_path / "out/car.cells.csv")) == ("", [])


def test_a_packs_files_overwrite_no_other_logs_result(model_dir, faulty, tmp_path):
    logs = [write(tmp_path / name, {"": faulty[:20]}) for name in ("a.csv", "a.cells.csv")]
    result = estimate(model_dir, tmp_path / "out", *logs)
    assert result.exit_code == 1
    assert "would be a result of two logs" in result.output


def test_the_history_is_bounded_and_the_plot_marks_each_finding(model, faulty, monkeypatch):
    monkeypatch.setattr(packs, "MOST_SNAPSHOTS", 3)
    found = cellgauge.estimate_pack(faulty, model)[2]
    assert 3 <= len(found.history) <= 7
    soc, _, resistance, _, notes = cellgauge.plot_pack(found, "bus").axes
    assert [text.get_text() for text in soc.get_legend().get_texts()] == [
        "cell 3",
        f"cell {found.weakest_cell}, the weakest",
    ]
    assert [text.get_text() for text in resistance.texts] == ["1"]
    assert found.diagnoses[0].detail in notes.texts[0].get_text()


@pytest.mark.parametrize(("seed", "fall_v_per_s"), [(0, 10.0), (1, 0.05), (2, 0.05), (3, 0.01)])
def test_a_collapse_in_an_idle_pack_is_read_and_reported(model_dir, tmp_path, seed, fall_v_per_s):
    random, time_s = np.random.default_rng(seed), np.repeat(np.arange(300.0), 3)
    cells_v = random.normal(3.6, 0.0003, (900, 12)).round(4)
    cells_v[:, 6] = np.maximum(cells_v[:, 6] - fall_v_per_s * np.maximum(time_s - 200, 0), 0).round(4)
    current_a, unknown = random.normal(0.01, 0.02, 900).round(2), np.full(900, np.nan)
    idle = cellgauge.Recording("", time_s, cells_v.sum(axis=1), current_a, unknown, unknown, cell_voltages_v=cells_v)
    result = estimate(model_dir, tmp_path / "out", write(tmp_path / "idle.csv", {"": idle}))
    assert result.exit_code == 0, result.output
    first = read(tmp_path / "out/idle.events.csv")[0]
    assert (first["cell"], first["finding"]) == ("7", "abrupt_change")
    assert 200 < float(first["time_s"]) < 230


def test_the_summary_has_what_holds_today_and_names_the_logs_own_columns(model_dir, tmp_path):
    recording = pack(Fault(3, resistance=1.8))
    recording.cell_voltages_v[100:130, 5] -= 0.5
    log = write(tmp_path / "bus.csv", {"": recording})
    header, rows = log.read_text().split("\n", 1)
    log.write_text(re.sub(r"cell_(\d)", lambda match: f"cell_{int(match[1]) - 1}", header) + "\n" + rows)
    output = estimate(model_dir, tmp_path / "out", log).stdout
    joint, *ended = read(tmp_path / "out/bus.findings.csv")
    assert f"high_resistance: {joint['detail']} (column 'cell_2_v')\n    service: {joint['action']}" in output
    assert ("abrupt_change" in output, "ended" in output) == (False, True)
    assert (joint["until"], all(each["until"] for each in ended)) == ("", True)
    assert len(read(tmp_path / "out/bus.events.csv")) == 1 + len(ended)
    assert read(tmp_path / "out/bus.cells.csv")[2]["column"] == "cell_2_v"


def test_the_plot_draws_no_line_across_a_gap_and_marks_the_thresholds(model):
    recording = pack(Fault(3, resistance=1.8))
    recording.time_s[len(recording) // 2 :] += 86400
    resistance = cellgauge.plot_pack(cellgauge.estimate_pack(recording, model)[2]).axes[2]
    assert np.nanmax(np.diff(resistance.lines[0].get_xdata())) < 1
    assert [25, 25] in [list(line.get_ydata()) for line in resistance.lines]
