"""The options of every command that talks to a broker."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
    click.option("--broker", required=True, metavar="HOST:PORT", help="Kafka broker; several with commas between."),
    click.option("--prefix", default="cells", help="What the topics' names begin with."),
    click.option("--tls", is_flag=True, help="Use TLS. Any of the TLS files below turns it on too."),
    click.option("--tls-ca", type=_FILE, help="CA certificates (PEM) to trust in place of the system's."),
    click.option("--tls-cert", type=_FILE, help="Client certificate (PEM), for mutual TLS."),
    click.option("--tls-key", type=_FILE, help="Its private key, unless the certificate's file holds it."),
    click.option("--tls-key-password-file", type=_FILE, help="The key's password; or set CELLGAUGE_TLS_KEY_PASSWORD."),
    click.option(
        "--sasl-mechanism",
        type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"], case_sensitive=False),
        help="Log in with SASL.",
    ),
    click.option("--sasl-username", metavar="NAME", help="The user to log in as."),
    click.option("--sasl-password-file", type=_FILE, help="The user's password; or set CELLGAUGE_SASL_PASSWORD."),
)


def kafka_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand the command `connection: Connection` and `topics: Topics` in their place."""

    @functools.wraps(command)
    def with_connection(**options: Any) -> None:
        from streams.kafka.connection import Connection
        from streams.kafka.topics import Topics

        plain = ("broker", "tls", "tls_ca", "tls_cert", "tls_key", "sasl_mechanism", "sasl_username")
        settings = {name: options.pop(name) for name in plain}
        for name in ("tls_key_password", "sasl_password"):
            settings[name] = _secret(options.pop(f"{name}_file"), f"CELLGAUGE_{name.upper()}")
        command(connection=Connection(**settings), topics=Topics(options.pop("prefix")), **options)

    decorated: Callable[..., None] = with_connection
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _secret(file: Path | None, variable: str) -> str | None:
    """Secrets have no flag, since other users of a machine can read its command lines."""
    if file is None:
        return os.environ.get(variable) or None
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.ClickException(f"{file} must hold the password as UTF-8 text") from None
