"""Estimate logs: a whole recording at once, or a file of any length chunk by chunk."""

from itertools import pairwise
from typing import TypeVar

import numpy as np

from cellgauge.logs import Chunk, Log, ReadOptions, as_recording
from cellgauge.packs import PackLog
from estimators.battery import Advanced, BatteryEstimator
from estimators.errors import ModelError
from estimators.frames import RowLabels, Widened
from estimators.health import HealthEstimates
from estimators.interface import Estimates, Ints, Recording, Samples, mean_cell_v
from estimators.model import Model
from estimators.models.series import checked_mean_cell
from estimators.packs import PackEstimates
from estimators.registry import DEFAULT

Columns = TypeVar("Columns", Estimates, HealthEstimates, PackEstimates)


class _LabelledEstimates(Estimates):
    """With the labels of its log's rows beside the tuple, where `to_pandas` finds them."""


class _LabelledPackEstimates(PackEstimates):
    """Likewise."""


def _labelled(columns: Columns, recording: Recording) -> Columns:
    vars(columns)["labels"] = recording.labels or RowLabels(recording.time_s, "time_s")
    return columns


def checked_model(model: Model) -> Model:
    """The model. Raises `ModelError` if it is something else, such as its folder's name or the log."""
    if not isinstance(model, Model):
        raise ModelError(
            f"after the log comes a model from starter_model, fit or load_model, not a {type(model).__name__}"
        )
    return model


def estimate(
    recording: Log,
    model: Model,
    estimator: str = DEFAULT,
    initial_soc: float | None = None,
    *,
    read_options: ReadOptions | None = None,
    initial_soh: float | None = None,
) -> Estimates:
    """The SoC of a cell, or of a pack's mean cell, at every row of its log.

    Args:
        recording: A `Recording`, or a path or table that `read_log` takes. Its reference SoC is not used.
        model: A fitted or starter model of the cell type.
        estimator: A name from `estimators.registry.REGISTRY`.
        initial_soc: The SoC at the first row, from 0 to 1: a strong hint, which the voltage may refute.
        read_options: Overrides of the reader's decisions, for a path or a table.
        initial_soh: The SoH at the first row: 1 for a new battery. It is strong evidence, which the log may refute.

    Returns:
        SoC as a fraction, its standard deviation and flags, each row from that row and earlier ones only. The arrays
        are oldest first; `to_pandas()` has the index and the order of the table that was given.

    Raises:
        DataError: The log cannot be read, no cell can have its voltage given the count in series, or the hint is no
            fraction.
        ModelError: The estimator is unknown, or the model was not fitted for it.
    """
    battery, recording = BatteryEstimator(checked_model(model), [estimator]), as_recording(recording, read_options)
    return _labelled(
        _LabelledEstimates(*_whole(battery, recording, initial_soc, initial_soh).charge[0].estimates), recording
    )


def _whole(battery: BatteryEstimator, recording: Recording, soc: float | None, soh: float | None) -> Advanced:
    return battery.advance(battery.start(1, soc, soh), checked_mean_cell(recording).samples)


def estimate_health(
    recording: Log,
    model: Model,
    end_of_life: float = 0.7,
    *,
    read_options: ReadOptions | None = None,
    initial_soh: float | None = None,
) -> HealthEstimates:
    """The health and remaining life of a cell, or of a pack's mean cell, at every row of its log.

    Args:
        recording: A `Recording`, or a path or table that `read_log` takes.
        model: A fitted or starter model of the cell type.
        end_of_life: The SoH, as a fraction, at which remaining life is zero.
        read_options: Overrides of the reader's decisions, for a path or a table.
        initial_soh: The SoH at the first row: 1 for a new battery. It is strong evidence, which the log may refute.

    Returns:
        A row for each of the log's, as from `estimate`. Figures are NaN until there is evidence; `reason` says why.

    Raises:
        DataError: The log cannot be read, no cell can have its voltage, or `end_of_life` is no fraction.
    """
    battery, recording = BatteryEstimator(checked_model(model), (), end_of_life), as_recording(recording, read_options)
    return _labelled(_whole(battery, recording, None, initial_soh).health, recording)


def estimate_pack(
    recording: Log,
    model: Model,
    estimator: str = DEFAULT,
    initial_soc: float | None = None,
    *,
    read_options: ReadOptions | None = None,
    initial_soh: float | None = None,
) -> tuple[Estimates, PackEstimates, PackLog]:
    """As `estimate`, with what the battery can still deliver and, for a pack, each cell against the others.

    Args:
        recording: As for `estimate`, with each cell's voltage, or the lowest and highest, where those were logged.
        model: A fitted or starter model of the cell type.
        estimator: The mean cell's, from `estimators.registry.REGISTRY`.
        initial_soc: The mean cell's SoC at the first row, from 0 to 1: a strong hint.
        read_options: Overrides of the reader's decisions, for a path or a table.
        initial_soh: The SoH at the first row: 1 for a new battery. It is strong evidence, which the log may refute.

    Returns:
        The mean cell's estimates and the pack's, for every row; and the pack's `cells`, `events` and `diagnoses`.

    Raises:
        DataError: As for `estimate`.
        ModelError: Likewise.
    """
    battery, recording = BatteryEstimator(checked_model(model), [estimator]), as_recording(recording, read_options)
    (stepped,), _, described = _whole(battery, recording, initial_soc, initial_soh)
    pack = PackLog(battery.packs, keep_history=True)
    pack.add(recording, described)
    pack.labels = recording.labels
    reserve = _LabelledPackEstimates.of(battery.packs.estimates(described, recording.cells_in_series).columns())
    return _labelled(_LabelledEstimates(*stepped.estimates), recording), _labelled(reserve, recording), pack


class LogEstimation:
    """SoC, health and reserve for the chunks of one log, whose rows may belong to many batteries in any order.

    Attributes:
        packs: Each pack so far, by its id; by None in a log without ids.
        chemistries: On a model of several families, each battery's likeliest so far, by its number.
    """

    def __init__(
        self,
        battery: BatteryEstimator,
        initial_soc: float | None = None,
        initial_soh: float | None = None,
        keep_history: bool = False,
    ) -> None:
        self._battery, self._initial, self._keep_history = battery, (initial_soc, initial_soh), keep_history
        self._numbers: dict[str, int] = {}
        self._states = battery.start(0)
        self.chemistries: dict[int, str] = {}
        self.packs: dict[str | None, PackLog] = {}

    def step(self, chunk: Chunk) -> tuple[Estimates, HealthEstimates, PackEstimates]:
        """One row for each of the chunk's, in its order."""
        numbers = self._cell_numbers(chunk)
        order = np.argsort(numbers, kind="stable")
        cells, lengths = np.unique(numbers, return_counts=True)
        series = chunk.series()
        columns = (chunk.time_s, mean_cell_v(chunk.voltage_v, series), chunk.current_a, chunk.temperature_c)
        time_s, voltage_v, current_a, temperature_c = (column[order] for column in columns)
        samples = Samples.of(time_s, voltage_v, current_a, temperature_c, lengths, chunk.current_holds)
        battery, states = self._battery, [part[cells] for part in self._states]
        (stepped, *_), health, described = battery.advance(states, samples)
        for part, own in zip(self._states, states, strict=True):
            part[cells] = own
        for cell, (first, end) in zip(cells, pairwise(stepped.steps.bounds), strict=True) if battery.families else ():
            if end > first:
                self.chemistries[int(cell)] = battery.families[stepped.family[end - 1]]
        spans = dict(zip(cells.tolist(), pairwise(samples.bounds), strict=True))
        for piece, rows in chunk.batteries("") if series.max() > 1 else ():
            name = None if chunk.cell_ids is None else piece.name
            if name not in self.packs:
                self.packs[name] = PackLog(battery.packs, self._keep_history)
            self.packs[name].add(piece, described[slice(*spans[numbers[rows[0]]])])
        back = np.argsort(order, kind="stable")
        reserve = battery.packs.estimates(described, series, back)
        return rows_of(stepped.estimates, back), rows_of(health, back), reserve

    def _cell_numbers(self, chunk: Chunk) -> Ints:
        if chunk.cell_ids is None:
            numbers = np.zeros(len(chunk), np.int64)
        else:
            numbers = np.array(
                [self._numbers.setdefault(cell, len(self._numbers)) for cell in chunk.cell_ids], np.int64
            )
        if (new := max(len(self._numbers), 1) - len(self._states[0])) > 0:
            self._states = list(
                map(np.concatenate, zip(self._states, self._battery.start(new, *self._initial), strict=True))
            )
        return numbers


def rows_of(columns: Columns, rows: Ints | slice) -> Columns:
    """Some rows of every column."""
    if isinstance(columns, Widened):
        return type(columns).of({name: column[rows] for name, column in columns.columns().items()})
    return type(columns)._make(column[rows] for column in columns)
