"""`cellgauge`, with one fault set into the commit order from outside.

FAULT is ACTION:STEP:AGENT:COUNT. At the COUNTth time that the agent reaches the step, once the file named by
FAULT_TRIGGER exists, the process is killed, frozen, or made to fail a send. NO_OFFSET_CHECK removes that check.
Its few batteries are saved as a large fleet's are: only at some of the checkpoints.
"""

import asyncio
import os
import signal
import sys
from pathlib import Path

from aiokafka import AIOKafkaProducer
from aiokafka.errors import NotEnoughReplicasError

from cellgauge.cli import main
from streams.kafka.publishing import Publisher
from streams.runtime import checkpoints
from streams.runtime.faust_internals import BatchApp
from streams.stages.state import Cell

STEPS = ("before-results", "amid-results", "after-results", "before-state", "amid-state", "after-state", "after-commit")


def install(action, step, agent, count):
    remaining, trigger = int(count), Path(os.environ["FAULT_TRIGGER"])
    saved, source = set(), ".samples" if agent == "soc" else ".soc"

    def due(place):
        nonlocal remaining
        if place != step or not trigger.exists():
            return False
        remaining -= 1
        return remaining == 0

    def strike():
        print(f"Fault: {action} {step}", file=sys.stderr, flush=True)
        if action == "fail":
            AIOKafkaProducer.send_batch = refuse
        else:
            os.kill(os.getpid(), signal.SIGKILL if action == "kill" else signal.SIGSTOP)

    async def refuse(*_, **__):
        failed = asyncio.get_running_loop().create_future()
        failed.set_exception(NotEnoughReplicasError())
        return failed

    async def send(self, topic, partition, records):  # the workers send no headers
        records = list(records)
        kind = "state" if ".state." in topic else "results"
        if not (records and records[0][1] and topic.endswith(f".{agent}")):
            return await real_send(self, topic, partition, records)
        if due(f"before-{kind}"):
            strike()
        if len(records) > 1 and due(f"amid-{kind}"):
            await real_send(self, topic, partition, records[: len(records) // 2])
            strike()
            records = records[len(records) // 2 :]
        sent = await real_send(self, topic, partition, records)
        if kind == "state":
            saved.add(partition)
        if kind == "results" and due("after-results"):
            strike()
        return sent

    async def commit(self, positions):
        # Many commits follow no state of this agent's, and a fault there would leave nothing to be read twice.
        following = saved & {partition for topic, partition in positions if topic.endswith(source)}
        saved.difference_update(following)
        if following and due("after-state"):
            strike()
        committed = await real_commit(self, positions)
        if due("after-commit"):
            strike()
        return committed

    real_send, real_commit = Publisher.send, BatchApp.commit_offsets
    Publisher.send, BatchApp.commit_offsets = send, commit


if __name__ == "__main__":
    checkpoints.FEW_BATTERIES = 0
    if "FAULT" in os.environ:
        install(*os.environ["FAULT"].split(":"))
    if "NO_OFFSET_CHECK" in os.environ:
        Cell.holds = lambda *_: False
    main()
