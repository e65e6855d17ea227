"""The NARX network of Ogundana et al. (2024)."""

from typing import ClassVar

from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, TwoForms
from estimators.methods.narx.method import TrackedNarx
from estimators.methods.narx.published import PublishedNarx

__all__ = ["Narx"]


class Narx(TwoForms):
    name = "narx"
    forms: ClassVar = {DEFAULT_FORM: TrackedNarx, PAPER_FORM: PublishedNarx}
