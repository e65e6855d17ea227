"""Sample entropy of 600 points, beside antropy: `python -m benchmarks.speed.entropy`."""

import math
import sys

import antropy

from benchmarks.speed.timing import compare, cpu_seconds
from estimators.health.entropy import ORDER, TOLERANCE, sample_entropy
from estimators.simulator import simulate


def main() -> bool:
    voltage_v = simulate(600, initial_soc=0.9).recording.voltage_v

    def peer() -> float:
        return antropy.sample_entropy(voltage_v, order=ORDER, tolerance=TOLERANCE * float(voltage_v.std()))

    if not math.isclose(sample_entropy(voltage_v), peer(), rel_tol=1e-12):
        sys.exit(f"the answers differ: {sample_entropy(voltage_v)} and antropy's {peer()}")
    ours_s = cpu_seconds(lambda: sample_entropy(voltage_v))
    return compare("Sample entropy of 600 points", ours_s, "antropy", cpu_seconds(peer), target=2)


if __name__ == "__main__":
    sys.exit(not main())
