"""What the two agents share: from a batch of records to runs of samples for each cell, and back to messages."""

import logging
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any, Generic

import msgspec
import numpy as np

from estimators.errors import StateError
from estimators.interface import Floats, Ints
from streams.messages.decoding import Refusal
from streams.messages.types import MAX_MESSAGE_BYTES, SCHEMA_VERSION, Record, Rejected
from streams.stages.batch import Batch, Message, Run
from streams.stages.naming import ModelNames, PerModel, base_of
from streams.stages.observer import Agent, BatchReport
from streams.stages.outcome import Outcome, Step
from streams.stages.state import STORED_FLOAT, Cell, Shard

encode = msgspec.json.Encoder().encode
_STEP_CELLS = 1024  # in one step of the estimators: enough to share its fixed cost, and their state stays in the cache
_REJECTED_KEY_BYTES = 1024  # holds any valid cell id, and keeps a rejection within a topic's limit of size

log = logging.getLogger(__name__)


class Seldom:
    """One part of some cells' states that few steps need. It reads and writes their rows as an array would."""

    def __init__(self, rows: Sequence[bytes]) -> None:
        self.rows, self.shape = list(rows), (len(rows), len(rows[0]) // STORED_FLOAT.itemsize)

    def __getitem__(self, numbers: Ints) -> Floats:
        return _stacked([self.rows[number] for number in numbers.tolist()])

    def __setitem__(self, numbers: Ints, part: Floats) -> None:
        for number, row in zip(numbers.tolist(), _unstacked(part), strict=True):
            self.rows[number] = row


def _stacked(rows: Sequence[bytes]) -> Floats:
    return np.frombuffer(bytearray().join(rows), STORED_FLOAT).reshape(len(rows), -1)


def _unstacked(part: Floats) -> list[bytes]:
    return part.astype(STORED_FLOAT, copy=False).view(f"V{part[0].nbytes}").ravel().tolist()


class Stage(ABC, Generic[Message]):
    """An agent's work without any I/O. Equal input gives equal bytes out, however it is cut into batches."""

    name: Agent
    feeds: str | None = None
    """The topic of the results that it also gives as steps."""

    def __init__(
        self,
        source: str,
        changelog: str,
        rejected: str,
        names: ModelNames,
        estimators: PerModel[Any],
        max_cells: int,
    ) -> None:
        self.source, self.changelog, self._rejected = source, changelog, rejected
        self._estimators, self._max_cells = estimators, max_cells
        self.names = names

    def process(
        self, shards: Mapping[int, Shard], records: Mapping[int, Sequence[Record]], muted: bool = False
    ) -> Outcome:
        """Advance cells by the records of some partitions. `shards` are all that the agent holds.

        Records that are `muted` were answered before a crash. They count as repeats, and have no results.
        """
        report = BatchReport(self.name, messages_in=sum(map(len, records.values())))
        outcome, batches = Outcome(report, muted=muted), defaultdict[str, Batch[Message]](Batch)
        for partition, own in records.items():
            self._gather(shards, partition, own, batches, outcome)
        self._step(batches, outcome)
        if not muted:
            return outcome
        repeated = BatchReport(self.name, report.messages_in, report.samples_in, repeats=report.messages_in)
        return Outcome(replace(repeated, soc=report.soc, soh=report.soh, packs=report.packs))

    def is_new(self, shards: Mapping[int, Shard], steps: Sequence[Step]) -> bool:
        """Whether none of the messages of another agent's steps was applied here already."""
        runs = (run for step in steps for run in step.batch.runs)
        return not any(shards[run.partition].holds(run.cell_id, run.first_offset) for run in runs)

    def follow(self, shards: Mapping[int, Shard], earlier: Outcome) -> Outcome:
        """As `process` would with the records of another agent's steps, all of which must be new."""
        count, now_s = earlier.report.samples_out, time.time()
        outcome = Outcome(BatchReport(self.name, samples_in=count, samples_out=count))
        for model, theirs, results in earlier.steps:
            batch = copy(theirs)
            batch.runs = []
            for partition, some in groupby(theirs.runs, attrgetter("partition")):
                shard, runs = shards[partition], {}
                for run in some:
                    cell = shard.cells.get(run.cell_id) or shard.begin(run.cell_id, int(now_s * 1000))
                    if run.afresh:
                        cell.start_afresh()
                    cell.offset, cell.seen_s, cell.model, cell.retired = run.last.offset, now_s, model, False
                    runs[run.cell_id] = msgspec.structs.replace(run, cell=cell, resumed=False)
                _note_heard(shard, runs)
                batch.runs += runs.values()
            outcome.report.messages_in += len(batch.offsets)
            self._follow(model, batch, results, outcome)
            _retire(batch)
        for partition, applied in earlier.samples.items():
            shards[partition].unsaved_samples += applied
        return outcome

    def _gather(
        self,
        shards: Mapping[int, Shard],
        partition: int,
        records: Sequence[Record],
        batches: dict[str, Batch[Message]],
        outcome: Outcome,
    ) -> None:
        """Add one partition's records to their models' batches, leaving out what is refused or already applied."""
        runs: dict[str, Run[Message]] = {}
        report, shard, now_s, is_input = outcome.report, shards[partition], time.time(), self.name == "soc"
        room = self._max_cells - sum(len(each.cells) for each in shards.values())
        read, cells, served, samples_in, samples_out = self._read, shard.cells, self._estimators, 0, 0
        for record in records:
            try:
                message, cell_id, offset, named, count = read(record)
                samples_in += count
                cell, run = cells.get(cell_id), runs.get(cell_id)
                if shard.holds(cell_id, offset) if cell is None else cell.holds(offset):
                    report.repeats += 1
                    continue
                if run is not None and (run.is_event or not count):  # an event is a run of its own
                    _note_heard(shard, runs)
                    self._step(batches, outcome)
                    runs, run = {}, None
                if is_input and named and cell and named != cell.model and named == base_of(cell.model or ""):
                    named = cell.model  # a store's model has taken the place of the one that its producer names
                model = named or (cell.model if cell else None) or self.names.default
                if model not in served and not served.serves(model):
                    model = self.names.stand_in(model, cell, run.model if run else None, is_input and bool(named))
                if not count and (described := self._check_event(cell, message, model)):
                    model = named = described
                if cell is None:
                    if room <= 0:
                        raise Refusal("too_many_cells", f"this worker holds its limit of {self._max_cells} cells")
                    cell, room = shard.begin(cell_id, record.timestamp), room - 1
                afresh = self._is_another_battery(cell, message, record)
            except Refusal as refusal:
                report.rejects = {**report.rejects, refusal.reason: report.rejects.get(refusal.reason, 0) + 1}
                outcome.outputs[self._rejected, partition].add(*self._rejection(partition, record, refusal))
                continue
            batch = batches[model]
            if run is None or afresh or run.model != model:
                # If the cell changes here, what came before must be applied first.
                if run is not None or len(batch.runs) >= _STEP_CELLS:
                    _note_heard(shard, runs)
                    self._step(batches, outcome)
                    runs, batch = {}, batches[model]
                if afresh:
                    cell.start_afresh()
                if partition not in batch.partitions:
                    batch.partitions[partition] = len(batch.messages)
                run = runs[cell_id] = Run(
                    partition, cell_id, cell, model, len(batch.runs), message, offset, record, afresh
                )
                if not count:
                    run.is_event, run.retires = True, self._retires(message)
                batch.runs.append(run)
                cell.seen_s, cell.retired = now_s, False
            cell.offset, cell.model, run.last = offset, named or cell.model, record
            batch.messages.append(message)
            batch.offsets.append(offset)
            batch.keys.append(record.key if is_input else cell_id.encode())
            batch.owners.append(run.number)
            samples_out += count
        _note_heard(shard, runs)
        shard.unsaved_samples += samples_out
        outcome.samples[partition] += samples_out
        report.samples_in += samples_in
        report.samples_out += samples_out

    def _step(self, batches: dict[str, Batch[Message]], outcome: Outcome) -> None:
        """Apply the batches, and take them away."""
        while batches:
            model, batch = batches.popitem()
            if batch.runs:
                self._advance(model, batch, outcome)
                _retire(batch)

    def _rejection(self, partition: int, record: Record, refusal: Refusal) -> tuple[int, bytes | None, bytes]:
        key = record.key and record.key[:_REJECTED_KEY_BYTES]
        value = record.value and record.value[:MAX_MESSAGE_BYTES]
        place, truncated = (self.source, partition, record.offset), (key, value) != (record.key, record.value)
        rejected = Rejected(SCHEMA_VERSION, refusal.reason, refusal.detail, *place, key, value, truncated)
        return record.offset, key, encode(rejected)

    @abstractmethod
    def _read(self, record: Record) -> tuple[Message, str, int, str | None, int]:
        """The message, its cell, offset in the samples topic, model and number of samples; or raise `Refusal`.

        An event has no samples.
        """

    def _check_event(self, cell: Cell | None, message: Message, model: str) -> str | None:
        """The model that an event names for a battery that is on `model`, if any; or raise `Refusal`."""
        return None

    def _retires(self, message: Message) -> bool:
        """Whether an event ends the battery's state."""
        return False

    @abstractmethod
    def _layouts(self, model: str) -> tuple[str, ...]:
        """Those of the parts of a state on that model."""

    @abstractmethod
    def _is_another_battery(self, cell: Cell, message: Message, record: Record) -> bool:
        """Whether a new message shows that the cell's id has passed to a pack of another size; or raise `Refusal`."""

    @abstractmethod
    def _advance(self, model: str, batch: Batch[Message], outcome: Outcome) -> None:
        """Step the cells of one model, and add their results to `outcome`."""

    def _follow(self, model: str, batch: Batch[Any], results: Any, outcome: Outcome) -> None:
        """The same from a `Step`'s results, for the agent that reads them. The batch has no messages."""
        raise NotImplementedError

    @abstractmethod
    def _carry_over(self, model: str, run: Run[Message]) -> list[Floats]:
        """A row for each part, from state that was made by other estimators or another model."""

    @abstractmethod
    def _start(self, model: str, run: Run[Message]) -> list[Floats]:
        """A row for each part, for a new cell."""

    def _first_rows(self, model: str, run: Run[Message]) -> list[Floats]:
        if run.cell.rows:
            try:
                return self._carry_over(model, run)
            except StateError as error:  # one cell must not hold up its partition
                log.error("The %s agent starts %r afresh: %s", self.name, run.cell_id, error)
        return self._start(model, run)

    def _load(self, model: str, runs: list[Run[Message]], seldom: int | None = None) -> list[Any]:
        """For each part, the states of these cells: an array, or for the part `seldom` a `Seldom`."""
        layouts = self._layouts(model)
        for run in runs:
            if run.cell.layouts != layouts:
                run.cell.rows = tuple(row.astype(STORED_FLOAT).tobytes() for row in self._first_rows(model, run))
                run.cell.layouts = layouts
        parts = zip(*[run.cell.rows for run in runs], strict=True)
        return [Seldom(rows) if index == seldom else _stacked(rows) for index, rows in enumerate(parts)]

    def _save(self, runs: list[Run[Message]], states: Sequence[Any]) -> None:
        for run in runs:  # first, so that the new rows get memory that is still in the cache
            run.cell.rows = ()
        rows = [part.rows if type(part) is Seldom else _unstacked(part) for part in states]
        for run, own in zip(runs, zip(*rows, strict=True), strict=True):
            run.cell.rows = own


def saved_rows(cell: Cell) -> dict[str, Floats]:
    """A copy of each of the cell's states, by its layout."""
    return {
        layout: np.frombuffer(row, STORED_FLOAT).copy() for layout, row in zip(cell.layouts, cell.rows, strict=True)
    }


def _retire(batch: Batch[Any]) -> None:
    for run in batch.runs:
        if run.retires:
            run.cell.retire()


def _note_heard(shard: Shard, runs: Mapping[str, Run[Message]]) -> None:
    for cell_id in runs.keys() & shard.unheard if shard.unheard else ():
        runs[cell_id].resumed = True
        shard.unheard.remove(cell_id)
    shard.retiring.update(cell_id for cell_id, run in runs.items() if run.retires)
    shard.changed.update(runs)
    shard.unpublished.update(runs)
