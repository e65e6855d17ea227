"""The public ageing data, and how the health estimator is run on them."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cellgauge.logs import read_log
from cellgauge.logs.checkups import read_checkups
from cellgauge.reproduction.data import DataFolder
from estimators.health import Checkup, HealthEstimates, HealthEstimator
from estimators.interface import Floats, Recording, Samples
from estimators.model import Envelope, Model

UCONN_AH = {"nmc": 2.25, "lfp": 1.2}
NASA_CELLS = {24: ("B0005", "B0006", "B0007"), 43: ("B0029", "B0030", "B0031"), 4: ("B0046", "B0047", "B0048")}
"""By chamber temperature."""
LIFE_GROUPS = [
    *((f"NASA {celsius} °C", "nasa", 2.0, [*cells]) for celsius, cells in NASA_CELLS.items()),
    ("CALCE CS2", "calce_cs2", 1.1, ["CS2_35", "CS2_36"]),
]
"""Cells that were aged alike: a name, their folder, their rated capacity and their names."""
EXCERPT_S = 1200.0
Found = tuple[Floats, Floats]
"""Capacities and their standard deviations."""


class Life(NamedTuple):
    """One cell's log, and the laboratory's table of its discharges."""

    recording: Recording
    start_s: Floats
    end_s: Floats
    capacity_ah: Floats

    def discharges(self, seconds: float = np.inf) -> list[Recording]:
        """Each discharge's first `seconds`, from the last sample at rest."""
        time_s = self.recording.time_s
        firsts = np.searchsorted(time_s, self.start_s - 0.01)
        firsts -= self.recording.current_a[firsts] < -0.1
        lasts = np.searchsorted(time_s, np.minimum(self.end_s + 0.01, time_s[firsts] + seconds))
        return [self.recording[first:last] for first, last in zip(firsts, lasts, strict=True)]


def life(data: DataFolder, folder: str, cell: str) -> Life:
    """Discharges that the table gives a capacity of 0 are left out of it."""
    with data.path(f"soh/{folder}/capacity.csv").open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["cell"] == cell and float(row["capacity_ah"]) > 0]
    columns = (np.array([float(row[name]) for row in rows]) for name in ("start_s", "end_s", "capacity_ah"))
    return Life(read_log(data.path(f"soh/{folder}/{cell}.bdf.parquet")), *columns)


def uconn(data: DataFolder, chemistry: str) -> list[Checkup]:
    """The check-ups at which a cell had 70 % or more of its first capacity."""
    checkups = read_checkups([data.path(f"soh/uconn/{chemistry}_pulses.parquet")], UCONN_AH[chemistry])
    first_ah: dict[str, float] = {}
    return [each for each in checkups if each.capacity_ah >= 0.7 * first_ah.setdefault(each.cell, each.capacity_ah)]


def training_cells(checkups: Sequence[Checkup], count: int | None = None) -> list[set[str]]:
    """Seeded splits: four that each leave a quarter of the cells out, or disjoint sets of `count` training cells."""
    cells = np.random.default_rng(0).permutation(sorted({checkup.cell for checkup in checkups})).tolist()
    if count is None:
        return [set(cells) - set(cells[fold::4]) for fold in range(4)]
    return [set(cells[start : start + count]) for start in range(0, len(cells) - count + 1, count)]


def bare_model(rated_ah: float) -> Model:
    """For health alone, where there are no logs to fit a circuit on."""
    return Model(rated_ah, Envelope(2.0, 4.2, 25, 25, 25, rated_ah, rated_ah))


def fresh(model: Model, runs: Sequence[Recording]) -> Found:
    """What a new estimator says at the end of each run."""
    names = ("time_s", "voltage_v", "current_a", "temperature_c")
    time_s, voltage_v, current_a, celsius = (np.concatenate([getattr(run, name) for run in runs]) for name in names)
    samples, estimator = Samples.of(time_s, voltage_v, current_a, celsius, list(map(len, runs))), HealthEstimator(model)
    return capacities(model, estimator.step(estimator.start(len(runs)), samples)[1], samples.bounds[1:] - 1)


def capacities(model: Model, estimates: HealthEstimates, rows: np.ndarray) -> Found:
    return estimates.capacity_ah[rows], estimates.soh_std[rows] * model.capacity_ah


def as_stream(checkup: Checkup) -> Recording:
    """The pulses an hour apart, with no word of their SoC. Voltage changes are put on top of 3.4 V."""
    times_s = [3600.0 * number + pulse.time_s for number, pulse in enumerate(checkup.pulses)]
    voltage_v = np.concatenate([pulse.voltage_v + (0 if pulse.voltage_v[0] else 3.4) for pulse in checkup.pulses])
    current_a, unknown = np.concatenate([pulse.current_a for pulse in checkup.pulses]), np.full(len(voltage_v), np.nan)
    return Recording(checkup.cell, np.concatenate(times_s), voltage_v, current_a, unknown, unknown)


def relative_error(found_ah: Floats, true_ah: Floats) -> float:
    """The paper's measure, in percent, over the rows that have a figure."""
    errors = np.abs(found_ah / true_ah - 1)
    return float(100 * errors[np.isfinite(errors)].mean()) if np.isfinite(errors).any() else np.nan
