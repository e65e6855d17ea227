"""Fixtures for brokers and worker processes. Tests share a broker, and each has topics of its own."""

import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest

from rig.kafka import KafkaCluster, KafkaUnavailable, jars
from streams.kafka.embedded import embedded_broker
from streams.kafka.topics import Topics

ROOT = Path(__file__).parent.parent


def wait_for(condition, what, timeout_s=240):
    """Poll until `condition()` is true, and give its value. `what` may be a function, to describe a failure late."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what() if callable(what) else what}"
        time.sleep(0.05)
    return value


class WorkerProcess:
    """`cellgauge worker ARGUMENTS`, with all its output in the file `log`."""

    def __init__(self, log, *arguments, env=None, module="cellgauge"):
        self._log = Path(log)
        with self._log.open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", module, "worker", *map(str, arguments)],
                stdout=output,
                stderr=output,
                cwd=ROOT,
                env={**os.environ, **(env or {})},
            )

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def running(self):
        return self.process.poll() is None

    def wait_for_log(self, text, count=1):
        wait_for(lambda: not self.running or self.log.count(text) >= count, lambda: f"{text!r} in:\n{self.log}")
        assert self.log.count(text) >= count, f"the worker ended without {text!r}:\n{self.log}"
        return self

    def wait_until_ready(self):
        return self.wait_for_log("Ready")

    def stop(self):
        """Ask the worker to end, and give its exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.wait()

    def wait(self):
        wait_for(lambda: not self.running, lambda: f"the worker to end:\n{self.log}")
        return self.process.returncode

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def embedded():
    """HOST:PORT of a fresh embedded broker."""
    with embedded_broker() as address:
        yield address


@pytest.fixture(scope="session")
def kafka_jars():
    """Skips where Apache Kafka cannot be had, except in CI."""
    try:
        return jars()
    except KafkaUnavailable as reason:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(reason))


@pytest.fixture(scope="session")
def kafka_cluster(kafka_jars, tmp_path_factory):
    with KafkaCluster(tmp_path_factory.mktemp("kafka")) as cluster:
        yield cluster


@pytest.fixture
def kafka(kafka_cluster):
    """HOST:PORT of Apache Kafka, which creates no topic by itself. Mark the test with `pytest.mark.kafka`."""
    return kafka_cluster.address


@pytest.fixture
def topics():
    return Topics(f"test-{uuid.uuid4().hex[:8]}")


@pytest.fixture
def start_worker(topics, tmp_path):
    """`start_worker(broker, "--model", model_dir, ...)` gives a `WorkerProcess` on `topics`, killed after the test."""
    started = []

    def start(broker, *arguments, **options):
        common = ("--broker", broker, "--prefix", topics.prefix, "--partitions", 4)
        started.append(WorkerProcess(tmp_path / f"worker-{len(started)}.log", *common, *arguments, **options))
        return started[-1]

    yield start
    for worker in started:
        worker.kill()
