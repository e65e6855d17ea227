"""CPU for a sample in both agents, with the defaults on Apache Kafka: beside Faust, Quix Streams and bare aiokafka."""

import argparse
import sys

from benchmarks.speed.timing import compare
from benchmarks.stream.fleet import fleets
from benchmarks.stream.peers import QUIX_FOLDER, faust_cpu_s, floor_cpu_s, quix_cpu_s

# The samples in a message, the messages for each cell, and how many times the Faust agent's speed is wanted.
# Each backlog has enough samples for the state to be saved.
BACKLOGS = {"frames of 60": (60, 4, 200), "one sample a message": (1, 100, 50)}


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000)
    cells, met = parser.parse_args().cells, []
    with fleets() as make_fleet:
        fleet, ours_s = make_fleet(cells), {}
        worker = fleet.fill_windows()
        for name, (size, rounds, target) in BACKLOGS.items():
            faust_s = faust_cpu_s(make_fleet(cells))  # each time, as a machine's speed drifts
            ours_s[name] = fleet.drain([worker], rounds, size)[0]
            met.append(compare(f"both agents, {name}", ours_s[name], "Faust with filterpy", faust_s, target))
            compare(
                f"both agents, {name}",
                ours_s[name],
                "bare aiokafka",
                floor_cpu_s(make_fleet(cells), fleet, rounds, size),
            )
        worker.kill()
        if not QUIX_FOLDER.is_dir():
            print("Quix Streams is left out; `make bench` installs it")
            return all(met)
        for name, (size, _, _) in BACKLOGS.items():
            quix_s = quix_cpu_s(make_fleet(cells), size, our_estimator=True)
            compare(f"both agents, {name}", ours_s[name], "Quix Streams with our SoC estimator alone", quix_s)
        quix_s = quix_cpu_s(make_fleet(cells), 1, our_estimator=False)
        compare(f"both agents, {name}", ours_s[name], "Quix Streams with filterpy", quix_s)
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
