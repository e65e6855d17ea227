"""Training logs as the circuit's fit takes them, and the one fit that all methods of a model share."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from estimators.circuit.fitting import CircuitFit, Run, fit_circuit
from estimators.interface import Floats, Recording, Report, Steps
from estimators.model import Model
from estimators.signals import steps_of
from estimators.signals.regimes import NO_LOAD_H, is_slow_test

SLOW_WEIGHT = 0.04
"""Slow tests are often from another day or a sister cell, so they settle only what the dynamic ones leave open."""
_SHORTEST_ROW_S, _LONGEST_ROW_S, _LONGEST_SLOW_ROW_S = 0.05, 3.0, 1.0
"""A row counts for its time, within these limits: logging ten times as fast tells nothing more."""

_LARGEST_COUNTED_SOC = 0.02  # a reference that moves further in one row was reset, not counted
_TREND_ROWS = 101  # over which a restless load shows whether it discharges
_LEAST_FALL_SOC = 0.2  # of discharge, to tell a capacity from
SAME_CAPACITY, _ABSURD_CAPACITY = 0.02, 0.7
"""Shares off the rated one: the first is counting error, the second no cell's."""

BRANCH_GAP_V = 0.03  # how far a slow charge usually runs above a slow discharge, near full
_LEAST_CHARGE_SOC = 0.5  # a shorter slow charge is not stretched,
_LEAST_SHORTFALL_SOC = 0.03  # nor one that falls short by less than this


class FittedLogs(list[Recording]):
    """Recordings that carry the circuit's fit to them, so that it reaches each `Method.fit` and is made once."""

    def __init__(self, model: Model, recordings: Sequence[Recording], report: Report) -> None:
        super().__init__(recordings)
        self.runs = runs_of(model, recordings)
        self.circuit_fit = fit_circuit(model, self.runs, report)


def circuit_fit_of(model: Model, recordings: Sequence[Recording]) -> CircuitFit:
    """The circuit's fit with its folds: the one that `recordings` carry, or else a new one."""
    if isinstance(recordings, FittedLogs):
        return recordings.circuit_fit
    return fit_circuit(model, runs_of(model, recordings), lambda line: None)


def runs_of(model: Model, recordings: Sequence[Recording]) -> list[Run]:
    """The recordings screened and weighted. If all are slow tests, they count as dynamic ones."""
    if isinstance(recordings, FittedLogs):
        return recordings.runs
    runs = [_run(model, recording) for recording in recordings]
    if all(run.slow for run in runs):
        return [run._replace(weights=run.weights / SLOW_WEIGHT, slow=False) for run in runs]
    return runs


def _run(model: Model, recording: Recording) -> Run:
    steps = steps_of(model, recording)
    soc = recording.soc[steps.rows]
    steps.capacity_ah[:] = _held_ah(steps, soc, model.capacity_ah)
    slow = is_slow_test(steps.current_a, model.capacity_ah)
    seconds = np.clip(steps.dt_s, _SHORTEST_ROW_S, _LONGEST_SLOW_ROW_S if slow else _LONGEST_ROW_S)
    return Run(
        steps=steps,
        soc=_close_charge_branch(steps, soc) if slow else soc,
        weights=seconds * (SLOW_WEIGHT if slow else 1.0),
        slow=slow,
        loaded=np.abs(steps.current_a) > model.capacity_ah / NO_LOAD_H,
        source=recording,
    )


def _held_ah(steps: Steps, soc: Floats, rated_ah: float) -> float:
    """The capacity that the reference is a fraction of: the rated one, unless its discharges plainly say otherwise."""
    # A restless load is sampled and counted differently, so single rows picked by their sign would give a bias.
    moved = np.diff(soc)
    drawn = (np.abs(moved) < _LARGEST_COUNTED_SOC) & (ndimage.uniform_filter1d(moved, _TREND_ROWS, mode="constant") < 0)
    fall = moved[drawn].sum()
    held_ah = float(steps.charge_ah[1:][drawn].sum() / fall) if fall < -_LEAST_FALL_SOC else rated_ah
    return held_ah if SAME_CAPACITY < abs(held_ah / rated_ah - 1) < _ABSURD_CAPACITY else rated_ah


def _close_charge_branch(steps: Steps, soc: Floats) -> Floats:
    """Stretch a slow charge whose counted SoC falls well short of where the discharge had the same voltage."""
    bottom = int(np.argmin(soc))
    top = bottom + int(np.argmax(steps.voltage_v[bottom:]))
    as_high = soc[: bottom + 1][steps.voltage_v[: bottom + 1] >= steps.voltage_v[top] - BRANCH_GAP_V]
    if not len(as_high) or not soc[bottom] + _LEAST_CHARGE_SOC < soc[top] < as_high.min() - _LEAST_SHORTFALL_SOC:
        return soc
    stretched = soc[bottom] + (soc[bottom:] - soc[bottom]) * (as_high.min() - soc[bottom]) / (soc[top] - soc[bottom])
    return np.concatenate((soc[:bottom], stretched))
