"""Trials on training logs: each is run on a circuit fitted without it, as it is and as the field would spoil it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.circuit import Circuit
from estimators.circuit.fitting import Fold
from estimators.interface import Floats, Recording, Steps
from estimators.methods.fused.layout import STATE_SIZE
from estimators.methods.fused.loop import run
from estimators.methods.fused.noise import Noise, Tuning
from estimators.model import Model
from estimators.signals import steps_of
from estimators.signals.counting import HINT_STD

SETTLING_S = 300.0
FIELD_ERROR_V = 0.003
"""Training logs share their load and their instruments, so each trial gets a slow voltage error of this size too."""


class Trial(NamedTuple):
    scenario: str
    circuit: Circuit
    steps: Steps
    soc: Floats

    def outcome(self, noise: Noise, tuning: Tuning) -> tuple[Floats, Floats]:
        """The size of the error and the standard deviation claimed, once settled."""
        estimates = run(self.circuit, noise, tuning, np.zeros((1, STATE_SIZE)), self.steps)
        scored = (self.soc >= 0) & (self.soc <= 1) & (np.cumsum(self.steps.dt_s) >= SETTLING_S)
        return np.abs(estimates.soc.clip(0, 1) - self.soc)[scored], estimates.soc_std[scored]


def trial(scenario: str, model: Model, circuit: Circuit, recording: Recording) -> Trial:
    """A scenario whose name ends in `known` is told the first SoC, and one in `wrong` a SoC 50 points off."""
    steps = steps_of(model, recording)
    if scenario.endswith(("known", "wrong")):
        first = min(recording.soc[0], 1.0)
        steps.hint_soc[0], steps.hint_std[0] = first if scenario.endswith("known") else (first + 0.5) % 1, HINT_STD
    return Trial(scenario, circuit, steps, recording.soc[steps.rows])


def trials(model: Model, folds: Sequence[Fold]) -> Iterator[Trial]:
    for number, fold in enumerate(folds):
        for scenario, recording in _spoiled(fold.run.recording, model.capacity_ah, number):
            spoiled = trial(scenario, model, fold.circuit, recording)
            spoiled.steps.capacity_ah[:] = fold.run.steps.capacity_ah[0]
            yield spoiled


def _spoiled(whole: Recording, capacity_ah: float, number: int) -> Iterator[tuple[str, Recording]]:
    whole = replace(whole, voltage_v=whole.voltage_v + FIELD_ERROR_V * np.sin(7 * whole.soc + 2.4 * number))
    yield "known", whole
    travelled = np.cumsum(np.abs(np.diff(whole.soc, prepend=whole.soc[0])))
    for share in (0.3, 0.55):
        yield "cold", whole[int(np.searchsorted(travelled, share * travelled[-1])) :]
    for sign in (1, -1):
        yield "offset", replace(whole, current_a=whole.current_a + sign * capacity_ah / 20)
        yield "gain", replace(whole, current_a=whole.current_a * (1 + sign * 0.05))
    sparse = whole[np.flatnonzero(np.diff((whole.time_s + number) // 10, prepend=-1))]
    noise_v = np.random.default_rng(number).normal(0, 0.002, len(sparse))
    yield "sparse", replace(sparse, voltage_v=sparse.voltage_v + noise_v)
