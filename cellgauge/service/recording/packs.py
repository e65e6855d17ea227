"""A pack's cells and findings from the workers, as changes to its rows."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Connection, select

from cellgauge.service.recording.entries import Rows
from cellgauge.store.course import FINDING_COLUMNS
from cellgauge.store.database import insert
from cellgauge.store.live import unix_seconds
from cellgauge.store.packing import pack_table
from cellgauge.store.schema import DAY_S, findings
from estimators.packs import CellTable
from estimators.packs import Finding as Bits
from streams.messages.types import Diagnosis, Finding, Name, PackCell


class Table(msgspec.Struct, gc=False):
    """A `Pack` message, whose cells are decoded only if it is the last of its day."""

    cell_id: Name
    time_s: float | None
    cells: msgspec.Raw
    diagnoses: list[Diagnosis] = []
    cannot_tell: str | None = None


decode_table, decode_finding = msgspec.json.Decoder(Table).decode, msgspec.json.Decoder(Finding).decode
_decode_cells = msgspec.json.Decoder(list[PackCell]).decode


def take_pack(connection: Connection, row: dict[str, Any], messages: Sequence[Table | Finding], new: Rows) -> None:
    """Each topic's messages are in order. The same ones again change nothing, and nor do those from before a reset."""

    def placed(time_s: float | None) -> float | None:
        return None if time_s is None else float(unix_seconds(np.array([time_s]))[0]) + row["shift_s"]

    born_s = -math.inf if row["born_s"] is None else row["born_s"]
    current = [each for each in messages if each.time_s is None or (placed(each.time_s) or 0) >= born_s]
    tables = [each for each in current if isinstance(each, Table)]
    made = [
        (each.cell, each.finding, placed(each.time_s), None, each.severity or "watch", each.action or "", each.detail)
        for each in current
        if isinstance(each, Finding)
    ]
    told = [
        (each.cell, each.finding, placed(each.since), placed(each.until), each.severity, each.action, each.detail)
        for table in tables
        for each in table.diagnoses
    ]
    before = row["findings"]
    if tables:
        holding = [each for each in told[len(told) - len(tables[-1].diagnoses) :] if each[3] is None]
        row["findings"] = msgspec.json.encode(holding).decode() if holding else None
        row["cannot_tell"] = tables[-1].cannot_tell
        row["compared_s"] = placed(tables[-1].time_s) or row["last_s"]
    if made or told or before:
        _merge_findings(connection, row, [*made, *told])
    daily = {int(time_s // DAY_S): (time_s, each) for each in tables if (time_s := placed(each.time_s)) is not None}
    for day, (time_s, table) in daily.items():
        if cells := _decode_cells(table.cells):
            figures = [[*msgspec.structs.astuple(cell)[:-1], _bits(cell.findings)] for cell in cells]
            data = pack_table(np.array(figures, float).reshape(-1, len(CellTable._fields)))
            new["cells"].append({"battery": row["id"], "day": day, "time_s": time_s, "data": data})


def _bits(names: Sequence[str]) -> int:
    return sum(Bits.__members__.get(name.upper(), 0) for name in names)


def _merge_findings(connection: Connection, row: dict[str, Any], told: Sequence[tuple[Any, ...]]) -> None:
    """A finding keeps the first words that were heard of it. One that the newest table lacks has ended."""
    stored = connection.execute(select(*findings.c[FINDING_COLUMNS]).where(findings.c.battery == row["id"])).all()
    known = {tuple(each[:3]): list(each) for each in stored}
    for each in told:
        own = known.setdefault(each[:3], list(each))
        own[3] = own[3] if each[3] is None else each[3]
    holding = {tuple(each[:2]): each[2] for each in msgspec.json.decode(row["findings"] or "[]")}
    for (cell, name, since_s), own in known.items():
        is_covered = row["compared_s"] is not None and (since_s is None or since_s <= row["compared_s"])
        if (cell, name) in holding and holding[cell, name] in (since_s, None):
            own[3] = None if holding[cell, name] is not None else own[3]
        elif own[3] is None and is_covered:
            own[3] = row["compared_s"]
    if list(known.values()) != list(map(list, stored)):
        connection.execute(findings.delete().where(findings.c.battery == row["id"]))
        rows = [{"battery": row["id"], **dict(zip(FINDING_COLUMNS, own, strict=True))} for own in known.values()]
        insert(connection, findings, rows)
