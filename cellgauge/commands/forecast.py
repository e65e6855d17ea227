"""`cellgauge forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cellgauge.commands.model_options import CAPACITY, end_of_life_option
from streams.runtime.logs import printable

if TYPE_CHECKING:
    from cellgauge.forecasting import Forecasts

MOST_PAGES = 50
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("forecast")
@click.argument("histories", type=_FILE)
@click.option("--capacity", required=True, type=CAPACITY, metavar="AH", help="The cells' rated capacity.")
@end_of_life_option
@click.option("--peers", type=_FILE, help="Such a table of older cells of the same type.")
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The CSV file to write.")
@click.option("--plot", is_flag=True, help="Also draw each history with its forecast, as PNG beside --out.")
@click.option("--cell-column", metavar="NAME", help="Column of the cells' names, by header or number, or 'none'.")
@click.option("--cycles-column", metavar="NAME", help="Column of the cycle numbers, or 'none' to go by dates.")
@click.option("--date-column", metavar="NAME", help="Column of the dates, or 'none'.")
@click.option("--date-order", type=click.Choice(("dmy", "mdy", "ymd")), help="How to read dates such as 01/02/2024.")
@click.option("--capacity-column", metavar="NAME", help="Column of the measured capacity.")
@click.option("--capacity-unit", type=click.Choice(("Ah", "mAh", "%", "1")), help="Its unit; % and 1 are of the rated.")
@click.option("--decimal", type=click.Choice((".", ",")), help="The table's decimal mark.")
@click.option("--separator", metavar="CHAR", help="The table's field separator; also 'tab' or 'space'.")
@click.option("--encoding", metavar="NAME", help="The table's text encoding.")
@click.option("--sheet", metavar="NAME", help="The workbook's sheet, or the MATLAB file's variable.")
def command(
    histories: Path, capacity: float, end_of_life: float, peers: Path | None, out: Path, plot: bool, **overrides: Any
) -> None:
    """Forecast remaining life from a table of capacities.

    HISTORIES has the columns cell, capacity_ah, and cycle or date or both, with check-ups at any spacing. Each cell
    gets the cycles left after its last row and the date of its end of life, with 5 and 95 % bounds, or a reason why
    it has none.
    """
    from cellgauge.forecasting import HistoryOptions, forecast
    from cellgauge.output.files import atomic_write, refuse_overwrite
    from cellgauge.output.forecasts import as_csv, summary

    inputs = [histories, *filter(None, [peers])]
    refuse_overwrite(out, inputs)
    forecasts = forecast(histories, capacity, end_of_life, peers, HistoryOptions(**overrides), warn)
    with atomic_write(out) as file:
        file.write(as_csv(forecasts))
    count = len(forecasts.cell)
    heading = f"{click.format_filename(out)}: {count:,} cell{'s' * (count > 1)}, to {100 * end_of_life:g} % SoH"
    click.echo("\n  ".join([f"{heading}, with 5 to 95 % bounds", *map(printable, summary(forecasts))]))
    if plot:
        _plot(forecasts, out, inputs)


def warn(line: str) -> None:
    click.echo(f"warning: {printable(line)}", err=True)


def _plot(forecasts: "Forecasts", out: Path, inputs: list[Path]) -> None:
    from cellgauge.logs.naming.files import log_name
    from cellgauge.output.files import atomic_write
    from cellgauge.output.forecast_plot import MOST_PANELS, plot_forecasts

    if len(forecasts.cell) > MOST_PAGES * MOST_PANELS:
        warn(f"only the first {MOST_PAGES * MOST_PANELS:,} cells are drawn")
    for page, first in enumerate(range(0, len(forecasts.cell), MOST_PANELS)[:MOST_PAGES], 1):
        picture = out.with_name(log_name(out) + f"-{page}" * (page > 1) + ".png")
        with atomic_write(picture, [*inputs, out]) as file:
            plot_forecasts(forecasts, forecasts.cell[first : first + MOST_PANELS]).savefig(file, format="png", dpi=110)
        click.echo(click.format_filename(picture))
