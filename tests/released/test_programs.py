"""Programs written against a release run unchanged. Today's examples run too, where they differ from every release's.

The `.txt` files are the release's pages of those names, or the part of one that has code.
"""

import re
import shlex
import signal
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import cellgauge
from cellgauge.cli import cli
from estimators import registry, simulator, training
from estimators.packs.simulator import Fault
from tests.brokers import ROOT, wait_for
from tests.cellgauge.files import write_log
from tests.clients import running
from tests.released.kept import RELEASES, V0_1, V0_2
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import Pipeline, message, pack

CLIENTS = ("producer.py", "consumer.py")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def versions(kept, today, content):
    """Of each release's file or folder `kept`, and `today`, those whose content is new."""
    found = {}
    for name, path in {**{release.name: release / kept for release in RELEASES}, "today": today}.items():
        found.setdefault(content(path), pytest.param(path, id=name))
    return list(found.values())


@pytest.mark.parametrize("page", versions("python.txt", ROOT / "docs" / "python.md", code_of))
def test_the_examples_in_the_manual_run(page, tmp_path, monkeypatch, drive):
    write_log(tmp_path / "drive.csv", drive, columns=4)
    for name, recording in zip(("cold", "warm"), simulator.laboratory((20.0, 28.0)), strict=True):
        write_log(tmp_path / f"{name}.csv", recording, columns=4)
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {})
    assert {"drive.png", "my-cell"} <= {path.name for path in tmp_path.iterdir()}


def test_the_tutorial_runs(tmp_path, monkeypatch):
    """All but its `demo`, which takes ten seconds. The surface holds that command's flags."""
    page, names = V0_2 / "tutorial.txt", {}
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"```sh\ncellgauge (?!demo)(.*)\n```", page.read_text(encoding="utf-8")):
        done = CliRunner().invoke(cli, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == 0, done.output
    with pytest.warns(UserWarning, match="count"):
        exec(code_of(page), names)
    assert names["weak"].findings.to_dict() == {5: "low_capacity", 11: "high_resistance"}
    assert {"cell.csv", "pack.cells.csv", "pack.events.csv", "life.csv"} <= {
        path.name for path in tmp_path.glob("results/*")
    }


def test_the_example_of_a_forecast_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_of(V0_2 / "remaining-life.txt"), {})
    assert (tmp_path / "life.png").exists()


@pytest.mark.parametrize(
    "folder", versions(".", ROOT / "examples", lambda at: tuple((at / n).read_text() for n in CLIENTS))
)
def test_the_example_clients_work_with_a_worker(folder, embedded, topics, start_worker, model_dir, tmp_path):
    worker = start_worker(embedded, "--model", model_dir)
    producer, consumer = ((tmp_path / name, sys.executable, folder / name, embedded, topics.prefix) for name in CLIENTS)
    with Pipeline(embedded, topics) as pipeline, running(*producer) as sender, running(*consumer) as reader:
        assert sender.wait() == 0, sender.output
        pipeline.wait_until(lambda: pipeline.counts["soc"] == 60, "results", [worker])
        wait_for(lambda: reader.poll() is not None or reader.output.count("'rack1-07': ") == 60, lambda: reader.output)
        reader.send_signal(signal.SIGINT)
        assert reader.wait() == 0, reader.output


def test_the_faust_example_reads_a_workers_results_and_findings(embedded, topics, model, tmp_path, monkeypatch):
    log = pack(Fault(3, resistance=1.8))[:300]
    low = simulator.simulate(60, initial_soc=0.08).recording
    stages = Stages({"m": model}).send([message("p", log, slice(None)), message("a", low, slice(None))])
    monkeypatch.setenv("BROKER", embedded)
    monkeypatch.setenv("PREFIX", topics.prefix)
    with Pipeline(embedded, topics) as pipeline:
        pipeline.send(stages.topics[TOPICS.soc], topic=topics.soc)
        pipeline.send(stages.topics[TOPICS.findings], topic=topics.findings)
    app = (sys.executable, V0_2 / "faust_app.py", "worker", "--without-web")
    with running(tmp_path / "log", *app, cwd=tmp_path) as process:
        process.says("'a' is low")
        process.says("'p' has high_resistance")


def test_a_third_partys_method_is_fitted_stored_and_run_in_files_and_streams(monkeypatch, tmp_path, drive):
    monkeypatch.syspath_prepend(V0_1)
    monkeypatch.setitem(registry.REGISTRY, "counter", registry.Entry("counter", "Counter"))
    lines, options = [], {"counter": {"unknown_std": 0.25}}
    fitted = training.fit(simulator.laboratory((25.0,)), simulator.CAPACITY_AH, ["counter"], lines.append, options)
    assert "counter: gain 1.00" in lines
    cellgauge.save_model(fitted, tmp_path / "model")
    model = cellgauge.load_model(tmp_path / "model")

    soc, _, _ = cellgauge.estimate(drive, model, "counter", 0.9)
    np.testing.assert_allclose(soc, drive.soc, atol=0.01)
    _, soc_std, flags = cellgauge.estimate(drive[:1], model, "counter")
    assert soc_std[0] == pytest.approx(0.25, abs=0.02)
    assert "converging" in cellgauge.flag_names(flags[0])

    stages = Stages({"m": model}, ("counter",)).send([message("a", drive, slice(100), initial_soc=0.9)])
    stages.restart({"m": model}, ("counter",))
    assert stages.send([message("a", drive, 100)]).results(TOPICS.soc)[-1]["soc"] == soc[100]
