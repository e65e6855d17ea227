"""Peers as a model holds them: the array `fades` of its part "health", with cycles and Ah at even steps."""

from collections.abc import Sequence

import numpy as np

from estimators.errors import ModelError
from estimators.interface import Floats
from estimators.life.history import History
from estimators.model import Model, Part

POINTS = 65
MOST_PEERS = 300


def stored_peers(model: Model) -> list[History]:
    part = model.parts.get("health")
    if part is None or "fades" not in part.arrays:
        return []
    fades = part.array("fades", None, 2, POINTS)
    if (np.diff(fades[:, 0]) <= 0).any() or (fades < 0).any():
        raise ModelError("the model's array 'fades' must hold rising cycles and positive capacities; fit it again")
    return [History(cycles, capacity_ah / model.capacity_ah) for cycles, capacity_ah in fades]


def as_fades(peers: Sequence[History], rated_ah: float) -> Floats:
    """The array for these peers, each of two points or more. Of too many, it keeps an even spread of ages."""
    peers = sorted(peers, key=lambda peer: peer.cycles[-1])
    fades = []
    for index in np.linspace(0, len(peers) - 1, min(len(peers), MOST_PEERS)).round().astype(int):
        cycles = np.linspace(peers[index].cycles[0], peers[index].cycles[-1], POINTS)
        fades.append((cycles, rated_ah * np.interp(cycles, peers[index].cycles, peers[index].smoothed())))
    return np.array(fades)


def with_peers(model: Model, peers: Sequence[History]) -> Model:
    """The model with these peers beside any that it holds."""
    part = model.parts.get("health", Part())
    fades = as_fades([*stored_peers(model), *peers], model.capacity_ah)
    return model.with_part("health", Part(part.settings, {**part.arrays, "fades": fades}))
