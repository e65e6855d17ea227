"""What commands show on stderr while they work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.logs import LogFile


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done, from 0 to 1. Shows nothing unless stderr is a terminal."""
    if not click.get_text_stream("stderr").isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(printable(label), total=1.0)
        yield lambda share: progress.update(task, completed=share)


def report_log(log: "LogFile") -> None:
    """Print how a log was read. Call it after the last chunk, when the notes are complete."""
    lines = [f"{log.path}:", *(f"  {line}" for line in log.decisions), *(f"  note: {line}" for line in log.notes)]
    click.echo("\n".join(map(printable, lines)), err=True)
