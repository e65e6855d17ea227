"""The packs' metrics. Their number is bounded whatever the packs' size: only the worst packs and cells have series."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from estimators.packs.diagnoses import GRAVITY
from streams.messages.types import Pack, PackCell

GRAVEST_FIRST = tuple(GRAVITY)
SHOWN_CELLS = 4  # of each pack that has series
PACKS_PER_CELL = 0.25  # a pack has about four times a single cell's series, so `--metrics-cells` allows fewer of them

_PACK_GAUGES = {
    "weakest_cell": ("weakest_cell", "The number of the cell that would end a discharge first."),
    "soc_min": ("soc_min", "The lowest state of charge among its cells."),
    "soc_max": ("soc_max", "The highest state of charge among its cells."),
    "usable_ah": ("usable_ampere_hours", "The charge until its weakest cell is empty."),
    "energy_wh": ("energy_watt_hours", "The energy until its weakest cell is empty."),
    "time_to_empty_s": ("time_to_empty_seconds", "How long the present discharge can last."),
    "max_charge_w": ("max_charge_watts", "The power that it could take for 10 s."),
    "max_discharge_w": ("max_discharge_watts", "The power that it could give for 10 s."),
    "balancing_gain_wh": ("balancing_gain_watt_hours", "The energy that balancing would give back."),
    "replacement_gain_wh": (
        "replacement_gain_watt_hours",
        "The energy that replacing its weakest cell would give back.",
    ),
}
_CELL_GAUGES = {
    "soc_difference": ("soc_difference", "Its state of charge less the mean cell's."),
    "capacity_ratio": ("capacity_ratio", "Its capacity over the mean cell's."),
    "resistance_ratio": ("resistance_ratio", "Its resistance over the median cell's."),
    "leak_a": ("leak_amperes", "The current that it loses against the median cell."),
}


def gravity(findings: Sequence[str]) -> int:
    """From 0 for no finding, up to 7 for the gravest."""
    return max((GRAVITY.get(name, 0) for name in findings), default=0)


def concern(pack: Pack) -> float:
    """Ranks packs: the gravity of their findings, and as a fraction the range of their cells' SoC."""
    return gravity(pack.findings) + (pack.soc_max or 0.0) - (pack.soc_min or 0.0)


def worst_cells(pack: Pack, count: int) -> list[PackCell]:
    """Those with the gravest findings, then the weakest, then the lowest."""
    return heapq.nlargest(
        count,
        pack.cells,
        key=lambda cell: (
            gravity(cell.findings) if cell.findings else 0,
            cell.cell == pack.weakest_cell,
            -cell.soc_difference,
        ),
    )


class _Kept(NamedTuple):
    pack: Pack
    """With its worst cells only."""
    named: Counter[str]
    """How many cells have each finding."""


class PackCollector(Collector):
    """Fed by the worker's loop and read by the server's threads, which work on a copy."""

    def __init__(self, max_cells: int) -> None:
        self._max_packs = math.ceil(PACKS_PER_CELL * max_cells)
        self._packs: dict[str, _Kept] = {}

    def update(self, packs: Iterable[Pack]) -> None:
        for pack in packs:
            named = Counter(name for cell in pack.cells for name in cell.findings) | Counter(pack.findings)
            self._packs[pack.cell_id] = _Kept(
                msgspec.structs.replace(pack, cells=worst_cells(pack, SHOWN_CELLS), diagnoses=[]), named
            )

    def drop(self, cell_ids: Collection[str]) -> None:
        for cell_id in cell_ids:
            self._packs.pop(cell_id, None)

    def collect(self) -> Iterator[Metric]:
        kept = list(self._packs.copy().values())
        yield GaugeMetricFamily("cellgauge_fleet_packs", "Packs whose cells are compared.", len(kept))
        affected = GaugeMetricFamily("cellgauge_fleet_pack_findings", "Packs with a finding now.", labels=["finding"])
        for name in GRAVEST_FIRST:
            affected.add_metric([name], sum(name in each.named for each in kept))
        yield affected

        shown = heapq.nlargest(self._max_packs, kept, key=lambda each: concern(each.pack))
        ranks = _family("concern", "The gravity of its worst finding, 0 to 7, plus the range of its cells' SoC.")
        findings = _family("findings", "Its cells that have a finding now.", "finding")
        for pack, named in shown:
            ranks.add_metric([pack.cell_id], concern(pack))
            for name in GRAVEST_FIRST:
                findings.add_metric([pack.cell_id, name], named[name])
        yield from (ranks, findings)
        for field, (name, text) in _PACK_GAUGES.items():
            family = _family(name, text)
            for pack, _ in shown:
                if (value := getattr(pack, field)) is not None:
                    family.add_metric([pack.cell_id], value)
            yield family
        for field, (name, text) in _CELL_GAUGES.items():
            family = _family(f"cell_{name}", text, "cell")
            for pack, _ in shown:
                for cell in pack.cells:
                    family.add_metric([pack.cell_id, str(cell.cell)], getattr(cell, field))
            yield family


def _family(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"cellgauge_pack_{name}", text, labels=["cell_id", *labels])
