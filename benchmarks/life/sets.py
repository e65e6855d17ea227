"""The public capacity histories."""

import json
from pathlib import Path

import numpy as np
from pyarrow import Table, csv, parquet

from estimators.life import History

TRAINING = {"hust": 3, "tongji_nca": 3, "baumhofer": 3, "uconn_nmc": 2, "uconn_lfp": 2}
"""The sets that the prior learns from, and their weights. UConn's cycle numbers are assumed, so its count for less."""
_COLUMNS = ["cell", "cycle", "capacity_ah"]
_UCONN_AH = {"nmc": 2.25, "lfp": 1.2}
_UCONN_CYCLES = 50.0  # assumed between check-ups, as the extracts give only their order
_UNSEEN_AH = {"nasa": 2.0, "calce_cs2": 1.1}


def read_sets(data: Path) -> dict[str, list[History]]:
    """Each set's histories, from the folder that holds fade/ and soh/."""
    sets = {}
    for name, rated_ah in json.loads((data / "fade/rated.json").read_text()).items():
        table = csv.read_csv(
            data / f"fade/{name}.csv", convert_options=csv.ConvertOptions(column_types={"cell": "str"})
        )
        sets[name] = _histories(table.select(_COLUMNS), rated_ah)
    for name, rated_ah in _UCONN_AH.items():
        table = parquet.read_table(data / f"soh/uconn/{name}_pulses.parquet", columns=["cell", "rpt", "capacity_Ah"])
        sets[f"uconn_{name}"] = _histories(table, rated_ah, _UCONN_CYCLES)
    for name, rated_ah in _UNSEEN_AH.items():
        table = csv.read_csv(data / f"soh/{name}/capacity.csv")
        sets[name] = _histories(table.select(_COLUMNS), rated_ah)
    return sets


def _histories(table: Table, rated_ah: float, cycles_per_count: float = 1.0) -> list[History]:
    cells, cycles, capacity_ah = map(np.array, table.columns)
    histories = []
    for cell in np.unique(cells):
        own = (cells == cell) & (capacity_ah > 0)
        distinct, rows = np.unique(cycles[own], return_index=True)
        histories.append(History(cycles_per_count * distinct, capacity_ah[own][rows] / rated_ah))
    return histories
