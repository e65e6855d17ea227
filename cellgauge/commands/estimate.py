from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options
from cellgauge.commands.model_options import (
    chosen_model,
    end_of_life_option,
    estimator_option,
    initial_soc_option,
    model_options,
)

if TYPE_CHECKING:
    from cellgauge.estimation import LogEstimation
    from cellgauge.logs import LogFile, ReadOptions


@click.command("estimate")
@click.argument(
    "logs", nargs=-1, required=True, metavar="LOG...", type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
@model_options
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Gets NAME.csv for each log.",
)
@estimator_option
@initial_soc_option
@end_of_life_option
@click.option("--plot", is_flag=True, help="Also draw each log as NAME.png.")
@log_options
def command(
    logs: tuple[Path, ...],
    model_dir: Path | None,
    chemistry: str | None,
    capacity: float | None,
    out: Path,
    estimator: str,
    initial_soc: float | None,
    end_of_life: float,
    plot: bool,
    read_options: "ReadOptions",
) -> None:
    """Estimate SoC and health for every row of each log.

    A log that cannot be read is reported, the others are still estimated, and the exit status is 1.
    """
    model = chosen_model(model_dir, chemistry, capacity)

    from cellgauge.estimation import LogEstimation
    from cellgauge.logs import LogError, open_log
    from cellgauge.output.files import result_paths
    from estimators.estimator import Estimator
    from estimators.health import HealthEstimator

    soc, health = Estimator(model, estimator), HealthEstimator(model, end_of_life)
    pictures: list[Path | None] = [*result_paths(logs, out, ".png")] if plot else [None] * len(logs)
    failed = False
    for path, table, picture in zip(logs, result_paths(logs, out), pictures, strict=True):
        try:
            log = open_log(path, read_options).for_estimation()
            _estimate_log(log, LogEstimation(soc, health, initial_soc), table, picture)
        except LogError as error:
            click.ClickException(str(error)).show()
            failed = True
    if failed:
        raise SystemExit(1)


def _estimate_log(log: "LogFile", estimation: "LogEstimation", table: Path, picture: Path | None) -> None:
    from cellgauge.output.files import atomic_write
    from cellgauge.output.progress import progress_bar, report_log
    from cellgauge.output.results import ResultFile, Sketch

    sketch = Sketch() if picture and not log.has_cell_ids else None
    with atomic_write(table) as file, progress_bar(log.name) as show:
        results = ResultFile(file, log.has_cell_ids)
        for chunk in log.chunks():
            found = estimation.step(chunk)
            results.add(chunk, *found)
            if sketch:
                sketch.add(chunk, *found)
            show(log.share_read)
    report_log(log)
    click.echo("\n  ".join([f"{click.format_filename(table)}: {results.rows:,} rows", *results.summary()]))
    if picture and sketch:
        from cellgauge.output.plots import plot_estimates

        with atomic_write(picture) as file:
            plot_estimates(*sketch.parts(log.name)).savefig(file, format="png", dpi=110)
        click.echo(click.format_filename(picture))
    elif picture:
        click.echo("  no plot: the log holds a fleet; `cellgauge demo LOG --web` shows each of its cells", err=True)
