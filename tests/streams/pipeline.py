"""Fleets to send, the results that they must give, and plain third-party clients to send and read them with."""

import asyncio
import hashlib
import json
import math
import zlib
from collections import defaultdict
from itertools import islice

import confluent_kafka
import numpy as np

from estimators import simulator
from estimators.battery import BatteryEstimator
from estimators.flags import flag_names
from estimators.interface import Recording
from estimators.methods.slm import WindowLearner
from estimators.packs.simulator import Pack, simulate_pack
from estimators.registry import DEFAULT
from streams.kafka.connection import Connection
from streams.kafka.provisioning import Provision, create_topics
from tests.brokers import wait_for

MEASUREMENTS = ("time_s", "voltage_v", "current_a", "temperature_c")
SOC_FIELDS = (*MEASUREMENTS, "soc", "soc_std", "flags")
WINDOW_FIELDS = ("time_s", "soc", "soc_std", "predicted_voltage_v", "residual_v", "retrains")
SOH_FIELDS = ("soh", "soh_std", "capacity_ah", "resistance_ohm", "equivalent_cycles", "rul_cycles", "rul_days")
SOH_FIELDS += ("soh_energy", "reference_resistance_ohm", "resistance_growth")


def fleet(cells, samples, seed=0):
    """Simulated cells by id, each with a stretch of a drive of its own."""
    random = np.random.default_rng(seed)
    drives = [simulator.simulate(samples + 600, seed=seed + k, initial_soc=0.9).recording for k in range(min(cells, 8))]
    starts = random.integers(0, 600, cells)
    return {f"cell-{k:04}": drives[k % len(drives)][start : start + samples] for k, start in enumerate(starts)}


def pack(fault, periods=1, cells=8, seed=0, **settings):
    """A simulated pack of the simulated cell, on a bench."""
    simulated = simulate_pack(Pack(cells, duty="bench", step_s=10, faults=(fault,), **settings), seed, 0.95)
    return Recording.joined([period.recording for period in islice(simulated, periods)])


def message(cell_id, recording: Recording, rows, **extra):
    """The key and value of a sample if `rows` is an index, or of a frame if it is a slice."""
    fields = {name: getattr(recording, name)[rows].tolist() for name in MEASUREMENTS}
    if recording.cell_voltages_v is not None:
        fields["cell_voltages_v"] = recording.cell_voltages_v[rows].tolist()
    return cell_id.encode(), json.dumps({"cell_id": cell_id, **fields, **extra}).encode()


def messages(cells, seed=0, sizes=(1, 1, 1, 7, 30)):
    """All the cells' samples, interleaved in order of time, as a mix of single samples and frames."""
    random, found = np.random.default_rng(seed), []
    for cell_id, recording in cells.items():
        row = 0
        while row < len(recording):
            size = sizes[random.integers(len(sizes))]
            found.append((row, message(cell_id, recording, row if size == 1 else slice(row, row + size))))
            row += size
    return [each for _, each in sorted(found, key=lambda pair: pair[0])]


def offline(model, recording, estimator=DEFAULT, initial_soc=None):
    """What the output topics must say of one cell, from one call each on its whole log."""
    battery, learner = BatteryEstimator(model, [estimator]), WindowLearner(model)
    (stepped,), soh, rows = battery.advance(battery.start(1, initial_soc), recording.samples)
    soc = stepped.estimates
    _, window = learner.step(learner.start(1), recording.samples, soc.soc, soc.soc_std)
    flags = [list(flag_names(int(bits))) for bits in soc.flags]
    measured = [getattr(recording, name) for name in MEASUREMENTS]
    learned = (recording.time_s, window.soc, window.soc_std, window.voltage_v, window.residual_v, window.retrains)
    topics = {
        "soc": dict(zip(SOC_FIELDS, (*measured, soc.soc, soc.soc_std, flags), strict=True)),
        "window": dict(zip(WINDOW_FIELDS, learned, strict=True)),
        "soh": {"time_s": recording.time_s[soh.updated], **{k: getattr(soh, k)[soh.updated] for k in SOH_FIELDS}},
    }
    if recording.cell_voltages_v is not None:
        packs = battery.packs
        events, _ = packs.step(packs.start_pack(recording.cells_in_series), rows, recording.cell_voltages_v)
        topics["soc"] |= packs.estimates(rows, recording.cells_in_series).rounded()._asdict()
        topics["findings"] = {"time_s": [recording.time_s[event.row] for event in events]}
        topics["findings"] |= {k: [getattr(event, k) for event in events] for k in ("cell", "finding", "detail")}
    return topics


def columns(results, fields):
    """One cell's messages as a list for each field, with a row for each sample."""
    return {
        name: [value for each in results for value in (each["series"][name] if "series" in each else [each.get(name)])]
        for name in fields
    }


def assert_equal(results, expected, what):
    for name, found in columns(results, expected).items():
        assert len(found) == len(expected[name]), f"{what} has {len(found)} rows, not {len(expected[name])}"
        if name in ("flags", "finding", "detail"):
            assert found == expected[name], f"{what}: {name}"
        else:
            found = [math.nan if value is None else value for value in found]
            np.testing.assert_allclose(found, expected[name], rtol=1e-9, atol=1e-9, err_msg=f"{what}: {name}")


class Pipeline:
    """Both ends of a pipeline, through librdkafka. Reading asserts that every repeat is identical."""

    def __init__(self, broker, topics, partitions=4, replication=None):
        self.broker, self.topics = broker, topics
        self.partitions = asyncio.run(create_topics(Connection(broker), topics, Provision(partitions, replication)))
        self._table_partitions = self.partitions
        self._common = {"bootstrap.servers": broker, "log_level": 0, "reconnect.backoff.max.ms": 500}
        self._common["topic.metadata.refresh.interval.ms"] = 2000
        self._producer = self.producer()
        self._consumer = confluent_kafka.Consumer(
            {**self._common, "group.id": topics.group, "enable.auto.commit": False, "fetch.wait.max.ms": 50}
        )
        self._kinds = {
            getattr(topics, kind): kind for kind in ("soc", "window", "soh", "findings", "packs", "rejected")
        }
        self._consumer.assign([each for topic in self._kinds for each in self.partitions_of(topic, 0)])
        self._seen, self._newest, self._unassigned = {}, {}, []
        self.salt = b""
        """Another stands for a producer with another partitioner."""
        self.results = {kind: defaultdict(list) for kind in self._kinds.values()}
        self.counts = dict.fromkeys(self._kinds.values(), 0)
        self.repeats = self.sent = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._consumer.close()
        self._producer.purge()
        del self._producer

    def producer(self, **settings):
        settings = {name.replace("_", "."): value for name, value in settings.items()}
        return confluent_kafka.Producer({**self._common, "enable.idempotence": True, **settings})

    def partitions_of(self, topic, offset=confluent_kafka.OFFSET_INVALID):
        count = 1 if topic == self.topics.directory else self.partitions
        count = self._table_partitions if topic in self.topics.tables else count
        return [confluent_kafka.TopicPartition(topic, number, offset) for number in range(count)]

    def partition_of(self, key):
        return zlib.crc32(hashlib.md5(self.salt + key).digest() if self.salt else key or b"") % self.partitions

    def follow_growth(self, partitions):
        """Send to this many partitions from now on, and read their results."""
        old, self.partitions = self.partitions, partitions
        count = lambda: len(self._producer.list_topics(self.topics.samples, 60).topics[self.topics.samples].partitions)  # noqa: E731
        wait_for(lambda: count() >= partitions, "the new partitions")
        self._unassigned += [each for topic in self._kinds for each in self.partitions_of(topic, 0)[old:]]

    def _assign_new(self):
        found = self._consumer.list_topics(timeout=60).topics
        ready = [each for each in self._unassigned if each.partition in found[each.topic].partitions]
        self._consumer.incremental_assign(ready)
        self._unassigned = [each for each in self._unassigned if each not in ready]

    def send(self, records, producer=None, topic=None, answered=True):
        """`answered` says that the records are good ones, whose results `wait` is to wait for."""
        producer, errors = self._producer if producer is None else producer, []
        for key, value in records:
            partition = self.partition_of(key)
            producer.produce(
                topic or self.topics.samples, value, key, partition, on_delivery=lambda e, _: e and errors.append(e)
            )
            producer.poll(0)
            self.sent += answered
        assert producer.flush(240) == 0
        assert not errors

    def poll(self):
        if self._unassigned:
            self._assign_new()
        while batch := self._consumer.consume(5000, 0.05):
            for record in batch:
                if record.error() or record.value() is None:
                    continue  # a broker is away, and the client tries again by itself; or a pack has expired
                kind, result = self._kinds[record.topic()], json.loads(record.value())
                identity = (
                    kind,
                    record.partition(),
                    *map(result.get, ("source_offset", "source_index", "cell", "finding")),
                )
                if kind == "packs":  # its partition is not its input's
                    identity += (result["cell_id"], result["time_s"])
                if identity in self._seen:
                    assert self._seen[identity] == hash(record.value()), f"a repeat differs: {identity}"
                    self.repeats += 1
                else:
                    self._seen[identity] = hash(record.value())
                    if kind not in ("packs", "rejected"):
                        place = (kind, record.partition(), result["cell_id"])
                        assert result["source_offset"] >= self._newest.get(place, 0), f"out of order: {identity}"
                        self._newest[place] = result["source_offset"]
                    self.results[kind][result.get("cell_id")].append(result)
                    self.counts[kind] += 1
        return self.counts

    def wait_until(self, condition, what, workers=(), timeout_s=240):
        def met():
            self.poll()
            if not (done := condition()):
                for worker in workers:
                    assert worker.running, f"a worker ended:\n{worker.log}"
            return done

        logs = lambda: "\n".join(worker.log[-3000:] for worker in workers)  # noqa: E731
        wait_for(met, lambda: f"{what}; sent {self.sent}, got {self.counts}\n{logs()}", timeout_s)

    def wait(self, *workers, timeout_s=240):
        """Until both agents have answered all that was sent."""
        answered = lambda: min(self.counts["soc"], self.counts["window"]) >= self.sent  # noqa: E731
        self.wait_until(answered, "all results", workers, timeout_s)

    def committed(self):
        """Whether the workers' saved states cover both agents' input."""
        inputs = self.partitions_of(self.topics.samples) + self.partitions_of(self.topics.soc)
        try:
            return all(
                not each.metadata and max(each.offset, 0) >= self._consumer.get_watermark_offsets(each, 10)[1]
                for each in self._consumer.committed(inputs, 10)
            )
        except UnicodeDecodeError:  # there is metadata, and confluent-kafka has read past its end
            return False
        except confluent_kafka.KafkaException:
            self._consumer.list_topics(timeout=60)  # or it would ask a lost leader for minutes
            return False

    def written(self, topic):
        return sum(self._consumer.get_watermark_offsets(each, 120)[1] for each in self.partitions_of(topic))

    def read(self, topic):
        """All that a topic holds now, as (key, value)."""
        reader = confluent_kafka.Consumer({**self._common, "group.id": "reader", "enable.partition.eof": True})
        reader.assign(self.partitions_of(topic, confluent_kafka.OFFSET_BEGINNING))
        found, ended = [], set()
        while len(ended) < len(self.partitions_of(topic)):
            record = reader.poll(120)
            if not record.error():
                found.append((record.key(), record.value()))
            elif record.error().code() == confluent_kafka.KafkaError._PARTITION_EOF:
                ended.add(record.partition())
        reader.close()
        return found

    def check(self, model, cells, estimator=DEFAULT):
        """The oracle: but for identical repeats, each output topic equals the offline result, in order."""
        expected = {cell_id: offline(model, recording, estimator) for cell_id, recording in cells.items()}
        updates = {cell_id: len(each["soh"]["time_s"]) for cell_id, each in expected.items()}
        self.wait_until(lambda: all(len(self.results["soh"][k]) >= n for k, n in updates.items()), "health", (), 30)
        made = {cell_id: len(each["findings"]["cell"]) for cell_id, each in expected.items() if "findings" in each}
        self.wait_until(lambda: all(len(self.results["findings"][k]) >= n for k, n in made.items()), "findings", (), 30)
        for cell_id, topics in expected.items():
            for kind, fields in topics.items():
                # A cell that moved has results in several partitions, which are read in any order.
                results = sorted(self.results[kind][cell_id], key=lambda each: each["time_s"])
                assert_equal(results, fields, f"{kind} of {cell_id}")
