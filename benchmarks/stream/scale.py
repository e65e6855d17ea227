"""How the worker scales on Apache Kafka: cost, state and recovery for two fleet sizes, and a second worker."""

import argparse
import statistics
import sys
import time
from operator import sub

from benchmarks.speed.timing import at_most
from benchmarks.stream.fleet import Fleet, Worker, fleets
from estimators.methods.slm.window import RETRAIN_EVERY
from streams.runtime.checkpoints import SAMPLES_PER_SAVE

COST_TARGET, STATE_TARGET_BYTES, CHANGELOG_TARGET_BYTES, REPLACEMENT_TARGET_S = 1.25, 16_000, 200, 20
FRAME = RETRAIN_EVERY  # as in the frames that fill the windows
ROUNDS = SAMPLES_PER_SAVE // FRAME  # from one save of every cell's state to the next


def measure(fleet: Fleet) -> tuple[Worker, float, list[bool]]:
    """Work off a backlog with one save. Gives the CPU time for a sample, and whether the sizes are in bounds."""
    worker, name = fleet.fill_windows(), f"{fleet.cells:,} cells"

    def saved() -> tuple[float, int, int]:
        """The changelogs' bytes, the number of states in them, and the samples that those cover."""
        time.sleep(1)  # a checkpoint is counted a moment after its commit
        return worker.counter("checkpoint_bytes"), fleet.count(fleet.topics.soc_state), FRAME * fleet.saved_count()

    before = saved()
    cpu_s = fleet.drain([worker], ROUNDS, FRAME)[0]
    size, states, samples = map(sub, saved(), before)
    state, logged = size / states, size / samples
    print(f"{name}, frames of {FRAME}: {cpu_s * 1e6:.2f} µs a sample, in {worker.memory_mb:,.0f} MB")
    met = [
        at_most(f"{name}: {state:,.0f} bytes of state a cell", state, STATE_TARGET_BYTES),
        at_most(f"{name}: {logged:,.0f} changelog bytes a sample", logged, CHANGELOG_TARGET_BYTES),
    ]
    return worker, cpu_s, met


def replace(fleet: Fleet, worker: Worker) -> tuple[Worker, float, str]:
    """Half way to the next save. Gives the successor, the seconds until it has answered each cell, and a report."""
    fleet.drain([worker], ROUNDS // 2, FRAME)
    successor, ready_s, answered_s = fleet.replace(worker)
    report = f"{fleet.cells:,} cells: ready {ready_s:.0f} s after a kill, all answered after {answered_s:.0f} s"
    return successor, answered_s, report


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000, help="the smaller fleet; the larger is ten times that")
    cells = parser.parse_args().cells
    with fleets() as make_fleet:
        fleet = make_fleet(cells)
        worker, small_s, met = measure(fleet)
        worker, seconds, report = replace(fleet, worker)
        met.append(at_most(report, seconds, REPLACEMENT_TARGET_S))

        alone_s = fleet.drain([worker], 3, 60)[1]
        second = fleet.start_worker().wait_until_ready()
        print(f"two workers do {alone_s / fleet.drain([worker, second], 3, 60)[1]:.2f} times the samples/s of one")
        worker.kill()
        second.kill()

        fleet = make_fleet(10 * cells)
        worker, large_s, also_met = measure(fleet)
        worker, _, report = replace(fleet, worker)
        worker.kill()
        print(report)

        # Again, as a machine's speed drifts. The cells are new each time, since `fused` costs more until it settles.
        ratio = large_s / statistics.mean([small_s, measure(make_fleet(cells))[1]])
        met += [*also_met, at_most(f"ten times the cells: {ratio:.2f} times the cost a sample", ratio, COST_TARGET)]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
