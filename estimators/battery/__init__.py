"""A whole battery: SoC, health, remaining life and available energy from one call."""

from estimators.battery.estimator import MEMORY, Advanced, BatteryEstimator
from estimators.battery.single import Battery, Condition, Readings

__all__ = ["MEMORY", "Advanced", "Battery", "BatteryEstimator", "Condition", "Readings"]
