"""The messages as JSON Schema, Avro and AsyncAPI. `python -m streams.schemas docs/schemas` writes them."""

import json
import sys
from pathlib import Path
from typing import Any, get_args

import msgspec

from streams.kafka.topics import Topics
from streams.messages.events import Event
from streams.messages.types import SCHEMA_VERSION, Finding, Frame, Latest, Pack, Rejected, Sample, Soc, Soh, Window

# By the attribute of `Topics`: what the worker does with the topic, its messages, and what they are.
_CHANNELS: dict[str, tuple[str, tuple[type, ...], str]] = {
    "samples": (
        "receive",
        (Sample, Frame, *get_args(Event)),
        "Samples and events. Send all of a cell's messages to one partition.",
    ),
    "soc": ("send", (Soc,), "One message for each accepted input message."),
    "window": ("send", (Window,), "The sliding-window estimate, one message for each accepted input message."),
    "soh": ("send", (Soh,), "A message whenever there is news of a cell's health."),
    "findings": ("send", (Finding,), "A message for each finding in a pack, as it is made."),
    "packs": ("send", (Pack,), "Compacted: each pack's newest table of cells, and null once the pack has expired."),
    "latest": ("send", (Latest,), "Compacted: each battery's newest figures, and null once it has expired."),
    "rejected": ("send", (Rejected,), "Each message that was refused, with the reason."),
}
_TYPES = [kind for _, kinds, _ in _CHANNELS.values() for kind in kinds]
_AVRO_TYPES = {"NoneType": "null", "BoolType": "boolean", "IntType": "int", "FloatType": "double", "StrType": "string"}


def json_schema(kind: Any) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(kind)}


def avro_schema(kind: type) -> dict[str, Any]:
    """For a producer. Its limits of size and range are the worker's to check."""
    info: Any = msgspec.inspect.type_info(kind)
    fields = [
        {"name": each.name, "type": _avro_type(each.type)} | ({} if each.required else {"default": each.default})
        for each in info.fields
    ]
    summary = (kind.__doc__ or "").splitlines()[0]
    return {"type": "record", "name": kind.__name__, "namespace": "cellgauge", "doc": summary, "fields": fields}


def _avro_type(info: Any) -> Any:
    if isinstance(info, msgspec.inspect.Metadata):
        return _avro_type(info.type)
    if isinstance(info, msgspec.inspect.UnionType):  # a default has the first type
        return sorted(map(_avro_type, info.types), key=lambda each: each != "null")
    if isinstance(info, msgspec.inspect.ListType):
        return {"type": "array", "items": _avro_type(info.item_type)}
    return _AVRO_TYPES[type(info).__name__]


def asyncapi() -> dict[str, Any]:
    """The worker as an AsyncAPI 3.0 application."""
    payloads, schemas = msgspec.json.schema_components(_TYPES, ref_template="#/components/schemas/{name}")
    key = {
        "kafka": {"key": {"type": "string", "description": "The cell id in UTF-8; if rejected, the key that it had."}}
    }
    channels, operations, topics = {}, {}, Topics()
    for name, (action, kinds, description) in _CHANNELS.items():
        channels[name] = {
            "address": "{prefix}" + getattr(topics, name).removeprefix(topics.prefix),
            "description": description,
            "parameters": {"prefix": {"description": "The --prefix option.", "default": topics.prefix}},
            "messages": {kind.__name__: {"$ref": f"#/components/messages/{kind.__name__}"} for kind in kinds},
        }
        operations[f"{action}{name.title()}"] = {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "cellgauge worker",
            "version": str(SCHEMA_VERSION),
            "description": "Units are s, V, A, °C and Ah, and positive current charges. "
            "Delivery is at least once, and a repeat is identical.",
            "license": {"name": "Apache-2.0"},
        },
        "defaultContentType": "application/json",
        "servers": {"compose": {"host": "127.0.0.1:9092", "protocol": "kafka"}},
        "channels": channels,
        "operations": operations,
        "components": {
            "messages": {
                kind.__name__: {"payload": payload, "bindings": key}
                for kind, payload in zip(_TYPES, payloads, strict=True)
            },
            "schemas": schemas,
        },
    }


def documents() -> dict[str, str]:
    """Each file's text, by its name."""
    kinds = {kind.__name__.lower(): kind for kind in _TYPES if kind not in get_args(Event)} | {"event": Event}
    made = {f"{name}.schema.json": json_schema(kind) for name, kind in kinds.items()} | {"asyncapi.json": asyncapi()}
    made |= {f"{kind.__name__.lower()}.avsc": avro_schema(kind) for kind in (Sample, Frame)}
    return {name: json.dumps(document, indent=1, ensure_ascii=False) + "\n" for name, document in made.items()}


if __name__ == "__main__":
    for file_name, text in documents().items():
        Path(sys.argv[1], file_name).write_text(text, encoding="utf-8")
