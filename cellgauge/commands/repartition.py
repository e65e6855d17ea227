from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import kafka_options, run_tool, say

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics


@click.command()
@click.option("--partitions", type=click.IntRange(1), required=True, metavar="N", help="The new number.")
@kafka_options
def command(partitions: int, connection: "Connection", topics: "Topics") -> None:
    """Give a pipeline more partitions. Producers and workers keep running.

    Each battery's state follows its samples, whenever its producer begins to use the new partitions.
    """
    from streams.operations.repartitioning import repartition

    before, workers, taken = run_tool(repartition(connection, topics, partitions, say))
    click.echo(f"{topics.prefix} has {partitions} partitions{f', where it had {before}' * (before != partitions)}.")
    if workers and not taken:
        raise click.ClickException("the workers have not taken them all yet; see their logs, and `cellgauge check`")
    click.echo("The workers have taken them." if workers else "No worker is running; they take them as they start.")
