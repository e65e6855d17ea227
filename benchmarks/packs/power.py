"""The power for 10 s against laboratory pulses: `python -m benchmarks.packs.power DATA`.

Few pulses reach a cell's voltage limit. So the limit is taken to be the voltage that each pulse reached after 10 s,
and the estimate from just before it is compared with the power that then flowed. A starter leaves the cell's type out.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.options import data_argument
from cellgauge.reproduction.data import DataFolder
from estimators.battery import BatteryEstimator
from estimators.health.ageing.resistance import PULSE_S
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Floats, Recording
from estimators.model import Model
from estimators.models.starter import starter_model
from estimators.registry import DEFAULT
from estimators.training import fit

REST_RATE, LEAST_RATE, STEADY_SHARE, LONGEST_STEP_S = 0.02, 0.2, 0.05, 2.0
LOGS = {"leaf_lmo": ("test", "hppc"), "lg_m50t": ("train", "hppc"), "dmegc": ("train", "pulse")}
"""Where each type's pulses are. Those in `train` are scored with the starter alone."""
RWTH_AH, RWTH_MOST_RATE = 2.05, 1.0


def errors(log: Recording, model: Model) -> Floats:
    """For each pulse from rest, the estimate over the truth, less 1."""
    battery, rate = BatteryEstimator(model), log.current_a / model.capacity_ah
    rows, found = battery.advance(battery.start(), log.samples).described, []
    for before in np.flatnonzero((np.abs(rate[:-1]) < REST_RATE) & (np.abs(rate[1:]) >= REST_RATE)):
        end = min(int(np.searchsorted(log.time_s, log.time_s[before] + PULSE_S - 0.05)), len(log) - 1)
        late = rate[(before + end + 1) // 2 : end + 1]
        timed = abs(log.time_s[end] - log.time_s[before] - PULSE_S) <= LONGEST_STEP_S
        if timed and abs(rate[end]) > LEAST_RATE and np.ptp(late) < STEADY_SHARE * abs(rate[end]):
            row = rows[before : before + 1].copy()
            row["room_below_v"] = row["room_above_v"] = abs(log.voltage_v[end] - row["good_v"])
            power = battery.packs.estimates(row, 1)
            power_w = (power.max_charge_w if rate[end] > 0 else power.max_discharge_w)[0]
            found.append(power_w / abs(log.current_a[end] * log.voltage_v[end]) - 1)
    return np.array(found)


def rwth_check_ups(data: Path) -> Iterator[Recording]:
    """Each check-up as a log. The charge between its three SoCs was not logged, so a gap stands for it."""
    for path in sorted((data / "soh" / "rwth").glob("*.parquet")):
        table = pd.read_parquet(path)
        for _, check_up in table[table["soc_pct"].notna() & (table["c_rate"] <= RWTH_MOST_RATE)].groupby("rpt"):
            steps_s = check_up["t"].diff().clip(lower=0).fillna(0) + 0.01
            steps_s += SECONDS_PER_HOUR * (check_up["soc_pct"].diff().fillna(0) != 0)
            voltage_v, current_a, temperature_c = check_up[["v", "i", "T"]].to_numpy().T
            yield Recording(
                path.stem, steps_s.cumsum().to_numpy(), voltage_v, current_a, temperature_c, np.nan * voltage_v
            )


def summary(found: Floats) -> str:
    known = PERCENT * found[np.isfinite(found)]
    low, middle, high = np.percentile(known, [5, 50, 95])
    refused = f", {len(found) - len(known)} with no figure" * (len(known) < len(found))
    spread = f"median {middle:+.0f}, nine in ten from {low:+.0f} to {high:+.0f}"
    return f"{len(found)} pulses{refused}: mean absolute error {np.abs(known).mean():.0f} %, {spread}"


@click.command(help=__doc__)
@data_argument
def main(data: Path) -> None:
    folder = DataFolder(data)
    for name, (split, kind) in LOGS.items():
        capacity_ah = folder.capacity_ah(name)
        models = {"starter": starter_model("nmc", capacity_ah, without=[name])}
        if split == "test":
            models["fitted"] = fit(folder.recordings(name, "train"), capacity_ah, [DEFAULT])
        logs = [log for log in folder.recordings(name, split) if kind in log.name]
        for words, model in models.items():
            print(f"{name}, {words}, {summary(np.concatenate([errors(log, model) for log in logs]))}", flush=True)
    model = starter_model("nmc", RWTH_AH)
    print(f"rwth, starter, {summary(np.concatenate([errors(log, model) for log in rwth_check_ups(data)]))}")


if __name__ == "__main__":
    main()
