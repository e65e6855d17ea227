"""Trials on training logs: each is run on a circuit fitted without it, as it is and as the field would spoil it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.circuit import Circuit
from estimators.circuit.fitting import Fold
from estimators.health.ageing.reading import Aged
from estimators.interface import Z_95, Floats, Recording, Steps
from estimators.methods.fused.loop import run
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.state import STATE_SIZE
from estimators.methods.fused.tuning import FITTED, Tunings
from estimators.model import Model
from estimators.signals import steps_of
from estimators.signals.counting import HINT_STD

SETTLING_S = 300.0  # not scored
FIELD_ERROR_V, ERROR_TURNS, ERROR_PHASE = 0.003, 7.0, 2.4
"""Training logs share their load and their instruments, so each trial gets a slow voltage error of this size too: a
sine over SoC, with so many radians to a capacity, and so many from one log to the next."""
COLD_SHARES = (0.3, 0.55)  # of the way through a log, where a trial starts with no hint
OFFSET_H, GAIN_ERROR = 20, 0.05  # a current sensor that reads C/20, or 5 %, high or low
SPARSE_S, SPARSE_NOISE_V = 10, 0.002  # fleet telemetry


class Trial(NamedTuple):
    scenario: str
    circuit: Circuit
    prior: Prior
    steps: Steps
    soc: Floats

    def outcome(self) -> tuple[Floats, Floats]:
        """The size of the error and the interval's half-width, once settled."""
        states, aged = np.zeros((1, STATE_SIZE)), Aged.none(len(self.soc))
        estimates, _ = run(self.circuit, self.prior, Tunings(FITTED, FITTED), states, self.steps, aged)
        scored = (self.soc >= 0) & (self.soc <= 1) & (np.cumsum(self.steps.dt_s) >= SETTLING_S)
        return np.abs(estimates.soc.clip(0, 1) - self.soc)[scored], Z_95 * estimates.soc_std[scored]


def trials(model: Model, folds: Sequence[Fold]) -> Iterator[Trial]:
    for number, fold in enumerate(folds):
        circuit = fold.circuit._replace(fitted_ah=float(fold.run.steps.capacity_ah[0]))
        prior = Prior.of(model, circuit, FITTED)
        for scenario, recording in spoiled(fold.run.recording, model.capacity_ah, number):
            steps = steps_of(model, recording)
            if scenario == "known":
                steps.hint_soc[0], steps.hint_std[0] = min(recording.soc[0], 1.0), HINT_STD
            yield Trial(scenario, circuit, prior, steps, recording.soc[steps.rows])


def spoiled(whole: Recording, capacity_ah: float, number: int) -> Iterator[tuple[str, Recording]]:
    """A log under each scenario. `number` varies the errors from one log to the next."""
    error_v = FIELD_ERROR_V * np.sin(ERROR_TURNS * whole.soc + ERROR_PHASE * number)
    whole = replace(whole, voltage_v=whole.voltage_v + error_v)
    yield "known", whole
    travelled = np.cumsum(np.abs(np.diff(whole.soc, prepend=whole.soc[0])))
    for share in COLD_SHARES:
        yield "cold", whole[int(np.searchsorted(travelled, share * travelled[-1])) :]
    for sign in (1, -1):
        yield "offset", replace(whole, current_a=whole.current_a + sign * capacity_ah / OFFSET_H)
        yield "gain", replace(whole, current_a=whole.current_a * (1 + sign * GAIN_ERROR))
    sparse = whole[np.flatnonzero(np.diff((whole.time_s + number) // SPARSE_S, prepend=-1))]
    noise_v = np.random.default_rng(number).normal(0, SPARSE_NOISE_V, len(sparse))
    yield "sparse", replace(sparse, voltage_v=sparse.voltage_v + noise_v)
