"""The `cellgauge` command."""

import sys
from importlib import import_module

import click

from estimators.errors import CellgaugeError

COMMANDS = (
    "sample",
    "demo",
    "fit",
    "inspect",
    "estimate",
    "ingest",
    "status",
    "report",
    "battery",
    "serve",
    "forecast",
    "evaluate",
    "reproduce",
    "convert",
    "broker",
    "worker",
    "replay",
    "watch",
    "check",
    "state",
    "repartition",
    "reprocess",
)


class Commands(click.Group):
    """Loads a command's module when it is asked for, and turns errors that name their cause into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"cellgauge.commands.{cmd_name}").command
        parts = command.commands.values() if isinstance(command, click.Group) else [command]
        for option in (option for part in parts for option in part.params):
            if isinstance(option, click.Option) and option.envvar is None:
                option.envvar = "CELLGAUGE_" + max(option.opts, key=len).lstrip("-").replace("-", "_").upper()
        return command

    def invoke(self, ctx: click.Context) -> object:
        from cellgauge.output.progress import telling_of_compiles

        try:
            with telling_of_compiles():
                return super().invoke(ctx)
        except CellgaugeError as error:
            raise click.ClickException(str(error)) from error
        except OSError as error:
            if error.filename is None:
                raise
            raise click.ClickException(f"{error.filename}: {error.strerror}") from error


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="cellgauge")
def cli() -> None:
    """State of charge, state of health and remaining life of lithium-ion cells, from logs or live from Kafka.

    Every option can also be set as a variable: --initial-soc is CELLGAUGE_INITIAL_SOC.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # ± and °C must not crash an ASCII terminal
    cli(prog_name="cellgauge")
