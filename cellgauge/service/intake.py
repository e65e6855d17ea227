"""Takes the messages of MQTT's sources, holds them until it is time to save, and acknowledges them after that."""

import asyncio
import logging
import time
import zlib
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

import msgspec

from cellgauge.service.mqtt.client import Broker, Delivery, matching
from cellgauge.service.mqtt.joining import Joiner, Known
from cellgauge.service.mqtt.layouts import Source
from cellgauge.service.troubles import Troubles
from estimators.errors import CellgaugeError
from streams.messages.decoding import IsEvent, Refusal, decode_unkeyed
from streams.messages.events import Event
from streams.messages.types import Frame, Sample

FIRST_SAVE_S, UPTIME_SHARE = 1.0, 0.1
"""It saves often at first, while someone is setting it up and watching, and then after this share of its uptime."""
QUIET_STEPS, QUIET_S, STALLED_S, STALLED_MESSAGES = 3, 1.0, 0.02, 10
"""It saves at once when messages stop for so many usual intervals; sooner still if a broker may wait for it."""
SAVE_BYTES, MOST_BYTES = 1 << 19, 32 << 20  # held: at which it saves, and at which QoS 0 is lost while saving fails
_FORGETTING = 0.9  # of the usual interval, with each message
_KEEPALIVE_S, _KEEP_ALIVE_ONLY = 30.0, '{"keepalive-options": ["suppress-republish"]}'
_TICK_S, _RETRY_S = 0.25, 2.0

log = logging.getLogger(__name__)


class Item(NamedTuple):
    """A message that is to be passed on. `origin` tells an event from one that the broker sends again."""

    topic: str
    message: Sample | Frame | Event
    value: bytes
    origin: str = ""
    is_repeat: bool = False


def save_interval_s(uptime_s: float, longest_s: float) -> float:
    return min(max(UPTIME_SHARE * uptime_s, FIRST_SAVE_S), longest_s)


class Intake:
    """`sink` makes items safe, in their order, or raises `CellgaugeError`. They are then offered again."""

    def __init__(self, sink: Callable[[list[Item]], Awaitable[None]], troubles: Troubles, save_every_s: float) -> None:
        self._sink, self._troubles, self._save_every_s = sink, troubles, save_every_s
        self._items: list[Item] = []
        self._acknowledgements: list[Callable[[], None]] = []
        self._joiners: list[Joiner] = []
        self._brokers: list[Broker] = []
        self._keepalives: list[tuple[Broker, str]] = []
        self._bytes, self._usual_s, self._woken = 0, 0.0, asyncio.Event()
        self._began_s = self._saved_s = self._heard_s = self._kept_alive_s = time.monotonic()

    def listen(
        self,
        broker: Broker,
        sources: Sequence[Source],
        known: Callable[[str], Known],
        is_own: Callable[[str, bytes], bool],
    ) -> None:
        """Bridges get QoS 0: their readings have no time, so one that had waited at the broker would be misplaced."""
        joiners = [Joiner(source, known) for source in sources if source.rules]
        own = {topic: source for source in sources if not source.rules for topic in source.filters}
        keepalives = [source.keepalive for source in sources if source.keepalive]
        broker.filters |= {topic: 0 for source in sources for topic in source.filters} | dict.fromkeys(own, 1)
        broker.on_message = partial(self._take, joiners, own, is_own)
        broker.on_connection.append(partial(self._on_connection, broker, joiners, keepalives))
        self._joiners += joiners
        self._brokers.append(broker)
        self._keepalives += [(broker, topic) for topic in dict.fromkeys(keepalives)]

    async def run(self) -> None:
        while True:
            self._woken.clear()
            try:
                async with asyncio.timeout(STALLED_S if len(self._acknowledgements) >= STALLED_MESSAGES else _TICK_S):
                    await self._woken.wait()
            except TimeoutError:
                pass
            now_s = time.monotonic()
            for joiner in self._joiners:
                self._add_frames(joiner.due(time.time()))
            if now_s - self._kept_alive_s > _KEEPALIVE_S:
                self._kept_alive_s = now_s
                for broker, topic in self._keepalives:
                    broker.publish(topic, _KEEP_ALIVE_ONLY)
            if self.is_due(now_s) and not await self._save():
                await asyncio.sleep(_RETRY_S)
            for broker in self._brokers:
                broker.make_room()

    async def finish(self) -> None:
        """Save what is held."""
        for joiner in self._joiners:
            self._add_frames(joiner.end(time.time()))
        await self._save()

    def is_due(self, now_s: float) -> bool:
        if not (self._items or self._acknowledgements):
            return False
        least_s = STALLED_S if len(self._acknowledgements) >= STALLED_MESSAGES else QUIET_S
        is_quiet = now_s - self._heard_s >= max(QUIET_STEPS * self._usual_s, least_s)
        is_late = now_s - self._saved_s >= save_interval_s(now_s - self._began_s, self._save_every_s)
        return is_quiet or is_late or self._bytes >= SAVE_BYTES

    async def _save(self) -> bool:
        count, acknowledged, size = len(self._items), len(self._acknowledgements), self._bytes
        items = self._items[:count]
        try:
            await self._sink(items)
        except CellgaugeError as error:
            self._troubles.begin("Saving", f"Samples cannot be saved, so they wait: {error}")
            del self._items[: count - len(items)]  # the sink takes away those that it is done with
            return False
        self._troubles.end("Saving")
        for acknowledge in self._acknowledgements[:acknowledged]:
            acknowledge()
        del self._items[:count], self._acknowledgements[:acknowledged]
        self._bytes, self._saved_s = self._bytes - size, time.monotonic()
        return True

    def _on_connection(self, broker: Broker, joiners: list[Joiner], keepalives: list[str], is_connected: bool) -> None:
        for topic in dict.fromkeys(keepalives) if is_connected else ():
            broker.publish(topic, b"")  # which asks for every value
        for joiner in () if is_connected else joiners:
            self._add_frames(joiner.end(time.time()))

    def _take(
        self, joiners: list[Joiner], own: dict[str, Source], is_own: Callable[[str, bytes], bool], delivery: Delivery
    ) -> None:
        topic, payload, is_retained, time_s, acknowledge, *_ = delivery
        try:
            for joiner in joiners:
                self._add_frames(joiner.take(topic, payload, is_retained, time_s), topic)
            if not is_own(topic, payload):
                for source in [source for each, source in own.items() if matching({each: 0}, topic)][:1]:
                    self._add(_item_of(delivery, source), acknowledge is not None)
        except Refusal as refusal:
            self._troubles.reject(topic, refusal.reason, refusal.detail)
        if acknowledge:  # in the order of their arrival, as MQTT demands
            self._acknowledgements.append(acknowledge)
            if len(self._acknowledgements) == STALLED_MESSAGES:
                self._woken.set()

    def _add_frames(self, frames: list[Frame], topic: str | None = None) -> None:
        for frame in frames:
            self._add(Item(topic or frame.cell_id, frame, msgspec.json.encode(frame)), False)

    def _add(self, item: Item, is_owed: bool) -> None:
        if self._bytes > MOST_BYTES and not is_owed:
            self._troubles.reject(item.topic, "no_room", "samples cannot be saved, and too many are waiting")
            return
        now_s = time.monotonic()
        self._usual_s = (
            max(min(now_s - self._heard_s, self._save_every_s), _FORGETTING * self._usual_s)
            if self._items
            else self._usual_s
        )
        self._heard_s, self._bytes = now_s, self._bytes + len(item.value)
        self._items.append(item)
        if self._bytes >= SAVE_BYTES:
            self._woken.set()


def _item_of(delivery: Delivery, source: Source) -> Item:
    """Raises `Refusal`."""
    value = delivery.payload
    try:
        message: Sample | Frame | Event = decode_unkeyed(value)
    except IsEvent as found:
        if delivery.is_retained:
            raise Refusal(
                "wrong_type", "an event must not be retained, or it would happen again at each start"
            ) from None
        message = found.event
    if source.cell_id and message.cell_id != source.cell_id:
        message.cell_id = source.cell_id
        value = msgspec.json.encode(message)
    return Item(delivery.topic, message, value, f"mqtt/{delivery.number}/{zlib.crc32(value)}", delivery.is_repeat)
