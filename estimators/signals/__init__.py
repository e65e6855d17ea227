"""The one place where faulty samples are recognised, for every estimator."""

from estimators.signals.screen import Rows, Screen, steps_of

__all__ = ["Rows", "Screen", "steps_of"]
