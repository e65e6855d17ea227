"""A peer of `benchmarks.stream.cost`: a plain Faust agent with a table and filterpy's UKF."""

import asyncio
import sys
from collections.abc import AsyncIterable
from typing import Any

import faust

from benchmarks.stream.tally import Tally
from benchmarks.stream.textbook import TextbookFilter
from streams.kafka.topics import DEFAULT_PARTITIONS, Topics


async def main(broker: str, prefix: str, folder: str) -> None:
    topics = Topics(prefix)
    app = faust.App(
        topics.group,
        broker=f"kafka://{broker}",
        store="memory://",
        datadir=folder,
        topic_partitions=DEFAULT_PARTITIONS,
        topic_disable_leader=True,
        table_standby_replicas=0,
        web_enabled=False,
    )
    results = app.topic(topics.soc)
    table = app.Table("cells", changelog_topic=app.topic(topics.soc_state))
    textbook, tally = TextbookFilter(), Tally()

    @app.agent(app.topic(topics.samples))
    async def estimate(stream: AsyncIterable[Any]) -> None:
        async for sample in stream:
            cell_id = sample["cell_id"]
            table[cell_id], result = textbook.step(table.get(cell_id, textbook.first), sample)
            await results.send(key=cell_id, value=result)
            tally.add(1)

    await app.start()
    await app.wait_until_stopped()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
