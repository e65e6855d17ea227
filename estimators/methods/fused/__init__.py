"""The default estimator: a bank of Kalman filters, one for each account of the start and of the sensors."""

from estimators.methods.fused.method import Fused

__all__ = ["Fused"]
