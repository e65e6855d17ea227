"""How the demo's estimates compare with the reference."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from cellgauge.output.intervals import Z_95
from estimators.interface import Floats
from streams.messages.types import Soc
from streams.replay.schedule import Feed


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
