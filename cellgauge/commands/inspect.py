"""`cellgauge inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.log_options import log_options, read_whole
from cellgauge.commands.model_options import Starter, chosen_model, model_options

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions

_DECIMALS = 9  # a large cell's resistance is some ten microohms


@click.command("inspect")
@click.argument("log", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@model_options
@click.option(
    "--out", required=True, metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Where to write."
)
@log_options
def command(
    log: Path | None,
    model_dir: Path | None,
    starter: Starter | None,
    capacity: float | None,
    out: Path,
    read_options: "ReadOptions",
) -> None:
    """Plot and export a model's voltage curve, dQ/dV and resistances.

    It writes model.png, curve.csv and resistances.csv. With one battery's LOG, it also gives the model's voltage
    residual on that, in residual.csv.
    """
    import pyarrow as pa
    from pyarrow import csv

    from cellgauge.inspection import inspect_model
    from cellgauge.output.files import atomic_write, refuse_overwrite
    from cellgauge.output.model_plot import plot_model

    model, inputs = chosen_model(model_dir, starter, capacity), [log] if log else []
    if model_dir and out.resolve() == model_dir.resolve():
        raise click.UsageError("--out is the model's own folder, which must hold nothing else; choose another")
    refuse_overwrite(out / "residual.csv", inputs)
    batteries = read_whole(log, read_options) if log else []
    if len(batteries) > 1:
        raise click.UsageError(
            f"{click.format_filename(log or '')} has {len(batteries):,} batteries; give the log of one"
        )
    found = inspect_model(model, *batteries)
    for name, table in (("curve", found.curve), ("resistances", found.resistances), ("residual", found.residual)):
        if table:
            with atomic_write(out / f"{name}.csv", inputs) as file:
                file.write(",".join(table).encode() + b"\n")
                columns = pa.table({name: column.round(_DECIMALS) for name, column in table.items()})
                csv.write_csv(columns, file, csv.WriteOptions(include_header=False))
    with atomic_write(out / "model.png", inputs) as file:
        plot_model(found).savefig(file, format="png", dpi=110)
    residual = f"; voltage residual {1000 * found.rms_v:.1f} mV RMS" if log else ""
    click.echo(f"{click.format_filename(out / 'model.png')}: {found.name}{residual}")
