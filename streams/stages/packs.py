"""The SoC agent's work on a pack's cells: its state, and the messages on the findings and packs topics."""

import logging
import math
from collections.abc import Mapping
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from estimators.battery import Battery
from estimators.errors import StateError
from estimators.filtering.compiled import Records
from estimators.interface import Floats
from estimators.packs import CellTable, Diagnosis, PackEstimates, PackEstimator, finding_names
from estimators.packs.diagnoses import doubt
from estimators.packs.state import BATTERY, STATE_VERSION, cells_of
from streams.kafka.topics import Topics
from streams.messages import types
from streams.messages.events import CellReplaced
from streams.messages.types import MAX_DIAGNOSES, SCHEMA_VERSION, Finding, Frame, Pack, PackCell, Sample, Soc
from streams.stages.batch import Run, as_floats
from streams.stages.events import Told
from streams.stages.outcome import Outcome
from streams.stages.stage import encode
from streams.stages.state import STORED_FLOAT, Cell

log = logging.getLogger(__name__)


class News(NamedTuple):
    """What one message brought for a pack. `cells` is None unless a table is due, or the metrics lack one."""

    changes: list[tuple[int, Diagnosis]]
    holding: list[Diagnosis]
    cannot_tell: str | None
    cells: list[PackCell] | None
    publish: bool


def has_cells(message: Sample | Frame) -> bool:
    """Whether a message has voltages of cells that can be compared."""
    logged = message.cell_voltages_v is not None or message.min_cell_v is not None or message.max_cell_v is not None
    return logged and (message.cells_in_series or 1) > 1


def advance_pack(
    estimator: PackEstimator, run: Run[Sample | Frame], messages: Mapping[int, Sample | Frame], rows: Records
) -> dict[int, News]:
    """Advance a battery's cells by its messages, whose samples `rows` describe. Gives the news under the same keys.

    Each message is a step of its own, so that a table shows the state after that message, however they are batched.
    """
    state, found, end = _restore(estimator, run.cell_id, run.cell), {}, 0
    count = None if state is None else estimator.cell_count(state)
    last = max(messages)
    for index, message in messages.items():
        size = len(message.time_s) if isinstance(message, Frame) else 1
        own = rows[end : (end := end + size)]
        if has_cells(message) and (state is None or (count is None and message.cell_voltages_v is not None)):
            count = None if message.cell_voltages_v is None else message.cells_in_series
            state = estimator.start_pack(count)
        event = message.event if isinstance(message, Told) else None
        if isinstance(event, CellReplaced) and state is not None:
            estimator.replace_cell(state, event.cell)
        changes, due = estimator.advance(state, own, None if state is None else _readings_v(message, size, count))
        due |= event is not None and run.afresh  # the old battery's table must go
        if due or (run.resumed and index == last):
            cells = [] if state is None else _cells(estimator.cells(state))
            found[index] = News(changes, estimator.holding(state, own[-1]), doubt(state, own[-1]), cells, due)
        elif state is not None:
            found[index] = News(changes, [], None, None, False)
    if state is not None:
        run.cell.pack_layout, run.cell.pack = estimator.pack_layout, state.astype(STORED_FLOAT, copy=False).tobytes()
    return found


def report_pack(topics: Topics, partition: int, result: Soc, news: News, times_s: Floats, outcome: Outcome) -> None:
    """Add the findings and the table that came with one result."""
    cell_id, offset, report = result.cell_id, result.source_offset, outcome.report
    for row, each in news.changes:
        if each.until is None:
            head = (SCHEMA_VERSION, cell_id, offset, row, float(times_s[row]))
            finding = Finding(*head, each.cell, each.finding, each.detail, each.severity, each.action)
            outcome.outputs[topics.findings, partition].add(offset, cell_id.encode(), encode(finding))
            report.findings.append(finding)
    if news.cells is not None:
        ended, held = (
            [each for _, each in news.changes if each.until is not None],
            {each.finding for each in news.holding},
        )
        report.packs[cell_id] = pack = Pack(
            *(SCHEMA_VERSION, cell_id, offset, result.time_s, result.cells_in_series or 1),
            findings=tuple(name for name in finding_names(-1) if name in held),
            cells=news.cells,
            diagnoses=[types.Diagnosis(*each) for each in ended[:MAX_DIAGNOSES] + news.holding[:MAX_DIAGNOSES]],
            cannot_tell=news.cannot_tell,
            **{name: getattr(result, name) for name in (*PackEstimates._fields, *PackEstimates.added)},
        )
        if news.publish:
            outcome.outputs[topics.packs, partition].add(offset, cell_id.encode(), encode(pack))


def may_have_findings(cell: Cell) -> bool:
    """A quick look at a battery's saved state."""
    if cell.pack:
        is_present = cell.pack_layout.startswith(f"pack/{STATE_VERSION}/")
        if not is_present or cells_of(np.frombuffer(cell.pack, STORED_FLOAT))["findings"].any():
            return True
    loads = (row for layout, row in zip(cell.layouts, cell.rows, strict=True) if layout.startswith("load/"))
    return any(len(row) == BATTERY.itemsize and np.frombuffer(row, BATTERY)["faulty"][0] for row in loads)


def pack_now(cell_id: str, cell: Cell, battery: Battery) -> Pack:
    """Its table, from its saved state alone."""
    battery.cells, series = _restore(battery.estimator.packs, cell_id, cell), cell.cells_in_series or 1
    figures, holding, table = battery.condition(series)
    return Pack(
        *(SCHEMA_VERSION, cell_id, max(cell.offset, 0), None, series),
        findings=tuple(name for name in finding_names(-1) if name in {each.finding for each in holding}),
        cells=_cells(table) if table else [],
        **{name: figures[name] for name in (*PackEstimates._fields, *PackEstimates.added)},
    )


def _restore(estimator: PackEstimator, cell_id: str, cell: Cell) -> Floats | None:
    if not cell.pack:
        return None
    state = np.frombuffer(cell.pack, STORED_FLOAT).copy()
    try:
        state = state if cell.pack_layout == estimator.pack_layout else estimator.adopt_pack(state, cell.pack_layout)
        if estimator.cell_count(state) not in (None, cell.cells_in_series):
            raise StateError(f"its state is not of {cell.cells_in_series} cells")
        return state
    except StateError as error:  # one pack must not hold up its partition
        log.error("The cells of %r start afresh: %s", cell_id, error)
        cell.pack_layout, cell.pack = "", b""
        return None


def _readings_v(message: Any, size: int, count: int | None) -> Floats:
    """Samples by cells; or by lowest and highest, if `count` is None."""
    if count is None:
        readings_v = np.empty((size, 2))
        for side, column in enumerate((message.min_cell_v, message.max_cell_v)):
            readings_v[:, side] = np.array(column, np.float64)
        return readings_v
    if message.cell_voltages_v is None:
        return np.full((size, count), math.nan)
    if isinstance(message, Sample):
        return np.array([message.cell_voltages_v], np.float64)
    lists = (each or [math.nan] * count for each in message.cell_voltages_v)
    return as_floats(reduce(iadd, lists, [])).reshape(size, count)


def _cells(table: CellTable) -> list[PackCell]:
    *figures, findings = (column.tolist() for column in table.rounded())
    return list(map(PackCell, *figures, map(finding_names, findings)))
