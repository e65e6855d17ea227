"""Reading a partition's state back from its changelog."""

from collections.abc import Callable, Mapping

from aiokafka import AIOKafkaConsumer, TopicPartition

from estimators.errors import StateError
from streams.kafka.connection import Connection
from streams.stages.state import Shard

_FETCH_BYTES = 8 << 20  # a thousand cells or more in each round trip
_FETCH_WAIT_MS = 20  # all that is to be read is already there, so waiting for more only delays the recovery
_POLL_MS = 500  # progress is reported at least this often, or the worker would count as stalled


class ChangelogReader:
    """A consumer outside the group. It decodes only each key's last value, however much is not yet compacted."""

    def __init__(self, connection: Connection, on_progress: Callable[[], None]) -> None:
        self._on_progress = on_progress
        self._consumer = AIOKafkaConsumer(
            **connection.client_options(),
            auto_offset_reset="earliest",
            max_partition_fetch_bytes=_FETCH_BYTES,
            fetch_max_wait_ms=_FETCH_WAIT_MS,
        )

    async def __aenter__(self) -> "ChangelogReader":
        await self._consumer.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._consumer.stop()

    async def ends(self, partitions: list[TopicPartition]) -> Mapping[TopicPartition, int]:
        return await self._consumer.end_offsets(partitions)

    async def read(self, changelog: TopicPartition, end: int, position: int) -> Shard:
        """The shard as of `end`, which must have been looked up after the committed `position`."""
        records: dict[bytes, bytes] = {}
        if end:
            self._consumer.assign([changelog])
            while await self._consumer.position(changelog) < end:
                for record in (await self._consumer.getmany(timeout_ms=_POLL_MS)).get(changelog, ()):
                    if record.offset >= end:
                        break
                    if record.value is None:
                        records.pop(record.key, None)
                    else:
                        records[record.key or b""] = record.value
                self._on_progress()
        shard = Shard(position, end)
        shard.restore(records)
        return shard


def check_belongs(shard: Shard, samples: TopicPartition, end: int) -> None:
    """State from beyond the end of its input would make the offset check skip new samples without a word."""
    if max((cell.offset for cell in shard.cells.values()), default=-1) >= end:
        raise StateError(
            f"the saved state is ahead of {samples.topic} (partition {samples.partition} ends at offset {end}), "
            "so that topic was deleted or truncated; delete the pipeline's other topics too, or use another --prefix"
        )
