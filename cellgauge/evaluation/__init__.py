"""Scores estimators on logs. They see the measurements only; the reference serves to score them afterwards."""

from cellgauge.evaluation.ranking import Evaluation, LogResult, evaluate
from cellgauge.evaluation.references import FAVOURS_COUNTING
from cellgauge.evaluation.scoring import CONVERGED_ERROR, CONVERGED_S, Score, score

__all__ = [
    "CONVERGED_ERROR",
    "CONVERGED_S",
    "FAVOURS_COUNTING",
    "Evaluation",
    "LogResult",
    "Score",
    "evaluate",
    "score",
]
