"""Simulated faults of several sizes, planted in the logs of real packs: `python -m benchmarks.packs.planted DATA`."""

import json
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from pyarrow import parquet

from benchmarks.options import data_argument
from cellgauge.logs import read_log
from estimators.battery import BatteryEstimator
from estimators.interface import PERCENT, Floats
from estimators.models.starter import starter_model
from estimators.packs import CellTable, Event

LEAKS, CAPACITIES, RESISTANCES = (0.015, 0.02, 0.03, 0.05), (0.95, 0.92, 0.85, 0.7), (1.3, 1.5, 2.0, 4.0)
DROPS_V, DROP_TRIALS, DROP_S, WITHIN_S = (0.1, 0.2, 0.5, 2.0), 40, 10.0, 60.0
_MONTH_S, _CURVE_DEGREE, _REST_RATE = 30 * 86400, 7, 0.03
_ROWS_BEFORE, _ROWS_AFTER = 300, 200


class Log:
    """A real pack's log, with its mean cell estimated once: one cell among dozens hardly moves that."""

    def __init__(self, folder: Path, name: str) -> None:
        facts = json.loads((folder / "packs.json").read_text())[name]
        self.recording, self.capacity_ah = read_log(folder / f"{name}.parquet"), facts["capacity_ah"]
        model, samples = starter_model(facts["chemistry"], self.capacity_ah), self.recording.samples
        battery = BatteryEstimator(model)
        self._packs, self._rows = battery.packs, battery.advance(battery.start(), samples).described
        self.cells_v = np.asarray(self.recording.cell_voltages_v)

    def run(self, cells_v: Floats, rows: slice = slice(None)) -> tuple[list[Event], CellTable]:
        state = self._packs.start_pack(cells_v.shape[1])
        return self._packs.step(state, self._rows[rows].copy(), cells_v)[0], self._packs.cells(state)


def slow_faults(log: Log, bms_soc: Floats) -> Iterator[str]:
    """One cell of each kind for each size. Their voltages come from the pack's resting voltage by its BMS's SoC."""
    recording, random = log.recording, np.random.default_rng(0)
    median_v, time_s, current_a = np.median(log.cells_v, axis=1), recording.time_s, recording.current_a
    known = np.isfinite(bms_soc) & (median_v > 0)
    soc = np.interp(time_s, time_s[known], bms_soc[known])
    rests = known & (np.abs(current_a) < _REST_RATE * log.capacity_ah)
    curve = np.polynomial.Chebyshev.fit(soc[rests], median_v[rests], _CURVE_DEGREE)
    low, slope_v = soc[rests].min(), curve.deriv()(soc[rests].min() + 0.05)

    def shifted_v(change: Floats) -> Floats:
        return (
            curve(np.maximum(soc + change, low))
            + slope_v * np.minimum(soc + change - low, 0)
            - curve(np.maximum(soc, low))
        )

    natural, before = log.run(log.cells_v)
    ohm = np.median(before.resistance_ohm)
    sound = np.setdiff1d(np.arange(len(before.cell)), [(event.cell or 0) - 1 for event in natural])
    yield f"as logged: {len(natural)} findings"
    for leak, capacity, resistance in zip(LEAKS, CAPACITIES, RESISTANCES, strict=True):
        cells, cells_v = random.choice(sound, 3, replace=False), log.cells_v.copy()
        changes_v = (
            shifted_v(-leak * (time_s - time_s[0]) / _MONTH_S),
            shifted_v((soc - 1) * (1 / capacity - 1)),
            (resistance - 1) * ohm * current_a,
        )
        cells_v[:, cells] += np.transpose(changes_v).round(3) * (cells_v[:, cells] > 0)
        events, after = log.run(cells_v)
        added_leak = (after.leak_a - before.leak_a)[cells[0]] * _MONTH_S / 3600 / log.capacity_ah
        sizes = (
            ("self_discharge", leak, added_leak),
            ("low_capacity", capacity, (after.capacity_ratio / before.capacity_ratio)[cells[1]]),
            ("high_resistance", resistance, 1 + (after.resistance_ratio - before.resistance_ratio)[cells[2]]),
        )
        for cell, (finding, true, found) in zip(cells + 1, sizes, strict=True):
            days = [time_s[event.row] / 86400 for event in events if event[1:3] == (cell, finding)]
            others = sorted({event.finding for event in events if event.cell == cell} - {finding})
            when = f"found on day {days[0]:.1f}" if days else "NOT FOUND"
            yield f"{finding} {PERCENT * true:g} %: estimated {PERCENT * found:.1f} %, {when} {others or ''}"
        strangers = {event.cell for event in events} - {event.cell for event in natural} - set(cells + 1)
        yield f"  other cells named: {len(strangers)}"


def collapses(log: Log) -> Iterator[str]:
    """A cell falls within `DROP_S`, at a random moment after which the log runs on."""
    time_s, random = log.recording.time_s, np.random.default_rng(0)
    running = np.interp(time_s + WITHIN_S, time_s, np.arange(len(time_s))).astype(int)
    starts = np.flatnonzero(time_s[running] - time_s >= WITHIN_S / 2)
    starts = starts[(starts > _ROWS_BEFORE) & (starts < len(time_s) - _ROWS_AFTER)]
    for drop_v in DROPS_V:
        delays_s = []
        for start in random.choice(starts, DROP_TRIALS):
            rows, cell = slice(start - _ROWS_BEFORE, start + _ROWS_AFTER), random.integers(log.cells_v.shape[1])
            cells_v, since_s = log.cells_v[rows].copy(), time_s[rows] - time_s[start]
            cells_v[:, cell] -= drop_v * np.clip(since_s / DROP_S, 0, 1)
            events = [event for event in log.run(cells_v, rows)[0] if event[1:3] == (cell + 1, "abrupt_change")]
            delays_s.append(since_s[events[0].row] if events else np.inf)
        prompt = [delay for delay in delays_s if 0 <= delay <= WITHIN_S]
        usual = f", after {np.median(prompt):.0f} s at the median" if prompt else ""
        yield f"a fall of {drop_v} V: found within a minute in {len(prompt)} of {DROP_TRIALS}{usual}"


@click.command(help=__doc__)
@data_argument
def main(data: Path) -> None:
    folder = data / "field"
    for name in ("car3", "car2", "lab4s", "race_fault"):
        log, bms = Log(folder, name), folder / f"{name}.bms.parquet"
        slow = slow_faults(log, parquet.read_table(bms)["bms_soc"].to_numpy()) if bms.exists() else ()
        print("\n  ".join([name, *slow, *collapses(log)]), flush=True)


if __name__ == "__main__":
    main()
