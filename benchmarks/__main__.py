"""Run every speed benchmark, each in a process of its own on one thread: `python -m benchmarks [DATA]`."""

import os
import subprocess
import sys
from pathlib import Path

NAMES = (
    "speed.filters",
    "speed.gpr",
    "speed.boosting",
    "speed.slm",
    "speed.entropy",
    "speed.startup",
    "stream.cost",
    "stream.latency",
    "stream.packs",
    "stream.recorder",
    "stream.scale",
)


def main() -> str | None:
    data = [folder for folder in sys.argv[1:2] if Path(folder).is_dir()]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    missed = []
    for name in NAMES:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}", *(data if name == "speed.gpr" else [])]
        if subprocess.run(command, env=environment, check=False).returncode:
            missed.append(name)
    return f"\nmissed a target or failed: {', '.join(missed)}" if missed else None


if __name__ == "__main__":
    sys.exit(main())
