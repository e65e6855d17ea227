"""Cuts a long series down to what a plot can show."""

from typing import NamedTuple, Self

import numpy as np

from cellgauge.logs import Chunk
from estimators.health import HealthEstimates
from estimators.health.estimates import ADDED_COLUMNS
from estimators.interface import Estimates, Floats, Ints, Recording

COLUMNS = 700
"""About one for every other pixel of a plot's width."""


class Trace(NamedTuple):
    """An estimator's SoC on the rows of a log that are worth drawing."""

    rows: Ints
    soc: Floats
    soc_std: Floats

    @classmethod
    def of(cls, recording: Recording, estimates: Estimates) -> Self:
        rows = telling_rows(estimates.soc, estimates.soc_std, estimates.soc - recording.soc)
        return cls(rows, estimates.soc[rows], estimates.soc_std[rows])


class Sketch:
    """At most some hundred thousand rows of a log of any length, evenly spaced."""

    MOST_ROWS = 200_000

    def __init__(self) -> None:
        self._columns: list[np.ndarray] = []
        self._stride, self._seen = 1, 0

    def add(self, chunk: Chunk, estimates: Estimates, health: HealthEstimates) -> None:
        every = (chunk.time_s, chunk.voltage_v, chunk.current_a, chunk.temperature_c, chunk.soc, *estimates)
        fresh = [column[-self._seen % self._stride :: self._stride] for column in (*every, *health.columns().values())]
        self._columns = (
            [np.concatenate(pair) for pair in zip(self._columns, fresh, strict=True)] if self._seen else fresh
        )
        self._seen += len(chunk)
        while len(self._columns[0]) > self.MOST_ROWS:
            self._columns, self._stride = [column[::2] for column in self._columns], 2 * self._stride

    def parts(self, name: str, origin_s: float = np.nan) -> tuple[Recording, Estimates, HealthEstimates]:
        columns = self._columns
        health = HealthEstimates.of(dict(zip((*HealthEstimates._fields, *ADDED_COLUMNS), columns[8:], strict=True)))
        return Recording(name, *columns[:5], origin_s=origin_s), Estimates._make(columns[5:8]), health


def telling_rows(*series: Floats) -> Ints:
    """The rows that keep the look of equally long series: the ends, and each one's extremes in each of `COLUMNS`."""
    count = len(series[0])
    if count <= 4 * COLUMNS:
        return np.arange(count)
    width = -(-count // COLUMNS)
    starts = np.arange(0, count, width)
    rows = [np.array([0, count - 1])]
    for values in series:
        blocks = np.pad(values, (0, len(starts) * width - count), mode="edge").reshape(-1, width)
        unknown = np.isnan(blocks)
        rows.append(starts + np.where(unknown, np.inf, blocks).argmin(axis=1))
        rows.append(starts + np.where(unknown, -np.inf, blocks).argmax(axis=1))
    return np.unique(np.concatenate(rows))
