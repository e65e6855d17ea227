"""What is known of each cell from the output topics, and which cells need attention first."""

import math
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import msgspec
from aiokafka import ConsumerRecord

from cellgauge.watching.web import PACKS
from estimators.interface import EARLIEST_UNIX_S, LATEST_UNIX_S
from streams.kafka.topics import Topics
from streams.messages.types import Diagnosis, Finding, Latest, Pack, Soc, Soh
from streams.metrics.fleet import FAULTS, SILENT_S
from streams.metrics.packs import GRAVEST_FIRST, concern

LOW_SOC = 0.1
"""Below this fraction a cell is about to end a discharge."""
VAGUE_SOC_STD = 0.25
"""Above this, the 95 % interval allows nearly any SoC."""
WORN_SOH = 0.75
"""Below this fraction a cell is within five points of the default end of life."""
STATUSES = ("finding", "sensor fault", "mismatch", "silent", "low charge", "worn", "unknown", "ok")
"""Worst first."""
_FINDING, _SENSOR_FAULT, _MISMATCH, _SILENT, _LOW_CHARGE, _WORN, _UNKNOWN, _OK = range(len(STATUSES))

TRACE = ("time_s", "soc", "soc_std", "voltage_v", "current_a")
# All traces together stay near 80 MB up to 10,000 cells.
_FLEET_POINTS, _FEWEST_POINTS, _MOST_POINTS = 2_000_000, 50, 2000
_POINTS_PER_FRAME = 5  # about; a long frame would else push all earlier ones out of the trace
_HEALTH_POINTS = 60  # over a cell's whole life, which is enough for a smooth curve
_KEPT_FINDINGS = 50  # the newest of each pack; the topic has all

_decode_soc, _decode_soh = msgspec.json.Decoder(Soc).decode, msgspec.json.Decoder(Soh).decode
_decode_latest = msgspec.json.Decoder(Latest).decode
_decode_pack, _decode_finding = msgspec.json.Decoder(Pack).decode, msgspec.json.Decoder(Finding).decode


class Cell:
    """A cell's newest results and a bounded trace of the earlier ones."""

    __slots__ = (
        "cell_id",
        "charge",
        "findings",
        "flags_seen",
        "health",
        "health_trace",
        "heard_s",
        "pack",
        "table",
        "trace",
    )

    def __init__(self, cell_id: str, heard_s: float) -> None:
        self.cell_id, self.heard_s = cell_id, heard_s
        self.charge: Soc | None = None
        self.health: Soh | None = None
        self.flags_seen: dict[str, float | None] = {}
        """Each flag with the `time_s` of the last message that had it."""
        self.trace = array("d")
        """Rows of `TRACE`, end to end."""
        self.health_trace: list[tuple[float, float, float]] = []
        """Equivalent cycles, SoH and its standard deviation."""
        self.pack: Pack | None = None
        """The newest table's head, without its cells."""
        self.table = b""
        """That table as it came, which is several times smaller than decoded."""
        self.findings: list[Finding] = []

    @property
    def held(self) -> tuple[str, ...]:
        """The names of the findings that hold now."""
        return self.pack.findings if self.pack else ()

    @property
    def holding(self) -> Sequence[Diagnosis | Finding]:
        """Those findings with today's evidence; from workers of release 0.2.0, with that of their start."""
        today = [each for each in self.pack.diagnoses if each.until is None] if self.pack else []
        return today or [made for made in reversed(self.findings) if made.finding in self.held]

    def whole_pack(self) -> Pack | None:
        """With its cells."""
        return _decode_pack(self.table) if self.pack else None

    def status_text(self, now_s: float) -> str:
        """The status, or a pack's gravest finding."""
        gravest = next((name.replace("_", " ") for name in GRAVEST_FIRST if name in self.held), None)
        return f"cell: {gravest}" if gravest else STATUSES[self.status(now_s)]

    def status(self, now_s: float) -> int:
        """An index into `STATUSES`."""
        if self.held:
            return _FINDING
        if self.charge and self.charge.flags and not FAULTS.isdisjoint(self.charge.flags):
            return _SENSOR_FAULT
        doubt = self.pack.cannot_tell if self.pack else None
        if (self.charge and "model_mismatch" in self.charge.flags) or "does not fit" in (doubt or ""):
            return _MISMATCH
        if now_s - self.heard_s > SILENT_S:
            return _SILENT
        is_known = self.charge is not None and self.charge.soc_std < VAGUE_SOC_STD
        if self.charge and is_known and self.charge.soc < LOW_SOC:
            return _LOW_CHARGE
        if self.health and self.health.soh is not None and self.health.soh < WORN_SOH:
            return _WORN
        return _OK if is_known else _UNKNOWN

    def why(self, now_s: float) -> str:
        """The reason for its status, where its findings do not give that."""
        faults = ", ".join(sorted(FAULTS.intersection(self.charge.flags if self.charge else ()))).replace("_", " ")
        return {
            _SENSOR_FAULT: f"a sensor or its reading is at fault: {faults}",
            _MISMATCH: "the model does not fit; check its chemistry, capacity and count of cells",
            _UNKNOWN: "its SoC is not known yet",
        }.get(self.status(now_s), "")


SORT_KEYS: dict[str, Callable[[Cell], Any]] = {
    "cell_id": lambda cell: cell.cell_id,
    "soc": lambda cell: cell.charge and cell.charge.soc,
    "voltage_v": lambda cell: cell.charge and cell.charge.voltage_v,
    "current_a": lambda cell: cell.charge and cell.charge.current_a,
    "soh": lambda cell: cell.health and cell.health.soh,
    "rul_cycles": lambda cell: cell.health and cell.health.rul_cycles,
}


class Fleet:
    """`on_soc` sees each new SoC message whole, with its series."""

    def __init__(self, topics: Topics, on_soc: Callable[[Soc], None] = lambda message: None) -> None:
        self._topics, self._on_soc, self._began_s = topics, on_soc, time.time()
        self.cells: dict[str, Cell] = {}
        self.samples = self.rejected = self.unreadable = 0
        self.trouble: str | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        topics = self._topics
        return topics.soc, topics.soh, topics.packs, topics.findings, topics.latest, topics.rejected

    def take(self, records: Iterable[ConsumerRecord]) -> None:
        soc_topic, soh_topic, packs_topic, findings_topic, latest_topic, _ = self.sources
        limit = len(TRACE) * min(max(_FLEET_POINTS // (len(self.cells) + 1), _FEWEST_POINTS), _MOST_POINTS)
        for record in records:
            try:
                if record.topic == soc_topic:
                    self._take_soc(_decode_soc(record.value or b""), record.timestamp / 1000, limit)
                elif record.topic == soh_topic:
                    self._take_soh(_decode_soh(record.value or b""))
                elif record.topic == packs_topic:
                    self._take_pack(record.key, record.value)
                elif record.topic == findings_topic:
                    self._take_finding(_decode_finding(record.value or b""))
                elif record.topic == latest_topic:
                    self._take_latest(record)
                else:
                    self.rejected += 1
            except (ValueError, RecursionError):  # not a worker's message
                self.unreadable += 1

    def ranked(self, sort: str = "status", descending: bool = False, search: str = "") -> list[Cell]:
        """The cells whose id or status holds `search`. Those that lack the figure sorted by come last either way."""
        now_s, cells = time.time(), list(self.cells.values())
        if search := search.casefold():
            named = {number for number, status in enumerate(STATUSES) if status == search}
            cells = [
                cell
                for cell in cells
                if search in cell.cell_id.casefold() or cell.status(now_s) in named or (search == PACKS and cell.pack)
            ]
        if sort == "status":
            return sorted(cells, key=lambda cell: _urgency(cell, now_s), reverse=descending)
        key = SORT_KEYS[sort]
        known = sorted((cell for cell in cells if key(cell) is not None), key=key, reverse=descending)
        return known + [cell for cell in cells if key(cell) is None]

    def counts(self) -> dict[str, int]:
        now_s = time.time()
        found = Counter(cell.status(now_s) for cell in self.cells.values())
        return {status: found[number] for number, status in enumerate(STATUSES)}

    def _cell(self, cell_id: str) -> Cell:
        if (cell := self.cells.get(cell_id)) is None:
            cell = self.cells[cell_id] = Cell(cell_id, self._began_s)
        return cell

    def _take_soc(self, message: Soc, heard_s: float, limit: int) -> None:
        cell, series = self._cell(message.cell_id), message.series
        if cell.charge and message.source_offset <= cell.charge.source_offset:
            return  # delivery is at least once
        if "retired" in message.flags:
            del self.cells[message.cell_id]
            return
        if "pack_changed" in message.flags:
            cell.trace, cell.health_trace, cell.findings, cell.flags_seen = array("d"), [], [], {}
        if series:
            points = list(zip(*(getattr(series, name) for name in TRACE), strict=True))
            count, flags = len(points), {flag for flags in set(series.flags) for flag in flags}
            points = points[:: -(count // _POINTS_PER_FRAME or 1)][::-1]
        else:
            points = [(message.time_s, message.soc, message.soc_std, message.voltage_v, message.current_a)]
            count, flags = 1, set(message.flags)
        for point in points:
            if point[0] is not None:
                cell.trace.extend([math.nan if value is None else value for value in point] if None in point else point)
        if len(cell.trace) > limit:
            del cell.trace[: len(cell.trace) - limit // len(TRACE) * 9 // 10 * len(TRACE)]
        for flag in flags:
            cell.flags_seen[flag] = message.time_s
        self._on_soc(message)
        message.series = None
        cell.charge, cell.heard_s = message, heard_s
        self.samples += count

    def _take_latest(self, record: ConsumerRecord) -> None:
        """It stands in for the results of a battery that has sent nothing since before the watching began."""
        if record.value is None:
            return
        latest = _decode_latest(record.value)
        if (cell := self._cell(latest.cell_id)).charge is None or cell.charge.estimator == "":
            figures = (latest.time_s, None, None, None, latest.soc, latest.soc_std, latest.flags)
            cell.charge = Soc(latest.schema_version, latest.cell_id, -1, latest.model, "", *figures)
            cell.heard_s = latest.time_s if EARLIEST_UNIX_S < latest.time_s < LATEST_UNIX_S else record.timestamp / 1000

    def _take_pack(self, key: bytes | None, value: bytes | None) -> None:
        if value is None:  # the pack has expired
            if cell := self.cells.get((key or b"").decode()):
                cell.pack, cell.table, cell.findings = None, b"", []
            return
        message = _decode_pack(value)
        cell = self._cell(message.cell_id)
        if not cell.pack or message.source_offset > cell.pack.source_offset:
            message.cells = []
            cell.pack, cell.table = message, value

    def _take_finding(self, message: Finding) -> None:
        findings = self._cell(message.cell_id).findings
        if message not in findings and (not findings or message.source_offset >= findings[-1].source_offset):
            findings.append(message)
            del findings[:-_KEPT_FINDINGS]

    def _take_soh(self, message: Soh) -> None:
        cell = self._cell(message.cell_id)
        place = (message.source_offset, message.source_index)
        if cell.health and place <= (cell.health.source_offset, cell.health.source_index):
            return
        cell.health = message
        if message.soh is None or message.equivalent_cycles is None:
            return
        trace = cell.health_trace
        # A whole life stays in view: the newest point moves on until it is far enough from the one before.
        if len(trace) > 1 and trace[-1][0] - trace[-2][0] <= (trace[-1][0] - trace[0][0]) / _HEALTH_POINTS:
            trace.pop()
        trace.append((message.equivalent_cycles, message.soh, message.soh_std or 0.0))
        if len(trace) > 2 * _HEALTH_POINTS:
            del trace[1::2]


def _urgency(cell: Cell, now_s: float) -> tuple[int, float]:
    status = cell.status(now_s)
    if status == _FINDING and cell.pack:
        return status, -concern(cell.pack)
    if status == _WORN:
        return status, SORT_KEYS["soh"](cell)
    return status, cell.charge.soc if cell.charge else math.inf
