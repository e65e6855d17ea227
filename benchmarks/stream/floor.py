"""The floor of `benchmarks.stream.cost`: bare aiokafka, which reads and writes what a worker does and looks at none."""

import asyncio
import sys
from pathlib import Path

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition

from benchmarks.stream.tally import Tally
from streams.kafka.topics import DEFAULT_PARTITIONS, Topics

_BATCH_BYTES = 500_000  # as a worker's


async def main(broker: str, prefix: str, folder: str, size: str) -> None:
    """`folder` has a worker's message for each of the two topics, and `size` is the samples in one."""
    topics, tally = Topics(prefix), Tally()
    targets = {topics.samples: topics.soc, topics.soc: topics.window}
    values = {
        topic: Path(folder, kind).read_bytes() for topic, kind in ((topics.soc, "soc"), (topics.window, "window"))
    }
    consumer = AIOKafkaConsumer(bootstrap_servers=broker, auto_offset_reset="earliest", fetch_max_wait_ms=100)
    producer = AIOKafkaProducer(bootstrap_servers=broker, enable_idempotence=True, max_batch_size=_BATCH_BYTES)

    async def answer(source: TopicPartition, records: list[ConsumerRecord]) -> None:
        topic, batch = targets[source.topic], producer.create_batch()
        for record in records:
            while batch.append(key=record.key, value=values[topic], timestamp=record.timestamp) is None:
                await (await producer.send_batch(batch, topic, partition=source.partition))
                batch = producer.create_batch()
        await (await producer.send_batch(batch, topic, partition=source.partition))

    async with consumer, producer:
        consumer.assign([TopicPartition(topic, number) for topic in targets for number in range(DEFAULT_PARTITIONS)])
        while True:
            fetched = await consumer.getmany(timeout_ms=100)
            await asyncio.gather(*(answer(*each) for each in fetched.items()))
            # Each sample passes twice, and counts half each time.
            tally.add(sum(map(len, fetched.values())) * int(size) // 2)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
