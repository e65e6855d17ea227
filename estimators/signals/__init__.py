"""What the readings mean: the screen that recognises faulty samples, and the regimes that a cell can be in."""

from estimators.signals.screen import Rows, Screen, steps_of

__all__ = ["Rows", "Screen", "steps_of"]
