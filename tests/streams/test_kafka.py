"""What only Apache Kafka can show, faults, security and the creation of topics apart."""

import csv
import subprocess
import sys

import numpy as np
import pytest

from estimators.interface import Recording
from streams.messages.types import MAX_FRAME_SAMPLES
from tests.streams.pipeline import Pipeline, columns, fleet, message, messages

pytestmark = pytest.mark.kafka


def cellgauge(*arguments):
    done = subprocess.run([sys.executable, "-m", "cellgauge", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_real_log_gives_what_estimate_gives_also_across_a_kill(kafka, topics, start_worker, shared_data, tmp_path):
    data, model = shared_data / "soc" / "inr20r", tmp_path / "model"
    log = data / "test" / "us0680_25C.bdf.csv"
    cellgauge("fit", data / "train" / "dst80_25C.bdf.csv", "--capacity", 2, "--estimators", "cdkf", "--out", model)
    cellgauge("estimate", log, "--model", model, "--estimator", "cdkf", "--out", tmp_path)
    with (tmp_path / "us0680_25C.csv").open() as file:
        expected = list(csv.DictReader(file))
    recording = Recording("plain", *np.loadtxt(log, delimiter=",", skiprows=1).T)
    records = [message("plain", recording, row) for row in range(len(recording))]
    options = ("--model", model, "--estimator", "cdkf", "--session-timeout", 3, "--checkpoint-interval", 0.5)

    with Pipeline(kafka, topics) as pipeline:
        first = start_worker(kafka, *options)
        pipeline.send(records[:2000])
        pipeline.wait_until(pipeline.committed, "a checkpoint", [first])
        pipeline.send(records[2000 : len(records) // 2])
        cellgauge("replay", log, "--broker", kafka, "--prefix", topics.prefix, "--frame-size", 1)
        pipeline.wait_until(lambda: len(pipeline.results["soc"]) == 2, "both cells", [first])
        first.kill()
        pipeline.send(records[len(records) // 2 :])
        pipeline.sent += len(records)
        pipeline.wait(start_worker(kafka, *options))

    for results in pipeline.results["soc"].values():
        for name, found in columns(results, ("time_s", "soc", "soc_std")).items():
            np.testing.assert_allclose(found, [float(row[name]) for row in expected], rtol=0, atol=1e-6)


def test_every_codec_and_the_largest_messages_get_through(kafka, topics, start_worker, model, model_dir):
    cells, long = fleet(4, 100), fleet(1, MAX_FRAME_SAMPLES)["cell-0000"]
    with Pipeline(kafka, topics) as pipeline:
        for codec, cell in zip(("gzip", "snappy", "lz4", "zstd"), cells.items(), strict=True):
            pipeline.send(messages(dict([cell])), pipeline.producer(compression_type=codec, linger_ms=50))
        noise = np.random.default_rng(0).bytes(900_000)
        pipeline.send([(name.encode(), noise) for name in cells], answered=False)
        longest = {f"long-{k}": long for k in range(6)}
        pipeline.send([message(name, long, slice(None)) for name in longest])
        worker = start_worker(kafka, "--model", model_dir, "--also", "ekf", "--also", "coulomb")
        pipeline.wait(worker)
        pipeline.check(model, cells | longest)
        pipeline.wait_until(lambda: pipeline.counts["rejected"] == len(cells), "the rejections", [worker])
    assert {each["reason"] for each in pipeline.results["rejected"][None]} == {"too_large"}
