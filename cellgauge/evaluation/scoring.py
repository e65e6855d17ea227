"""The figures of one estimator: on a log, and over many."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cellgauge.output.intervals import Z_95
from estimators.interface import Estimates, Floats, Recording

CONVERGED_ERROR, CONVERGED_S = 0.02, 300.0
"""An estimate has converged once its error stays within this share of the capacity for this long."""
_FLAT_VARIANCE = 1e-8  # a reference whose standard deviation is under 0.01 points leaves R² nothing to explain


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


def overall_score(scores: Sequence[Score], recordings: Sequence[Recording]) -> Score:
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
