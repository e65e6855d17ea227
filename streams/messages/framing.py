"""Messages in a Schema Registry's framing: a zero byte, the schema's id in four bytes, and then JSON or Avro."""

import io
import json
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec

Reader = Callable[[bytes], bytes]
"""Turns the payload of one schema into JSON, or raises `FramingError`."""

_HEAD_BYTES = 5
_WIDE_JSON = (b"\0{\0", b"\0\0\0{\0\0\0", b"\0\0\xfe\xff")  # UTF-16 and UTF-32, which begin with a zero byte too


class FramingError(ValueError):
    """A payload does not follow its schema."""


class UnknownSchema(FramingError):
    """There is no schema to read a payload by."""


def schema_id(value: bytes | None) -> int | None:
    """None unless the message is framed."""
    if not value or value[0] or len(value) < _HEAD_BYTES or value.startswith(_WIDE_JSON):
        return None
    return int.from_bytes(value[1:_HEAD_BYTES])


def unframed(value: bytes, readers: Mapping[int, Reader] | None) -> bytes:
    """The message as JSON. `readers` is None without a registry, which JSON does not need. Raises `FramingError`."""
    if (number := schema_id(value)) is None:
        return value
    payload = value[_HEAD_BYTES:]
    if readers is None:
        if payload.startswith(b"{"):
            return payload
        raise UnknownSchema(f"the message has schema {number} of a Schema Registry; give the workers --schema-registry")
    if number not in readers:
        raise UnknownSchema(f"the Schema Registry has no schema {number}")
    return readers[number](payload)


def reader_of(number: int, kind: str, schema: str) -> Reader:
    """`kind` is the registry's `schemaType`. For a schema that cannot be used, the reader refuses each payload."""
    if kind == "JSON":
        return bytes
    import fastavro

    def read(payload: bytes) -> bytes:
        try:
            fields = fastavro.schemaless_reader(file := io.BytesIO(payload), parsed)
            if file.read(1) or not isinstance(fields, dict):
                raise ValueError("it is not one whole record")
            return _encode(
                {
                    name: _seconds(each) if name == "time_s" else each
                    for name, each in fields.items()
                    if each is not None
                }
            )
        except Exception as error:  # fastavro has no class of its own for them
            raise FramingError(f"the message is no Avro of schema {number}: {error!r}") from None

    def refuse(_: bytes) -> bytes:
        raise UnknownSchema(f"schema {number} cannot be used: {cause}")

    try:
        if kind != "AVRO":
            raise ValueError(f"it is {kind}, and only JSON Schema and Avro are read")
        parsed = fastavro.parse_schema(json.loads(schema))
    except Exception as error:  # likewise
        cause = str(error)
        return refuse
    return read


_encode = msgspec.json.Encoder(decimal_format="number").encode


def _seconds(time: Any) -> Any:
    """Avro's timestamps come as dates."""
    if isinstance(time, list):
        return [_seconds(each) for each in time] if any(isinstance(each, datetime) for each in time) else time
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp() if isinstance(time, datetime) else time
