"""A pack's state as a table of its cells."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from estimators.filtering.compiled import Record
from estimators.frames import counted, data_frame, names_of
from estimators.health.ageing.prior import KNOTS
from estimators.interface import Floats, Ints
from estimators.packs.findings import finding_names
from estimators.packs.prior import Prior
from estimators.packs.state import (
    CELL_ORDER,
    CHARGE,
    HYSTERESIS,
    LEAK,
    RESISTANCE,
    SWING,
    cells_of,
    pack_of,
)
from estimators.signals.counting import MOST_STD

if TYPE_CHECKING:
    import pandas

SCALE_ERROR, FLAT_STRETCH_SCALE_ERROR = 0.15, 0.3
"""Of any difference, as a share: the error in the curve's slope that every cycle repeats, so that no filter sees it."""
FLAT_STRETCH_SLOPE_V = 0.2  # in V for each capacity; a curve that is anywhere flatter has the larger error
PACK_RESISTANCE_ERROR = 0.2  # likewise of the pack's resistance, which depends on SoC and on how long a load lasts
MODEL_RESISTANCE_ERROR = 0.6  # and before it has been fitted
_HOURS_PER_DAY = 24
_DECIMALS = 8  # keeps three digits of the leak of a small cell, and of the resistance of a large one
_TRIANGLE = np.tril_indices(CELL_ORDER)


class CellTable(NamedTuple):
    """One row for each cell of a pack. Each `_std` is the standard deviation of the column before it.

    Attributes:
        cell: Its number, from 1.
        soc: Its state of charge, as a fraction of its own capacity.
        capacity_ah: Its capacity, in Ah.
        resistance_ohm: Its resistance to a load of some minutes, in Ω, with any joint that its sense wires span.
        leak_a: The current that it loses against the median cell, in A.
        soc_difference: Its SoC less the mean cell's. Unlike `soc`, this and the ratios leave out the pack's own error.
        capacity_ratio: Its capacity over the mean cell's.
        resistance_ratio: Its resistance over the median cell's.
        findings: The bits of `Finding` that hold now.
    """

    cell: Ints
    soc: Floats
    soc_std: Floats
    capacity_ah: Floats
    capacity_ah_std: Floats
    resistance_ohm: Floats
    resistance_ohm_std: Floats
    leak_a: Floats
    leak_a_std: Floats
    soc_difference: Floats
    soc_difference_std: Floats
    capacity_ratio: Floats
    capacity_ratio_std: Floats
    resistance_ratio: Floats
    resistance_ratio_std: Floats
    findings: Ints

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns, indexed by `cell`, with findings as names."""
        return data_frame(self._asdict() | {"findings": names_of(self.findings, finding_names)}).set_index("cell")

    def __repr__(self) -> str:
        names = names_of(self.findings, finding_names)
        found = ", ".join(f"cell {cell} {own}" for cell, own in zip(self.cell, names, strict=True) if own)
        return f"<CellTable: {counted(len(self.cell), 'cell')}; {found or 'no findings'}>"

    def rounded(self) -> "CellTable":
        """With the digits that files and messages carry."""
        return CellTable._make(column.round(_DECIMALS) for column in self)


def cell_table(state: Floats, prior: Prior) -> CellTable:
    """The cells of a pack's state. It has no rows before the first readings, or where only extremes are logged."""
    pack, cells = pack_of(state)[0], cells_of(state)
    if pack["extremes"] or not pack["blocks"]:
        return CellTable._make(
            np.zeros(0, int if name in ("cell", "findings") else float) for name in CellTable._fields
        )
    mean, root = cells["mean"].astype(float), np.zeros((len(cells), CELL_ORDER, CELL_ORDER))
    root[:, *_TRIANGLE] = cells["root"]
    capacity, depth = pack["capacity"], (pack["soc"] - 1) * pack["capacity"]
    has_flat_stretch = (np.diff(prior.knots_v[pack["curve_family"]]) / np.diff(KNOTS)).min() < FLAT_STRETCH_SLOPE_V
    rated_ah = prior.rated_ah
    scale_error = FLAT_STRETCH_SCALE_ERROR if has_flat_stretch else SCALE_ERROR

    def std(factor: Floats, value: Floats) -> Floats:
        return np.sqrt((factor**2).sum(axis=1) + (scale_error * value) ** 2)

    charge = (mean[:, CHARGE] + depth * mean[:, SWING]) / capacity
    charge_std = std((root[:, CHARGE] + depth * root[:, SWING]) / capacity, charge)
    charge, charge_std = charge - charge.mean(), _against_mean(charge_std)
    ratio = 1 / (1 + mean[:, SWING])
    ratio_std = ratio**2 * std(root[:, SWING], mean[:, SWING])
    ratio, ratio_std = ratio / ratio.mean(), _against_mean(ratio_std)
    resistance, resistance_std = 1 + mean[:, RESISTANCE], std(root[:, RESISTANCE], mean[:, RESISTANCE])
    pack_ohm, pack_ohm_std = median_ohm(pack, rated_ah)
    leak_a = rated_ah / _HOURS_PER_DAY
    return CellTable(
        np.arange(1, len(cells) + 1),
        (pack["soc"] + charge).clip(0, 1),
        np.minimum(np.hypot(pack["soc_std"], charge_std), MOST_STD),
        rated_ah * capacity * ratio,
        rated_ah * np.hypot(pack["capacity_std"] * ratio, capacity * ratio_std),
        pack_ohm * resistance,
        np.hypot(pack_ohm_std * resistance, pack_ohm * resistance_std),
        leak_a * mean[:, LEAK],
        leak_a * std(root[:, LEAK], mean[:, LEAK]),
        charge,
        charge_std,
        ratio,
        ratio_std,
        resistance,
        resistance_std,
        cells["findings"].astype(np.int64),
    )


def _against_mean(std: Floats) -> Floats:
    """With the uncertainty of the cells' mean, which in a small pack one cell can rule."""
    return np.sqrt(std**2 + (std**2).sum() / len(std) ** 2)


def median_ohm(pack: Record, rated_ah: float) -> tuple[float, float]:
    """The median cell's, and its standard deviation."""
    ohm = pack["terms_v"][:HYSTERESIS].sum() * pack["warmth"] / rated_ah
    return ohm, ohm * (PACK_RESISTANCE_ERROR if pack["fits"] else MODEL_RESISTANCE_ERROR)
