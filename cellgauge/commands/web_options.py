"""The options of the live page."""

import click

from cellgauge.commands.model_options import Command


def web_options(command: Command) -> Command:
    """Add `web`, `web_host` and `web_port`."""
    web = click.option("--web", is_flag=True, help="Serve a live page of the fleet, and print its address.")
    host = click.option("--web-host", default="127.0.0.1", help="The address to serve on. The page has no login.")
    port = click.option("--web-port", type=click.IntRange(0, 65535), default=8050, help="Its port; 0 takes a free one.")
    return web(host(port(command)))
