"""Wall time of `cellgauge --help` and of the first and later `estimate`, after a real install into an empty folder.

pip builds the package as it would for a user, so this needs its index. The dependencies are this environment's.
"""

import os
import shutil
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.timing import at_most

ROOT = Path(__file__).parents[2]
ESTIMATE = ("estimate", "sample/pack.csv", "--chemistry", "nmc", "--capacity", "100", "--out", "results")
MOST_FIRST_RATIO, MOST_HELP_S, MOST_ESTIMATE_S = 6.0, 0.3, 3.0
REPEATS = 3


def timed(folder: Path, *words: object, **variables: str) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and what it says on stderr."""
    environment = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, env=environment | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stderr


def install(folder: Path, site: Path) -> float:
    """From a copy that has no kernels, with the numba that will run them, as a fresh environment would have it."""
    source = folder / "source"
    for name in ("cellgauge", "estimators", "streams"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "kernels"))
    for name in ("README.md", "LICENSE", "pyproject.toml", "hatch_build.py"):
        shutil.copy(ROOT / name, source)
    pins = folder / "constraints.txt"
    pins.write_text("".join(f"{name}=={version(name)}\n" for name in ("numba", "llvmlite")))
    pinned = {"PIP_CONSTRAINT": str(pins), "PIP_BUILD_CONSTRAINT": str(pins)}  # before and since pip 25.3
    return timed(folder, "-m", "pip", "install", "--no-deps", "--target", site, source, **pinned)[0]


def main() -> bool:
    with TemporaryDirectory() as name:
        folder = Path(name)
        site = folder / "site"
        print(f"pip install, without the dependencies: {install(folder, site):.0f} s", flush=True)

        def cellgauge(*words: str, cache: str = "cache") -> tuple[float, str]:
            return timed(folder, "-m", "cellgauge", *words, PYTHONPATH=str(site), XDG_CACHE_HOME=str(folder / cache))

        cellgauge("sample", cache="another")
        first_s = cellgauge(*ESTIMATE)[0]
        later_s = min(cellgauge(*ESTIMATE)[0] for _ in range(REPEATS))
        help_s = min(cellgauge("--help")[0] for _ in range(REPEATS))
        met = at_most(f"--help: {help_s:.2f} s", help_s, MOST_HELP_S)
        met &= at_most(f"a later estimate of the sample pack: {later_s:.2f} s", later_s, MOST_ESTIMATE_S)
        ratio = first_s / later_s
        met &= at_most(f"the first: {first_s:.2f} s; ratio {ratio:.1f}", ratio, MOST_FIRST_RATIO)

        shutil.rmtree(site / "estimators" / "prebuilt" / "kernels", ignore_errors=True)
        cold_s, said = cellgauge(*ESTIMATE, cache="empty")
        told = "Compiling" in said
        print(
            f"the first without the built kernels: {cold_s:.1f} s; ratio {cold_s / later_s:.0f}; "
            + ("it says that it compiles" if told else "it does NOT SAY that it compiles")
        )
    return met and told


if __name__ == "__main__":
    sys.exit(not main())
