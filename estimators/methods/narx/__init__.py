"""The NARX network of Ogundana et al. (2024)."""

from estimators.methods.narx.method import Narx

__all__ = ["Narx"]
