"""Reads the files and tables of cyclers, loggers, BMSs and dashboards as they are.

Units are s, V, A and °C; positive current charges.
"""

from cellgauge.logs.chunk import Chunk
from cellgauge.logs.errors import LogError
from cellgauge.logs.log_file import LogFile, open_log
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.whole import Log, Logs, as_recording, as_recordings, read_cells, read_log

__all__ = [
    "Chunk",
    "Log",
    "LogError",
    "LogFile",
    "Logs",
    "ReadOptions",
    "as_recording",
    "as_recordings",
    "open_log",
    "read_cells",
    "read_log",
]
