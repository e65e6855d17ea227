"""Without Kafka: estimates live samples, and puts them into the store as `ingest` does with a file's."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from cellgauge.service.intake import Item
from cellgauge.service.troubles import Troubles
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.events import described, has_event, record_event
from cellgauge.store.live import note_live_cells, unix_seconds
from cellgauge.store.newcomers import update_description
from cellgauge.store.record import Record, UnknownBattery
from cellgauge.store.redoing import redo
from cellgauge.store.samples import CURRENT, TIME, TIME_DECIMALS, VOLTAGE, Contradiction, day_of
from cellgauge.store.schema import DAY_S
from estimators.battery import Readings
from estimators.errors import DataError, ModelError, StateError
from estimators.interface import EARLIEST_UNIX_S, Floats
from estimators.models.series import series_problem
from estimators.signals.clock import BOOT_S, LEAP_S
from streams.messages.decoding import Refusal, check_new_count
from streams.messages.events import Describe, Reset
from streams.messages.types import Frame, Sample
from streams.stages.batch import MEASUREMENTS
from streams.stages.naming import generic_of


class Estimating:
    """`newcomer` describes the batteries that the store does not know, and `series` is for those that show no count."""

    def __init__(
        self,
        database: Database,
        newcomer: Description,
        listing: Mapping[str, Describe],
        series: int | None,
        silent_after_s: float,
        troubles: Troubles,
    ) -> None:
        self._database, self._newcomer, self._listing, self._series = database, newcomer, listing, series
        self._silent_after_s, self._troubles = silent_after_s, troubles

    def save(self, items: list[Item]) -> None:
        """Raises `StoreError`. It takes from `items` those before the last event that it has recorded."""
        while items:
            count = next(
                (n for n, item in enumerate(items) if not isinstance(item.message, Sample | Frame)), len(items)
            )
            runs: dict[str, list[Item]] = defaultdict(list)
            for item in items[:count]:
                runs[item.message.cell_id].append(item)
            for run in runs.values():
                while run:
                    del run[: self._database.retrying(partial(self._save_some, run))]
            if count < len(items):
                self._record(items[count])
            del items[: count + 1]

    def _record(self, item: Item) -> None:
        event = item.message
        assert not isinstance(event, Sample | Frame)
        try:
            if not (item.is_repeat and has_event(self._database, event.cell_id, item.origin)):
                record_event(self._database, event, origin=item.origin, newcomer=self._newcomer)
        except (DataError, ModelError, UnknownBattery) as error:
            self._troubles.reject(item.topic, "unusable_event", str(error))

    def _save_some(self, run: Sequence[Item]) -> int:
        """Save a battery's first messages, up to a change of its count of cells or its clock. Gives their number."""
        record, count = Record(self._database, run[0].message.cell_id), 1
        first: Sample | Frame = run[0].message  # type: ignore[assignment]
        try:
            update_description(
                record, self._description_of(first) if record.id is None else self._newcomer, self._listing
            )
            series = first.cells_in_series or record.row["series"] or self._series or 1
            if record.row["samples"] and record.row["series"] != series:
                check_new_count(first, run[0].value, record.row["series"])
                record_event(self._database, Reset(first.cell_id))
                record_event(self._database, Describe(first.cell_id, cells_in_series=series))
                record = Record(self._database, first.cell_id)
            messages = _alike([item.message for item in run], series)  # type: ignore[misc]
            count = len(messages)
            self._add(record, messages, series, run[0].topic)
        except Refusal as refusal:
            self._troubles.reject(run[0].topic, refusal.reason, refusal.detail)
        except Contradiction as error:
            self._troubles.reject(
                run[0].topic, "contradiction", f"{first.cell_id!r} has other {error} stored for that time"
            )
        except (DataError, ModelError, StateError) as error:
            for item in run[:count]:
                self._troubles.reject(item.topic, "unusable_battery", f"{first.cell_id}: {error}")
        return count

    def _add(self, record: Record, messages: Sequence[Sample | Frame], series: int, topic: str) -> None:
        row, table, readings = record.row, *_table_of(messages, series)
        if row["stream"]:
            raise DataError("the workers on Kafka estimate it; give --broker")
        if not row["samples"]:
            row["initial_soc"] = row["initial_soc"] if messages[0].initial_soc is None else messages[0].initial_soc
            if problem := series_problem(table[:, VOLTAGE], series):
                raise DataError(problem)
        if len(rows := _place(record, table)) < len(table):
            self._troubles.reject(topic, "bad_time", f"{record.cell_id!r} has a time that is missing or cannot be true")
        # After a lost connection, the broker sends again what is still waiting here.
        rows = rows[np.sort(np.unique(np.nan_to_num(table[rows, : CURRENT + 1]), axis=0, return_index=True)[1])]
        if not len(rows):
            return
        row["series"], row["silent_after_s"] = series, self._silent_after_s
        new_s = record.add(
            table[rows], readings and readings._replace(voltages_v=readings.voltages_v[rows]), is_live=True
        )
        if len(new_s):
            record.save(partial(note_live_cells, new_s[0], new_s[-1]) if readings else None)
        if row["redo_s"] is not None:
            redo(self._database, record.cell_id)

    def _description_of(self, message: Sample | Frame) -> Description:
        if not message.model:
            return self._newcomer
        if generic := generic_of(message.model):
            return replace(self._newcomer, type=message.model, chemistry=generic[0], rated_ah=generic[1])
        return described(self._database, self._newcomer, Describe(message.cell_id, type=message.model))


def _first_s(message: Sample | Frame) -> float:
    return (next(filter(None, message.time_s), 0.0) if isinstance(message, Frame) else message.time_s) or 0.0


def _alike(messages: Sequence[Sample | Frame], series: int) -> Sequence[Sample | Frame]:
    """The first ones, up to one with another count of cells or a clock that may have begun again."""
    for count, (before, message) in enumerate(pairwise(messages), 1):
        if message.cells_in_series not in (None, series) or _first_s(message) < min(_first_s(before), BOOT_S):
            return messages[:count]
    return messages


def _table_of(messages: Sequence[Sample | Frame], series: int) -> tuple[Floats, Readings | None]:
    """Rows of `samples.COLUMNS`, and their cells' voltages."""

    def column(name: str) -> list[float | None]:
        values: list[float | None] = []
        for message, size in zip(messages, sizes, strict=True):
            values += own if isinstance(own := getattr(message, name), list) else [own] * size
        return values

    sizes = [len(message.time_s) if isinstance(message, Frame) else 1 for message in messages]
    table = np.array([column(name) for name in (*MEASUREMENTS, "current_holds")], float).T
    table[:, TIME] = unix_seconds(table[:, TIME])
    if series > 1 and any(message.cell_voltages_v for message in messages):
        lists = [
            cells_v or [None] * series
            for message, size in zip(messages, sizes, strict=True)
            for cells_v in (
                [message.cell_voltages_v] if isinstance(message, Sample) else message.cell_voltages_v or [None] * size
            )
        ]
        return table, Readings(np.array(lists, float), False)
    extremes_v = np.array([column("min_cell_v"), column("max_cell_v")], float).T.copy()
    return table, Readings(extremes_v, True) if series > 1 and not np.isnan(extremes_v).all() else None


def _place(record: Record, table: Floats) -> np.ndarray:
    """Put the times on the battery's clock, in place. Gives the rows whose time can be true, oldest first."""
    row, time_s = record.row, table[:, TIME]
    if not (timed := np.isfinite(time_s)).any():
        return np.flatnonzero(timed)
    if row["dated"] is None:
        row["dated"] = bool(np.median(time_s[timed]) > EARLIEST_UNIX_S)
    if row["dated"]:
        timed &= (time_s > EARLIEST_UNIX_S) & (time_s < max(time.time(), record.last_s) + LEAP_S)
    else:
        timed &= np.abs(time_s) < EARLIEST_UNIX_S
        if timed.any() and _has_restarted(record, table[timed][0]):
            row["shift_s"] = float(math.ceil(record.last_s + min(time.time() - (row["heard_unix_s"] or 0), DAY_S)))
        time_s += row["shift_s"]
    time_s[:] = time_s.round(TIME_DECIMALS)
    rows = np.flatnonzero(timed)
    return rows[np.argsort(time_s[rows], kind="stable")]


def _has_restarted(record: Record, sample: Floats) -> bool:
    """Whether a device that counts time from its start has started again, and does not only send a sample again."""
    time_s = round(sample[TIME] + record.row["shift_s"], TIME_DECIMALS)
    if not (sample[TIME] < BOOT_S and time_s + BOOT_S < record.last_s):
        return False
    stored = record.samples[day_of(time_s)]
    own = stored[stored[:, TIME] == time_s][:, [VOLTAGE, CURRENT]]
    return not any(np.array_equal(each, sample[[VOLTAGE, CURRENT]], equal_nan=True) for each in own)
