"""Least squares for the circuit's tables: piecewise linear over SoC and temperature, smooth, and physical."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from estimators.circuit.equations import BEND, CHANNELS, HYSTERESIS, OCV, SIGN, SOC_GRID
from estimators.interface import Floats

_OCV_KNOTS = np.concatenate(
    ([-0.1, -0.07], np.arange(-5, 10) / 100, np.arange(10, 95, 2.5) / 100, [0.95, 0.965, 0.98, 0.99, 0.995, 1.0, 1.05])
)
_KNOTS = np.array([-0.1, 0.0, 0.03, 0.06, 0.1, 0.14, 0.18, 0.24, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1.05])
_ENDS = np.array([-0.1, 1.05])
_LEAST_OCV_SLOPE_V = 0.01


class Equations(NamedTuple):
    """Normal equations. They add up over logs, so leaving a log out is a subtraction."""

    gram: Floats
    moment: Floats


class Basis:
    """The knots of all tables, and the penalty that fills them in where the data say nothing."""

    def __init__(self, temperatures_c: Floats, capacity_ah: float, channels: Sequence[int]) -> None:
        self.temperatures_c = temperatures_c
        self._knots = {channel: {OCV: _OCV_KNOTS, SIGN: _ENDS}.get(channel, _KNOTS) for channel in channels}
        sizes = [len(knots) * len(temperatures_c) for knots in self._knots.values()]
        self._starts = np.concatenate(([0], np.cumsum(sizes)))
        self._penalty = sparse.block_diag([self._roughness(c, capacity_ah) for c in channels]).toarray()
        # The constraints: OCV rises with SoC, and no other coefficient is negative.
        rises = sparse.kron(sparse.eye(len(temperatures_c)), _difference(len(_OCV_KNOTS), 1))
        self._bounded = sparse.block_diag([rises, sparse.eye(sum(sizes[1:]))], format="csr")
        least_rises = np.tile(np.diff(_OCV_KNOTS) * _LEAST_OCV_SLOPE_V, len(temperatures_c))
        self._least = np.concatenate((least_rises, np.zeros(sum(sizes[1:]))))

    def design(self, soc: Floats, temperature_c: Floats, drive: Floats) -> sparse.csr_matrix:
        """The matrix that turns all coefficients into each sample's voltage."""
        layer, warm = _place(self.temperatures_c, temperature_c)
        columns, values = [], []
        for index, (channel, knots) in enumerate(self._knots.items()):
            point, up = _place(knots, soc)
            for step_up, step_warm in ((0, 0), (1, 0), (0, 1), (1, 1)):
                columns.append(self._starts[index] + (layer + step_warm) * len(knots) + point + step_up)
                values.append(drive[:, channel] * (up if step_up else 1 - up) * (warm if step_warm else 1 - warm))
        rows = np.arange(len(soc) + 1) * len(columns)
        entries = (np.stack(values, axis=1).ravel(), np.stack(columns, axis=1).ravel(), rows)
        return sparse.csr_matrix(entries, shape=(len(soc), self._starts[-1]))

    def solve(self, equations: Equations, start: Floats | None = None, rounds: int = 8) -> Floats:
        """The coefficients. A constraint that is broken joins the cost with a heavy weight, until none changes."""
        held = np.zeros(len(self._least), bool) if start is None else self._bounded @ start < self._least
        for _ in range(rounds):
            bounded = self._bounded[held]
            matrix = equations.gram + self._penalty + 1e4 * (bounded.T @ bounded).toarray()
            moment = equations.moment + 1e4 * (bounded.T @ self._least[held])
            solution = linalg.cho_solve(linalg.cho_factor(matrix, overwrite_a=True, check_finite=False), moment)
            broken = self._bounded @ solution < self._least
            if (broken == held).all():
                break
            held = broken
        return solution

    def table(self, solution: Floats) -> Floats:
        """The coefficients on the even grid that the estimators look up."""
        table = np.zeros((len(self.temperatures_c), len(SOC_GRID), CHANNELS))
        for index, (channel, knots) in enumerate(self._knots.items()):
            layers = solution[self._starts[index] : self._starts[index + 1]].reshape(-1, len(knots))
            table[:, :, channel] = [np.interp(SOC_GRID, knots, layer) for layer in layers]
        table[:, :, OCV] = np.maximum.accumulate(table[:, :, OCV], axis=1)
        return np.maximum(table, 0.0)

    def _roughness(self, channel: int, capacity_ah: float) -> sparse.csr_matrix:
        """Penalties in seconds' worth of squared volts, chosen on training logs left out in turn."""
        knots, layers = self._knots[channel], len(self.temperatures_c)
        each_soc, slope, bend = (_difference(len(knots), order) for order in range(3))
        each_layer, warm_slope, warm_bend = (_difference(layers, order) for order in range(3))
        terms = [(6.0, warm_bend, each_soc), (0.4, warm_slope, each_soc)]
        if channel == OCV:
            bend = _difference(len(knots) - 1, 1) @ sparse.diags(0.01 / np.diff(knots)) @ slope  # on uneven knots
            terms += [(5.0, each_layer, bend), (200.0, warm_slope, slope)]
        else:
            terms += [(1.0, each_layer, bend), (0.3, each_layer, slope), (0.01, each_layer, each_soc)]
        # A resistance is weighed by the voltage that it drops at 1C, so the size of the cell does not matter.
        scale = {OCV: 1.0, BEND: 1.0, SIGN: 30.0, HYSTERESIS: 30.0}.get(channel, capacity_ah**2)
        return scale * sum(weight * sparse.kron(across.T @ across, along.T @ along) for weight, across, along in terms)


def _difference(size: int, order: int) -> sparse.csr_matrix:
    return sparse.csr_matrix(np.diff(np.eye(size), order, axis=0))


def _place(knots: Floats, values: Floats) -> tuple[np.ndarray, Floats]:
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    return below, position - below
