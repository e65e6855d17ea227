import json
from importlib import import_module

import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from cellgauge.commands.reproduce import PAPERS
from cellgauge.reproduction import boosting, ensemble
from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.runs import drive_part
from cellgauge.reproduction.table import Row, Table
from estimators.errors import DataError

ROWS = [
    Row("a", "RMSE", 0.2853, 0.31234),
    Row("b", "R², %", 99.43, 99.9712, higher_is_better=True),
    Row("c", "RMSE", 10.16, None),
]


def test_prints_the_papers_figure_beside_ours(tmp_path, monkeypatch):
    monkeypatch.setattr(boosting, "reproduce", lambda data: [Table("Title", "Protocol.", ROWS, ["A difference."])])
    result = CliRunner().invoke(cli, ["reproduce", str(tmp_path), "--paper", "xgboost"])
    assert result.stdout.splitlines()[4:] == [
        "| Method | Measure | Paper  | Ours  |        |",
        "| ------ | ------- | ------ | ----- | ------ |",
        "| a      | RMSE    | 0.2853 | 0.312 | missed |",
        "| b      | R², %   | 99.43  | 99.97 | met    |",
        "| c      | RMSE    | 10.16  | –     |        |",
        "",
        "- A difference.",
        "",
    ]


def test_every_paper_has_its_module():
    assert all(callable(import_module(f"cellgauge.reproduction.{name}").reproduce) for name in PAPERS.values())


def test_a_missing_file_is_named(tmp_path):
    result = CliRunner().invoke(cli, ["reproduce", str(tmp_path)])
    assert result.exit_code == 1
    assert "fuds80_25C.bdf.csv is missing" in result.stderr


def test_a_damaged_cell_file_is_named(tmp_path):
    (tmp_path / "soc/cell").mkdir(parents=True)
    (tmp_path / "soc/cell/cell.json").write_text("[]")
    with pytest.raises(DataError, match="must hold the capacity"):
        DataFolder(tmp_path).capacity_ah("cell")


def test_the_drive_begins_after_the_rest(shared_data):
    drive = drive_part(DataFolder(shared_data).recording("inr20r", "train/fuds80_25C"))
    assert drive.soc[0] == pytest.approx(0.8, abs=0.001)
    assert drive.time_s[3000] - drive.time_s[0] < 3100


def test_xgboost_reaches_the_papers_figure(shared_data):
    result = CliRunner().invoke(cli, ["reproduce", str(shared_data), "--paper", "xgboost", "--json"])
    rows = json.loads(result.stdout)["xgboost"][0]["rows"]
    assert next(row["ours"] for row in rows if row["method"] == "xgboost") >= 99.43


def test_the_ensemble_reaches_the_papers_figures(shared_data):
    rows = ensemble.reproduce(DataFolder(shared_data))[0].rows
    wanted = [
        row for row in rows if row.ours is not None and ("true start" in row.measure or row.method == "cdkf-narx")
    ]
    assert [row.verdict for row in wanted if "on converging" not in row.measure] == ["met"] * 5
