"""What the two agents share: from a batch of records to runs of samples for each cell, and back to messages."""

import logging
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import msgspec
import numpy as np
from aiokafka import ConsumerRecord

from estimators.errors import StateError
from estimators.interface import Floats, Samples, mean_cell_v
from streams.messages.decoding import Refusal
from streams.messages.types import MAX_MESSAGE_BYTES, SCHEMA_VERSION, KeyValue, Rejected
from streams.stages.naming import ModelNames
from streams.stages.observer import Agent, BatchReport
from streams.stages.state import STORED_FLOAT, Cell, Shard, mark_of

Message = TypeVar("Message")
encode = msgspec.json.Encoder().encode
_REJECTED_KEY_BYTES = 1024  # holds any valid cell id, and keeps a rejection within a topic's limit of size

log = logging.getLogger(__name__)


class Stateful(Protocol):
    """An estimator, window learner or health estimator."""

    @property
    def layout(self) -> str: ...
    def start(self, count: int) -> Floats: ...


@dataclass(slots=True)
class Run(Generic[Message]):
    """One cell's new messages in a batch, each with its offset in the samples topic."""

    partition: int
    cell_id: str
    cell: Cell
    model: str
    messages: list[tuple[int, Message]]
    resumed: bool = False
    """Whether these are its first messages since its state was restored."""
    afresh: bool = False
    """Whether its first message is of another battery than those before, whose state is gone."""


@dataclass
class Outcome:
    """The answer to a batch: for each topic and partition, records that stand beside the offset of their cause."""

    report: BatchReport
    outputs: dict[tuple[str, int], list[tuple[int, bytes | None, bytes]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def records(self, topic: str, partition: int) -> Iterator[KeyValue]:
        return ((key, value) for _, key, value in sorted(self.outputs[topic, partition], key=lambda output: output[0]))


class Stage(ABC, Generic[Message]):
    """An agent's work without any I/O. Equal input gives equal bytes out, however it is cut into batches."""

    name: Agent

    def __init__(
        self,
        source: str,
        changelog: str,
        rejected: str,
        names: ModelNames,
        parts: Mapping[str, Sequence[Stateful]],
        max_cells: int,
    ) -> None:
        self.source, self.changelog, self._rejected = source, changelog, rejected
        self._parts, self._max_cells = parts, max_cells
        self.names = names
        self._layouts = {model: tuple(part.layout for part in each) for model, each in parts.items()}

    def process(self, shards: Mapping[int, Shard], batches: Mapping[int, Sequence[ConsumerRecord]]) -> Outcome:
        """Advance cells by the records of some partitions. `shards` are all that the agent holds."""
        outcome = Outcome(BatchReport(self.name, messages_in=sum(map(len, batches.values()))))
        runs = [run for number, batch in batches.items() for run in self._gather(shards, number, batch, outcome)]
        for model in self._parts:
            if chosen := [run for run in runs if run.model == model]:
                self._advance(model, chosen, outcome)
        return outcome

    def _gather(
        self, shards: Mapping[int, Shard], partition: int, records: Sequence[ConsumerRecord], outcome: Outcome
    ) -> Iterable[Run[Message]]:
        """Sort one partition's records into runs, leaving out what is refused or already applied."""
        runs: dict[str, Run[Message]] = {}
        report, shard, now_s, is_input = outcome.report, shards[partition], time.time(), self.name == "soc"
        room = self._max_cells - sum(len(each.cells) for each in shards.values())
        for record in records:
            try:
                message, cell_id, offset, named, count = self._read(record)
                report.samples_in += count
                cell, run = shard.cells.get(cell_id), runs.get(cell_id)
                if cell.holds(offset) if cell else shard.holds(cell_id, offset):
                    report.repeats += 1
                    continue
                model = named or (cell.model if cell else None) or self.names.default
                if model not in self._parts:
                    model = self.names.stand_in(model, cell, run.model if run else None, is_input and bool(named))
                if cell is None:
                    if room <= 0:
                        raise Refusal("too_many_cells", f"this worker holds its limit of {self._max_cells} cells")
                    moves = shard.left.pop(cell_id).moves if cell_id in shard.left else 0
                    cell = shard.cells[cell_id] = Cell(born_ms=max(record.timestamp, 1), moves=moves)
                    room -= 1
                afresh = self._is_another_battery(cell, message, record)
            except Refusal as refusal:
                report.rejects = {**report.rejects, refusal.reason: report.rejects.get(refusal.reason, 0) + 1}
                outcome.outputs[self._rejected, partition].append(_rejection(record, refusal))
                continue
            cell.offset, cell.seen_s, cell.model = offset, now_s, named or cell.model
            if is_input:
                cell.messages, cell.mark = cell.messages + 1, mark_of(record.value)
            report.samples_out += count
            if run is not None and run.model == model and not afresh:
                run.messages.append((offset, message))
                continue
            if run is not None:  # the cell changes here, so what came before must be applied first
                self._advance(run.model, [run], outcome)
            if afresh:
                cell.layouts, cell.rows, cell.retrains, cell.pack_layout, cell.pack = (), (), 0, "", b""
                cell.newest = cell.owed = b""
            runs[cell_id] = Run(partition, cell_id, cell, model, [(offset, message)], afresh=afresh)
        for cell_id in runs.keys() & shard.unheard if shard.unheard else ():
            runs[cell_id].resumed = True
            shard.unheard.remove(cell_id)
        shard.changed.update(runs)
        return runs.values()

    @abstractmethod
    def _read(self, record: ConsumerRecord) -> tuple[Message, str, int, str | None, int]:
        """The message, its cell, offset in the samples topic, model and number of samples; or raise `Refusal`."""

    @abstractmethod
    def _is_another_battery(self, cell: Cell, message: Message, record: ConsumerRecord) -> bool:
        """Whether a new message shows that the cell's id has passed to a pack of another size; or raise `Refusal`."""

    @abstractmethod
    def _advance(self, model: str, runs: list[Run[Message]], outcome: Outcome) -> None:
        """Step the cells of one model, and add their results to `outcome`."""

    @abstractmethod
    def _carry_over(self, model: str, cell: Cell) -> list[Floats]:
        """A row for each part, from state that was made by other estimators or another model."""

    def _start(self, model: str, run: Run[Message]) -> list[Floats]:
        return [part.start(1)[0] for part in self._parts[model]]

    def _first_rows(self, model: str, run: Run[Message]) -> list[Floats]:
        if run.cell.rows:
            try:
                return self._carry_over(model, run.cell)
            except StateError as error:  # one cell must not hold up its partition
                log.error("The %s agent starts %r afresh: %s", self.name, run.cell_id, error)
        return self._start(model, run)

    def _load(self, model: str, runs: list[Run[Message]]) -> list[Floats]:
        """For each part, the states of these cells."""
        layouts = self._layouts[model]
        for run in runs:
            if run.cell.layouts != layouts:
                run.cell.rows = tuple(row.astype(STORED_FLOAT).tobytes() for row in self._first_rows(model, run))
        return [
            np.frombuffer(bytearray().join([run.cell.rows[index] for run in runs]), STORED_FLOAT).reshape(len(runs), -1)
            for index in range(len(layouts))
        ]

    def _save(self, model: str, runs: list[Run[Message]], states: Sequence[Floats]) -> None:
        layouts = self._layouts[model]
        rows = [map(np.ndarray.tobytes, part.astype(STORED_FLOAT, copy=False)) for part in states]
        for run, own in zip(runs, zip(*rows, strict=True), strict=True):
            run.cell.layouts, run.cell.rows = layouts, own


def saved_rows(cell: Cell) -> dict[str, Floats]:
    """A copy of each of the cell's states, by its layout."""
    return {
        layout: np.frombuffer(row, STORED_FLOAT).copy() for layout, row in zip(cell.layouts, cell.rows, strict=True)
    }


class Columns:
    """Measurements of many cells, end to end, as lists in which None stands for NaN."""

    def __init__(self) -> None:
        self.time_s: list[Any] = []
        self.voltage_v: list[Any] = []
        self.current_a: list[Any] = []
        self.temperature_c: list[Any] = []
        self._bounds = [0]
        self._unusual: list[tuple[slice, int, bool]] = []
        """The rows of each message that is a pack's or whose current holds, with its count of cells and that flag."""

    def add(self, message: Any, frame: Any | None) -> None:
        """Take a message's `frame` of samples, or else the one sample that it is."""
        first = len(self.time_s)
        if frame is None:
            self.time_s.append(message.time_s)
            self.voltage_v.append(message.voltage_v)
            self.current_a.append(message.current_a)
            self.temperature_c.append(message.temperature_c)
        else:
            self.time_s += frame.time_s
            self.voltage_v += frame.voltage_v
            self.current_a += frame.current_a
            self.temperature_c += frame.temperature_c or [None] * len(frame.time_s)
        if message.cells_in_series or message.current_holds:
            self._unusual.append((slice(first, len(self.time_s)), message.cells_in_series or 1, message.current_holds))

    def end_cell(self) -> None:
        self._bounds.append(len(self.time_s))

    def samples(self) -> Samples:
        """Of a pack, its mean cell's."""
        time, voltage, current, temperature = (
            np.array(column, np.float64) for column in (self.time_s, self.voltage_v, self.current_a, self.temperature_c)
        )
        samples = Samples(time, voltage, current, temperature, np.array(self._bounds, np.int64))
        if not self._unusual:
            return samples
        counts, holds = np.ones(len(time), np.int64), np.zeros(len(time), np.bool_)
        for rows, cells_in_series, current_holds in self._unusual:
            counts[rows], holds[rows] = cells_in_series, current_holds
        return samples._replace(voltage_v=mean_cell_v(voltage, counts), current_holds=holds)


def _rejection(record: ConsumerRecord, refusal: Refusal) -> tuple[int, bytes | None, bytes]:
    key = record.key and record.key[:_REJECTED_KEY_BYTES]
    value = record.value and record.value[:MAX_MESSAGE_BYTES]
    place = (record.topic, record.partition, record.offset)
    truncated = (key, value) != (record.key, record.value)
    return (
        record.offset,
        key,
        encode(Rejected(SCHEMA_VERSION, refusal.reason, refusal.detail, *place, key, value, truncated)),
    )
