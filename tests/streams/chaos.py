"""The fault harness: `python -m tests.streams.chaos` is the long run, and test_chaos.py has a short one.

A simulated fleet streams through three Kafka brokers while faults strike. The seed fixes the data and the order of
the faults, though not their exact timing. Afterwards every output topic must equal the offline result.
"""

import argparse
import random
import signal
import tempfile
import time
from collections import deque
from functools import partial
from pathlib import Path

from confluent_kafka import OFFSET_END

from estimators import simulator, training
from estimators.models.store import load_model, save_model
from estimators.packs.simulator import Fault
from estimators.registry import DEFAULT
from rig.kafka import KafkaCluster
from streams.kafka.topics import Topics
from tests.brokers import WorkerProcess
from tests.streams.faulty_worker import STEPS
from tests.streams.operating import Operator
from tests.streams.pipeline import Pipeline, fleet, messages, pack

PACK_SHARE = 20  # one battery in so many is a pack


def packs(count, samples, seed):
    """Packs of eight cells, of which one has a high resistance and another fails abruptly."""
    kinds = [
        pack(Fault(k + 1, resistance=1.8), 1 + samples // 250, seed=seed + k)[:samples] for k in range(min(count, 4))
    ]
    for kind in kinds:
        kind.cell_voltages_v[samples // 2 :, 5] -= 0.5
    return {f"pack-{k:03}": kinds[k % len(kinds)] for k in range(count)}


class Chaos:
    def __init__(self, cluster, topics, model_dir, folder, cells, samples, seed, env=None):
        self.cluster, self.topics, self.model_dir, self.folder = cluster, topics, model_dir, Path(folder)
        self.cells = fleet(cells - cells // PACK_SHARE, samples, seed) | packs(cells // PACK_SHARE, samples, seed)
        self.operator = Operator(cluster.address, topics)
        self.unsent = deque(messages(self.cells, seed))
        self.pipeline = Pipeline(cluster.address, topics, partitions=6)
        self.random, self.env = random.Random(seed), env or {}
        self.workers, self.started, self.portion = [], 0, 1
        self.places = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_all()
        self.pipeline.__exit__()

    def run(self, faults):
        for number, fault in enumerate(faults):
            self.portion = len(self.unsent) // (len(faults) - number + 1)
            began = time.monotonic()
            fault()
            name = " ".join([fault.func.__name__, *fault.args]) if isinstance(fault, partial) else fault.__name__
            print(f"{name}: {time.monotonic() - began:.0f} s", flush=True)
        self.pipeline.send(self.take(len(self.unsent)))
        self.settle()
        self.pipeline.check(load_model(self.model_dir), self.cells)
        assert not self.pipeline.results["rejected"]

    def every_fault(self, agents):
        """Each fault once, in random order. `agents` gives those to be killed at a step of the commit order."""
        faults = [partial(self.crash, "kill", step, agent) for step in STEPS for agent in agents(step)]
        faults += [partial(self.crash, "fail", "before-results", "soc")]
        faults += [partial(self.crash, "fail", "amid-state", "window")]
        faults += [partial(self.freeze, "before-state", agent) for agent in agents("before-state")]
        faults += [self.join_and_leave, self.restart_broker, self.lose_broker, self.compact, self.delete_input]
        faults += [self.transact, self.repartition, self.restore_backup]
        return self.random.sample(faults, len(faults))

    def crash(self, action, step, agent, prepare=None):
        victim = self.strike(action, step, agent, prepare)
        status = victim.wait()
        assert status == (1 if action == "fail" else -signal.SIGKILL), victim.log
        assert action != "fail" or "Error: cannot write to" in victim.log

    def freeze(self, step, agent, prepare=None):
        """The victim wakes in mid-checkpoint after its cells have moved on, and its stale records come last."""
        victim = self.strike("freeze", step, agent, prepare)
        try:
            self.feed(0.5)
            self.settle()
            joins = victim.log.count("Ready")
            victim.process.send_signal(signal.SIGCONT)
            self.until(lambda: victim.log.count("Ready") > joins or not victim.running, "the woken worker to rejoin")
        finally:
            victim.kill()
        self.kill_all()

    def join_and_leave(self):
        for count in (1, 2, 3, 2, 1):
            self.feed(0.1)
            self.scale(count)
            self.feed(0.1)

    def restart_broker(self):
        self.scale(max(len(self.workers), 1))
        self.feed(0.5)
        self.cluster.kill(0)
        self.cluster.start(0)
        self.feed(0.5)
        self.settle()

    def lose_broker(self):
        node = self.random.choice((1, 2))
        self.scale(max(len(self.workers), 1))
        self.feed(0.5)
        self.cluster.kill(node)
        self.feed(0.5)
        self.settle()
        self.cluster.start(node)
        self.until(self.replicas_in_sync, "the broker to catch up")

    def mixed(self):
        """A worker dies and another joins while a broker is lost."""
        node = self.random.choice((1, 2))
        self.scale(2)
        self.feed(0.3)
        self.cluster.kill(node)
        self.workers.pop(0).kill()
        self.feed(0.3)
        self.crash("kill", self.random.choice(STEPS), self.random.choice(("soc", "window")))
        self.cluster.start(node)
        self.until(self.replicas_in_sync, "the broker to catch up")

    def compact(self):
        eager = {"segment.ms": "500", "min.cleanable.dirty.ratio": "0.01", "delete.retention.ms": "1000"}
        changelogs = (self.topics.soc_state, self.topics.window_state)
        for name in (*changelogs, self.topics.directory):
            self.operator.configure(name, eager)
        for _ in range(40):
            self.feed(0.1)
            self.settle()
            if all(len(self.pipeline.read(name)) < self.pipeline.written(name) for name in changelogs):
                return self.kill_all()
        raise AssertionError("the changelogs were never compacted")

    def delete_input(self):
        """The deleted messages are sent again, so the oracle still holds."""
        self.settle()
        self.scale(0)
        doomed = self.take(max(self.portion // 2, 1))
        self.pipeline.send(doomed, answered=False)
        self.operator.delete_records(self.pipeline.partitions_of(self.topics.samples, OFFSET_END))
        self.pipeline.send(doomed)
        self.settle()
        assert any("Lost input" in worker.log for worker in self.workers)

    def transact(self):
        self.scale(max(len(self.workers), 1))
        producer = self.pipeline.producer(transactional_id=f"{self.topics.prefix}-upstream")
        producer.init_transactions(240)
        for _ in range(3):
            records = self.take(max(self.portion // 3, 1))
            for commits in (False, True):
                producer.begin_transaction()
                self.pipeline.send(records, producer, answered=commits)
                (producer.commit_transaction if commits else producer.abort_transaction)(240)
        self.settle()

    def repartition(self):
        """A worker dies while the batteries move."""
        self.finish_moves()
        self.feed(0.1)
        self.operator.run("repartition", "--partitions", self.pipeline.partitions + 1)
        self.pipeline.follow_growth(self.pipeline.partitions + 1)
        self.feed(0.5)
        self.workers.pop(self.random.randrange(len(self.workers))).kill()
        self.feed(0.4)
        self.settle()

    def add_partitions(self):
        """To the samples alone, while no worker runs, and with samples waiting from before."""
        self.finish_moves()
        self.scale(0)
        self.feed(0.5)
        self.operator.add_partitions(self.topics.samples, self.pipeline.partitions + 1)
        self.pipeline.follow_growth(self.pipeline.partitions + 1)
        self.feed(0.5)
        self.scale(2)
        self.settle()

    def change_partitioner(self, action, step):
        """Nearly every battery moves, and a worker is struck amid that."""
        self.finish_moves()

        def switch():
            self.feed(0.05)
            self.pipeline.salt = self.random.randbytes(4)

        if action == "freeze":
            self.freeze(step, "soc", switch)
        else:
            self.crash(action, step, "soc", switch)
        self.settle()

    def finish_moves(self):
        """A battery that moves again before it has arrived is split, and has no one order of samples."""
        while any(self.places.get(key) != self.pipeline.partition_of(key) for key in {key for key, _ in self.unsent}):
            self.feed(0.1)
        self.settle()

    def restore_backup(self):
        """A backup is taken in full flow. Later all state is deleted, and the backup must make up for it."""
        self.settle()
        self.feed(0.3)
        self.operator.run("state", "export", "--out", self.folder / "backup.gz")
        self.feed(0.3)
        self.scale(0)
        self.operator.delete_topics(*self.topics.state)
        self.feed(0.3)
        self.operator.run("state", "import", self.folder / "backup.gz")
        self.scale(1)
        # The offsets that were committed before are at the end already, so they do not show that all is redone.
        self.until(self.operator.is_redone, "the workers to redo what the backup lacked")
        self.settle()

    def delete_changelog(self):
        self.scale(max(len(self.workers), 1))
        self.settle()
        self.operator.delete_topics(self.random.choice((self.topics.soc_state, self.topics.window_state)))
        self.feed(0.5)
        self.until(lambda: all("Lost state" in worker.log for worker in self.workers), "the loss to be noticed")
        self.feed(0.5)
        self.settle()
        self.scale(0)

    def reset_offsets(self, kind):
        self.settle()
        self.scale(0)
        self.feed(0.5)
        self.operator.delete_group()
        if kind == "rewound":
            self.operator.rewind(self.pipeline.partitions_of(self.topics.samples))
        self.feed(0.5)
        self.settle()

    def strike(self, action, step, agent, prepare):
        """Add a worker with this fault, and keep samples flowing until it strikes."""
        trigger = self.folder / f"trigger-{self.started}"
        victim = self.start(FAULT=f"{action}:{step}:{agent}:{self.random.randint(1, 2)}", FAULT_TRIGGER=str(trigger))
        self.feed(0.3)
        victim.wait_until_ready()
        if prepare:
            prepare()
        trigger.touch()
        for _ in range(1000):
            self.feed(0.05)
            sent = self.pipeline.sent
            self.until(lambda n=sent: "Fault:" in victim.log or self.pipeline.counts["window"] >= n, "progress")
            if "Fault:" in victim.log:
                self.workers.remove(victim)
                return victim
            time.sleep(0.2)
        raise AssertionError(f"the fault never struck:\n{victim.log}")

    def start(self, **env):
        self.started += 1
        options = {"broker": self.cluster.address, "prefix": self.topics.prefix, "model": self.model_dir}
        options |= {"checkpoint-interval": 0.5, "save-interval": 1.2, "session-timeout": 3}
        arguments = [f"--{name}={value}" for name, value in options.items()]
        log = self.folder / f"worker-{self.started}.log"
        self.workers.append(WorkerProcess(log, *arguments, env=self.env | env, module="tests.streams.faulty_worker"))
        return self.workers[-1]

    def scale(self, count):
        while len(self.workers) < count:
            self.start().wait_until_ready()
        while len(self.workers) > count:
            leaver = self.workers.pop(self.random.randrange(len(self.workers)))
            assert leaver.stop() == 0, leaver.log

    def kill_all(self):
        while self.workers:
            self.workers.pop().kill()

    def take(self, count):
        assert self.unsent, "the fleet is too small for this many faults"
        taken = [self.unsent.popleft() for _ in range(min(count, len(self.unsent)))]
        self.places |= {key: self.pipeline.partition_of(key) for key, _ in taken}
        return taken

    def feed(self, share):
        self.pipeline.send(self.take(max(int(self.portion * share), 1)))

    def settle(self):
        self.scale(max(len(self.workers), 1))
        self.pipeline.wait(*self.workers, timeout_s=600)
        self.until(self.pipeline.committed, "a checkpoint")

    def until(self, condition, what):
        self.pipeline.wait_until(condition, what, self.workers, 600)

    def replicas_in_sync(self):
        found = self.operator.admin().list_topics(timeout=60).topics.values()
        return all(len(each.isrs) == len(each.replicas) for topic in found for each in topic.partitions.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=1000, help="for each cell")
    parser.add_argument("--seed", type=int, default=0)
    options, began = parser.parse_args(), time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="cellgauge-chaos-"))
    print(f"Logs are in {folder}", flush=True)
    save_model(training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [DEFAULT]), folder / "model")
    with (
        KafkaCluster(folder, brokers=3) as cluster,
        Chaos(cluster, Topics(), folder / "model", folder, options.cells, options.samples, options.seed) as chaos,
    ):
        faults = chaos.every_fault(lambda _: ("soc", "window"))
        faults += [partial(chaos.freeze, "amid-results", "soc"), partial(chaos.freeze, "after-commit", "soc")]
        faults += [chaos.mixed] * 3 + [chaos.add_partitions, chaos.delete_changelog]
        faults += [partial(chaos.reset_offsets, kind) for kind in ("expired", "rewound")]
        moves = [
            ("kill", "after-state"),
            ("kill", "before-state"),
            ("freeze", "before-state"),
            ("freeze", "after-commit"),
        ]
        faults += [partial(chaos.change_partitioner, *each) for each in moves]
        chaos.random.shuffle(faults)
        chaos.run(faults)
        print(
            f"Equal to the offline result: {options.cells:,} batteries, "
            f"{sum(map(len, chaos.cells.values())):,} samples in "
            f"{chaos.pipeline.sent:,} messages, {len(faults)} faults, {chaos.started} workers, "
            f"{chaos.pipeline.repeats:,} identical repeats, {time.monotonic() - began:.0f} s"
        )


if __name__ == "__main__":
    main()
