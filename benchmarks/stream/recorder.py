"""CPU for a sample in `serve --broker`, beside the worker whose results it records in SQLite."""

import argparse
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from benchmarks.speed.timing import compare
from benchmarks.stream.cost import BACKLOGS
from benchmarks.stream.fleet import Process, fleets, wait_for

TARGET = 5  # times less than the worker's


def recorded(store: Path) -> int:
    with closing(sqlite3.connect(store, 60)) as connection:
        return connection.execute("SELECT total(samples) FROM batteries").fetchone()[0]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000)
    cells, met = parser.parse_args().cells, []
    with fleets() as make_fleet:
        fleet = make_fleet(cells)
        worker, store = fleet.fill_windows(), fleet.folder / "store.db"
        options = ("--store", store, "--broker", fleet.broker, "--prefix", fleet.topics.prefix, "--web-port", 0)
        service = Process(fleet.folder, "cellgauge", "serve", *options)

        def has_all() -> bool:
            return "http" in service.log and recorded(store) >= fleet.row * cells

        try:
            wait_for(has_all)
            for name, (size, rounds, _) in BACKLOGS.items():
                before_s = service.cpu_s
                worker_s = fleet.drain([worker], 3 * rounds, size)[0]
                wait_for(has_all, 1)
                service_s = (service.cpu_s - before_s) / (3 * rounds * size * cells)
                met.append(compare(f"serve, {name}", service_s, "the worker", worker_s, TARGET))
        finally:
            service.kill()
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
