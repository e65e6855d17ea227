"""The forecasts for a table of cells, and peers for a model."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cellgauge.forecasting.calendar import Calendar
from cellgauge.forecasting.faults import named
from cellgauge.forecasting.reading import Warn, read_histories
from cellgauge.logs.options import HistoryOptions
from cellgauge.logs.whole import warn_caller
from estimators.errors import DataError
from estimators.frames import counted, data_frame
from estimators.interface import Floats
from estimators.life import Forecaster, History, Remark
from estimators.life.stored import with_peers
from estimators.model import Model

if TYPE_CHECKING:
    import pandas

_TOO_FEW_DAYS = "too short: a forecast needs two capacities at least 15 days apart"


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """One row for each cell, in the table's order. Unknown numbers are NaN."""

    cell: list[str]
    """Its name, as text even where the table has a number."""
    rul_cycles: Floats
    """Cycles from `last_cycle` to the end of life."""
    rul_cycles_low: Floats
    """Their 5th percentile."""
    rul_cycles_high: Floats
    """Their 95th."""
    last_cycle: Floats
    """Where the history ends."""
    soh: Floats
    """At `last_cycle`."""
    reason: list[str]
    """Why there is no forecast, or no ordinary one; else empty."""
    histories: list[History]
    """As they were used, after mending. Without cycles in the table, five days count as one."""
    end_of_life: float
    calendar: "Calendar | None" = None
    """The same forecasts as dates, if the table has any."""

    def columns(self) -> dict[str, Any]:
        """The columns of the command's CSV file, by name."""
        names = ("cell", "rul_cycles", "rul_cycles_low", "rul_cycles_high", "last_cycle", "soh", "reason")
        return {name: getattr(self, name) for name in names} | (self.calendar.columns() if self.calendar else {})

    def in_history_cycles(self) -> Floats:
        """The low, best and high forecasts as three rows, on the axis of `histories` even without cycles."""
        if self.calendar and self.calendar.by_date:
            return self.calendar.days() / self.calendar.days_per_cycle
        return np.array([self.rul_cycles_low, self.rul_cycles, self.rul_cycles_high])

    def to_pandas(self) -> "pandas.DataFrame":
        """Those columns as a data frame."""
        return data_frame(self.columns())

    def __repr__(self) -> str:
        known = self.rul_cycles[np.isfinite(self.rul_cycles)]
        facts = [f"{counted(len(self.cell), 'cell')}, to SoH {self.end_of_life:g}"]
        facts += [f"{known.min():,.0f} to {known.max():,.0f} cycles left"] if len(known) else []
        lacking = int(np.isnan(self.in_history_cycles()[1]).sum())
        facts += [f"{lacking:,} with no forecast"] * bool(lacking)
        return f"<Forecasts: {'; '.join(facts)}>"


def forecast(
    histories: Any,
    capacity_ah: float,
    end_of_life: float = 0.7,
    peers: Any = None,
    options: HistoryOptions | None = None,
    warn: Warn = warn_caller,
) -> Forecasts:
    """Forecast each cell's remaining life from its capacities so far.

    Args:
        histories: A table with the columns `cell`, `cycle` and `capacity_ah`, or others that mean the same: a file's
            path, a pandas, Polars or Arrow table, or a dict of columns. Without `cell` it is one cell's. A `date`
            may stand beside `cycle` or in its place.
        capacity_ah: The rated capacity.
        end_of_life: The fraction of the rated capacity at which no life is left.
        peers: Such a table of older cells of the same type.
        options: Overrides of the reader's decisions, for both tables.
        warn: Takes a line for each kind of fault that was mended. By default that raises a `UserWarning`.

    Returns:
        The cycles left and the date of the end, with 5 and 95 % bounds, or the reason why a history gives none.

    Raises:
        DataError: A table cannot be read or does not suit the rated capacity, or no peer tells its life.
    """
    if not 0 < capacity_ah < math.inf:
        raise DataError(f"the capacity must be a positive number of Ah, not {capacity_ah}")
    forecaster, options = Forecaster(end_of_life), options or HistoryOptions()
    cells, dates_s, by_date = read_histories(histories, capacity_ah, options, warn)
    if peers is not None:
        told = replace(options, cycles_column="none") if by_date else options
        older, _, peers_by_date = read_histories(peers, capacity_ah, told, warn)
        if peers_by_date and not by_date:
            raise DataError("the peers have no cycles; give them some, or forecast by date with --cycles-column none")
        own = [name for name in older if name in cells and _is_sequel(older[name], cells[name], end_of_life)]
        if own:
            warn(f"{named(own)}: left out of the peers, as a cell is no peer of itself")
        if older := {name: history for name, history in older.items() if name not in own}:
            forecaster = _with_peers(older, end_of_life, warn)
    found = [forecaster.forecast(history) for history in cells.values()]
    low, best, high = np.array([each[:3] for each in found], np.float64).T
    last_cycle, soh = np.array(
        [(each.cycles[-1], each.latest_soh()) if len(each.soh) else (np.nan, np.nan) for each in cells.values()]
    ).T
    reasons = [each.remark.value for each in found]
    calendar = Calendar.of(list(cells.values()), list(dates_s.values()), np.array([low, best, high]), by_date)
    if by_date:
        low, best, high, last_cycle = np.full((4, len(cells)), np.nan)
        reasons = [_TOO_FEW_DAYS if each.remark == Remark.TOO_SHORT else each.remark.value for each in found]
    return Forecasts(
        list(cells), best, low, high, last_cycle, soh, reasons, list(cells.values()), end_of_life, calendar
    )


def add_peers(model: Model, peers: Any, options: HistoryOptions | None = None, warn: Warn = warn_caller) -> Model:
    """The model with older cells' histories, which sharpen the remaining life that `HealthEstimator` gives.

    `peers`, `options` and `warn` are as for `forecast`. The peers' cycles must be full ones, or equivalent full ones.

    Raises:
        DataError: The table cannot be read or does not suit the model's capacity, or no cell in it fades.
    """
    return with_peers(model, read_peers(peers, model.capacity_ah, options, warn=warn))


def read_peers(peers: Any, capacity_ah: float, options: HistoryOptions | None = None, *, warn: Warn) -> list[History]:
    """The histories that a model should keep: it does not know yet which end of life will be asked for."""
    older, _, by_date = read_histories(peers, capacity_ah, options or HistoryOptions(), warn)
    if by_date:
        raise DataError("a model's peers need a column of cycles, as `estimate` counts life in those")
    fading = {name: history for name, history in older.items() if len(history.soh) and history.fades()}
    if not fading:
        raise DataError("no peer's capacity fades; peers are older cells, best followed to their end of life")
    if flat := [name for name in older if name not in fading]:
        warn(f"{named(flat)}: left out of the peers, for showing no fade")
    return list(fading.values())


def _is_sequel(peer: History, cell: History, end_of_life: float) -> bool:
    """Whether a peer is this very cell, which still needs a forecast. Names alone may recur between tests."""
    _, in_peer, in_cell = np.intersect1d(peer.cycles, cell.cycles, return_indices=True)
    same = len(in_cell) > 0 and np.array_equal(peer.soh[in_peer], cell.soh[in_cell])
    return same and cell.latest_soh() > end_of_life


def _with_peers(peers: dict[str, History], end_of_life: float, warn: Warn) -> Forecaster:
    forecaster = Forecaster(end_of_life, list(peers.values()))
    unused = [name for name, used in zip(peers, forecaster.used_peers, strict=True) if not used]
    if len(unused) == len(peers):
        raise DataError(
            f"no peer goes from above the end of life, {end_of_life:g} of the rated capacity, to near it; "
            "give older peers, another end of life, or no peers"
        )
    if unused:
        warn(f"{named(unused)}: left out of the peers, for not going from above the end of life to near it")
    return forecaster
