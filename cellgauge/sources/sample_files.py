"""Three simulated files to try the commands on. Nothing in them was measured."""

import io
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from estimators.interface import Floats, Recording
from estimators.packs.simulator import Fault, Pack, simulate_pack
from estimators.simulator import CAPACITY_AH, Cell, simulate

CELL, _CELL_S, _CELL_START = Cell(soh=0.9, resistance=1.2), 24_000, 0.8  # about two cycles, from this SoC
SMALL, RESISTIVE = Fault(5, capacity=0.92), Fault(11, resistance=1.5)
PACK, _PACK_DAYS = Pack(14, capacity_ah=100, duty="storage", step_s=60, faults=(SMALL, RESISTIVE)), 7
_PACK_START, _PACK_START_SOC = np.datetime64("2025-06-01T00:00:00"), 0.95

LIVES = {"A": 700, "B": 850, "C": 1000, "D": 1200}
"""The cycles in which each cell of the table falls to 80 %."""
_FADE_AT_END, _SQUARE_ROOT_SHARE = 0.2, 0.4  # that share of the fade slows with age, and the rest speeds up
_LAST_CYCLE, _CHECKUP_CYCLES, _CHECKUP_STD = 500, 25, 0.001


class SampleFile(NamedTuple):
    """`content` makes the same bytes each time."""

    name: str
    description: str
    content: Callable[[], bytes]


def _csv(columns: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    file.write((",".join(columns) + "\n").encode())
    csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=False, quoting_style="none"))
    return file.getvalue()


def _fixed(values: Floats, decimals: int) -> list[str]:
    """Every number with its decimals, or Polars would take a column that opens on whole ones for integers."""
    return [f"{value:z.{decimals}f}" for value in values.tolist()]


def _cell() -> bytes:
    log = simulate(_CELL_S, CELL, initial_soc=_CELL_START).recording
    decimals = {"time_s": 0, "voltage_v": 4, "current_a": 4, "temperature_c": 1, "soc": 5}
    return _csv({name: _fixed(getattr(log, name), places) for name, places in decimals.items()})


def _pack() -> bytes:
    days = islice(simulate_pack(PACK, initial_soc=_PACK_START_SOC), _PACK_DAYS)
    log = Recording.joined([day.recording for day in days])
    assert log.cell_voltages_v is not None
    columns = {
        "timestamp": np.datetime_as_string(_PACK_START + log.time_s.astype("timedelta64[s]"), timezone="UTC"),
        "pack_voltage_v": _fixed(log.voltage_v, 3),
        "current_a": _fixed(log.current_a, 2),
        "temperature_c": _fixed(log.temperature_c, 1),
    }
    cells = {f"cell_{number}_v": _fixed(cell_v, 3) for number, cell_v in enumerate(log.cell_voltages_v.T, 1)}
    return _csv(columns | cells)


def _capacities() -> bytes:
    cycles = np.arange(0, _LAST_CYCLE + 1, _CHECKUP_CYCLES)
    age = cycles / np.array([*LIVES.values()])[:, None]
    fade = _FADE_AT_END * (_SQUARE_ROOT_SHARE * np.sqrt(age) + (1 - _SQUARE_ROOT_SHARE) * age**2)
    soh = 1 - fade + np.random.default_rng(0).normal(0, _CHECKUP_STD, age.shape)
    names, capacity_ah = np.repeat([*LIVES], len(cycles)), (CAPACITY_AH * soh).round(4).ravel()
    return _csv({"cell": names, "cycle": np.tile(cycles, len(LIVES)), "capacity_ah": capacity_ah})


FILES = (
    SampleFile("cell.csv", f"a {CAPACITY_AH:g} Ah NMC cell at {CELL.soh:.0%} SoH, with its true SoC", _cell),
    SampleFile(
        "pack.csv",
        f"{_PACK_DAYS} days of {PACK.cells} NMC cells of {PACK.capacity_ah:g} Ah in series; cell {SMALL.cell} is "
        f"{1 - SMALL.capacity:.0%} smaller, and cell {RESISTIVE.cell} has "
        f"{RESISTIVE.resistance - 1:.0%} more resistance",
        _pack,
    ),
    SampleFile("capacities.csv", f"check-ups of {len(LIVES)} cells of {CAPACITY_AH:g} Ah as they age", _capacities),
)
