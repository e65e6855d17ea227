"""What the demo plays, and how its estimates compare with the reference."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from cellgauge.output.intervals import Z_95
from cellgauge.sources.simulated_fleet import cycles
from estimators.interface import Floats, Recording
from estimators.packs.simulator import Fault, Pack, simulate_pack
from estimators.simulator import Cell
from streams.messages.types import Soc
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
    return Programme(lambda: feeds, true_soh)


@dataclass
class Extent:
    """How much a feed holds."""

    samples: int = 0
    cells: set[str] = field(default_factory=set)

    def add(self, stretch: Sequence[Recording]) -> None:
        self.samples += sum(map(len, stretch))
        self.cells.update(piece.name for piece in stretch)


@dataclass
class Score:
    """Errors in SoC over the samples that have a reference."""

    newest: float = math.nan
    squares: float = 0.0
    inside: int = 0
    count: int = 0

    @property
    def rmse(self) -> float:
        return math.sqrt(self.squares / self.count) if self.count else math.nan


class Scorer:
    """Holds each reference back from when its sample is read until its estimate comes; no estimator sees it."""

    def __init__(self) -> None:
        self._waiting: defaultdict[str, deque[Floats]] = defaultdict(deque)
        self.cells: defaultdict[str, Score] = defaultdict(Score)
        self.overall = Score()

    def tap(self, feed: Feed) -> Feed:
        for stretch in feed:
            for piece in stretch:
                self._waiting[piece.name].append(piece.soc)
            yield stretch

    def take(self, message: Soc) -> None:
        figures = message.series or message
        soc, soc_std = np.atleast_1d(figures.soc), np.atleast_1d(figures.soc_std)
        error = soc - self._references(message.cell_id, len(soc))
        known = np.isfinite(error)
        for score in (self.cells[message.cell_id], self.overall):
            score.newest = float(error[-1])
            score.squares += float(np.square(error[known]).sum())
            score.inside += int((np.abs(error[known]) <= Z_95 * soc_std[known]).sum())
            score.count += int(known.sum())

    def _references(self, cell_id: str, count: int) -> Floats:
        waiting, found, first = self._waiting[cell_id], np.full(count, np.nan), 0
        while waiting and first < count:
            taken, rest = np.split(waiting.popleft(), [count - first])
            found[first : first + len(taken)] = taken
            first += len(taken)
            if len(rest):
                waiting.appendleft(rest)
        return found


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
