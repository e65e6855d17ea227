"""Packs of 96 in frames on Apache Kafka, beside a plain Faust agent: cell readings for a CPU second, and state."""

import argparse
import sys
import zlib

import msgspec

from benchmarks.speed.timing import compare
from benchmarks.stream.fleet import Fleet, fleets
from benchmarks.stream.peers import faust_cpu_s
from estimators.packs import PackEstimator
from estimators.packs.simulator import Pack, simulate_pack
from streams.kafka.topics import DEFAULT_PARTITIONS

CELLS, FRAME_SIZE, ROUNDS = 96, 60, 10
TIMES_THE_PEER, MOST_CELL_BYTES = 1000, 200
_PEER_CELLS = 10_000
_LATEST_START = 3000  # rows into the simulated cycle


def make_packs(fleet: Fleet) -> None:
    """Have a fleet send packs in place of cells, each at its own place in one cycle."""
    log = next(simulate_pack(Pack(CELLS, duty="bench", step_s=1), initial_soc=0.95)).recording
    names = ("voltage_v", "current_a", "temperature_c", "cell_voltages_v")
    columns = {name: getattr(log, name).tolist() for name in names}

    def send_one(cell: int, size: int) -> None:
        row, key = cell * 37 % _LATEST_START + fleet.row, f"pack-{cell}"
        frame = {name: values[row : row + size] for name, values in columns.items()}
        value = msgspec.json.encode({"cell_id": key, "time_s": list(range(fleet.row, fleet.row + size)), **frame})
        fleet.producer.produce(fleet.topics.samples, value, key, zlib.crc32(key.encode()) % DEFAULT_PARTITIONS)
        fleet.producer.poll(0)

    fleet.send_one = send_one  # type: ignore[method-assign]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=500)
    options = parser.parse_args()
    with fleets() as make_fleet:
        peer_s, fleet = faust_cpu_s(make_fleet(_PEER_CELLS)), make_fleet(options.packs)
        make_packs(fleet)
        reading_s = fleet.drain([fleet.fill_windows()], ROUNDS, FRAME_SIZE)[0] / CELLS
    what = f"both agents, a cell reading in frames of {FRAME_SIZE}"
    met = compare(what, reading_s, "Faust with filterpy, a sample", peer_s, TIMES_THE_PEER)
    cell_bytes = PackEstimator.start_pack(CELLS + 1).nbytes - PackEstimator.start_pack(CELLS).nbytes
    small = cell_bytes <= MOST_CELL_BYTES
    print(f"state for each further cell: {cell_bytes} bytes (target {MOST_CELL_BYTES}: {'met' if small else 'MISSED'})")
    return met and small


if __name__ == "__main__":
    sys.exit(not main())
