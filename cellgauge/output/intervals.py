"""The interval that every table, plot and score shows."""

from estimators.interface import PERCENT, Z_95

__all__ = ["Z_95", "Z_95_POINTS"]

Z_95_POINTS = PERCENT * Z_95
"""Turns the standard deviation of a fraction into that half-width in percentage points."""
