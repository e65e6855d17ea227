"""Compile the default kernels while the package is built, for wheels and for editable installs.

They are a cache and no more: where they are missing or do not suit, the first run compiles. So the wheel stays one for
any platform, and no failure here fails the build. CELLGAUGE_BUILD_KERNELS=0 leaves them out.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = "estimators/prebuilt/kernels"
NEEDS = ("llvmlite", "msgspec", "numba", "numpy", "scipy", "threadpoolctl")
"""What `estimators.prebuilt` imports, of the project's dependencies."""
LONGEST_S = 900  # fifteen times the usual; an emulated CPU may take as long


class KernelHook(BuildHookInterface):
    _scratch: TemporaryDirectory[str] | None = None

    def dependencies(self) -> list[str]:
        needed = [line for line in self.metadata.core.dependencies if re.split(r"[^\w-]", line)[0] in NEEDS]
        return needed if _wanted() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not _wanted():
            return
        if version == "editable":
            self._compile(Path(self.root, KERNELS))
            return
        self._scratch = TemporaryDirectory()
        if self._compile(Path(self._scratch.name)):
            build_data["force_include"][self._scratch.name] = KERNELS

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _compile(self, folder: Path) -> bool:
        self.app.display_info("Compiling cellgauge's estimators, which takes up to a minute")
        command = [sys.executable, "-B", "-m", "estimators.prebuilt", str(folder)]
        path = os.pathsep.join(filter(None, (self.root, os.environ.get("PYTHONPATH"))))
        environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        try:
            subprocess.run(command, cwd=self.root, env=environment, timeout=LONGEST_S, check=True)
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"The estimators were not compiled, so the first run will do that: {error}")
            return False
        return True


def _wanted() -> bool:
    return os.environ.get("CELLGAUGE_BUILD_KERNELS") != "0"
