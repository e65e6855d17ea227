"""What the demo shows: redrawn in place on a terminal, and as plain lines anywhere else."""

import math
import time
from collections.abc import Mapping
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from cellgauge.demo.scoring import Scorer
from cellgauge.watching.fleet import Fleet
from cellgauge.watching.table import UNKNOWN, Columns, fleet_table, life_text, soc_text, soh_text

_REDRAW_S, _PRINT_S = 0.2, 10.0
_HEAD_LINES = 3


class Screen:
    def __init__(self, fleet: Fleet, scorer: Scorer) -> None:
        self._fleet, self._scorer = fleet, scorer
        self._console = Console(highlight=False)
        self._live = Live(console=self._console, transient=True, refresh_per_second=1 / _REDRAW_S)
        self._began_s = time.monotonic()
        self._first_s: float | None = None
        self._drawn_s = -math.inf

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def say(self, line: str, style: str = "") -> None:
        self._console.print(Text(line, style), soft_wrap=True)

    def waiting(self, what: str) -> None:
        if self._console.is_interactive:
            self._live.update(Spinner("line", Text(what)))
        else:
            self.say(what)

    def draw(self, total_samples: int) -> None:
        """Show the table, if that is due."""
        redraws, now_s = self._console.is_interactive, time.monotonic()
        if not self._fleet.samples or now_s - self._drawn_s < (_REDRAW_S if redraws else _PRINT_S):
            return
        self._drawn_s, self._first_s = now_s, self._first_s or now_s
        columns: Columns = {
            "SoC %": soc_text,
            "error": lambda cell: _percent(self._scorer.cells[cell.cell_id].newest, "+z.2f"),
            "SoH %": soh_text,
            "cycles left": life_text,
        }
        height = self._console.height - _HEAD_LINES if redraws else None
        table = fleet_table(self._fleet, self._fleet.ranked("cell_id"), columns, height)
        played = Text(f"{self._fleet.samples / total_samples:.0%} played; error is SoC minus the reference", "dim")
        (self._live.update if redraws else self._console.print)(Group(Text(), table, played))

    def summarise(self, true_soh: Mapping[str, float], whole: bool) -> None:
        if not self._fleet.samples:
            return
        columns: Columns = {
            "SoC %": soc_text,
            "RMSE": lambda cell: _percent(self._scorer.cells[cell.cell_id].rmse, ".2f"),
            "SoH %": soh_text,
            **({"true": lambda cell: _percent(true_soh[cell.cell_id], ".1f")} if true_soh and whole else {}),
            "cycles left": life_text,
        }
        self.say("\nSummary" if whole else "\nSummary, up to where it was stopped", "bold")
        self._console.print(fleet_table(self._fleet, self._fleet.ranked("cell_id"), columns))
        if (overall := self._scorer.overall).count:
            self.say(
                f"SoC error against the {'simulated ' if true_soh else ''}reference: {100 * overall.rmse:.2f} points "
                f"RMSE.\nThe 95 % interval held it for {100 * overall.inside / overall.count:.1f} % of the samples."
            )
        else:
            self.say("These logs have no reference SoC, so the error is not known.")
        if self._first_s:
            self.say(f"The first estimates came after {self._first_s - self._began_s:.0f} s.")


def _percent(value: float, form: str) -> str:
    return UNKNOWN if math.isnan(value) else format(100 * value, form)
