"""The worker as a process, on the embedded broker."""

import base64

import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from estimators.packs.simulator import Fault
from rig.kafka import free_port
from tests.streams.pipeline import Pipeline, fleet, message, messages, pack

QUICK = ("--session-timeout", 3)


def test_results_equal_the_offline_ones_across_a_kill_and_bad_messages(
    embedded, topics, start_worker, model, model_dir
):
    cells = fleet(7, 300) | {"pack": pack(Fault(3, resistance=1.8))[:300]}
    cells["pack"].cell_voltages_v[90:, 5] -= 0.5
    records = messages(cells)
    with Pipeline(embedded, topics) as pipeline:
        first = start_worker(embedded, "--model", model_dir, *QUICK)
        pipeline.send(records[:100])
        pipeline.wait(first)
        pipeline.wait_until(pipeline.committed, "a checkpoint", [first])
        pipeline.send([(b"cell-0000", b"{\xff"), (b"cell-0001", None)], answered=False)
        pipeline.send(records[100:200])
        pipeline.wait(first)
        first.kill()
        second = start_worker(embedded, "--model", model_dir, *QUICK)
        pipeline.send(records[200:])
        pipeline.wait(second)
        pipeline.check(model, cells)
        assert second.stop() == 0
        assert pipeline.committed()

    found = {(each["cell"], each["finding"]) for each in pipeline.results["findings"]["pack"]}
    assert found >= {(3, "high_resistance"), (6, "abrupt_change")}
    assert "abrupt_change" in pipeline.results["packs"]["pack"][-1]["cells"][5]["findings"]
    rejected = {each["reason"]: each for each in pipeline.results["rejected"][None]}
    assert base64.b64decode(rejected["broken_json"]["value"]) == b"{\xff"
    assert rejected["tombstone"]["value"] is None
    assert "Traceback" not in second.log


def test_an_idle_cell_expires_and_frees_its_place(embedded, topics, start_worker, drive):
    with Pipeline(embedded, topics) as pipeline:
        options = ("--chemistry", "nmc", "--capacity", 2, "--max-cells", 1, "--expire-after", 1, "--also", "coulomb")
        worker = start_worker(embedded, *options, *QUICK)
        pipeline.send([message("old", pack(Fault(1)), 0)])
        pipeline.wait(worker)
        for changelog in (topics.soc_state, topics.window_state, topics.packs, topics.latest):
            deleted = lambda name=changelog: list(dict(pipeline.read(name)).values()) == [None]  # noqa: E731
            pipeline.wait_until(deleted, "the state to be deleted", [worker])
        pipeline.send([message("new", drive, 0)])
        pipeline.wait(worker)
    assert list(pipeline.results["soc"]["new"][0]["others"]) == ["coulomb"]


def test_newer_state_is_refused_by_name(embedded, topics, start_worker, model_dir):
    with Pipeline(embedded, topics) as pipeline:
        pipeline.send([(b"writer:cell", b"cg\x04" + bytes(20))], topic=topics.soc_state)
        worker = start_worker(embedded, "--model", model_dir, *QUICK)
        assert worker.wait() == 1
    assert "Error: the saved state has format version 4" in worker.log


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "give --model DIR, or --chemistry"),
        ("--chemistry nmc", "give --model DIR, or --chemistry"),
        ("--model a={dir} --model a={dir}", "a name of its own"),
        ("--model {dir}/missing", "missing"),
        ("--model {dir} --estimator narx", "not fitted for 'narx'"),
        ("--model {dir} --prefix a/b", "topic prefix"),
        ("--model {dir} --sasl-mechanism plain", "SASL needs"),
        ("--model {dir}", "cannot reach a Kafka broker"),
    ],
)
def test_mistakes_are_named(model_dir, arguments, complaint):
    given = [each.format(dir=model_dir) for each in arguments.split()]
    result = CliRunner().invoke(cli, ["worker", "--broker", f"127.0.0.1:{free_port()}", *given])
    assert result.exit_code in (1, 2)
    assert complaint in result.output
