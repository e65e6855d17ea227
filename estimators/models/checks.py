"""Refuse training data that would give a wrong model, and name the test that would mend a weak one."""

from collections.abc import Sequence

import numpy as np

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import Recording, Report
from estimators.signals.cycles import Trace
from estimators.signals.regimes import LOAD_STEP_H

_MOST_FLAGGED_SHARE = 0.2  # of a log's rows with a wrong sign or unit; fewer may be a passing fault, which is undone
_LOWEST_SOC, _HIGHEST_SOC = -0.5, 1.5  # a reference outside is no fraction, but perhaps a percentage
_STRIDES = 200  # in which a log's reference is compared with its charge
_LEAST_SOC_SPAN = 0.2  # less tells neither a capacity nor the shape of a curve
_LEAST_SOH, _MOST_SOH = 0.5, 1.3  # a reference that implies a capacity outside belongs to another cell

# What a good training set has. One that has less is fitted, with advice.
_WANTED_LOW_SOC, _WANTED_HIGH_SOC = 0.15, 0.9  # the curve bends beyond these
_WANTED_LOAD_STEPS = 20  # to tell the resistances from each other
_WANTED_RANGE_C = 15  # more than a cell warms by itself
_WANTED_CHARGE_H = 50  # a charge above C/50, which a C/20 cycle has and a sensor's noise has not


def check_conventions(recording: Recording, trace: Trace, capacity_ah: float) -> None:
    """Refuse a log whose sign, units or reference SoC cannot be right."""
    name, steps = recording.name, trace.steps
    if len(steps.rows) == 0:
        raise DataError(f"{name}: no sample has a time, a current and the voltage of a single cell")
    if np.mean(steps.flags & Flag.WRONG_SIGN > 0) > _MOST_FLAGGED_SHARE:
        raise DataError(f"{name}: the voltage falls when the current rises; positive current must charge the cell")
    if np.mean(steps.flags & Flag.WRONG_UNITS > 0) > _MOST_FLAGGED_SHARE:
        raise DataError(
            f"{name}: the current reaches {np.nanmax(np.abs(recording.current_a)):g}, too much in A for a cell of "
            f"{capacity_ah:g} Ah; check the capacity, and that the log is not in mA or mV"
        )
    soc = recording.soc[steps.rows]
    known = soc[np.isfinite(soc)]
    if len(known) and not _LOWEST_SOC < known.min() <= known.max() < _HIGHEST_SOC:
        raise DataError(f"{name}: its SoC runs from {known.min():g} to {known.max():g}, but must be a fraction of 1")
    # Over long strides, a reference that is logged coarsely or a sample late does not matter.
    stride = max(len(soc) // _STRIDES, 1)
    moved, charge_ah = np.diff(soc[::stride]), np.diff(trace.charge_ah[::stride])
    counted = np.isfinite(moved) & (np.diff(trace.stretch[::stride]) == 0)
    moved, charge_ah = moved[counted], charge_ah[counted]
    if np.abs(charge_ah).sum() > _LEAST_SOC_SPAN * capacity_ah or np.abs(moved).sum() > _LEAST_SOC_SPAN:
        if moved @ charge_ah <= 0:
            raise DataError(f"{name}: its SoC does not rise with the charge; positive current must charge the cell")
        implied_ah = float(charge_ah @ charge_ah / (moved @ charge_ah))
        if not _LEAST_SOH < implied_ah / capacity_ah < _MOST_SOH:
            raise DataError(f"{name}: its SoC and current imply a capacity of {implied_ah:.3g} Ah, not {capacity_ah:g}")


def check_coverage(recordings: Sequence[Recording], capacity_ah: float, report: Report) -> None:
    """Say what the prepared recordings lack."""
    soc, current_a, temperature_c = (
        np.concatenate([getattr(recording, name) for recording in recordings])
        for name in ("soc", "current_a", "temperature_c")
    )
    low, high = soc.min(), soc.max()
    if high - low < _LEAST_SOC_SPAN:
        raise DataError(f"the logs cover SoC {low:.2f} to {high:.2f} only; add a discharge from full to the cut-off")
    if low > _WANTED_LOW_SOC or high < _WANTED_HIGH_SOC:
        report(f"missing: SoC outside {low:.2f} to {high:.2f}; a discharge from full to the cut-off would supply it")
    jumps = sum(
        int((np.abs(np.diff(recording.current_a)) > capacity_ah / LOAD_STEP_H).sum()) for recording in recordings
    )
    if jumps < _WANTED_LOAD_STEPS:
        report(
            f"missing: changing loads ({jumps} steps of current); a drive cycle or pulse test would fix the resistances"
        )
    if not np.isfinite(temperature_c).any():
        report("missing: temperature, so the model assumes 25 °C; log the cell's surface temperature to supply it")
    elif np.nanmax(temperature_c) - np.nanmin(temperature_c) < _WANTED_RANGE_C:
        report(
            f"missing: temperatures outside {np.nanmin(temperature_c):.0f} to {np.nanmax(temperature_c):.0f} °C; "
            "the same drive cycle 20 °C colder or warmer would supply them"
        )
    if not (current_a > capacity_ah / _WANTED_CHARGE_H).any():
        report("missing: charging, so the hysteresis is a guess; a logged charge or a C/20 cycle would supply it")
    if len(recordings) == 1:
        report("missing: a second log to measure errors on, so the intervals are wide; any other drive cycle would do")
