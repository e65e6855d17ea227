"""A child process that never outlives the demo."""

import asyncio
import os
import subprocess
import sys
import threading
from collections import deque
from typing import Self

from estimators.errors import CellgaugeError

_POLL_S = 0.05


class Child:
    """Runs one of `cellgauge.demo.jobs`. `role` names it in an error."""

    def __init__(self, role: str, *arguments: object) -> None:
        self._role = role
        self._lines: deque[str] = deque(maxlen=30)
        # The user's settings are for their own cluster, not for this worker.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("CELLGAUGE_")}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cellgauge.demo.jobs", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **environment},
            start_new_session=True,  # Ctrl-C goes to the demo alone, which then ends things in order
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with self._process:
            self._process.kill()  # it holds nothing worth saving
            self._reader.join()

    def release(self) -> None:
        """Send the line that the job waits for."""
        assert self._process.stdin
        try:
            self._process.stdin.write(b"\n")
        except BrokenPipeError:
            raise self._failure() from None

    def check(self) -> None:
        """Raise if it has ended."""
        if self._process.poll() is not None:
            raise self._failure()

    async def says(self, text: str) -> None:
        while not any(text in line for line in self._lines.copy()):
            if not self._reader.is_alive() and not any(text in line for line in self._lines):
                raise self._failure()
            await asyncio.sleep(_POLL_S)

    async def succeeds(self) -> None:
        while (status := self._process.poll()) is None:
            await asyncio.sleep(_POLL_S)
        if status:
            raise self._failure()

    def _read(self) -> None:
        for line in self._process.stdout or ():
            self._lines.append(line.decode(errors="replace").rstrip())

    def _failure(self) -> CellgaugeError:
        status = self._process.wait()
        self._reader.join()
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return CellgaugeError("\n  ".join((f"{self._role} {how}", *self._lines)))
