from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cellgauge.commands.kafka_options import optional_kafka_options
from cellgauge.commands.log_options import log_options
from cellgauge.commands.model_options import Finite
from cellgauge.commands.store_options import Newcomers, newcomer_options, store_option, temperature_range_option
from cellgauge.commands.web_options import address_options

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions
    from streams.kafka.connection import Connection
    from streams.kafka.topics import Topics

_FILE, _SECONDS = click.Path(exists=True, dir_okay=False), Finite(0, min_open=True)


@click.command("serve")
@store_option
@click.option(
    "--watch",
    metavar="DIR",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Ingest this folder whenever its files change.",
)
@click.option("--mqtt", metavar="URL", help="An MQTT broker, as mqtt://HOST:PORT or mqtts://USER@HOST:PORT.")
@click.option(
    "--mqtt-source",
    "sources",
    multiple=True,
    metavar="LAYOUT:PREFIX[=ID]",
    help="Where a battery's readings are. The layouts are batmon, esphome-jk, victron, ovms, "
    "battery-emulator and json. May be repeated.",
)
@click.option("--mqtt-username", metavar="NAME", help="The user to log in as.")
@click.option("--mqtt-password-file", type=_FILE, help="The user's password; or set CELLGAUGE_MQTT_PASSWORD.")
@click.option("--mqtt-ca", type=_FILE, help="CA certificates (PEM) to trust in place of the system's.")
@click.option(
    "--notify",
    multiple=True,
    metavar="URL",
    help="Send notifications to this Apprise URL. May be repeated. "
    "It may hold a secret, so prefer --config or CELLGAUGE_NOTIFY.",
)
@click.option(
    "--silent-after",
    type=_SECONDS,
    metavar="SECONDS",
    help="A live battery is silent after this long.  [default: 3600]",
)
@click.option(
    "--save-every",
    type=_SECONDS,
    metavar="SECONDS",
    help="The longest that samples wait to be estimated and saved.  [default: 60]",
)
@click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE",
    help="A TOML file with these settings, and with other topics.",
)
@address_options("The address to serve on. Any other than loopback needs a token or a password.")
@click.option("--web-token-file", type=_FILE, help="A token for the API; or set CELLGAUGE_WEB_TOKEN.")
@click.option("--web-password-file", type=_FILE, help="A password for the page; or set CELLGAUGE_WEB_PASSWORD.")
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text", help="Of the log on stderr.")
@temperature_range_option
@newcomer_options
@optional_kafka_options
@log_options
def command(
    store: str,
    watch: Path | None,
    mqtt: str | None,
    sources: tuple[str, ...],
    mqtt_username: str | None,
    mqtt_password_file: str | None,
    mqtt_ca: str | None,
    notify: tuple[str, ...],
    silent_after: float | None,
    save_every: float | None,
    config: Path | None,
    web_host: str,
    web_port: int,
    web_token_file: str | None,
    web_password_file: str | None,
    log_format: str,
    temperature_range: tuple[float, float] | None,
    newcomers: Newcomers,
    connection: "Connection | None",
    topics: "Topics",
    read_options: "ReadOptions",
) -> None:
    """Keep a store up to date, show it on a page and in an API, and send notifications.

    Alone, it estimates the samples from MQTT and the files in a folder. With --broker, the workers estimate: it
    forwards MQTT's samples to them, and records their results. It prints the page's address, and runs until stopped.
    """
    from msgspec.structs import replace

    from cellgauge.interruption import run_until_signal
    from cellgauge.report.usage import TemperatureRange
    from cellgauge.service.config import Config, Server, read_config, secret
    from cellgauge.service.mqtt.layouts import parse_source, source_of
    from cellgauge.service.run import Plan, Service
    from cellgauge.store.database import Database
    from cellgauge.watching.web import Access
    from streams.runtime import logs

    logs.configure(log_format)
    settings = read_config(config) if config else Config()
    login = {"url": mqtt, "username": mqtt_username, "password_file": mqtt_password_file, "ca_file": mqtt_ca}
    server = replace(settings.mqtt or Server(""), **{name: value for name, value in login.items() if value})
    settings = replace(
        settings,
        mqtt=server if server.url else None,
        notify=[*settings.notify, *notify],
        silent_after_s=silent_after or settings.silent_after_s,
        save_every_s=save_every or settings.save_every_s,
    )
    chosen = [source_of(each) for each in (*settings.source, *map(parse_source, sources))]
    if twice := [each.cell_id for each in chosen if each.rules and sum(o.cell_id == each.cell_id for o in chosen) > 1]:
        raise click.UsageError(f"two sources have the id {twice[0]!r}; give each its own, as in LAYOUT:PREFIX=ID")
    token = secret(web_token_file or settings.web_token_file, "CELLGAUGE_WEB_TOKEN")
    password = secret(web_password_file or settings.web_password_file, "CELLGAUGE_WEB_PASSWORD")
    access = Access(web_host, web_port, tuple(filter(None, (token, password))))
    if not (access.is_local or access.secrets):
        raise click.UsageError(
            f"{web_host or 'that address'} can be reached from other machines, so it needs a token or a password: give "
            "--web-token-file or --web-password-file, or set CELLGAUGE_WEB_TOKEN or CELLGAUGE_WEB_PASSWORD"
        )
    with closing(Database(store)) as database:
        newcomer, watched = newcomers.describe(database), None
        if watch:
            from cellgauge.ingestion.storing import Settings

            watched = (
                watch,
                Settings(read_options, newcomer, newcomers.listing, newcomers.date_from_name),
                newcomers.table,
            )
        kafka = (connection, topics) if connection else None
        limits = TemperatureRange(*temperature_range) if temperature_range else None
        plan = Plan(settings, chosen, newcomer, read_options.series, access, watched, kafka, newcomers.listing, limits)
        run_until_signal(Service(database, plan).run(click.echo))
