"""The SoC agent's work: samples and frames in, one `Soc` message out for each, and a pack's findings and tables."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiokafka import ConsumerRecord

from estimators.estimator import Estimator, Stepped
from estimators.flags import Flag, flag_names
from estimators.interface import Floats
from estimators.model import Model
from estimators.packs import PackEstimates, PackEstimator
from streams.kafka.topics import Topics
from streams.messages.decoding import Refusal, check_new_count, decode_input
from streams.messages.types import SCHEMA_VERSION, Finding, Frame, Other, OtherSeries, Pack, Sample, Soc, SocSeries
from streams.stages.latest import note_charge
from streams.stages.naming import ModelNames
from streams.stages.packs import News, advance_pack, has_cells
from streams.stages.stage import Columns, Outcome, Run, Stage, Stateful, encode, saved_rows
from streams.stages.state import Cell

_UNTIMELY = int(Flag.LATE | Flag.REPEATED | Flag.BAD_TIME)

log = logging.getLogger(__name__)


class SocStage(Stage[Sample | Frame]):
    """Runs `estimators[0]`, and the others beside it. The first of `models` is for cells that name none.

    `cells_in_series` is for batteries whose messages have never stated or shown theirs.
    """

    name = "soc"

    def __init__(
        self,
        topics: Topics,
        models: Mapping[str, Model],
        estimators: Sequence[str],
        max_cells: int,
        cells_in_series: int | None = None,
    ) -> None:
        self._cells_in_series = cells_in_series
        self._estimators = {name: [Estimator(model, each) for each in estimators] for name, model in models.items()}
        self._packs = {name: PackEstimator(model) for name, model in models.items()}
        self._topics = topics
        parts: dict[str, list[Stateful]] = {name: [*self._estimators[name], self._packs[name]] for name in models}
        super().__init__(topics.samples, topics.soc_state, topics.rejected, ModelNames(models), parts, max_cells)

    def _read(self, record: ConsumerRecord) -> tuple[Sample | Frame, str, int, str | None, int]:
        message = decode_input(record.key, record.value)
        counted = message.cells_in_series or self._cells_in_series
        if not counted and not (message.min_cell_v is None and message.max_cell_v is None):
            raise Refusal("missing_field", "min_cell_v and max_cell_v need cells_in_series, or a worker with --series")
        count = len(message.time_s) if isinstance(message, Frame) else 1
        return message, message.cell_id, record.offset, message.model, count

    def _is_another_battery(self, cell: Cell, message: Sample | Frame, record: ConsumerRecord) -> bool:
        """Also gives the message its count of cells, where it has none, and the cell the message's."""
        known, count = cell.cells_in_series, message.cells_in_series
        if count is None:
            message.cells_in_series = known or self._cells_in_series
            return False
        if changed := known not in (0, count):
            check_new_count(message, record.value or b"", known)
            log.warning("%r has %d cells in series where it had %d, so it starts afresh", message.cell_id, count, known)
        cell.cells_in_series = count
        return changed

    def _start(self, model: str, run: Run[Sample | Frame]) -> list[Floats]:
        started = [each.start(1, run.messages[0][1].initial_soc)[0] for each in self._estimators[model]]
        return [*started, self._packs[model].start()[0]]

    def _carry_over(self, model: str, cell: Cell) -> list[Floats]:
        saved = saved_rows(cell)
        published = saved[cell.layouts[0]]
        carried = [
            saved[each.layout] if each.layout in saved else each.adopt(published) for each in self._estimators[model]
        ]
        packs = self._packs[model]
        return [*carried, saved[packs.layout] if packs.layout in saved else packs.start()[0]]

    def _advance(self, model: str, runs: list[Run[Sample | Frame]], outcome: Outcome) -> None:
        columns, ends, counts, compared = Columns(), [], [], []
        for number, run in enumerate(runs):
            for _, message in run.messages:
                columns.add(message, message if type(message) is Frame else None)
                ends.append(len(columns.time_s))
                counts.append(message.cells_in_series or 1)
            columns.end_cell()
            if run.cell.pack or (counts[-1] > 1 and any(has_cells(each) for _, each in run.messages)):
                compared.append(number)
        samples, estimators, packs = columns.samples(), self._estimators[model], self._packs[model]
        *states, loads = self._load(model, runs)
        stepped = [each.advance(own, samples) for each, own in zip(estimators, states, strict=True)]
        loads, described = packs.follow(loads, samples, stepped[0])
        self._save(model, runs, [*(each.states for each in stepped), loads])
        news = {
            number: advance_pack(packs, runs[number], described[samples.bounds[number] : samples.bounds[number + 1]])
            for number in compared
        }

        chosen = stepped[0].estimates
        for number, run in enumerate(runs):
            if run.afresh:
                first, message = samples.bounds[number], run.messages[0][1]
                size = len(message.time_s) if isinstance(message, Frame) else 1
                chosen.flags[first : first + size] |= int(Flag.PACK_CHANGED)
        soc, soc_std = chosen.soc.tolist(), chosen.soc_std.tolist()
        bits = chosen.flags.tolist()
        flags = list(map(flag_names, bits))
        beside = [
            (each.name, found.estimates.soc.tolist(), found.estimates.soc_std.tolist())
            for each, found in zip(estimators[1:], stepped[1:], strict=True)
        ]
        reserves = zip(*_known(packs.estimates(described, counts, np.array(ends) - 1)), strict=True)
        chemistries = _chemistries(estimators[0], stepped[0])
        newest, end = [], 0
        for number, run in enumerate(runs):
            key, outputs = run.cell_id.encode(), outcome.outputs[self._topics.soc, run.partition]
            own_news, begin = news.get(number), end
            for offset, message in run.messages:
                first, series, brought = end, None, own_news and own_news.get(offset)
                if isinstance(message, Frame):
                    rows = slice(first, end := first + len(message.time_s))
                    series = SocSeries(
                        message.time_s,
                        message.voltage_v,
                        message.current_a,
                        columns.temperature_c[rows],
                        soc[rows],
                        soc_std[rows],
                        flags[rows],
                        {name: OtherSeries(values[rows], stds[rows]) for name, values, stds in beside} or None,
                        *(_known(packs.estimates(described[rows], message.cells_in_series or 1)) if brought else ()),
                    )
                    series.chemistry = chemistries and chemistries[rows]
                else:
                    end += 1
                last = end - 1
                result = Soc(
                    SCHEMA_VERSION,
                    run.cell_id,
                    offset,
                    model,
                    estimators[0].name,
                    columns.time_s[last],
                    columns.voltage_v[last],
                    columns.current_a[last],
                    columns.temperature_c[last],
                    soc[last],
                    soc_std[last],
                    flags[last],
                    {name: Other(values[last], stds[last]) for name, values, stds in beside} if beside else None,
                    series,
                    message.cells_in_series,
                    message.current_holds,
                    *next(reserves),
                )
                result.chemistry = chemistries[last] if chemistries else None
                outputs.append((offset, key, encode(result)))
                if brought:
                    self._report_pack(run.partition, result, brought, columns.time_s[first:end], outcome)
            newest.append(result)
            for row in range(end - 1, begin - 1, -1):
                if not bits[row] & _UNTIMELY:
                    note_charge(run.cell, model, columns.time_s[row], soc[row], soc_std[row], flags[row])
                    break

        report = outcome.report
        report.soc = [*report.soc, *newest]
        report.flags = counted = Counter(report.flags)
        for both, count in zip(*np.unique(chosen.flags[chosen.flags != 0], return_counts=True), strict=True):
            counted.update(dict.fromkeys(flag_names(int(both)), int(count)))

    def _report_pack(self, partition: int, result: Soc, news: News, times_s: list[Any], outcome: Outcome) -> None:
        """Add the findings and the table that came with one result."""
        cell_id, offset, report = result.cell_id, result.source_offset, outcome.report
        for row, cell, name, detail in news.events:
            finding = Finding(SCHEMA_VERSION, cell_id, offset, row, times_s[row], cell, name, detail)
            outcome.outputs[self._topics.findings, partition].append((offset, cell_id.encode(), encode(finding)))
            report.findings.append(finding)
        if news.cells is not None:
            figures = (getattr(result, name) for name in PackEstimates._fields)
            head = (SCHEMA_VERSION, cell_id, offset, result.time_s, result.cells_in_series)
            fields: tuple[Any, ...] = (*head, *figures, news.findings, news.cells)
            report.packs[cell_id] = pack = Pack(*fields)
            if news.publish:
                outcome.outputs[self._topics.packs, partition].append((offset, cell_id.encode(), encode(pack)))


def _chemistries(estimator: Estimator, stepped: Stepped) -> list[str | None] | None:
    """On a model of any chemistry, the likeliest at each sample, or None at one that was set aside."""
    if not (estimator.model.any_chemistry and estimator.families):
        return None
    names = (*estimator.families, None)
    return [names[family] for family in stepped.sample_families().tolist()]


def _known(estimates: PackEstimates) -> list[list[Any]]:
    """Each column as a list, with None for what is not known."""
    weakest, *figures = estimates.rounded()
    unknown = [weakest == 0, *map(np.isnan, figures)]
    none = np.array(None)
    return [np.where(mask, none, column).tolist() for column, mask in zip((weakest, *figures), unknown, strict=True)]
