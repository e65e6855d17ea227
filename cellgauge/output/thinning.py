"""Cuts a long series down to what a plot can show."""

from typing import NamedTuple, Self

import numpy as np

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
