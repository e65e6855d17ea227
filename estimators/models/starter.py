"""Starter models: the curves of one public cell of each chemistry, for cells that have no model of their own."""

import math
from pathlib import Path

import numpy as np

from estimators.circuit.equations import BRANCH, CHANNELS, SERIES
from estimators.errors import ModelError
from estimators.model import Model, Part
from estimators.models.store import load_model
from estimators.registry import CHEMISTRIES

FOLDER = Path(__file__).parent / "starters"

MAKE_STD = 1.0  # another make's series resistance may differ by as much as the starter's own
WIDTH = 1.7
"""What made the interval hold about nine times in ten on the training logs of other cell types."""
CURVE_ERROR_V = {"nmc": 0.025, "nca": 0.025, "lfp": 0.015}
"""How far another maker's open-circuit curve lies from the starter's. LFP's plateau is set by its chemistry alone."""
_CIRCUIT_ERRORS = 2  # times that error, for the filters that have no state for a bias
_BIAS_ERRORS, _WHITE_PARTS = 1.2, 5  # for `fused`: this many times it as Gauss-Markov bias, and a fifth as white noise


def starter_model(chemistry: str, capacity_ah: float) -> Model:
    """A chemistry's starter, scaled to a capacity, with errors as wide as another make of cell calls for.

    Args:
        chemistry: One of `estimators.registry.CHEMISTRIES`, in either case.
        capacity_ah: The cell's rated capacity, in Ah.

    Returns:
        A model for `fused`, `cdkf`, `ekf`, `coulomb` and health.

    Raises:
        ModelError: There is no starter for the chemistry, or the capacity is not a positive number.
    """
    chemistry = chemistry.lower()
    if chemistry not in CHEMISTRIES:
        raise ModelError(f"there is no starter model for {chemistry!r}; choose from {', '.join(CHEMISTRIES)}")
    if not 0 < capacity_ah < math.inf:
        raise ModelError(f"the capacity must be a positive number of Ah, not {capacity_ah}")
    source = load_model(FOLDER / chemistry)
    size, error_v = capacity_ah / source.capacity_ah, CURVE_ERROR_V[chemistry]
    per_channel = np.ones(CHANNELS)
    per_channel[SERIES] = per_channel[BRANCH:] = size

    def circuit(part: Part) -> Part:
        arrays = {
            "table": part.arrays["table"] / per_channel,
            "error_v": np.hypot(part.arrays["error_v"], _CIRCUIT_ERRORS * error_v),
        }
        return Part(
            {**part.settings, "usual_current_a": part.number("usual_current_a") * size}, {**part.arrays, **arrays}
        )

    fused = source.part("fused")
    noise = {
        "lasting_v": np.hypot(fused.arrays["lasting_v"], _BIAS_ERRORS * error_v),
        "passing_v": np.hypot(fused.arrays["passing_v"], error_v / _WHITE_PARTS),
        "usual_drive": fused.arrays["usual_drive"] * per_channel,
        "drive_spread": fused.arrays["drive_spread"] * per_channel,
    }
    parts = {
        "circuit": circuit(source.part("circuit")),
        "ekf": circuit(source.part("ekf")),
        "fused": Part({**fused.settings, "make_std": MAKE_STD, "width": WIDTH}, noise),
    }
    envelope = source.envelope
    envelope = envelope._replace(
        max_charge_a=envelope.max_charge_a * size, max_discharge_a=envelope.max_discharge_a * size
    )
    return Model(capacity_ah, envelope, parts)
