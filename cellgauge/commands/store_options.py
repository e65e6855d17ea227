"""The options of the commands that work on a store."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.ingestion.running import Tally

STORE_HELP = "An SQLite file, or a postgresql:// URL."

store_option = click.option("--store", required=True, metavar="S", help=STORE_HELP)
jobs_option = click.option(
    "--jobs", type=click.IntRange(1, 256), default=1, metavar="N", help="Work on so many batteries side by side."
)


def say_all(lines: Iterable[str]) -> None:
    """On stderr, above a progress bar."""
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)


def report_tally(tally: "Tally") -> bool:
    """Print its lines and errors, and give whether it has errors."""
    say_all([*tally.lines, *(f"Error: {error}" for error in tally.errors)])
    return bool(tally.errors)
