"""The window agent's work: `Soc` messages in; a `Window` message for each, and the `Soh` messages that they carry."""

import sys
import time
from collections.abc import Iterable, Mapping
from itertools import repeat

import msgspec
import numpy as np

from estimators.flags import Flag, flag_names
from estimators.health.released import screen_of_health
from estimators.interface import Floats
from estimators.methods.slm import WindowEstimates, WindowLearner
from estimators.model import Model
from estimators.signals import Screen
from streams.kafka.topics import Topics
from streams.messages.types import SCHEMA_VERSION, Record, Window, WindowSeries
from streams.stages.batch import Batch, Run
from streams.stages.labelled import Labelled, Needed, decode_needed, labelled_of, owed_to
from streams.stages.latest import note_health
from streams.stages.naming import ModelNames, PerModel
from streams.stages.observer import BatchReport
from streams.stages.outcome import Outcome
from streams.stages.stage import Stage, encode, saved_rows
from streams.stages.state import STORED_FLOAT, Cell

_PACK_CHANGED, _EVENT, _RETIRED = flag_names(Flag.PACK_CHANGED | Flag.EVENT | Flag.RETIRED)


class WindowStage(Stage[Needed]):
    """Runs the sliding-window learner, which has the SoC agent's estimates as its labels."""

    name = "window"

    def __init__(self, topics: Topics, models: Mapping[str, Model]) -> None:
        names = ModelNames(models)
        self._topics, self._learners = topics, PerModel(models, names, WindowLearner)
        # The limit on cells is the SoC agent's: none gets here that it has refused.
        super().__init__(topics.soc, topics.window_state, topics.rejected, names, self._learners, sys.maxsize)

    def _read(self, record: Record) -> tuple[Needed, str, int, str | None, int]:
        message = decode_needed(record.value)
        count = len(message.series.soc) if message.series else int(_EVENT not in message.flags)
        return message, message.cell_id, message.source_offset, message.model, count

    def _is_another_battery(self, cell: Cell, message: Needed, record: Record) -> bool:
        return _PACK_CHANGED in message.flags

    def _retires(self, message: Needed) -> bool:
        return _RETIRED in message.flags

    def _layouts(self, model: str) -> tuple[str, ...]:
        return (self._learners[model].layout,)

    def _start(self, model: str, run: Run[Needed]) -> list[Floats]:
        return [self._learners[model].start()[0]]

    def _carry_over(self, model: str, run: Run[Needed]) -> list[Floats]:
        learner, saved, health = self._learners[model], saved_rows(run.cell), released_health(run.cell)
        if health is not None:
            run.cell.released_health = health.tobytes()
            if learner.bare_layout in saved and len(screen := screen_of_health(health)) == Screen.state_size:
                return [np.concatenate((saved[learner.bare_layout], screen))]
        if learner.layout in saved:
            return [saved[learner.layout]]
        run.cell.retrains = 0
        return self._start(model, run)  # its window soon refills

    def _advance(self, model: str, batch: Batch[Needed], outcome: Outcome) -> None:
        self._follow(model, batch, labelled_of(batch), outcome)

    def _follow(self, model: str, batch: Batch[Needed], results: Labelled, outcome: Outcome) -> None:
        if owing := [run for run in batch.runs if run.cell.owed]:
            self._advance(model, _take_owed(owing), Outcome(BatchReport(self.name), muted=True))
        runs, report, columns = batch.runs, outcome.report, results.columns
        (windows,), began_s = self._load(model, runs), time.perf_counter()
        windows, learned = self._learners[model].step(windows, columns.samples, results.soc, results.soc_std)
        report.retrain_s += time.perf_counter() - began_s
        self._save(runs, [windows])

        if not outcome.muted:
            outcome.answer(self._topics.window, batch, _encoded(batch, results, learned))
        for run, retrains in zip(runs, learned.retrains[columns.bounds[1:] - 1].tolist(), strict=True):
            if retrains != run.cell.retrains:
                report.retrains += max(retrains - run.cell.retrains, 0)
                run.cell.retrains = retrains
        for index, updates in sorted(results.health.items()):
            run = runs[batch.owners[index]]
            for soh in updates:
                outcome.outputs[self._topics.soh, run.partition].add(soh.source_offset, batch.keys[index], encode(soh))
            note_health(run.cell, updates[-1])
            run.cell.released_health = b""  # the SoC agent has taken it over


def released_health(cell: Cell) -> Floats | None:
    """The row of health in a cell of this agent, if release 0.1.0 or 0.2.0 left one."""
    row = cell.rows[-1] if cell.layouts and cell.layouts[-1].startswith("health/") else cell.released_health
    return np.frombuffer(row, STORED_FLOAT).copy() if row else None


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
