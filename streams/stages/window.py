"""The window agent's work: `Soc` messages in; a `Window` message for each, and `Soh` messages when they are due."""

import sys
import time
import zlib
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
from aiokafka import ConsumerRecord

from estimators.flags import Flag, flag_names
from estimators.health import HealthEstimates, HealthEstimator, evidence_names, reason_text
from estimators.health.estimates import ADDED_COLUMNS
from estimators.interface import Floats, Ints
from estimators.methods.slm import WindowLearner
from estimators.model import Model
from streams.kafka.topics import Topics
from streams.messages.decoding import Refusal
from streams.messages.types import SCHEMA_VERSION, Name, Offset, Series, Soh, Window, WindowSeries
from streams.stages.latest import note_health
from streams.stages.naming import ModelNames
from streams.stages.observer import BatchReport
from streams.stages.stage import Columns, Outcome, Run, Stage, encode, saved_rows
from streams.stages.state import Cell


class _Series(msgspec.Struct, gc=False):
    time_s: list[float | None]
    voltage_v: list[float | None]
    current_a: list[float | None]
    temperature_c: list[float | None]
    soc: list[float]
    soc_std: list[float]
    chemistry: list[str | None] | None = None

    def __post_init__(self) -> None:
        if not self.soc or any(
            each is not None and len(each) != len(self.soc) for each in msgspec.structs.astuple(self)
        ):
            raise ValueError("its arrays must be equally long and not empty")


class _Labelled(msgspec.Struct, gc=False):
    """The fields of `Soc` that this agent needs. Skipping the rest is much quicker than decoding it."""

    cell_id: Name
    source_offset: Offset
    model: Name
    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    temperature_c: float | None
    soc: float
    soc_std: float
    flags: tuple[str, ...] = ()
    series: _Series | None = None
    cells_in_series: Series | None = None
    current_holds: bool = False
    chemistry: str | None = None


_decode = msgspec.json.Decoder(_Labelled).decode
_OWED_BYTES = 500_000  # so that the state of the largest pack, with them, still fits a record
(_PACK_CHANGED,) = flag_names(Flag.PACK_CHANGED)


def source_of(value: bytes | None) -> tuple[str, int] | None:
    """The cell and source offset of a worker's SoC message."""
    try:
        message = _decode(value or b"")
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    return message.cell_id, message.source_offset


def owe(cell: Cell, values: Sequence[bytes]) -> None:
    """Put SoC messages into a cell's state, to be applied unanswered before its next. Offsets then no longer matter."""
    lines = [*_owed_lines(cell), *(encode(_decode(value)) for value in values)]
    while len(packed := zlib.compress(b"\n".join(lines))) > _OWED_BYTES and len(lines) > 1:
        del lines[: len(lines) // 2]  # the estimators take what is left out as a gap
    cell.owed = packed


def _owed_lines(cell: Cell) -> list[bytes]:
    return zlib.decompress(cell.owed).split(b"\n") if cell.owed else []


class WindowStage(Stage[_Labelled]):
    """Runs the sliding-window learner, with the SoC agent's estimates as its labels, and the health estimator."""

    name = "window"

    def __init__(self, topics: Topics, models: Mapping[str, Model], end_of_life: float) -> None:
        self._topics = topics
        self._learners = {
            name: (WindowLearner(model), HealthEstimator(model, end_of_life)) for name, model in models.items()
        }
        # The limit on cells is the SoC agent's: none gets here that it has refused.
        super().__init__(
            topics.soc, topics.window_state, topics.rejected, ModelNames(models), self._learners, sys.maxsize
        )

    def _read(self, record: ConsumerRecord) -> tuple[_Labelled, str, int, str | None, int]:
        try:
            message = _decode(record.value or b"")
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise Refusal("broken_json", f"not a worker's SoC message: {error}") from None
        count = len(message.series.soc) if message.series else 1
        return message, message.cell_id, message.source_offset, message.model, count

    def _is_another_battery(self, cell: Cell, message: _Labelled, record: ConsumerRecord) -> bool:
        return _PACK_CHANGED in message.flags

    def _carry_over(self, model: str, cell: Cell) -> list[Floats]:
        (learner, health), saved = self._learners[model], saved_rows(cell)
        if learner.layout not in saved:  # its window soon refills
            saved[learner.layout], cell.retrains = learner.start(1)[0], 0
        if health.layout not in saved:
            saved[health.layout] = health.adopt(saved[cell.layouts[-1]])
        return [saved[learner.layout], saved[health.layout]]

    def _advance(self, model: str, runs: list[Run[_Labelled]], outcome: Outcome) -> None:
        columns, labels, label_std = Columns(), [], []
        for run in runs:
            if run.cell.owed:
                owed, run.cell.owed = [(0, _decode(line)) for line in _owed_lines(run.cell)], b""
                earlier = Run(run.partition, run.cell_id, run.cell, model, owed)
                self._advance(model, [earlier], Outcome(BatchReport(self.name)))
            for _, message in run.messages:
                columns.add(message, message.series)
                if message.series:
                    labels += message.series.soc
                    label_std += message.series.soc_std
                else:
                    labels.append(message.soc)
                    label_std.append(message.soc_std)
            columns.end_cell()
        samples, report = columns.samples(), outcome.report
        (learner, estimator), (windows, histories) = self._learners[model], self._load(model, runs)
        began_s = time.perf_counter()
        windows, learned = learner.step(windows, samples, np.array(labels), np.array(label_std))
        report.retrain_s += time.perf_counter() - began_s
        histories, health = estimator.step(histories, samples, _families(estimator, runs))
        self._save(model, runs, (windows, histories))

        soc, soc_std, voltage, residual = (
            column.tolist() for column in (learned.soc, learned.soc_std, learned.voltage_v, learned.residual_v)
        )
        retrains, due = learned.retrains.tolist(), np.flatnonzero(health.updated).tolist()[::-1]
        newest, end = {}, 0
        for run in runs:
            cell_id, key = run.cell_id, run.cell_id.encode()
            window_outputs = outcome.outputs[self._topics.window, run.partition]
            for offset, message in run.messages:
                first, series = end, None
                if message.series:
                    rows = slice(first, end := first + len(message.series.soc))
                    series = WindowSeries(
                        message.series.time_s, soc[rows], soc_std[rows], voltage[rows], residual[rows], retrains[rows]
                    )
                else:
                    end += 1
                last = end - 1
                figures = (columns.time_s[last], soc[last], soc_std[last], voltage[last], residual[last])
                result = Window(SCHEMA_VERSION, cell_id, offset, *figures, retrains[last], series)
                window_outputs.append((offset, key, encode(result)))
                while due and due[-1] < end:
                    row = due.pop()
                    newest[cell_id] = update = _soh(cell_id, offset, row - first, columns.time_s[row], health, row)
                    outcome.outputs[self._topics.soh, run.partition].append((offset, key, encode(update)))
                    note_health(run.cell, update)
            if run.resumed:  # for the metrics, which would else lack this cell's health for up to a cycle
                newest[cell_id] = _soh(cell_id, offset, last - first, columns.time_s[last], health, last)
                if not run.cell.newest:  # release 0.1.0 did not keep it
                    note_health(run.cell, newest[cell_id])
            report.retrains += max(retrains[end - 1] - run.cell.retrains, 0)
            run.cell.retrains = retrains[end - 1]
        report.soh = [*report.soh, *newest.values()]


def _families(estimator: HealthEstimator, runs: list[Run[_Labelled]]) -> Ints | None:
    """On a model of any chemistry, what the SoC agent took each sample's battery for, or -1."""
    if not estimator.families:
        return None
    names: list[str | None] = []
    for run in runs:
        for _, message in run.messages:
            series = message.series
            names += (series.chemistry or [None] * len(series.soc)) if series else [message.chemistry]
    indices = {name: index for index, name in enumerate(estimator.families)}
    return np.array([indices.get(name or "", -1) for name in names], np.int64)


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
