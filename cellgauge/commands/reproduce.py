"""`cellgauge reproduce`"""

import json
from importlib import import_module
from pathlib import Path

import click

PAPERS = {"gpr": "gpr", "cdkf-narx": "ensemble", "xgboost": "boosting", "slm-ukf": "slm", "entropy": "entropy"}
"""Each paper's module in `cellgauge.reproduction`."""


@click.command("reproduce")
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--paper", "papers", type=click.Choice(list(PAPERS)), multiple=True, help="Can be repeated; all by default."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
def command(data_dir: Path, papers: tuple[str, ...], as_json: bool) -> None:
    """Print each paper's figures beside those of its published form and of ours, with what differs.

    DATA_DIR holds the public measurements, laid out as docs/data.md describes.
    """
    from cellgauge.reproduction.data import DataFolder
    from estimators.filtering.threads import one_thread

    found = {}
    for paper in dict.fromkeys(papers or PAPERS):
        click.echo(f"Reproducing {paper}", err=True)
        module = import_module(f"cellgauge.reproduction.{PAPERS[paper]}")
        with one_thread():
            found[paper] = module.reproduce(DataFolder(data_dir))
        if not as_json:
            click.echo(found[paper].as_markdown())
    if as_json:
        click.echo(json.dumps({paper: [table.as_data()] for paper, table in found.items()}, indent=2))
