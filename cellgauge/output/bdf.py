"""Writes a log as Battery Data Format CSV."""

import math
import re
from collections.abc import Callable
from typing import BinaryIO

import pyarrow as pa
from pyarrow import csv

from cellgauge.logs import LogFile
from cellgauge.output.files import spreadsheet_safe


def write_bdf(log: LogFile, file: BinaryIO, progress: Callable[[float], None]) -> int:
    """Write every row, with a missing value as an empty field, and return their count.

    The voltage is the pack's. BDF has no labels for its cells' voltages, so they follow under the reader's own names.
    """
    labels = {"time_s": "Test Time / s", "voltage_v": "Voltage / V", "current_a": "Current / A"}
    if log.temperature_name is not None:
        place = "Ambient" if re.search("(?i)amb|chamber|env", log.temperature_name) else "Surface"
        labels["temperature_c"] = f"{place} Temperature / degC"
    if log.has_reference:
        labels["soc"] = "State of Charge / 1"
    count = 0
    for chunk in log.chunks():
        numbers = {label: getattr(chunk, field) for field, label in labels.items()}
        if chunk.cell_voltages_v is not None:
            numbers |= {f"cell_{number}_v": cell_v for number, cell_v in enumerate(chunk.cell_voltages_v.T, 1)}
        numbers |= {"min_cell_v": chunk.min_cell_v, "max_cell_v": chunk.max_cell_v}
        columns = {label: pa.array(each, from_pandas=True) for label, each in numbers.items() if each is not None}
        if chunk.cell_ids is not None:
            ids = pa.array(chunk.cell_ids, pa.string()).dictionary_encode()
            columns["Cell ID"] = pa.array(map(spreadsheet_safe, ids.dictionary.to_pylist())).take(ids.indices)
        if math.isfinite(log.origin_s):
            columns["Unix Time / s"] = pa.array((chunk.time_s + chunk.origin_s).round(6), from_pandas=True)
        if not count:
            file.write((",".join(columns) + "\n").encode())
        csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=False))
        count += len(chunk)
        progress(log.share_read)
    return count
