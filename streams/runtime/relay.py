"""From the SoC agent to the window agent of the same worker, without reading back what it has just written.

The SoC topic stays the authority. Results go by memory only once the broker has them, and only if its offsets show that
they are exactly what the window agent would read next. That partition is then not fetched. In every other case, as
after a crash or when a stranger has written, the window agent reads the topic, and the SoC agent waits for it.
"""

import time
from collections.abc import Iterable, Mapping

from aiokafka import TopicPartition

from streams.runtime.agent import BatchAgent
from streams.runtime.faust_internals import BatchApp, Fetched
from streams.stages.outcome import Outcome

QUIET_S = 1.0
"""A partition with no result for this long is fetched again, for what others may write. It also bounds the wait for
results to show in a topic, which may have been deleted."""


class Relay:
    """One worker's, from one recovery to the next."""

    def __init__(self, app: BatchApp, window: BatchAgent) -> None:
        self._app, self._window, self.clock = app, window, time.monotonic
        self._paused: dict[int, float] = {}  # and when results last went by memory
        self._awaited: dict[int, tuple[int, float]] = {}  # the end of results that go by the topic, and since when

    def is_behind(self, number: int) -> bool:
        """Whether the window agent has yet to read results of this partition."""
        end, since_s = self._awaited.get(number, (0, 0.0))
        unread = self._window.shards[number].position < end and self.clock() - since_s < QUIET_S
        return unread or bool(self._window.lag.get(number))

    def share(self, fetched: Mapping[TopicPartition, Fetched]) -> dict[int, Fetched]:
        """The window agent's part of a fetch."""
        return {number: each for number, each in self._window.share(fetched).items() if number not in self._paused}

    async def pass_on(self, outcomes: Iterable[Outcome]) -> None:
        """Have the window agent answer what it can of the SoC agent's published results."""
        window, now_s = self._window, self.clock()
        direct: list[Outcome] = []
        ends: dict[int, int] = {}
        indirect: set[int] = set()
        for outcome in outcomes:
            spans = {number: span for number, span in outcome.written.items() if span}
            is_next = all(span.start == window.shards[number].position for number, span in spans.items())
            if is_next and len(spans) == len(outcome.written) and window.stage.is_new(window.shards, outcome.steps):
                direct += [outcome] if spans else []
                ends |= {number: span.stop for number, span in spans.items()}
            else:
                indirect |= outcome.written.keys()
                self._awaited |= {number: (span.stop, now_s) for number, span in spans.items()}
        if fetching := ends.keys() - self._paused.keys():
            await self._app.pause([TopicPartition(window.stage.source, number) for number in fetching])
        await window.follow(direct)
        for number, end in ends.items():
            window.shards[number].position, window.lag[number], self._paused[number] = end, 0, self.clock()
        await self._resume(indirect | {number for number, then_s in self._paused.items() if now_s - then_s >= QUIET_S})

    async def _resume(self, numbers: Iterable[int]) -> None:
        """Have these partitions fetched again."""
        window = self._window
        if paused := [number for number in numbers if self._paused.pop(number, None) is not None]:
            await self._app.resume({TopicPartition(window.stage.source, n): window.shards[n].position for n in paused})
