"""The two ways in: with labels from outside, as the window agent has them, and as an estimator of the registry."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError, StateError
from estimators.filtering.compiled import internal
from estimators.interface import Estimates, Floats, Ints, Method, Recording, Report, Samples, Steps, floats
from estimators.methods.learning.forms import (
    DEFAULT_FORM,
    PAPER_FORM,
    PAPER_STATE_VERSIONS,
    check_form,
    form_of,
    stating,
)
from estimators.methods.slm import window
from estimators.methods.slm.machine import PAPER, STREAM, Settings
from estimators.methods.slm.window import Form, WindowEstimates
from estimators.model import Model, Part
from estimators.registry import DEFAULT, method_class
from estimators.signals import Rows, Screen
from estimators.signals.counting import IGNORANT_SOC, IGNORANT_STD, LEAST_STD, MOST_STD

STATE_VERSION = 1
_LABELLER_VERSIONS = 1000  # room for the labeller's state version within ours


def _form_of(model: Model, settings: Settings | None = None) -> Form:
    published = form_of(model, "slm-ukf") == PAPER_FORM
    return Form.of(model, settings or (PAPER if published else STREAM), published)


class WindowLearner:
    """Retrains a machine for each cell and filters with it. Results do not depend on how samples are batched.

    Args:
        model: Gives the circuit, and the form: that of its `slm-ukf`.
        settings: The window and the regularisation, in place of that form's own.
    """

    def __init__(self, model: Model, settings: Settings | None = None) -> None:
        self._form, self._screen = _form_of(model, settings), Screen(model)
        self._own_size = window.state_size(self._form.settings)
        version = STATE_VERSION + PAPER_STATE_VERSIONS * self._form.published
        self.state_size = self._own_size + Screen.state_size
        self.layout = f"window/{version}/{self.state_size}/{model.fingerprint}"
        """Equal layouts mean that a saved state can be used whole; with any other, start afresh."""
        self.bare_layout = f"bare/{version}/{self._own_size}/{model.fingerprint}"
        """That of such a state without the screen's part at its end, as release 0.2.0 saved it."""

    def start(self, count: int = 1, initial_soc: float | None = None) -> Floats:
        """The states of `count` new cells. The filter starts from `initial_soc`, or else from its first label."""
        states = np.zeros((count, self.state_size))
        states[:, window.SOC], states[:, window.STD] = IGNORANT_SOC, IGNORANT_STD
        if initial_soc is not None:
            states[:, window.SOC], states[:, window.HINTED] = initial_soc, 1.0
        return states

    def step(
        self, states: Floats, samples: Samples, labels: ArrayLike, label_std: ArrayLike = 0.0
    ) -> tuple[Floats, WindowEstimates]:
        """Advance each cell by its run of samples, each labelled with a SoC. Gives a row for every sample.

        `soc_std` includes `label_std`, the labels' own standard deviation; without it they are taken as exact.
        """
        shape, size = (len(samples.bounds) - 1, self.state_size), len(samples.time_s)
        if states.shape != shape:
            raise StateError(f"the window learner needs states of shape {shape} for these samples, not {states.shape}")
        labels, label_std = floats(labels), floats(label_std)
        if labels.shape != (size,) or label_std.shape not in ((), (size,)):
            raise DataError(f"{size} samples need as many labels, not {labels.shape} with {label_std.shape} deviations")
        before, states = floats(states), np.array(states, np.float64, order="C")
        steps, rows = self._screen.sort(states[:, self._own_size :], samples)
        found, estimates = WindowEstimates.blank(len(steps.rows)), WindowEstimates.blank(size)
        window.advance(
            self._form, states, steps, labels[steps.rows], np.broadcast_to(label_std, size)[steps.rows], found
        )
        _fill(before, self._form.circuit.capacity_ah, samples.bounds, steps.rows, rows, found, estimates)
        return states, estimates


@internal
def _fill(
    before: Floats, capacity_ah: float, bounds: Ints, kept: Ints, rows: Rows, found: WindowEstimates,
    estimates: WindowEstimates,
) -> None:  # fmt: skip
    """Give each step's estimate to its sample, and count on over the samples that were set aside."""
    step = 0
    for cell in range(len(before)):
        soc, std, retrains = before[cell, window.SOC], before[cell, window.STD], int(before[cell, window.RETRAINS])
        for row in range(bounds[cell], bounds[cell + 1]):
            moved, unseen = rows.charge_ah[row] / capacity_ah, rows.charge_std_ah[row] / capacity_ah
            if step < len(kept) and kept[step] == row:
                soc, std, retrains, moved, unseen = found.soc[step], found.soc_std[step], found.retrains[step], 0.0, 0.0
                estimates.voltage_v[row], estimates.residual_v[row] = found.voltage_v[step], found.residual_v[step]
                step += 1
            estimates.soc[row], estimates.retrains[row] = min(max(soc + moved, 0.0), 1.0), retrains
            estimates.soc_std[row] = min(max(math.hypot(std, unseen), LEAST_STD), MOST_STD)


class SlmUkf(Method):
    """Labelled as in the stream: by the default estimator, whose state follows the window's."""

    def __init__(self, model: Model) -> None:
        self._form, self._labeller = _form_of(model), method_class(DEFAULT)(model)
        self._own_size = window.state_size(self._form.settings)
        self.state_size = self._own_size + self._labeller.state_size
        self.state_version = _LABELLER_VERSIONS * STATE_VERSION + self._labeller.state_version
        self.state_version += PAPER_STATE_VERSIONS * self._form.published

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        theirs = np.ascontiguousarray(states[:, self._own_size :])
        labels = self._labeller.advance(theirs, steps)
        states[:, self._own_size :] = theirs
        found = WindowEstimates.blank(len(steps.rows))
        window.advance(self._form, states, steps, floats(labels.soc), floats(labels.soc_std), found)
        return Estimates(found.soc, found.soc_std, labels.flags)

    @classmethod
    def fit(
        cls, model: Model, recordings: Sequence[Recording], report: Report, *, form: str = DEFAULT_FORM
    ) -> Part | None:
        """It learns as it runs, so its part only states the published form, which the window agent then takes too."""
        check_form(form)
        return stating(form, None) if form == PAPER_FORM else None
