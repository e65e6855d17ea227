"""Compile the default kernels into a folder, on several cores: `python -m estimators.prebuilt [FOLDER]`.

The build of the package runs this. Without a folder, it renews the kernels of the package as it stands.
"""

import multiprocessing
import os
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from numba.core.codegen import get_host_cpu_features

from estimators.filtering import kernel_cache
from estimators.prebuilt import jobs


def main(folder: Path) -> None:
    """Leave in `folder` the kernels that the jobs use, and no others."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    spawn = multiprocessing.get_context("spawn")  # a process takes the environment of the moment at which it starts
    with TemporaryDirectory() as cache, ProcessPoolExecutor(1, spawn) as apart:
        os.environ["NUMBA_CACHE_DIR"] = cache
        native = apart.submit(kernel_cache.used_by, jobs.FOR_THIS_CPU)
        if "NUMBA_CPU_NAME" not in os.environ:  # the rest is for a whole family, as a wheel or an image may travel
            family = kernel_cache.families_of(get_host_cpu_features())[0]
            os.environ.update(NUMBA_CPU_NAME=family.name, NUMBA_CPU_FEATURES=family.features)
        used: set[Path] = set()
        with ProcessPoolExecutor(min(cores, len(jobs.APART)), spawn) as pool:
            for stage in (jobs.APART, jobs.AFTERWARDS):
                used.update(*pool.map(kernel_cache.used_by, stage))
        used |= native.result()
        folder.mkdir(parents=True, exist_ok=True)
        for path in used:
            if path.parent.resolve() != folder.resolve():
                shutil.copyfile(path, folder / path.name)
    for stale in set(folder.glob(f"*{kernel_cache.SUFFIX}")) - {folder / path.name for path in used}:
        stale.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else kernel_cache.BUILT)
