"""The SoC agent's work: samples and frames in, one `Soc` message out for each, and a pack's findings and tables."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from estimators.battery import MEMORY, Battery, BatteryEstimator
from estimators.errors import StateError
from estimators.filtering.compiled import Records
from estimators.flags import Flag
from estimators.health.life import END_OF_LIFE
from estimators.interface import Floats
from estimators.model import Model
from estimators.packs import PackEstimator
from streams.kafka.topics import Topics
from streams.messages.decoding import IsEvent, Refusal, check_new_count, decode_input
from streams.messages.framing import Reader
from streams.messages.types import Frame, Pack, Record, Sample
from streams.stages.batch import MEASUREMENTS, Batch, Columns, Run
from streams.stages.events import Told, apply, checked_model
from streams.stages.health import health_updates
from streams.stages.naming import ModelNames, PerModel
from streams.stages.outcome import Outcome, Step
from streams.stages.packs import News, advance_pack, has_cells, may_have_findings, pack_now, report_pack
from streams.stages.soc_results import SocResults
from streams.stages.stage import Stage, saved_rows
from streams.stages.state import Cell, Shard, mark_of
from streams.stages.window import released_health

log = logging.getLogger(__name__)


class SocStage(Stage[Sample | Frame]):
    """Runs `estimators[0]`, and the others beside it. The first of `models` is for cells that name none.

    `cells_in_series` is for batteries whose messages have never stated or shown theirs.

    Attributes:
        window_shards: The window agent's, which has the health of a battery that release 0.1.0 or 0.2.0 saved.
        readers: Those of the Schema Registry, if there is one.
    """

    name = "soc"

    def __init__(
        self,
        topics: Topics,
        models: Mapping[str, Model],
        estimators: Sequence[str],
        max_cells: int,
        cells_in_series: int | None = None,
        end_of_life: float = END_OF_LIFE,
    ) -> None:
        self._cells_in_series = cells_in_series
        names = ModelNames(models)
        self._batteries = PerModel(models, names, lambda model: BatteryEstimator(model, estimators, end_of_life))
        self._topics, self.feeds = topics, topics.soc
        self.window_shards: Mapping[int, Shard] = {}
        self.readers: Mapping[int, Reader] | None = None
        super().__init__(topics.samples, topics.soc_state, topics.rejected, names, self._batteries, max_cells)

    def packs_in(self, shard: Shard) -> list[Pack]:
        """The table of each battery in a shard that has a finding, though it may never send another sample."""
        found = []
        for cell_id, cell in shard.cells.items():
            if cell.rows and may_have_findings(cell):
                model = cell.model or self.names.default
                model = model if self._batteries.serves(model) else self.names.stand_in(model, cell, None, False)
                try:
                    battery = Battery.restored(self._batteries[model], saved_rows(cell))
                    found.append(pack_now(cell_id, cell, battery))
                except StateError:
                    continue  # its next sample says so
        return [pack for pack in found if pack.findings]

    def _read(self, record: Record) -> tuple[Sample | Frame, str, int, str | None, int]:
        try:
            message = decode_input(record.key, record.value, self.readers)
        except IsEvent as found:
            return Told.of(found.event, record.timestamp), found.event.cell_id, record.offset, None, 0
        extremes = message.min_cell_v is not None or message.max_cell_v is not None
        if extremes and not (message.cells_in_series or self._cells_in_series):
            raise Refusal("missing_field", "min_cell_v and max_cell_v need cells_in_series, or a worker with --series")
        count = len(message.time_s) if type(message) is Frame else 1
        return message, message.cell_id, record.offset, message.model, count

    def _check_event(self, cell: Cell | None, message: Sample | Frame, model: str) -> str | None:
        assert isinstance(message, Told)
        series = (cell and cell.cells_in_series) or self._cells_in_series or 0
        return checked_model(message.event, series, model, self._batteries)

    def _retires(self, message: Sample | Frame) -> bool:
        return isinstance(message, Told) and Flag.RETIRED in message.flags

    def _layouts(self, model: str) -> tuple[str, ...]:
        return self._batteries[model].layouts

    def _is_another_battery(self, cell: Cell, message: Sample | Frame, record: Record) -> bool:
        """Also gives the message its count of cells, where it has none, and the cell the message's."""
        known, count = cell.cells_in_series, message.cells_in_series
        if count is None:
            message.cells_in_series = known or self._cells_in_series
            return type(message) is Told and message.begins_afresh
        if changed := known not in (0, count):
            if type(message) is not Told:
                check_new_count(message, record.value or b"", known, self.readers)
            log.warning("%r has %d cells in series where it had %d, so it starts afresh", message.cell_id, count, known)
        cell.cells_in_series = count
        return changed

    def _start(self, model: str, run: Run[Sample | Frame]) -> list[Floats]:
        hint = None if run.first is None else run.first.initial_soc
        return [part[0] for part in self._batteries[model].start(1, hint)]

    def _carry_over(self, model: str, run: Run[Sample | Frame]) -> list[Floats]:
        shard = self.window_shards.get(run.partition)
        theirs = shard and shard.cells.get(run.cell_id)
        return self._batteries[model].adopt(saved_rows(run.cell), released_health(theirs) if theirs else None)

    def _advance(self, model: str, batch: Batch[Sample | Frame], outcome: Outcome) -> None:
        runs, messages, battery = batch.runs, batch.messages, self._batteries[model]
        frames = {index: message for index, message in enumerate(messages) if type(message) is Frame}
        columns = Columns(batch, messages, MEASUREMENTS)
        told = [(run, not run.cell.rows) for run in runs if run.is_event or run.cell.only_told]
        samples, states = columns.samples, self._load(model, runs, MEMORY)
        for run, is_new in told:
            _tell(
                battery,
                run,
                [np.zeros(0) if at == MEMORY else part[run.number] for at, part in enumerate(states)],
                is_new,
            )
        found = battery.advance(states, samples)
        self._save(runs, states)
        news, flags = _advance_packs(battery.packs, batch, columns, found.described), found.charge[0].estimates.flags
        for run, _ in told:
            if isinstance(run.first, Told):
                flags[columns.bounds[run.number]] = int(run.first.flags)
        for run in runs:
            if run.afresh:
                flags[columns.rows(columns.messages_of(run.number)[0])] |= int(Flag.PACK_CHANGED)

        updates, newest = health_updates(batch, columns, found.health, battery.model.capacity_ah)
        results, report = SocResults(model, batch, columns, battery, found, updates), outcome.report
        for run, _ in told:
            if isinstance(run.first, Told):
                results.heads[columns.messages_of(run.number)[0]].event = msgspec.to_builtins(run.first.event)
        for run, note, count in zip(runs, results.newest(), columns.message_counts(), strict=True):
            cell, run.first = run.cell, None
            cell.messages, cell.mark, cell.newest = cell.messages + count, mark_of(run.last.value), note or cell.newest
        for index, brought in sorted(news.items()):
            partition, times_s = runs[batch.owners[index]].partition, samples.time_s[columns.rows(index)]
            report_pack(self._topics, partition, results.heads[index], brought, times_s, outcome)
        report.soc = [*report.soc, *map(results.heads.__getitem__, columns.newest())]
        report.soh = [*report.soh, *newest]
        report.flags = Counter(report.flags) + results.flag_counts
        if not outcome.muted:
            values, labelled = results.encoded(frames, news)
            outcome.answer(self._topics.soc, batch, values)
            batch.messages = []  # they are many objects, and are freed while they are still in the cache
            outcome.steps.append(Step(model, batch, labelled))


def _tell(battery: BatteryEstimator, run: Run[Sample | Frame], parts: list[Floats], is_new: bool) -> None:
    """Apply a run's event; or, at the first sample after some, its initial SoC."""
    assert run.first is not None
    if isinstance(run.first, Told):
        apply(battery, parts, run.cell, run.first)
        run.cell.only_told |= is_new
    else:
        battery.take_initial_soc(parts, run.first.initial_soc)
        run.cell.only_told = False


def _advance_packs(
    packs: PackEstimator, batch: Batch[Sample | Frame], columns: Columns, described: Records
) -> dict[int, News]:
    """Advance the cells of the batteries that have any, or a fault. Gives the news by the places of their messages."""
    compared = {
        run.number
        for run in batch.runs
        if run.cell.pack or (run.is_event and run.afresh and run.cell.cells_in_series > 1)
    }
    compared |= {
        owner
        for owner, each in zip(batch.owners, batch.messages, strict=True)
        if each.cells_in_series and has_cells(each)
    }
    faulty = np.flatnonzero(described["faulty"] | described["turned"])
    compared.update((np.searchsorted(columns.bounds, faulty, "right") - 1).tolist())
    news: dict[int, News] = {}
    for number in compared:
        own = {index: batch.messages[index] for index in columns.messages_of(number)}
        rows = described[columns.bounds[number] : columns.bounds[number + 1]]
        news |= advance_pack(packs, batch.runs[number], own, rows)
    return news
