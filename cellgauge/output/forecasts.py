"""What `forecast` makes of its results: a CSV file and a summary."""

import csv
import io
import math
from collections import Counter

import numpy as np

from cellgauge.forecasting import Forecasts
from cellgauge.output.files import spreadsheet_safe
from estimators.life import Remark

_MOST_LISTED = 10
_DECIMALS = {"soh": 4, "last_cycle": 6}  # others have one


def as_csv(forecasts: Forecasts) -> bytes:
    """One row for each cell. Unknown numbers are empty fields."""
    columns, text = forecasts.columns(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(_field(value, _DECIMALS.get(name, 1)) for name, value in zip(columns, row, strict=True))
    return text.getvalue().encode()


def _field(value: str | float | np.datetime64, decimals: int) -> str:
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(value)
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return "" if math.isnan(value) else np.format_float_positional(value, decimals, trim="-")


def outlook(forecasts: Forecasts, row: int, brief: bool = False) -> str:
    """One cell's forecast in words. A `brief` one has either the date or the cycles."""
    low, best, high = forecasts.rul_cycles_low[row], forecasts.rul_cycles[row], forecasts.rul_cycles_high[row]
    words = [f"{best:,.0f} cycles left ({low:,.0f} to {high:,.0f})"] * bool(best > 0)
    if (calendar := forecasts.calendar) and calendar.rul_days[row] > 0:
        low, best, high = calendar.ends()[:, row].astype("datetime64[M]")
        words.append(f"ends {best} ({low} to {high})")
    return (words[0] if brief else ", ".join(words)) if words else forecasts.reason[row]


def summary(forecasts: Forecasts) -> list[str]:
    """A line for each cell, or for those nearest their end if there are many, and for each reason."""
    rows = list(range(len(forecasts.cell)))
    if len(rows) <= _MOST_LISTED:
        stepped = (f"; {Remark.STEP}" * (reason == Remark.STEP) for reason in forecasts.reason)
        return [f"{forecasts.cell[row]}: {outlook(forecasts, row)}{note}" for row, note in enumerate(stepped)]
    left = forecasts.in_history_cycles()[1]
    alive = sorted((row for row in rows if left[row] > 0), key=lambda row: left[row])
    lines = [f"{forecasts.cell[row]}: {outlook(forecasts, row)}" for row in alive[:_MOST_LISTED]]
    if len(alive) > _MOST_LISTED:
        lines.append(f"and {len(alive) - _MOST_LISTED:,} with more left")
    return lines + [f"{count:,} of them: {reason}" for reason, count in Counter(forecasts.reason).items() if reason]
