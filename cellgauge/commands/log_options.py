"""The flags that override the log reader's decisions."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

_COLUMNS = {
    "time": "Column of the test's time or of date-times, by header or number.",
    "voltage": "Column of the cell's voltage.",
    "current": "Column of the current.",
    "temperature": "Column of the temperature, or 'none'.",
    "soc": "Column of the reference SoC, or 'none'.",
    "cell": "Column of cell ids in a fleet's file, or 'none'.",
    "state": "Column that says charge or discharge, or 'none'.",
}
_UNITS = {
    "time": ("s", "ms", "us", "ns", "min", "h", "d"),
    "voltage": ("V", "mV", "uV"),
    "current": ("A", "mA", "uA", "nA"),
    "temperature": ("C", "K", "F"),
    "soc": ("1", "%"),
}
_FLAGS: dict[str, dict[str, Any]] = {
    **{f"{role}_column": {"metavar": "NAME", "help": text} for role, text in _COLUMNS.items()},
    **{
        f"{role}_unit": {"type": click.Choice(units), "help": f"Unit of the log's {role} column."}
        for role, units in _UNITS.items()
    },
    "current_sign": {
        "type": click.Choice(("charge-positive", "discharge-positive", "from-state")),
        "help": "What the sign of the log's current means.",
    },
    "date_order": {"type": click.Choice(("dmy", "mdy", "ymd")), "help": "How to read dates such as 01/02/2024."},
    "decimal": {"type": click.Choice((".", ",")), "help": "The log's decimal mark."},
    "separator": {"metavar": "CHAR", "help": "The log's field separator; also 'tab' or 'space'."},
    "encoding": {"metavar": "NAME", "help": "The log's text encoding."},
    "sheet": {"metavar": "NAME", "help": "The workbook's sheet, or the MATLAB file's variable."},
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
        click.option("--" + name.replace("_", "-"), **settings)(with_read_options)
    return with_read_options
