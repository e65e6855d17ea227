"""Starter models, for batteries that have no model of their own: a prior from the library of cell types."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from estimators.circuit.equations import BRANCH, CHANNELS, HYSTERESIS, OCV, SERIES, SOC_GRID, SOC_POINTS
from estimators.errors import ModelError
from estimators.interface import HIGHEST_CELL_V, Floats, floats
from estimators.model import Envelope, Model, Part
from estimators.models import library
from estimators.models.library import Family
from estimators.registry import CHEMISTRIES

TEMPERATURES_C = np.arange(-20.0, 51.0, 10.0)
"""The range that the library's cells were tested over."""
HIGHEST_CHARGE_RATE, HIGHEST_DISCHARGE_RATE, USUAL_RATE = 3.0, 5.0, 0.6
"""In C: what the library's tests reached, and the RMS current of a battery at work."""
WORKING_RATE, WORKING_HYSTERESIS = -0.6, -0.7
"""The mean current, in C, and the hysteresis state of a battery that is met at work: it is being discharged."""
LOADED_ERROR_V = 0.04
"""The circuit's error under load on another make of cell, for the estimators that learn no resistance."""
GIVEN_SHIFT = 0.01
"""How far along SoC a cell's curve lies from the one that is given for its type, beyond what any starter allows."""
LEAST_POINTS, END_TOLERANCE, LARGEST_DIP_V = 5, 0.1, 0.02
"""A given curve has so many points, ends this near SoC 0 and 1, and dips by no more than a plot is misread by."""
RESISTANCES = [SERIES, BRANCH + 1, BRANCH + 2, BRANCH + 3]
"""The circuit's channels for the library's four."""


def starter_model(chemistry: str, capacity_ah: float, *, without: Collection[str] = ()) -> Model:
    """A model for a battery of which only the chemistry and the rated capacity are known.

    Args:
        chemistry: One of `estimators.registry.CHEMISTRIES`. "auto" weighs them all, and serves `fused` alone.
        capacity_ah: The rated capacity, in Ah.
        without: Names of the library's cell types to leave out, so that the starter can be scored on them.

    Returns:
        A model for `fused`, which learns the battery as it runs, and for `cdkf`, `ekf` and `coulomb`.

    Raises:
        ModelError: The chemistry is unknown, or the capacity is not a positive number.
    """
    chemistry = chemistry.lower()
    if chemistry not in CHEMISTRIES:
        raise ModelError(f"there is no starter model for {chemistry!r}; choose from {', '.join(CHEMISTRIES)}")
    families = library.families(chemistry, without)
    return _starter_of(families, capacity_ah, library.usual_drops_v(without), chemistry != "auto")


def family_starter(chemistry: str, family: str, capacity_ah: float) -> Model:
    """The starter on one of the families that `chemistry` stands for."""
    chosen = [each._replace(share=1.0) for each in library.families(chemistry.lower()) if each.name == family]
    return _starter_of(chosen, capacity_ah, library.usual_drops_v())


def curve_starter(soc: ArrayLike, voltage_v: ArrayLike, capacity_ah: float, *, at_rest: bool = False) -> Model:
    """A starter on a cell's own voltage curve, such as a data sheet's.

    Args:
        soc: States of charge, as fractions, in any order. They must reach from about 0 to about 1.
        voltage_v: The cell's voltage at each, in V.
        capacity_ah: The rated capacity, in Ah.
        at_rest: True for an open-circuit curve, midway between charge and discharge. Else it is a slow discharge's.

    Returns:
        A model like `starter_model`'s. The hysteresis and the resistances are the library's.

    Raises:
        ModelError: The curve is no single cell's, or the capacity is not a positive number.
    """
    soc, voltage_v = _checked_curve(floats(soc), floats(voltage_v))
    curve_v, inside = library.on_grid(soc, voltage_v), (SOC_GRID > 0) & (SOC_GRID < 1)
    nearest = min(library.families("auto"), key=lambda family: np.abs(family.curve_v - curve_v)[inside].mean())
    hysteresis_v = nearest.chemistry.hysteresis_v
    curve_v += 0.0 if at_rest else hysteresis_v
    # A table often ends on the plateau, or on the last of a coarse grid.
    charge_v = max(float(voltage_v[-1]), nearest.chemistry.charge_v if nearest.name == "lfp" else 0.0)
    chemistry = library.Chemistry(hysteresis_v, min(float(voltage_v[0]), nearest.chemistry.empty_v), charge_v)
    family = Family("given", 1.0, curve_v, library.shifts_v(curve_v, GIVEN_SHIFT), chemistry, "the given curve")
    return _starter_of([family], capacity_ah, library.usual_drops_v())


def _checked_curve(soc: Floats, voltage_v: Floats) -> tuple[Floats, Floats]:
    """In order of SoC, and rising."""
    if soc.ndim != 1 or soc.shape != voltage_v.shape or not np.isfinite([soc, voltage_v]).all():
        raise ModelError("a curve needs as many voltages as states of charge, all of them finite")
    if len(np.unique(soc)) < LEAST_POINTS:
        raise ModelError(f"a curve needs at least {LEAST_POINTS} states of charge, not {len(np.unique(soc))}")
    if max(abs(soc.min()), abs(1 - soc.max())) > END_TOLERANCE:
        raise ModelError(f"a curve must reach from SoC 0 to 1, not from {soc.min():g} to {soc.max():g}")
    if not 0 < voltage_v.min() <= voltage_v.max() < HIGHEST_CELL_V:
        raise ModelError(f"a curve is one cell's, and cannot run from {voltage_v.min():g} to {voltage_v.max():g} V")
    order = np.lexsort((voltage_v, soc))
    rising_v = np.maximum.accumulate(voltage_v[order])
    if (rising_v - voltage_v[order]).max() > LARGEST_DIP_V or rising_v[-1] - rising_v[0] < LARGEST_DIP_V:
        raise ModelError(
            "a curve's voltage must rise with the state of charge; is this one against depth of discharge?"
        )
    return soc[order], rising_v


def _starter_of(families: Sequence[Family], capacity_ah: float, drops_v: Floats, known: bool = True) -> Model:
    """A starter on these families. If the chemistry is `known`, the first one's circuit serves every estimator."""
    if not 0 < capacity_ah < math.inf:
        raise ModelError(f"the capacity must be a positive number of Ah, not {capacity_ah}")
    first = families[0]
    table = np.zeros((len(TEMPERATURES_C), SOC_POINTS, CHANNELS))
    table[:, :, OCV], table[:, :, HYSTERESIS] = first.curve_v, first.chemistry.hysteresis_v
    table[:, :, RESISTANCES] = drops_v / capacity_ah * library.resistance_factors(SOC_GRID, TEMPERATURES_C[:, None])
    error_v = np.sqrt((first.deviations_v**2).sum(axis=0) + LOADED_ERROR_V**2)
    settings = {
        "first_temperature_c": float(TEMPERATURES_C[0]),
        "temperature_step_c": float(TEMPERATURES_C[1] - TEMPERATURES_C[0]),
        "hysteresis_rate": library.HYSTERESIS_RATE,
        "efficiency": 1.0,
        "usual_current_a": USUAL_RATE * capacity_ah,
        "full_voltage_v": float(np.interp(1.0, SOC_GRID, first.curve_v)),
        "voltage_rmse_v": LOADED_ERROR_V,
        "fitted_on": first.credit,
        "any_chemistry": not known,
    }
    arrays = {"error_v": np.tile(error_v, (len(table), 1)), "time_constants_s": np.array(library.TIME_CONSTANTS_S)}
    parts = {"circuit": Part(settings, _rounded({**arrays, "table": table}))}
    parts["ekf"] = Part(settings, _rounded({**arrays, "table": _two_branches(table, first)}))
    parts["fused"] = Part(
        {"make_std": 1.0, "families": [family.name for family in families]}, _rounded(_prior(families, capacity_ah))
    )
    envelope = Envelope(
        min_voltage_v=min(family.chemistry.empty_v for family in families),
        max_voltage_v=max(family.chemistry.charge_v for family in families),
        min_temperature_c=TEMPERATURES_C[0],
        max_temperature_c=TEMPERATURES_C[-1],
        usual_temperature_c=25.0,
        max_charge_a=HIGHEST_CHARGE_RATE * capacity_ah,
        max_discharge_a=HIGHEST_DISCHARGE_RATE * capacity_ah,
    )
    return Model(capacity_ah, envelope, parts)


def _two_branches(table: Floats, family: Family) -> Floats:
    """The EKF's circuit has no hysteresis and no slowest branch, so the others stand in."""
    table = table.copy()
    table[:, :, OCV] += WORKING_HYSTERESIS * family.chemistry.hysteresis_v
    table[:, :, BRANCH + 2] += table[:, :, BRANCH + 3]
    table[:, :, [HYSTERESIS, BRANCH + 3]] = 0.0
    return table


def _prior(families: Sequence[Family], capacity_ah: float) -> dict[str, Floats]:
    deviations_v = np.zeros((len(families), max(len(family.deviations_v) for family in families), SOC_POINTS))
    for rows, family in zip(deviations_v, families, strict=True):
        rows[: len(family.deviations_v)] = family.deviations_v
    usual = np.zeros(CHANNELS)
    usual[HYSTERESIS], usual[BRANCH:] = WORKING_HYSTERESIS, WORKING_RATE * capacity_ah
    return {
        "family_shares": np.array([family.share for family in families]),
        "curves_v": np.array([family.curve_v for family in families]),
        "hysteresis_v": np.array([family.chemistry.hysteresis_v for family in families]),
        "deviations_v": deviations_v,
        "lasting_v": np.zeros((len(TEMPERATURES_C), SOC_POINTS)),
        "usual_drive": usual,
    }


def _rounded(arrays: dict[str, Floats]) -> dict[str, Floats]:
    """To single precision: machines round `exp` differently, and workers must agree on a model's fingerprint."""
    return {name: values.astype(np.float32).astype(np.float64) for name, values in arrays.items()}
