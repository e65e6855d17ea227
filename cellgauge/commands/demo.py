from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options
from cellgauge.commands.model_options import (
    Finite,
    Starter,
    chosen_model,
    estimator_option,
    initial_soc_option,
    model_options,
)
from cellgauge.commands.web_options import web_options

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions


@click.command()
@click.argument("logs", nargs=-1, metavar="[LOG]...", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@model_options
@estimator_option
@initial_soc_option
@click.option(
    "--duration",
    type=Finite(0),
    metavar="SECONDS",
    help="How long the replay takes; 0 is flat out.  [default: 30, or 180 with --web]",
)
@web_options
@log_options
def command(
    logs: tuple[Path, ...],
    model_dir: Path | None,
    starter: Starter | None,
    capacity: float | None,
    estimator: str,
    initial_soc: float | None,
    duration: float | None,
    web: bool,
    web_host: str,
    web_port: int,
    read_options: "ReadOptions",
) -> None:
    """See the whole pipeline at work, with nothing to set up.

    It starts a broker and a worker, replays simulated cells or your logs, shows the estimates, and ends by itself.
    Your logs need --model, or --chemistry with --capacity.
    """
    model = chosen_model(model_dir, starter, capacity) if logs or model_dir or starter or capacity else None

    from cellgauge.demo.run import Demo, Plan
    from cellgauge.interruption import run_until_signal
    from cellgauge.output.progress import report_log
    from cellgauge.sources.playlist import Playlist

    playlist = Playlist(logs, read_options) if logs else None
    duration_s = (180 if web else 30) if duration is None else duration
    plan = Plan(playlist, model, estimator, initial_soc, duration_s, (web_host, web_port) if web else None)
    status = run_until_signal(Demo(plan).run())
    for log in playlist.logs if playlist else ():
        report_log(log)
    click.get_current_context().exit(status)
