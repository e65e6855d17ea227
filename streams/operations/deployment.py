"""A pipeline's saved state, offsets and directory, as a tool sees them from outside the workers' group."""

from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from aiokafka import TopicPartition

from streams.kafka.admin import Admin, TopicFacts
from streams.kafka.checks import Problem
from streams.kafka.connection import Connection
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.moves.directory import Bookmark
from streams.runtime.directory_feed import DirectoryFeed
from streams.runtime.recovery import lost_state, may_have_lost_state, read_shard, resume_at, topics_of
from streams.stages.labelled import owe, source_of
from streams.stages.observer import Agent
from streams.stages.state import Cell, Shard


@dataclass
class Deployment:
    """Made by `opened`. A topic or partition that is missing counts as empty."""

    topics: Topics
    found: Mapping[str, TopicFacts]
    reader: Reader
    feed: DirectoryFeed
    committed: Mapping[TopicPartition, int]

    @property
    def numbers(self) -> range:
        """The partitions that may have input or state."""
        return range(max(self.found[name].partitions for name in (self.topics.samples, self.topics.soc_state)))

    async def span(self, topic: str, number: int) -> range:
        if number >= self.found[topic].partitions:
            return range(0)
        return (await self.reader.spans([TopicPartition(topic, number)]))[TopicPartition(topic, number)]

    def bookmark(self, agent: Agent, number: int) -> Bookmark | None:
        return self.feed.directory.bookmarks.get((agent, number))

    async def shard(self, agent: Agent, number: int) -> Shard:
        """An agent's saved state, at the position from which a worker would go on."""
        source, changelog = (TopicPartition(name, number) for name in topics_of(self.topics, agent))
        shard = await read_shard(self.reader, changelog, await self.span(*changelog), is_live=True)
        first = (await self.span(*source)).start
        shard.position = resume_at(shard, self.committed.get(source), self.bookmark(agent, number), first, agent)
        return shard

    async def shards(self, number: int) -> tuple[Shard, Shard]:
        """Both agents' state at one point: what the window agent had not applied of each battery is put into it."""
        window = await self.shard("window", number)  # first, so that it is never the one that is ahead
        soc, span = await self.shard("soc", number), await self.span(self.topics.soc, number)
        owed: dict[str, list[bytes]] = defaultdict(list)
        unread = range(window.position if span.start <= window.position <= span.stop else span.start, span.stop)
        async for records in self.reader.read({TopicPartition(self.topics.soc, number): unread}):
            for record in records:
                cell_id, offset = source_of(record.value) or ("", 0)
                if (cell := soc.cells.get(cell_id)) and cell.holds(offset) and not window.holds(cell_id, offset):
                    if cell_id not in window.cells:
                        window.adopt(
                            cell_id, Cell(seen_s=cell.seen_s, moves=cell.moves if cell_id in window.left else 0)
                        )
                    window.cells[cell_id].offset = offset
                    owed[cell_id].append(record.value)
        for cell_id, values in owed.items():
            owe(window.cells[cell_id], values)
            window.changed.add(cell_id)
        return soc, window

    async def lost_state(self, agent: Agent, number: int) -> Problem | None:
        """The changelog is read only if its offsets give cause."""
        changelog, bookmark = TopicPartition(topics_of(self.topics, agent)[1], number), self.bookmark(agent, number)
        answered = all(
            self.committed.get(TopicPartition(name, number)) for name in (self.topics.samples, self.topics.soc)
        )
        if not may_have_lost_state(await self.span(*changelog), bookmark, answered):
            return None
        return lost_state(changelog, await self.shard(agent, number), bookmark, answered)


@asynccontextmanager
async def opened(connection: Connection, admin: Admin, topics: Topics) -> AsyncIterator[Deployment]:
    """The directory is read first and the offsets next, since workers write in the opposite order."""
    found = await admin.topics(topics.configs())
    async with AsyncExitStack() as stack:
        reader = await stack.enter_async_context(Reader(connection))
        feed = await stack.enter_async_context(DirectoryFeed(connection, topics))
        if found[topics.directory].partitions:
            await feed.catch_up(reader)
        inputs = [
            TopicPartition(name, number)
            for name in (topics.samples, topics.soc)
            for number in range(found[name].partitions)
        ]
        yield Deployment(topics, found, reader, feed, await admin.committed(topics.group, inputs) if inputs else {})
