"""From the bytes on the samples topic to a sample or a frame, or to the reason why they are neither."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import msgspec

from estimators.interface import MAX_CELLS_IN_SERIES
from streams.messages.events import Event
from streams.messages.framing import FramingError, Reader, UnknownSchema, unframed
from streams.messages.types import (
    MAX_FRAME_SAMPLES,
    MAX_ID_LENGTH,
    MAX_MESSAGE_BYTES,
    Fraction,
    Frame,
    Reason,
    Sample,
    Series,
)

_REQUIRED_COLUMNS = ("time_s", "voltage_v", "current_a")
_OPTIONAL_COLUMNS = ("temperature_c", "min_cell_v", "max_cell_v")
_COLUMNS = (*_REQUIRED_COLUMNS, *_OPTIONAL_COLUMNS)
_DETAIL_LENGTH = 300  # characters; a detail may quote the message, which can be of any size
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Refusal(Exception):
    """A message cannot be used."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail[:_DETAIL_LENGTH].encode(errors="replace").decode()


class IsEvent(Refusal):
    """A message is no sample, but a sound event."""

    def __init__(self, event: Event) -> None:
        super().__init__("missing_field", "the message is an event, and has no readings")
        self.event = event


class _Either(msgspec.Struct, gc=False):
    """Reads a sample or a frame in one pass."""

    cell_id: str
    time_s: float | list[float | None]
    voltage_v: float | list[float | None]
    current_a: float | list[float | None]
    temperature_c: float | list[float | None] | None = None
    model: str | None = None
    initial_soc: Fraction | None = None
    cells_in_series: Series | None = None
    current_holds: bool | None = None
    cell_voltages_v: list[float | list[float | None] | None] | None = None
    min_cell_v: float | list[float | None] | None = None
    max_cell_v: float | list[float | None] | None = None


_decode = msgspec.json.Decoder(_Either).decode
_decode_sample = msgspec.json.Decoder(Sample).decode
_ARRAY = ord("[")


def decode_input(key: bytes | None, value: bytes | None, readers: Mapping[int, Reader] | None = None) -> Sample | Frame:
    """The message, with `cells_in_series` filled in where its cells' voltages show it. `readers` are a registry's.

    Raises `Refusal`, and nothing else, whatever the bytes. For an event, that is an `IsEvent`.
    """
    if value is None:
        raise Refusal("tombstone", "the message has no value")
    if len(value) > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", f"the message has {len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    if value and not value[0]:
        value = plain_json(value, readers)
    if _ARRAY not in value:  # a cell's sound sample, the commonest message, needs few of the checks below
        try:
            sample = _decode_sample(value)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            pass
        else:
            if key == sample.cell_id.encode() and sample.cell_id.isprintable():
                return sample
    try:
        found: Any = _decode_either(value)
    except IsEvent as told:
        _check_key(key, told.event.cell_id)
        raise
    cell_id = found.cell_id
    _check_key(key, cell_id)
    time, voltage, current, temperature = found.time_s, found.voltage_v, found.current_a, found.temperature_c
    cells, lowest, highest, series = found.cell_voltages_v, found.min_cell_v, found.max_cell_v, found.cells_in_series
    kind: Any = Sample
    if type(time) is type(voltage) is type(current) is float and list not in (
        type(temperature),
        type(lowest),
        type(highest),
    ):
        if cells is not None:
            if list in set(map(type, cells)):
                raise Refusal("wrong_type", "in a single sample, cell_voltages_v must be one array of numbers")
            series = _cell_count([cells], series)
    else:
        kind = Frame
        _check_frame((time, voltage, current, temperature, lowest, highest, cells))
        if cells is not None:
            if float in set(map(type, cells)):
                raise Refusal("wrong_type", "in a frame, cell_voltages_v must have an array for each sample")
            series = _cell_count(cells, series)
    holds = found.current_holds is True
    message: Sample | Frame = kind(
        cell_id,
        time,
        voltage,
        current,
        temperature,
        found.model,
        found.initial_soc,
        series,
        holds,
        cells,
        lowest,
        highest,
    )
    return message


def plain_json(value: bytes, readers: Mapping[int, Reader] | None = None) -> bytes:
    """The message without a Schema Registry's framing, if it has that. Raises `Refusal`."""
    try:
        return unframed(value, readers)
    except FramingError as error:
        raise Refusal("unknown_schema" if isinstance(error, UnknownSchema) else "broken_json", str(error)) from None


def decode_unkeyed(value: bytes) -> Sample | Frame:
    """As `decode_input`, for a message that did not come through Kafka, and so has no key."""
    try:
        return decode_input(None, value)
    except Refusal as refusal:
        if refusal.reason != "missing_key":
            raise
    return decode_input(json.loads(plain_json(value), parse_int=float)["cell_id"].encode(), value)


def id_problem(cell_id: str) -> str | None:
    """Why a text cannot be a battery's id, or None if it can."""
    if not 0 < len(cell_id) <= MAX_ID_LENGTH or (not cell_id.isprintable() and _NOT_TEXT.search(cell_id)):
        return f"must be 1 to {MAX_ID_LENGTH} characters, with no control characters"
    return None


def _check_key(key: bytes | None, cell_id: str) -> None:
    if problem := id_problem(cell_id):
        raise Refusal("bad_cell_id", f"cell_id {problem}")
    if key != cell_id.encode():
        if key is None:
            raise Refusal("missing_key", "set the key to the cell id, which keeps a cell's samples in order")
        raise Refusal("key_mismatch", f"the key is not the cell id {cell_id!r} in UTF-8")


def check_new_count(
    message: Sample | Frame, value: bytes, known: int, readers: Mapping[int, Reader] | None = None
) -> None:
    """Raise `Refusal` unless the count of cells has really changed from `known`, in a message decoded from `value`.

    It has if the message states it, or if its voltage is that of the new count. Else its array was only cut or padded.
    """
    if _decode_either(plain_json(value, readers)).cells_in_series is not None:
        return
    frame: Any = message
    count = frame.cells_in_series
    samples = zip(frame.voltage_v, frame.cell_voltages_v, strict=True) if isinstance(message, Frame) else None
    for voltage_v, cells_v in samples or [(frame.voltage_v, frame.cell_voltages_v)]:
        if voltage_v is not None and (read_v := [each for each in cells_v or () if each is not None]):
            cell_v = sum(read_v) / len(read_v)
            if abs(voltage_v - count * cell_v) < abs(voltage_v - known * cell_v):
                return
            break
    raise Refusal(
        "unequal_lengths",
        f"cell_voltages_v has {count} entries, but the pack has {known} cells and its voltage does not show a change; "
        "if it has changed, state cells_in_series",
    )


def _decode_either(value: bytes) -> _Either:
    try:
        return _decode(value)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return _decode_leniently(value)


def _check_frame(columns: tuple[Any, ...]) -> None:
    """`columns` are the `_COLUMNS`, and then the cells' voltages."""
    try:
        lengths = {len(column) for column in columns if column is not None}
    except TypeError:
        raise Refusal("wrong_type", "the measurements must be all numbers or all arrays") from None
    if (longest := max(lengths)) > MAX_FRAME_SAMPLES:
        raise Refusal("frame_too_long", f"the frame has {longest} samples; the limit is {MAX_FRAME_SAMPLES}")
    if len(lengths) > 1:
        named = zip((*_COLUMNS, "cell_voltages_v"), columns, strict=True)
        counts = ", ".join(f"{name} {len(column)}" for name, column in named if column is not None)
        raise Refusal("unequal_lengths", f"the arrays differ in length: {counts}")
    if not longest:
        raise Refusal("empty_frame", "the frame has no samples")


def _cell_count(samples: list[Any], stated: int | None) -> int | None:
    """The number of cells in series, which every sample that has cells' voltages must bear out."""
    for count in dict.fromkeys(len(cells) for cells in samples if cells is not None):
        if stated is not None and count != stated:
            raise Refusal("unequal_lengths", f"cell_voltages_v has {count} entries for {stated} cells in series")
        if not 1 <= count <= MAX_CELLS_IN_SERIES:
            raise Refusal("out_of_range", f"cell_voltages_v must have 1 to {MAX_CELLS_IN_SERIES} entries, not {count}")
        stated = count
    return stated


def _decode_leniently(value: bytes) -> _Either:
    """The slow way, which reads the NaN and Infinity that many JSON writers emit, and saves the rest of a frame."""
    try:
        fields = json.loads(value, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise Refusal("broken_json", str(error)) from None
    if not isinstance(fields, dict):
        raise Refusal("wrong_type", "the message must be a JSON object")
    if "event" in fields and not fields.keys() & {"voltage_v", "current_a"}:
        raise IsEvent(_decode_event(value))
    if missing := [name for name in ("cell_id", *_REQUIRED_COLUMNS) if name not in fields]:
        raise Refusal("missing_field", f"the message lacks {', '.join(missing)}")
    cell_id, model, hint = fields["cell_id"], fields.get("model"), fields.get("initial_soc")
    if not (isinstance(cell_id, str) and isinstance(model, str | None) and isinstance(hint, float | None)):
        raise Refusal("wrong_type", "cell_id and model must be strings, and initial_soc a number")
    if hint is not None and not 0 <= hint <= 1:
        raise Refusal("out_of_range", f"initial_soc is a fraction from 0 to 1, not {hint}")
    series, holds = fields.get("cells_in_series"), fields.get("current_holds")
    if not (isinstance(series, float | None) and isinstance(holds, bool | None)):
        raise Refusal("wrong_type", "cells_in_series must be a number, and current_holds true or false")
    if series is not None and not (series.is_integer() and 1 <= series <= MAX_CELLS_IN_SERIES):
        raise Refusal(
            "out_of_range", f"cells_in_series is a whole number from 1 to {MAX_CELLS_IN_SERIES}, not {series:g}"
        )
    return _Either(
        cell_id,
        model=model,
        initial_soc=hint,
        cells_in_series=None if series is None else int(series),
        current_holds=holds,
        cell_voltages_v=_cell_readings(fields.get("cell_voltages_v")),
        **{name: _readings(name, fields.get(name)) for name in _COLUMNS},
    )


def _decode_event(value: bytes) -> Event:
    try:
        event: Event = msgspec.json.decode(value, type=Event)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        text = str(error)
        reason: Reason = "missing_field" if "missing" in text else "out_of_range" if "=" in text else "wrong_type"
        raise Refusal(reason, f"the event cannot be used: {text}") from None
    return event


def _cell_readings(found: object) -> Any:
    if found is None:
        return None
    if not isinstance(found, list):
        raise Refusal("wrong_type", "cell_voltages_v must be an array")
    if not any(isinstance(entry, list) for entry in found):
        return _readings("cell_voltages_v", found)
    return [_readings("cell_voltages_v", entry) if isinstance(entry, list) else None for entry in found]


def _readings(name: str, found: object) -> Any:
    if isinstance(found, list):
        if len(found) > MAX_FRAME_SAMPLES:
            return found  # refused for its length, without a look at each entry
        if not any(type(entry) is float for entry in found) and any(entry is not None for entry in found):
            raise Refusal("wrong_type", f"{name} must hold numbers")
        return [entry if type(entry) is float and math.isfinite(entry) else None for entry in found]
    if not isinstance(found, float | None):
        raise Refusal("wrong_type", f"{name} must be a number or an array of numbers")
    if name in _OPTIONAL_COLUMNS and (found is None or math.isnan(found)):
        return None
    if found is None or not math.isfinite(found):
        raise Refusal("not_finite", f"{name} is {'null' if found is None else found}")
    return found
