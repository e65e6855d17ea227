"""Regular, recurrent and autoregressive Gaussian process regression (Sahinoglu et al., 2017)."""

from estimators.methods.gpr.recurrent import GprAutoregressive, GprRecurrent
from estimators.methods.gpr.regular import Gpr

__all__ = ["Gpr", "GprAutoregressive", "GprRecurrent"]
