"""What commands show on stderr while they work."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.logs import LogFile


COMPILING = "Compiling estimators for this machine. That can take a minute, and later runs will not need it."


class _CompileNotice(logging.Handler):
    """Speaks once, and not at all in a command with a log of its own, which names each kernel."""

    said = False

    def emit(self, record: logging.LogRecord) -> None:
        if not (self.said or logging.getLogger().handlers):
            self.said = True
            print(COMPILING, file=sys.stderr, flush=True)  # a progress bar replaces sys.stderr, to stay below it


@contextmanager
def telling_of_compiles() -> Iterator[None]:
    """Explain the wait on stderr, terminal or not, if a kernel is neither built into the package nor cached."""
    notice, package = _CompileNotice(), logging.getLogger("estimators")
    level, cache = package.level, package.getChild("filtering.kernel_cache")
    package.setLevel(logging.INFO)
    cache.addHandler(notice)
    try:
        yield
    finally:
        cache.removeHandler(notice)
        package.setLevel(level)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done, from 0 to 1. Shows nothing unless stderr is a terminal.

    Until some of the work is done, the bar pulses and gives no figure.
    """
    if not click.get_text_stream("stderr").isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(printable(label), total=None)
        yield lambda share: progress.update(task, completed=share, total=1.0 if share else None)


def report_log(log: "LogFile") -> None:
    """Print how a log was read. Call it after the last chunk, when the notes are complete."""
    lines = [f"{log.path}:", *(f"  {line}" for line in log.decisions), *(f"  note: {line}" for line in log.notes)]
    print("\n".join(map(printable, lines)), file=sys.stderr, flush=True)
