import sys
from contextlib import closing

import click

from cellgauge.commands.store_options import store_option


@click.command("status")
@click.argument("ids", nargs=-1, metavar="[ID]...")
@store_option
@click.option("--json", "as_json", is_flag=True, help="Print a list of objects, with every figure.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the same as a table.")
def command(ids: tuple[str, ...], store: str, as_json: bool, as_csv: bool) -> None:
    """Rank the batteries in a store, worst first, and say why. With ids, also give their findings and what to do."""
    if as_json and as_csv:
        raise click.UsageError("give either --json or --csv, not both")

    from cellgauge.store import status_text
    from cellgauge.store.database import Database
    from cellgauge.store.status import fleet_status

    with closing(Database(store, create=False)) as database:
        found = fleet_status(database, ids)
    write = (
        status_text.as_json
        if as_json
        else status_text.as_csv
        if as_csv
        else status_text.in_detail
        if ids
        else status_text.as_table
    )
    sys.stdout.write(write(found))
