"""When state is saved, and what a crash between two saves costs. No broker is used."""

import asyncio
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.errors import StateError
from streams.kafka.commits import Commit
from streams.runtime import checkpoints
from tests.streams.simulated_cluster import TOPICS, Cluster, Member

BATTERIES = "abc"
SAMPLES = (TOPICS.samples, 0)


class Fleet:
    """Three batteries in one partition, which count as many, with a checkpoint at every turn."""

    def __init__(self, save_s=1000.0):
        self.cluster, self.sent, self.save_s = Cluster(1, random.Random(0)), 0, save_s
        self.cluster.saving_share = None

    async def replace_worker(self):
        self.member = Member(self.cluster, self.save_s)
        self.member.worker._due = lambda: [0]
        await self.cluster.rebalance([self.member])

    async def feed(self, rounds):
        for _ in range(rounds):
            for name in BATTERIES:
                self.cluster.send(name, self.sent, 0)
            self.sent += 1
        for _ in range(100):
            await self.member.turn()

    @property
    def saved(self):
        """How many samples of a battery the changelogs have."""
        saved = map(self.cluster.saved, (TOPICS.soc_state, TOPICS.window_state))
        return {len(had) for each in saved for (had,) in each.values()}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(checkpoints, "FEW_BATTERIES", 0)
    monkeypatch.setattr(checkpoints, "SAMPLES_PER_SAVE", 10)


async def begun(**options):
    """With one sample of each battery saved, as it is before a worker leaves."""
    fleet = Fleet(**options)
    await fleet.replace_worker()
    await fleet.feed(1)
    await fleet.cluster.rebalance([fleet.member])
    await fleet.feed(0)
    assert fleet.saved == {1}
    return fleet


def test_offsets_are_committed_at_once_and_state_is_saved_after_enough_samples():
    async def play():
        fleet = await begun()
        await fleet.feed(9)
        assert (fleet.saved, fleet.cluster.committed[SAMPLES]) == ({1}, Commit(answered=30, saved=3))
        await fleet.feed(1)
        assert (fleet.saved, fleet.cluster.committed[SAMPLES]) == ({11}, Commit(33, 33))

    asyncio.run(play())


@pytest.mark.parametrize(("few", "save_s"), [(3, 1000.0), (0, 0.0)])
def test_few_batteries_and_state_that_has_waited_long_are_saved_at_every_checkpoint(few, save_s, monkeypatch):
    monkeypatch.setattr(checkpoints, "FEW_BATTERIES", few)

    async def play():
        fleet = await begun(save_s=save_s)
        await fleet.feed(2)
        assert fleet.saved == {3}

    asyncio.run(play())


def test_a_crash_between_saves_loses_no_sample_and_repeats_no_committed_result():
    async def play():
        fleet = await begun()
        await fleet.feed(7)
        await fleet.replace_worker()
        await fleet.feed(1)
        assert min(fleet.saved) >= 8, "what was redone is saved at once, so that a second crash need not redo it"
        for topic in (TOPICS.soc, TOPICS.window):
            shown = [json.loads(record.value)[2] for record in fleet.cluster.logs[topic, 0]]
            assert shown == [list(range(count + 1)) for count in range(9) for _ in BATTERIES]

    asyncio.run(play())


@pytest.mark.parametrize("offset", [0, 2, 12, 24, 27, 30])  # 3 is saved, 24 is answered, and 30 is the end
def test_a_reset_of_the_group_between_two_saves_keeps_every_sample_in_the_state(offset):
    async def play():
        fleet = await begun()
        await fleet.feed(7)
        for number in (8, 9):
            for name in BATTERIES:
                fleet.cluster.send(name, number, 0)
        fleet.sent, fleet.cluster.committed[SAMPLES] = 10, Commit.of(offset, "")
        fleet.cluster.committed[TOPICS.soc, 0] = Commit.of(min(offset, 24), "")
        await fleet.replace_worker()
        await fleet.feed(1)
        await fleet.cluster.rebalance([fleet.member])
        assert fleet.cluster.saved(TOPICS.soc_state) == {name: [list(range(11))] for name in BATTERIES}
        assert all(had[:8] == list(range(8)) for (had,) in fleet.cluster.saved(TOPICS.window_state).values())

    asyncio.run(play())


def test_a_worker_that_leaves_while_it_redoes_takes_no_commit_back():
    async def play():
        fleet = await begun()
        await fleet.feed(7)
        await fleet.replace_worker()
        for _ in range(4):
            await fleet.member.turn()
        await fleet.cluster.rebalance([fleet.member])
        answered, saved = fleet.cluster.committed[SAMPLES]
        assert 3 < saved < answered == 24

    asyncio.run(play())


def test_input_that_ends_before_what_was_answered_is_refused():
    async def play():
        fleet = await begun()
        await fleet.feed(7)
        del fleet.cluster.logs[SAMPLES][12:]
        await fleet.replace_worker()
        with pytest.raises(StateError, match="deleted or truncated"):
            await fleet.member.turn()

    asyncio.run(play())


@given(st.integers(0, 2**62), st.integers(0, 2**62), st.none() | st.text() | st.text("saved=0123²", max_size=9))
def test_a_commit_survives_its_metadata_and_no_metadata_puts_state_ahead(offset, other, metadata):
    commit = Commit(offset, min(offset, other))
    assert Commit.of(offset, commit.metadata) == commit
    assert 0 <= Commit.of(offset, metadata).saved <= offset
    assert Commit.of(offset, f"reset by a tool {metadata}") == (offset, offset)
