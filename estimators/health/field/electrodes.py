"""A model's open-circuit curve as two electrodes, which slip against each other as the cell loses lithium.

    v(u) = U₊(1 − u) − U₋(1 − u − slip)

u is the depth of discharge of a cell that has not shrunk. Lost lithium leaves the upper curve much as it was, and
brings the negative electrode's steps and its knee forward. So that curve alone shows far less fade than there is.
"""

from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import LOWEST_SOC, OCV, SOC_GRID, SOC_POINTS, SOC_STEP, Circuit
from estimators.filtering.compiled import inlined, internal
from estimators.interface import Floats, floats
from estimators.model import Model

# Which part of the curve's slope is the negative electrode's.
STEP_V, STEP_SOC, STEP_WIDTH = 0.035, 0.58, 0.1  # graphite's step from stage 2 to 1, blurred as designs differ
KNEE_SOC, MIDDLE_SOCS = 0.4, (0.25, 0.55)  # below the first, all beyond the least slope between the other two
FLAT_POSITIVE_RISE_V, FLAT_POSITIVE_SOCS = 0.12, (0.3, 0.8)  # a curve that rises less between these has a flat positive
TOP_SOC = 0.9  # up to which such an electrode is flat
END_SLOPE_V = 15.0  # the least slope below empty, and above a flat curve's full
SLOPE_SPAN = 0.08  # of SoC, over which a slope is averaged

# How far along SoC a battery's curve lies from the model's. These add in squares to what the library's cells differ by.
MODES, MODE_CORNER = 7, 2.0  # cosines, whose variance falls off beyond so many half waves
FITTED_SHIFT, STARTER_SHIFT, END_SHARE, END_SOC = 0.008, 0.02, 0.2, 0.15  # near full and empty, that share of the shift
FITTED_LEVEL_V, STARTER_LEVEL_V = 0.003, 0.006
MOST_SHIFT = 0.12  # on a plateau

_SHALLOWEST, _DEEPEST, _HALVINGS = -0.1, 1.5, 14  # depths are found to 0.01 points


class Electrodes(NamedTuple):
    """Tables by family and along `SOC_GRID`. Most models have one family."""

    positive_v: Floats
    negative_v: Floats
    modes: Floats
    """By mode too: shifts along SoC, whose weights have the prior N(0, 1)."""
    shift_stds: Floats
    """What they come to."""
    flat: Floats
    """By family alone: 1 where the voltage tells SoC only near the ends."""
    level_v: float
    usual_c: float
    """The temperature of the curves."""

    @classmethod
    def of(cls, model: Model, circuit: Circuit) -> Self:
        usual_c, part = model.envelope.usual_temperature_c, model.parts.get("fused")
        curves_v, deviations_v = circuit.curve(OCV, usual_c)[None], np.zeros((1, 1, SOC_POINTS))
        shift, level_v = FITTED_SHIFT, FITTED_LEVEL_V
        if part and part.settings.get("make_std"):
            shift, level_v = STARTER_SHIFT, STARTER_LEVEL_V
        if part and "deviations_v" in part.arrays:
            curves_v = part.array("curves_v", None, SOC_POINTS) if model.families else curves_v
            deviations_v = part.array("deviations_v", None, None, SOC_POINTS)[: len(curves_v)]
        curves_v = np.maximum.accumulate(curves_v, axis=1)
        flat = [np.ptp(np.interp(FLAT_POSITIVE_SOCS, SOC_GRID, curve_v)) < FLAT_POSITIVE_RISE_V for curve_v in curves_v]
        positive_v, negative_v = zip(*map(_split, curves_v, flat), strict=True)
        errors_v = np.sqrt((deviations_v**2).sum(axis=1) + level_v**2)
        stds = np.array([_shift_std(*each, shift) for each in zip(curves_v, errors_v, strict=True)])
        variances = 1 / (1 + (np.arange(MODES) / MODE_CORNER) ** 2)
        waves = np.sqrt(variances) * np.cos(np.pi * np.outer(SOC_GRID.clip(0, 1), np.arange(MODES)))
        modes = stds[:, :, None] * waves / np.linalg.norm(waves, axis=1, keepdims=True)
        return cls(floats(positive_v), floats(negative_v), floats(modes), floats(stds), floats(flat), level_v, usual_c)

    def mean_v(self) -> Floats:
        """Each family's mean open-circuit voltage from empty to full."""
        return floats((self.positive_v - self.negative_v)[:, (SOC_GRID >= 0) & (SOC_GRID <= 1)].mean(axis=1))


def _split(curve_v: Floats, flat: bool) -> tuple[Floats, Floats]:
    """The two electrodes' curves, of which the negative is 0 at full."""
    slopes_v = np.diff(curve_v, append=2 * curve_v[-1] - curve_v[-2]) / SOC_STEP
    beyond = (SOC_GRID < -SOC_STEP / 2) | (flat & (SOC_GRID > 1 - SOC_STEP / 2))
    slopes_v[beyond] = np.maximum(slopes_v[beyond], END_SLOPE_V)
    if flat:
        own_v = slopes_v * (SOC_GRID < TOP_SOC)
    else:
        middle = np.linspace(*MIDDLE_SOCS)
        above_v, below_v = (np.interp(middle + side * SLOPE_SPAN / 2, SOC_GRID, curve_v) for side in (1, -1))
        step_v = STEP_V / STEP_WIDTH / 2 / np.cosh((SOC_GRID - STEP_SOC) / STEP_WIDTH) ** 2
        knee_v = np.maximum(slopes_v - (above_v - below_v).min() / SLOPE_SPAN, 0.0)
        own_v = np.where(SOC_GRID < KNEE_SOC, knee_v, np.minimum(step_v, slopes_v))
    whole_v, negative_v = (SOC_STEP * (each.cumsum() - each) for each in (slopes_v, -own_v))
    whole_v += np.interp(TOP_SOC, SOC_GRID, curve_v - whole_v)
    negative_v -= np.interp(1.0, SOC_GRID, negative_v)
    return whole_v + negative_v, negative_v


def _shift_std(curve_v: Floats, error_v: Floats, shift: float) -> Floats:
    """An error of the voltage as one of SoC, with a `shift` besides. Full and empty are so by definition."""
    above, below = (np.interp(curve_v + side * error_v, curve_v, SOC_GRID).clip(0, 1) for side in (1, -1))
    share = np.interp(SOC_GRID, [0, END_SOC, 1 - END_SOC, 1], [END_SHARE, 1, 1, END_SHARE])
    return np.hypot(np.minimum((above - below) / 2, MOST_SHIFT), share * shift)


@inlined
def along(table: Floats, family: int, soc: float) -> float:
    """A family's curve, running on in a straight line beyond its table."""
    position = (soc - LOWEST_SOC) / SOC_STEP
    point = min(max(int(position), 0), SOC_POINTS - 2)
    return table[family, point] + (position - point) * (table[family, point + 1] - table[family, point])


@internal
def depth_at(electrodes: Electrodes, family: int, slip: float, voltage_v: float) -> float:
    """The u at which the open-circuit voltage is `voltage_v`."""
    low, high = _SHALLOWEST, _DEEPEST
    for _ in range(_HALVINGS):
        depth = (low + high) / 2
        open_v = along(electrodes.positive_v, family, 1 - depth) - along(
            electrodes.negative_v, family, 1 - depth - slip
        )
        low, high = (depth, high) if open_v > voltage_v else (low, depth)
    return (low + high) / 2
