"""Scores estimators on logs. They see the measurements only; the reference serves to score them afterwards."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from cellgauge.estimation import health_of
from cellgauge.output.intervals import Z_95
from cellgauge.output.thinning import Trace
from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.flags import SENSOR_FAULTS, Flag, flag_names
from estimators.frames import counted, data_frame
from estimators.health import HealthEstimates, HealthEstimator
from estimators.interface import Estimates, Floats, Recording
from estimators.methods.learning.forms import published_in
from estimators.model import Model
from estimators.models.labelling import label
from estimators.registry import REGISTRY
from estimators.signals import steps_of

if TYPE_CHECKING:
    import pandas

FAVOURS_COUNTING = "favours estimators that count charge"
"""The words of every note on a reference that was made by counting."""
_COUNT_STRETCHES, _COUNT_TOLERANCE = 10, 0.03
"""A reference is a count if, over most of so many stretches, it follows the charge to within this share."""
CONVERGED_ERROR, CONVERGED_S = 0.02, 300.0
"""An estimate has converged once its error stays within this share of the capacity for this long."""
_CHUNK = 50_000  # samples for each step: few enough to move the progress bar, and enough to hide a call's fixed cost
_WARM_UP_SAMPLES = 500  # enough for every method to reach each of its compiled loops
_FLAT_VARIANCE = 1e-8  # a reference whose standard deviation is under 0.01 points leaves R² nothing to explain
_WORTH_TELLING = SENSOR_FAULTS | Flag.TEMPERATURE_OUT_OF_RANGE | Flag.RATE_OUT_OF_RANGE | Flag.GAP


class Score(NamedTuple):
    """Errors are in points, which are hundredths of the capacity. NaN means that a figure cannot be had."""

    rmse_points: float = math.nan
    mean_error_points: float = math.nan
    max_error_points: float = math.nan
    r2: float = math.nan
    coverage: float = math.nan
    half_width_points: float = math.nan
    converge_s: float = math.nan
    converged_logs: int = 0
    scored_logs: int = 0
    microseconds_per_sample: float = math.nan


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
    health = HealthEstimator(model, end_of_life)
    labelled = _with_references(recordings, model.capacity_ah, notes)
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
            source = "log" if _has_reference(given) else "self-labelled" if _has_reference(recording) else "none"
            if source != "none" and not found.scored_logs:
                notes.append(f"{recording.name}: not scored, as it has no reference from 0 to 1 after {settle_s:g} s.")
            healths = health_of(health, recording)
            logs.append(LogResult(recording, source, scores, traces, healths, flag_names(flags & _WORTH_TELLING)))
    if counts := [log.recording.name for log in logs if log.reference == "log" and _is_a_count(model, log.recording)]:
        notes.append(
            f"The reference SoC of {counts[0]}{f' and {len(counts) - 1} more' * (len(counts) > 1)} follows the charge "
            f"counted from the log's own current. That {FAVOURS_COUNTING}, most of all from a known start, and cannot "
            "show a fault of the current sensor. Compare them from a wrong start too."
        )
    overall = {each.name: _overall([log.scores[each.name] for log in logs], recordings) for each in estimators}
    ranking = dict(sorted(overall.items(), key=lambda item: np.nan_to_num(item[1].rmse_points, nan=math.inf)))
    return Evaluation(model, ranking, logs, notes, initial_soc, settle_s)


def score(estimates: Estimates, reference: Floats, elapsed_s: Floats, settle_s: float = 0.0) -> Score:
    """One log's figures. Estimates never leave 0 to 1, so rows whose reference does are not scored."""
    half_width, errors = Z_95 * estimates.soc_std, np.abs(estimates.soc - reference)
    known = (reference >= 0) & (reference <= 1)
    scored = known & (elapsed_s >= settle_s)
    if not scored.any():
        return Score(half_width_points=100 * float(half_width.mean()))
    error, variance = errors[scored], float(reference[scored].var())
    square, converge_s = float(np.mean(error**2)), _converge_s(errors[known], elapsed_s[known])
    return Score(
        rmse_points=100 * math.sqrt(square),
        mean_error_points=100 * float(error.mean()),
        max_error_points=100 * float(error.max()),
        r2=1 - square / variance if variance > _FLAT_VARIANCE else math.nan,
        coverage=float(np.mean(error <= half_width[scored])),
        half_width_points=100 * float(half_width[scored].mean()),
        converge_s=converge_s,
        converged_logs=int(not math.isnan(converge_s)),
        scored_logs=1,
    )


def _converge_s(errors: Floats, elapsed_s: Floats) -> float:
    """When the error first comes within bounds and stays there for `CONVERGED_S`, or for half of a shorter log."""
    edges = np.flatnonzero(np.diff(errors <= CONVERGED_ERROR, prepend=False, append=False))
    began_s, ended_s = elapsed_s[edges[::2]], elapsed_s[edges[1::2] - 1]
    stays = ended_s - began_s >= min(CONVERGED_S, (elapsed_s[-1] - elapsed_s[0]) / 2)
    return float(began_s[stays][0] - elapsed_s[0]) if stays.any() else math.nan


def _overall(scores: Sequence[Score], recordings: Sequence[Recording]) -> Score:
    """Each scored log counts the same, however long it is."""
    scored = [each for each in scores if each.scored_logs] or scores
    means = np.ma.masked_invalid(np.array(scored)).mean(axis=0).filled(math.nan)
    speeds = [each.microseconds_per_sample for each in scores]
    return Score._make(means.tolist())._replace(
        max_error_points=max(each.max_error_points for each in scored),
        converged_logs=sum(each.converged_logs for each in scores),
        scored_logs=sum(each.scored_logs for each in scores),
        microseconds_per_sample=float(np.average(speeds, weights=[len(each) for each in recordings])),
    )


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


def _has_reference(recording: Recording) -> bool:
    return bool(np.isfinite(recording.soc).any())


def _is_a_count(model: Model, recording: Recording) -> bool:
    """Whether the reference moves with the counted charge, on whatever capacity. Stretches forgive its resets."""
    steps = steps_of(model, recording)
    known = np.isfinite(soc := recording.soc[steps.rows])
    soc, charge_ah = soc[known], steps.charge_ah.cumsum()[known]
    if len(soc) <= _COUNT_STRETCHES:
        return False
    # Stretches of equal throughput, so that rests weigh nothing.
    moved_ah = np.abs(np.diff(charge_ah, prepend=charge_ah[0])).cumsum()
    ends = np.searchsorted(moved_ah, np.linspace(0, moved_ah[-1], _COUNT_STRETCHES + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        per_ah = np.diff(soc[ends]) / np.diff(charge_ah[ends])
        if not len(per_ah := per_ah[np.isfinite(per_ah)]):
            return False
        return bool(np.median(np.abs(per_ah / np.median(per_ah) - 1)) < _COUNT_TOLERANCE)


def _with_references(recordings: Sequence[Recording], capacity_ah: float, notes: list[str]) -> list[Recording]:
    """Logs without a reference label themselves where they can, each alone, so that one cannot spoil another."""
    labelled, failures = [], []
    lines: list[str] = []
    for recording in recordings:
        told: list[str] = []
        try:
            labelled += label([recording], capacity_ah, told.append)
            lines += told
        except DataError as error:
            labelled.append(replace(recording, soc=np.full(len(recording), np.nan)))
            failures.append((recording.name, str(error)))
    if lines:
        notes.append(
            "Logs with no reference SoC are self-labelled: by counting their own current from a full or empty point. "
            f"That shares any fault of the current sensor or the capacity, and {FAVOURS_COUNTING}."
        )
        notes += lines
    for reason in dict.fromkeys(reason for _, reason in failures):
        names = ", ".join(name for name, why in failures if why == reason)
        notes.append(f"No reference SoC, so no errors or rank, for {names}. Self-labelling failed: {reason}")
    return labelled
