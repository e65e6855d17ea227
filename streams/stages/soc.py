"""The SoC agent's work: samples and frames in, one `Soc` message out for each."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from aiokafka import ConsumerRecord

from estimators.estimator import Estimator
from estimators.flags import flag_names
from estimators.interface import Floats
from estimators.model import Model
from streams.kafka.topics import Topics
from streams.messages.decoding import Refusal, decode_input
from streams.messages.types import SCHEMA_VERSION, Frame, Other, OtherSeries, Sample, Soc, SocSeries
from streams.stages.stage import Columns, Outcome, Run, Stage, encode, saved_rows
from streams.stages.state import Cell

_QUOTED_LENGTH = 200  # characters of an unknown model's name in a rejection; more than any valid name has


class SocStage(Stage[Sample | Frame]):
    """Runs `estimators[0]`, and the others beside it. The first of `models` is for cells that name none.

    `cells_in_series` is for messages that neither state nor show theirs.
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
        self._output = topics.soc
        super().__init__(topics.samples, topics.soc_state, topics.rejected, self._estimators, max_cells)

    def _read(self, record: ConsumerRecord) -> tuple[Sample | Frame, str, int, str | None, int]:
        message = decode_input(record.key, record.value)
        if message.model is not None and message.model not in self._estimators:
            raise Refusal("unknown_model", f"this worker has no model {message.model[:_QUOTED_LENGTH]!r}")
        if message.cells_in_series is None:
            message.cells_in_series = self._cells_in_series
            if self._cells_in_series is None and not (message.min_cell_v is None and message.max_cell_v is None):
                raise Refusal(
                    "missing_field", "min_cell_v and max_cell_v need cells_in_series, or a worker with --series"
                )
        count = len(message.time_s) if isinstance(message, Frame) else 1
        return message, message.cell_id, record.offset, message.model, count

    def _start(self, model: str, run: Run[Sample | Frame]) -> list[Floats]:
        return [each.start(1, run.messages[0][1].initial_soc)[0] for each in self._estimators[model]]

    def _carry_over(self, model: str, cell: Cell) -> list[Floats]:
        saved = saved_rows(cell)
        published = saved[cell.layouts[0]]
        return [
            saved[each.layout] if each.layout in saved else each.adopt(published) for each in self._estimators[model]
        ]

    def _advance(self, model: str, runs: list[Run[Sample | Frame]], outcome: Outcome) -> None:
        columns = Columns()
        for run in runs:
            for _, message in run.messages:
                columns.add(message, message if type(message) is Frame else None)
            columns.end_cell()
        samples, estimators = columns.samples(), self._estimators[model]
        stepped = [each.step(states, samples) for each, states in zip(estimators, self._load(model, runs), strict=True)]
        self._save(model, runs, [states for states, _ in stepped])

        chosen = stepped[0][1]
        soc, soc_std = chosen.soc.tolist(), chosen.soc_std.tolist()
        flags = list(map(flag_names, chosen.flags.tolist()))
        beside = [
            (each.name, found.soc.tolist(), found.soc_std.tolist())
            for each, (_, found) in zip(estimators[1:], stepped[1:], strict=True)
        ]
        newest, end = [], 0
        for run in runs:
            key, outputs = run.cell_id.encode(), outcome.outputs[self._output, run.partition]
            for offset, message in run.messages:
                series = None
                if isinstance(message, Frame):
                    rows = slice(end, end := end + len(message.time_s))
                    series = SocSeries(
                        message.time_s,
                        message.voltage_v,
                        message.current_a,
                        columns.temperature_c[rows],
                        soc[rows],
                        soc_std[rows],
                        flags[rows],
                        {name: OtherSeries(values[rows], stds[rows]) for name, values, stds in beside} or None,
                    )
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
                )
                outputs.append((offset, key, encode(result)))
            newest.append(result)

        report = outcome.report
        report.soc = [*report.soc, *newest]
        report.flags = counted = Counter(report.flags)
        for bits, count in zip(*np.unique(chosen.flags[chosen.flags != 0], return_counts=True), strict=True):
            counted.update(dict.fromkeys(flag_names(int(bits)), int(count)))
