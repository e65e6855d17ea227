"""Writes a log as Battery Data Format CSV."""

import re
from collections.abc import Callable
from typing import BinaryIO

import pyarrow as pa
from pyarrow import csv

from cellgauge.logs.log_file import LogFile
from cellgauge.output.files import spreadsheet_safe


def write_bdf(log: LogFile, file: BinaryIO, progress: Callable[[float], None]) -> int:
    """Write every row, with a missing value as an empty field, and return their count."""
    labels = {"time_s": "Test Time / s", "voltage_v": "Voltage / V", "current_a": "Current / A"}
    if log.temperature_name is not None:
        place = "Ambient" if re.search("(?i)amb|chamber|env", log.temperature_name) else "Surface"
        labels["temperature_c"] = f"{place} Temperature / degC"
    if log.has_reference:
        labels["soc"] = "State of Charge / 1"
    file.write((",".join([*labels.values(), *["Cell ID"] * log.has_cell_ids]) + "\n").encode())
    count = 0
    for chunk in log.chunks():
        columns = {field: pa.array(getattr(chunk, field), from_pandas=True) for field in labels}
        if chunk.cell_ids is not None:
            ids = pa.array(chunk.cell_ids, pa.string()).dictionary_encode()
            columns["cell_id"] = pa.array(map(spreadsheet_safe, ids.dictionary.to_pylist())).take(ids.indices)
        csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=False))
        count += len(chunk)
        progress(log.share_read)
    return count
