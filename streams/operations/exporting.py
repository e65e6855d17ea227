"""`state export`: every battery's saved state into a file. The workers may be running."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing
from typing import BinaryIO

from aiokafka import TopicPartition

from estimators.errors import StateError
from streams.kafka.admin import Admin, administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.topics import Topics
from streams.operations.backup_file import BackupWriter
from streams.operations.deployment import Deployment, opened
from streams.runtime.recovery import saved_position
from streams.runtime.takeover import check_no_import
from streams.stages.observer import AGENTS
from streams.stages.state import Shard, mark_of

_PATIENCE_S = 15.0  # for a checkpoint, which by default comes every 10 s
_EMBEDDED_PATIENCE_S = 3.0  # there it comes every second, and whether workers run cannot be asked
_POLL_S = 0.2
_PASSES = 3  # a battery can move from a partition that is still to be read to one that has been, but hardly twice


async def export_state(
    connection: Connection, topics: Topics, file: BinaryIO, allow_lost_state: bool, report: Callable[[str], None]
) -> int:
    """Write the backup, and give the number of batteries. It changes nothing on the cluster."""
    async with administering(connection) as admin, opened(connection, admin, topics) as deployment:
        for name in (topics.soc_state, topics.window_state):
            if deployment.found[name].hidden:
                raise BrokerError(f"this user lacks Read on {name}")
        if not deployment.found[topics.soc_state].partitions:
            raise BrokerError(f"there is no topic {topics.soc_state} at {connection.broker}; is --prefix right?")
        check_no_import(deployment.feed.directory, deployment.feed.directory.imports)
        if not await _is_saved(admin, deployment):
            report("Some samples are not in the saved state yet, so the backup is from before them.")
        for number in deployment.numbers:
            for agent in AGENTS:
                if problem := await deployment.lost_state(agent, number):
                    if not allow_lost_state:
                        raise StateError(f"{problem.cause}. --allow-lost-state exports the rest")
                    report(f"Warning: {problem.cause}.")
        with closing(BackupWriter(file, topics.prefix, len(deployment.numbers))) as writer:
            return await _write_all(deployment, writer)


async def _is_saved(admin: Admin, deployment: Deployment) -> bool:
    """Whether the checkpoints have all that was sent before now. Running workers get a little time for that."""
    topics = deployment.topics
    sources = (TopicPartition(topics.samples, number) for number in range(deployment.found[topics.samples].partitions))
    ends = {source: span.stop for source, span in (await deployment.reader.spans(sources)).items() if span}
    running = (await admin.group(topics.group)).members > 0
    deadline_s = time.monotonic() + (_EMBEDDED_PATIENCE_S if admin.cluster.embedded else _PATIENCE_S * running)
    committed = deployment.committed
    while any(
        (saved_position(committed.get(source), deployment.bookmark("soc", source.partition)) or 0) < end
        for source, end in ends.items()
    ):
        if time.monotonic() >= deadline_s:
            return False
        await asyncio.sleep(_POLL_S)
        if deployment.found[topics.directory].partitions:
            await deployment.feed.catch_up(deployment.reader)
        committed = await admin.committed(topics.group, ends)
    return True


async def _write_all(deployment: Deployment, writer: BackupWriter) -> int:
    written: dict[str, int] = {}  # by id, `Cell.moves` of the newest copy
    missed: set[str] | None = None
    for attempt in range(_PASSES):
        seen: dict[str, int] = {}
        for number in deployment.numbers:
            soc, window = await deployment.shards(number)
            await _add_marks(deployment, number, soc)
            for cell_id, cell in (soc.cells | soc.left).items():
                if missed is not None and cell_id not in missed:
                    continue
                seen[cell_id] = max(seen.get(cell_id, 0), cell.moves + cell.left)
                beside = window.cells.get(cell_id)
                torn = beside.moves != cell.moves if beside else cell.moves > 0 or cell_id in window.left
                if not cell.left and (not torn or attempt == _PASSES - 1):
                    writer.add(cell_id, cell, beside)
                    written[cell_id] = max(written.get(cell_id, 0), cell.moves)
        if not (missed := {cell_id for cell_id, moves in seen.items() if written.get(cell_id, -1) < moves}):
            break
    return len(written)


async def _add_marks(deployment: Deployment, number: int, soc: Shard) -> None:
    """Release 0.1.0 kept no mark of a battery's last message, but the topic may still have that message."""
    if not (unmarked := {cell.offset: cell for cell in soc.cells.values() if not cell.mark and cell.offset >= 0}):
        return
    span = await deployment.span(deployment.topics.samples, number)
    span = range(max(span.start, min(unmarked)), min(span.stop, max(unmarked) + 1))
    async for records in deployment.reader.read({TopicPartition(deployment.topics.samples, number): span}):
        for record in records:
            if record.offset in unmarked:
                unmarked[record.offset].mark = mark_of(record.value or b"")
