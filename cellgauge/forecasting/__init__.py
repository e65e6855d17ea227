"""Remaining life from tables of capacities: read them, mend their faults, and forecast."""

from cellgauge.forecasting.forecasts import Forecasts, add_peers, forecast, read_peers
from cellgauge.logs.options import HistoryOptions

__all__ = ["Forecasts", "HistoryOptions", "add_peers", "forecast", "read_peers"]
