"""Remaining life from a history of capacities. Plain numpy, so that nothing has to compile."""

from estimators.life.forecaster import Forecast, Forecaster, Remark
from estimators.life.history import History

__all__ = ["Forecast", "Forecaster", "History", "Remark"]
