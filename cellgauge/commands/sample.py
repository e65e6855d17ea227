"""`cellgauge sample`."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import click


@click.command("sample")
@click.option(
    "--out", default="sample", metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Gets the files."
)
def command(out: Path) -> None:
    """Write simulated logs to try the other commands on.

    They are cell.csv, pack.csv, which has two weak cells, and capacities.csv. No other file of those names is replaced.
    The folder fleet gets five batteries whose logs end yesterday, unless it exists.
    """
    from cellgauge.output.files import OutputError, atomic_write
    from cellgauge.sources.sample_files import FILES
    from cellgauge.sources.sample_fleet import DESCRIPTION, write_fleet

    contents = {out / each.name: each.content() for each in FILES}
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise OutputError(f"{path} exists, and is not this sample; choose another folder with --out")
    for each, (path, content) in zip(FILES, contents.items(), strict=True):
        with atomic_write(path) as file:
            file.write(content)
        click.echo(f"{click.format_filename(path)}: simulated; {each.description}")
    if (fleet := out / "fleet").exists():
        click.echo(f"{click.format_filename(fleet)} exists, and is left as it is")
        return
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as scratch:
        write_fleet(made := Path(scratch, fleet.name), datetime.now(UTC).date())
        made.rename(fleet)
    click.echo(f"{click.format_filename(fleet)}: simulated; {DESCRIPTION}")
