"""`python -m manual` writes the reference and the tutorial's notebook; with `--check` it only compares them."""

import click

from manual import ROOT, commands, python, tutorial

GENERATED = {
    "docs/reference/commands.md": commands.page,
    "docs/reference/python.md": python.page,
    "docs/tutorial.ipynb": tutorial.notebook,
}


@click.command()
@click.option("--check", is_flag=True, help="Change nothing, and fail if a file is out of date.")
def main(check: bool) -> None:
    """Write the generated parts of the manual."""
    for name, make in GENERATED.items():
        path, text = ROOT / name, make()
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            raise click.ClickException(f"{name} is out of date; run `python -m manual`")


if __name__ == "__main__":
    main()
