"""Runs estimators on logs, and ranks them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from cellgauge.estimation import estimate_health
from cellgauge.evaluation.references import counting_notes, has_reference, with_references
from cellgauge.evaluation.scoring import Score, overall_score, score
from cellgauge.output.thinning import Trace
from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.flags import SENSOR_FAULTS, Flag, flag_names
from estimators.frames import counted, data_frame
from estimators.health import HealthEstimates
from estimators.interface import Estimates, Floats, Recording
from estimators.methods.learning.forms import published_in
from estimators.model import Model
from estimators.registry import REGISTRY
from estimators.signals import steps_of

if TYPE_CHECKING:
    import pandas

_CHUNK = 50_000  # samples for each step: few enough to move the progress bar, and enough to hide a call's fixed cost
_WARM_UP_SAMPLES = 500  # enough for every method to reach each of its compiled loops
_WORTH_TELLING = SENSOR_FAULTS | Flag.TEMPERATURE_OUT_OF_RANGE | Flag.RATE_OUT_OF_RANGE | Flag.GAP


@dataclass(frozen=True)
class LogResult:
    recording: Recording
    """With the reference that was used."""
    reference: str
    """Where that came from: "log", "self-labelled" or "none"."""
    scores: dict[str, Score]
    traces: dict[str, Trace] = field(repr=False)
    health: HealthEstimates
    flags: tuple[str, ...]
    """The faults and unusual conditions that any estimator met."""


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` found.

    Attributes:
        ranking: Each estimator's figures over all logs, lowest RMSE first; as given if no log has a reference.
        logs: For each log its `recording`, `scores` by estimator, `health`, `flags`, and kind of `reference`.
        notes: What could not be run or scored, and what the references cannot show.
    """

    model: Model
    ranking: dict[str, Score]
    logs: list[LogResult]
    notes: list[str]
    initial_soc: float | None
    settle_s: float

    def to_pandas(self) -> "pandas.DataFrame":
        """The ranking, with a row for each estimator. Errors are in points, which are hundredths of the capacity."""
        columns = dict(zip(Score._fields, zip(*self.ranking.values(), strict=True), strict=True))
        return data_frame({"estimator": list(self.ranking)} | columns).set_index("estimator")

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {score.rmse_points:.2f}" for name, score in self.ranking.items())
        logs, notes = counted(len(self.logs), "log"), counted(len(self.notes), "note")
        return f"<Evaluation: {logs}; RMSE in points: {errors}; {notes}>"


def evaluate(
    model: Model,
    recordings: Sequence[Recording],
    names: Sequence[str] = (),
    *,
    initial_soc: float | None = None,
    settle_s: float = 0.0,
    end_of_life: float = 0.7,
    progress: Callable[[float], None] = lambda share: None,
) -> Evaluation:
    """Run estimators on recordings, and rank them against the reference SoC.

    Args:
        model: The cell's model.
        recordings: One for each cell and log. One with no reference SoC labels itself where it can.
        names: The estimators to run; by default, all that the model holds.
        initial_soc: A hint for the first sample of every recording, from 0 to 1.
        settle_s: So many seconds at the start of each recording are not scored.
        end_of_life: The SoH, as a fraction, at which remaining life is zero.
        progress: Is told the share of the work that is done, from 0 to 1.

    Returns:
        The ranking, each recording's scores and health, and notes on what could not be run or scored.

    Raises:
        DataError: There is no recording or an empty one, or `initial_soc` or `end_of_life` is out of range.
        ModelError: The model lacks a named estimator, or holds none.
    """
    if not recordings:
        raise DataError("an evaluation needs at least one log")
    clocks = [_elapsed_s(model, recording) for recording in recordings]
    notes: list[str] = []
    estimators = [Estimator(model, name) for name in dict.fromkeys(names)] or _held(model, notes)
    if published := [each.name for each in estimators if each.name in published_in(model)]:
        notes.append(f"The model holds {', '.join(published)} in the published form.")
    labelled = with_references(recordings, model.capacity_ah, notes)
    for estimator in estimators:  # so that compiling is not timed
        estimator.step(estimator.start(), max(recordings, key=len)[:_WARM_UP_SAMPLES].samples)
    logs, done, total = [], 0, len(estimators) * sum(map(len, recordings))

    def count(samples: int) -> None:
        nonlocal done
        progress((done := done + samples) / total)

    with threadpool_limits(1):
        for given, recording, elapsed_s in zip(recordings, labelled, clocks, strict=True):
            scores, traces, flags = {}, {}, 0
            for estimator in estimators:
                estimates, cpu_s = _run(estimator, recording, initial_soc, count)
                found = score(estimates, recording.soc, elapsed_s, settle_s)
                scores[estimator.name] = found._replace(microseconds_per_sample=1e6 * cpu_s / len(recording))
                traces[estimator.name] = Trace.of(recording, estimates)
                flags |= int(np.bitwise_or.reduce(estimates.flags))
            source = "log" if has_reference(given) else "self-labelled" if has_reference(recording) else "none"
            if source != "none" and not found.scored_logs:
                notes.append(f"{recording.name}: not scored, as it has no reference from 0 to 1 after {settle_s:g} s.")
            healths = estimate_health(recording, model, end_of_life)
            logs.append(LogResult(recording, source, scores, traces, healths, flag_names(flags & _WORTH_TELLING)))
    notes += counting_notes(model, recordings)
    overall = {each.name: overall_score([log.scores[each.name] for log in logs], recordings) for each in estimators}
    ranking = dict(sorted(overall.items(), key=lambda item: np.nan_to_num(item[1].rmse_points, nan=math.inf)))
    return Evaluation(model, ranking, logs, notes, initial_soc, settle_s)


def _run(
    estimator: Estimator, recording: Recording, initial_soc: float | None, count: Callable[[int], None]
) -> tuple[Estimates, float]:
    """The estimates, and the CPU seconds that they took."""
    states, parts, cpu_s = estimator.start(initial_soc=initial_soc), [], 0.0
    for first in range(0, len(recording), _CHUNK):
        samples, began_s = recording[first : first + _CHUNK].samples, time.thread_time()
        states, estimates = estimator.step(states, samples)
        cpu_s += time.thread_time() - began_s
        parts.append(estimates)
        count(len(estimates.soc))
    return Estimates._make(np.concatenate(column) for column in zip(*parts, strict=True)), cpu_s


def _elapsed_s(model: Model, recording: Recording) -> Floats:
    """Time since the first good sample, as the estimators see it."""
    if not len(recording):
        raise DataError(f"{recording.name} has no samples")
    steps, steps_s = steps_of(model, recording), np.zeros(len(recording))
    steps_s[steps.rows] = steps.dt_s
    return steps_s.cumsum()


def _held(model: Model, notes: list[str]) -> list[Estimator]:
    estimators, missing = [], []
    for name in REGISTRY:
        try:
            estimators.append(Estimator(model, name))
        except ModelError as error:
            if name in model.parts:
                notes.append(f"{name} cannot run: {error}")
            else:
                missing.append(name)
    if not estimators:
        raise ModelError("the model holds no SoC estimator; fit one on logs")
    if missing:
        notes.append(f"The model was not fitted for {', '.join(missing)}.")
    return estimators
