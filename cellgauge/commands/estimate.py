import math
from collections import Counter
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

if TYPE_CHECKING:
    from cellgauge.estimation import LogEstimation
    from cellgauge.logs import LogFile, ReadOptions
    from cellgauge.output.files import PackPaths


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
    help="Gets NAME.csv for each log, and for a pack NAME.cells.csv, NAME.findings.csv and NAME.events.csv.",
)
@estimator_option
@initial_soc_option
@initial_soh_option
@end_of_life_option
@click.option("--plot", is_flag=True, help="Also draw each log as NAME.png, and a pack's cells as NAME.cells.png.")
@log_options
def command(
    logs: tuple[Path, ...],
    model_dir: Path | None,
    starter: Starter | None,
    capacity: float | None,
    out: Path,
    estimator: str,
    initial_soc: float | None,
    initial_soh: float | None,
    end_of_life: float,
    plot: bool,
    read_options: "ReadOptions",
) -> None:
    """Estimate SoC, health and reserve for every row of each log, and compare a pack's cells.

    A log that cannot be read is reported, the others are still estimated, and the exit status is 1.
    """
    model = chosen_model(model_dir, starter, capacity)

    from cellgauge.estimation import LogEstimation
    from cellgauge.logs import LogError, open_log
    from cellgauge.output.files import pack_paths, result_paths
    from estimators.battery import BatteryEstimator

    battery = BatteryEstimator(model, [estimator], end_of_life)
    pictures: list[Path | None] = [*result_paths(logs, out, ".png")] if plot else [None] * len(logs)
    tables, failed = result_paths(logs, out), False
    for path, table, picture in zip(logs, tables, pictures, strict=True):
        try:
            log = open_log(path, read_options).for_estimation()
            beside = pack_paths(table, logs, tables) if log.cells_in_series > 1 else None
            estimation = LogEstimation(battery, initial_soc, initial_soh, keep_history=plot and not log.has_cell_ids)
            _estimate_log(log, estimation, table, picture)
            if beside:
                _write_pack(log, estimation, beside)
        except LogError as error:
            click.ClickException(str(error)).show()
            failed = True
    if failed:
        raise SystemExit(1)


def _estimate_log(log: "LogFile", estimation: "LogEstimation", table: Path, picture: Path | None) -> None:
    from cellgauge.output.files import atomic_write
    from cellgauge.output.progress import progress_bar, report_log
    from cellgauge.output.results import ResultFile
    from cellgauge.output.thinning import Sketch

    sketch = Sketch() if picture and not log.has_cell_ids else None
    with atomic_write(table) as file, progress_bar(log.name) as show:
        results = ResultFile(file, log.has_cell_ids, not math.isnan(log.origin_s))
        for chunk in log.chunks():
            found = estimation.step(chunk)
            results.add(chunk, *found)
            if sketch:
                sketch.add(chunk, *found[:2])
            show(log.share_read)
    report_log(log)
    click.echo("\n  ".join([f"{click.format_filename(table)}: {results.rows:,} rows", *results.summary()]))
    if found_chemistries := Counter(estimation.chemistries.values()).most_common():
        names = (f"{name} ({count:,})" if log.has_cell_ids else name for name, count in found_chemistries)
        click.echo(f"  chemistry: the voltage is most like {', '.join(names)}")
    if picture and sketch:
        from cellgauge.output.plots import plot_estimates

        with atomic_write(picture) as file:
            plot_estimates(*sketch.parts(log.name, log.origin_s)).savefig(file, format="png", dpi=110)
        click.echo(click.format_filename(picture))
    elif picture:
        click.echo("  no plot: the log holds a fleet; `cellgauge demo LOG --web` shows each of its cells", err=True)


def _write_pack(log: "LogFile", estimation: "LogEstimation", paths: "PackPaths") -> None:
    from cellgauge.output.files import atomic_write
    from cellgauge.output.pack_files import findings_summary, write_cells, write_events, write_findings

    with atomic_write(paths.cells) as file:
        write_cells(file, estimation.packs, log.has_cell_ids, log.cell_columns)
    for path, write in ((paths.findings, write_findings), (paths.events, write_events)):
        with atomic_write(path) as file:
            write(file, estimation.packs, log.has_cell_ids, log.origin_s)
    names = ", ".join(map(click.format_filename, (paths.cells, paths.findings, paths.events)))
    click.echo("\n  ".join([names, *findings_summary(estimation.packs, log.cell_columns)]))
    if (pack := estimation.packs.get(None)) and pack.history:
        from cellgauge.output.pack_plot import plot_pack

        with atomic_write(paths.picture) as file:
            plot_pack(pack, log.name).savefig(file, format="png", dpi=110)
        click.echo(click.format_filename(paths.picture))
