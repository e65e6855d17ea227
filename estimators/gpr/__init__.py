"""Regular, recurrent and autoregressive Gaussian process regression (Sahinoglu et al., 2017)."""

from estimators.gpr.recurrent import GprAutoregressive, GprRecurrent
from estimators.gpr.regular import Gpr

__all__ = ["Gpr", "GprAutoregressive", "GprRecurrent"]
