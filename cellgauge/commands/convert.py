"""`cellgauge convert`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions


@click.command("convert")
@click.argument("path", metavar="LOG", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The CSV file to write.")
@log_options
def command(path: Path, out: Path, read_options: "ReadOptions") -> None:
    """Convert a cycler's, BMS's or dashboard's export to Battery Data Format CSV.

    Every reading is kept, oldest first. The result is in s, V, A and °C, and positive current charges. A pack's voltage
    stays the pack's, and its cells' voltages follow.
    """
    from cellgauge.logs import open_log
    from cellgauge.output.bdf import write_bdf
    from cellgauge.output.files import atomic_write, refuse_overwrite
    from cellgauge.output.progress import progress_bar, report_log

    refuse_overwrite(out, [path])
    log = open_log(path, read_options)
    with atomic_write(out) as file, progress_bar(log.name) as progress:
        count = write_bdf(log, file, progress)
    report_log(log)
    click.echo(f"Wrote {count:,} rows to {out}", err=True)
