"""Reads the files and tables of cyclers, loggers, BMSs and dashboards as they are.

Units are s, V, A and °C; positive current charges.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions

if TYPE_CHECKING:
    from cellgauge.logs.chunk import Chunk
    from cellgauge.logs.log_file import LogFile, open_log
    from cellgauge.logs.whole import Log, Logs, as_recording, as_recordings, read_cells, read_log
else:

    def __getattr__(name: str) -> Any:
        """The readers load on first use. They take 50 MB, which a service that reads no file can do without."""
        if name not in __all__:
            raise AttributeError(f"module 'cellgauge.logs' has no attribute {name!r}")
        module = {"Chunk": "chunk", "LogFile": "log_file", "open_log": "log_file"}.get(name, "whole")
        return getattr(import_module(f"cellgauge.logs.{module}"), name)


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
