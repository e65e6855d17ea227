"""One battery's results from the workers, as changes to its rows."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Connection

from cellgauge.service.recording.results import PLACES, Result, rows_after
from cellgauge.store import schema
from cellgauge.store.course import HISTORY_STEP_S
from cellgauge.store.descriptions import Description
from cellgauge.store.events import begin_life, end_life
from cellgauge.store.live import unix_seconds
from cellgauge.store.samples import COLUMNS, HOLDS, TIME, TIME_DECIMALS, by_day
from cellgauge.store.schema import DAY_S
from estimators.flags import Flag
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S
from estimators.packs.load import OFTEN_MEMORY_S, OFTEN_SHARE
from streams.messages.events import Describe, Event, Retire
from streams.messages.types import Soh
from streams.stages.naming import base_of, chemistry_of

Rows = defaultdict[str, list[dict[str, Any]]]
"""New rows, by the names of their tables."""

_HEALTH = tuple(name for name in schema.DAILY_FIGURES if name in Soh.__struct_fields__ and name != "evidence")
_NEWEST = tuple(name for name in schema.batteries.c.keys() if name in Result.__struct_fields__)  # noqa: SIM118
_NEWEST = tuple(name for name in _NEWEST if name not in ("cell_id", "flags", "series", "model"))
_SET_ASIDE = frozenset({"late", "repeated", "bad_time", "event"})
_KEPT = 1 - HISTORY_STEP_S / OFTEN_MEMORY_S


class Stream(msgspec.Struct, omit_defaults=True):
    """How far a battery's results are recorded. It is the JSON in `batteries.stream`."""

    places: dict[int, int] = {}
    """By partition."""
    partition: int | None = None
    """That of its newest result."""
    clock_s: float | None = None
    """The newest time, as the battery wrote it."""
    is_dropped: bool = False
    """Whether the workers have retired it."""
    steps: float = 0.0
    misfits: float = 0.0
    """Fading counts of the history's steps, and of those in which the model did not fit."""


class Entry:
    """`row` is the battery's in `batteries`, and is changed in place. Other rows are added to `new`."""

    def __init__(self, connection: Connection, row: dict[str, Any], new: Rows) -> None:
        self._connection, self._row, self._new = connection, row, new
        self._stream = msgspec.json.decode(row["stream"] or "{}", type=Stream)
        self._waiting: list[bytes | bytearray] = []
        self._stored_s = self._last_s = row["last_s"] if row["samples"] else (row["born_s"] or -math.inf)
        self._newest: Result | None = None
        self._holds = self._is_day_due = False

    def take(self, results: Sequence[Result]) -> None:
        """A result that comes again has an old place and an old time. One alone can be old if offsets began anew."""
        row, stream, places = self._row, self._stream, self._stream.places
        for result in results:
            place, time_s = result.source_offset * PLACES + result.index, result.time_s
            if place <= places.get(result.partition, -1) and not (time_s and time_s > (stream.clock_s or math.inf)):
                continue
            places[result.partition] = place
            if result.flags or stream.is_dropped or result.current_holds != self._holds or row["dated"] is None:
                time_s = self._prepare(result)
            if time_s is not None:
                if result.open_until_s > 0 and result.rows and stream.clock_s:  # its first rows may have come before
                    result.rows = rows_after(result.rows, stream.clock_s)
                stream.clock_s = max(time_s, stream.clock_s or time_s)
                if time_s > LATEST_UNIX_S:
                    time_s = float(unix_seconds(np.array([time_s]))[0])
                if (time_s := time_s + row["shift_s"]) >= self._last_s:
                    if time_s // HISTORY_STEP_S != self._last_s // HISTORY_STEP_S:
                        self._begin_step(result, time_s)
                    self._waiting.append(result.packed())
                    self._last_s = time_s
                self._newest = result
            if result.health:
                self._take_health(result.health[-1])
        self._store_samples()
        self._note_newest()
        if self._is_day_due:
            self._add_day()
        row["stream"] = msgspec.json.encode(stream).decode()

    def _prepare(self, result: Result) -> float | None:
        """Deal with all that is unusual about a result. Gives its time, unless it has no sample to store."""
        row, stream, flags, time_s = self._row, self._stream, result.flags, result.time_s
        if result.current_holds != self._holds:
            self._store_samples()
            self._holds = result.current_holds
        if "pack_changed" in flags or (stream.is_dropped and "retired" not in flags):
            self._begin_afresh()
        if result.event:
            self._take_event(result)
        if time_s is None or not _SET_ASIDE.isdisjoint(flags):
            return None
        if row["dated"] is None:
            row["dated"] = time_s > EARLIEST_UNIX_S
        if "clock_reset" in flags and not row["dated"] and time_s + row["shift_s"] < self._last_s:
            self._store_samples()
            row["shift_s"], stream.clock_s = float(math.ceil(self._last_s + 1 - time_s)), time_s
        return time_s

    def _begin_afresh(self) -> None:
        self._store_samples()
        self._note_newest()
        self._add_day()
        self._stream.is_dropped, self._stream.clock_s, self._stream.steps, self._stream.misfits = False, None, 0.0, 0.0
        if self._row["samples"]:
            born_s = self._last_s + 10.0**-TIME_DECIMALS
            end_life(self._connection, self._row["id"], born_s)
            begin_life(self._row, born_s, is_now=True)
            self._stored_s = self._last_s = born_s
        self._row |= dict.fromkeys([*schema.FIGURES, "last_s", "flags", "findings"]) | {"samples": 0, "retired": False}

    def _take_event(self, result: Result) -> None:
        event, row = msgspec.convert(result.event, Event), self._row
        row["model"] = result.model
        if isinstance(event, Describe):
            if event.model:
                return  # the service's own
            row |= asdict(Description.of(row).changed_by(event))
        if isinstance(event, Retire):
            row["retired"] = self._stream.is_dropped = True
        time_s = getattr(event, "time_s", None) if "pack_changed" not in result.flags else None
        placed_s = max(self._last_s, -1e18) if time_s is None else time_s + row["shift_s"]
        own = {"battery": row["id"], "time_s": placed_s, "recorded_unix_s": time.time()}
        self._new["events"].append(own | {"message": msgspec.json.encode(event).decode()})

    def _begin_step(self, result: Result, time_s: float) -> None:
        if time_s // DAY_S != self._last_s // DAY_S:
            self._note_newest()
            self._add_day()
            self._is_day_due = True
        stream, bits = self._stream, sum(Flag.__members__.get(name.upper(), 0) for name in result.flags)
        stream.steps, stream.misfits = (
            _KEPT * stream.steps + 1,
            _KEPT * stream.misfits + bool(bits & Flag.MODEL_MISMATCH),
        )
        figures = {
            name: getattr(result, name) for name in ("voltage_v", "current_a", "temperature_c", "soc", "soc_std")
        }
        self._new["history"].append({"battery": self._row["id"], "time_s": time_s, "flags": int(bits), **figures})

    def _take_health(self, health: Soh) -> None:
        self._row |= {name: getattr(health, name) for name in _HEALTH} | {"evidence": " ".join(health.evidence)}
        self._row["rated_ah"], self._is_day_due = health.rated_ah or self._row["rated_ah"], True

    def _note_newest(self) -> None:
        row, result = self._row, self._newest
        if result is None:
            return
        row |= {name: getattr(result, name) for name in _NEWEST}
        self._stream.partition = result.partition
        row |= {"flags": " ".join(result.flags), "model": result.model, "series": result.cells_in_series or 1}
        row |= {"misfit": self._stream.misfits > OFTEN_SHARE * self._stream.steps, "heard_unix_s": time.time()}
        if row["type"] is None:
            row["type"], row["chemistry"] = base_of(result.model), chemistry_of(result.model)
        self._newest = None

    def _add_day(self) -> None:
        if self._row["soc"] is not None and (self._waiting or self._row["samples"]):
            own = {"battery": self._row["id"], "day": int(self._last_s // DAY_S), "time_s": self._last_s}
            self._new["days"].append(own | {name: self._row[name] for name in schema.DAILY_FIGURES})
        self._is_day_due = False

    def _store_samples(self) -> None:
        if not self._waiting:
            return
        row, measured = self._row, np.frombuffer(b"".join(self._waiting)).reshape(-1, HOLDS)
        table, self._waiting = np.empty((len(measured), len(COLUMNS))), []
        table[:, :HOLDS], table[:, HOLDS] = measured, self._holds
        time_s = table[:, TIME] = (unix_seconds(measured[:, TIME]) + row["shift_s"]).round(TIME_DECIMALS)
        if not (time_s[0] >= self._stored_s and (time_s[1:] >= time_s[:-1]).all()):
            table = table[time_s >= np.fmax.accumulate(np.fmax(time_s, self._stored_s))]
        if not len(table):
            return
        first_s, last_s = float(table[0, TIME]), float(table[-1, TIME])
        is_one_day = first_s // DAY_S == last_s // DAY_S
        for day, rows in [(int(last_s // DAY_S), slice(None))] if is_one_day else by_day(table[:, TIME]):
            self._new["recent"].append({"battery": row["id"], "day": day, "data": table[rows].astype("<f8").tobytes()})
        row["first_s"] = row["first_s"] if row["samples"] else first_s
        row["samples"], row["last_s"], self._stored_s = row["samples"] + len(table), last_s, last_s
