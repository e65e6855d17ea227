"""What the store keeps of a `Soc` message. Skipping the rest is much quicker than decoding it."""

import math
import struct
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from cellgauge.store.course import HISTORY_STEP_S
from estimators.interface import LATEST_UNIX_S
from streams.messages.types import MAX_FRAME_SAMPLES, Name, Offset, Series, Soh
from streams.stages.batch import MEASUREMENTS, as_floats

PLACES = MAX_FRAME_SAMPLES
"""A result's `place` is its source offset times this, plus the index of its last sample in that message."""
_ROW = struct.Struct(f"{len(MEASUREMENTS)}d")
ROW_BYTES = _ROW.size
_EMPTY = msgspec.Raw(b"[]")


class _Series(msgspec.Struct, gc=False):
    time_s: list[float | None]
    voltage_v: list[float | None]
    current_a: list[float | None]
    temperature_c: list[float | None]
    flags: msgspec.Raw
    soc: msgspec.Raw = _EMPTY
    soc_std: msgspec.Raw = _EMPTY


class Result(msgspec.Struct, gc=False):
    """The results of some samples, as of the last. `rows` packs their `MEASUREMENTS`, unless it is one alone."""

    cell_id: Name
    source_offset: Offset
    model: Name
    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    temperature_c: float | None
    soc: float
    soc_std: float
    flags: tuple[str, ...]
    series: _Series | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    weakest_cell: int | None = None
    soc_min: float | None = None
    soc_max: float | None = None
    usable_ah: float | None = None
    energy_wh: float | None = None
    energy_wh_low: float | None = None
    energy_wh_high: float | None = None
    max_charge_w: float | None = None
    max_discharge_w: float | None = None
    balancing_gain_wh: float | None = None
    replacement_gain_wh: float | None = None
    health: list[Soh] | None = None
    event: dict[str, Any] | None = None
    # These are not in the message.
    partition: int = 0
    index: int = 0
    rows: Any = b""
    open_until_s: float = -math.inf
    """Results of single samples before this time may be joined to it."""

    def packed(self) -> bytes | bytearray:
        """Its samples' `MEASUREMENTS`, row by row."""
        values = (self.time_s, self.voltage_v, self.current_a, self.temperature_c)
        return self.rows or _ROW.pack(*[math.nan if each is None else each for each in values])


decode_result = msgspec.json.Decoder(Result).decode
_decode_floats = msgspec.json.Decoder(list[float]).decode
_decode_flags = msgspec.json.Decoder(list[tuple[str, ...]]).decode
_UNTIMELY = (b"clock_reset", b"bad_time", b"late", b"pack_changed")
_UNUSUAL = frozenset({*map(bytes.decode, _UNTIMELY), "repeated", "event"})


def join(before: Result, result: Result) -> bool:
    """Give a single sample's result the rows of the one `before`, if the store needs nothing else of that one."""
    time_s, then_s, flags = result.time_s, before.time_s, result.flags
    if not (
        time_s and then_s and then_s < time_s and before.source_offset < result.source_offset
        and before.partition == result.partition and before.current_holds == result.current_holds
        and (not flags or _UNUSUAL.isdisjoint(flags))
    ):  # fmt: skip
        return False
    if time_s >= before.open_until_s or before.health:
        if then_s // HISTORY_STEP_S == time_s // HISTORY_STEP_S and time_s < LATEST_UNIX_S:  # a step's first stays
            result.open_until_s = (time_s // HISTORY_STEP_S + 1) * HISTORY_STEP_S
        return False
    rows, celsius = before.rows or bytearray(before.packed()), result.temperature_c
    try:
        rows += _ROW.pack(time_s, result.voltage_v, result.current_a, math.nan if celsius is None else celsius)
    except struct.error:  # a reading is missing
        return False
    result.rows, result.open_until_s = rows, before.open_until_s
    return True


def rows_after(rows: bytes | bytearray, time_s: float) -> bytes | bytearray:
    """Those of these packed rows whose time is later."""
    first = 0
    while first < len(rows) and _ROW.unpack_from(rows, first)[0] <= time_s:
        first += ROW_BYTES
    return rows[first:]


def pieces_of(result: Result) -> list[Result]:
    """A frame's result, in pieces that each span one step of the history at most. Raises `ValueError`."""
    series, result.series = result.series, None
    assert series is not None
    table = as_floats([*series.time_s, *series.voltage_v, *series.current_a, *series.temperature_c])
    table = table.reshape(len(MEASUREMENTS), len(series.time_s))
    first_s, last_s, flags = series.time_s[0], series.time_s[-1], bytes(series.flags)
    is_orderly = first_s is not None and last_s is not None and not any(each in flags for each in _UNTIMELY)
    if is_orderly and last_s - first_s <= HISTORY_STEP_S and last_s < LATEST_UNIX_S:  # type: ignore[operator]
        result.rows, result.index = table.T.tobytes(), len(series.time_s) - 1
        return [result]
    ends = np.arange(1, table.shape[1])
    if is_orderly:
        ends = ends[np.diff(np.floor(table[0] / HISTORY_STEP_S)) != 0]
    soc, soc_std, named = _decode_floats(series.soc), _decode_floats(series.soc_std), _decode_flags(flags)
    if not len(soc) == len(soc_std) == len(named) == table.shape[1]:
        raise ValueError("its arrays differ in length")
    return [
        msgspec.structs.replace(
            result,
            **{name: getattr(series, name)[end - 1] for name in MEASUREMENTS},
            soc=soc[end - 1],
            soc_std=soc_std[end - 1],
            flags=named[end - 1],
            health=[each for each in result.health or () if first <= each.source_index < end],
            index=end - 1,
            rows=table[:, first:end].T.tobytes(),
        )
        for first, end in pairwise([0, *ends.tolist(), table.shape[1]])
    ]
