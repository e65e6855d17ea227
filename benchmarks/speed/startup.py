"""Wall time of `cellgauge --help` and of `estimate` on one simulated log, once compiled code is cached."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from estimators import simulator


def wall_seconds(*words: object) -> float:
    """The best of five runs, the first of which may compile."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> bool:
    bare_s, met = wall_seconds("-c", "pass"), True
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "drive.csv"
        rows = np.column_stack(simulator.simulate(10_000).recording.samples[:4])
        np.savetxt(log, rows, "%.5f", ",", header="time_s,voltage_v,current_a,temperature_c", comments="")
        estimate = ("estimate", log, "--chemistry", "nmc", "--capacity", 2.5, "--out", Path(folder) / "out")
        for words, target_s in ((("--help",), 0.3), (estimate, 3.0)):
            seconds = wall_seconds("-m", "cellgauge", *words)
            met &= seconds < target_s
            verdict = f"target {target_s} s: {'met' if seconds < target_s else 'MISSED'}"
            print(f"cellgauge {words[0]}: {seconds:.2f} s, {seconds / bare_s:.0f} times bare Python ({verdict})")
    return met


if __name__ == "__main__":
    sys.exit(not main())
