"""Whole logs in memory, from files, tables or recordings."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import estimators
from cellgauge.logs.errors import LogError
from cellgauge.logs.log_file import LogFile, open_log
from cellgauge.logs.options import ReadOptions
from estimators.interface import Recording, Report

Log = Any
"""A file's path; a pandas, Polars or Arrow table; a dict of columns; or, where it says so, a `Recording`."""
Logs = Any
"""A `Log`, or a list of them."""

_OWN_FRAMES = (str(Path(__file__).parents[1]), str(Path(estimators.__file__).parent), contextlib.__file__)


def read_cells(path: Log, options: ReadOptions | None = None, *, report: Report | None = None) -> list[Recording]:
    """Read a whole log of one battery or of a fleet.

    Args:
        path: A file's path; or a pandas, Polars or Arrow table, or a dict of columns. A table's columns and units are
            recognised as a file's are. Its time may be a column or the index: numbers, durations or date-times.
        options: Overrides of what the reader would decide.
        report: Takes a line for each decision and each note. Without it, a table's notes are `UserWarning`s.

    Returns:
        One recording for each battery, named by its id, or by the log if that has no ids. Rows are oldest first.
        Units are s, V, A and °C; positive current charges; a pack's voltage stays the pack's.

    Raises:
        LogError: The log is defective or ambiguous. The text names the row, the cause and the flag that settles it.
        OSError: The file cannot be opened.
    """
    with flags_explained():
        log = open_log(path, options)
        recordings = log.recordings()
    if report:
        for line in (*log.decisions, *(f"note: {note}" for note in log.notes)):
            report(line)
    elif log.path is None:
        warn_notes(log)
    return recordings


def read_log(path: Log, options: ReadOptions | None = None, *, report: Report | None = None) -> Recording:
    """As `read_cells`, for a log of one battery: gives its recording, and raises `LogError` for a fleet's."""
    return _only(read_cells(path, options, report=report), path)


def as_list(logs: Logs) -> list[Log]:
    is_one = isinstance(logs, str | Recording | Mapping) or hasattr(logs, "shape") or not isinstance(logs, Iterable)
    return [logs] if is_one or hasattr(logs, "__arrow_c_stream__") else list(logs)


def as_recordings(logs: Logs, options: ReadOptions | None) -> list[Recording]:
    """The recording of each battery in the logs, fit to be estimated. The reader's notes are warnings."""
    recordings = []
    for source in as_list(logs):
        if isinstance(source, Recording):
            recordings.append(source)
            continue
        with flags_explained():
            log = open_log(source, options).for_estimation()
            recordings += log.recordings()
        warn_notes(log)
    return recordings


def as_recording(log: Log, options: ReadOptions | None) -> Recording:
    """As `as_recordings`, for a log of one battery."""
    return _only(as_recordings([log], options), log)


def _only(cells: list[Recording], source: Log) -> Recording:
    if len(cells) > 1:
        what = f"{source}: is a fleet's file" if isinstance(source, str | Path) else "this is a fleet's table"
        error = LogError(f"{what} of {len(cells)} cells, where one cell's log is needed")
        error.add_note("cellgauge.read_cells gives a recording for each.")
        raise error
    return cells[0]


def warn_caller(message: str) -> None:
    """A `UserWarning` that points at the user's own line, however deep in cellgauge it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_notes(log: LogFile) -> None:
    for note in log.notes:
        warn_caller(f"{log.path or log.name}: {note}{_in_python(note)}")


def _in_python(message: str) -> str:
    """How to give the flags that a message names."""
    fields = (flag.replace("-", "_") for flag in dict.fromkeys(re.findall(r"--([a-z-]+)", message)))
    arguments = ", ".join(f"{field}=..." for field in fields if hasattr(ReadOptions, field))
    return f" (in Python: ReadOptions({arguments}))" if arguments else ""


@contextlib.contextmanager
def flags_explained() -> Iterator[None]:
    try:
        yield
    except LogError as error:
        if hint := _in_python(error.cause):
            error.add_note(hint.strip())
        raise
