"""`cellgauge evaluate`"""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options, read_whole
from cellgauge.commands.model_options import (
    Finite,
    Starter,
    chosen_model,
    end_of_life_option,
    initial_soc_option,
    model_options,
)
from estimators.registry import REGISTRY

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions


@click.command("evaluate")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@model_options
@click.option(
    "--estimator",
    "names",
    type=click.Choice(list(REGISTRY)),
    multiple=True,
    metavar="NAME",
    help=f"Repeat it to choose among {', '.join(REGISTRY)}. By default, all that the model holds.",
)
@initial_soc_option
@click.option("--settle", type=Finite(0), default=0.0, metavar="SECONDS", help="Leave each log's start unscored.")
@end_of_life_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--report", type=click.Path(path_type=Path), metavar="FILE", help="Write an HTML report with plots.")
@log_options
def command(
    logs: tuple[Path, ...],
    model_dir: Path | None,
    starter: Starter | None,
    capacity: float | None,
    names: tuple[str, ...],
    initial_soc: float | None,
    settle: float,
    end_of_life: float,
    as_json: bool,
    report: Path | None,
    read_options: "ReadOptions",
) -> None:
    """Rank the estimators on your logs.

    A log with no SoC column is scored against the charge counted from its own full or empty points.
    """
    from cellgauge.evaluation import evaluate
    from cellgauge.evaluation.report.figures import as_data
    from cellgauge.evaluation.report.terminal import as_text
    from cellgauge.output.files import atomic_write
    from cellgauge.output.progress import progress_bar

    # `--report *.csv` would otherwise take the first log for the report, and overwrite it.
    if report and report.is_file() and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report would overwrite {report}; name an .html file")
    model = chosen_model(model_dir, starter, capacity)
    recordings = [recording for path in logs for recording in read_whole(path, read_options)]
    # Opened first, so that a bad path costs no wait.
    with atomic_write(report, logs) if report else nullcontext() as file:
        with progress_bar("Estimating") as progress:
            evaluation = evaluate(
                model, recordings, names, initial_soc=initial_soc, settle_s=settle, end_of_life=end_of_life,
                progress=progress,
            )  # fmt: skip
        click.echo(json.dumps(as_data(evaluation), indent=2, allow_nan=False) if as_json else as_text(evaluation))
        if file:
            from cellgauge.evaluation.report.page import as_html

            file.write(as_html(evaluation).encode(errors="backslashreplace"))
    if report:
        click.echo(f"Wrote {click.format_filename(report)}", err=True)
