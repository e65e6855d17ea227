import sys
from contextlib import closing
from pathlib import Path

import click

from cellgauge.commands.store_options import store_option, temperature_range_option


@click.command("report")
@click.argument("ids", nargs=-1, metavar="[ID]...")
@store_option
@click.option(
    "--out", required=True, metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Gets the files."
)
@temperature_range_option
def command(ids: tuple[str, ...], store: str, out: Path, temperature_range: tuple[float, float] | None) -> None:
    """Write a health report of the batteries in a store, as pages that need no network and print well.

    It writes index.html for the fleet, and ID.html and ID.passport.json for each battery, or for those that you name.
    """
    from cellgauge.output.files import atomic_write
    from cellgauge.output.progress import progress_bar
    from cellgauge.report.names import INDEX
    from cellgauge.report.pages import PAGE, PASSPORT, Report
    from cellgauge.report.passport import refusal
    from cellgauge.report.usage import TemperatureRange
    from cellgauge.store.database import Database
    from cellgauge.store.record import UnknownBattery
    from cellgauge.store.status import battery_rows
    from estimators.errors import ModelError
    from streams.runtime.logs import printable

    def write(name: str, text: str) -> None:
        with atomic_write(out / name, [database.path] if database.path else []) as file:
            file.write(text.encode())

    failed = False
    with closing(Database(store, create=False)) as database, progress_bar("Reporting") as show:
        report = Report(database, battery_rows(database), temperature_range and TemperatureRange(*temperature_range))
        if unknown := [each for each in ids if each not in report.names]:
            raise UnknownBattery(database, unknown[0])
        for done, cell_id in enumerate(chosen := list(dict.fromkeys(ids) or report.names), 1):
            try:
                dossier, name = report.dossier(cell_id), report.names[cell_id]
            except ModelError as error:
                failed = True
                click.echo(printable(f"{cell_id} has no page: {error}"), err=True)
                continue
            write(name + PAGE, report.page(dossier))
            if cause := refusal(dossier):
                (out / (name + PASSPORT)).unlink(missing_ok=True)  # an earlier one would pass for today's
                click.echo(printable(f"{cell_id} has no passport file: {cause}"), err=True)
            else:
                write(name + PASSPORT, report.passport(dossier))
            show(done / len(chosen))
        write(INDEX + PAGE, report.index(chosen))
    count = f"{len(chosen):,} {'battery' if len(chosen) == 1 else 'batteries'}"
    click.echo(f"Reported on {count}; open {click.format_filename(out / (INDEX + PAGE))}")
    sys.exit(int(failed))
