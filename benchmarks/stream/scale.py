"""How the worker scales on Apache Kafka: cost, state, memory and recovery for two fleet sizes, and a second worker."""

import argparse
import sys
import time

from benchmarks.stream.fleet import Fleet, Worker, fleets, wait_for

COST_TARGET, STATE_TARGET_BYTES, REPLACEMENT_TARGET_S, GROWTH_TARGET = 1.5, 8000, 20, 1.1
FRAME = 10


def verdict(text: str, value: float, limit: float) -> bool:
    print(f"{text} (target {limit:g}: {'met' if value <= limit else 'MISSED'})", flush=True)
    return value <= limit


def measure(fleet: Fleet, samples: int) -> tuple[Worker, float, list[bool]]:
    """Work off three backlogs; give the CPU time for each sample, and whether state and memory are as they should."""
    worker, name = fleet.fill_windows(), f"{fleet.cells:,} cells"
    state_bytes = worker.counter("checkpoint_bytes") / fleet.cells
    costs, memory, rounds = [], [], max(samples // FRAME // fleet.cells, 1)
    for _ in range(3):
        costs.append(fleet.drain([worker], rounds, FRAME)[0])
        memory.append(worker.memory_mb)
    logged = (worker.counter("checkpoint_bytes") / fleet.cells - state_bytes) / (3 * rounds * FRAME)
    print(f"{name}, frames of {FRAME}: {min(costs) * 1e6:.1f} µs and {logged:,.0f} changelog bytes a sample")
    sizes = ", ".join(f"{each:.0f}" for each in memory)
    met = [
        verdict(f"{name}: {state_bytes:,.0f} bytes of state a cell", state_bytes, STATE_TARGET_BYTES),
        verdict(f"{name}: {sizes} MB after each backlog; growth", memory[-1] / memory[0], GROWTH_TARGET),
    ]
    return worker, min(costs), met


def replace(fleet: Fleet, worker: Worker) -> tuple[Worker, float]:
    """Kill the worker and start another; give the seconds until the new one has answered a sample."""
    worker.kill()
    began_s, successor = time.monotonic(), fleet.start_worker()
    fleet.send(1, 1)
    wait_for(lambda: successor.counter("samples_out", agent="soc"))
    seconds = time.monotonic() - began_s
    wait_for(fleet.checkpointed)
    return successor, seconds


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000, help="the smaller fleet; the larger is ten times that")
    cells = parser.parse_args().cells
    with fleets() as make_fleet:
        fleet = make_fleet(cells)
        worker, small_s, met = measure(fleet, 100 * cells)
        worker, seconds = replace(fleet, worker)
        met.append(verdict(f"{cells:,} cells: estimates {seconds:.1f} s after a kill", seconds, REPLACEMENT_TARGET_S))

        alone_s = fleet.drain([worker], 2, 60)[1]
        second = fleet.start_worker().wait_until_ready()
        print(f"two workers do {alone_s / fleet.drain([worker, second], 2, 60)[1]:.2f} times the samples/s of one")
        worker.kill()
        second.kill()

        fleet = make_fleet(10 * cells)
        worker, large_s, also_met = measure(fleet, 100 * cells)
        ratio = large_s / small_s
        met += [*also_met, verdict(f"ten times the cells: {ratio:.2f} times the cost a sample", ratio, COST_TARGET)]
        print(f"{fleet.cells:,} cells: estimates {replace(fleet, worker)[1]:.1f} s after a kill")
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
