"""From a sample's send to its SoC, on Apache Kafka, beside release 0.1.0. That comes from the git history."""

import argparse
import io
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import confluent_kafka
import msgspec
import numpy as np

from benchmarks.speed.timing import at_most
from benchmarks.stream.fleet import Fleet, Process, fleets
from streams.kafka.topics import DEFAULT_PARTITIONS

RELEASE = "cd66c6f"
_QUIET_S = 2  # with no result for this long, all have come


def unpack_release(folder: Path) -> Path:
    """Its code, with a model that it has fitted."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        sys.exit(f"this needs a git clone that has commit {RELEASE}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release := folder / RELEASE)
    options = ("--simulated", "--estimators", "fused", "--out", release / "model")
    Process(folder, "cellgauge", "fit", *options, first=release).finish()
    return release


def latencies_s(fleet: Fleet, rate: float, seconds: float) -> list[float]:
    """From handing a sample to the producer until its SoC is consumed, for every cell of one partition in four."""
    ends = [confluent_kafka.TopicPartition(fleet.topics.soc, number) for number in range(0, DEFAULT_PARTITIONS, 4)]
    for each in ends:
        each.offset = fleet.consumer.get_watermark_offsets(each, 60)[1]
    fleet.consumer.assign(ends)
    fleet.consumer.poll(1)
    sent_s: list[float] = []
    found: list[float] = []
    first_row, began_s, heard_s = fleet.row, time.monotonic(), time.monotonic()
    while (now_s := time.monotonic()) < max(began_s + seconds, heard_s + _QUIET_S):
        while len(sent_s) < rate * min(now_s - began_s, seconds):
            fleet.send_one(len(sent_s) % fleet.cells, 1)
            sent_s.append(now_s)
            fleet.row = first_row + len(sent_s) // fleet.cells
        for record in fleet.consumer.consume(10_000, 0.002):
            result, heard_s = msgspec.json.decode(record.value() or b""), time.monotonic()
            index = int(result["time_s"] - first_row) * fleet.cells + int(result["cell_id"].removeprefix("cell-"))
            found.append(heard_s - sent_s[index])
    return found


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000)
    parser.add_argument("--rate", type=float, default=12_000, help="single samples a second")
    parser.add_argument("--seconds", type=float, default=30, help="for each of the two")
    options, tails_s = parser.parse_args(), []
    with fleets() as make_fleet:
        for name in (RELEASE, "this tree"):
            fleet = make_fleet(options.cells)
            worker = fleet.fill_windows(unpack_release(fleet.folder) if name == RELEASE else None)
            cpu_s = worker.cpu_s
            median_s, tail_s = np.percentile(latencies_s(fleet, options.rate, options.seconds), [50, 99])
            load = (worker.cpu_s - cpu_s) / options.seconds
            print(f"{name}: median {median_s * 1e3:.0f} ms, p99 {tail_s * 1e3:.0f} ms, at {load:.0%} of a core")
            tails_s.append(tail_s)
            worker.kill()
    ratio = tails_s[1] / tails_s[0]
    return at_most(f"p99 at {options.rate:,.0f} samples a second: {ratio:.2f} times that of {RELEASE}", ratio, 1)


if __name__ == "__main__":
    sys.exit(not main())
