"""The sparse learning machine of Zhang et al. (2020) on a sliding window, and its unscented Kalman filter."""

from estimators.methods.slm.learner import SlmUkf, WindowLearner
from estimators.methods.slm.machine import PAPER, STREAM, Settings
from estimators.methods.slm.window import WindowEstimates

__all__ = ["PAPER", "STREAM", "Settings", "SlmUkf", "WindowEstimates", "WindowLearner"]
