"""The fleet's metrics, worked out at each scrape from each cell's newest results, so that none can go stale."""

import heapq
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
from prometheus_client.core import GaugeHistogramMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from estimators.flags import SENSOR_FAULTS, flag_names
from streams.messages.types import Soc, Soh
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
_SOH_GAUGES = {
    "soh": "Present capacity over rated capacity.",
    "soh_std": "Standard deviation of the state of health.",
    "rul_cycles": "Remaining life in equivalent full cycles.",
    "rul_cycles_low": "5 % bound of the remaining life.",
    "rul_cycles_high": "95 % bound of the remaining life.",
    "rul_days": "Remaining life in days, at the present rate of use.",
}


class _Charge(NamedTuple):
    soc: float
    soc_std: float
    voltage_volts: float | None
    current_amperes: float | None
    flags: tuple[str, ...]
    heard_s: float


class FleetCollector(Collector):
    """Fed by the worker's loop and read by the server's threads, which work on copies."""

    def __init__(self, max_cells: int, clock: Callable[[], float]) -> None:
        self._max_cells, self._clock = max_cells, clock
        # Plain tuples, as they are made for each cell in each batch; a `Soc` would keep its whole frame alive.
        self._charge: dict[str, tuple[float, float, float | None, float | None, tuple[str, ...], float]] = {}
        self._health: dict[str, Soh] = {}
        self.tracked = 0
        self.recovered_s = math.inf

    def update(self, charges: Sequence[Soc], healths: Sequence[Soh]) -> None:
        now_s, charge = self._clock(), self._charge
        for each in charges:
            charge[each.cell_id] = (each.soc, each.soc_std, each.voltage_v, each.current_a, each.flags, now_s)
        for health in healths:
            self._health[health.cell_id] = health

    def drop(self, agent: Agent, cell_ids: Collection[str]) -> None:
        held = self._charge if agent == "soc" else self._health
        for cell_id in cell_ids:
            held.pop(cell_id, None)

    def collect(self) -> Iterator[Metric]:
        now_s, health = self._clock(), self._health.copy()
        charge = {cell_id: _Charge._make(row) for cell_id, row in self._charge.copy().items()}
        soc, soh, life = _known(charge, "soc"), _known(health, "soh"), _known(health, "rul_cycles")
        faulty = {cell_id: row.soc for cell_id, row in charge.items() if not FAULTS.isdisjoint(row.flags)}
        silent = {cell_id: row.heard_s for cell_id, row in charge.items() if now_s - row.heard_s > SILENT_S}
        # Cells that came back with the saved state, and have sent nothing since, are known only by their number.
        unheard = max(self.tracked - len(charge), 0) if now_s - self.recovered_s > SILENT_S else 0

        yield _distribution("cellgauge_fleet_soc", "Cells by their present state of charge.", soc, _SOC_BOUNDS)
        yield _distribution("cellgauge_fleet_soh", "Cells by their present state of health.", soh, _SOH_BOUNDS)
        yield GaugeMetricFamily("cellgauge_fleet_faulty_cells", "Cells with a sensor fault now.", len(faulty))
        yield GaugeMetricFamily(
            "cellgauge_fleet_silent_cells", f"Cells that sent nothing for {SILENT_S:g} s.", len(silent) + unheard
        )
        shown = _worst((faulty, soc, soh, silent, life), self._max_cells)
        for rows, gauges in ((charge, _SOC_GAUGES), (health, _SOH_GAUGES)):
            chosen = {cell_id: rows[cell_id] for cell_id in shown if cell_id in rows}
            for name, text in gauges.items():
                yield _per_cell(name, text, _known(chosen, name))
        heard = [cell_id for cell_id in shown if cell_id in charge]
        yield _per_cell("sensor_fault", "1 while a sensor is at fault.", {each: each in faulty for each in heard})
        yield _per_cell(
            "silent_seconds", "Time since its last message.", {each: now_s - charge[each].heard_s for each in heard}
        )


def _known(rows: Mapping[str, object], name: str) -> dict[str, float]:
    values = ((cell_id, getattr(row, name)) for cell_id, row in rows.items())
    return {cell_id: value for cell_id, value in values if value is not None and not math.isnan(value)}


def _worst(measures: Iterable[Mapping[str, float]], count: int) -> list[str]:
    """The lowest of each measure in turn, so that many cells with one kind of trouble cannot hide another kind."""
    rankings = [heapq.nsmallest(count, measure, key=measure.__getitem__) for measure in measures]
    in_turn = dict.fromkeys(chain.from_iterable(zip_longest(*rankings)))
    return [cell_id for cell_id in in_turn if cell_id is not None][:count]


def _distribution(name: str, text: str, values: Mapping[str, float], bounds: Sequence[float]) -> Metric:
    ordered = np.sort(np.fromiter(values.values(), float, len(values)))
    buckets = [
        (floatToGoString(bound), float(np.searchsorted(ordered, bound, "right"))) for bound in (*bounds, math.inf)
    ]
    return GaugeHistogramMetricFamily(name, text, buckets, float(ordered.sum()))


def _per_cell(name: str, text: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"cellgauge_cell_{name}", text, labels=["cell_id"])
    for cell_id, value in values.items():
        family.add_metric([cell_id], float(value))
    return family
