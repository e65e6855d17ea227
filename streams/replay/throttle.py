"""Keep a producer from outrunning its readers on the embedded broker, which drops old messages whether read or not."""

import time
from collections.abc import Sequence

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from streams.kafka.embedded import PARTITION_BYTES
from streams.kafka.topics import Topics
from streams.replay.schedule import Message

WATCHER_TIMEOUT_S = 15.0
"""A watcher commits with the time as metadata, and one that has not done so for this long is not waited for."""

# Upper bounds for the largest of a message's results, which is that on the SoC topic with every estimator running.
_MESSAGE_BYTES, _SAMPLE_BYTES = 700, 500


class Throttle:
    """Counts how many more messages each partition can take before something unread could be dropped."""

    def __init__(self, admin: AIOKafkaAdminClient, consumer: AIOKafkaConsumer, topics: Topics, partitions: int) -> None:
        self._admin, self._consumer, self._topics = admin, consumer, topics
        self._samples = [TopicPartition(topics.samples, number) for number in range(partitions)]
        self._soc = [TopicPartition(topics.soc, number) for number in range(partitions)]
        self._unread: list[int] | None = None
        self._largest_bytes = 0

    def take(self, partition: int, message: Message) -> bool:
        """Count one more message, if there is room for it. A large pack's is larger than any of its results."""
        self._largest_bytes = max(self._largest_bytes, _SAMPLE_BYTES * message.samples, len(message.value))
        limit = PARTITION_BYTES // (_MESSAGE_BYTES + self._largest_bytes)
        if self._unread is None or self._unread[partition] >= limit:
            return False
        self._unread[partition] += 1
        return True

    @property
    def all_read(self) -> bool:
        return self._unread is not None and not any(self._unread)

    async def refresh(self) -> None:
        """Ask how far the readers are. All that was taken must have been delivered."""
        # Commits first: a result that appears between the two questions is then counted twice, rather than never.
        workers = await self._committed(self._topics.group, self._samples + self._soc)
        watched = await self._committed(self._topics.watchers_group, self._soc, time.time() - WATCHER_TIMEOUT_S)
        ends = await self._consumer.end_offsets(self._samples + self._soc)
        self._unread = [
            ends[samples] - workers.get(samples, 0) + ends[soc] - min(workers.get(soc, 0), watched.get(soc, ends[soc]))
            for samples, soc in zip(self._samples, self._soc, strict=True)
        ]

    async def _committed(
        self, group: str, partitions: Sequence[TopicPartition], since_s: float | None = None
    ) -> dict[TopicPartition, int]:
        found = await self._admin.list_consumer_group_offsets(group, partitions=list(partitions))
        return {
            partition: offset
            for partition, (offset, metadata) in found.items()
            if offset >= 0 and (since_s is None or ((metadata or "").isdecimal() and int(metadata) >= since_s))
        }
