"""`cellgauge sample`."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import click


@click.command("sample")
@click.option(
    "--out", default="sample", metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Gets the files."
)
@click.option("--fleet", is_flag=True, help="Also write a folder fleet, with five batteries whose logs end yesterday.")
def command(out: Path, fleet: bool) -> None:
    """Write simulated logs to try the other commands on.

    They are cell.csv, pack.csv, which has two weak cells, and capacities.csv. No other file of those names is replaced.
    """
    from cellgauge.output.files import OutputError, atomic_write
    from cellgauge.sources.sample_files import FILES

    contents = {out / each.name: each.content() for each in FILES}
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise OutputError(f"{path} exists, and is not this sample; choose another folder with --out")
    for each, (path, content) in zip(FILES, contents.items(), strict=True):
        with atomic_write(path) as file:
            file.write(content)
        click.echo(f"{click.format_filename(path)}: simulated; {each.description}")
    if fleet:
        _write_fleet(out / "fleet")


def _write_fleet(folder: Path) -> None:
    from cellgauge.sources.sample_fleet import DESCRIPTION, write_fleet

    if folder.exists():
        click.echo(f"{click.format_filename(folder)} exists, and is left as it is")
        return
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        write_fleet(made := Path(scratch, folder.name), datetime.now(UTC).date())
        made.rename(folder)
    click.echo(f"{click.format_filename(folder)}: simulated; {DESCRIPTION}")
