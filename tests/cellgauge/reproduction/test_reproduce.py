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

ROWS = [Row("a", "RMSE", 0.2853, 0.31234, 0.2), Row("b", "R², %", 99.43, 99.9712), Row("c", "RMSE", None, None, 1.0)]


def test_prints_the_papers_figure_beside_both_forms(tmp_path, monkeypatch):
    table = Table("Title", "Protocol.", ROWS, ["A difference."], ["A cause."])
    monkeypatch.setattr(boosting, "reproduce", lambda data: table)
    result = CliRunner().invoke(cli, ["reproduce", str(tmp_path), "--paper", "xgboost"])
    assert [line for line in result.stdout.splitlines()[4:] if line] == [
        "| Method | Measure | Paper  | Published form | Our form |",
        "| ------ | ------- | ------ | -------------- | -------- |",
        "| a      | RMSE    | 0.2853 | 0.312          | 0.2      |",
        "| b      | R², %   | 99.43  | 99.97          | –        |",
        "| c      | RMSE    | –      | –              | 1        |",
        "What differs:",
        "- A difference.",
        "What explains the figures:",
        "- A cause.",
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
    assert next(row["published"] for row in rows if row["method"] == "xgboost, trained on FUDS") >= 99.43


def test_both_forms_of_the_ensemble_reach_the_papers_figures(shared_data):
    data = DataFolder(shared_data)
    train = [data.recording(ensemble.CELL, f"train/{name}") for name in ("us06_20C", "us06_25C", "ocv_25C")]
    models = ensemble.both_forms(train, data.capacity_ah(ensemble.CELL))
    rows = ensemble.rows_of("first", ensemble.ON_FUDS, models, [data.recording(ensemble.CELL, "test/fuds_25C")])
    wanted = [row for row in rows if row.method == "cdkf-narx, first" and "on converging" not in row.measure]
    assert [max(row.published, row.ours) <= row.paper for row in wanted] == [True] * 3
