"""The options of the live page."""

from collections.abc import Callable

import click

from cellgauge.commands.model_options import Command


def address_options(help_text: str) -> Callable[[Command], Command]:
    """Add `web_host` and `web_port`."""
    host = click.option("--web-host", default="127.0.0.1", help=help_text)
    port = click.option("--web-port", type=click.IntRange(0, 65535), default=8050, help="Its port; 0 takes a free one.")
    return lambda command: host(port(command))


def web_options(command: Command) -> Command:
    """Add `web` too."""
    web = click.option("--web", is_flag=True, help="Serve a live page of the fleet, and print its address.")
    return web(address_options("The address to serve on. The page has no login.")(command))
