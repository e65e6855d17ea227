import sys
from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import kafka_options
from cellgauge.commands.model_options import Finite
from cellgauge.commands.web_options import web_options

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics


@click.command()
@kafka_options
@click.option(
    "--json/--table", "as_json", default=None, help="JSON Lines or a table.  [default: a table on a terminal]"
)
@click.option(
    "--topic",
    "kinds",
    type=click.Choice(["soc", "window", "soh", "findings", "packs", "rejected"]),
    multiple=True,
    help="Print this topic as JSON Lines; may be repeated.  [default: soc, soh]",
)
@click.option("--cell", "cell_ids", metavar="ID", multiple=True, help="Only this cell; may be repeated.")
@click.option("--from-start", is_flag=True, help="Read all that the topics hold, not only their recent messages.")
@click.option("--idle", type=Finite(0, min_open=True), metavar="SECONDS", help="End once nothing came for this long.")
@web_options
def command(
    connection: "Connection",
    topics: "Topics",
    as_json: bool | None,
    kinds: tuple[str, ...],
    cell_ids: tuple[str, ...],
    from_start: bool,
    idle: float | None,
    web: bool,
    web_host: str,
    web_port: int,
) -> None:
    """Follow the estimates: as a table, as JSON Lines for a pipe, or on a web page."""
    from rich.console import Console

    from cellgauge.interruption import run_until_signal
    from cellgauge.watching import views
    from cellgauge.watching.fleet import Fleet
    from streams.kafka.results import following

    if as_json is None:
        as_json = bool(kinds) or not (web or sys.stdout.isatty())
    if web and as_json:
        raise click.UsageError("--web does not go with --json or --topic; run a second `watch` for those")
    if kinds and not as_json:
        raise click.UsageError("--topic chooses what is printed as JSON Lines, and does not go with --table")
    fleet = Fleet(topics)
    names = [getattr(topics, kind) for kind in kinds or ("soc", "soh")] if as_json else fleet.sources

    def tell(trouble: str | None) -> None:
        fleet.trouble = trouble
        if trouble and (web or as_json):
            click.echo(trouble, err=True)

    async def watch() -> None:
        async with following(connection, topics, names, from_start) as results:
            source = views.batches(results, cell_ids, idle, tell)
            if as_json:
                await views.print_lines(source, sys.stdout.buffer)
            elif web:
                from cellgauge.watching.live import LiveView
                from cellgauge.watching.web import Access, serving

                view = LiveView(fleet, f"{topics.prefix}.* at {connection.broker}")
                async with serving(view, Access(web_host, web_port)) as address:
                    click.echo(address)
                    async for records in source:
                        fleet.take(records)
            else:
                await views.show_table(source, fleet, Console())

    run_until_signal(watch())
