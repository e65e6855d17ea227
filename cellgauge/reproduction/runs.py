"""Steps that several reproductions share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.estimator import Estimator
from estimators.interface import PERCENT, Estimates, Floats, Recording
from estimators.model import Model
from estimators.models.preparation import envelope_of
from estimators.registry import method_class


def drive_part(recording: Recording) -> Recording:
    """A CALCE log from the start of its drive cycle. The discharge and the rests before it are logged slowly."""
    slow = np.flatnonzero(np.diff(recording.time_s[: len(recording) // 2]) > 5)
    return recording[slow[-1] + 1 :] if len(slow) else recording


def blank_model(recordings: Sequence[Recording], capacity_ah: float) -> Model:
    """For methods that need no circuit."""
    return Model(capacity_ah, envelope_of(recordings))


def with_method(model: Model, name: str, recordings: Sequence[Recording], **options: Any) -> Model:
    part = method_class(name).fit(model, recordings, lambda line: None, **options)
    return model if part is None else model.with_part(name, part)


def rms_percent(shares: Floats) -> float:
    """The RMS of some shares, such as errors of SoC, in hundredths."""
    return PERCENT * float(np.sqrt(np.mean(shares**2)))


def estimate(model: Model, name: str, recording: Recording, initial_soc: float | None = None) -> Estimates:
    estimator = Estimator(model, name)
    return estimator.step(estimator.start(initial_soc=initial_soc), recording.samples)[1]
