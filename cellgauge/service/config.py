"""The settings that a file can give. The file is TOML, and flags overrule it."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from estimators.errors import CellgaugeError
from streams.messages.types import Name, Series

MOST_BYTES = 1 << 20
Seconds = Annotated[float, Meta(gt=0, le=1e9)]


class ConfigError(CellgaugeError):
    """A setting cannot be used. The text never repeats a secret."""


class Reading(Struct, forbid_unknown_fields=True):
    """Where a quantity is. `field` is its place in a JSON payload, with dots between the names."""

    topic: str
    field: str | None = None
    scale: float = 1.0


class Server(Struct, forbid_unknown_fields=True, frozen=True):
    """An MQTT broker."""

    url: str
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None


class SourceConfig(Struct, forbid_unknown_fields=True):
    """A bridge's `layout` and `prefix`, or else the topics of one battery's readings."""

    layout: str | None = None
    prefix: str | None = None
    id: Name | None = None
    broker: Server | None = None
    current_sign: Literal["charge-positive", "discharge-positive"] | None = None
    current_holds: bool | None = None
    series: Series | None = None
    voltage_v: str | Reading | None = None
    current_a: str | Reading | None = None
    temperature_c: str | Reading | None = None
    cell_voltages_v: str | Reading | None = None
    min_cell_v: str | Reading | None = None
    max_cell_v: str | Reading | None = None


class Config(Struct, forbid_unknown_fields=True):
    mqtt: Server | None = None
    source: list[SourceConfig] = []
    home_assistant: bool = True
    discovery_prefix: Annotated[str, Meta(pattern=r"^[\w/-]+\Z")] = "homeassistant"
    notify: list[str] = []
    silent_after_s: Seconds = 3600.0  # a live battery's bridge reports at least every ten minutes
    save_every_s: Seconds = 60.0
    web_token_file: str | None = None
    web_password_file: str | None = None


def parse_config(content: bytes) -> Config:
    """Raises `ConfigError`, and nothing else, whatever the bytes."""
    try:
        return msgspec.convert(tomllib.loads(content.decode("utf-8-sig")), Config)
    except (UnicodeError, RecursionError):
        raise ConfigError("it is not TOML in UTF-8") from None
    except (tomllib.TOMLDecodeError, msgspec.ValidationError, ValueError) as error:
        raise ConfigError(str(error).replace("`$.", "`")) from None


def read_config(path: Path) -> Config:
    """Raises `ConfigError`."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ConfigError("it is larger than the limit of 1 MiB")
        return parse_config(path.read_bytes())
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def secret(file: str | Path | None, variable: str | None = None) -> str | None:
    """From a file, else from a variable. Raises `ConfigError` if the file is empty or is not text."""
    if file is None:
        return os.environ.get(variable) or None if variable else None
    try:
        text = Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        text = ""
    if not text:
        raise ConfigError(f"{file} must hold the secret as UTF-8 text")
    return text
