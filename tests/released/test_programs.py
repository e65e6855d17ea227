"""Programs written against the release run unchanged. Today's examples run too, where they differ from its."""

import re
import signal
import sys

import numpy as np
import pytest

import cellgauge
from estimators import registry, simulator, training
from tests.brokers import ROOT, wait_for
from tests.cellgauge.files import write_log
from tests.clients import running
from tests.released.kept import KEPT
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import Pipeline, message

CLIENTS = ("producer.py", "consumer.py")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def versions(kept, today, content):
    differ = content(kept) != content(today)
    return [pytest.param(kept, id="released"), *[pytest.param(today, id="today")] * differ]


@pytest.mark.parametrize("page", versions(KEPT / "python.txt", ROOT / "docs" / "python.md", code_of))
def test_the_examples_in_the_manual_run(page, tmp_path, monkeypatch, drive):
    write_log(tmp_path / "drive.csv", drive, columns=4)
    for name, recording in zip(("cold", "warm"), simulator.laboratory((20.0, 28.0)), strict=True):
        write_log(tmp_path / f"{name}.csv", recording, columns=4)
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {})
    assert {"drive.png", "my-cell"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    "folder", versions(KEPT, ROOT / "examples", lambda at: [(at / n).read_text() for n in CLIENTS])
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


def test_a_third_partys_method_is_fitted_stored_and_run_in_files_and_streams(monkeypatch, tmp_path, drive):
    monkeypatch.syspath_prepend(KEPT)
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
