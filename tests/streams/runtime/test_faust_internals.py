"""What the worker assumes of Faust and aiokafka, so that an upgrade of either fails here first."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streams.kafka.commits import Commit
from streams.kafka.connection import Connection
from streams.runtime.faust_internals import BatchApp
from tests.streams.pipeline import Pipeline


@asynccontextmanager
async def running(broker, topics):
    """A started app with two agents, its assignment, and a queue of what its agents were handed."""
    assignments, handed = asyncio.Queue(), asyncio.Queue()
    app = BatchApp(topics.group, Connection(broker), 6, lambda: asyncio.sleep(0), assignments.put_nowait)

    async def note(stream):
        async for item in stream:
            handed.put_nowait(item)

    for source, changelog in ((topics.samples, topics.soc_state), (topics.soc, topics.window_state)):
        app.Table(changelog, changelog_topic=app.raw_topic(changelog))
        app.agent(app.raw_topic(source), name=source)(note)
    await app.start()
    try:
        async with asyncio.timeout(120):
            yield app, await assignments.get(), handed
    finally:
        await app.stop()


def test_the_owner_alone_moves_delivers_and_commits(embedded, topics, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = TopicPartition(topics.samples, 0)

    async def expel(consumer):
        consumer._coordinator.generation = -1

    async def scenario():
        async with running(embedded, topics) as (app, assignment, handed):
            assert len(assignment) == 4 * 4, "inputs and changelogs are assigned together"
            assert not (await app.fetch([source], 0.3))[source].records, "a new partition is paused"

            await app.resume({source: 1})
            records = []
            while len(records) < 2:
                fetched = (await app.fetch([source], 0.3))[source]
                records += fetched.records
            assert [record.value for record in records] == [b"1", b"2"]
            assert fetched[1:] == (3, 0, True)
            assert handed.empty(), "Faust's own fetcher does not run"

            await asyncio.gather(app.deliver(topics.samples, [1]), app.deliver(topics.soc, [2]))
            assert sorted([await handed.get(), await handed.get()]) == [[1], [2]]

            assert await app.committed_offsets([source]) == {}
            assert await app.commit_offsets({source: Commit(2, 1)})
            assert await app.committed_offsets([source]) == {source: Commit(2, 1)}

            await app.resume({source: 99})
            with pytest.raises(OffsetOutOfRangeError):
                await app.fetch([source], 60)

            await app.call(expel)
            assert not await app.commit_offsets({source: Commit(3, 3)})

    with Pipeline(embedded, topics) as pipeline:
        pipeline.send([(None, b"%d" % number) for number in range(3)])
    asyncio.run(scenario())
    assert not list(tmp_path.iterdir()), "nothing is kept on disk"
