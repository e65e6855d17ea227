"""The tutorial runs as written, and finds what it says."""

import json
import shlex
import subprocess

import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from manual import ROOT, tutorial
from tests.clients import CELLGAUGE

(STREAM,) = (step for step in tutorial.steps() if step.text.startswith("cellgauge demo"))


def run(line):
    program, *arguments = shlex.split(line)
    assert program == "cellgauge"
    return CliRunner().invoke(cli, arguments, catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_steps_before_the_stream(tmp_path):
    names = {}

    def follow():
        for step in tutorial.steps():
            if step.kind == "python":
                exec(step.text, names)
            elif step.kind == "sh" and step != STREAM:
                assert (result := run(step.text)).exit_code == 0, result.output

    with pytest.warns(UserWarning, match="favours estimators that count"):
        follow()
    assert pd.read_csv("results/cell.csv").soh.iloc[-1] == pytest.approx(0.9, abs=0.03)
    assert [pl.read_csv(path).height for path in sorted(tmp_path.glob("sample/*"))] == [84, 24_000, 10_080]
    faults = {5: "low_capacity", 11: "high_resistance"}
    events = pd.read_csv("results/pack.events.csv")
    assert sorted(zip(events.cell, events.finding, strict=True)) == list(faults.items())
    assert names["weak"].findings.to_dict() == faults
    assert names["rows"].soc.tolist() == pytest.approx(pd.read_csv("results/pack.csv").soc.tolist())
    assert names["daily"].notna().sum().tolist() == [7, 7]
    assert names["scores"].rmse_points["fused"] < 2 < 10 < names["scores"].rmse_points["coulomb"]
    life = pd.read_csv("results/life.csv").assign(true=[200, 350, 500, 700])
    assert life.true.between(life.rul_cycles_low, life.rul_cycles_high).all()
    assert {path.stem for path in tmp_path.glob("results/*.png")} == {"cell", "pack", "pack.cells", "life"}


@pytest.mark.kafka  # it needs no Java, but takes the time of those tests
def test_the_stream():
    run("cellgauge sample")
    output = subprocess.check_output([*CELLGAUGE, *shlex.split(STREAM.text)[1:]], text=True)
    summary = output.split("Summary\n")[1]
    assert "low capacity: cell 5" in summary
    assert "high resistance: cell 11" in summary


def test_the_notebook_is_the_tutorial_and_stores_no_output():
    stored = (ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8")
    assert stored == tutorial.notebook(), "run `python -m manual`"
    code = [cell for cell in json.loads(stored)["cells"] if cell["cell_type"] == "code"]
    assert ["!cellgauge sample"] in [cell["source"] for cell in code]
    assert not any(cell["outputs"] for cell in code)


def test_the_sample_replaces_no_file_but_its_own(tmp_path):
    assert run("cellgauge sample --out .").exit_code == run("cellgauge sample --out .").exit_code == 0
    (tmp_path / "cell.csv").unlink()
    (tmp_path / "pack.csv").write_text("mine")
    assert "pack.csv exists" in run("cellgauge sample --out .").stderr
    assert (tmp_path / "pack.csv").read_text() == "mine"
    assert not (tmp_path / "cell.csv").exists()
