"""A running deployment of an earlier release is upgraded: `python -m tests.streams.upgrade FOLDER_OF_THAT_RELEASE`.

Two workers are replaced one after the other while samples flow, as docs/operations.md has it. The pipeline is then
grown. The estimators may have changed, so this asks for no equal bits: only that every message is answered once, and
that no battery starts afresh.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

import numpy as np

from estimators.simulator import Cell, simulate
from rig.kafka import KafkaCluster
from streams.kafka.topics import Topics
from tests.brokers import WorkerProcess
from tests.streams.operating import Operator
from tests.streams.pipeline import Pipeline, columns, messages

CELLS, SAMPLES, STEP_S, TRUE_SOH = 24, 6000, 10, 0.9
FIRST_TOPICS = ("samples", "soc", "window", "soh", "rejected", "soc_state", "window_state")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    release, topics = parser.parse_args().release.resolve(), Topics()
    folder = Path(tempfile.mkdtemp(prefix="cellgauge-upgrade-"))
    print(f"Logs are in {folder}", flush=True)
    as_released = {"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1"}
    fit = [sys.executable, "-m", "cellgauge", "fit", "--simulated", "--out", folder / "model"]
    subprocess.run(fit, cwd=release, env={**os.environ, **as_released}, check=True, capture_output=True)
    cells = {
        f"cell-{k:02}": simulate(SAMPLES * STEP_S, Cell(soh=TRUE_SOH), seed=k, step_s=STEP_S).recording
        for k in range(CELLS)
    }
    unsent, workers = deque(messages(cells)), []
    total = len(unsent)

    with KafkaCluster(folder) as cluster:
        operator = Operator(cluster.address, topics)

        def start(env=None):
            options = ("--broker", cluster.address, "--model", folder / "model", "--partitions", 6)
            workers.append(WorkerProcess(folder / f"worker-{len(workers)}.log", *options, env=env))
            return workers[-1].wait_until_ready()

        try:
            old = [start(as_released), start(as_released)]
            print(operator.run("check"), end="", flush=True)
            if operator.partitions().keys() == {getattr(topics, name) for name in FIRST_TOPICS}:
                print(operator.run("repartition", "--partitions", 8, status=1), end="", flush=True)
            with Pipeline(cluster.address, topics) as pipeline:

                def feed(share):
                    pipeline.send([unsent.popleft() for _ in range(min(int(share * total), len(unsent)))])

                feed(0.6)
                pipeline.wait(*old, timeout_s=900)
                before = {name: len(columns(each, ["soc"])["soc"]) for name, each in pipeline.results["soc"].items()}
                print(operator.run("state", "export", "--out", folder / "before.gz"), end="", flush=True)
                new = []
                for worker in old:
                    feed(0.03)
                    assert worker.stop() == 0, worker.log
                    feed(0.03)
                    new.append(start())
                print(operator.run("repartition", "--partitions", 8), end="", flush=True)
                pipeline.follow_growth(8)
                feed(1)
                pipeline.wait(*new, timeout_s=900)
                pipeline.wait_until(pipeline.committed, "a checkpoint", new)
                print(operator.run("check"), end="")
                judge(pipeline, cells, before)
            assert not [line for each in workers for line in each.log.splitlines() if "afresh" in line]
            assert [worker.stop() for worker in new] == [0, 0]
            relic = WorkerProcess(
                folder / "back.log", "--broker", cluster.address, "--model", folder / "model", env=as_released
            )
            workers.append(relic)
            assert relic.wait() == 1
            print(f"The earlier release then says: {relic.log.splitlines()[-1]}")
        finally:
            for worker in workers:
                worker.kill()


def judge(pipeline, cells, before):
    jumps, errors, health = [], [], []
    for name, recording in cells.items():
        found = {
            kind: sorted(pipeline.results[kind][name], key=lambda each: each["time_s"])
            for kind in ("soc", "window", "soh")
        }
        for kind in ("soc", "window"):
            assert columns(found[kind], ["time_s"])["time_s"] == recording.time_s.tolist(), f"{kind} of {name}"
        error = np.array(columns(found["soc"], ["soc"])["soc"]) - recording.soc
        steps = np.abs(np.diff(error))
        jumps.append((steps[before[name] // 2 : before[name] - 1].max(), steps[before[name] - 1 :].max()))
        errors.append((np.abs(error[before[name] // 2 : before[name]]).max(), np.abs(error[before[name] :]).max()))
        cycles = [each["equivalent_cycles"] for each in found["soh"]]
        assert cycles == sorted(cycles), f"{name} forgot its cycles"
        known = [each["soh"] is not None for each in found["soh"]]
        assert known == sorted(known), f"{name} forgot its health"
        health.append(abs(found["soh"][-1]["soh"] - TRUE_SOH))
    worst_before, worst_after = 100 * np.max(errors, axis=0)
    step_before, step_after = 100 * np.max(jumps, axis=0)
    print(
        f"All {pipeline.sent:,} messages of {len(cells)} cells were answered, with {pipeline.repeats} repeats. "
        f"In points, before and after: the largest SoC error {worst_before:.1f} and {worst_after:.1f}, its largest "
        f"step {step_before:.1f} and {step_after:.1f}. The largest SoH error at the end: {100 * max(health):.1f}."
    )


if __name__ == "__main__":
    main()
