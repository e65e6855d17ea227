"""What operators do, on Apache Kafka. Workers are slow to start, so each test plays out a whole story."""

import json
import re
import subprocess
import sys
import time
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from confluent_kafka import OFFSET_END

from estimators.models.starter import starter_model
from estimators.packs.simulator import Fault
from estimators.simulator import simulate
from streams.kafka.connection import BrokerError
from streams.kafka.topics import Topics
from streams.messages.types import MAX_FRAME_SAMPLES
from streams.operations import importing
from tests.brokers import ROOT, wait_for
from tests.clients import CELLGAUGE, get, running
from tests.stores import run
from tests.streams.operating import Operator
from tests.streams.pipeline import Pipeline, columns, fleet, message, messages, offline, pack

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def batteries():
    found = fleet(11, 300) | {"pack": pack(Fault(3, resistance=1.8))[:300]}
    found["pack"].cell_voltages_v[200:, 5] -= 0.5
    return found


@pytest.fixture
def operator(kafka, topics):
    return Operator(kafka, topics)


@pytest.fixture
def start(start_worker, kafka, model_dir):
    def start(*options, model=model_dir):
        return start_worker(kafka, "--model", model, "--checkpoint-interval", 0.5, "--session-timeout", 6, *options)

    return start


def in_parts(batteries, count):
    records = messages(batteries)
    return [records[len(records) * k // count : len(records) * (k + 1) // count] for k in range(count)]


def metrics(worker):
    text = get(re.search(r"Metrics at (\S+)", worker.log)[1])[1]
    return {name: float(value) for name, value in re.findall(r"^cellgauge_(.*) (\S+)$", text, re.M)}


def settle(pipeline, *workers):
    pipeline.wait(*workers)
    pipeline.wait_until(pipeline.committed, "a checkpoint", workers)


def latest(pipeline):
    records = pipeline.read(pipeline.topics.latest)
    return {key.decode(): json.loads(value) for key, value in dict(records).items()}


def test_batteries_follow_added_partitions_and_other_partitioners(
    kafka, topics, operator, start, model, batteries, tmp_path
):
    parts, workers = in_parts(batteries, 4), [start(), start()]
    consumer = (tmp_path / "consumer", sys.executable, ROOT / "examples/consumer.py", kafka, topics.prefix)
    with Pipeline(kafka, topics) as pipeline:
        pipeline.send(parts[0])
        settle(pipeline, *(worker.wait_until_ready() for worker in workers))
        operator.add_partitions(topics.samples, 5)
        pipeline.follow_growth(5)
        pipeline.send(parts[1])
        settle(pipeline, *workers)
        assert "The workers have taken them" in operator.run("repartition", "--partitions", 7)
        pipeline.follow_growth(7)
        pipeline.send(parts[2])
        settle(pipeline, *workers)
        pipeline.salt = b"another"
        pipeline.send(parts[3])
        settle(pipeline, *workers)
        pipeline.check(model, batteries)
        assert "Batteries are moving" in "".join(worker.log for worker in workers)

        def shown():
            found = [name for worker in workers for name in metrics(worker) if name.startswith("cell_soc{")]
            return len(found) == sum(metrics(worker)['cells_tracked{agent="soc"}'] for worker in workers) == 12

        wait_for(shown, "each battery to be in one worker's metrics")
        ends = {name: each.time_s[-1] for name, each in batteries.items()}
        wait_for(lambda: {name: each["time_s"] for name, each in latest(pipeline).items()} == ends, "the latest")
        for name, newest in latest(pipeline).items():
            assert newest["soc"] == max(pipeline.results["soc"][name], key=lambda each: each["time_s"])["soc"]

        with running(*consumer) as reader:
            wait_for(lambda: reader.output.count("+/-") == pipeline.sent, lambda: reader.output[-500:])

        for row in range(6):
            pipeline.salt = b"" if row % 2 else b"another"
            pipeline.send([message(f"split-{k}", batteries["cell-0000"], row) for k in range(3)])
            settle(pipeline, *workers)
        pipeline.check(model, {f"split-{k}": batteries["cell-0000"][:6] for k in range(3)})
        assert "Batteries are split" in "".join(worker.log for worker in workers)
        assert sum(metrics(worker)["split_cells_total"] for worker in workers) >= 4
    assert "Kafka cannot remove any" in operator.run("repartition", "--partitions", 2, status=1)
    assert [worker.stop() for worker in workers] == [0, 0]


def test_a_backup_goes_on_exactly_elsewhere_and_history_is_run_again(
    kafka, topics, operator, start, model, model_dir, batteries, tmp_path, monkeypatch
):
    parts, backup, other = in_parts(batteries, 3), tmp_path / "backup.gz", Topics(f"{topics.prefix}-new")
    target, worker = Operator(kafka, other), start()
    with Pipeline(kafka, topics) as first, Pipeline(kafka, other, partitions=3) as second:
        first.send(parts[0])
        first.wait(worker)
        assert "Exported 12 batteries" in operator.run("state", "export", "--out", backup)
        monkeypatch.setattr(importing, "_GROUP_PATIENCE_S", 0)
        assert "stop the workers first" in operator.run("state", "import", backup, status=1)

        second.salt = b"another"
        second.send([(b"junk", b"{}")] * 500, answered=False)
        second.send(parts[0][-30:], answered=False)  # a mirror's last messages, at offsets of its own
        second.send(parts[1])
        with monkeypatch.context() as patch:
            patch.setattr(importing._Writer, "finish", Mock(side_effect=BrokerError("cut off")))
            target.run("state", "import", backup, status=1)
        assert "was interrupted" in target.run("check", status=1)
        assert "Imported 12 batteries" in target.run("state", "import", backup)
        successor = start("--prefix", other.prefix)
        second.send(parts[2])
        settle(second, successor)
        assert successor.stop() == 0
        first.poll()
        for kind, results in first.results.items():
            for name, each in results.items():
                second.results[kind][name] += each
        second.check(model, batteries)
        assert len(latest(second)) == 12
        assert "Kept the later state that was there of 12" in target.run("state", "import", backup)

        time.sleep(0.01)  # Kafka's timestamps are in ms
        since_s, again = time.time(), Topics(f"{topics.prefix}-again")
        first.send(parts[1])
        settle(first, worker)
        first.salt = b"another"
        first.send(parts[2])
    options = ["--to-prefix", again.prefix, "--since", since_s]
    assert f"Copied {len(parts[1] + parts[2])} messages" in operator.run("reprocess", *options, "--copy-only")
    options += ["--broker", kafka, "--prefix", topics.prefix, "--model", model_dir, "--estimator", "ekf"]
    done = subprocess.run([*CELLGAUGE, "reprocess", *map(str, options)], capture_output=True, text=True)
    assert (done.returncode, "Copied 0 messages" in done.stdout) == (0, True), done.stderr
    with Pipeline(kafka, again) as third:
        third.sent = len(parts[1] + parts[2])
        third.wait(timeout_s=30)
        had = {name: len(columns(each, ["soc"])["soc"]) for name, each in second.results["soc"].items()}
        now = {name: len(columns(each, ["soc"])["soc"]) for name, each in third.results["soc"].items()}
        third.check(model, {name: each[had[name] - now[name] :] for name, each in batteries.items()}, "ekf")
    for others, words in (
        (["--model", model_dir, "--estimator", "ekf"], "nothing new to answer"),
        (["--model", model_dir], "has the results of ekf"),
        (["--chemistry", "nmc", "--capacity", 2.5, "--estimator", "ekf"], "has the results of another model"),
    ):
        done = subprocess.run(
            [*CELLGAUGE, "reprocess", *map(str, options[:-4] + others)], capture_output=True, text=True
        )
        assert words in done.stdout + done.stderr
        assert "The new results" not in done.stdout
    assert "samples of its own" in operator.run("reprocess", "--to-prefix", other.prefix, "--copy-only", status=1)


def test_deleted_state_is_saved_again_or_else_refused_until_it_is_restored(
    kafka, topics, operator, start, model, batteries, tmp_path
):
    parts, backup, worker = in_parts(batteries, 3), tmp_path / "backup.gz", start()
    with Pipeline(kafka, topics) as pipeline:
        pipeline.send(parts[0])
        settle(pipeline, worker)
        operator.configure(topics.window_state, {"cleanup.policy": "delete"})
        operator.delete_records(pipeline.partitions_of(topics.window_state, OFFSET_END))
        operator.delete_topics(topics.soc_state, topics.directory)
        worker.wait_for_log("Lost state", count=8).wait_for_log("must have cleanup.policy=compact")
        assert metrics(worker)['state_losses_total{agent="soc"}'] == 4
        wait_for(lambda: metrics(worker)["setup_problems"] == 1, "the fault to be counted")
        operator.configure(topics.window_state, {"cleanup.policy": "compact"})
        wait_for(lambda: "12 batteries are listed" in operator.run("check", status=None), "all to be saved again")
        assert "Exported 12" in operator.run("state", "export", "--out", backup)
        pipeline.send(parts[1])
        settle(pipeline, worker)
        assert worker.stop() == 0

        operator.delete_topics(topics.soc_state)
        pipeline.send(parts[2])
        assert "state import" in operator.run("check", status=1)
        refuser = start()
        assert refuser.wait() == 1
        assert "--allow-lost-state" in refuser.log
        assert "is missing from" in operator.run("state", "export", "--out", backup, status=1)
        assert "has the last sample of 12" in operator.run("state", "import", backup)
        pipeline.wait(start())
        pipeline.check(model, batteries)
        assert pipeline.repeats >= 2 * len(parts[1])


def test_lost_input_a_rewind_a_renamed_model_and_large_results_are_told_of_and_survived(
    kafka, topics, operator, start, model, model_dir, batteries
):
    operator.create_topics(4, topics.soc, max_message_bytes=1_000_000)
    named = [message(name, each, slice(100), model="old") for name, each in batteries.items()]
    worker = start(model=f"old={model_dir}")
    with Pipeline(kafka, topics) as pipeline:
        pipeline.send(named)
        settle(pipeline, worker)
        assert worker.stop() == 0
        pipeline.send([(b"cell-0000", b"{}")] * 7, answered=False)
        lost, *others = sorted(
            pipeline.partitions_of(topics.samples, OFFSET_END),
            key=lambda each: each.partition != pipeline.partition_of(b"cell-0000"),
        )
        operator.delete_records([lost])
        operator.delete_group()
        operator.rewind(others)
        said = operator.run("check", status=1)
        assert "were deleted unread" in said
        assert "was rewound" in said

        also = [part for name in ("ekf", "cdkf", "coulomb") for part in ("--also", name)]
        worker = start(*also, model=f"new={model_dir}")
        long = fleet(1, MAX_FRAME_SAMPLES)["cell-0000"]
        pipeline.send([message(name, each, slice(100, None), model="old") for name, each in batteries.items()])
        pipeline.send([message("long", long, slice(None), model="old")])
        pipeline.wait(worker)
        pipeline.check(model, batteries | {"long": long})
        assert len(json.dumps(pipeline.results["soc"]["long"], separators=(",", ":"))) > 1_000_000
        assert metrics(worker)['lost_messages_total{agent="soc"}'] == 7
        for line in ("Lost input", "cellgauge reprocess", "has no model 'old'"):
            assert line in worker.log

        day = simulate(5 * 3600, seed=3, initial_soc=0.9, step_s=10).recording
        day = replace(day, time_s=day.time_s + 1.7e9)
        rows = np.r_[0:60, 1300:1400, 60:1300, 1400:1500]
        pipeline.send([message("buffered", day[rows], slice(at, at + 20)) for at in range(0, len(rows), 20)])
        pipeline.wait(worker)
    found = columns(pipeline.results["soc"]["buffered"], ("soc", "flags"))
    assert all("late" in flags for flags in found["flags"][160:1400])
    assert found["soc"][1400:] == pytest.approx(offline(model, day[np.r_[0:60, 1300:1500]])["soc"]["soc"][160:])


def test_events_reach_a_running_worker_in_the_batterys_own_partition(kafka, topics, start, batteries):
    def tell(action, *options):
        run("battery", action, "pack", "--broker", kafka, "--prefix", topics.prefix, *options)
        pipeline.sent += 1
        pipeline.wait(worker)

    def kept(topic):
        return dict(pipeline.read(topic)).get(b"pack")

    with Pipeline(kafka, topics) as pipeline:
        worker, pipeline.salt = start(), b"another partitioner"
        pipeline.send(messages({"pack": batteries["pack"]}))
        pipeline.wait(worker)
        tell("test", "--capacity", 2)
        wait_for(lambda: round(json.loads(kept(topics.latest) or "{}").get("soh") or 0, 1) == 0.8, "the tested SoH")
        tell("reset")
        tell("describe", "--chemistry", "nca", "--capacity", 2.4)
        worker.kill()
        worker = start()
        pipeline.send([message("pack", batteries["pack"], slice(0, 50))])
        pipeline.wait(worker)
        result = pipeline.results["soc"]["pack"][-1]
        assert result["soc"] == offline(starter_model("nca", 2.4), batteries["pack"][:50])["soc"]["soc"][-1]
        tell("retire")
        tables = (topics.latest, topics.packs)
        wait_for(lambda: not any(map(kept, tables)), "the battery to leave the compacted topics")
        for topic in (topics.soc_state, topics.window_state):
            wait_for(lambda topic=topic: not any(dict(pipeline.read(topic)).values()), "its state to go")
        assert "moving" not in worker.log


def test_the_faust_example_reads_results_and_findings(kafka, topics, tmp_path, monkeypatch):
    low = {"cell_id": "a", "source_offset": 1, "soc": 0.1, "soc_std": 0.01, "a_later_field": 1}
    finding = {"cell_id": "p", "source_offset": 1, "source_index": 0, "cell": 3, "finding": "low_charge", "detail": "x"}
    monkeypatch.setenv("BROKER", kafka)
    monkeypatch.setenv("PREFIX", topics.prefix)
    app = (sys.executable, ROOT / "examples/faust_app.py", "worker", "--without-web")
    with Pipeline(kafka, topics, partitions=1) as pipeline:
        for topic, one in ((topics.soc, low), (topics.findings, finding)):
            sent = [one, one, {**one, "cell_id": "last", "source_offset": 2}]
            pipeline.send([(each["cell_id"].encode(), json.dumps(each).encode()) for each in sent], topic=topic)
    with running(tmp_path / "log", *app, cwd=tmp_path) as process:
        process.says("'last' is low")
        said = process.says("'last' has low_charge")
    assert (said.count("'a' is low: 10%"), said.count("'p' has low_charge: x")) == (1, 1)
