"""A whole battery: SoC, health, remaining life and available energy from one call."""

from estimators.battery.estimator import MEMORY, Advanced, BatteryEstimator

__all__ = ["MEMORY", "Advanced", "BatteryEstimator"]
