"""Lets a consumer take records as aiokafka parses them. Copying each to a `ConsumerRecord` takes five times as long."""

from typing import Any

import aiokafka.consumer.fetcher
from aiokafka import TopicPartition

from streams.messages.types import Record


def as_parsed(_: TopicPartition, record: Record) -> Record:
    """Give this as a consumer's `value_deserializer`. Its records then have no topic and no partition."""
    return record


class _PartitionRecords(aiokafka.consumer.fetcher.PartitionRecords):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self._value_deserializer is as_parsed:
            self._consumer_record = as_parsed

    def __iter__(self) -> Any:
        return self._records_iterator


aiokafka.consumer.fetcher.PartitionRecords = _PartitionRecords
