"""The loops of `cellgauge watch`."""

import select
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import nullcontext, suppress
from typing import BinaryIO

import msgspec
from aiokafka import ConsumerRecord
from rich.console import Console
from rich.live import Live

from cellgauge.watching.fleet import Fleet
from cellgauge.watching.table import COLUMNS, fleet_table
from streams.kafka.results import Results

REFRESH_S = 0.5
"""How often the table is redrawn on a terminal."""
PRINT_S = 10.0
"""How often a table is printed where it cannot be redrawn."""

Batches = AsyncIterator[list[ConsumerRecord]]


async def batches(
    results: Results, cell_ids: Collection[str], idle_s: float | None, on_trouble: Callable[[str | None], None]
) -> Batches:
    """The records of these cells, or of all, until none has come for `idle_s`. A batch may be empty."""
    keys = {cell_id.encode(errors="surrogateescape") for cell_id in cell_ids}
    heard_s, trouble = time.monotonic(), None
    while True:
        records = await results.poll()
        if results.trouble != trouble:
            on_trouble(trouble := results.trouble)
        yield [record for record in records if record.key in keys] if keys else records
        if records:
            heard_s = time.monotonic()
        elif idle_s is not None and time.monotonic() - heard_s >= idle_s:
            return


async def print_lines(source: Batches, output: BinaryIO) -> None:
    """Each message on a line of its own, with its topic's name as one more field."""
    decode, encode = msgspec.json.Decoder(dict[str, object]).decode, msgspec.json.Encoder().encode_lines
    async for records in source:
        messages = []
        for record in records:
            with suppress(ValueError, RecursionError):  # not a worker's message
                messages.append({"topic": record.topic, **decode(record.value or b"")})
        output.write(encode(messages))
        output.flush()
        if _reader_left(output):
            return


def _reader_left(output: BinaryIO) -> bool:
    """A write tells of a closed pipe too, but on quiet topics there may never be another."""
    with suppress(AttributeError, OSError, ValueError):  # no poll on Windows, and no descriptor for a buffer
        poll = select.poll()
        poll.register(output, select.POLLERR | select.POLLHUP)
        return any(event & (select.POLLERR | select.POLLHUP) for _, event in poll.poll(0))
    return False


async def show_table(source: Batches, fleet: Fleet, console: Console) -> None:
    """Redraw the worst cells on a terminal. Anywhere else, print all cells now and then, and once at the end."""
    redraws, live = console.is_interactive, Live(console=console, auto_refresh=False)

    def draw() -> None:
        if redraws:
            live.update(fleet_table(fleet, fleet.ranked(), COLUMNS, console.height), refresh=True)
        else:
            console.print(fleet_table(fleet, fleet.ranked(), COLUMNS))

    drawn_s = time.monotonic()
    with live if redraws else nullcontext():
        try:
            async for records in source:
                fleet.take(records)
                if time.monotonic() - drawn_s >= (REFRESH_S if redraws else PRINT_S):
                    draw()
                    drawn_s = time.monotonic()
        finally:
            draw()
