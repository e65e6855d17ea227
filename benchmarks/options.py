"""What the benchmarks' command lines share."""

from pathlib import Path

import click

data_argument = click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
"""The folder of public measurements, which docs/data.md describes."""
