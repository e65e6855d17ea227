"""The window agent's work: `Soc` messages in; a `Window` message for each, and `Soh` messages when they are due."""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat

import msgspec
import numpy as np

from estimators.flags import Flag, flag_names
from estimators.health import HealthEstimates, HealthEstimator, evidence_names, reason_text
from estimators.health.estimates import ADDED_COLUMNS
from estimators.interface import Floats, Ints
from estimators.methods.slm import WindowEstimates, WindowLearner
from estimators.model import Model
from streams.kafka.topics import Topics
from streams.messages.types import SCHEMA_VERSION, Record, Soh, Window, WindowSeries
from streams.stages.batch import Batch, Columns, Run
from streams.stages.labelled import Labelled, Needed, decode_needed, labelled_of, owed_to
from streams.stages.latest import note_health
from streams.stages.naming import ModelNames
from streams.stages.observer import BatchReport
from streams.stages.outcome import Outcome
from streams.stages.stage import Stage, encode, saved_rows
from streams.stages.state import Cell

(_PACK_CHANGED,) = flag_names(Flag.PACK_CHANGED)


class WindowStage(Stage[Needed]):
    """Runs the health estimator, and on the samples that it has screened the sliding-window learner.

    That has the SoC agent's estimates as its labels.
    """

    name = "window"

    def __init__(self, topics: Topics, models: Mapping[str, Model], end_of_life: float) -> None:
        self._topics = topics
        learners = {name: WindowLearner(model) for name, model in models.items()}
        self._screening_layouts = {name: learner.layout for name, learner in learners.items()}
        self._learners = {
            name: (learners[name].bare, HealthEstimator(each, end_of_life)) for name, each in models.items()
        }
        # The limit on cells is the SoC agent's: none gets here that it has refused.
        super().__init__(
            topics.soc, topics.window_state, topics.rejected, ModelNames(models), self._learners, sys.maxsize
        )

    def _read(self, record: Record) -> tuple[Needed, str, int, str | None, int]:
        message = decode_needed(record.value)
        count = len(message.series.soc) if message.series else 1
        return message, message.cell_id, message.source_offset, message.model, count

    def _is_another_battery(self, cell: Cell, message: Needed, record: Record) -> bool:
        return _PACK_CHANGED in message.flags

    def _carry_over(self, model: str, cell: Cell) -> list[Floats]:
        (learner, health), saved = self._learners[model], saved_rows(cell)
        if (older := saved.get(self._screening_layouts[model])) is not None:  # as release 0.1.0 saved it
            saved[learner.layout] = older[: learner.state_size]
        if learner.layout not in saved:  # its window soon refills
            saved[learner.layout], cell.retrains = learner.start(1)[0], 0
        if health.layout not in saved:
            saved[health.layout] = health.adopt(saved[cell.layouts[-1]])
        return [saved[learner.layout], saved[health.layout]]

    def _advance(self, model: str, batch: Batch[Needed], outcome: Outcome) -> None:
        self._follow(model, batch, labelled_of(batch, bool(self._learners[model][1].families)), outcome)

    def _follow(self, model: str, batch: Batch[Needed], results: Labelled, outcome: Outcome) -> None:
        if owing := [run for run in batch.runs if run.cell.owed]:
            self._advance(model, _take_owed(owing), Outcome(BatchReport(self.name), muted=True))
        runs, report, columns, samples = batch.runs, outcome.report, results.columns, results.columns.samples
        (learner, estimator), (windows, histories) = self._learners[model], self._load(model, runs)
        families = _families(estimator, results.chemistries)
        histories, health, steps, sorted_rows = estimator.advance(histories, samples, families)
        began_s = time.perf_counter()
        windows, learned = learner.step(windows, samples.bounds, steps, sorted_rows, results.soc, results.soc_std)
        report.retrain_s += time.perf_counter() - began_s
        self._save(model, runs, (windows, histories))

        if not outcome.muted:
            outcome.answer(self._topics.window, batch, _encoded(batch, results, learned))
        for run, retrains in zip(runs, learned.retrains[columns.bounds[1:] - 1].tolist(), strict=True):
            if retrains != run.cell.retrains:
                report.retrains += max(retrains - run.cell.retrains, 0)
                run.cell.retrains = retrains
        self._report_health(batch, columns, health, outcome)

    def _report_health(self, batch: Batch[Needed], columns: Columns, health: HealthEstimates, outcome: Outcome) -> None:
        def update(run: Run[Needed], index: int, row: int) -> Soh:
            place = (batch.offsets[index], row - int(columns.first[index]))
            return _soh(run.cell_id, *place, float(columns.table[0, row]), health, row)

        newest, due = {}, np.flatnonzero(health.updated)
        for row, index in zip(due.tolist(), columns.message_at(due), strict=True):
            run = batch.runs[batch.owners[index]]
            newest[run.number] = soh = update(run, index, row)
            outcome.outputs[self._topics.soh, run.partition].add(soh.source_offset, batch.keys[index], encode(soh))
            note_health(run.cell, soh)
        for run in batch.runs:
            if run.resumed:  # for the metrics, which would else lack this cell's health for up to a cycle
                index = columns.messages_of(run.number)[-1]
                newest[run.number] = update(run, index, int(columns.last[index]))
                if not run.cell.newest:  # release 0.1.0 did not keep it
                    note_health(run.cell, newest[run.number])
        outcome.report.soh = [*outcome.report.soh, *newest.values()]


def _encoded(batch: Batch[Needed], results: Labelled, learned: WindowEstimates) -> list[bytes]:
    """Each message's `Window`."""
    columns, frames = results.columns, results.frames
    newest = [column[columns.last].tolist() for column in (columns.table[0], *learned)]
    series: Iterable[WindowSeries | None] = repeat(None)
    if frames:
        series = (
            WindowSeries(frames[index], *[column[first:end].tolist() for column in learned])
            if index in frames
            else None
            for index, (first, end) in enumerate(zip(*columns.spans(), strict=True))
        )
    return list(map(encode, map(Window, repeat(SCHEMA_VERSION), columns.cell_ids, batch.offsets, *newest, series)))


def _take_owed(runs: list[Run[Needed]]) -> Batch[Needed]:
    """The messages that these cells' states hold for them. Nobody is to see their results."""
    batch = Batch[Needed]()
    for number, run in enumerate(runs):
        messages, run.cell.owed = list(map(decode_needed, owed_to(run.cell))), b""
        batch.runs.append(msgspec.structs.replace(run, number=number, resumed=False))
        batch.messages += messages
        batch.offsets += [0] * len(messages)
        batch.keys += [b""] * len(messages)
        batch.owners += [number] * len(messages)
    return batch


def _families(estimator: HealthEstimator, chemistries: Sequence[str | None] | None) -> Ints | None:
    """On a model of several families, what the SoC agent took each sample's battery for, or -1."""
    if chemistries is None:
        return None
    indices: dict[str | None, int] = {name: index for index, name in enumerate(estimator.families)}
    return np.array([indices.get(name, -1) for name in chemistries], np.int64)


def _soh(cell_id: str, offset: int, index: int, time_s: float | None, health: HealthEstimates, row: int) -> Soh:
    return Soh(
        SCHEMA_VERSION,
        cell_id,
        offset,
        index,
        time_s,
        float(health.soh[row]),
        float(health.soh_std[row]),
        float(health.capacity_ah[row]),
        float(health.resistance_ohm[row]),
        float(health.equivalent_cycles[row]),
        float(health.rul_cycles[row]),
        float(health.rul_cycles_low[row]),
        float(health.rul_cycles_high[row]),
        tuple(evidence_names(int(health.evidence[row]))),
        reason_text(int(health.reason[row])),
        **{name: float(getattr(health, name)[row]) for name in ADDED_COLUMNS},
    )
