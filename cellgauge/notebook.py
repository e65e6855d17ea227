"""`fit` and `evaluate` for logs in any form. The layers that do the work take recordings only."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cellgauge.logs import Logs, ReadOptions, as_recordings
from cellgauge.logs.whole import as_list, warn_caller, warn_notes
from estimators.interface import Report
from estimators.methods.learning.forms import DEFAULT_FORM
from estimators.model import Model
from estimators.models.series import checked_mean_cell

if TYPE_CHECKING:
    from cellgauge.evaluation import Evaluation
    from estimators.training import Options


def fit(
    recordings: Logs,
    capacity_ah: float,
    estimators: Sequence[str] | None = None,
    report: Report = lambda line: None,
    options: "Options | None" = None,
    chemistry: str = "auto",
    *,
    form: str = DEFAULT_FORM,
    read_options: ReadOptions | None = None,
    initial_soh: float | None = None,
    capacities: Any = None,
) -> Model:
    """Fit a model of one cell type: its circuit, the named estimators and, if the logs show ageing, its health.

    Args:
        recordings: A log or a list of logs, each a `Recording`, a path or a table. A pack counts as its mean cell.
            Laboratory logs with no reference SoC label themselves. Field logs are streamed, and teach the type's curve,
            resistances and ageing jointly.
        capacity_ah: The rated capacity, in Ah.
        estimators: Their names, such as `["fused"]`; by default all, which takes minutes.
        report: Takes lines of progress, the errors measured, and what the logs lack.
        options: Keyword arguments for each estimator's fit, by its name, as in `{"xgboost": {"form": "paper"}}`.
        chemistry: The starter that a fleet's model begins from.
        form: "paper" fits each learned method in its published form, unless its `options` name another.
        read_options: Overrides of the reader's decisions, for paths and tables.
        initial_soh: Each battery's SoH at its first sample: 1 if they were new. The logs are then field logs.
        capacities: A table of capacity tests, with `cell`, `time_s` or `date`, and `capacity_ah`: a path, a data frame
            or a dict of columns. The logs are then field logs.

    Returns:
        The model. The same arguments give the same one.

    Raises:
        DataError: A log cannot be read, the capacity or an option is impossible, or the logs would give a wrong model.
        ModelError: An estimator's name is unknown.
    """
    from cellgauge.forecasting.reading import read_tests
    from cellgauge.logs.sources import as_sources
    from estimators import training

    logs = as_sources(as_list(recordings), read_options, warn_notes)
    names, lone_name = (
        [estimators] if isinstance(estimators, str) else estimators,
        logs[0].name if len(logs) == 1 else None,
    )
    tests = [] if capacities is None else read_tests(capacities, capacity_ah, read_options, lone_name, warn_caller)
    return training.fit(
        logs, capacity_ah, names, report, options, chemistry, form=form, initial_soh=initial_soh, tests=tests
    )


def evaluate(
    recordings: Logs,
    model: Model,
    estimators: Sequence[str] = (),
    *,
    initial_soc: float | None = None,
    settle_s: float = 0.0,
    end_of_life: float = 0.7,
    read_options: ReadOptions | None = None,
) -> "Evaluation":
    """Run estimators on logs, and rank them against the reference SoC, which they do not see.

    A reference that was made by counting charge favours estimators that count. That gives a `UserWarning`.

    Args:
        recordings: A log or a list of logs, each a `Recording`, a path or a table. One with no reference SoC labels
            itself where it can. The model may come first instead, and the logs second.
        model: A model that was not fitted on these logs.
        estimators: Their names; by default, all that the model holds.
        initial_soc: A hint for the first sample of every log, from 0 to 1. Give a wrong one to test recovery.
        settle_s: So many seconds at the start of each log are not scored.
        end_of_life: The SoH, as a fraction, at which remaining life is zero.
        read_options: Overrides of the reader's decisions, for paths and tables.

    Returns:
        The ranking, each log's scores and health, and notes on what could not be run or scored.

    Raises:
        DataError: A log is empty or cannot be read, no cell can have its voltage, or `initial_soc` or `end_of_life` is
            out of range.
        ModelError: The model lacks a named estimator, or holds none.
    """
    from cellgauge import evaluation
    from cellgauge.estimation import checked_model

    if isinstance(recordings, Model):
        recordings, model = model, recordings
    model, names = checked_model(model), [estimators] if isinstance(estimators, str) else estimators
    logs = as_recordings(recordings, read_options)
    for log in logs:
        checked_mean_cell(log)
    found = evaluation.evaluate(model, logs, names, initial_soc=initial_soc, settle_s=settle_s, end_of_life=end_of_life)
    for note in found.notes:
        if evaluation.FAVOURS_COUNTING in note:
            warn_caller(note)
    return found
