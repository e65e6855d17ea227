"""A learned method comes in two forms, ours and its paper's. Its part of the model says which one was fitted."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from estimators.errors import DataError, ModelError
from estimators.filtering.threads import one_thread
from estimators.interface import Estimates, Floats, Method, Recording, Report, Steps
from estimators.model import Model, Part

FORMS = DEFAULT_FORM, PAPER_FORM = "default", "paper"
PUBLISHED = ("gpr", "gpr-recurrent", "gpr-autoregressive", "narx", "cdkf-narx", "xgboost", "slm-ukf")
"""The estimators that have a published form. Each one's `fit` takes `form="paper"`."""
PAPER_STATE_VERSIONS = 100_000
"""Added to a published form's state version, so that neither form takes the other's saved state for its own."""


def form_of(model: Model, name: str) -> str:
    """The form in which `model` holds the estimator `name`: the default, unless its part states another.

    Raises:
        ModelError: The stated form is unknown.
    """
    form = model.parts.get(name, Part()).settings.get("form", DEFAULT_FORM)
    if form not in FORMS:
        raise ModelError(f"the model's form of {name} must be {' or '.join(FORMS)}, not {form!r}")
    return str(form)


def published_in(model: Model) -> list[str]:
    """The estimators that `model` holds in their published form."""
    return [name for name in PUBLISHED if name in model.parts and model.parts[name].settings.get("form") == PAPER_FORM]


def check_form(form: str) -> None:
    """Raise `DataError` unless a fit can be asked for this form."""
    if form not in FORMS:
        raise DataError(f"the form must be {' or '.join(FORMS)}, not {form!r}")


def stating(form: str, part: Part | None) -> Part:
    """`part`, with its form among its settings."""
    part = part or Part()
    return Part({**part.settings, "form": form}, part.arrays)


def with_window_form(model: Model, form: str) -> Model:
    """The window agent runs whichever estimators were fitted, so a published model always states its form for it."""
    return model.with_part("slm-ukf", stating(form, None)) if form == PAPER_FORM else model


class TwoForms(Method):
    """An estimator whose forms are methods of their own. It runs the one that the model holds."""

    name: ClassVar[str]
    forms: ClassVar[Mapping[str, type[Method]]]

    def __init__(self, model: Model) -> None:
        form = form_of(model, self.name)
        self._method = self.forms[form](model)
        self.state_size = self._method.state_size
        self.state_version = self._method.state_version + PAPER_STATE_VERSIONS * (form == PAPER_FORM)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        return self._method.advance(states, steps)

    @classmethod
    @one_thread()
    def fit(
        cls, model: Model, recordings: Sequence[Recording], report: Report, *, form: str = DEFAULT_FORM, **options: Any
    ) -> Part:
        """Fit `form`, which takes the other options."""
        check_form(form)
        return stating(form, cls.forms[form].fit(model, recordings, report, **options))
