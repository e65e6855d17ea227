"""The table that describes a fleet's batteries, one in each row."""

import csv
import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from python_calamine import CalamineError, CalamineWorkbook

from cellgauge.logs import LogError
from streams.messages.events import Describe

MOST_BYTES = 64 << 20  # several hundred thousand batteries
COLUMNS = tuple("series" if name == "cells_in_series" else name for name in Describe.__struct_fields__[:-1])
_TEXTS = ("cell_id", "type", "in_service")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_listing(path: Path) -> tuple[dict[str, Describe], list[str]]:
    """Each battery's description by its id, and the columns that were left out. Raises `LogError`."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise LogError(f"is larger than the limit of {MOST_BYTES >> 20} MiB for a table of batteries")
        return parse_listing(path.read_bytes())
    except LogError as error:
        error.path = path
        raise


def parse_listing(content: bytes) -> tuple[dict[str, Describe], list[str]]:
    """The same from a workbook's bytes, or from those of text with commas, semicolons or tabs."""
    rows = ((number, row) for number, row in enumerate(_rows(content), 1) if any(row))
    header = [
        re.sub(r"[\s-]+", "_", name.lower()).replace("cells_in_series", "series") for name in next(rows, (0, []))[1]
    ]
    if "cell_id" not in header:
        raise LogError(f"needs a column 'cell_id', and may have {', '.join(COLUMNS[1:])}")
    if twice := [name for name in COLUMNS if header.count(name) > 1]:
        raise LogError(f"has the column {twice[0]!r} twice")
    found: dict[str, Describe] = {}
    for number, row in rows:
        if any(row[len(header) :]):
            raise LogError("has more fields than the header", number)
        given = {name: text for name, text in zip(header, row, strict=False) if name in COLUMNS and text}
        event = _description(given, number)
        if found.setdefault(event.cell_id, event) != event:
            raise LogError(f"describes {event.cell_id!r} a second time, and differently", number)
    return _with_types(found), [name for name in header if name and name not in COLUMNS]


def _with_types(found: dict[str, Describe]) -> dict[str, Describe]:
    """A type's chemistry and capacity need stand in only one of its rows."""
    for name in ("chemistry", "capacity_ah"):
        given: dict[str | None, set[Any]] = defaultdict(set)
        for event in found.values():
            given[event.type] |= {getattr(event, name)} - {None}
        for cell_id, event in found.items():
            if event.type and len(given[event.type]) == 1:
                found[cell_id] = msgspec.structs.replace(event, **{name: next(iter(given[event.type]))})
    return found


def _description(given: dict[str, str], number: int) -> Describe:
    fields = {"cells_in_series" if name == "series" else name: _value(name, text) for name, text in given.items()}
    try:
        return msgspec.convert(fields, Describe, strict=False)
    except msgspec.ValidationError as error:
        name = (re.findall(r"`\$\.(\w+)`", str(error)) or ["cell_id"])[0].replace("cells_in_series", "series")
        if name not in given:
            raise LogError("has no cell_id", number) from None
        wanted = {
            "chemistry": "one of nmc, nca, lfp, lmo, lco, sodium-ion and auto",
            "in_service": "a date like 2024-03-31",
            "series": "a whole number from 1 to 1,024",
            **dict.fromkeys(("initial_soh", "warranty_soh"), "a fraction such as 0.8, or a percentage such as 80 %"),
            **dict.fromkeys(("cell_id", "type"), "at most 128 characters long"),
        }.get(name, "a positive number")
        raise LogError(f"{name} must be {wanted}, not {given[name][:40]!r}", number) from None


def _value(name: str, text: str) -> Any:
    if name in _TEXTS:
        return re.sub(r"[ T]00:00(:00)?Z?$", "", text) if name == "in_service" else unicodedata.normalize("NFC", text)
    if name == "chemistry":
        return text.lower()
    text = re.sub(r"^([1-9]\d*),(\d{3})$", r"\1\2", text) if name == "warranty_cycles" else text
    try:
        number = float(text.removesuffix("%").replace(",", "."))
    except ValueError:
        return text
    return number / 100 if text.endswith("%") else number


def _rows(content: bytes) -> Iterator[list[str]]:
    try:
        if content.startswith(_WORKBOOK_MARKS):
            for row in CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_index(0).to_python():
                yield [f"{each:.15g}" if isinstance(each, float) else str(each).strip() for each in row]
            return
        text = _text(content)
        separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        for fields in csv.reader(io.StringIO(text, newline=None), delimiter=separator):
            yield [field.strip() for field in fields]
    except (CalamineError, csv.Error) as error:
        raise LogError(f"cannot be read as a table: {error}") from None


def _text(content: bytes) -> str:
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")  # what spreadsheets write in western countries
