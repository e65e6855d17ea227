from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import Time, kafka_options, run_tool, say, topic_options

if TYPE_CHECKING:
    from streams.kafka.connection import Connection
    from streams.kafka.provisioning import Provision
    from streams.kafka.topics import Topics


@click.group()
def command() -> None:
    """Back up what the workers have learned, and restore it anywhere."""


@command.command("export")
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="FILE", help="The backup to write.")
@click.option("--allow-lost-state", is_flag=True, help="Export what is left, though some state was deleted.")
@kafka_options
def export_command(out: Path, allow_lost_state: bool, connection: "Connection", topics: "Topics") -> None:
    """Write every battery's saved state to a file. The workers may be running."""
    from cellgauge.output.files import atomic_write
    from streams.operations.exporting import export_state

    with atomic_write(out) as file:
        count = run_tool(export_state(connection, topics, file, allow_lost_state, say))
    click.echo(f"Exported {_batteries(count)} of {topics.prefix} to {out}.", err=not out.is_file())


@command.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--replace", is_flag=True, help="Overwrite any state that the target has of these batteries.")
@click.option("--since", type=Time(), help="Look only at the target's samples that were sent from then on.")
@kafka_options
@topic_options
def import_command(
    file: Path, replace: bool, since: int | None, connection: "Connection", topics: "Topics", provision: "Provision"
) -> None:
    """Restore a backup, to any cluster, prefix or number of partitions.

    Stop the target's workers first. Each battery then goes on with its first sample that it has not had. Missing topics
    get the backup's number of partitions, unless --partitions is given. If it is interrupted, run it again.
    """
    from streams.operations.importing import import_state

    done = run_tool(import_state(connection, topics, file, provision, replace, since, say))
    click.echo(f"Imported {_batteries(done.written)} into {topics.prefix}, which has {done.partitions} partitions.")
    if done.recognised:
        click.echo(f"{topics.samples} has the last sample of {done.recognised:,} of them; they go on after it.")
    if done.kept:
        click.echo(f"Kept the later state that was there of {_batteries(done.kept)}; --replace overwrites it.")


def _batteries(count: int) -> str:
    return f"{count:,} {'battery' if count == 1 else 'batteries'}"
