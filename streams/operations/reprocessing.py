"""The first half of `cellgauge reprocess`: a stretch of one pipeline's samples, copied to another's.

The partitions are merged by time, and each battery goes to one, wherever its samples were. Each copy names its origin
in a header, so a second run goes on where the first ended.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from streams.kafka.admin import administering
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.provisioning import Provision
from streams.kafka.publishing import Publisher, partition_of
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.messages.types import MAX_MESSAGE_BYTES, Soc
from streams.operations.deployment import opened
from streams.runtime.launch import Estimation
from streams.runtime.upkeep import set_up

ORIGIN_HEADER = "cellgauge.origin"
"""Its value is `TOPIC:PARTITION:OFFSET`."""
_BUFFER_RECORDS = 20_000
_BUFFER_BYTES = 16 << 20


class Copied(NamedTuple):
    now: int
    earlier: int


async def copy_history(
    connection: Connection,
    source: Topics,
    target: Topics,
    since_ms: int | None,
    provision: Provision,
    report: Callable[[str], None],
) -> Copied:
    """Copy the messages whose Kafka timestamps begin at `since_ms`, or all, up to the present end."""
    if shared := source.configs().keys() & target.configs().keys():
        raise BrokerError(f"--to-prefix must name another pipeline, but both have the topic {min(shared)}")
    async with administering(connection) as admin, Reader(connection) as reader:
        if not (count := (await admin.topics([source.samples]))[source.samples].partitions):
            raise BrokerError(f"there is no topic {source.samples} that this user may see; is --prefix right?")
        found, _ = await set_up(
            connection, target, provision if provision.insist else replace(provision, partitions=count)
        )
        partitions = found[target.samples].partitions
        done, earlier = await _copied_before(reader, source, target, partitions)
        whole = await reader.spans(TopicPartition(source.samples, number) for number in range(count))
        spans = whole if since_ms is None else await reader.since(whole, since_ms)
        if since_ms is not None and any(0 < span.start == spans[each].start for each, span in whole.items()):
            when = datetime.fromtimestamp(since_ms / 1000, UTC).isoformat(timespec="seconds")
            report(f"Warning: retention may have deleted some of what {source.samples} had since {when}.")
        shares: dict[int, list[ConsumerRecord]] = defaultdict(list)
        copied = waiting = size = 0
        async with Publisher(connection, found) as publisher:
            async for records in reader.read(spans):
                for record in records:
                    number = partition_of(record.key or b"", partitions)
                    if record.offset > done.get((record.partition, number), -1):
                        shares[number].append(record)
                        copied, waiting, size = copied + 1, waiting + 1, size + len(record.value or b"")
                if waiting >= _BUFFER_RECORDS or size >= _BUFFER_BYTES:
                    await _send(publisher, target, shares)
                    waiting = size = 0
            await _send(publisher, target, shares)
    return Copied(copied, earlier)


async def count_results(connection: Connection, target: Topics, estimation: Estimation) -> int:
    """How many the pipeline has made. Raises `BrokerError` if they came from other models or estimators than these."""
    async with administering(connection) as admin, opened(connection, admin, target) as deployment:
        spans = {TopicPartition(target.soc, n): await deployment.span(target.soc, n) for n in deployment.numbers}
        known, count = deployment.feed.directory.models, sum(span.stop for span in spans.values())
        if count and known and any(known.get(name) != model.fingerprint for name, model in estimation.models.items()):
            raise BrokerError(f"{target.soc} has the results of another model; give a new --to-prefix")
        async for records in deployment.reader.read({each: span[-1:] for each, span in spans.items() if span}):
            for record in records:
                with suppress(msgspec.DecodeError):  # a stranger's message says nothing
                    result = msgspec.json.decode(record.value or b"", type=Soc)
                    if (used := [result.estimator, *(result.others or ())]) != list(estimation.estimators):
                        names = ", ".join(used)
                        raise BrokerError(f"{target.soc} has the results of {names}; give a new --to-prefix")
    return count


async def _copied_before(
    reader: Reader, source: Topics, target: Topics, partitions: int
) -> tuple[dict[tuple[int, int], int], int]:
    """The last offset that went from each partition to each, and the number of copies."""
    done, count = {}, 0
    for each, span in (await reader.spans(TopicPartition(target.samples, n) for n in range(partitions))).items():
        async for records in reader.read({each: span}):
            for record in records:
                topic, _, place = (dict(record.headers).get(ORIGIN_HEADER) or b"").partition(b":")
                number, _, offset = place.partition(b":")
                if topic != source.samples.encode() or not (number.isdigit() and offset.isdigit()):
                    raise BrokerError(f"{target.samples} has samples of its own; give a new --to-prefix")
                done[int(number), each.partition] = int(offset)
            count += len(records)
    return done, count


async def _send(publisher: Publisher, target: Topics, shares: dict[int, list[ConsumerRecord]]) -> None:
    await asyncio.gather(
        *(
            publisher.send(
                target.samples,
                number,
                # What is too large is rejected unread, so no more of it is needed than shows that.
                ((each.key, each.value and each.value[: MAX_MESSAGE_BYTES + 1]) for each in records),
                ([(ORIGIN_HEADER, f"{each.topic}:{each.partition}:{each.offset}".encode())] for each in records),
            )
            for number, records in shares.items()
        )
    )
    shares.clear()
