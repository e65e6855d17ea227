"""The interval that every table, plot and score shows."""

Z_95 = 1.96
"""Half the width of a normal distribution's central 95 % interval, in standard deviations."""
Z_95_POINTS = 100 * Z_95
"""Turns the standard deviation of a fraction into that half-width in percentage points."""
