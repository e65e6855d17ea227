"""Regular, recurrent and autoregressive Gaussian process regression (Sahinoglu et al., 2017)."""

from typing import ClassVar

from estimators.methods.gpr.published import PublishedAutoregressive, PublishedRecurrent
from estimators.methods.gpr.recurrent import TrackedAutoregressive, TrackedRecurrent
from estimators.methods.gpr.regular import Gpr
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, TwoForms

__all__ = ["Gpr", "GprAutoregressive", "GprRecurrent"]


class GprRecurrent(TwoForms):
    name = "gpr-recurrent"
    forms: ClassVar = {DEFAULT_FORM: TrackedRecurrent, PAPER_FORM: PublishedRecurrent}


class GprAutoregressive(TwoForms):
    name = "gpr-autoregressive"
    forms: ClassVar = {DEFAULT_FORM: TrackedAutoregressive, PAPER_FORM: PublishedAutoregressive}
