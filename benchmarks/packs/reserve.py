"""Usable charge, energy and time to empty against laboratory discharges: `python -m benchmarks.packs.reserve DATA`.

Each cell's model is fitted to its training logs. A test log counts if it comes near the cut-off. The truth is what
it delivered until it first touched that, or else until its lowest voltage.
"""

from pathlib import Path

import click
import numpy as np

from benchmarks.options import data_argument
from cellgauge.estimation import estimate_pack
from cellgauge.reproduction.data import DataFolder
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Floats, Recording
from estimators.model import Model
from estimators.models.starter import starter_model
from estimators.registry import DEFAULT
from estimators.training import fit

CUT_OFF_MARGIN_V = 0.25  # above the lowest voltage of the training logs; a log that stays higher was stopped early
TOUCH_V = 0.02
FREEZING_C = -5.0  # colder tests are reported apart: a single hard pulse ends them
CELLS = {"inr20r": "nmc", "a123_18650": "lfp", "pan18650pf": "nca", "samsung_30t": "nmc"}
SHARES = (0.25, 0.5, 0.75)
"""Of a discharge's charge that has been drawn, when the estimates are taken."""


def errors(log: Recording, model: Model, cut_off_v: float) -> Floats:
    """By figure and moment: the estimate less the truth, as a share of the whole discharge's.

    The figures are charge, energy, time, and the two ends of the energy's interval.
    """
    log = log[: int(np.nanargmin(np.maximum(log.voltage_v, cut_off_v + TOUCH_V))) + 1]
    hours = np.diff(log.time_s, prepend=log.time_s[0]) / SECONDS_PER_HOUR
    drawn_ah, drawn_wh = -np.cumsum(log.current_a * hours), -np.cumsum(log.current_a * log.voltage_v * hours)
    rows = [int(np.argmax(drawn_ah >= share * drawn_ah[-1])) for share in SHARES]
    began_s = log.time_s[np.argmax(drawn_ah > drawn_ah[-1] / PERCENT)]
    found = estimate_pack(log, model)[1]
    pairs: tuple[tuple[Floats, Floats], ...]
    pairs = ((found.usable_ah, drawn_ah), (found.energy_wh, drawn_wh), (found.time_to_empty_s, log.time_s - began_s))
    pairs += ((found.energy_wh_low, drawn_wh), (found.energy_wh_high, drawn_wh))
    return np.array([(left[rows] - (used[-1] - used[rows])) / used[-1] for left, used in pairs])


def summary(found: Floats) -> str:
    """Each figure's mean absolute error, and its range."""
    *figures, low, high = found.transpose(1, 0, 2)
    parts = [
        f"{what} {np.nanmean(np.abs(each)):.1f} % ({np.nanmin(each):+.1f} to {np.nanmax(each):+.1f})"
        for what, each in zip(("charge", "energy", "time"), figures, strict=True)
    ]
    held = np.mean((low <= 0) & (high >= 0))
    return ", ".join([*parts, f"interval held {held:.0%}, median half-width {np.median(high - low) / 2:.0f} %"])


@click.command(help=__doc__)
@data_argument
@click.option("--split", default="test", help="The intervals were sized on `train`.")
def main(data: Path, split: str) -> None:
    folder = DataFolder(data)
    for name, chemistry in CELLS.items():
        capacity_ah, logs = folder.capacity_ah(name), folder.recordings(name, split)
        fitted = fit(folder.recordings(name, "train"), capacity_ah, [DEFAULT])
        cut_off_v = fitted.envelope.min_voltage_v
        logs = [log for log in logs if np.nanmin(log.voltage_v) < cut_off_v + CUT_OFF_MARGIN_V]
        for cold in (False, True):
            chosen = [log for log in logs if (np.nanmin(log.temperature_c) < FREEZING_C) == cold]
            for kind, model in (
                (("fitted", fitted), ("starter", starter_model(chemistry, capacity_ah, without=[name])))
                if chosen
                else ()
            ):
                found = PERCENT * np.array([errors(log, model, cut_off_v) for log in chosen])
                print(f"{name}{' frozen' * cold}, {kind}, {len(chosen)} discharges: {summary(found)}", flush=True)


if __name__ == "__main__":
    main()
