"""One worker holds a large fleet for half an hour, in real time: its memory and load, and then its recovery."""

import argparse
import sys
import time

from benchmarks.speed.timing import at_most
from benchmarks.stream.fleet import fleets, wait_for

STEP_S, FRAME = 6, 10  # each cell sends a frame a minute
GROWTH_TARGET = 1.05
_SETTLING_SHARE = 1 / 3  # of the run: by then every cell has been saved and reported more than once
_SHARES = 300  # of the fleet, which send one after another


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=250_000)
    parser.add_argument("--minutes", type=int, default=30)
    options, memory_mb = parser.parse_args(), []
    with fleets() as make_fleet:
        fleet = make_fleet(options.cells, STEP_S)
        worker = fleet.fill_windows()
        began_s, filled = time.monotonic(), worker.counter("samples_out", agent="window")
        for minute in range(options.minutes):
            cpu_s, saved = worker.cpu_s, worker.counter("checkpoint_bytes")
            for share in range(_SHARES):
                for cell in range(share, fleet.cells, _SHARES):
                    fleet.send_one(cell, FRAME)
                fleet.producer.poll(0)
                if share % (_SHARES // 4) == 0:
                    worker.counter("samples_out")  # a scrape
                time.sleep(max(began_s + STEP_S * FRAME * (minute + (share + 1) / _SHARES) - time.monotonic(), 0))
            fleet.row += FRAME
            memory_mb.append(worker.memory_mb)
            waiting = (minute + 1) * FRAME * fleet.cells - (worker.counter("samples_out", agent="window") - filled)
            load = (worker.cpu_s - cpu_s) / (STEP_S * FRAME)
            print(
                f"minute {minute + 1}: {memory_mb[-1]:,.0f} MB, {load:.0%} of a core, "
                f"{(worker.counter('checkpoint_bytes') - saved) / 1e6:,.0f} MB saved, {waiting:,.0f} samples waiting",
                flush=True,
            )
        settled = int(_SETTLING_SHARE * len(memory_mb)) + 1
        growth = max(memory_mb) / max(memory_mb[:settled])
        met = at_most(f"peak memory: {growth:.3f} times that of the first {settled} minutes", growth, GROWTH_TARGET)
        fleet.producer.flush()
        wait_for(fleet.checkpointed)
        successor, ready_s, answered_s = fleet.replace(worker)
        print(
            f"after a kill: ready in {ready_s:.0f} s, all answered in {answered_s:.0f} s, {successor.memory_mb:,.0f} MB"
        )
    return met


if __name__ == "__main__":
    sys.exit(not main())
