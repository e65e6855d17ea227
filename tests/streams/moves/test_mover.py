"""Batteries that change their partition, with crashes, freezes and rebalances at any request. No broker is used."""

import asyncio
import os
import random
from contextlib import suppress

import pytest

from streams.moves import mover
from streams.moves.directory import Directory, Entry, Offer, Want, entry_record, growth_record
from streams.stages.state import Cell, Shard, encode_cell
from tests.streams.simulated_cluster import DIRECTORY, TOPICS, Cluster, Crash, Member

SEEDS = range(int(os.environ.get("CELLGAUGE_TEST_SEEDS", "6")))
BATTERIES = "abcdef"


class Run:
    def __init__(self, seed, partitions=4, faults=0.1):
        self.random, self.faults = random.Random(seed), faults
        self.cluster, self.sent, self.frozen = Cluster(partitions, self.random), dict.fromkeys(BATTERIES, 0), []
        self.homes = {name: self.random.randrange(partitions) for name in BATTERIES}

    def send(self, count):
        for name in self.random.choices(BATTERIES, k=count):
            self.send_one(name)

    def send_one(self, name):
        self.cluster.send(name, self.sent[name], self.homes[name])
        self.sent[name] += 1

    async def start(self, workers=2):
        await self.cluster.rebalance([Member(self.cluster) for _ in range(workers)])

    async def work(self, turns, faults=True):
        for _ in range(turns):
            member = self.random.choice(self.cluster.members)
            if faults and self.random.random() < self.faults:
                await self.strike(member)
            else:
                await member.turn()
            if self.frozen and self.random.random() < 0.1:
                await self.thaw()

    async def strike(self, victim):
        victim.requests_left = self.random.randrange(8)
        victim.thaw = self.random.choice((None, asyncio.Event()))
        for _ in range(20):
            turn = asyncio.ensure_future(victim.turn())
            for _ in range(100):
                await asyncio.sleep(0)
            if victim.requests_left < 0:
                break
            await turn
        self.frozen.append((victim, turn))
        await self.cluster.rebalance(
            [*(each for each in self.cluster.members if each is not victim), Member(self.cluster)]
        )

    async def thaw(self):
        victim, turn = self.frozen.pop(0)
        if victim.thaw:
            victim.thaw.set()
            await turn
        else:
            turn.cancel()
            with suppress(Crash, asyncio.CancelledError):
                await turn

    async def settle(self):
        while self.frozen:
            await self.thaw()
        await self.cluster.rebalance(self.cluster.members)  # as a woken worker causes
        for _ in range(200):
            await self.work(10, faults=False)
            logs, committed = self.cluster.logs, self.cluster.committed
            inputs = [source for source in list(logs) if source[0] in (TOPICS.samples, TOPICS.soc)]
            if all(committed.get(source, (0, 0)) == (len(logs[source]),) * 2 for source in inputs):
                await self.work(30, faults=False)
                return await self.cluster.rebalance(self.cluster.members)
        raise AssertionError("the workers are stuck")

    async def establish(self):
        await self.start()
        for name in BATTERIES:
            self.send_one(name)
        await self.settle()

    def check_exact(self):
        for changelog in (TOPICS.soc_state, TOPICS.window_state):
            assert self.cluster.saved(changelog) == {name: [list(range(n))] for name, n in self.sent.items() if n}
        for topic in (TOPICS.soc, TOPICS.window):
            expected = {(name, k): {tuple(range(k + 1))} for name, n in self.sent.items() for k in range(n)}
            assert self.cluster.results(topic) == expected


def scenario(function):
    @pytest.mark.parametrize("seed", SEEDS)
    def test(seed, monkeypatch):
        if seed % 2:
            monkeypatch.setattr(mover, "HELD_BYTES", 1)
            monkeypatch.setattr(mover, "_OFFERED_BYTES", 1)
        asyncio.run(function(seed))

    return test


@scenario
async def test_every_sample_is_applied_once_and_in_order_wherever_it_goes(seed):
    run = Run(seed)
    await run.establish()
    for _ in range(3):
        for name in BATTERIES:  # producers switch one after another, with a backlog on both sides
            run.send(4)
            run.homes[name] = run.random.randrange(4)
            await run.work(run.random.randrange(6))
        for name in BATTERIES:
            run.send_one(name)
        await run.work(30)
        await run.settle()
    run.check_exact()


@scenario
async def test_a_battery_that_was_never_read_waits_for_its_samples_from_before_a_growth(seed):
    run = Run(seed, partitions=2)
    run.send(30)
    ends = [len(run.cluster.logs[TOPICS.samples, number]) for number in range(2)]
    run.cluster.append(*DIRECTORY, [growth_record(*each) for each in enumerate(ends)])
    run.cluster.partitions, run.homes = 5, {name: run.random.randrange(5) for name in BATTERIES}
    run.send(30)
    await run.start()
    await run.work(60)
    await run.settle()
    run.check_exact()


@scenario
async def test_a_split_battery_keeps_one_state_that_has_every_sample(seed):
    run = Run(seed, faults=0)
    await run.establish()
    for _ in range(40):
        run.homes = {name: run.random.randrange(4) for name in BATTERIES}
        run.send(3)
        await run.work(run.random.randrange(4))
    await run.settle()
    for changelog in (TOPICS.soc_state, TOPICS.window_state):
        found = {name: list(map(sorted, copies)) for name, copies in run.cluster.saved(changelog).items()}
        assert found == {name: [list(range(count))] for name, count in run.sent.items()}


@scenario
async def test_no_fault_leaves_a_split_battery_unanswered_or_without_its_past(seed):
    run = Run(seed)
    await run.establish()
    for _ in range(40):
        run.homes = {name: run.random.randrange(4) for name in BATTERIES}
        run.send(3)
        await run.work(run.random.randrange(4))
    await run.settle()
    run.homes = dict.fromkeys(BATTERIES, 0)
    for name in BATTERIES:  # a woken worker may have caused a second copy, which the next message merges
        run.send_one(name)
    await run.settle()
    for topic in (TOPICS.soc, TOPICS.window):
        assert run.cluster.results(topic).keys() == {(name, k) for name, n in run.sent.items() for k in range(n)}
    for (had,) in run.cluster.saved(TOPICS.soc_state).values():
        assert had[0] == 0
        assert len(set(had)) == len(had)


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        ({"born_ms": 5, "seen_s": 1.0}, {"born_ms": 9, "seen_s": 2.0}, 10),
        ({"born_ms": 9, "seen_s": 2.0}, {"born_ms": 5, "seen_s": 1.0}, 20),
        ({"seen_s": 1.0}, {"seen_s": 2.0}, 20),  # release 0.1.0 left a ghost behind
        ({"seen_s": 2.0}, {"seen_s": 1.0}, 10),
    ],
)
def test_of_two_unlisted_copies_the_one_with_the_longer_history_is_kept(first, second, kept, caplog):
    run = Run(0)
    for partition, (number, fields) in enumerate([(10, first), (20, second)]):
        value = encode_cell(Cell(layouts=("toy",), rows=(number.to_bytes(8),), **fields))
        for changelog in (TOPICS.soc_state, TOPICS.window_state):
            run.cluster.append(changelog, partition, [(b"writer:a", value)])

    async def play():
        await run.start()
        await run.settle()
        run.cluster.send("a", 30, partition=1)
        await run.settle()

    asyncio.run(play())
    assert run.cluster.saved(TOPICS.soc_state) == run.cluster.saved(TOPICS.window_state) == {"a": [[kept, 30]]}
    assert "Batteries are split, such as 'a'" in caplog.text


def test_a_new_battery_begins_where_its_oldest_message_is():
    run = Run(0)
    run.cluster.send("a", 0, partition=3)
    run.cluster.send("a", 1, partition=1)
    batches = {number: run.cluster.logs[TOPICS.samples, number] for number in (1, 3)}
    shards = [{number: Shard(0) for number in batches} for _ in range(2)]
    assert mover.Mover(Directory(), *shards).admit(batches) == {3: batches[3]}
    assert shards[0][1].safe_position == 0


def offers_made(entries, resident):
    """Whom partition 0, which has the `resident` batteries and is read to its end, offers each of them to."""
    directory, shards = Directory(), [{0: Shard(1)} for _ in range(2)]
    directory.apply(entry_record(*each) for each in entries)
    shards[0][0].cells = {name: Cell(0, layouts=("toy",), rows=(bytes(8),)) for name in resident}
    directory.apply(mover.Mover(directory, *shards).plan({0: mover.Ends(2, 0)}).records)
    return {key.decode(): each[0].offer.to for key, each in directory.unsettled.items() if each[0].offer}


def test_a_copy_joins_an_offer_that_stands_though_its_own_want_is_older(monkeypatch):
    monkeypatch.setattr(mover, "HELD_BYTES", 0)
    entries = [(0, b"a", Entry(0, Want(1, 80))), (1, b"a", Entry(0, None, Offer(2, 4, b"state", None)))]
    assert offers_made([*entries, (2, b"a", Entry(None, Want(4, 100)))], "a") == {"a": 2}


def test_offers_that_stand_do_not_keep_the_oldest_want_waiting(monkeypatch):
    monkeypatch.setattr(mover, "_OFFERED_BYTES", 0)
    monkeypatch.setattr(mover.Mover, "_is_read", lambda *_: True)
    entries = [(0, b"a", Entry(0)), (1, b"a", Entry(None, Want(5, 90)))]
    assert offers_made([*entries, (0, b"b", Entry(0)), (1, b"b", Entry(None, Want(4, 80)))], "ab") == {"b": 1}


def test_a_stale_entry_of_a_battery_that_has_left_goes_though_its_partition_is_not_read_on():
    directory, shards = Directory(), [{0: Shard(1)} for _ in range(2)]
    directory.apply([entry_record(0, b"a", Entry(0)), entry_record(1, b"a", Entry(1))])
    shards[0][0].leave("a", Cell(0))
    directory.apply(mover.Mover(directory, *shards).plan({0: mover.Ends(9, 0)}).records)
    assert directory.homes == {b"a": 1}
