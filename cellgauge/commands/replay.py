from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import kafka_options, run_tool
from cellgauge.commands.log_options import log_options
from cellgauge.commands.model_options import Finite, initial_soc_option

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics


@click.command()
@click.argument("logs", nargs=-1, metavar="LOG...", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--simulated", is_flag=True, help="Send a simulated fleet in place of logs, until stopped.")
@click.option("--speed", type=Finite(0), default=0, metavar="N", help="N times real time; 0 is flat out.")
@click.option(
    "--frame-size",
    type=click.IntRange(1),
    metavar="N",
    help="Samples in a message, up to 5000; 1 sends plain samples.  [default: 100 flat out, else 1]",
)
@click.option(
    "--cells",
    type=click.IntRange(1),
    metavar="N",
    help="Fan the logs out into N cells, named LOG-0001 and so on.  [default: one a log; 30 if simulated]",
)
@click.option(
    "--packs", type=click.IntRange(0, 100), default=0, metavar="N", help="With --simulated: also N packs of 16 cells."
)
@initial_soc_option
@click.option("--model-name", metavar="NAME", help="Which of the worker's models these cells use.")
@kafka_options
@log_options
def command(
    logs: tuple[Path, ...],
    simulated: bool,
    speed: float,
    frame_size: int | None,
    cells: int | None,
    packs: int,
    initial_soc: float | None,
    model_name: str | None,
    connection: "Connection",
    topics: "Topics",
    read_options: "ReadOptions",
) -> None:
    """Send logs to the samples topic, as their cells would have.

    A log's name is its cell's id, unless it has a column of ids. Its reference SoC is never sent.
    """
    if bool(logs) == simulated:
        raise click.UsageError("give either logs or --simulated")
    if packs and not simulated:
        raise click.UsageError("--packs goes with --simulated; a log of a pack needs no flag")

    from cellgauge.interruption import run_until_signal
    from cellgauge.output.progress import progress_bar, report_log
    from cellgauge.sources import playlist
    from streams.replay.schedule import Framing, Message, merged, schedule
    from streams.replay.sending import Sent, replay

    framing, sent = Framing(frame_size or (1 if speed else 100), initial_soc, model_name), Sent()

    def send(messages: Iterable[Message]) -> int:
        return run_until_signal(
            replay(connection, topics, messages, speed, sent, lambda line: click.echo(line, err=True))
        )

    if simulated:
        from cellgauge.sources.simulated_fleet import ID_PREFIX, endless_fleet, endless_packs
        from streams.replay.resuming import last_heard

        earlier = run_tool(last_heard(connection, topics, ID_PREFIX))
        feeds = endless_fleet(cells or 30, earlier)
        fleet = f"{cells or 30} simulated cells" + f" and {packs} packs" * bool(packs)
        click.echo(f"Sending {fleet} to {topics.samples} until stopped.", err=True)
        of_packs = [schedule(feed, framing) for feed in endless_packs(packs, earlier)]
        send(merged([playlist.messages(feeds, framing, cells, together=True), *of_packs]))
        status = 0  # being stopped is how it ends
    else:
        chosen = playlist.Playlist(logs, read_options)
        feeds = chosen.feeds()
        messages = playlist.messages(feeds, framing, cells, together=speed > 0)
        with progress_bar("Replaying") as show:
            status = send(chosen.tracked(messages, show, copies=cells / len(feeds) if cells else 1))
        for log in chosen.logs:
            report_log(log)
    click.echo(
        f"Sent {sent.samples:,} samples of {len(sent.partitions):,} cell{'s' * (len(sent.partitions) != 1)} "
        f"in {sent.messages:,} messages to {topics.samples}{', and was stopped' if status else ''}."
    )
    click.get_current_context().exit(status)
