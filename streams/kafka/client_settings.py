"""The settings of the Kafka clients that an operator may change, under the names that Kafka's documentation uses."""

from collections.abc import Iterable
from typing import Any, Literal

from streams.kafka.errors import BrokerError
from streams.messages.types import MAX_RESULT_BYTES

Role = Literal["any", "producer", "consumer"]

# Azure closes a connection that is idle for 240 s, without telling the client.
DEFAULTS = {"client_id": "cellgauge", "connections_max_idle_ms": 180_000, "metadata_max_age_ms": 180_000}
_CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
_LARGEST = 2**31 - 1
# For each: the clients that take it, and its least value, its choices, or None for any text.
_SETTINGS: dict[str, tuple[Role, int | tuple[str, ...] | None]] = {
    "client.id": ("any", None),
    "connections.max.idle.ms": ("any", 1000),
    "metadata.max.age.ms": ("any", 100),
    "request.timeout.ms": ("any", 1000),
    "retry.backoff.ms": ("any", 1),
    "compression.type": ("producer", _CODECS),
    "max.request.size": ("producer", MAX_RESULT_BYTES),
    "client.rack": ("consumer", None),
    "fetch.max.bytes": ("consumer", 1),
    "max.partition.fetch.bytes": ("consumer", 1),
}


def parse_settings(given: Iterable[str], role: Role) -> dict[str, Any]:
    """Of the `NAME=VALUE` in `given`, those for this role, as aiokafka's arguments. Raises `BrokerError`."""
    found: dict[str, Any] = {}
    for each in given:
        name, _, text = each.partition("=")
        if name not in _SETTINGS:  # nothing more is echoed: it may be a password
            raise BrokerError(
                f"--client-config takes NAME=VALUE, where NAME is one of {', '.join(_SETTINGS)}. "
                "Security has options of its own, and the guarantee depends on the other settings"
            )
        takers, allowed = _SETTINGS[name]
        value: Any = text
        if isinstance(allowed, int):
            if not (text.isdecimal() and len(text) <= len(str(_LARGEST)) and allowed <= int(text) <= _LARGEST):
                raise BrokerError(f"{name} is a whole number from {allowed} to {_LARGEST}, not {text!r}")
            value = int(text)
        elif allowed:
            if text not in allowed:
                raise BrokerError(f"{name} is one of {', '.join(allowed)}, not {text!r}")
            value = None if text == "none" else text
        if takers in ("any", role):
            found[name.replace(".", "_")] = value
    return found
