"""What the tests of the clients share: made-up results, logs on disk, and commands as processes."""

import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import confluent_kafka
import msgspec
from aiokafka import ConsumerRecord

from streams.messages.types import Finding, Pack, PackCell, Soc, Soh
from tests.brokers import wait_for

CELLGAUGE = (sys.executable, "-m", "cellgauge")


def soc(cell_id, value=0.5, offset=0, flags=(), series=None):
    return Soc(1, cell_id, offset, "m", "cdkf", float(offset), 3.7, -1.0, 25.0, value, 0.01, flags, None, series)


def soh(cell_id, value=0.9, offset=0, life=200.0):
    known = value is not None
    figures = (value, 0.005, 2.0, 0.03, float(offset), life, life * 0.8, life * 1.3) if known else (None,) * 8
    return Soh(
        1, cell_id, offset, 0, 0.0, *figures, ("full_cycle",) if known else (), None if known else "no cycle yet"
    )


def pack(cell_id, findings=(), offset=0, count=96):
    """A table whose cell 7 has the findings, and is the weakest."""
    figures = (0.5, 0.01, 100.0, 2.0, 0.001, 0.0002, 0.0, 0.0005, 0.0, 0.002, 1.0, 0.003, 1.0, 0.02)
    cells = [PackCell(number, *figures, ()) for number in range(1, count + 1)]
    cells[6] = msgspec.structs.replace(cells[6], soc_difference=-0.04, findings=findings)
    return Pack(1, cell_id, offset, float(offset), count, 7, 0.46, 0.5, 46.0, 16000.0, None, findings, cells)


def finding(cell_id, name, offset=0, detail="cell 7 is odd"):
    return Finding(1, cell_id, offset, 0, float(offset), 7, name, detail)


def topic_of(topics, message):
    return {Soc: topics.soc, Soh: topics.soh, Pack: topics.packs, Finding: topics.findings}[type(message)]


def record(topics, message, age_s=0.0):
    sent_ms, value = int((time.time() - age_s) * 1000), msgspec.json.encode(message)
    return ConsumerRecord(topic_of(topics, message), 0, 0, sent_ms, 0, message.cell_id.encode(), value, None, 0, 0, ())


def publish(broker, topics, messages):
    """Stand in for a worker."""
    producer = confluent_kafka.Producer({"bootstrap.servers": broker})
    for name in (topics.soc, topics.soh, topics.packs, topics.findings, topics.rejected):
        producer.list_topics(name, timeout=60)
    for message in messages:
        producer.produce(topic_of(topics, message), msgspec.json.encode(message), message.cell_id)
    assert producer.flush(120) == 0


def get(url, **headers):
    """The status and text of an answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=60) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


class Running(subprocess.Popen):
    def __init__(self, log, command, **options):
        self._log = log
        with log.open("wb") as output:
            super().__init__(list(map(str, command)), stdout=output, stderr=output, **options)

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def says(self, text):
        wait_for(lambda: self.poll() is not None or text in self.output, lambda: f"{text!r} in:\n{self.output}")
        assert text in self.output, f"it ended without {text!r}:\n{self.output}"
        return self.output


@contextmanager
def running(log, *command, **options):
    """A process with all its output in the file `log`, killed at the end."""
    with Running(log, command, **options) as process:
        try:
            yield process
        finally:
            process.kill()
