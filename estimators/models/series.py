"""Whether a voltage can be that of so many cells in series, and else how many it suggests."""

import math

import numpy as np

from estimators.errors import DataError
from estimators.interface import HIGHEST_CELL_V, MAX_CELLS_IN_SERIES, Floats, Recording, mean_cell_v

LOWEST_CELL_V = 1.0  # titanate and sodium-ion cells, the lowest of the chemistries, are empty at 1.5 V
_WORKING_V = {"NMC or NCA": (3.45, 4.2), "LFP": (3.15, 3.45)}  # where the median of a log, even a short one, lies
_MILLIVOLTS = (1500.0, 1000 * HIGHEST_CELL_V)  # no pack reaches the first, so these are one cell's, in mV


def series_problem(voltage_v: Floats, cells_in_series: int) -> str | None:
    """Why no cell can have the usual share of `voltage_v`, and the likely counts; None if one can.

    One cell may read next to nothing, as a half cell does, and may be in mV, which the screen undoes.
    """
    readings_v = mean_cell_v(voltage_v, 1)
    if not len(readings_v := readings_v[np.isfinite(readings_v) & (readings_v > 0)]):
        return None
    usual_v = float(np.median(readings_v))
    cell_v = usual_v / cells_in_series
    lowest_v = LOWEST_CELL_V if cells_in_series > 1 else 0.0
    if lowest_v < cell_v <= HIGHEST_CELL_V or _MILLIVOLTS[0] < cell_v <= _MILLIVOLTS[1]:
        return None
    likely = []
    for chemistry, (low_v, high_v) in _WORKING_V.items():
        least, most = math.ceil(usual_v / high_v), math.floor(usual_v / low_v)
        if least <= most <= MAX_CELLS_IN_SERIES:
            likely.append(f"{least if least == most else f'{least} to {most}'} of {chemistry}")
    nearest = max(round(usual_v / np.mean(_WORKING_V["NMC or NCA"])), 1)
    cells = "no single cell has" if cells_in_series == 1 else f"is not that of {cells_in_series} cells"
    return (
        f"the voltage is near {usual_v:.4g} V, which {cells}; give the number of cells in series with --series "
        f"(likely {', or '.join(likely) or f'about {nearest}'})"
    )


def checked_mean_cell(recording: Recording) -> Recording:
    """The recording's mean cell. Raises `DataError` if no cell can have its voltage."""
    if problem := series_problem(recording.voltage_v, recording.cells_in_series):
        raise DataError(f"{recording.name}: {problem}; in Python, that is cells_in_series")
    return recording.mean_cell()
