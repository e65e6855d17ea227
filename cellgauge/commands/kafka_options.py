"""The options of every command that talks to a broker."""

import functools
import os
import re
from collections.abc import Callable, Coroutine, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_broker = functools.partial(
    click.option, "--broker", metavar="HOST:PORT", help="Kafka broker; several with commas between."
)
_OPTIONS = (
    click.option("--prefix", default="cells", help="What the topics' names begin with."),
    click.option("--tls", is_flag=True, help="Use TLS. Any of the TLS files below turns it on too."),
    click.option("--tls-ca", type=_FILE, help="CA certificates (PEM) to trust in place of the system's."),
    click.option("--tls-cert", type=_FILE, help="Client certificate (PEM), for mutual TLS."),
    click.option("--tls-key", type=_FILE, help="Its private key, unless the certificate's file holds it."),
    click.option("--tls-key-password-file", type=_FILE, help="The key's password; or set CELLGAUGE_TLS_KEY_PASSWORD."),
    click.option(
        "--sasl-mechanism",
        type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], case_sensitive=False),
        help="Log in with SASL.",
    ),
    click.option("--sasl-username", metavar="NAME", help="The user to log in as."),
    click.option("--sasl-password-file", type=_FILE, help="The user's password; or set CELLGAUGE_SASL_PASSWORD."),
    click.option("--sasl-token-file", type=_FILE, help="OAUTHBEARER: the token; or set CELLGAUGE_SASL_TOKEN."),
    click.option(
        "--sasl-token-url", metavar="URL", help="OAUTHBEARER: fetch tokens here, with the user as the client's id."
    ),
    click.option("--sasl-scope", metavar="SCOPE", help="The scope to ask for there."),
    click.option("--sasl-no-url-encode", is_flag=True, help="Send the client's id and secret there as they are."),
    click.option(
        "--sasl-extension", "sasl_extensions", multiple=True, metavar="NAME=VALUE", help="Send this with the token."
    ),
    click.option(
        "--client-config",
        multiple=True,
        metavar="NAME=VALUE",
        help="A setting of the Kafka clients, such as request.timeout.ms=60000. May be repeated.",
    ),
)
_TOPIC_OPTIONS = (
    click.option(
        "--partitions", type=click.IntRange(1), default=12, metavar="N", help="For the topics that it creates."
    ),
    click.option(
        "--replication",
        type=click.IntRange(1),
        metavar="N",
        help="For those too.  [default: 3, or all brokers if fewer]",
    ),
    click.option(
        "--topic-config",
        multiple=True,
        metavar="[TOPIC:]NAME=VALUE",
        help="A setting for those, or for one, as in samples:retention.ms=-1. May be repeated.",
    ),
    click.option("--no-create-topics", is_flag=True, help="Create none: they are made by others."),
)

Result = TypeVar("Result")


class Time(click.ParamType):
    """A date and time in ISO 8601, in UTC unless it names a zone, or Unix seconds. It gives Unix milliseconds."""

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            is_number = re.fullmatch(r"\d+(\.\d*)?", value) and not re.fullmatch(r"\d{8}", value)  # or YYYYMMDD
            time = datetime.fromtimestamp(float(value), UTC) if is_number else datetime.fromisoformat(value)
            return max(int(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 1000), 0)
        except (ValueError, OverflowError, OSError):
            self.fail(f"{value!r} is neither a time like 2026-03-01T12:00 nor Unix seconds.", param, ctx)


def say(line: str) -> None:
    click.echo(line, err=True)


def run_tool(work: Coroutine[Any, Any, Result]) -> Result:
    """Run an operator's tool, and give its result. A signal lets it clean up, and then ends the command."""
    from cellgauge.interruption import run_until_signal

    results: list[Result] = []

    async def keep() -> None:
        results.append(await work)

    if status := run_until_signal(keep()):
        say("Stopped before the end; it can be run again.")
        click.get_current_context().exit(status)
    return results[0]


def kafka_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand the command `connection: Connection` and `topics: Topics` in their place."""
    return _broker(required=True)(_connected(command))


def optional_kafka_options(command: Callable[..., None]) -> Callable[..., None]:
    """Likewise, but without --broker the `connection` is None."""
    return _broker()(_connected(command))


def _connected(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def with_connection(**options: Any) -> None:
        from streams.kafka.topics import Topics

        plain = ("broker", "tls", "tls_ca", "tls_cert", "tls_key", "sasl_mechanism", "sasl_username")
        tokens = ("sasl_token_file", "sasl_token_url", "sasl_scope", "sasl_no_url_encode", "sasl_extensions")
        settings = {name: options.pop(name) for name in (*plain, *tokens, "client_config")}
        settings["sasl_token"] = secret(None, "CELLGAUGE_SASL_TOKEN")
        for name in ("tls_key_password", "sasl_password"):
            settings[name] = secret(options.pop(f"{name}_file"), f"CELLGAUGE_{name.upper()}")
        connection = None
        if settings["broker"] is not None:
            from streams.kafka.connection import Connection

            connection = Connection(**settings)
        command(connection=connection, topics=Topics(options.pop("prefix")), **options)

    return _with_options(with_connection, _OPTIONS)


def topic_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for missing topics, and hand the command `provision: Provision` in their place."""

    @functools.wraps(command)
    def with_provision(**options: Any) -> None:
        from streams.kafka.provisioning import Provision

        given = click.get_current_context().get_parameter_source("partitions") is not ParameterSource.DEFAULT
        counts, settings = (options.pop("partitions"), options.pop("replication")), options.pop("topic_config")
        provision = Provision(*counts, settings, create=not options.pop("no_create_topics"), insist=given)
        provision.overrides(options["topics"])
        command(provision=provision, **options)

    return _with_options(with_provision, _TOPIC_OPTIONS)


def _with_options(command: Callable[..., None], options: Sequence[Any]) -> Callable[..., None]:
    for option in reversed(options):
        command = option(command)
    return command


def secret(file: Path | None, variable: str) -> str | None:
    """Secrets have no flag, since other users of a machine can read its command lines."""
    if file is None:
        return os.environ.get(variable) or None
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.ClickException(f"{file} must hold the password as UTF-8 text") from None
