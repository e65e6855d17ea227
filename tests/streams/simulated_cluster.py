"""Real workers on a cluster of lists, whose every request can be the last before a crash or a freeze.

The stages are toys: a battery's state is the list of the numbers that it was sent.
"""

import asyncio
import json
from collections import Counter, defaultdict
from types import SimpleNamespace
from unittest.mock import patch

from aiokafka import ConsumerRecord, TopicPartition

from streams.kafka.provisioning import Provision
from streams.kafka.topics import Topics
from streams.moves.directory import Directory
from streams.runtime import worker as worker_module
from streams.runtime.faust_internals import Fetched
from streams.runtime.relay import QUIET_S
from streams.stages.naming import ModelNames
from streams.stages.observer import Observer
from streams.stages.outcome import Step
from streams.stages.stage import Stage
from streams.stages.state import Shard

TOPICS = Topics()
DIRECTORY = TopicPartition(TOPICS.directory, 0)


class Crash(BaseException):
    pass


class Toy(Stage):
    def __init__(self, name, source, changelog, output):
        self.name, self._output, self.feeds = name, output, output if name == "soc" else None
        names = ModelNames({"m": SimpleNamespace(fingerprint="f")})
        super().__init__(source, changelog, TOPICS.rejected, names, {"m": []}, 1000)

    def packs_in(self, shard):
        return []

    def _read(self, record):
        number, offset, *_ = json.loads(record.value)
        return number, record.key.decode(), record.offset if offset is None else offset, None, 1

    def _advance(self, model, batch, outcome):
        self._follow(model, batch, batch.messages, outcome)
        outcome.steps.append(Step(model, batch, batch.messages))

    def _follow(self, model, batch, numbers, outcome):
        for owner, offset, number in zip(batch.owners, batch.offsets, numbers, strict=True):
            run = batch.runs[owner]
            had = [*numbers_in(run.cell), number]
            value = json.dumps([number, offset, had]).encode()
            outcome.outputs[self._output, run.partition].add(offset, run.cell_id.encode(), value)
            run.cell.layouts, run.cell.rows = ("toy",), (b"".join(each.to_bytes(8) for each in had),)

    def _is_another_battery(self, *_):
        return False

    def _carry_over(self, model, run):
        raise AssertionError

    _start = _layouts = _carry_over


def numbers_in(cell):
    row = b"".join(cell.rows)
    return [int.from_bytes(row[at : at + 8]) for at in range(0, len(row), 8)]


class Cluster:
    def __init__(self, partitions, random):
        self.partitions, self.random = partitions, random
        self.logs, self.committed = defaultdict(list), {}
        self.members, self.generation, self.clock_ms, self.now_s = [], 0, 1, 0.0
        self.room = 1 << 20
        self.saving_share = 0.3  # of the checkpoints; None leaves it to the workers

    def append(self, topic, number, records):
        log = self.logs[topic, number]
        for key, value in records:
            self.clock_ms += 1
            log.append(ConsumerRecord(topic, number, len(log), self.clock_ms, 0, key, value, None, 0, 0, ()))

    def send(self, cell_id, number, partition):
        self.append(TOPICS.samples, partition, [(cell_id.encode(), json.dumps([number, None]).encode())])

    async def rebalance(self, members):
        """Those that stay write a checkpoint first. The others are dead or frozen."""
        for member in members:
            member.requests_left = None
            if member in self.members:
                await member.worker._on_revoked()
        self.members, self.generation = members, self.generation + 1
        owners = [self.random.choice(members) for _ in range(self.partitions)]
        for member in members:
            member.generation, own = self.generation, [n for n, owner in enumerate(owners) if owner is member]
            member.worker._on_assigned({TopicPartition(t, n) for t in (TOPICS.samples, TOPICS.soc) for n in own})

    def saved(self, changelog):
        """Each battery's copies in a changelog."""
        copies = defaultdict(list)
        for number in range(self.partitions):
            shard = Shard(0)
            shard.restore({k: v for k, v in {r.key: r.value for r in self.logs[changelog, number]}.items() if v})
            for cell_id, cell in shard.cells.items():
                copies[cell_id].append(numbers_in(cell))
        return dict(copies)

    def results(self, topic):
        """By battery and number, each state that a result showed."""
        found = defaultdict(set)
        for record in (each for number in range(self.partitions) for each in self.logs[topic, number]):
            number, _, had = json.loads(record.value)
            found[record.key.decode(), number].add(tuple(had))
        return found


class Member:
    """A worker, and this object as all its clients. After `requests_left` it crashes, or with `thaw` waits for that."""

    partition = DIRECTORY

    def __init__(self, cluster, save_s=0.0):
        self.cluster, self.generation = cluster, 0
        self.requests_left, self.thaw = None, None
        self.directory, self.wiped, self._read, self._agents, self._positions = Directory(), False, 0, {}, {}
        self.observer, self._paused, self.fetched = Observer(), set(), Counter()
        stages = (
            Toy("soc", TOPICS.samples, TOPICS.soc_state, TOPICS.soc),
            Toy("window", TOPICS.soc, TOPICS.window_state, TOPICS.window),
        )
        policy = worker_module.Policy(
            1.0, save_s, 0.0, None, Provision(), False, False, True
        )  # no time passes in a freeze
        with self._as_clients():
            self.worker = worker_module.Worker(None, TOPICS, {}, stages, policy, self.observer)
        self.worker._due = lambda: [n for n in self.worker._agents[0].shards if cluster.random.random() < 0.3]
        if cluster.saving_share is not None:
            self.worker._checkpoints._is_worth_saving = lambda *_: cluster.random.random() < cluster.saving_share

    def _as_clients(self):
        clients = dict.fromkeys(("BatchApp", "Publisher", "Reader", "DirectoryFeed"), lambda *_: self)
        return patch.multiple(worker_module, **clients)

    async def turn(self):
        self.cluster.now_s += QUIET_S / 10
        self.worker._relay.clock = lambda: self.cluster.now_s
        if self.worker._active:
            return await self.worker._turn()
        with self._as_clients():  # a recovery opens a reader of its own before its first request
            turn = asyncio.ensure_future(self.worker._turn())
            await asyncio.sleep(0)
        return await turn

    async def _request(self):
        if self.requests_left is not None:
            self.requests_left -= 1
            if self.requests_left < 0:
                if not self.thaw:
                    raise Crash
                await self.thaw.wait()

    # The app.
    found = defaultdict(lambda: SimpleNamespace(partitions=0))  # noqa: RUF012

    def Table(self, *_, **__):
        return SimpleNamespace(data={})

    def raw_topic(self, name):
        return name

    def agent(self, topic, name):
        return lambda function: self._agents.setdefault(topic, function)

    async def deliver(self, topic, value):
        async def stream():
            yield value

        await self._agents[topic](stream())

    async def committed_offsets(self, sources):
        return {source: commit for source, commit in self.cluster.committed.items() if source in sources}

    async def resume(self, positions):
        self._positions |= positions
        self._paused -= positions.keys()

    async def pause(self, partitions):
        self._paused |= set(partitions)

    async def fetch(self, partitions, timeout_s):
        await self._request()
        fetched = {}
        for source in partitions:
            log, at = self.cluster.logs[source], self._positions[source]
            records = [] if source in self._paused else log[at : at + self.cluster.random.randrange(6)]
            self.fetched[source.topic] += len(records)
            at = self._positions[source] = at + len(records)
            fetched[source] = Fetched(records, at, len(log) - at, True)
        return fetched

    async def commit_offsets(self, positions):
        await self._request()
        if is_member := self.generation == self.cluster.generation:
            self.cluster.committed |= positions
        return is_member

    # The publisher.
    def room(self, topic):
        return self.cluster.room

    async def send(self, topic, number, records):
        records = list(records)
        for record in records:
            await self._request()
            self.cluster.append(topic, number, [record])
        return len(records), len(self.cluster.logs[topic, number]) if records else 0

    async def send_by_key(self, topic, records):
        await self.send(topic, 0, records)

    # The readers.
    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass

    async def partition_count(self, _):
        return self.cluster.partitions

    async def ends(self, partitions):
        return {each: len(self.cluster.logs[each]) for each in partitions}

    async def spans(self, partitions):
        return {each: range(end) for each, end in (await self.ends(partitions)).items()}

    async def newest(self, partition, span, known):
        latest = {each.key: each.value for each in self.cluster.logs[partition][span.start : span.stop]}
        known |= {key: value for key, value in latest.items() if value}

    # The directory's feed, which may be a little behind.
    async def poll(self):
        self._read_to(self.cluster.random.randint(self._read, len(self.cluster.logs[DIRECTORY])))

    async def catch_up(self, _):
        self._read_to(len(self.cluster.logs[DIRECTORY]))

    async def write(self, _, records, read_back=True):
        count, end = await self.send(*DIRECTORY, records)
        if count and read_back:
            self._read_to(end)

    def _read_to(self, end):
        self.directory.apply((each.key, each.value) for each in self.cluster.logs[DIRECTORY][self._read : end])
        self._read = max(end, self._read)
