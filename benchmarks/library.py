"""Build the library of cell types from public training logs and from PyBaMM's published parameter sets.

python -m benchmarks.library DATA
"""

import json
import os
import warnings
from pathlib import Path

import click
import msgspec
import numpy as np
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from benchmarks.options import data_argument
from cellgauge.logs import read_log
from estimators.interface import Floats, Recording
from estimators.models import library
from estimators.models.library import CellType, Library

KNOTS = np.concatenate(([0, 0.01, 0.02, 0.035], np.arange(2, 39) / 40, [0.97, 0.98, 0.99, 0.995, 1]))
MEASURED = {
    "inr20r": "Samsung INR18650-20R; CALCE, University of Maryland: Zheng et al., Applied Energy 183 (2016) 513",
    "a123_18650": "A123 18650; CALCE, University of Maryland: Xing et al., Applied Energy 113 (2014) 106",
    "pan18650pf": "Panasonic 18650PF; P. Kollmeyer, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1",
    "samsung_30t": "Samsung 30T; P. Kollmeyer, McMaster University",
    "lg_m50t": "LG M50T; Pozzato, Allam and Onori, Data in Brief 41 (2022) 107995",
    "dmegc": "DMEGC 18650; L. Wang et al., IEEE Trans. Industrial Informatics (2025)",
    "atl_lfp": "ATL 20 Ah; G. Plett, University of Colorado Colorado Springs",
    "e2": "E2; G. Plett, University of Colorado Colorado Springs. Chemistry not stated; model-labelled by its curve",
    "ae_lfp": "2 Ah 18650; About:Energy, CC BY-SA 4.0",
    "leaf_lmo": "Nissan Leaf; Wiggins, Allu and Wang, ORNL, doi:10.5281/zenodo.2580327",
    "hakadi_na": "Hakadi 18650; MaxMax-embedded/hakadi_soidum_ion_18650 on GitHub",
}
UNSTATED = "lmo"
"""The one cell of no stated chemistry has the curve of the Leaf's manganese blend, to within 25 mV."""
PUBLISHED = {
    "Ai2020": "lco",
    "Ramadass2004": "lco",
    "Ecker2015": "nmc",
    "Mohtat2020": "nmc",
    "Chen2020": "nmc",
    "NCA_Kim2011": "nca",
    "Chayambuka2022": "sodium-polyanion",
}

MILD_C = (15.0, 46.0)
"""Only logs at these temperatures shape a curve: in the cold it cannot be told from the polarisation."""
USUAL_DROPS_V = np.array([0.07, 0.014, 0.028, 0.04])
"""Where a resistance is drawn to if the logs leave it open, in V at 1C."""
SMOOTHING, DRAW = 3.0, 10.0
"""The weights of the curve's change of slope and of that draw, beside logs that each weigh 30 for an error of 1 V."""


def measured(name: str, folder: Path) -> CellType:
    """One curve and four resistances for all of a cell's mild discharges, by bounded least squares."""
    cell = json.loads((folder / "cell.json").read_text())
    chemistry = cell["chemistry"] if cell["chemistry"] in library.CHEMISTRY else UNSTATED
    rising = np.tril(np.ones((len(KNOTS), len(KNOTS))))  # the unknowns are the curve's rises, so that none is negative
    bends = np.diff(np.diff(rising, axis=0) / np.diff(KNOTS)[:, None], axis=0)
    rows = [np.column_stack((SMOOTHING * bends, np.zeros((len(bends), 4))))]
    rows.append(np.column_stack((np.zeros((4, len(KNOTS))), DRAW * np.eye(4))))
    targets = [np.zeros(len(bends)), np.full(4, DRAW)]
    for log in map(read_log, sorted((folder / "train").glob("*.csv"))):
        if MILD_C[0] < np.median(log.temperature_c) < MILD_C[1]:
            log = log[: int(np.argmin(log.soc)) + 1]
            rates, hysteresis = _regressors(log, cell["capacity_ah"])
            curve = np.column_stack([np.interp(log.soc, KNOTS, column) for column in rising.T])
            drops = rates * USUAL_DROPS_V * library.resistance_factors(log.soc, log.temperature_c)
            error_v = np.hypot(0.005, np.abs(rates[:, -1]) * (0.01 + 0.3 * np.exp(-log.soc.clip(0) / 0.05)))
            share = np.gradient(log.time_s).clip(0, 60) / np.ptp(log.time_s) * (log.soc >= 0)
            weights = 30 * np.sqrt(share) / error_v
            rows.append(np.column_stack((curve, drops)) * weights[:, None])
            targets.append((log.voltage_v - library.CHEMISTRY[chemistry].hysteresis_v * hysteresis) * weights)
    orthogonal, triangle = np.linalg.qr(np.vstack(rows))
    found = lsq_linear(triangle, orthogonal.T @ np.concatenate(targets), (0, np.inf), "bvls").x
    curve_v, drops_v = rising @ found[:-4], found[-4:] * USUAL_DROPS_V
    return CellType(name, chemistry, MEASURED[name], curve_v.round(4).tolist(), drops_v.round(4).tolist())


def _regressors(log: Recording, capacity_ah: float) -> tuple[Floats, Floats]:
    """The current and the three slower branches' currents, in C, and the hysteresis state."""
    seconds = np.arange(log.time_s[0], log.time_s[-1] + 1)
    rate = log.current_a[np.searchsorted(log.time_s, seconds).clip(max=len(log) - 1)] / capacity_ah
    kept = np.exp(-1 / np.array(library.TIME_CONSTANTS_S[1:]))
    branches = [np.interp(log.time_s, seconds, lfilter([1 - each], [1, -each], rate)) for each in kept]
    hysteresis, moved = np.zeros(len(log)), np.diff(log.soc, prepend=log.soc[0])
    for row in range(1, len(log)):
        pull = 1 - np.exp(-library.HYSTERESIS_RATE * abs(moved[row]))
        hysteresis[row] = hysteresis[row - 1] + pull * (np.sign(moved[row]) - hysteresis[row - 1])
    return np.column_stack((log.current_a / capacity_ah, *branches)), hysteresis


def published(name: str) -> CellType:
    """The difference of a parameter set's electrode potentials, between its own voltage limits."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues(name)
    with warnings.catch_warnings(action="ignore"):  # one set's table ends just short of empty
        negative_0, negative_1, positive_1, positive_0 = pybamm.lithium_ion.get_min_max_stoichiometries(values)

    def potential_v(electrode: str, empty: float, full: float) -> Floats:
        filled = pybamm.Vector(empty + KNOTS * (full - empty))
        return np.ravel(values.evaluate(values[f"{electrode} electrode OCP [V]"](filled)))

    curve_v = potential_v("Positive", positive_0, positive_1) - potential_v("Negative", negative_0, negative_1)
    credit = f"PyBaMM's parameter set {name} (BSD-3-Clause), and the papers that it cites"
    return CellType(name, PUBLISHED[name], credit, np.maximum.accumulate(curve_v).round(4).tolist())


@click.command(help=__doc__)
@data_argument
def main(data: Path) -> None:
    cells = [measured(name, next(data.glob(f"soc*/{name}"))) for name in MEASURED] + list(map(published, PUBLISHED))
    lines = b",\n".join(map(msgspec.json.encode, cells))
    text = b'{"soc":%b,"cells":[\n%b\n]}\n' % (msgspec.json.encode(KNOTS.round(4).tolist()), lines)
    msgspec.json.decode(text, type=Library)
    library.FILE.write_bytes(text)
    for cell in cells:
        print(
            f"{cell.name:16} {cell.chemistry:17} {cell.curve_v[0]:.2f} to {cell.curve_v[-1]:.2f} V", cell.drops_v or ""
        )


if __name__ == "__main__":
    main()
