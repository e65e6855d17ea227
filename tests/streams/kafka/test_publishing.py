"""Results that are larger than their topic allows, and the order in which partitions are read."""

import asyncio
import json
from collections import deque
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from aiokafka.record.memory_records import MemoryRecords
from hypothesis import given
from hypothesis import strategies as st

from estimators.flags import flag_names
from streams.kafka.admin import TopicFacts
from streams.kafka.connection import Connection
from streams.kafka.publishing import Publisher
from streams.kafka.reading import _merge
from streams.messages.types import MAX_FRAME_SAMPLES, MAX_RESULT_BYTES, OtherSeries, SocSeries
from tests.clients import soc


def result(others, flags=()):
    """The longest frame's, with numbers that have all their digits."""
    random = np.random.default_rng(0)

    def columns(count):
        return random.random((count, MAX_FRAME_SAMPLES)).tolist()

    beside = {f"other-{k}": OtherSeries(*columns(2)) for k in range(others)}
    return msgspec.json.encode(soc("a", series=SocSeries(*columns(6), [flags] * MAX_FRAME_SAMPLES, beside or None)))


@pytest.mark.parametrize(
    ("value", "config", "settings", "omitted"),
    [
        (lambda: result(3), {}, [], []),
        (lambda: result(0, flag_names(-1)), {}, [], []),
        (lambda: result(9), {}, [], ["series.others"]),
        (lambda: result(3), {"compression.type": "uncompressed"}, [], ["series.others"]),
        (lambda: result(0, flag_names(-1)), {}, ["compression.type=none"], ["series"]),
    ],
)
def test_any_result_is_made_to_fit_and_says_what_it_lacks(embedded, value, config, settings, omitted, monkeypatch):
    sent, value = [], value()

    async def send_batch(self, batch, topic, partition):
        sent.append(bytes(batch._build()))
        return 0

    async def send():
        connection = Connection(embedded, client_config=settings)
        async with Publisher(connection, {"t": TopicFacts(1, config=config)}) as publisher:
            await publisher.send("t", 0, [(b"a", b"before"), (b"a", value), (b"a", b"after")])

    monkeypatch.setattr(Publisher, "_send_batch", send_batch)
    asyncio.run(send())
    before, (large,), after = ([each.value for each in MemoryRecords(batch).next_batch()] for batch in sent)
    assert (before, after) == ([b"before"], [b"after"])
    assert len(sent[1]) <= MAX_RESULT_BYTES < len(value)
    assert json.loads(large).get("omitted", []) == omitted
    assert (large == value) == (not omitted)


@given(st.lists(st.lists(st.integers(0, 20), max_size=6).map(sorted), min_size=1, max_size=4), st.integers(1, 3))
def test_partitions_are_merged_by_time_however_they_arrive(logs, size):
    unread = {number: list(log) for number, log in enumerate(logs) if log}
    waiting, merged = {number: deque() for number in unread}, []
    while unread:
        for number in [number for number in unread if not waiting[number]]:
            waiting[number] += [SimpleNamespace(timestamp=time) for time in unread[number][:size]]
            unread[number] = unread[number][size:]
        unread = {number: rest for number, rest in unread.items() if rest}
        merged += [record.timestamp for record in _merge(waiting, unread)]
    assert merged == sorted(time for log in logs for time in log)
