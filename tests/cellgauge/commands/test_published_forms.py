"""`fit --form paper` and `fit --health-method entropy`, through to files and the stream. The data are made up."""

import json

import numpy as np
import pytest

import cellgauge
from estimators import simulator
from estimators.methods.learning.forms import published_in
from tests.cellgauge.commands.test_fit_and_estimate import read, run
from tests.cellgauge.files import write_log
from tests.estimators import bench_tests as bench
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message


@pytest.mark.parametrize(("override", "xgboost"), [([], ["xgboost"]), (["--xgboost-form", "history"], [])])
def test_the_model_says_which_forms_are_the_published_ones(tmp_path, override, xgboost):
    log = write_log(tmp_path / "lab.csv", simulator.laboratory((25.0,))[0][::20])
    options = ["--capacity", 2.5, "--estimators", "cdkf-narx,xgboost", "--form", "paper", *override]
    done = run("fit", log, *options, "--out", tmp_path / "model")
    expected = ["narx", "cdkf-narx", *xgboost, "slm-ukf"]
    assert f"in their published form: {', '.join(expected)}" in done.stderr
    assert published_in(cellgauge.load_model(tmp_path / "model")) == expected
    assert json.loads((tmp_path / "model/manifest.json").read_text())["parts"]["narx"]["settings"]["form"] == "paper"


def test_entropy_and_the_published_window_reach_files_and_the_stream(tmp_path):
    lines = ["cell,checkup,pulse,soc,capacity_ah,time_s,voltage_v,current_a"] + [
        ",".join(map(str, (cell, number, index, pulse.soc, checkup.capacity_ah, *row)))
        for cell in "abc"
        for number, checkup in enumerate(bench.checkups(cell, np.linspace(2, 1.4, 8)))
        for index, pulse in enumerate(checkup.pulses[:1])
        for row in zip(*pulse[:3], strict=True)
    ]
    (tmp_path / "pulses.csv").write_text("\n".join(lines))
    options = ["--chemistry", "nmc", "--capacity", 2, "--health-method", "entropy", "--form", "paper"]
    done = run("fit", "--checkups", tmp_path / "pulses.csv", *options, "--out", tmp_path / "model")
    assert done.exit_code == 0, done.output

    pulse = bench.checkups("z", [1.6])[0].pulses[0]
    log = bench.recording("z", bench.rest(pulse.voltage_v[0], 30), (1.0, pulse.voltage_v, pulse.current_a))
    run("estimate", write_log(tmp_path / "z.bdf.csv", log), "--model", tmp_path / "model", "--out", tmp_path / "out")
    last = read(tmp_path / "out/z.csv")[-1]
    assert (last["evidence"], float(last["soh"])) == ("entropy", pytest.approx(0.8, abs=0.02))

    model = cellgauge.load_model(tmp_path / "model")
    stages = Stages({"model": model}).send([message("z", log, slice(0, 50))])
    stages.restart({"model": model})
    stages.send([message("z", log, slice(50, None))]).check(model, "z", log)
    assert stages.results(TOPICS.soh)[-1]["evidence"] == ["entropy"]


def test_entropy_without_ageing_data_is_refused_at_once(tmp_path):
    done = run("fit", "--simulated", "--health-method", "entropy", "--out", tmp_path / "model")
    assert done.exit_code == 2
    assert "needs --checkups, or logs of cells as they age" in done.stderr
