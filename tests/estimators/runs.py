"""Small helpers for running estimators in tests."""

from dataclasses import replace

import numpy as np

from estimators.interface import Samples
from estimators.methods.learning.forms import PUBLISHED
from estimators.registry import method_class


def estimate(estimator, recording, initial_soc=None):
    return estimator.step(estimator.start(initial_soc=initial_soc), recording.samples)[1]


def rmse(estimates, recording, first=0):
    return np.sqrt(np.mean((estimates.soc - recording.soc)[first:] ** 2))


def in_published_forms(model, logs):
    """`model`, which keeps its circuit, with each learned method fitted as published."""
    for name in PUBLISHED:
        shown = [log[::10] for log in logs] if name == "cdkf-narx" else logs  # which fits circuits to weigh the CDKF
        model = model.with_part(name, method_class(name).fit(model, shown, lambda line: None, form="paper"))
    return model


def together(recordings):
    columns = zip(*(recording.samples[:4] for recording in recordings), strict=True)
    return Samples.of(*map(np.concatenate, columns), lengths=[len(recording) for recording in recordings])


def with_values(recording, **columns):
    """A copy with some readings replaced, given as `column={row: value}`."""
    changed = {name: getattr(recording, name).copy() for name in columns}
    for name, values in columns.items():
        changed[name][list(values)] = list(values.values())
    return replace(recording, **changed)
