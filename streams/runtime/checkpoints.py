"""What a worker writes beside its results, and in which order: at a checkpoint, and when a battery moves."""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from operator import sub

from aiokafka import TopicPartition

from streams.kafka.commits import Commit
from streams.kafka.publishing import Publisher
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.messages.types import KeyValue
from streams.moves.mover import Ends, Mover, Plan
from streams.runtime.agent import BatchAgent
from streams.runtime.directory_feed import DirectoryFeed
from streams.runtime.faust_internals import BatchApp
from streams.stages.latest import latest_of
from streams.stages.observer import Observer
from streams.stages.outcome import Outcome
from streams.stages.state import Cell, Shard

_LEASE_SHARE = 0.5  # of the session timeout. A commit counts as a heartbeat, so the group waits for all of it
SAMPLES_PER_SAVE = 100  # of each changed battery. Its state then costs 80 bytes a sample, and a crash redoes so many
FEW_BATTERIES = 100  # in a partition: their state is under a megabyte, so it is saved at every checkpoint
_TELL_S = 30.0  # between two lines on moves of one kind; a fleet that is split moves all the time

log = logging.getLogger(__name__)


def _clocks_s() -> tuple[float, float]:
    """The first may stand still while the machine is suspended, and the second may be set back."""
    return time.monotonic(), time.time()


class Checkpoints:
    """Its caller must keep the agents from working meanwhile. `agents` are the SoC agent and the window agent.

    State that has changed waits at most `save_s` for a checkpoint that saves it.
    """

    def __init__(
        self,
        app: BatchApp,
        topics: Topics,
        agents: tuple[BatchAgent, BatchAgent],
        publisher: Publisher,
        feed: DirectoryFeed,
        observer: Observer,
        save_s: float,
        expire_after_s: float | None,
    ) -> None:
        self._app, self._topics, self._agents, self._publisher = app, topics, agents, publisher
        self._feed, self._observer, self._save_s, self._expire_after_s = feed, observer, save_s, expire_after_s
        self._soc, self._window = agents
        self.mover = Mover(feed.directory, self._soc.shards, self._window.shards)
        self._unmarked: set[int] = set()
        self._told_s: dict[str, float] = {}
        self._proved_s = (-math.inf, -math.inf)

    async def restart(self, reader: Reader) -> None:
        """After a recovery. All of the latest topic is due again, which mends what an import or a crash left out."""
        self.mover = Mover(self._feed.directory, self._soc.shards, self._window.shards)
        self._unmarked = set(self._soc.shards)
        for shard in self._soc.shards.values():
            shard.unpublished = set(shard.cells)
        await self.move(reader)  # lists the batteries before any can be taken for new
        known = self._feed.directory.bookmarks
        first = [
            agent.bookmark(n) for agent in self._agents for n in agent.shards if (agent.stage.name, n) not in known
        ]
        await self._feed.write(self._publisher, first, read_back=False)

    async def write(self, numbers: Collection[int], leaving: bool = False) -> None:
        """State, then offsets; and only if the commit proves us the owner, all that others' records could undo.

        Unless the worker may be `leaving` these partitions, their state waits until it is worth saving, and they are
        left alone while they redo what was answered before a crash.
        """
        began_s = time.monotonic()
        current = [number for number in numbers if not self._is_redoing(number)]
        saving = numbers if leaving else [number for number in current if self._is_worth_saving(number, began_s)]
        commits: dict[tuple[BatchAgent, int], Commit] = {}
        for agent, number in product(self._agents, {*current, *saving}):
            shard = agent.shards[number]
            saved = shard.safe_position if number in saving else shard.committed.saved
            commit = Commit(max(shard.safe_position, shard.committed.answered), saved)
            if commit != shard.committed or shard.unpublished or (number in saving and self._is_due(number, shard)):
                commits[agent, number] = commit
        if not commits:
            return
        size, saves = 0, [(agent, number) for agent, number in commits if number in saving]
        for saver in self._agents:  # a backup can make up for a window agent that is behind, not for one that is ahead
            size += sum(await asyncio.gather(*(agent.save_all(number) for agent, number in saves if agent is saver)))
        if await self._commit({TopicPartition(agent.stage.source, n): each for (agent, n), each in commits.items()}):
            for (agent, number), commit in commits.items():
                agent.shards[number].committed = commit
            self._unmarked -= set(saving)
            await self._follow_commit(saves, current)
        self._observer.checkpoint(size, time.monotonic() - began_s)

    async def _follow_commit(self, saves: list[tuple[BatchAgent, int]], current: list[int]) -> None:
        """Expire cells of the shards that were saved, and write the latest figures of the `current` partitions."""
        expired: dict[str, Cell] = {}
        for agent, number in saves:
            idle = agent.expire(number, self._expire_after_s)
            if agent is self._soc:
                self.mover.review(number, idle)
                expired |= {k: cell for k, cell in idle.items() if self._is_home(number, k)}
        # All before the state of expired cells is deleted, so that they expire again if this worker ends now.
        gone: list[KeyValue] = [(cell_id.encode(), None) for cell_id in expired]
        await asyncio.gather(
            self._feed.write(self._publisher, [agent.bookmark(number) for agent, number in saves], False),
            self._publisher.send_by_key(self._topics.latest, [*self._take_latest(current), *gone]),
            self._publisher.send_by_key(
                self._topics.packs,
                [each for each, cell in zip(gone, expired.values(), strict=True) if cell.pack or cell.retired],
            ),
        )
        await asyncio.gather(*(agent.tidy(number) for agent, number in saves))

    async def move(self, reader: Reader) -> list[Outcome]:
        """Take the next steps of the batteries that are changing their partition, and list new ones.

        Gives the SoC agent's answers to the messages that need wait no longer.
        """
        if not self.mover.is_busy():
            return []
        topics, found = self._topics, await reader.ends([*self._soc.positions(), *self._window.positions()])
        ends = {number: Ends(found[topics.samples, number], found[topics.soc, number]) for number in self._soc.shards}
        plan = self.mover.plan(ends)
        self._report(plan)
        if not (plan.records or plan.release):
            return []
        for agent in (self._window, self._soc):  # it is the SoC agent's record that says where a battery is
            await asyncio.gather(*(agent.save(number, cell_ids) for number, cell_ids in plan.save.items()))
        if await self._prove_owner():
            await self._feed.write(self._publisher, plan.records)
            if not self._feed.wiped:
                return await self._soc.take(self.mover.release(plan.release))
        return []

    async def is_owner(self, session_timeout_s: float) -> bool:
        """Whether no other worker can have taken our partitions yet. Kafka is asked if the last commit is old.

        A worker that wakes from a freeze must not go on: it would take a battery that came meanwhile for new.
        """
        return (
            max(map(sub, _clocks_s(), self._proved_s)) < _LEASE_SHARE * session_timeout_s or await self._prove_owner()
        )

    async def _prove_owner(self) -> bool:
        number, shard = next(iter(self._soc.shards.items()))
        return await self._commit({TopicPartition(self._topics.samples, number): shard.committed})

    async def _commit(self, positions: Mapping[TopicPartition, Commit]) -> bool:
        began_s = _clocks_s()
        if committed := await self._app.commit_offsets(positions):
            self._proved_s = began_s
        return committed

    def _is_redoing(self, number: int) -> bool:
        return any((shard := agent.shards[number]).position < shard.committed.answered for agent in self._agents)

    def _is_worth_saving(self, number: int, now_s: float) -> bool:
        """Doing samples again after a crash is far cheaper than writing each battery's state for a few of them."""
        shards = [agent.shards[number] for agent in self._agents]
        changed = max(len(shard.changed) for shard in shards)
        return (
            changed <= FEW_BATTERIES
            or min(shard.unsaved_samples for shard in shards) >= SAMPLES_PER_SAVE * changed
            or now_s - min(shard.saved_s for shard in shards) >= self._save_s
            or number in self._unmarked
        )

    def _is_due(self, number: int, shard: Shard) -> bool:
        return bool(shard.changed or shard.retiring or self._expire_after_s or number in self._unmarked)

    def _is_home(self, number: int, cell_id: str) -> bool:
        """Whether no other partition has or wants the battery."""
        return self._feed.directory.homes.get(cell_id.encode()) == number

    def _is_offered(self, number: int, cell_id: str) -> bool:
        entries = self._feed.directory.unsettled.get(cell_id.encode(), {})
        return number in entries and entries[number].offer is not None

    def _take_latest(self, numbers: Collection[int]) -> Iterator[KeyValue]:
        for number in numbers:
            soc, window = self._soc.shards[number], self._window.shards[number]
            cells, windows, due = soc.cells, window.cells, soc.unpublished | window.unpublished
            soc.unpublished, window.unpublished = set(), set()
            for cell_id in due:
                if cell_id not in cells:
                    continue
                if self._is_offered(number, cell_id):  # its next owner may have written a newer one
                    soc.unpublished.add(cell_id)
                elif value := latest_of(cell_id, cells[cell_id], windows.get(cell_id)):
                    yield cell_id.encode(), value
                elif cells[cell_id].only_told:  # it was reset, so the old battery's figures must go
                    yield cell_id.encode(), None

    def _report(self, plan: Plan) -> None:
        for agent in self._agents if plan.departed else ():
            self._observer.cells_dropped(agent.stage.name, plan.departed)
        self._observer.cells_moved(len(plan.arrived), len(plan.split))
        lines: Mapping[str, list[tuple[str, int, int]]] = {
            "Batteries are moving, such as %r from partition %d to %d, and their state follows them. "
            "Partitions were added, or a producer has another partitioner": plan.arrived,
            "Batteries are split, such as %r between partitions %d and %d, so some samples may be set aside as late. "
            "Give all producers the same partitioner": plan.split,
        }
        for line, moves in lines.items():
            if moves and time.monotonic() >= self._told_s.get(line, 0.0):
                self._told_s[line] = time.monotonic() + _TELL_S
                log.warning(line, *moves[0])
