"""Running the programs that a worker is compared with. Each gives its CPU seconds for a sample."""

import sys
from pathlib import Path

import confluent_kafka

from benchmarks.stream.fleet import Fleet, Process, wait_for
from benchmarks.stream.tally import tallies

QUIX_FOLDER = Path(sys.prefix) / "peers"
"""Quix Streams pins an older confluent-kafka, so `make bench` installs it apart."""
_MEASURED_SHARE = 0.95  # of the samples; a peer tells of its last ones only when more come


def faust_cpu_s(fleet: Fleet) -> float:
    return _cpu_s(fleet, "faust_peer", fleet.send(2, 1))


def quix_cpu_s(fleet: Fleet, size: int, our_estimator: bool) -> float:
    """Long enough for a commit, which it makes every 5 s."""
    model = [fleet.folder / "model"] * our_estimator
    return _cpu_s(fleet, "quix_peer", fleet.send(3 if our_estimator else 2, size), *model, first=QUIX_FOLDER)


def floor_cpu_s(fleet: Fleet, answered: Fleet, rounds: int, size: int) -> float:
    """It writes copies of the newest results that a worker gave `answered`."""
    (folder := fleet.folder / fleet.topics.prefix).mkdir()
    for kind, topic in (("soc", answered.topics.soc), ("window", answered.topics.window)):
        end = answered.consumer.get_watermark_offsets(confluent_kafka.TopicPartition(topic, 0), 60)[1]
        answered.consumer.assign([confluent_kafka.TopicPartition(topic, 0, end - 1)])
        (folder / kind).write_bytes(answered.consumer.consume(1, 60)[0].value() or b"")
    answered.consumer.unassign()
    return _cpu_s(fleet, "floor", fleet.send(rounds, size), size)


def _cpu_s(fleet: Fleet, name: str, samples: int, *options: object, first: Path | None = None) -> float:
    """From its first tally on, which leaves its start out."""
    arguments = (fleet.broker, fleet.topics.prefix, fleet.folder / fleet.topics.prefix, *options)
    peer = Process(fleet.folder, f"benchmarks.stream.{name}", *arguments, first=first)
    try:
        wait_for(lambda: any(count >= _MEASURED_SHARE * samples for count, _ in tallies(peer.log)))
        found = tallies(peer.log)
    finally:
        peer.kill()
    (begun, begun_s), (ended, ended_s) = found[0], found[-1]
    return (ended_s - begun_s) / (ended - begun)
