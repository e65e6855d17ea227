"""Reads the files of cyclers, loggers, BMSs and dashboards as they are.

Units are s, V, A and °C; positive current charges.
"""

from cellgauge.logs.chunk import Chunk
from cellgauge.logs.errors import LogError
from cellgauge.logs.log_file import LogFile, open_log, read_cells, read_log
from cellgauge.logs.options import ReadOptions

__all__ = ["Chunk", "LogError", "LogFile", "ReadOptions", "open_log", "read_cells", "read_log"]
