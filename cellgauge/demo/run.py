"""The demo from start to end. The broker, the replay and the table are in this process, and the worker in another."""

import asyncio
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from cellgauge.demo.child import Child
from cellgauge.demo.jobs import FITTED
from cellgauge.demo.programme import Extent, Programme, paced, simulated_programme
from cellgauge.demo.scoring import Scorer
from cellgauge.demo.screen import Screen
from cellgauge.sources.playlist import Playlist
from cellgauge.watching.fleet import Fleet
from estimators.model import Model
from estimators.models.store import save_model
from streams.kafka.connection import Connection
from streams.kafka.embedded import embedded_broker
from streams.kafka.results import following
from streams.kafka.topics import Topics
from streams.replay.sending import replay

if TYPE_CHECKING:
    from cellgauge.demo.page import Page

_CHECKPOINT_S = 0.05  # the replay may run only so far ahead of the last checkpoint
_WORKER_CHECK_S = 0.1  # how soon the demo notices that its worker has ended


@dataclass(frozen=True)
class Plan:
    """Without a `playlist` the cells are simulated, and without a `model` one is fitted for them."""

    playlist: Playlist | None
    model: Model | None
    estimator: str
    initial_soc: float | None
    duration_s: float
    web_address: tuple[str, int] | None


class Demo:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._topics, self._scorer = plan, Topics(), Scorer()
        self._fleet = Fleet(self._topics, self._scorer.take)
        self._screen = Screen(self._fleet, self._scorer)
        self._true_soh: dict[str, float] = {}
        self._whole = False
        self._page: Page | None = None

    async def run(self) -> None:
        plan, screen = self._plan, self._screen
        source = "Your logs" if plan.playlist else "Simulated cells and packs"
        async with AsyncExitStack() as stack:
            stack.callback(lambda: screen.summarise(self._true_soh, self._whole))
            stack.enter_context(screen)
            screen.say(f"{source}, streamed through a Kafka broker and a worker running {plan.estimator}.", "bold")
            scratch = Path(stack.enter_context(TemporaryDirectory(prefix="cellgauge-demo-")))
            if plan.web_address:
                from cellgauge.demo.page import Page

                self._page = await stack.enter_async_context(
                    Page(scratch, self._topics, *plan.web_address, f"Demo: {source.lower()}")
                )
                screen.say(f"The live page is at {self._page.address}")
            folder = scratch / "model"
            if plan.model:
                save_model(plan.model, folder)
            connection = Connection(stack.enter_context(embedded_broker()))
            options = ("--broker", connection.broker, "--checkpoint-interval", _CHECKPOINT_S)
            preparer = stack.enter_context(Child("preparing the model", "prepare", folder, plan.estimator))
            worker = stack.enter_context(Child("the worker", "work", folder, plan.estimator, *options))
            await _while_alive(worker, self._play(connection, preparer, worker))

    async def _play(self, connection: Connection, preparer: Child, worker: Child) -> None:
        plan, screen = self._plan, self._screen
        screen.waiting("Reading the logs" if plan.playlist else "Simulating the cells")
        programme = Programme(plan.playlist.feeds) if plan.playlist else simulated_programme()
        self._true_soh, extents = programme.true_soh, []
        for feed in programme.feeds():
            extents.append(Extent())
            for stretch in feed:
                extents[-1].add(stretch)
                await asyncio.sleep(0)  # so that Ctrl-C is heard

        if not plan.model:
            screen.waiting("Fitting a model to simulated laboratory tests; compiling too, if need be")
            await preparer.says(FITTED)
        screen.waiting("Loading the estimators; if they have to be compiled, that takes up to a minute, once")
        await preparer.succeeds()
        worker.release()
        await worker.says("Starting")
        screen.waiting("Waiting for the worker to join the broker")
        await worker.says("Ready")

        messages = paced(
            [self._scorer.tap(feed) for feed in programme.feeds()], extents, plan.initial_soc, plan.duration_s
        )
        total = sum(extent.samples for extent in extents)
        async with following(connection, self._topics, self._fleet.sources, from_start=True) as results:
            await results.poll()  # makes this reader known, before there is anything to outrun it
            sending = asyncio.create_task(replay(connection, self._topics, messages, speed=1, until_answered=True))
            try:
                while not (sending.done() and sending.result() and await results.at_end()):
                    self._fleet.take(records := await results.poll())
                    if self._page:
                        self._page.take(records)
                    screen.draw(total)
            finally:
                await _cancel(sending)
        self._whole = True


async def _while_alive(worker: Child, work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    try:
        while not task.done():
            worker.check()
            await asyncio.wait([task], timeout=_WORKER_CHECK_S)
        task.result()
    finally:
        await _cancel(task)


async def _cancel(task: asyncio.Task[Any]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
