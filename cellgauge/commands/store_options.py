"""The options of the commands that work on a store."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cellgauge.commands import model_options as models
from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.ingestion.running import Tally
    from cellgauge.store.database import Database
    from cellgauge.store.descriptions import Description
    from streams.messages.events import Describe

STORE_HELP = "An SQLite file, or a postgresql:// URL."

store_option = click.option("--store", required=True, metavar="S", help=STORE_HELP)
jobs_option = click.option(
    "--jobs", type=click.IntRange(1, 256), default=1, metavar="N", help="Work on so many batteries side by side."
)


def _rising(_: click.Context, __: click.Parameter, ends: tuple[float, float] | None) -> tuple[float, float] | None:
    if ends and not ends[0] < ends[1]:
        raise click.BadParameter("LOW must be below HIGH")
    return ends


temperature_range_option = click.option(
    "--temperature-range",
    type=models.Finite(-100, 200),
    nargs=2,
    metavar="LOW HIGH",
    callback=_rising,
    help="The maker's limits in °C. The passport then gives the time outside them.",
)


@dataclass(frozen=True)
class Newcomers:
    """What the options say of the batteries that a store does not know yet."""

    describe: "Callable[[Database], Description]"
    listing: "dict[str, Describe]"
    table: Path | None
    date_from_name: bool


def newcomer_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand the command `newcomers` in their place."""

    @click.option(
        "--batteries",
        "table",
        metavar="TABLE",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="Describes batteries: cell_id, and any of type, chemistry, capacity_ah, series, initial_soh, in_service, "
        "warranty_soh, warranty_years, warranty_cycles.",
    )
    @click.option(
        "--type", "type_name", metavar="NAME", help="The type of new batteries.  [default: named after their model]"
    )
    @models.model_options
    @models.estimator_option
    @models.initial_soc_option
    @models.initial_soh_option
    @models.end_of_life_option
    @click.option(
        "--date-from-name", is_flag=True, help="A file without dates counts its time from the date in its name."
    )
    @wraps(command)
    def with_newcomers(
        table: Path | None,
        type_name: str | None,
        model_dir: Path | None,
        starter: models.Starter | None,
        capacity: float | None,
        date_from_name: bool,
        **options: Any,
    ) -> None:
        from cellgauge.store.descriptions import Description
        from cellgauge.store.newcomers import newcomer
        from streams.messages.decoding import id_problem

        if type_name is not None and (problem := id_problem(type_name)):
            raise click.UsageError(f"--type {problem}")
        chemistry = starter.value if starter and starter.option == "chemistry" and not model_dir else None
        model = models.chosen_model(model_dir, starter, capacity) if (model_dir or starter) and not chemistry else None
        if chemistry and not (capacity or table):
            raise click.UsageError("give --chemistry with --capacity AH")
        settings = {name: options.pop(name) for name in ("estimator", "end_of_life", "initial_soc", "initial_soh")}
        given = Description(type_name, chemistry, capacity, **settings)
        name = model_dir.absolute().name if model_dir else starter.name if starter else ""
        listing = _listing(table) if table else {}
        describe = partial(newcomer, given=given, model=model, model_name=name)
        command(newcomers=Newcomers(describe, listing, table, date_from_name), **options)

    return with_newcomers


def _listing(table: Path) -> "dict[str, Describe]":
    from cellgauge.ingestion.listing import read_listing

    listing, unused = read_listing(table)
    say_all([f"{table}: note: the column {name!r} is not used" for name in unused])
    return listing


def say_all(lines: Iterable[str]) -> None:
    """On stderr, above a progress bar."""
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)


def report_tally(tally: "Tally") -> bool:
    """Print its lines and errors, and give whether it has errors."""
    say_all([*tally.lines, *(f"Error: {error}" for error in tally.errors)])
    return bool(tally.errors)
