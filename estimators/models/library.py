"""The library of cell types: each one's open-circuit curve and resistances, and the families that they form.

`python -m benchmarks.library` writes library.json, which credits each source.
"""

from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from estimators.circuit.equations import SOC_GRID
from estimators.interface import Floats

FILE = Path(__file__).with_name("library.json")

TIME_CONSTANTS_S = (1.5, 8.0, 40.0, 250.0)
HYSTERESIS_RATE = 40.0
"""Plett's γ. Fits of single cells choose 10 to 60."""
ARRHENIUS_PER_K = np.array([0.025, 0.04, 0.025, 0.05])
"""By what share the series resistance and those of the three slower branches grow for each K of cold."""
EMPTY_RISE, EMPTY_SPAN = np.array([0.3, 2.0, 2.0, 2.0]), 0.08
"""By what share they are higher at empty, and the span of SoC over which that fades. All from the library's cells."""
END_SLOPE_V = 2.0
"""The least slope of a curve beyond empty and full, in V for each capacity."""
PUBLISHED_WEIGHT = 0.4
"""A curve built from electrode data counts for less than a measured cell's, whose capacity was defined as ours is."""
LONE_CELL_SHIFT = 0.035
"""How far along SoC one cell's curve lies from another's of its chemistry, as seen among the NMC cells."""

KIN = {
    "nmc": {"nmc": 1.0, "nca": 0.5},
    "nca": {"nca": 1.0, "nmc": 0.4},
    "lco": {"lco": 1.0, "nmc": 0.05},
    "lmo": {"lmo": 1.0, "lco": 0.15},
    "lfp": {"lfp": 1.0},
    "sodium-ion": {"sodium-ion": 1.0},
    "sodium-polyanion": {"sodium-polyanion": 1.0},
}
"""The weight of each chemistry's cells in each family. Makers blend cathodes, so neighbours count too."""
SHARES = {
    "sodium-ion": {"sodium-ion": 0.9, "sodium-polyanion": 0.1},
    "auto": {"nmc": 0.45, "lfp": 0.3, "lco": 0.1, "lmo": 0.08, "sodium-ion": 0.06, "sodium-polyanion": 0.01},
}
"""The prior share of each family, where a name stands for several: a rough guess at the cells in use."""


class Chemistry(NamedTuple):
    hysteresis_v: float
    """Half the gap between the resting voltages after a charge and after a discharge."""
    empty_v: float
    charge_v: float


CHEMISTRY = {
    "nmc": Chemistry(0.008, 2.5, 4.2),
    "nca": Chemistry(0.008, 2.5, 4.2),
    "lco": Chemistry(0.008, 2.7, 4.2),
    "lmo": Chemistry(0.008, 2.7, 4.2),
    "lfp": Chemistry(0.014, 2.0, 3.65),
    "sodium-ion": Chemistry(0.008, 1.5, 4.1),
    "sodium-polyanion": Chemistry(0.008, 2.0, 4.2),
}


class CellType(msgspec.Struct):
    name: str
    chemistry: str
    credit: str
    curve_v: list[float]
    """Midway between charge and discharge, at the library's `soc`."""
    drops_v: list[float] | None = None
    """What each of the four resistances drops at 1C and 25 °C. None for a published curve."""


class Library(msgspec.Struct):
    soc: list[float]
    cells: list[CellType]


class Family(NamedTuple):
    name: str
    share: float
    curve_v: Floats
    """Along `SOC_GRID`, as are the rows of `deviations_v`, whose Gram matrix is the covariance of a new cell's."""
    deviations_v: Floats
    chemistry: Chemistry
    credit: str


@cache
def library() -> Library:
    return msgspec.json.decode(FILE.read_bytes(), type=Library)


def families(chemistry: str, without: Collection[str] = ()) -> list[Family]:
    """The families that a `--chemistry` stands for, from all cell types but those named in `without`."""
    found = []
    for name, share in SHARES.get(chemistry, {chemistry: 1.0}).items():
        cells = [cell for cell in library().cells if cell.chemistry in KIN[name] and cell.name not in without]
        if cells:
            weights = np.array([KIN[name][c.chemistry] * (1.0 if c.drops_v else PUBLISHED_WEIGHT) for c in cells])
            curves_v = np.array([on_grid(library().soc, cell.curve_v) for cell in cells])
            mean_v = np.average(curves_v, axis=0, weights=weights)
            members = weights.sum() ** 2 / (weights**2).sum()
            # The mean of few cells is uncertain too, and they show few of the ways in which a curve can differ.
            seen_v = (curves_v - mean_v) * np.sqrt(weights / weights.sum() * (1 + 1 / members))[:, None]
            deviations_v = np.vstack((seen_v, shifts_v(mean_v, LONE_CELL_SHIFT / members)))
            credit = " | ".join(cell.credit for cell in cells)
            found.append(Family(name, share, mean_v, deviations_v, CHEMISTRY[name], credit))
    return found


def on_grid(soc: list[float] | Floats, curve_v: list[float] | Floats) -> Floats:
    """A curve from SoC 0 to 1 along `SOC_GRID`, running on beyond both ends."""
    beyond = SOC_GRID - SOC_GRID.clip(0, 1)
    return np.interp(SOC_GRID, soc, curve_v) + END_SLOPE_V * beyond


def shifts_v(curve_v: Floats, size: float) -> Floats:
    """What three smooth shifts along SoC, of that size and none at full, would do to a curve."""
    soc = SOC_GRID.clip(0, 1)
    shapes = (1 - soc, np.sin(np.pi * soc), np.sin(2 * np.pi * soc) / 2)
    moved = [[np.interp(SOC_GRID + side * size * shape, SOC_GRID, curve_v) for side in (1, -1)] for shape in shapes]
    return np.array([(above - below) / 2 for above, below in moved])


def usual_drops_v(without: Collection[str] = ()) -> Floats:
    """What the four resistances drop at 1C and 25 °C in the median cell. Build and rate matter more than chemistry."""
    return np.median([cell.drops_v for cell in library().cells if cell.drops_v and cell.name not in without], axis=0)


def resistance_factors(soc: Floats, temperature_c: Floats) -> Floats:
    """The four resistances, along a last axis, against those at 25 °C and a high SoC."""
    rise = 1 + EMPTY_RISE * np.exp(-soc.clip(0) / EMPTY_SPAN)[..., None]
    return rise * np.exp(ARRHENIUS_PER_K * (25 - temperature_c)[..., None])
