from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options
from cellgauge.commands.store_options import (
    Newcomers,
    jobs_option,
    newcomer_options,
    report_tally,
    say_all,
    store_option,
)

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions


@click.command("ingest")
@click.argument("paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(exists=True, path_type=Path))
@store_option
@click.option(
    "--battery", metavar="ID", help="Whose the rows without an id are.  [default: the folder's or the file's name]"
)
@jobs_option
@newcomer_options
@log_options
def command(
    paths: tuple[Path, ...],
    store: str,
    battery: str | None,
    jobs: int,
    newcomers: Newcomers,
    read_options: "ReadOptions",
) -> None:
    """Add logs, or folders of them, to the record of each battery. Run it again whenever there are new ones.

    A row's battery is its id column, else --battery, else the folder directly under PATH, else the file's name. The
    options on models describe the batteries that the store does not know yet. A file that cannot be read is
    reported, the others are still stored, and the exit status is 1.
    """
    from cellgauge.ingestion.finding import find_batches
    from cellgauge.ingestion.running import Tally, ingest
    from cellgauge.ingestion.storing import Settings
    from cellgauge.output.progress import progress_bar
    from cellgauge.store.database import Database
    from estimators.frames import counted
    from streams.messages.decoding import id_problem

    if battery is not None and (problem := id_problem(battery)):
        raise click.UsageError(f"--battery {problem}")
    batches = find_batches(paths, battery, [newcomers.table.absolute()] if newcomers.table else [])
    if not batches:
        say_all([f"note: there are no logs in {', '.join(map(str, paths))}"])
    total, failed, count = Tally(), False, sum(len(batch.files) for batch in batches)
    with closing(Database(store)) as database, progress_bar("Ingesting") as show:
        settings = Settings(read_options, newcomers.describe(database), newcomers.listing, newcomers.date_from_name)
        for tally in ingest(database, settings, batches, jobs):
            failed |= report_tally(tally)
            total.add(tally)
            show((total.read + total.refused) / max(count - total.unchanged, 1))
    done = [f"{counted(total.read, 'file')} read", f"{total.unchanged:,} unchanged"]
    done += [f"{total.refused:,} refused"] * bool(total.refused)
    batteries = f" for {len(total.batteries):,} {'battery' if len(total.batteries) == 1 else 'batteries'}"
    click.echo(f"{database.name}: {counted(total.rows, 'new row')}{batteries * bool(total.rows)}; {', '.join(done)}")
    if failed:
        raise SystemExit(1)
