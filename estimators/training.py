"""Fit a model from recordings."""

from collections.abc import Sequence

import numpy as np

from estimators.circuit.fitting import fit_circuit
from estimators.interface import Recording, Report
from estimators.model import Envelope, Model
from estimators.registry import REGISTRY, method_class


def envelope_of(recordings: Sequence[Recording]) -> Envelope:
    voltage_v, current_a, temperature_c = (
        np.concatenate([getattr(recording, name) for recording in recordings])
        for name in ("voltage_v", "current_a", "temperature_c")
    )
    temperature_c = temperature_c[np.isfinite(temperature_c)] if np.isfinite(temperature_c).any() else np.array([25.0])
    return Envelope(
        voltage_v.min(), voltage_v.max(), temperature_c.min(), temperature_c.max(), float(np.median(temperature_c)),
        max(current_a.max(), 0.0), max(-current_a.min(), 0.0),
    )  # fmt: skip


def fit(
    recordings: Sequence[Recording],
    capacity_ah: float,
    estimators: Sequence[str] | None = None,
    report: Report = lambda line: None,
) -> Model:
    model = Model(capacity_ah, envelope_of(recordings))
    model = model.with_part("circuit", fit_circuit(model, recordings, report).part)
    wanted = set(REGISTRY if estimators is None else estimators)
    wanted |= {needed for name in wanted for needed in REGISTRY[name].needs}
    for name in (name for name in REGISTRY if name in wanted):
        if (part := method_class(name).fit(model, recordings, report)) is not None:
            model = model.with_part(name, part)
    return model
