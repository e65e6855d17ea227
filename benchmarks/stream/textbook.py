"""What the peers estimate with: filterpy's UKF on a two-RC circuit, written the usual way."""

from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from estimators.interface import Floats

_TIME_CONSTANTS_S, _RESISTANCES_OHM = np.array([10.0, 200.0]), np.array([0.01, 0.015])
_OCV_SOC, _OCV_V = np.linspace(0, 1, 6), np.array([3.0, 3.55, 3.65, 3.8, 3.98, 4.19])


def _predict(state: Floats, dt_s: float, current_a: float) -> Floats:
    kept = np.exp(-dt_s / _TIME_CONSTANTS_S)
    branches = kept * state[1:] + (1 - kept) * _RESISTANCES_OHM * current_a
    return np.array([state[0] + current_a * dt_s / 9000, *branches])


def _voltage(state: Floats, current_a: float) -> Floats:
    return np.array([np.interp(state[0], _OCV_SOC, _OCV_V) + state[1] + state[2] + 0.03 * current_a])


class TextbookFilter:
    """One filter that serves every cell in turn. A cell's state is its mean and covariance, as lists."""

    first = ([0.5, 0.0, 0.0], np.diag([0.05, 1e-4, 1e-4]).tolist())

    def __init__(self) -> None:
        points = MerweScaledSigmaPoints(3, alpha=1.0, beta=2.0, kappa=0.0)
        self._ukf = UnscentedKalmanFilter(dim_x=3, dim_z=1, dt=1.0, fx=_predict, hx=_voltage, points=points)
        self._ukf.Q, self._ukf.R = np.diag([1e-9, 1e-7, 1e-7]), np.array([[1e-4]])

    def step(self, state: Any, sample: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The next state, and the result."""
        ukf = self._ukf
        ukf.x, ukf.P = map(np.array, state)
        ukf.predict(current_a=sample["current_a"])
        ukf.update([sample["voltage_v"]], current_a=sample["current_a"])
        figures = {"soc": float(ukf.x[0]), "soc_std": float(ukf.P[0, 0] ** 0.5)}
        return (ukf.x.tolist(), ukf.P.tolist()), sample | figures
