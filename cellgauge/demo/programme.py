"""What the demo plays, and at what pace."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from cellgauge.sources.simulated_fleet import cycles
from estimators.interface import Recording
from estimators.packs.simulator import Fault, Pack, simulate_pack
from estimators.simulator import Cell
from streams.replay.schedule import Feed, Framing, Message, merged, schedule

_UPDATES = 300  # messages for each cell, so that the table moves smoothly whatever a log's length
_LARGEST_FRAME = 500  # samples; the embedded broker must hold the results of many frames at once
# Each cell with its first SoC, which the estimator is not told, and its number of cycles.
_SIMULATED = {
    "new-1": (Cell(), 0.95, 2.1),
    "new-2": (Cell(), 0.6, 2.3),
    "cold": (Cell(ambient_c=12), 0.8, 1.7),
    "hot": (Cell(ambient_c=38), 0.35, 2.2),
    "biased-sensor": (Cell(current_offset_a=0.015), 0.7, 1.75),
    "used": (Cell(soh=0.92, resistance=1.16), 1.0, 2.4),
    "ageing-fast": (Cell(fade_per_cycle=0.01), 1.0, 11.25),
    "ageing-faster": (Cell(fade_per_cycle=0.02), 1.0, 14.15),
}
# Packs of that cell, on a bench for 16 hours. In the second, one cell is small and another has a soft short of 6 mA.
_PACKS = {"pack-sound": (), "pack-faulty": (Fault(3, capacity=0.92), Fault(8, leak=1.8))}
_PACK_CELLS, _PACK_STEP_S, _PACK_CYCLES = 12, 10, 6


@dataclass
class Programme:
    """`feeds` makes the feeds anew each time, since logs are read twice: to measure them, and to play them."""

    feeds: Callable[[], Sequence[Feed]]
    true_soh: dict[str, float] = field(default_factory=dict)
    """At the end, where it is known."""


def simulated_programme() -> Programme:
    """Each log ends at the present time."""
    feeds, true_soh = [], {}
    for seed, (name, (cell, soc, count)) in enumerate(_SIMULATED.items()):
        *whole, last = islice(cycles(name, cell.varied(seed), seed << 32, soc), int(count) + 1)
        end = int(count % 1 * len(last.soh))
        feeds.append([*([cycle.recording] for cycle in whole), [last.recording[:end]]])
        true_soh[name] = float(last.soh[end])
    for seed, (name, faults) in enumerate(_PACKS.items()):
        pack = Pack(_PACK_CELLS, duty="bench", step_s=_PACK_STEP_S, faults=faults)
        periods = list(islice(simulate_pack(pack, seed, name=name), _PACK_CYCLES))
        feeds.append([[period.recording] for period in periods])
        true_soh[name] = float(periods[-1].capacity_ah.mean() / pack.capacity_ah)
    now_s = time.time() // 1
    feeds = [
        [[replace(each, time_s=each.time_s + (now_s - feed[-1][0].time_s[-1]))] for (each,) in feed] for feed in feeds
    ]
    return Programme(lambda: feeds, true_soh)


@dataclass
class Extent:
    """How much a feed holds."""

    samples: int = 0
    cells: set[str] = field(default_factory=set)

    def add(self, stretch: Sequence[Recording]) -> None:
        self.samples += sum(map(len, stretch))
        self.cells.update(piece.name for piece in stretch)


def paced(
    feeds: Sequence[Feed], extents: Sequence[Extent], initial_soc: float | None, duration_s: float
) -> Iterator[Message]:
    """Every feed spread evenly over `duration_s`, however long it took to record."""

    def pace(feed: Feed, extent: Extent) -> Iterator[Message]:
        frame_size = min(max(extent.samples // max(len(extent.cells), 1) // _UPDATES, 1), _LARGEST_FRAME)
        samples = 0
        for message in schedule(feed, Framing(frame_size, initial_soc)):
            yield message._replace(due_s=duration_s * samples / extent.samples)
            samples += message.samples

    return merged(map(pace, feeds, extents))
