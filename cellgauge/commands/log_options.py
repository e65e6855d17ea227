"""The flags that override the log reader's decisions."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cellgauge.commands.model_options import SERIES

if TYPE_CHECKING:
    from cellgauge.logs import ReadOptions
    from estimators.interface import Recording

_COLUMNS = {
    "time": "Column of the test's time or of date-times, by header or number.",
    "voltage": "Column of the cell's or the pack's voltage.",
    "min_cell": "Column of the lowest cell's voltage, or 'none'.",
    "max_cell": "Column of the highest cell's voltage, or 'none'.",
    "current": "Column of the current.",
    "charge_current": "Column of the charge current, where discharge has its own.",
    "discharge_current": "Column of the discharge current, where charge has its own.",
    "temperature": "Column of the temperature, or 'none'.",
    "soc": "Column of the reference SoC, or 'none'.",
    "cell": "Column of cell ids in a fleet's file, or 'none'.",
    "state": "Column that says charge or discharge, or 'none'.",
}
_UNITS = {
    "time": ("s", "ms", "us", "ns", "min", "h", "d"),
    "voltage": ("V", "mV", "uV", "kV", "dV", "cV"),
    "current": ("A", "mA", "uA", "nA", "kA", "dA", "cA"),
    "temperature": ("C", "K", "F"),
    "soc": ("1", "%"),
}
_FLAGS: dict[str, dict[str, Any]] = {
    "series": {"type": SERIES, "metavar": "N", "help": "Cells in series, where the voltage is a pack's."},
    "cell_voltage_columns": {"metavar": "LIST", "help": "Columns of the cells' voltages, such as 4-7, or 'none'."},
    **{f"{role}_column": {"metavar": "NAME", "help": text} for role, text in _COLUMNS.items()},
    **{
        f"{role}_unit": {"type": click.Choice(units), "help": f"Unit of the log's {role} column."}
        for role, units in _UNITS.items()
    },
    "current_sign": {
        "type": click.Choice(("charge-positive", "discharge-positive", "from-state")),
        "help": "What the sign of the log's current means.",
    },
    "current_holds": {
        "is_flag": True,
        "default": None,
        "help": "A row's current lasts until the next row, as in logs written on change.  [default: in long tables]",
    },
    "time_format": {"metavar": "FORMAT", "help": "How times are written, as for strptime: '%m%d%H%M%S'."},
    "time_zone": {"metavar": "NAME", "help": "Where local times were written, such as Europe/Oslo or UTC."},
    "date_order": {"type": click.Choice(("dmy", "mdy", "ymd")), "help": "How to read dates such as 01/02/2024."},
    "decimal": {"type": click.Choice((".", ",")), "help": "The log's decimal mark."},
    "separator": {"metavar": "CHAR", "help": "The log's field separator; also 'tab' or 'space'."},
    "encoding": {"metavar": "NAME", "help": "The log's text encoding."},
    "sheet": {"metavar": "NAME", "help": "The workbook's sheet, the MATLAB variable, or the file in a zip archive."},
    "keep_defects": {"is_flag": True, "help": "Read a log with a suspect clock, sign or counter as it is."},
}


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as one `read_options` argument."""

    @wraps(command)
    def with_read_options(*arguments: Any, **values: Any) -> Any:
        from cellgauge.logs import ReadOptions

        read_options = ReadOptions(**{name: values.pop(name) for name in _FLAGS})
        return command(*arguments, read_options=read_options, **values)

    for name, settings in reversed(_FLAGS.items()):
        flag = name.replace("_", "-")
        click.option(f"--{flag}/--no-{flag}" if name == "current_holds" else f"--{flag}", **settings)(with_read_options)
    return with_read_options


def read_whole(path: Path, options: "ReadOptions") -> "list[Recording]":
    """The mean cell of each battery in a log. It prints how the log was read."""
    from cellgauge.logs import open_log
    from cellgauge.output.progress import report_log

    log = open_log(path, options).for_estimation()
    recordings = log.recordings(mean_cell=True)
    report_log(log)
    return recordings
