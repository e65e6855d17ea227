"""Collects the workers' results, and saves them in one transaction with the offsets that they were read to."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from aiokafka import ConsumerRecord, TopicPartition
from sqlalchemy import Connection, bindparam, select

from cellgauge.service.recording.entries import Entry, Rows
from cellgauge.service.recording.packs import Table, decode_finding, decode_table, take_pack
from cellgauge.service.recording.results import ROW_BYTES, Result, decode_result, join, pieces_of
from cellgauge.service.troubles import Troubles
from cellgauge.store import schema
from cellgauge.store.database import Database, Overtaken, by_cell_id, execute_many, in_parts, insert
from cellgauge.store.events import delete_battery
from cellgauge.store.record import blank_row
from cellgauge.store.schema import batteries, offsets
from streams.kafka.topics import Topics
from streams.messages.decoding import id_problem
from streams.messages.types import Finding, Record

SAVE_S, SAVE_S_PER_BATTERY, IDLE_S_PER_BATTERY = 1.0, 0.03, 0.003
"""It waits so long between two saves, and longer in a large fleet, since each battery in a save has a fixed cost."""
MOST_BYTES = 100 << 20  # of results in memory
_RESULT_BYTES = 500  # of one, beside its rows


class Recorder:
    """It does not talk to Kafka itself. `positions` are the offsets that it is to be given records from."""

    def __init__(self, database: Database, topics: Topics, silent_after_s: float, troubles: Troubles) -> None:
        self._database, self._topics, self._silent_after_s, self._troubles = database, topics, silent_after_s, troubles
        self.sources = (topics.soc, topics.packs, topics.findings)
        self._results: dict[str, list[Result]] = defaultdict(list)
        self._packs: dict[str, list[Table | Finding]] = defaultdict(list)
        self._bytes, self._saved_s = 0, time.monotonic()
        with database.reading() as connection:
            self._saved = self._stored_positions(connection)
        self.positions = dict(self._saved)

    def take(self, records: Iterable[ConsumerRecord]) -> None:
        """In order within each partition. Those of other topics than its `sources` are passed over."""
        for place, own in groupby(records, attrgetter("topic", "partition")):
            if place[0] in self.sources:
                self.take_of(TopicPartition(*place), list(own))

    def take_of(self, place: TopicPartition, records: Sequence[Record]) -> None:
        """The next of one partition."""
        (topic, partition), results, size = place, self._results, 0
        is_soc = topic == self._topics.soc
        for record in records:
            try:
                if not is_soc:
                    size += self._take_pack(topic, record.value)
                    continue
                result = decode_result(record.value or b"")
                result.partition, own = partition, results[result.cell_id]
                if result.series is not None:
                    own += (pieces := pieces_of(result))
                    size += len(pieces) * (len(pieces[0].rows) + _RESULT_BYTES)
                elif own and join(own[-1], result):
                    own[-1] = result
                    size += ROW_BYTES
                else:
                    own.append(result)
                    size += _RESULT_BYTES
            except (ValueError, RecursionError, IndexError) as error:
                self._troubles.reject(topic, "broken_json", f"offset {record.offset} is no worker's message: {error}")
        self._bytes, self.positions[place] = self._bytes + size, records[-1].offset + 1

    def is_due(self, is_idle: bool) -> bool:
        """Whether to `save` now. `is_idle` says that the topics have been read to their ends."""
        waited_s = time.monotonic() - self._saved_s
        wanted_s = SAVE_S + (IDLE_S_PER_BATTERY if is_idle else SAVE_S_PER_BATTERY) * len(self._results)
        return self.positions != self._saved and (waited_s >= wanted_s or self._bytes > MOST_BYTES)

    def save(self) -> None:
        """Raises `StoreError`; or `Overtaken`, if another recorder has read these topics meanwhile."""
        with self._database.writing() as connection:
            self._save_positions(connection)
            ids = [each for each in {**self._results, **self._packs} if not id_problem(each)]
            for some in in_parts(ids):
                self._save_some(connection, some)
        if any("forgotten" in result.flags for own in self._results.values() for result in own[-1:]):
            self._database.scrub()
        self._results.clear()
        self._packs.clear()
        self._bytes, self._saved_s, self._saved = 0, time.monotonic(), dict(self.positions)

    def _take_pack(self, topic: str, value: bytes | None) -> int:
        if value is None:  # the pack has expired, and its record stays
            return 0
        message = decode_table(value) if topic == self._topics.packs else decode_finding(value)
        self._packs[message.cell_id].append(message)
        return len(value)

    def _stored_positions(self, connection: Connection) -> dict[TopicPartition, int]:
        query = select(offsets).where(offsets.c.topic.in_(self.sources)).with_for_update()
        found = connection.execute(query if connection.get_execution_options().get("writes") else select(offsets))
        return {TopicPartition(topic, number): at for topic, number, at in found if topic in self.sources}

    def _save_positions(self, connection: Connection) -> None:
        if self._stored_positions(connection) != self._saved:
            raise Overtaken
        connection.execute(offsets.delete().where(offsets.c.topic.in_(self.sources)))
        rows = [{"topic": topic, "partition": number, "position": at} for (topic, number), at in self.positions.items()]
        insert(connection, offsets, rows)

    def _save_some(self, connection: Connection, ids: Sequence[str]) -> None:
        results = {cell_id: self._since_forgotten(connection, cell_id) for cell_id in ids}
        rows = _rows_of(connection, ids)
        wanted = [
            cell_id for cell_id in ids if cell_id not in rows and (results[cell_id] or self._has_findings(cell_id))
        ]
        if wanted:
            insert(connection, batteries, [blank_row(cell_id) | {"stream": "{}"} for cell_id in wanted])
            rows |= _rows_of(connection, wanted)
        new: Rows = defaultdict(list)
        changes: dict[tuple[str, ...], list[dict[str, Any]]] = defaultdict(list)
        for cell_id, row in rows.items():
            before = dict(row)
            Entry(connection, row, new).take(results[cell_id])
            if cell_id in self._packs:
                take_pack(connection, row, self._packs[cell_id], new)
            row["silent_after_s"], row["revision"] = self._silent_after_s, row["revision"] + 1
            changed = {name: value for name, value in row.items() if value != before[name]}
            changes[tuple(changed)].append(changed | {"key": row["id"]})
        for some in changes.values():
            execute_many(connection, batteries.update().where(batteries.c.id == bindparam("key")), some)
        for name, some in new.items():
            _put(connection, schema.metadata.tables[name], some)

    def _has_findings(self, cell_id: str) -> bool:
        """A finding can be read before its pack's first result. Nothing else of a pack makes its record."""
        is_forgotten = any("forgotten" in result.flags for result in self._results.get(cell_id, ()))
        return not is_forgotten and any(isinstance(each, Finding) for each in self._packs.get(cell_id, ()))

    def _since_forgotten(self, connection: Connection, cell_id: str) -> Sequence[Result]:
        results = self._results.get(cell_id, ())
        for place in [at for at, result in enumerate(results) if result.event and "forgotten" in result.flags][-1:]:
            delete_battery(connection, cell_id)
            return results[place + 1 :]
        return results


def _rows_of(connection: Connection, ids: Iterable[str]) -> dict[str, dict[str, Any]]:
    found = connection.execute(select(batteries).where(batteries.c.cell_id.in_(list(ids))).with_for_update())
    return by_cell_id(found)


def _put(connection: Connection, table: Any, rows: list[dict[str, Any]]) -> None:
    """A row of `days` or `cells` takes the place of an earlier one of its day."""
    if table in (schema.days, schema.cells):
        rows = list({(row["battery"], row["day"]): row for row in rows}.values())
        old = table.delete().where(table.c.battery == bindparam("key"), table.c.day == bindparam("number"))
        execute_many(connection, old, [{"key": row["battery"], "number": row["day"]} for row in rows])
    execute_many(connection, table.insert(), rows)
