"""The fleet's metrics, worked out at each scrape from each cell's newest results, so that none can go stale."""

import math
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from operator import attrgetter
from typing import Any

import numpy as np
from prometheus_client.core import GaugeHistogramMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from estimators.flags import SENSOR_FAULTS, flag_names
from estimators.interface import Floats
from streams.messages.types import Soc, Soh
from streams.stages.batch import as_floats
from streams.stages.observer import Agent

SILENT_S = 600.0
"""A cell that sent nothing for this long is silent: ten missed reports of a logger that reports once a minute."""
FAULTS = frozenset(flag_names(SENSOR_FAULTS))

# The histograms' upper bounds, as fractions. They are finer near empty, and from the usual ends of life upwards.
_SOC_BOUNDS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_SOH_BOUNDS = (0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0)
_SOC_GAUGES = {
    "soc": "State of charge, from 0 to 1.",
    "soc_std": "Standard deviation of the state of charge; the 95 % interval is 1.96 times this to either side.",
    "voltage_volts": "Newest voltage.",
    "current_amperes": "Newest current; positive charges.",
}
_SOC_FIELDS = ("soc", "soc_std", "voltage_v", "current_a")  # of a message, for those gauges
_SOH_GAUGES = {
    "soh": "Present capacity over rated capacity.",
    "soh_std": "Standard deviation of the state of health.",
    "rul_cycles": "Remaining life in equivalent full cycles.",
    "rul_cycles_low": "5 % bound of the remaining life.",
    "rul_cycles_high": "95 % bound of the remaining life.",
    "rul_days": "Remaining life in days, at the present rate of use.",
}


class _Table:
    """Some figures of each cell, in arrays, so that a scrape takes no Python for the cells that it does not show."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._slots: dict[str, int] = {}
        self._ids = np.empty(0, object)
        self._values = np.empty((len(names), 0))

    def put(self, cell_ids: Sequence[str], columns: Sequence[list[Any]]) -> None:
        """`columns` are in the order of the names. None stands for NaN."""
        slots, known = self._slots, len(self._slots)
        places = np.array([slots.setdefault(cell_id, len(slots)) for cell_id in cell_ids], np.int64)
        if len(slots) > len(self._ids):
            self._ids = np.pad(self._ids, (0, len(slots)))
            self._values = np.pad(self._values, ((0, 0), (0, len(slots))))
        if len(slots) > known:
            self._ids[places] = np.array(cell_ids, object)
        for row, column in zip(self._values, columns, strict=True):
            row[places] = as_floats(column)

    def drop(self, cell_ids: Collection[str]) -> None:
        """The last cell takes the place of each."""
        for cell_id in cell_ids:
            if (slot := self._slots.pop(cell_id, None)) is not None and slot != (last := len(self._slots)):
                self._ids[slot], self._values[:, slot] = self._ids[last], self._values[:, last]
                self._slots[self._ids[slot]] = slot

    def column(self, name: str) -> Floats:
        return self._values[self._names.index(name), : len(self._slots)]

    def lowest(self, values: Floats, count: int) -> list[str]:
        """The cells with the lowest of some values, lowest first. NaN does not count."""
        places = np.flatnonzero(~np.isnan(values))
        if count < len(places):
            places = np.sort(places[np.argpartition(values[places], count)[:count]])
        return self._ids[places[np.argsort(values[places], kind="stable")]].tolist()

    def known(self, name: str, cell_ids: Iterable[str]) -> dict[str, float]:
        column = self.column(name)
        values = ((each, float(column[self._slots[each]])) for each in cell_ids if each in self._slots)
        return {cell_id: value for cell_id, value in values if not math.isnan(value)}


class FleetCollector(Collector):
    """Fed by the worker's loop and read by the server's threads."""

    def __init__(self, max_cells: int, clock: Callable[[], float]) -> None:
        self._max_cells, self._clock, self._lock = max_cells, clock, threading.Lock()
        self._charge, self._health = _Table([*_SOC_GAUGES, "faulty", "heard_s"]), _Table(list(_SOH_GAUGES))
        self.tracked = 0
        self.recovered_s = math.inf

    def update(self, charges: Sequence[Soc], healths: Sequence[Soh]) -> None:
        with self._lock:
            if charges:
                faulty = [not FAULTS.isdisjoint(each.flags) for each in charges]
                columns = [*_fields(charges, _SOC_FIELDS), faulty, [self._clock()] * len(charges)]
                self._charge.put([each.cell_id for each in charges], columns)
            if healths:
                self._health.put([each.cell_id for each in healths], _fields(healths, _SOH_GAUGES))

    def drop(self, agent: Agent, cell_ids: Collection[str]) -> None:
        with self._lock:
            (self._charge if agent == "soc" else self._health).drop(cell_ids)

    def collect(self) -> list[Metric]:
        with self._lock:
            return list(self._families())

    def _families(self) -> Iterator[Metric]:
        now_s, charge, health, count = self._clock(), self._charge, self._health, self._max_cells
        soc, soh, heard_s = charge.column("soc"), health.column("soh"), charge.column("heard_s")
        faulty, silent = charge.column("faulty") > 0, now_s - heard_s > SILENT_S
        # Cells that came back with the saved state, and have sent nothing since, are known only by their number.
        unheard = max(self.tracked - len(soc), 0) if now_s - self.recovered_s > SILENT_S else 0

        yield _distribution("cellgauge_fleet_soc", "Cells by their present state of charge.", soc, _SOC_BOUNDS)
        yield _distribution("cellgauge_fleet_soh", "Cells by their present state of health.", soh, _SOH_BOUNDS)
        yield GaugeMetricFamily("cellgauge_fleet_faulty_cells", "Cells with a sensor fault now.", int(faulty.sum()))
        yield GaugeMetricFamily(
            "cellgauge_fleet_silent_cells", f"Cells that sent nothing for {SILENT_S:g} s.", int(silent.sum()) + unheard
        )
        measures = (
            (charge, np.where(faulty, soc, np.nan)),
            (charge, soc),
            (health, soh),
            (charge, np.where(silent, heard_s, np.nan)),
            (health, health.column("rul_cycles")),
        )
        shown = _in_turn([table.lowest(values, count) for table, values in measures])[:count]
        for table, gauges in ((charge, _SOC_GAUGES), (health, _SOH_GAUGES)):
            for name, text in gauges.items():
                yield _per_cell(name, text, table.known(name, shown))
        yield _per_cell("sensor_fault", "1 while a sensor is at fault.", charge.known("faulty", shown))
        silent_s = {cell_id: now_s - then_s for cell_id, then_s in charge.known("heard_s", shown).items()}
        yield _per_cell("silent_seconds", "Time since its last message.", silent_s)


def _fields(messages: Sequence[Soc] | Sequence[Soh], names: Iterable[str]) -> list[list[Any]]:
    return [list(map(attrgetter(name), messages)) for name in names]


def _in_turn(rankings: Sequence[list[str]]) -> list[str]:
    """The worst by each measure in turn, so that many cells with one kind of trouble cannot hide another kind."""
    return [each for each in dict.fromkeys(chain.from_iterable(zip_longest(*rankings))) if each is not None]


def _distribution(name: str, text: str, values: Floats, bounds: Sequence[float]) -> Metric:
    buckets = [(floatToGoString(bound), float(np.count_nonzero(values <= bound))) for bound in (*bounds, math.inf)]
    return GaugeHistogramMetricFamily(name, text, buckets, float(np.nansum(values)))


def _per_cell(name: str, text: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"cellgauge_cell_{name}", text, labels=["cell_id"])
    for cell_id, value in values.items():
        family.add_metric([cell_id], float(value))
    return family
