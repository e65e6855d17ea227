"""Plett's enhanced self-correcting cell model, with parameters that vary over SoC and temperature."""

from estimators.circuit.equations import Circuit

__all__ = ["Circuit"]
