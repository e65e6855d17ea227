"""Where an earlier run of a sender left its batteries, as far as the topics still show."""

from dataclasses import dataclass

import msgspec
from aiokafka import TopicPartition

from streams.kafka.admin import administering
from streams.kafka.connection import Connection
from streams.kafka.reading import Reader
from streams.kafka.results import RECENT_MESSAGES
from streams.kafka.topics import Topics


@dataclass
class Heard:
    """A battery's newest time, and the workers' last estimates of it."""

    time_s: float = 0.0
    soc: float | None = None
    soh: float | None = None


class _Fields(msgspec.Struct):
    cell_id: str
    time_s: float | list[float | None] | None
    soc: float | None = None
    soh: float | None = None


async def last_heard(connection: Connection, topics: Topics, id_prefix: str) -> dict[str, Heard]:
    """Of each battery whose id begins so. Topics that are missing, or that this user may not read, are passed over."""
    heard: dict[str, Heard] = {}
    async with administering(connection) as admin, Reader(connection) as reader:
        for name, facts in (await admin.topics((topics.latest, topics.soh, topics.soc, topics.samples))).items():
            if facts.rights is not None and "Read" not in facts.rights:
                continue
            spans = await reader.spans(TopicPartition(name, number) for number in range(facts.partitions))
            if name != topics.latest:
                spans = {partition: span[-RECENT_MESSAGES:] for partition, span in spans.items()}
            async for records in reader.read(spans):
                for record in records:
                    if record.value and (record.key or b"").startswith(id_prefix.encode()):
                        _note(heard, record.value)
    return heard


def _note(heard: dict[str, Heard], value: bytes) -> None:
    try:
        fields = msgspec.json.decode(value, type=_Fields)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return
    known = heard.setdefault(fields.cell_id, Heard())
    times_s = fields.time_s if isinstance(fields.time_s, list) else [fields.time_s]
    known.time_s = max(known.time_s, *(time_s or 0.0 for time_s in times_s), 0.0)
    known.soc = known.soc if fields.soc is None else fields.soc
    known.soh = known.soh if fields.soh is None else fields.soh
