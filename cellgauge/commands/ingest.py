from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options
from cellgauge.commands.model_options import (
    Starter,
    chosen_model,
    end_of_life_option,
    estimator_option,
    initial_soc_option,
    initial_soh_option,
    model_options,
)
from cellgauge.commands.store_options import jobs_option, report_tally, say_all, store_option

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions


@click.command("ingest")
@click.argument("paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(exists=True, path_type=Path))
@store_option
@click.option(
    "--battery", metavar="ID", help="Whose the rows without an id are.  [default: the folder's or the file's name]"
)
@click.option(
    "--batteries",
    "table",
    metavar="TABLE",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Describes batteries: cell_id, and any of type, chemistry, capacity_ah, series, initial_soh, in_service, "
    "warranty_soh, warranty_years, warranty_cycles.",
)
@jobs_option
@click.option(
    "--type", "type_name", metavar="NAME", help="The type of new batteries.  [default: named after their model]"
)
@model_options
@estimator_option
@initial_soc_option
@initial_soh_option
@end_of_life_option
@click.option("--date-from-name", is_flag=True, help="A file without dates counts its time from the date in its name.")
@log_options
def command(
    paths: tuple[Path, ...],
    store: str,
    battery: str | None,
    table: Path | None,
    jobs: int,
    type_name: str | None,
    model_dir: Path | None,
    starter: Starter | None,
    capacity: float | None,
    estimator: str,
    initial_soc: float | None,
    initial_soh: float | None,
    end_of_life: float,
    date_from_name: bool,
    read_options: "ReadOptions",
) -> None:
    """Add logs, or folders of them, to the record of each battery. Run it again whenever there are new ones.

    A row's battery is its id column, else --battery, else the folder directly under PATH, else the file's name. The
    options on models describe the batteries that the store does not know yet. A file that cannot be read is
    reported, the others are still stored, and the exit status is 1.
    """
    from cellgauge.ingestion.finding import find_batches
    from cellgauge.ingestion.listing import read_listing
    from cellgauge.ingestion.running import Tally, ingest
    from cellgauge.ingestion.storing import Settings
    from cellgauge.output.progress import progress_bar
    from cellgauge.store.database import Database
    from cellgauge.store.descriptions import Description
    from cellgauge.store.newcomers import newcomer
    from estimators.frames import counted
    from streams.messages.decoding import id_problem

    for flag, name in (("--battery", battery), ("--type", type_name)):
        if name is not None and (problem := id_problem(name)):
            raise click.UsageError(f"{flag} {problem}")
    chemistry = starter.value if starter and starter.option == "chemistry" and not model_dir else None
    model = chosen_model(model_dir, starter, capacity) if (model_dir or starter) and not chemistry else None
    if chemistry and not (capacity or table):
        raise click.UsageError("give --chemistry with --capacity AH")
    listing, unused = read_listing(table) if table else ({}, [])
    say_all([f"{table}: note: the column {name!r} is not used" for name in unused])
    batches = find_batches(paths, battery, [table.absolute()] if table else [])
    if not batches:
        say_all([f"note: there are no logs in {', '.join(map(str, paths))}"])
    given = Description(type_name, chemistry, capacity, None, estimator, end_of_life, initial_soc, initial_soh)
    name = model_dir.absolute().name if model_dir else starter.name if starter else ""
    total, failed, count = Tally(), False, sum(len(batch.files) for batch in batches)
    with closing(Database(store)) as database, progress_bar("Ingesting") as show:
        settings = Settings(read_options, newcomer(database, given, model, name), listing, date_from_name)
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
