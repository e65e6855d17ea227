"""`state import`: a backup into a pipeline whose workers are stopped.

A record in the directory keeps workers from starting until all is written, so an import that was cut off is run again.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from aiokafka import TopicPartition

from estimators.errors import StateError
from streams.kafka.admin import Admin, administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.provisioning import Provision
from streams.kafka.publishing import Publisher
from streams.kafka.topics import Topics
from streams.messages.types import KeyValue
from streams.moves.directory import NOTHING, Bookmark, Entry, bookmark_record, entry_record, import_record
from streams.operations.backup_file import read_batteries, read_header
from streams.operations.deployment import Deployment, opened
from streams.operations.placing import Finder, Placement, Summary, compare
from streams.runtime.recovery import topics_of
from streams.runtime.upkeep import set_up
from streams.stages.observer import AGENTS, Agent
from streams.stages.state import Cell, encode_cell, new_writer, record_key

_GROUP_PATIENCE_S = 15.0  # by default a killed worker stays in its group for 10 s
_GROUP_POLL_S = 0.5
_BUFFER_BYTES = 16 << 20


class Imported(NamedTuple):
    written: int
    kept: int
    """Batteries of which the target had a later state."""
    recognised: int
    """Those whose last applied message is in the target's samples topic."""
    partitions: int


async def import_state(
    connection: Connection,
    topics: Topics,
    path: Path,
    provision: Provision,
    overwrite: bool = False,
    since_ms: int | None = None,
    report: Callable[[str], None] = lambda line: None,
) -> Imported:
    """Nothing is changed unless the whole file is sound. Samples that were sent before `since_ms` are not looked at.

    With `overwrite`, the backup replaces any state of its batteries. Without, later state of the same battery is kept,
    and unrelated state of the same id raises `StateError`.
    """
    header = read_header(path)
    backup: dict[str, tuple[Summary, int]] = {}  # with the place of each battery's best copy in the file
    for index, (cell_id, cell, _) in enumerate(read_batteries(path)):
        if cell_id not in backup or cell.seniority < backup[cell_id][0].seniority:
            backup[cell_id] = Summary.of(cell), index
    async with administering(connection) as admin:
        await _wait_for_no_workers(admin, topics, report)
        await set_up(
            connection, topics, provision if provision.insist else replace(provision, partitions=header.partitions)
        )
        async with opened(connection, admin, topics) as target, Publisher(connection, target.found) as publisher:
            kept = set() if overwrite else await _newer_in(target, {k: summary for k, (summary, _) in backup.items()})
            chosen = {cell_id: each for cell_id, each in backup.items() if cell_id not in kept}
            partitions = target.found[topics.samples].partitions
            spans = await target.reader.spans(TopicPartition(topics.samples, number) for number in range(partitions))
            if since_ms is not None:
                spans = await target.reader.since(spans, since_ms)
            finder = Finder({cell_id: summary.mark for cell_id, (summary, _) in chosen.items()}, partitions)
            if count := sum(map(len, spans.values())):
                report(f"Looking for each battery's last sample among {count:,} messages of {topics.samples}.")
            async for records in target.reader.read(spans):
                finder.take(records)
            places = finder.places

            await target.feed.write(publisher, [import_record(path.name.encode(errors="replace").decode())])
            writer = _Writer(target, publisher)
            positions = {source.partition: await writer.clear(source, span, places) for source, span in spans.items()}
            await writer.fill(path, {index for _, index in chosen.values()}, places)
            await writer.finish(positions, places)
    return Imported(len(chosen), len(kept), sum(place.offset >= 0 for place in places.values()), partitions)


async def _wait_for_no_workers(admin: Admin, topics: Topics, report: Callable[[str], None]) -> None:
    deadline_s = time.monotonic() + _GROUP_PATIENCE_S
    if (await admin.group(topics.group)).members:
        report(f"Waiting for the workers of {topics.group} to stop.")
    while members := (await admin.group(topics.group)).members:
        if time.monotonic() > deadline_s:
            raise BrokerError(
                f"the group {topics.group} has {members} running worker{'s' * (members > 1)}; stop the workers first, "
                "or they would overwrite what is imported. Samples wait in Kafka meanwhile"
            )
        await asyncio.sleep(_GROUP_POLL_S)


async def _newer_in(target: Deployment, backup: Mapping[str, Summary]) -> set[str]:
    verdicts: dict[str, set[str]] = defaultdict(set)
    for number in target.numbers:
        for cell_id, cell in (await target.shard("soc", number)).cells.items():
            if cell_id in backup:
                verdicts[compare(backup[cell_id], Summary.of(cell))].add(cell_id)
    if unrelated := verdicts["unrelated"] - verdicts["newer"]:
        raise StateError(
            f"{target.topics.soc_state} has other state of {len(unrelated):,} of these batteries, such as "
            f"{min(unrelated)!r}; nothing was changed. --replace overwrites it"
        )
    return verdicts["newer"]


class _Writer:
    def __init__(self, target: Deployment, publisher: Publisher) -> None:
        self._target, self._publisher, self._token = target, publisher, new_writer()
        self._counts: Counter[tuple[Agent, int]] = Counter()
        self._waiting: dict[tuple[Agent, int], list[KeyValue]] = defaultdict(list)
        self._bytes = 0

    async def clear(self, source: TopicPartition, span: range, cell_ids: Collection[str]) -> int:
        """Delete a partition's records of these batteries, and give the position that its other batteries need."""
        target, number = self._target, source.partition
        shards = await target.shards(number)
        for agent, shard in zip(AGENTS, shards, strict=True):
            for cell_id in [cell_id for cell_id in shard.cells | shard.left if cell_id in cell_ids]:
                shard.forget(cell_id)
            records = [*shard.take_changes(), *shard.take_tombstones()]
            await self._publisher.send(topics_of(target.topics, agent)[1], number, records)
            self._counts[agent, number] = shard.saved_count
        was_read = source in target.committed or target.bookmark("soc", number)
        return shards[0].position if was_read and shards[0].position <= span.stop else span.start

    async def fill(self, path: Path, indices: Collection[int], places: Mapping[str, Placement]) -> None:
        now_s = time.time()  # or `--expire-after` would forget an old backup at once
        for index, (cell_id, *cells) in enumerate(read_batteries(path)):
            if index not in indices:
                continue
            place = places[cell_id]
            for agent, cell in zip(AGENTS, cells, strict=True):
                if cell:
                    cell.offset, cell.seen_s, cell.moves = place.offset, now_s, 0
                    self._add(agent, place.partition, cell_id, cell)
                for number, offset in place.passed.items():
                    self._add(agent, number, cell_id, Cell(offset, now_s, left=True))
            if self._bytes >= _BUFFER_BYTES:
                await self._flush()
        await self._flush()

    async def finish(self, positions: dict[int, int], places: Mapping[str, Placement]) -> None:
        """The window agent goes on from the end of its input: all that it had not read is in its state by now."""
        target = self._target
        records = [entry_record(*at, NOTHING) for at in target.feed.directory.places() if at[1].decode() in places]
        for cell_id, place in places.items():
            records.append(entry_record(place.partition, cell_id.encode(), Entry(0)))
            for number, offset in place.pending.items():
                positions[number] = min(positions[number], offset)
        for number, position in positions.items():
            for agent, at in zip(AGENTS, (position, (await target.span(target.topics.soc, number)).stop), strict=True):
                end = (await target.span(topics_of(target.topics, agent)[1], number)).stop
                records.append(bookmark_record(agent, number, Bookmark(at, self._counts[agent, number], end, True)))
        await target.feed.write(self._publisher, [*records, import_record(None)], read_back=False)

    def _add(self, agent: Agent, number: int, cell_id: str, cell: Cell) -> None:
        self._waiting[agent, number].append((record_key(self._token, cell_id), value := encode_cell(cell)))
        self._counts[agent, number] += 1
        self._bytes += len(value)

    async def _flush(self) -> None:
        waiting, self._waiting, self._bytes = self._waiting, defaultdict(list), 0
        await asyncio.gather(
            *(
                self._publisher.send(topics_of(self._target.topics, agent)[1], number, records)
                for (agent, number), records in waiting.items()
            )
        )
