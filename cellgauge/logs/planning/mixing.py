"""Notices batteries that take turns in one table, under a column whose header does not say so."""

from collections.abc import Sequence

import numpy as np

from cellgauge.logs import values
from cellgauge.logs.errors import LogError
from cellgauge.logs.naming.words import parse
from cellgauge.logs.table import Table, groups_of
from estimators.interface import Floats

_ROWS, _LEAST_ROWS, _MOST_BATTERIES, _MOST_COLUMNS = 2000, 40, 20, 200
_SMOOTHER = 4.0
"""One battery's readings change this many times less from row to row than a mixture's do."""


def _roughness(readings: Floats, lag: int = 1) -> float:
    return values.typical(np.abs(readings[lag:] - readings[:-lag]))


def refuse_mixed_batteries(table: Table, voltage_v: Floats, current_a: Floats, read: Sequence[int]) -> None:
    """Raise `LogError` if a column that is not `read` splits the first rows into far smoother series.

    The first of `read` is the time's.
    """
    if len(voltage_v) < _LEAST_ROWS:
        return
    lags = range(2, min(_MOST_BATTERIES, len(voltage_v) // 4))
    for readings in (voltage_v[:_ROWS], current_a[:_ROWS]):
        mixed = _roughness(readings)
        if not any(_SMOOTHER * _roughness(readings, lag) < mixed for lag in lags):
            continue
        others = [position for position in range(len(table.names)) if position not in read][:_MOST_COLUMNS]
        batch = next(table.batches([read[0], *others]))
        for position in others:
            ids = values.tidy(batch.columns[position][: len(readings)]).fill_null("").dictionary_encode()
            groups = [rows for _, rows in groups_of(np.asarray(ids.indices))]
            if not (
                1 < len(groups) <= _MOST_BATTERIES and min(map(len, groups)) > 1 and _is_an_id(table.names[position])
            ):
                continue
            if _SMOOTHER * max(_roughness(readings[rows]) for rows in groups) < mixed:
                cause = f"the rows seem to be those of {len(groups)} batteries, told apart by {table.names[position]!r}"
                raise LogError(f"{cause}; give that as --cell-column, or 'none' if they are one battery's")


def _is_an_id(header: str) -> bool:
    """A cycler's step alternates with the current too, and so does any other reading."""
    name = parse(header)
    return name.quantity is None and not {"step", "cycle", "state", "mode", "status"}.intersection(name.words)
