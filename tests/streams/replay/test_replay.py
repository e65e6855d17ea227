import asyncio
import json
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.partitioner import DefaultPartitioner
from hypothesis import given
from hypothesis import strategies as st

from estimators.errors import DataError
from estimators.interface import Recording
from streams.kafka.connection import BrokerError, Connection
from streams.kafka.embedded import PARTITION_BYTES, embedded_broker
from streams.kafka.results import following
from streams.messages.decoding import decode_input
from streams.messages.types import MAX_FRAME_SAMPLES, Frame, Sample
from streams.replay import sending as replay_module
from streams.replay import throttle as replay_throttle
from streams.replay.schedule import LONGEST_PAUSE_S, Framing, merged, schedule
from streams.replay.sending import Sent, replay
from tests.clients import publish, soc
from tests.streams.pipeline import Pipeline


def ramp(count, name="a", step_s=1.0):
    rows = np.arange(float(count))
    return Recording(name, 100 + step_s * rows, 4 - rows / 1e6, -1 - rows / 1e6, 25 + 0 * rows, 1 - rows / 1e6)


def decoded(messages):
    return [decode_input(message.key, message.value) for message in messages]


@given(st.integers(1, 12), st.lists(st.integers(0, 40), max_size=5))
def test_messages_do_not_depend_on_how_the_log_was_read(frame_size, cuts):
    whole, bounds, framing = ramp(40), [0, *sorted(cuts), 40], Framing(frame_size, 0.8, "nmc")
    pieces = [[whole[first:end]] for first, end in pairwise(bounds)]
    messages = list(schedule(pieces, framing))
    assert messages == list(schedule([[whole]], framing))
    bodies = decoded(messages)
    assert np.hstack([body.voltage_v for body in bodies]).tolist() == whole.voltage_v.tolist()
    assert [body.initial_soc for body in bodies] == [0.8] + [None] * (len(bodies) - 1)
    assert {body.model for body in bodies} == {"nmc"}
    assert all("soc" not in json.loads(message.value) for message in messages)


def test_a_sample_with_a_missing_reading_goes_as_a_frame_of_one():
    log = replace(ramp(3), voltage_v=np.array([3.7, np.inf, 3.6]), temperature_c=np.full(3, np.nan))
    bodies = decoded(schedule([[log]], Framing(1)))
    assert [type(body) for body in bodies] == [Sample, Frame, Sample]
    assert bodies[1].voltage_v == [None]
    assert {body.temperature_c for body in bodies} == {None}


def test_the_longest_frame_of_the_longest_numbers_is_accepted():
    awkward = np.full(MAX_FRAME_SAMPLES, -1.2345678901234567e-100)
    (body,) = decoded(schedule([[Recording("é" * 128, *[awkward] * 5)]], Framing(MAX_FRAME_SAMPLES)))
    assert len(body.time_s) == MAX_FRAME_SAMPLES


def test_bad_clocks_neither_stall_nor_reorder():
    log = replace(ramp(6), time_s=np.array([0, 2, np.nan, 1e300, 3, 4]))
    far_s = 2 + LONGEST_PAUSE_S
    assert [message.due_s for message in schedule([[log]], Framing(1))] == [0, 2, 2, far_s, far_s, far_s + 1]


def test_cells_interleave_by_their_own_clocks():
    slow, quick = schedule([[ramp(2, "slow", 2.5)]], Framing(1)), schedule([[ramp(4, "quick")]], Framing(1))
    assert b"".join(message.key[:1] for message in merged([slow, quick])) == b"sqqqsq"


@pytest.mark.parametrize("name", ["", "x" * 129, "line\nbreak", "\udcff"])
def test_an_id_that_the_worker_would_reject_is_refused(name):
    with pytest.raises(DataError, match="a cell id must"):
        next(schedule([[ramp(1, name)]], Framing(1)))


def test_speed_sets_the_pace_and_keys_set_the_partition(embedded, topics):
    began_s, names = time.monotonic(), [f"cell-{number}" for number in range(20)]
    sent = asyncio.run(replay(Connection(embedded), topics, schedule([[ramp(11)]], Framing(1), lambda _: names), 10))
    assert time.monotonic() - began_s >= 1
    assert (sent.samples, sent.messages) == (220, 220)
    assert sent.partitions == {key: DefaultPartitioner()(key, range(4), range(4)) for key in map(str.encode, names)}
    with Pipeline(embedded, topics) as pipeline:
        assert len(pipeline.read(topics.samples)) == 220


def test_more_than_the_embedded_broker_holds_arrives_whole(embedded, topics, start_worker, model_dir):
    worker = start_worker(embedded, "--model", model_dir, "--estimator", "coulomb", "--checkpoint-interval", 0.1)
    worker.wait_until_ready()

    async def run():
        count = size = 0
        async with following(Connection(embedded), topics, [topics.soc]) as results:
            await results.poll()
            messages = schedule([[ramp(100_000)]], Framing(500))
            sending = asyncio.create_task(replay(Connection(embedded), topics, messages, until_answered=True))
            while not (sending.done() and sending.result() and await results.at_end()):
                assert worker.running, worker.log
                for record in await results.poll():
                    count, size = count + len(json.loads(record.value)["series"]["soc"]), size + len(record.value)
        return count, size

    count, size = asyncio.run(run())
    assert count == 100_000
    assert size > PARTITION_BYTES
    assert "Lost input" not in worker.log


def test_it_waits_for_a_watcher_until_that_one_has_gone(embedded, topics, monkeypatch):
    connection, sent, told = Connection(embedded), Sent(), []
    monkeypatch.setattr(replay_module, "_PATIENCE_S", 0.1)
    monkeypatch.setattr(replay_throttle, "WATCHER_TIMEOUT_S", 1000)

    async def run():
        publish(embedded, topics, [])
        async with following(connection, topics, [topics.soc]) as results:
            await results.poll()
        publish(embedded, topics, [soc(f"cell-{number}") for number in range(100)])
        async with AIOKafkaConsumer(bootstrap_servers=embedded, group_id=topics.group) as workers:  # have read it all
            workers.assign(partitions := [TopicPartition(topics.soc, number) for number in range(4)])
            await workers.commit(await workers.end_offsets(partitions))
        messages = schedule([[ramp(5000)]], Framing(5000))
        sending = asyncio.create_task(replay(connection, topics, messages, sent=sent, report=told.append))
        while not told and not sending.done():
            await asyncio.sleep(0.05)
        assert sent.samples == 0
        monkeypatch.setattr(replay_throttle, "WATCHER_TIMEOUT_S", -1)
        await sending

    asyncio.run(run())
    assert sent.samples == 5000


def test_a_broker_that_goes_away_is_an_error_with_the_count(topics, monkeypatch):
    broker = embedded_broker()
    connection = Connection(broker.__enter__())

    def messages():
        for number, message in enumerate(schedule([[ramp(10)]], Framing(1))):
            if number == 5:
                broker.__exit__(None, None, None)
                monkeypatch.setattr(replay_module, "BROKER_TIMEOUT_S", 0.5)
            yield message

    with pytest.raises(BrokerError, match=r"cannot write to .*samples at .* after \d samples"):
        asyncio.run(replay(connection, topics, messages(), speed=20))
