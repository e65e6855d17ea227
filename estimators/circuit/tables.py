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
_LEAST_OCV_SLOPE_V = 0.01  # over the whole range of SoC: even a plateau rises, so that it can be inverted
_CONSTRAINT_WEIGHT = 1e4  # in seconds' worth of data, on a constraint that is broken
_MOST_ROUNDS = 8  # of the search for the broken constraints

# Roughness penalties, in seconds' worth of squared volts, chosen on training logs left out in turn.
_TEMPERATURE_BEND, _TEMPERATURE_SLOPE = 6.0, 0.4  # on every table
_OCV_BEND, _OCV_TWIST = 5.0, 200.0  # on OCV's bend along SoC, and on the change of its slope with temperature
_OCV_BEND_SPAN = 0.01  # the SoC over which that bend is reckoned
_SOC_BEND, _SOC_SLOPE, _SIZE = 1.0, 0.3, 0.01  # on the other tables
_ARRHENIUS_PER_K = 0.03  # the share by which resistances usually fall for each K
_HYSTERESIS_FACTOR = 30.0  # on all of these for the two hysteresis terms, which could else stand in for OCV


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

    def design(self, soc: Floats, temperature_c: Floats, regressors: Floats) -> sparse.csr_matrix:
        """The matrix that turns all coefficients into each sample's voltage."""
        layer, warm = _place(self.temperatures_c, temperature_c)
        columns, values = [], []
        for index, (channel, knots) in enumerate(self._knots.items()):
            point, up = _place(knots, soc)
            for step_up, step_warm in ((0, 0), (1, 0), (0, 1), (1, 1)):
                columns.append(self._starts[index] + (layer + step_warm) * len(knots) + point + step_up)
                values.append(regressors[:, channel] * (up if step_up else 1 - up) * (warm if step_warm else 1 - warm))
        rows = np.arange(len(soc) + 1) * len(columns)
        entries = (np.stack(values, axis=1).ravel(), np.stack(columns, axis=1).ravel(), rows)
        return sparse.csr_matrix(entries, shape=(len(soc), self._starts[-1]))

    def solve(self, equations: Equations, start: Floats | None = None, rounds: int = _MOST_ROUNDS) -> Floats:
        """The coefficients. A constraint that is broken joins the cost with a heavy weight, until none changes."""
        held = np.zeros(len(self._least), bool) if start is None else self._bounded @ start < self._least
        for _ in range(rounds):
            bounded = self._bounded[held]
            matrix = equations.gram + self._penalty + _CONSTRAINT_WEIGHT * (bounded.T @ bounded).toarray()
            moment = equations.moment + _CONSTRAINT_WEIGHT * (bounded.T @ self._least[held])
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
        """The penalty on one table, as a quadratic form in its coefficients."""
        knots, layers = self._knots[channel], len(self.temperatures_c)
        each_soc, slope, bend = (_difference(len(knots), order) for order in (0, 1, 2))
        each_layer, warm_slope, warm_bend = (_difference(layers, order) for order in (0, 1, 2))
        terms = [(_TEMPERATURE_BEND, warm_bend, each_soc), (_TEMPERATURE_SLOPE, warm_slope, each_soc)]
        if channel == OCV:
            bend = _difference(len(knots) - 1, 1) @ sparse.diags(_OCV_BEND_SPAN / np.diff(knots)) @ slope
            terms += [(_OCV_BEND, each_layer, bend), (_OCV_TWIST, warm_slope, slope)]
        else:
            terms += [(_SOC_BEND, each_layer, bend), (_SOC_SLOPE, each_layer, slope), (_SIZE, each_layer, each_soc)]
        # A resistance is weighed by the voltage that it drops at 1C, so the size of the cell does not matter.
        scale = {OCV: 1.0, BEND: 1.0, SIGN: _HYSTERESIS_FACTOR, HYSTERESIS: _HYSTERESIS_FACTOR}.get(
            channel, capacity_ah**2
        )
        if channel not in (OCV, SIGN, HYSTERESIS):
            # Where the data say nothing, a resistance then follows Arrhenius's law, and not a straight line.
            warming = sparse.diags(np.exp(_ARRHENIUS_PER_K * (self.temperatures_c - self.temperatures_c.mean())))
            terms = [(weight, across @ warming, along) for weight, across, along in terms]
        return scale * sum(weight * sparse.kron(across.T @ across, along.T @ along) for weight, across, along in terms)


def _difference(size: int, order: int) -> sparse.csr_matrix:
    return sparse.csr_matrix(np.diff(np.eye(size), order, axis=0))


def _place(knots: Floats, values: Floats) -> tuple[np.ndarray, Floats]:
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    return below, position - below
