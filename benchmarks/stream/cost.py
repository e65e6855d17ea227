"""Both agents with the defaults on Apache Kafka, beside a plain Faust agent: cost for each sample, and latency."""

import argparse
import sys
import time

import confluent_kafka
import msgspec
import numpy as np

from benchmarks.speed.timing import compare
from benchmarks.stream.fleet import Fleet, Process, fleets, wait_for
from benchmarks.stream.peer import REPORT_EVERY
from streams.kafka.topics import DEFAULT_PARTITIONS

LATENCY_TARGET_S = 0.25


def peer_cpu_s(fleet: Fleet) -> float:
    samples = fleet.send(max(2, 20_000 // fleet.cells), 1)
    peer = Process(fleet.folder, "benchmarks.stream.peer", fleet.broker, fleet.topics.prefix, fleet.folder / "peer")

    def progress() -> tuple[int, float]:
        return peer.log.count("answered") * REPORT_EVERY, peer.cpu_s

    try:
        wait_for(lambda: progress()[0], 0.01)
        first = progress()
        wait_for(lambda: progress()[0] > samples - REPORT_EVERY, 0.01)
        last = progress()
    finally:
        peer.kill()
    return (last[1] - first[1]) / (last[0] - first[0])


def latencies_s(fleet: Fleet, rate: float, seconds: float) -> list[float]:
    """From handing a sample to the producer until its SoC is consumed, for every cell of one partition in four."""
    ends = [confluent_kafka.TopicPartition(fleet.topics.soc, number) for number in range(0, DEFAULT_PARTITIONS, 4)]
    for each in ends:
        each.offset = fleet.consumer.get_watermark_offsets(each, 60)[1]
    fleet.consumer.assign(ends)
    fleet.consumer.poll(1)
    sent_s: list[float] = []
    found: list[float] = []
    first_time_s, began_s, heard_s = fleet.time_s, time.monotonic(), time.monotonic()
    while (now_s := time.monotonic()) < max(began_s + seconds, heard_s + 2):
        while len(sent_s) < rate * min(now_s - began_s, seconds):
            fleet.send_one(len(sent_s) % fleet.cells, 1)
            sent_s.append(now_s)
            fleet.time_s = first_time_s + len(sent_s) // fleet.cells
        for record in fleet.consumer.consume(10_000, 0.002):
            result, heard_s = msgspec.json.decode(record.value() or b""), time.monotonic()
            index = int(result["time_s"] - first_time_s) * fleet.cells + int(result["cell_id"].removeprefix("cell-"))
            found.append(heard_s - sent_s[index])
    return found


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=30, help="how long latency is measured for")
    options = parser.parse_args()
    with fleets() as make_fleet:
        peer_s, peer = peer_cpu_s(make_fleet(options.cells)), "Faust with filterpy"
        fleet = make_fleet(options.cells)
        worker = fleet.fill_windows()
        met = [compare("both agents, frames of 60", fleet.drain([worker], 3, 60)[0], peer, peer_s, 30)]
        cpu_s, wall_s = fleet.drain([worker], 40, 1)
        met.append(compare("both agents, one sample a message", cpu_s, peer, peer_s, 8))
        p50, p99 = np.percentile(latencies_s(fleet, 0.5 / wall_s, options.seconds), [50, 99])
        met.append(p99 < LATENCY_TARGET_S)
        print(
            f"latency at half of full load, {0.5 / wall_s:,.0f} messages/s: median {p50 * 1e3:.0f} ms, "
            f"p99 {p99 * 1e3:.0f} ms (target {LATENCY_TARGET_S * 1e3:.0f}: {'met' if met[-1] else 'MISSED'})"
        )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
